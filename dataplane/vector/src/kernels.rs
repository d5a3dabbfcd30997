//! The inner loops, with vector instructions chosen at run time. Each sums in one fixed order and fuses no operations, so every
//! processor gives the same bits. The hottest index their slices, as a `zip` is not always inlined into them.

use pulp::{Arch, Simd, WithSimd};

use crate::Element;

const LANES: usize = 16;

/// Runs `$body` with `$read` as the function that makes a number of an element's bytes.
macro_rules! with_reader {
    ($element:expr, $read:ident => $body:expr) => {
        match $element {
            Element::Float16 => with_reader!($read = |bytes| from_half(u16::from_le_bytes(bytes)).into(), $body),
            Element::BFloat16 => with_reader!($read = |bytes| from_brain(u16::from_le_bytes(bytes)).into(), $body),
            Element::Float32 => with_reader!($read = |bytes| f32::from_le_bytes(bytes).into(), $body),
            Element::Float64 => with_reader!($read = f64::from_le_bytes, $body),
            Element::Int8 => with_reader!($read = |bytes| i8::from_le_bytes(bytes).into(), $body),
            Element::Uint8 => with_reader!($read = |bytes| u8::from_le_bytes(bytes).into(), $body),
        }
    };
    ($read:ident = $function:expr, $body:expr) => {{
        let $read = $function;
        $body
    }};
}

#[inline(always)]
fn from_half(bits: u16) -> f32 {
    let (sign, rest) = (u32::from(bits & 0x8000) << 16, u32::from(bits & 0x7fff));
    let magnitude = match rest {
        ..0x400 => (rest as f32 / (1 << 24) as f32).to_bits(),
        0x7c00.. => rest << 13 | 0x7f80_0000,
        _ => (rest << 13) + (112 << 23),
    };
    f32::from_bits(sign | magnitude)
}

#[inline(always)]
fn from_brain(bits: u16) -> f32 {
    f32::from_bits(u32::from(bits) << 16)
}

/// Runs a loop that is compiled once for each set of instructions. The closure must be `#[inline(always)]`.
#[inline(always)]
pub fn widely<T>(work: impl FnOnce() -> T) -> T {
    struct Work<F>(F);
    impl<T, F: FnOnce() -> T> WithSimd for Work<F> {
        type Output = T;

        #[inline(always)]
        fn with_simd<S: Simd>(self, _: S) -> T {
            self.0()
        }
    }
    Arch::new().dispatch(Work(work))
}

/// The sum of `term` over the pairs of two slices.
#[inline(always)]
pub fn sum<A: Copy, B: Copy>(a: &[A], b: &[B], term: impl Fn(A, B) -> f64) -> f64 {
    widely(
        #[inline(always)]
        || {
            let ((a, a_rest), (b, b_rest)) = (a.as_chunks::<LANES>(), b.as_chunks::<LANES>());
            let mut lanes = [0.0; LANES];
            for at in 0..a.len().min(b.len()) {
                for lane in 0..LANES {
                    lanes[lane] += term(a[at][lane], b[at][lane]);
                }
            }
            let whole = if a.is_empty() { 0.0 } else { std::hint::black_box(lanes).iter().sum() };
            a_rest.iter().zip(b_rest).fold(whole, |sum, (&a, &b)| sum + term(a, b))
        },
    )
}

#[inline(always)]
fn sum_of_blobs<const N: usize>(
    a: &[u8],
    b: &[u8],
    read: impl Fn([u8; N]) -> f64,
    term: impl Fn(f64, f64) -> f64,
) -> f64 {
    sum(a.as_chunks().0, b.as_chunks().0, |a, b| term(read(a), read(b)))
}

/// The same sum for elements of one byte, in integers.
#[inline(always)]
fn sum_of_bytes(a: &[u8], b: &[u8], term: impl Fn(u8, u8) -> i32) -> f64 {
    const FITS: usize = 1 << 15;
    widely(
        #[inline(always)]
        || {
            let mut total = 0;
            for (a, b) in a.chunks(FITS).zip(b.chunks(FITS)) {
                let mut part = 0i32;
                for (&a, &b) in a.iter().zip(b) {
                    part = part.wrapping_add(term(a, b));
                }
                total += i64::from(part);
            }
            total as f64
        },
    )
}

pub fn decode(element: Element, blob: &[u8]) -> Vec<f64> {
    fn all<const N: usize>(blob: &[u8], read: impl Fn([u8; N]) -> f64) -> Vec<f64> {
        blob.as_chunks().0.iter().map(|&bytes| read(bytes)).collect()
    }
    with_reader!(element, read => all(blob, read))
}

pub fn dot(element: Element, a: &[u8], b: &[u8]) -> f64 {
    match element {
        Element::Int8 => sum_of_bytes(a, b, |a, b| i32::from(a as i8) * i32::from(b as i8)),
        Element::Uint8 => sum_of_bytes(a, b, |a, b| i32::from(a) * i32::from(b)),
        _ => with_reader!(element, read => sum_of_blobs(a, b, read, |a, b| a * b)),
    }
}

/// The squared Euclidean distance.
pub fn gap(element: Element, a: &[u8], b: &[u8]) -> f64 {
    let squared = |step: i32| step.wrapping_mul(step);
    match element {
        Element::Int8 => sum_of_bytes(a, b, |a, b| squared(i32::from(a as i8) - i32::from(b as i8))),
        Element::Uint8 => sum_of_bytes(a, b, |a, b| squared(i32::from(a) - i32::from(b))),
        _ => with_reader!(element, read => sum_of_blobs(a, b, read, |a, b| (a - b) * (a - b))),
    }
}

/// Codes come in blocks of this many.
pub const BLOCK: usize = 32;

/// The dot product of whole blocks of signed bytes. None may be -128, and there may be at most 2^17.
#[inline]
pub fn dot_of_codes(a: &[u8], b: &[u8]) -> i32 {
    #[cfg(target_arch = "x86_64")]
    if let Some(simd) = pulp::x86::V3::try_new() {
        return simd.vectorize(
            #[inline(always)]
            || {
                let avx2 = simd.avx2;
                let (ones, mut lanes) = (simd.avx._mm256_set1_epi16(1), simd.avx._mm256_setzero_si256());
                let (a, b) = (a.as_chunks::<BLOCK>().0, b.as_chunks::<BLOCK>().0);
                for at in 0..a.len().min(b.len()) {
                    // The instruction multiplies unsigned by signed bytes, so `a` gives its signs to `b`.
                    let (a, b) = (pulp::cast(a[at]), pulp::cast(b[at]));
                    let pairs = avx2._mm256_maddubs_epi16(avx2._mm256_abs_epi8(a), avx2._mm256_sign_epi8(b, a));
                    lanes = avx2._mm256_add_epi32(lanes, avx2._mm256_madd_epi16(pairs, ones));
                }
                pulp::cast::<_, [i32; 8]>(lanes).into_iter().fold(0, i32::wrapping_add)
            },
        );
    }
    dot(Element::Int8, a, b) as i32
}

/// How many bits differ between whole words.
pub fn hamming(a: &[u8], b: &[u8]) -> u32 {
    widely(
        #[inline(always)]
        || {
            let mut count = 0;
            for (&a, &b) in a.as_chunks().0.iter().zip(b.as_chunks().0) {
                count += (u64::from_ne_bytes(a) ^ u64::from_ne_bytes(b)).count_ones();
            }
            count
        },
    )
}

/// Asks the processor to bring these items into its cache.
#[inline(always)]
pub fn prefetch<T>(items: &[T]) {
    #[cfg(target_arch = "x86_64")]
    if let Some(sse) = pulp::core_arch::x86::Sse::try_new() {
        const LINE: usize = 64;
        let start = items.as_ptr().cast::<i8>();
        // The processor follows a longer run by itself.
        let (mut at, end) = (start.addr() & !(LINE - 1), start.addr() + size_of_val(items).min(2048));
        while at < end {
            sse._mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T0 }>(start.with_addr(at));
            at += LINE;
        }
    }
    #[cfg(not(target_arch = "x86_64"))]
    let _ = items;
}
