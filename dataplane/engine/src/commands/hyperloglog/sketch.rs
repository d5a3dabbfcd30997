//! The bytes of a HyperLogLog.
//!
//! ```text
//! "HYLL" | 0 for dense or 1 for sparse | unused (3) | last count (8), little-endian, top bit set if stale | registers
//! ```
//!
//! Dense registers take six bits each, lowest bit first.

use std::ops::Range;

use redshank_store::{value::LongString, vectors};

use super::sparse;
use crate::{Error, Result};

pub const REGISTERS: usize = 1 << 14;
pub type Registers = [u8; REGISTERS];
/// How many registers have each value.
pub type Tally = [u32; 64];
/// A register's index, and a value that it must at least have.
pub type Observation = (usize, u8);

const HEADER: usize = 16;
const ENCODING: usize = 4;
pub const COUNT: Range<usize> = 8..HEADER;
const STALE: u8 = 0x80;
const DENSE_LEN: usize = HEADER + REGISTERS * 6 / 8;

/// A string with a valid header. Sparse registers are checked as they are read.
#[derive(Clone, Copy)]
pub struct Sketch<B>(B);

/// The one or two bytes that have a dense register, and its first bit in them.
fn place(index: usize) -> (Range<usize>, usize) {
    (HEADER + index * 6 / 8..HEADER + (index * 6 + 6).div_ceil(8), index * 6 % 8)
}

fn little_endian(bytes: &[u8]) -> u16 {
    bytes.iter().rev().fold(0, |word, byte| (word << 8) | u16::from(*byte))
}

fn dense_get(bytes: &[u8], index: usize) -> u8 {
    let (range, shift) = place(index);
    (little_endian(&bytes[range]) >> shift) as u8 & 0x3f
}

/// `bytes` and `shift` are a register's [`place`].
fn dense_set(bytes: &mut [u8], shift: usize, value: u8) {
    let word = (little_endian(bytes) & !(0x3f << shift)) | (u16::from(value) << shift);
    bytes.copy_from_slice(&word.to_le_bytes()[..bytes.len()]);
}

/// Raises a register of a stored dense sketch, and tells whether it was lower.
pub fn raise_in_place(string: &mut LongString, (index, value): Observation) -> bool {
    let is_lower = dense_get(string.as_bytes(), index) < value;
    if is_lower {
        let (range, shift) = place(index);
        dense_set(string.range_mut(range), shift, value);
        string.range_mut(HEADER - 1..HEADER)[0] |= STALE;
    }
    is_lower
}

pub fn tally(registers: &Registers) -> Tally {
    vectors::tally_sextets(registers.as_chunks().0)
}

/// The registers that are not zero.
pub fn observations(registers: &Registers) -> impl Iterator<Item = Observation> {
    const RUN: usize = 16;
    let runs = registers.as_chunks::<RUN>().0.iter().enumerate().filter(|(_, run)| **run != [0; RUN]);
    runs.flat_map(|(at, run)| (at * RUN..).zip(*run)).filter(|(_, value)| *value > 0)
}

/// Replaces the registers of a stored dense sketch.
pub fn set_in_place(string: &mut LongString, registers: &Registers) {
    vectors::pack_sextets(registers, string.range_mut(HEADER..DENSE_LEN));
    string.range_mut(HEADER - 1..HEADER)[0] |= STALE;
}

pub fn cache_count(string: &mut LongString, count: u64) {
    string.range_mut(COUNT).copy_from_slice(&count.to_le_bytes());
}

impl<'a> Sketch<&'a [u8]> {
    pub fn check(bytes: &'a [u8]) -> Result<Self> {
        match (bytes, bytes.len()) {
            ([b'H', b'Y', b'L', b'L', 0, ..], DENSE_LEN) | ([b'H', b'Y', b'L', b'L', 1, ..], HEADER..) => {
                Ok(Self(bytes))
            }
            _ => Err(Error::fixed("WRONGTYPE Key is not a valid HyperLogLog string value.")),
        }
    }

    pub fn to_owned(self) -> Sketch<Vec<u8>> {
        Sketch(self.0.to_vec())
    }
}

impl<B: AsRef<[u8]>> Sketch<B> {
    pub fn as_bytes(&self) -> &[u8] {
        self.0.as_ref()
    }

    pub fn body(&self) -> &[u8] {
        &self.as_bytes()[HEADER..]
    }

    pub fn is_dense(&self) -> bool {
        self.as_bytes()[ENCODING] == 0
    }

    pub fn cached_count(&self) -> Option<u64> {
        let count = u64::from_le_bytes(self.as_bytes()[COUNT].try_into().ok()?);
        (self.as_bytes()[HEADER - 1] & STALE == 0).then_some(count)
    }

    /// Raises each of `registers` to this sketch's.
    pub fn merge_into(&self, registers: &mut Registers) -> Result {
        if !self.is_dense() {
            return sparse::merge_into(self.body(), registers);
        }
        vectors::raise_to_sextets(registers, self.body());
        Ok(())
    }

    pub fn tally(&self) -> Result<Tally> {
        if self.is_dense() { Ok(tally(&*self.registers()?)) } else { sparse::tally(self.body()) }
    }

    pub fn registers(&self) -> Result<Box<Registers>> {
        let mut registers = Box::new([0; REGISTERS]);
        self.merge_into(&mut registers).map(|()| registers)
    }
}

impl Sketch<Vec<u8>> {
    pub fn empty() -> Self {
        // With room for its first few elements.
        let mut bytes = Vec::with_capacity(4 * HEADER);
        [&b"HYLL\x01"[..], &[0; HEADER - 5], &sparse::EMPTY].iter().for_each(|part| bytes.extend_from_slice(part));
        Self(bytes)
    }

    /// Marks the cached count as stale, and gives the bytes to store.
    pub fn forget_count(&mut self) -> &[u8] {
        self.0[HEADER - 1] |= STALE;
        &self.0
    }

    pub fn make_dense(&mut self) -> Result {
        if !self.is_dense() {
            self.set_dense(&*self.registers()?);
        }
        Ok(())
    }

    /// Replaces its registers.
    pub fn set_dense(&mut self, registers: &Registers) {
        self.0.resize(DENSE_LEN, 0);
        self.0[ENCODING] = 0;
        vectors::pack_sextets(registers, &mut self.0[HEADER..]);
    }

    fn raise_dense(&mut self, (index, value): Observation) -> bool {
        let ((range, shift), old) = (place(index), dense_get(&self.0, index));
        dense_set(&mut self.0[range], shift, value.max(old));
        old < value
    }

    /// Tells whether any register was lower. The sketch becomes dense rather than grow past `limit` bytes.
    pub fn raise_all(&mut self, observations: impl Iterator<Item = Observation>, limit: usize) -> Result<bool> {
        let mut changed = false;
        for observation in observations {
            if !self.is_dense() {
                if let Some(raised) = sparse::raise(&mut self.0, HEADER, observation, limit)? {
                    changed |= raised;
                    continue;
                }
                self.make_dense()?;
            }
            changed |= self.raise_dense(observation);
        }
        Ok(changed)
    }
}
