//! RDB's lengths, strings and numbers, from a buffered source whose checksum is kept.

use std::io::{ErrorKind, Read};

use redshank_store::Millis;

use crate::error::{Cause, Result};
use crate::layout::{self, prefix};
use crate::lzf;

pub struct Input<R> {
    source: R,
    buffer: Box<[u8]>,
    /// The unread bytes are `buffer[start..end]`.
    start: usize,
    end: usize,
    /// The count and the checksum of the bytes before the buffer.
    passed: u64,
    checksum: crc_fast::Digest,
    max_string: usize,
}

impl<R: Read> Input<R> {
    pub fn new(source: R, buffer_size: usize, max_string: usize) -> Self {
        let buffer = vec![0; buffer_size.max(64)].into();
        Self { source, buffer, start: 0, end: 0, passed: 0, checksum: layout::checksum(), max_string }
    }

    pub fn offset(&self) -> u64 {
        self.passed + self.start as u64
    }

    /// The checksum of everything read so far.
    pub fn checksum(&mut self) -> u64 {
        self.drop_read_bytes();
        self.checksum.finalize()
    }

    /// The bytes that were taken from the source but not read, and the source.
    pub fn into_rest(self) -> (Vec<u8>, R) {
        (self.buffer[self.start..self.end].into(), self.source)
    }

    fn drop_read_bytes(&mut self) {
        self.checksum.update(&self.buffer[..self.start]);
        self.buffer.copy_within(self.start..self.end, 0);
        (self.passed, self.start, self.end) = (self.offset(), 0, self.end - self.start);
    }

    #[cold]
    fn fill(&mut self, len: usize) -> Result<()> {
        self.drop_read_bytes();
        while self.end < len {
            match self.source.read(&mut self.buffer[self.end..]) {
                Ok(0) => return Err(Cause::Truncated),
                Ok(read) => self.end += read,
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => return Err(error.into()),
            }
        }
        Ok(())
    }

    /// `len` must fit in the buffer.
    #[inline]
    fn take(&mut self, len: usize) -> Result<&[u8]> {
        if self.end - self.start < len {
            self.fill(len)?;
        }
        self.start += len;
        Ok(&self.buffer[self.start - len..self.start])
    }

    #[inline]
    pub fn array<const N: usize>(&mut self) -> Result<[u8; N]> {
        self.take(N)?.try_into().map_err(|_| Cause::Truncated)
    }

    #[inline]
    pub fn byte(&mut self) -> Result<u8> {
        Ok(self.take(1)?[0])
    }

    pub fn millis(&mut self) -> Result<Millis> {
        Ok(Millis(i64::from_le_bytes(self.array()?)))
    }

    #[inline]
    pub fn length(&mut self) -> Result<u64> {
        let first = self.byte()?;
        self.length_from(first)
    }

    #[inline]
    fn length_from(&mut self, first: u8) -> Result<u64> {
        match first {
            ..0x40 => Ok(first.into()),
            0x40..0x80 => Ok(u16::from_be_bytes([first & 0x3f, self.byte()?]).into()),
            prefix::LENGTH_32 => Ok(u32::from_be_bytes(self.array()?).into()),
            prefix::LENGTH_64 => Ok(u64::from_be_bytes(self.array()?)),
            _ => Err(Cause::Damaged("a length has an unknown form")),
        }
    }

    #[inline]
    pub fn allowed(&self, len: u64) -> Result<usize> {
        usize::try_from(len).ok().filter(|len| *len <= self.max_string).ok_or(Cause::TooLong(self.max_string))
    }

    /// Appends `len` bytes to `out`. It grows only as they arrive, and to exactly their size if they are many.
    #[inline]
    pub fn bytes(&mut self, len: usize, out: &mut Vec<u8>) -> Result<()> {
        let mut left = len;
        while left > 0 {
            let part = self.take(left.min(self.buffer.len()))?;
            if len > part.len() && out.capacity() - out.len() < part.len() {
                out.reserve_exact(left.min(out.len().max(part.len())));
            }
            out.extend_from_slice(part);
            left -= part.len();
        }
        Ok(())
    }

    /// Replaces `out` with a string, in whichever form it was written.
    #[inline]
    pub fn string(&mut self, out: &mut Vec<u8>) -> Result<()> {
        out.clear();
        self.append_string(out)
    }

    #[inline]
    pub fn append_string(&mut self, out: &mut Vec<u8>) -> Result<()> {
        let number = match self.byte()? {
            prefix::INT_8 => i8::from_le_bytes(self.array()?).into(),
            prefix::INT_16 => i16::from_le_bytes(self.array()?).into(),
            prefix::INT_32 => i32::from_le_bytes(self.array()?),
            prefix::LZF => return self.compressed(out),
            first => {
                let len = self.length_from(first)?;
                return self.bytes(self.allowed(len)?, out);
            }
        };
        out.extend_from_slice(itoa::Buffer::new().format(number).as_bytes());
        Ok(())
    }

    pub fn owned_string(&mut self) -> Result<Vec<u8>> {
        let mut string = Vec::new();
        self.string(&mut string)?;
        Ok(string)
    }

    fn compressed(&mut self, out: &mut Vec<u8>) -> Result<()> {
        let (packed_len, len) = (self.length()?, self.length()?);
        let (packed_len, len) = (self.allowed(packed_len)?, self.allowed(len)?);
        let mut long = Vec::new();
        let packed = if packed_len <= self.buffer.len() {
            self.take(packed_len)?
        } else {
            self.bytes(packed_len, &mut long)?;
            &long
        };
        lzf::decompress(packed, len, out).ok_or(Cause::Damaged("a compressed string is malformed"))
    }
}
