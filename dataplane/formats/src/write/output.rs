//! RDB's lengths, strings and numbers, into a buffer that is passed on in blocks.

use std::io::{self, Write};

use redshank_resp::number::parse_int;
use redshank_store::{Charge, Millis, memory};

use crate::FIRST_ROOM;
use crate::layout::{self, prefix};
use crate::lzf::Compressor;

const BLOCK: usize = 128 * 1024;
/// Shorter strings are not worth compressing.
const MIN_COMPRESSED: usize = 21;
/// Compressing needs the whole string and room for the result, so longer ones are written as they are.
pub const MAX_COMPRESSED: usize = 16 << 20;

fn length_size(length: usize) -> usize {
    match length {
        ..0x40 => 1,
        0x40..0x4000 => 2,
        _ => 5,
    }
}

/// The bytes that a string below 4 GB takes if it is not compressed.
#[inline]
pub fn string_size(bytes: &[u8]) -> usize {
    match parse_int(bytes) {
        Some(-0x80..0x80) => 2,
        Some(-0x8000..0x8000) => 3,
        Some(-0x8000_0000..0x8000_0000) => 5,
        _ => length_size(bytes.len()) + bytes.len(),
    }
}

/// The methods that cannot fail only buffer. [`Output::string`] and [`Output::raw`] pass full blocks on.
pub struct Output<W> {
    sink: W,
    buffer: Vec<u8>,
    written: u64,
    checksum: crc_fast::Digest,
    compressor: Option<Compressor>,
    compressed: Vec<u8>,
    /// For the buffers, if this writes a snapshot.
    charge: Option<Charge>,
}

impl<W: Write> Output<W> {
    pub fn new(sink: W, compress: bool) -> Self {
        let compressor = compress.then(Compressor::default);
        Self {
            sink,
            buffer: Vec::with_capacity(FIRST_ROOM),
            written: 0,
            checksum: layout::checksum(),
            compressor,
            compressed: Vec::new(),
            charge: None,
        }
    }

    pub fn charged_to(self, charge: Charge) -> Self {
        charge.set(2 * BLOCK);
        Self { charge: Some(charge), ..self }
    }

    /// Counts the buffers, with `room` for a compressed string.
    fn count_buffers(&self, room: usize) {
        if let Some(charge) = &self.charge {
            charge.set(2 * BLOCK + memory::rounded(room));
        }
    }

    /// For another buffer, if this writes a snapshot.
    pub fn another_charge(&self) -> Option<Charge> {
        self.charge.as_ref().map(Charge::another)
    }

    pub fn compresses(&self) -> bool {
        self.compressor.is_some()
    }

    #[inline]
    pub fn byte(&mut self, byte: u8) {
        self.buffer.push(byte);
    }

    #[inline]
    pub fn array<const N: usize>(&mut self, bytes: [u8; N]) {
        self.buffer.extend_from_slice(&bytes);
    }

    pub fn millis(&mut self, instant: Millis) {
        self.array(instant.0.to_le_bytes());
    }

    #[inline]
    pub fn length(&mut self, length: u64) {
        match length {
            ..0x40 => self.byte(length as u8),
            0x40..0x4000 => self.array((0x4000 | length as u16).to_be_bytes()),
            0x4000..=0xffff_ffff => {
                self.byte(prefix::LENGTH_32);
                self.array((length as u32).to_be_bytes());
            }
            _ => {
                self.byte(prefix::LENGTH_64);
                self.array(length.to_be_bytes());
            }
        }
    }

    #[inline]
    pub fn count(&mut self, count: usize) {
        self.length(count as u64);
    }

    #[inline]
    pub fn raw(&mut self, bytes: &[u8]) -> io::Result<()> {
        if self.buffer.len() + bytes.len() < BLOCK {
            self.buffer.extend_from_slice(bytes);
            return Ok(());
        }
        for part in bytes.chunks(BLOCK) {
            self.pass_on()?;
            self.buffer.extend_from_slice(part);
        }
        Ok(())
    }

    /// Writes a string in its shortest form.
    #[inline]
    pub fn string(&mut self, bytes: &[u8]) -> io::Result<()> {
        if self.buffer.len() >= BLOCK {
            self.pass_on()?;
        }
        if let Some(number) = parse_int(bytes).and_then(|number| i32::try_from(number).ok()) {
            self.int(number);
            return Ok(());
        }
        let is_compressed = self.compress(bytes);
        self.introduce(bytes, is_compressed);
        if !is_compressed {
            return self.raw(bytes);
        }
        let compressed = std::mem::take(&mut self.compressed);
        self.raw(&compressed).map(|()| self.compressed = compressed)
    }

    fn int(&mut self, number: i32) {
        let [a, b, c, d] = number.to_le_bytes();
        match number {
            -0x80..0x80 => self.array([prefix::INT_8, a]),
            -0x8000..0x8000 => self.array([prefix::INT_16, a, b]),
            _ => self.array([prefix::INT_32, a, b, c, d]),
        }
    }

    /// Appends to `record` what [`Output::string`] would write for a structure of modest size.
    pub fn encode(&mut self, structure: &[u8], record: &mut Vec<u8>) {
        let is_compressed = self.compress(structure);
        std::mem::swap(&mut self.buffer, record);
        self.introduce(structure, is_compressed);
        self.buffer.extend_from_slice(if is_compressed { &self.compressed } else { structure });
        std::mem::swap(&mut self.buffer, record);
    }

    #[inline]
    fn introduce(&mut self, bytes: &[u8], is_compressed: bool) {
        if is_compressed {
            self.byte(prefix::LZF);
            self.count(self.compressed.len());
        }
        self.count(bytes.len());
    }

    /// Tells whether it has left a shorter form in `compressed`.
    #[inline]
    fn compress(&mut self, bytes: &[u8]) -> bool {
        if !self.compresses() || !(MIN_COMPRESSED..=MAX_COMPRESSED).contains(&bytes.len()) {
            return false;
        }
        // Each run of 32 bytes that do not compress takes one more.
        let room = bytes.len() + bytes.len() / 32 + 1;
        if room > self.compressed.capacity() {
            self.compressed = Vec::new();
            self.count_buffers(room);
            self.compressed.reserve_exact(room);
        }
        self.compressor.iter_mut().for_each(|compressor| compressor.compress(bytes, &mut self.compressed));
        1 + length_size(self.compressed.len()) + self.compressed.len() < bytes.len()
    }

    fn pass_on(&mut self) -> io::Result<()> {
        self.checksum.update(&self.buffer);
        self.sink.write_all(&self.buffer)?;
        self.written += self.buffer.len() as u64;
        self.buffer.clear();
        Ok(())
    }

    pub fn into_sink(mut self) -> io::Result<W> {
        self.pass_on()?;
        Ok(self.sink)
    }

    /// Ends with the checksum, or with zero in its place, and returns the size of the whole.
    pub fn finish(mut self, with_checksum: bool) -> io::Result<u64> {
        self.pass_on()?;
        self.array(if with_checksum { self.checksum.finalize() } else { 0 }.to_le_bytes());
        self.pass_on()?;
        self.sink.flush()?;
        Ok(self.written)
    }
}
