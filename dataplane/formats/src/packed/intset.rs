//! The intset: a width (4), a count (4), and integers of that width in rising order.

use super::Rest;
use crate::error::{Cause, Result};

/// Replaces `values`. Their order is not checked.
pub fn parse(blob: &[u8], values: &mut Vec<i64>) -> Result<()> {
    let mut rest = Rest(blob);
    let width = rest.len(4).zip(rest.len(4)).filter(|(width, count)| width * count == rest.0.len());
    values.clear();
    match width {
        Some((2, _)) => values.extend(rest.0.as_chunks().0.iter().map(|it| i64::from(i16::from_le_bytes(*it)))),
        Some((4, _)) => values.extend(rest.0.as_chunks().0.iter().map(|it| i64::from(i32::from_le_bytes(*it)))),
        Some((8, _)) => values.extend(rest.0.as_chunks().0.iter().map(|it| i64::from_le_bytes(*it))),
        _ => return Err(Cause::Damaged("an intset is malformed")),
    }
    Ok(())
}

/// Replaces `blob`. The values must be in rising order.
pub fn write(values: impl ExactSizeIterator<Item = i64> + Clone, blob: &mut Vec<u8>) {
    let width = match values.clone().fold(0, |bits, value| bits | (value ^ (value >> 63))) {
        ..0x8000 => 2,
        0x8000..0x8000_0000 => 4,
        _ => 8,
    };
    blob.clear();
    blob.extend([width, values.len()].into_iter().flat_map(|number| (number as u32).to_le_bytes()));
    values.for_each(|value| blob.extend_from_slice(&value.to_le_bytes()[..width]));
}
