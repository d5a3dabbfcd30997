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

/// The sum of its four 64-bit numbers.
#[inline]
#[target_feature(enable = "avx2")]
fn total(sums: Vector) -> usize {
    let halves = _mm_add_epi64(_mm256_castsi256_si128(sums), _mm256_extracti128_si256::<1>(sums));
    (_mm_extract_epi64::<0>(halves) + _mm_extract_epi64::<1>(halves)) as usize
}

/// How many bits are set in each of its 64-bit numbers, by looking up each half of a byte.
#[inline]
#[target_feature(enable = "avx2")]
fn count(vector: Vector) -> Vector {
    let ones_in = _mm256_broadcastsi128_si256(_mm_setr_epi8(0, 1, 1, 2, 1, 2, 2, 3, 1, 2, 2, 3, 2, 3, 3, 4));
    let low = _mm256_shuffle_epi8(ones_in, _mm256_and_si256(vector, _mm256_set1_epi8(15)));
    let high = _mm256_shuffle_epi8(ones_in, _mm256_and_si256(_mm256_srli_epi16::<4>(vector), _mm256_set1_epi8(15)));
    _mm256_sad_epu8(_mm256_add_epi8(low, high), _mm256_setzero_si256())
}

/// Adds four rows to the two low bits of the sums of their columns, and gives the carries.
#[inline]
#[target_feature(enable = "avx2")]
fn add_four(ones: &mut Vector, twos: &mut Vector, rows: &[[u8; 32]; 4]) -> Vector {
    let (first, second, carry);
    (*ones, first) = add(*ones, load(rows[0]), load(rows[1]));
    (*ones, second) = add(*ones, load(rows[2]), load(rows[3]));
    (*twos, carry) = add(*twos, first, second);
    carry
}

/// Adding bit by bit costs less than counting. So each column of bits has a sum of three bits, and only what those
/// sums carry over is counted.
#[target_feature(enable = "avx2,popcnt")]
pub fn count_ones(words: &[[u8; 8]]) -> usize {
    let blocks = words.as_flattened().as_chunks::<32>().0.as_chunks::<4>().0.as_chunks::<2>().0;
    let [mut ones, mut twos, mut fours, mut eights] = [_mm256_setzero_si256(); 4];
    for [first, second] in blocks {
        let carry;
        (fours, carry) = add(fours, add_four(&mut ones, &mut twos, first), add_four(&mut ones, &mut twos, second));
        eights = _mm256_add_epi64(eights, count(carry));
    }
    let mut sum = 8 * total(eights) + 4 * total(count(fours)) + 2 * total(count(twos)) + total(count(ones));
    for word in &words[32 * blocks.len()..] {
        sum += u64::from_ne_bytes(*word).count_ones() as usize;
    }
    sum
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
        *packed = bytes_of(joined).as_chunks().0[0];
    }
    plain::pack_sextets(rest, packed_rest);
}

/// A block takes a pass for each value up to its highest, which in a HyperLogLog are few.
#[target_feature(enable = "avx2")]
pub fn tally_sextets(blocks: &[[u8; 1024]]) -> [u32; 64] {
    let (mut tally, zero) = ([0; 64], _mm256_setzero_si256());
    for block in blocks {
        let (mut lowest, mut left) = (_mm256_set1_epi8(-1), block.len() as u32);
        for row in block.as_chunks().0 {
            lowest = _mm256_min_epu8(lowest, load(*row));
        }
        let lowest = _mm_min_epu8(_mm256_castsi256_si128(lowest), _mm256_extracti128_si256::<1>(lowest));
        // The shift leaves the lower byte of each pair as a 16-bit number, of which the processor can find the least.
        let lowest = _mm_minpos_epu16(_mm_min_epu8(lowest, _mm_srli_epi16::<8>(lowest)));
        for value in _mm_cvtsi128_si32(lowest) as u8..64 {
            let (wanted, mut columns) = (_mm256_set1_epi8(value as i8), zero);
            for row in block.as_chunks().0 {
                // A match is minus one.
                columns = _mm256_sub_epi8(columns, _mm256_cmpeq_epi8(load(*row), wanted));
            }
            let found = total(_mm256_sad_epu8(columns, zero)) as u32;
            tally[usize::from(value)] += found;
            left -= found;
            if left == 0 {
                break;
            }
        }
    }
    tally
}
