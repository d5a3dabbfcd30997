//! A file with some bytes of a stream. Its checksum covers its name too, so it is valid nowhere else.

use crate::{Damage, Offset, catalog::checksum};

const MAGIC: &[u8; 8] = b"RSKLOG1\n";
const HEADER: usize = 24;

#[derive(Debug, PartialEq)]
pub struct Segment {
    pub file: String,
    pub offset: Offset,
    /// Room for the header, and then the stream.
    bytes: Vec<u8>,
}

impl Segment {
    /// The most of a stream that one holds.
    pub const CAPACITY: usize = 4 << 20;

    pub(crate) fn new(file: String, offset: Offset) -> Self {
        Self { file, offset, bytes: vec![0; HEADER] }
    }

    /// Takes as much as fits, and tells how much.
    pub(crate) fn fill(&mut self, bytes: &[u8]) -> usize {
        let taken = bytes.len().min(Self::CAPACITY - self.data().len());
        if self.bytes.capacity() < self.bytes.len() + taken {
            let size = (self.data().len() + taken).next_power_of_two().min(Self::CAPACITY);
            self.bytes.reserve_exact(HEADER + size - self.bytes.len());
        }
        self.bytes.extend_from_slice(&bytes[..taken]);
        taken
    }

    pub fn data(&self) -> &[u8] {
        &self.bytes[HEADER..]
    }

    pub fn end(&self) -> Offset {
        self.offset.plus(self.data().len())
    }

    /// Drops what it has after `end`.
    pub fn truncate(&mut self, end: Offset) {
        self.bytes.truncate(HEADER + (end.0.clamp(self.offset.0, self.end().0) - self.offset.0) as usize);
    }

    fn checksum(&self) -> [u8; 8] {
        checksum(&[self.file.as_bytes(), &self.offset.0.to_le_bytes(), self.data()]).to_le_bytes()
    }

    pub fn encode(mut self) -> Vec<u8> {
        let header = [*MAGIC, self.offset.0.to_le_bytes(), self.checksum()].concat();
        self.bytes[..HEADER].copy_from_slice(&header);
        self.bytes
    }

    pub fn decode(file: String, bytes: Vec<u8>) -> Result<Self, Damage> {
        let [MAGIC, offset, sum, ..] = &bytes.as_chunks::<8>().0.iter().take(3).collect::<Vec<_>>()[..] else {
            return Err(Damage::Foreign);
        };
        let (offset, sum) = (Offset(u64::from_le_bytes(**offset)), **sum);
        Some(Self { file, offset, bytes }).filter(|segment| segment.checksum() == sum).ok_or(Damage::Checksum)
    }
}
