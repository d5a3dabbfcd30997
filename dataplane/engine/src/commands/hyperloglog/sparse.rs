//! The sparse encoding: runs of registers with equal values. Lengths and values are stored less one.
//!
//! ```text
//! 00llllll            up to 64 zeros
//! 01llllll llllllll   up to 16384 zeros
//! 1vvvvvll            up to 4 registers with a value of up to 32
//! ```

use smallvec::SmallVec;

use super::sketch::{Observation, REGISTERS, Registers, Tally};
use crate::{Error, Result};

pub const EMPTY: [u8; 2] = [0x7f, 0xff];
const CORRUPT: Error = Error::fixed("INVALIDOBJ Corrupted HLL object detected");
const MAX_VALUE: u8 = 32;
const MAX_VALUE_RUN: usize = 4;

#[derive(Clone, Copy)]
struct Run {
    value: u8,
    len: usize,
    /// The bytes that it takes.
    size: usize,
}

/// It ends early at a run that is cut short.
fn runs(mut bytes: &[u8]) -> impl Iterator<Item = Run> {
    std::iter::from_fn(move || {
        let run = match *bytes {
            [byte @ 0..0x40, ..] => Run { value: 0, len: usize::from(byte) + 1, size: 1 },
            [high @ 0x40..0x80, low, ..] => {
                Run { value: 0, len: usize::from(u16::from_be_bytes([high & 0x3f, low])) + 1, size: 2 }
            }
            [byte @ 0x80..=0xff, ..] => {
                Run { value: ((byte >> 2) & 0x1f) + 1, len: usize::from(byte & 3) + 1, size: 1 }
            }
            _ => return None,
        };
        bytes = &bytes[run.size..];
        Some(run)
    })
}

fn encode(value: u8, len: usize) -> SmallVec<[u8; 2]> {
    match (value, len) {
        (_, 0) => SmallVec::new(),
        (0, ..=64) => SmallVec::from_slice(&[len as u8 - 1]),
        (0, _) => SmallVec::from_buf((0x4000 | (len as u16 - 1)).to_be_bytes()),
        _ => SmallVec::from_slice(&[0x80 | ((value - 1) << 2) | (len as u8 - 1)]),
    }
}

pub fn merge_into(bytes: &[u8], registers: &mut Registers) -> Result {
    let mut rest = &mut registers[..];
    for run in runs(bytes) {
        let covered = rest.split_off_mut(..run.len).ok_or(CORRUPT)?;
        if run.value > 0 {
            covered.iter_mut().for_each(|register| *register = run.value.max(*register));
        }
    }
    rest.is_empty().then_some(()).ok_or(CORRUPT)
}

pub fn tally(bytes: &[u8]) -> Result<Tally> {
    let (mut tally, mut left) = ([0; _], REGISTERS);
    for run in runs(bytes) {
        left = left.checked_sub(run.len).ok_or(CORRUPT)?;
        tally[usize::from(run.value)] += run.len as u32;
    }
    (left == 0).then_some(tally).ok_or(CORRUPT)
}

/// Raises a register of the runs that begin at `start`, and tells whether it was lower. It gives nothing if the value
/// needs the dense encoding, or if `bytes` would grow past `limit`.
pub fn raise(bytes: &mut Vec<u8>, start: usize, (index, value): Observation, limit: usize) -> Result<Option<bool>> {
    if value > MAX_VALUE {
        return Ok(None);
    }
    let (mut previous, mut offset, mut first) = (start, start, 0);
    let has_index = |run: &Run| {
        let is_found = index < first + run.len;
        if !is_found {
            (previous, offset, first) = (offset, offset + run.size, first + run.len);
        }
        is_found
    };
    let run = runs(&bytes[start..]).find(has_index).ok_or(CORRUPT)?;
    if run.value >= value {
        return Ok(Some(false));
    }
    let parts = [encode(run.value, index - first), encode(value, 1), encode(run.value, first + run.len - index - 1)];
    let size: usize = parts.iter().map(SmallVec::len).sum();
    if size > run.size && bytes.len() + size - run.size > limit {
        return Ok(None);
    }
    bytes.splice(offset..offset + run.size, parts.into_iter().flatten());
    join_runs(bytes, previous);
    Ok(Some(true))
}

/// Joins neighbours with equal values among the runs that a change can have touched.
fn join_runs(bytes: &mut Vec<u8>, mut offset: usize) {
    /// The three parts of the run that was split, and its two neighbours.
    const TOUCHED: usize = 5;
    for _ in 0..TOUCHED {
        let pair: SmallVec<[Run; 2]> = runs(&bytes[offset..]).take(2).collect();
        let [run, next] = pair[..] else { return };
        if run.value > 0 && run.value == next.value && run.len + next.len <= MAX_VALUE_RUN {
            bytes.splice(offset..offset + 2, encode(run.value, run.len + next.len));
        } else {
            offset += run.size;
        }
    }
}

/// The runs as PFDEBUG DECODE shows them.
pub fn describe(bytes: &[u8]) -> String {
    let words = runs(bytes).map(|Run { value, len, size }| match (value, size) {
        (0, 1) => format!("z:{len}"),
        (0, _) => format!("Z:{len}"),
        _ => format!("v:{value},{len}"),
    });
    words.collect::<Vec<_>>().join(" ")
}
