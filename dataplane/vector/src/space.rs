//! What a vector is made of, and how far apart two are.

use crate::kernels;

/// Distances are the squared Euclidean one, 1 less the dot product, and 1 less the cosine.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Metric {
    L2,
    InnerProduct,
    Cosine,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Element {
    Float16,
    BFloat16,
    Float32,
    Float64,
    Int8,
    Uint8,
}

impl Element {
    pub fn size(self) -> usize {
        match self {
            Self::Int8 | Self::Uint8 => 1,
            Self::Float16 | Self::BFloat16 => 2,
            Self::Float32 => 4,
            Self::Float64 => 8,
        }
    }

    fn encode(self, number: f64, out: &mut Vec<u8>) -> Option<()> {
        let is_whole_in = |least: f64, most: f64| (least..=most).contains(&number) && number.fract() == 0.0;
        match self {
            Self::Float16 => out.extend(to_half(number, 10)?.to_le_bytes()),
            Self::BFloat16 => out.extend(to_half(number, 7)?.to_le_bytes()),
            Self::Float32 if (number as f32).is_finite() == number.is_finite() => {
                out.extend((number as f32).to_le_bytes());
            }
            Self::Float64 => out.extend(number.to_le_bytes()),
            Self::Int8 if is_whole_in(-128.0, 127.0) => out.push(number as i8 as u8),
            Self::Uint8 if is_whole_in(0.0, 255.0) => out.push(number as u8),
            _ => return None,
        }
        Some(())
    }
}

/// The nearest float of 16 bits that has `fraction` of them after the point, unless a finite number is too large for it.
fn to_half(number: f64, fraction: i32) -> Option<u16> {
    let sign = u16::from(number.is_sign_negative()) << 15;
    let infinity = 0x7fff >> fraction << fraction;
    if !number.is_finite() {
        return Some(sign | if number.is_nan() { 0x7fff } else { infinity });
    }
    let least_exponent = 2 - (1 << (14 - fraction));
    let exponent = ((number.abs().to_bits() >> 52) as i32 - 1023).max(least_exponent);
    let units = (number.abs() * 2f64.powi(fraction - exponent)).round_ties_even() as i32;
    // The leading 1 of `units` raises the exponent's field, as does a carry from rounding.
    let bits = ((exponent - least_exponent) << fraction) + units;
    (bits < i32::from(infinity)).then_some(sign | bits as u16)
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Space {
    pub dimensions: usize,
    pub element: Element,
    pub metric: Metric,
}

impl Space {
    /// The bytes of a vector.
    pub fn size(&self) -> usize {
        self.dimensions.saturating_mul(self.element.size())
    }

    /// The little-endian blob of these numbers, unless their count or one of them does not fit.
    pub fn encode(&self, numbers: &[f64]) -> Option<Vec<u8>> {
        if numbers.len() != self.dimensions {
            return None;
        }
        let mut blob = Vec::with_capacity(self.size());
        numbers.iter().try_for_each(|&number| self.element.encode(number, &mut blob))?;
        Some(blob)
    }

    pub fn decode(&self, blob: &[u8]) -> Vec<f64> {
        kernels::decode(self.element, blob)
    }

    /// The distance of two blobs. It is NaN if either has an element that is not finite. A zero vector's cosine is 0.
    pub fn distance(&self, a: &[u8], b: &[u8]) -> f64 {
        self.distance_given((a, self.square(a)), (b, self.square(b)))
    }

    /// The square of a blob's length.
    pub(crate) fn square(&self, blob: &[u8]) -> f64 {
        kernels::dot(self.element, blob, blob)
    }

    /// The distance of two blobs, each with its square.
    pub(crate) fn distance_given(&self, (a, a_square): (&[u8], f64), (b, b_square): (&[u8], f64)) -> f64 {
        match self.metric {
            _ if !a_square.is_finite() || !b_square.is_finite() => f64::NAN,
            Metric::L2 => kernels::gap(self.element, a, b),
            Metric::InnerProduct => 1.0 - kernels::dot(self.element, a, b),
            Metric::Cosine if a_square == 0.0 || b_square == 0.0 => 1.0,
            Metric::Cosine => {
                // One root makes a vector's distance from itself exactly 0.
                let product = a_square * b_square;
                let lengths = if product.is_normal() { product.sqrt() } else { a_square.sqrt() * b_square.sqrt() };
                (1.0 - kernels::dot(self.element, a, b) / lengths).clamp(0.0, 2.0)
            }
        }
    }
}
