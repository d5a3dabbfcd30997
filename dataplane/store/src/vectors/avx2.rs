//! The loops in vectors of 32 bytes.

use std::arch::x86_64::*;

use super::plain;

type Vector = __m256i;

#[inline]
fn load(bytes: [u8; 32]) -> Vector {
    // SAFETY: the sizes are equal, and any bits are a valid vector.
    unsafe { std::mem::transmute(bytes) }
}

#[inline]
fn bytes_of(vector: Vector) -> [u8; 32] {
    // SAFETY: the sizes are equal, and any bits are valid bytes.
    unsafe { std::mem::transmute(vector) }
}

/// Adds three vectors bit by bit, and gives the sums' low bits and their carries.
#[inline]
#[target_feature(enable = "avx2")]
fn add(a: Vector, b: Vector, c: Vector) -> (Vector, Vector) {
    let either = _mm256_xor_si256(a, b);
    (_mm256_xor_si256(either, c), _mm256_or_si256(_mm256_and_si256(a, b), _mm256_and_si256(either, c)))
}

/// Adding bit by bit costs less than counting. So each column of bits has a sum of three bits, and only what those
/// sums carry over is counted.
#[target_feature(enable = "avx2,popcnt")]
pub fn count_ones(words: &[[u8; 8]]) -> usize {
    let count = |vector| plain::count_ones(bytes_of(vector).as_chunks().0);
    let (blocks, rest) = words.as_flattened().as_chunks::<256>();
    let ([mut ones, mut twos, mut fours], mut eights) = ([_mm256_setzero_si256(); 3], 0);
    for block in blocks {
        let mut add_four = |rows: &[[u8; 32]]| {
            let (first, second, carry);
            (ones, first) = add(ones, load(rows[0]), load(rows[1]));
            (ones, second) = add(ones, load(rows[2]), load(rows[3]));
            (twos, carry) = add(twos, first, second);
            carry
        };
        let (rows, carry) = (block.as_chunks().0, add_four(block.as_chunks().0));
        let (sum, carry) = add(fours, carry, add_four(&rows[4..]));
        (fours, eights) = (sum, eights + count(carry));
    }
    8 * eights + 4 * count(fours) + 2 * count(twos) + count(ones) + plain::count_ones(rest.as_chunks().0)
}

#[target_feature(enable = "avx2")]
pub fn raise_to_sextets(bytes: &mut [u8], packed: &[u8]) {
    /// A shuffle stays within its half, so the upper half is loaded from eight bytes on, and has its twelve at its end.
    const THREE_IN_EACH_FOUR: [u8; 32] =
        [0, 1, 2, 2, 3, 4, 5, 5, 6, 7, 8, 8, 9, 10, 11, 11, 4, 5, 6, 6, 7, 8, 9, 9, 10, 11, 12, 12, 13, 14, 15, 15];
    let ((rows, rest), (packed, packed_rest)) = (bytes.as_chunks_mut::<32>(), packed.as_chunks::<24>());
    for (row, packed) in rows.iter_mut().zip(packed) {
        // SAFETY: each half is 16 bytes within the 24, and need not be aligned.
        let halves = unsafe { _mm256_loadu2_m128i(packed[8..].as_ptr().cast(), packed.as_ptr().cast()) };
        let words = _mm256_shuffle_epi8(halves, load(THREE_IN_EACH_FOUR));
        let byte = |shifted, at: i32| _mm256_and_si256(shifted, _mm256_set1_epi32(0x3f << (8 * at)));
        let low = _mm256_or_si256(byte(words, 0), byte(_mm256_slli_epi32::<2>(words), 1));
        let high = _mm256_or_si256(byte(_mm256_slli_epi32::<4>(words), 2), byte(_mm256_slli_epi32::<6>(words), 3));
        *row = bytes_of(_mm256_max_epu8(load(*row), _mm256_or_si256(low, high)));
    }
    plain::raise_to_sextets(rest, packed_rest);
}

#[target_feature(enable = "avx2")]
pub fn pack_sextets(bytes: &[u8], packed: &mut [u8]) {
    const THREE_OF_EACH_FOUR: [u8; 32] =
        [0, 1, 2, 4, 5, 6, 8, 9, 10, 12, 13, 14, 0, 0, 0, 0, 0, 1, 2, 4, 5, 6, 8, 9, 10, 12, 13, 14, 0, 0, 0, 0];
    let ((rows, rest), (packed, packed_rest)) = (bytes.as_chunks::<32>(), packed.as_chunks_mut::<24>());
    for (row, packed) in rows.iter().zip(packed) {
        // Each multiplication shifts every second number, and adds it to its neighbour.
        let pairs = _mm256_maddubs_epi16(load(*row), _mm256_set1_epi16(1 | (64 << 8)));
        let words = _mm256_madd_epi16(pairs, _mm256_set1_epi32(1 | (4096 << 16)));
        let halves = _mm256_shuffle_epi8(words, load(THREE_OF_EACH_FOUR));
        let joined = _mm256_permutevar8x32_epi32(halves, _mm256_setr_epi32(0, 1, 2, 4, 5, 6, 0, 0));
        packed.copy_from_slice(&bytes_of(joined)[..24]);
    }
    plain::pack_sextets(rest, packed_rest);
}

/// A block takes a pass for each value up to its highest, which in a HyperLogLog are few.
#[target_feature(enable = "avx2")]
pub fn tally_sextets(blocks: &[[u8; 1024]]) -> [u32; 64] {
    let (mut tally, zero) = ([0; 64], _mm256_setzero_si256());
    for block in blocks {
        let (lowest, mut left) = (block.iter().copied().fold(u8::MAX, u8::min), block.len() as u32);
        for value in lowest..64 {
            let (wanted, mut columns) = (_mm256_set1_epi8(value as i8), zero);
            for row in block.as_chunks().0 {
                // A match is minus one.
                columns = _mm256_sub_epi8(columns, _mm256_cmpeq_epi8(load(*row), wanted));
            }
            let sums = bytes_of(_mm256_sad_epu8(columns, zero));
            let found = sums.as_chunks().0.iter().map(|sum| u64::from_ne_bytes(*sum)).sum::<u64>() as u32;
            tally[usize::from(value)] += found;
            left -= found;
            if left == 0 {
                break;
            }
        }
    }
    tally
}
