//! The listpack: a total size (4), a count (2), the elements, and an end mark. Each element is followed by its own size.

use redshank_store::Charge;

use super::{Element, Rest};
use crate::FIRST_ROOM;
use crate::error::{Cause, Result};
use crate::layout::Version;

const UNKNOWN_COUNT: usize = 0xffff;

const MALFORMED: Cause = Cause::Damaged("a listpack is malformed");

/// Checks a listpack as it reads it.
#[derive(Clone)]
pub struct Reader<'a> {
    rest: Rest<'a>,
    /// What the header says, and how many elements have been read.
    count: usize,
    read: usize,
}

impl<'a> Reader<'a> {
    #[inline]
    pub fn new(blob: &'a [u8]) -> Result<Self> {
        let mut rest = Rest(blob);
        match (rest.len(4), rest.len(2)) {
            (Some(size), Some(count)) if size == blob.len() => Ok(Self { rest, count, read: 0 }),
            _ => Err(MALFORMED),
        }
    }

    #[inline]
    pub fn read(&self) -> usize {
        self.read
    }

    /// False at the end mark, if the count is right too.
    #[inline]
    pub fn has_more(&self) -> bool {
        !self.rest.is_at_end_mark() || (self.count != self.read && self.count != UNKNOWN_COUNT)
    }

    /// The end is an error too.
    #[inline(always)]
    pub fn element(&mut self) -> Result<Element<'a>> {
        self.read += 1;
        // Most are small numbers or short strings.
        match *self.rest.0 {
            [small @ ..0x80, 1, ref rest @ ..] => {
                self.rest.0 = rest;
                return Ok(Element::Int(small.into()));
            }
            [short @ 0x80..0xc0, ref rest @ ..] => {
                if let Some((bytes, [size, rest @ ..])) = rest.split_at_checked(usize::from(short & 0x3f))
                    && size & 0x7f == short - 0x7f
                {
                    self.rest.0 = rest;
                    return Ok(Element::Bytes(bytes));
                }
                return Err(MALFORMED);
            }
            _ => {}
        }
        let before = self.rest.0.len();
        match element(&mut self.rest) {
            Some(element) if skip_trailer(before - self.rest.0.len(), &mut self.rest).is_some() => Ok(element),
            _ => Err(MALFORMED),
        }
    }

    #[inline(always)]
    pub fn int(&mut self) -> Result<i64> {
        self.element()?.int()
    }
}

#[inline(always)]
fn element<'a>(rest: &mut Rest<'a>) -> Option<Element<'a>> {
    let len = match rest.byte()? {
        small @ ..0x80 => return Some(Element::Int(small.into())),
        short @ 0x80..0xc0 => usize::from(short & 0x3f),
        high @ 0xc0..0xe0 => return Some(Element::Int((i16::from_be_bytes([high, rest.byte()?]) << 3 >> 3).into())),
        high @ 0xe0..0xf0 => u16::from_be_bytes([high & 0x0f, rest.byte()?]).into(),
        0xf0 => rest.len(4)?,
        0xf1 => return rest.int(2).map(Element::Int),
        0xf2 => return rest.int(3).map(Element::Int),
        0xf3 => return rest.int(4).map(Element::Int),
        0xf4 => return rest.int(8).map(Element::Int),
        _ => return None,
    };
    rest.bytes(len).map(Element::Bytes)
}

/// Whether servers differ in how they write a string of this length, so that no listpack with it suits them all.
#[inline]
pub fn is_disputed(len: usize) -> bool {
    const HEADER: usize = 5;
    [14, 21, 28].into_iter().any(|bits| len + HEADER + 1 == 1 << bits)
}

/// Redis 7.0 spends one more byte than needed on a size of all ones, such as 16383. Valkey 9 and Redis 8.8 do not.
fn trailer_len(size: usize) -> usize {
    if size < 128 { 1 } else { (size + 1).ilog2() as usize / 7 + 1 }
}

#[inline(always)]
fn skip_trailer(size: usize, rest: &mut Rest) -> Option<()> {
    if size < 128 {
        return (usize::from(rest.byte()? & 0x7f) == size).then_some(());
    }
    // A leading zero marks the longer form, so both are read.
    let len = size.ilog2() as usize / 7 + 1 + usize::from(rest.0.first() == Some(&0));
    let stored = rest.bytes(len)?.iter().fold(0, |stored, byte| stored << 7 | usize::from(byte & 0x7f));
    (stored == size).then_some(())
}

/// The bytes that [`Builder::bytes`] adds.
#[inline]
pub fn element_size(bytes: &[u8]) -> usize {
    let size = match (redshank_resp::number::parse_int(bytes), bytes.len()) {
        (Some(0..128), _) => 1,
        (Some(-4096..4096), _) => 2,
        (Some(-0x8000..0x8000), _) => 3,
        (Some(-0x80_0000..0x80_0000), _) => 4,
        (Some(-0x8000_0000..0x8000_0000), _) => 5,
        (Some(_), _) => 9,
        (None, len @ ..64) => 1 + len,
        (None, len @ ..4096) => 2 + len,
        (None, len) => 5 + len,
    };
    size + trailer_len(size)
}

/// Builds listpacks one after another in the same buffer.
#[derive(Default)]
pub struct Builder {
    bytes: Vec<u8>,
    count: usize,
    /// Whether a [disputed](is_disputed) string is written as recent servers write it.
    is_recent: bool,
}

impl Builder {
    /// The default is for Redis 7.0.
    pub fn for_version(version: Version) -> Self {
        Self { is_recent: version >= Version::REDIS_8_8, ..Self::default() }
    }

    pub fn start(&mut self) {
        self.bytes.clear();
        self.bytes.reserve(FIRST_ROOM);
        self.bytes.extend([0; 6]);
        self.count = 0;
    }

    /// Has `charge` pay for room for this many more bytes.
    pub fn reserve(&mut self, bytes: usize, charge: &Charge) {
        charge.reserve(&mut self.bytes, bytes);
    }

    pub fn int(&mut self, number: i64) {
        let start = self.bytes.len();
        match number {
            0..128 => self.bytes.push(number as u8),
            -4096..4096 => self.bytes.extend((0xc000 | (number as u16 & 0x1fff)).to_be_bytes()),
            _ => {
                let fits = |&(_, width): &(u8, usize)| number << (64 - 8 * width) >> (64 - 8 * width) == number;
                let (mark, width) = [(0xf1, 2), (0xf2, 3), (0xf3, 4)].into_iter().find(fits).unwrap_or((0xf4, 8));
                self.bytes.push(mark);
                self.bytes.extend_from_slice(&number.to_le_bytes()[..width]);
            }
        }
        self.end_element(start);
    }

    pub fn bytes(&mut self, bytes: &[u8]) {
        if let Some(number) = redshank_resp::number::parse_int(bytes) {
            return self.int(number);
        }
        let start = self.bytes.len();
        match bytes.len() {
            len @ ..64 => self.bytes.push(0x80 | len as u8),
            len @ ..4096 => self.bytes.extend((0xe000 | len as u16).to_be_bytes()),
            len => self.bytes.extend([0xf0].into_iter().chain((len as u32).to_le_bytes())),
        }
        self.bytes.extend_from_slice(bytes);
        self.end_element(start);
    }

    #[inline]
    fn end_element(&mut self, start: usize) {
        let size = self.bytes.len() - start;
        let len = if self.is_recent { size.ilog2() as usize / 7 + 1 } else { trailer_len(size) };
        for place in (0..len).rev() {
            self.bytes.push((size >> (7 * place)) as u8 & 0x7f | if place + 1 < len { 0x80 } else { 0 });
        }
        self.count += 1;
    }

    /// The finished listpack, unless it is too large for its header.
    pub fn finish(&mut self) -> Option<&[u8]> {
        self.bytes.push(0xff);
        let size = u32::try_from(self.bytes.len()).ok()?;
        self.bytes[..4].copy_from_slice(&size.to_le_bytes());
        self.bytes[4..6].copy_from_slice(&(self.count.min(UNKNOWN_COUNT) as u16).to_le_bytes());
        Some(&self.bytes)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn elements_at_every_boundary_come_back() {
        let text = [b'x'; 16_400];
        let ints = (0..64).flat_map(|bit| [1i64 << bit, (1i64 << bit).wrapping_sub(1), -1 << bit, !(1 << bit)]);
        let lens = [0, 63, 64, 125, 126, 4095, 4096, 16_377, 16_378, 16_379];
        let wanted: Vec<_> = ints.map(Element::Int).chain(lens.map(|len| Element::Bytes(&text[..len]))).collect();
        let mut builder = Builder::default();
        builder.start();
        wanted.iter().for_each(|element| builder.bytes(element.text(&mut itoa::Buffer::new())));
        let size_of = |element: &Element| element_size(element.text(&mut itoa::Buffer::new()));
        assert_eq!(builder.bytes.len(), 6 + wanted.iter().map(size_of).sum::<usize>());
        let mut reader = Reader::new(builder.finish().unwrap()).unwrap();
        wanted.into_iter().for_each(|element| assert_eq!(reader.element().unwrap(), element));
        assert!(!reader.has_more());
    }
}
