//! The compact structures that RDB embeds as strings. Each parser checks its structure in full.

pub mod intset;
pub mod listpack;
pub mod old;

use redshank_resp::number::parse_int;

use crate::error::{Cause, Result};

/// A string, which the structure may hold as an integer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Element<'a> {
    Int(i64),
    Bytes(&'a [u8]),
}

impl<'a> Element<'a> {
    #[inline]
    pub fn text(self, digits: &'a mut itoa::Buffer) -> &'a [u8] {
        match self {
            Self::Int(number) => digits.format(number).as_bytes(),
            Self::Bytes(bytes) => bytes,
        }
    }

    #[inline]
    pub fn int(self) -> Result<i64> {
        match self {
            Self::Int(number) => Ok(number),
            Self::Bytes(bytes) => parse_int(bytes).ok_or(Cause::Damaged("a number is not an integer")),
        }
    }
}

/// The unread part of a structure.
#[derive(Clone)]
struct Rest<'a>(&'a [u8]);

impl<'a> Rest<'a> {
    #[inline]
    fn bytes(&mut self, len: usize) -> Option<&'a [u8]> {
        self.0.split_off(..len)
    }

    #[inline]
    fn byte(&mut self) -> Option<u8> {
        self.0.split_off_first().copied()
    }

    /// A little-endian signed integer of 1 to 8 bytes.
    #[inline]
    fn int(&mut self, width: usize) -> Option<i64> {
        let word = self.bytes(width)?.iter().fold(0, |word, byte| word >> 8 | u64::from(*byte) << 56);
        Some(word as i64 >> (64 - 8 * width))
    }

    /// A little-endian length of 1 to 4 bytes.
    #[inline]
    fn len(&mut self, width: usize) -> Option<usize> {
        Some(self.int(width)? as usize & ((1 << (8 * width)) - 1))
    }

    #[inline]
    fn is_at_end_mark(&self) -> bool {
        self.0 == [0xff]
    }
}
