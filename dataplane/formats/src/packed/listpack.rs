//! The listpack: a total size (4), a count (2), the elements, and an end mark. Each element is followed by its own size.

use redshank_store::Charge;

use super::{Element, Rest};
use crate::error::{Cause, Result};

const UNKNOWN_COUNT: usize = 0xffff;

pub fn parse(blob: &[u8]) -> Result<Vec<Element<'_>>> {
    elements(blob).ok_or(Cause::Damaged("a listpack is malformed"))
}

fn elements(blob: &[u8]) -> Option<Vec<Element<'_>>> {
    let mut rest = Rest(blob);
    let (size, count) = (rest.len(4)?, rest.len(2)?);
    let mut elements = Vec::with_capacity(count.min(blob.len()));
    while !rest.is_at_end_mark() {
        let before = rest.0.len();
        elements.push(element(&mut rest)?);
        skip_trailer(before - rest.0.len(), &mut rest)?;
    }
    (size == blob.len() && (count == elements.len() || count == UNKNOWN_COUNT)).then_some(elements)
}

#[inline]
fn element<'a>(rest: &mut Rest<'a>) -> Option<Element<'a>> {
    let len = match rest.byte()? {
        small @ ..0x80 => return Some(Element::Int(small.into())),
        short @ 0x80..0xc0 => usize::from(short & 0x3f),
        high @ 0xc0..0xe0 => return Some(Element::Int((i16::from_be_bytes([high, rest.byte()?]) << 3 >> 3).into())),
        high @ 0xe0..0xf0 => u16::from_be_bytes([high & 0x0f, rest.byte()?]).into(),
        0xf0 => rest.len(4)?,
        wide @ 0xf1..=0xf4 => return rest.int([2, 3, 4, 8][usize::from(wide - 0xf1)]).map(Element::Int),
        _ => return None,
    };
    rest.bytes(len).map(Element::Bytes)
}

/// Redis spends one more byte than needed on a size of all ones, such as 16383.
fn trailer_len(size: usize) -> usize {
    if size < 128 { 1 } else { (size + 1).ilog2() as usize / 7 + 1 }
}

#[inline]
fn skip_trailer(size: usize, rest: &mut Rest) -> Option<()> {
    // A leading zero marks the longer form, so both are read.
    let len = size.ilog2() as usize / 7 + 1 + usize::from(size >= 128 && rest.0.first() == Some(&0));
    let stored = rest.bytes(len)?.iter().fold(0, |stored, byte| stored << 7 | usize::from(byte & 0x7f));
    (stored == size).then_some(())
}

/// Builds listpacks one after another in the same buffer.
#[derive(Default)]
pub struct Builder {
    bytes: Vec<u8>,
    count: usize,
}

impl Builder {
    pub fn start(&mut self) {
        self.bytes.clear();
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
        let len = trailer_len(size);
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
        assert_eq!(parse(builder.finish().unwrap()).unwrap(), wanted);
    }
}
