//! Indexes into a sequence as clients give them, where -1 is the last.

use std::ops::Range;

pub fn resolve(index: i64, len: usize) -> Option<usize> {
    let index = if index < 0 { len.checked_sub(index.unsigned_abs() as usize)? } else { index as usize };
    (index < len).then_some(index)
}

/// The indexes from `first` to `last` that exist.
pub fn between(first: i64, last: i64, len: usize) -> Range<usize> {
    let offset = |index: i64| if index < 0 { index + len as i64 } else { index };
    let end = offset(last).saturating_add(1).clamp(0, len as i64);
    offset(first).clamp(0, end) as usize..end as usize
}
