//! From elements to registers, and from registers to a count by Otmar Ertl's improved estimator.

use super::sketch::{Observation, REGISTERS, Tally};

const INDEX_BITS: u32 = REGISTERS.ilog2();
/// The bits of a hash in which zeros are counted.
const RUN_BITS: usize = (u64::BITS - INDEX_BITS) as usize;
pub const STANDARD_ERROR: f64 = 1.04 / REGISTERS.isqrt() as f64;

/// MurmurHash64A, with the seed that the format fixes.
fn hash(bytes: &[u8]) -> u64 {
    const SEED: u64 = 0xadc8_3b19;
    let scale = |number: u64| number.wrapping_mul(0xc6a4_a793_5bd1_e995);
    let fold = |number: u64| number ^ (number >> 47);
    let (words, tail) = bytes.as_chunks();
    let absorb = |hash, word: &[u8; 8]| scale(hash ^ scale(fold(scale(u64::from_le_bytes(*word)))));
    let mut hash = words.iter().fold(SEED ^ scale(bytes.len() as u64), absorb);
    if !tail.is_empty() {
        hash = scale(hash ^ tail.iter().rev().fold(0, |word, byte| (word << 8) | u64::from(*byte)));
    }
    fold(scale(fold(hash)))
}

pub fn observe(element: &[u8]) -> Observation {
    let hash = hash(element);
    (hash as usize % REGISTERS, ((hash >> INDEX_BITS) | (1 << RUN_BITS)).trailing_zeros() as u8 + 1)
}

/// Adds terms until they no longer change the sum.
fn converge(mut sum: f64, mut term: impl FnMut() -> f64) -> f64 {
    loop {
        let next = sum + term();
        if next == sum {
            return sum;
        }
        sum = next;
    }
}

/// The correction for the share of registers that are still zero.
fn sigma(share: f64) -> f64 {
    if share == 1.0 {
        return f64::INFINITY;
    }
    let (mut power, mut weight) = (share, 0.5);
    converge(share, || {
        (power, weight) = (power * power, 2.0 * weight);
        power * weight
    })
}

/// The correction for the share of registers that are not yet at their highest.
fn tau(share: f64) -> f64 {
    if share == 0.0 || share == 1.0 {
        return 0.0;
    }
    let (mut root, mut weight) = (share, 1.0);
    let sum = converge(1.0 - share, || {
        (root, weight) = (root.sqrt(), 0.5 * weight);
        -(1.0 - root).powi(2) * weight
    });
    sum / 3.0
}

pub fn count(histogram: &Tally) -> u64 {
    const ALPHA: f64 = 0.5 / std::f64::consts::LN_2;
    let total = REGISTERS as f64;
    let saturated = total * tau(1.0 - f64::from(histogram[RUN_BITS + 1]) / total);
    let sum = histogram[1..=RUN_BITS].iter().rev().fold(saturated, |sum, count| 0.5 * (sum + f64::from(*count)));
    let estimate = ALPHA * total * total / (sum + total * sigma(f64::from(histogram[0]) / total));
    (estimate.round() as i64).unsigned_abs()
}
