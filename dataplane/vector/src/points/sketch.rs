//! A *sketch* is a vector rounded to signed bytes. It is a quarter of the size of floats, and waiting for memory is most of a walk.
//!
//! It is laid out as its codes, padded to whole blocks, and then a [`Header`].

use crate::kernels::{self, BLOCK};

const HEADER: usize = 12;

/// With more, a dot product of codes could overflow.
pub const MAX_DIMENSIONS: usize = 1 << 17;

#[derive(Clone, Copy)]
pub struct Header {
    /// The sketch stands for its codes times this.
    pub scale: f32,
    /// The square of the length of what it stands for.
    pub square: f32,
    /// How far that is from the vector itself.
    pub error: f32,
}

pub fn size(dimensions: usize) -> usize {
    dimensions.next_multiple_of(BLOCK) + HEADER
}

/// Sketches finite numbers. With `unit`, it sketches their direction, and stands for a vector of length 1.
pub fn draw(numbers: &[f64], unit: bool) -> Vec<u8> {
    let mut sketch = vec![0; size(numbers.len())];
    let codes = &mut sketch[..numbers.len()];
    let step = kernels::widely(
        #[inline(always)]
        || {
            let largest = f64::from_bits(numbers.iter().map(|number| number.abs().to_bits()).max().unwrap_or(0));
            let step = (largest / 127.0).max(f64::MIN_POSITIVE);
            for (code, number) in codes.iter_mut().zip(numbers) {
                // Adding 1.5 * 2^52 leaves the nearest integer in the lowest bits.
                *code = (number * step.recip() + 6_755_399_441_055_744.0).to_bits() as u8;
            }
            step
        },
    );
    let length = kernels::dot(crate::Element::Int8, codes, codes).sqrt();
    let (scale, shrink) = match unit && length > 0.0 {
        true => (length.recip(), kernels::sum(numbers, numbers, |a, b| a * b).sqrt().recip()),
        false => (step, 1.0),
    };
    let scale = f64::from(scale as f32);
    let error = kernels::sum(numbers, codes, |number, code| {
        let miss = number * shrink - f64::from(code as i8) * scale;
        miss * miss
    });
    seal(&mut sketch, [scale, (scale * length).powi(2), error.sqrt()]);
    sketch
}

/// Makes a sketch of a direction that tells nothing about it.
pub fn blank(sketch: &mut [u8]) {
    sketch.fill(0);
    seal(sketch, [0.0, 1.0, 2.0]);
}

fn seal(sketch: &mut [u8], header: [f64; 3]) {
    let start = sketch.len() - HEADER;
    sketch[start..].copy_from_slice(header.map(|field| (field as f32).to_le_bytes()).as_flattened());
}

#[derive(Clone, Copy)]
pub struct Sketch<'a> {
    pub codes: &'a [u8],
    pub header: Header,
}

impl<'a> Sketch<'a> {
    #[inline(always)]
    pub fn of(bytes: &'a [u8]) -> Self {
        let (codes, header) = bytes.split_at(bytes.len() - HEADER);
        let field = |at: usize| f32::from_le_bytes(header.as_chunks().0[at]);
        Self { codes, header: Header { scale: field(0), square: field(1), error: field(2) } }
    }

    #[inline(always)]
    pub fn dot(&self, other: &Self) -> f32 {
        self.header.scale * other.header.scale * kernels::dot_of_codes(self.codes, other.codes) as f32
    }

    /// The squared Euclidean distance, given the dot product.
    #[inline(always)]
    pub fn gap(&self, other: &Self, dot: f32) -> f32 {
        (self.header.square + other.header.square - 2.0 * dot).max(0.0)
    }
}
