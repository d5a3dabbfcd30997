//! An array's indexes in requests and replies. They are unsigned, and so can pass RESP's integers.

use std::ops::RangeInclusive;

use redshank_resp::number::parse_int;
use redshank_store::value::{Array, End};

use crate::commands::prelude::*;

const INVALID: Error = Error::fixed("ERR invalid array index");

/// Reads what Redis reads, as a primary passes on its clients' spelling: a canonical integer that is not negative, or
/// else whatever C's `strtoull` takes.
pub fn position(text: &[u8]) -> Result<u64> {
    if let Some(number) = parse_int(text) {
        return u64::try_from(number).map_err(|_| INVALID);
    }
    let spaces = text.iter().take_while(|byte| matches!(byte, b' ' | b'\t'..=b'\r')).count();
    let signed = text[spaces..].split(|byte| *byte == 0).next().unwrap_or_default();
    let digits = signed.strip_prefix(b"-").or(signed.strip_prefix(b"+")).unwrap_or(signed);
    let digits = str::from_utf8(digits).ok().filter(|digits| !digits.starts_with('+'));
    let number: u64 = digits.and_then(|digits| digits.parse().ok()).ok_or(INVALID)?;
    Ok(if signed.starts_with(b"-") { number.wrapping_neg() } else { number })
}

/// A position that can have an element.
pub fn index(text: &[u8]) -> Result<u64> {
    Some(position(text)?).filter(|index| *index <= Array::MAX_INDEX).ok_or(INVALID)
}

/// The index of the last of `count` elements from `first` on, if they fit.
pub fn last_of(first: u64, count: usize) -> Option<u64> {
    first.checked_add(count as u64).map(|end| end - 1)
}

/// The indexes between two, and the end that the client named first.
pub struct Span {
    pub indexes: RangeInclusive<u64>,
    pub from: End,
}

impl Span {
    pub fn between(first: u64, last: u64) -> Self {
        Self { indexes: first.min(last)..=first.max(last), from: if first <= last { End::Front } else { End::Back } }
    }

    pub fn read(args: &mut Args) -> Result<Self> {
        Ok(Self::between(index(args.bytes()?)?, index(args.bytes()?)?))
    }

    pub fn elements(self, array: Option<&Array>) -> impl Iterator<Item = (u64, &[u8])> {
        array.map(|array| array.range(self.indexes, self.from)).into_iter().flatten()
    }
}

/// Past 63 bits it is a big number in RESP3, and a string in RESP2.
pub fn write(out: &mut Reply, index: u64) {
    match i64::try_from(index) {
        Ok(index) => out.int(index),
        Err(_) if out.is_resp3() => out.line(b'(', itoa::Buffer::new().format(index).as_bytes()),
        Err(_) => out.bulk(itoa::Buffer::new().format(index)),
    }
}
