//! The listpack: a total size (4), a count (2), the elements, and an end mark. Each element is followed by its own size.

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

#[inline]
fn skip_trailer(size: usize, rest: &mut Rest) -> Option<()> {
    // A leading zero marks the longer form, so both are read.
    let len = size.ilog2() as usize / 7 + 1 + usize::from(size >= 128 && rest.0.first() == Some(&0));
    let stored = rest.bytes(len)?.iter().fold(0, |stored, byte| stored << 7 | usize::from(byte & 0x7f));
    (stored == size).then_some(())
}
