//! The structures that are only ever read: the ziplist and the zipmap.

use super::{Element, Rest};
use crate::error::{Cause, Result};

pub fn ziplist(blob: &[u8]) -> Result<Vec<Element<'_>>> {
    ziplist_elements(blob).ok_or(Cause::Damaged("a ziplist is malformed"))
}

/// Names and values in turn.
pub fn zipmap(blob: &[u8]) -> Result<Vec<Element<'_>>> {
    zipmap_elements(blob).ok_or(Cause::Damaged("a zipmap is malformed"))
}

/// One byte, or 254 and then four bytes.
fn short_or_long_len(rest: &mut Rest) -> Option<usize> {
    match rest.byte()? {
        255 => None,
        254 => rest.len(4),
        len => Some(len.into()),
    }
}

/// A total size (4), the last element's offset (4), a count (2), the elements, and an end mark. Each element follows
/// the size of the one before.
fn ziplist_elements(blob: &[u8]) -> Option<Vec<Element<'_>>> {
    let mut rest = Rest(blob);
    let (size, _, count) = (rest.len(4)?, rest.len(4)?, rest.len(2)?);
    let (mut elements, mut previous_size) = (Vec::new(), 0);
    while !rest.is_at_end_mark() {
        let before = rest.0.len();
        short_or_long_len(&mut rest).filter(|stored| *stored == previous_size)?;
        elements.push(ziplist_element(&mut rest)?);
        previous_size = before - rest.0.len();
    }
    (size == blob.len() && (count == elements.len() || count == 0xffff)).then_some(elements)
}

fn ziplist_element<'a>(rest: &mut Rest<'a>) -> Option<Element<'a>> {
    Some(match rest.byte()? {
        len @ ..0x40 => Element::Bytes(rest.bytes(len.into())?),
        high @ 0x40..0x80 => {
            let len = u16::from_be_bytes([high & 0x3f, rest.byte()?]);
            Element::Bytes(rest.bytes(len.into())?)
        }
        0x80..0xc0 => {
            let len = (rest.len(4)? as u32).swap_bytes();
            Element::Bytes(rest.bytes(len as usize)?)
        }
        0xc0 => Element::Int(rest.int(2)?),
        0xd0 => Element::Int(rest.int(4)?),
        0xe0 => Element::Int(rest.int(8)?),
        0xf0 => Element::Int(rest.int(3)?),
        0xfe => Element::Int(rest.int(1)?),
        tiny @ 0xf1..=0xfd => Element::Int((tiny - 0xf1).into()),
        _ => return None,
    })
}

/// Unlike a ziplist, a zipmap never uses the long form for a short length.
fn zipmap_len(rest: &mut Rest) -> Option<usize> {
    let is_long = rest.0.first() == Some(&254);
    short_or_long_len(rest).filter(|len| is_long == (*len >= 254))
}

/// A count (1), the pairs, and an end mark. A value may be followed by unused bytes.
fn zipmap_elements(blob: &[u8]) -> Option<Vec<Element<'_>>> {
    let mut rest = Rest(blob);
    let (count, mut elements) = (rest.len(1)?, Vec::new());
    while !rest.is_at_end_mark() {
        let name_len = zipmap_len(&mut rest)?;
        elements.push(Element::Bytes(rest.bytes(name_len)?));
        let (value_len, unused) = (zipmap_len(&mut rest)?, rest.len(1)?);
        elements.push(Element::Bytes(rest.bytes(value_len)?));
        rest.bytes(unused)?;
    }
    (count >= 254 || count * 2 == elements.len()).then_some(elements)
}
