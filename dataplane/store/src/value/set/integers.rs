//! Sorted integers in one allocation: a byte for their width, then each in that many bytes. The blob's number is 0.

use crate::{
    Mover,
    value::{blob::Blob, slim::Compact},
};

#[derive(Clone, Default)]
#[repr(transparent)]
pub struct Integers(Blob);

// SAFETY: see its declaration.
unsafe impl Compact for Integers {}

#[inline]
fn write<const WIDTH: usize>(out: &mut [u8], values: &[i64]) {
    let pairs = out.as_chunks_mut::<WIDTH>().0.iter_mut().zip(values);
    pairs.for_each(|(out, value)| out.copy_from_slice(&value.to_le_bytes()[..WIDTH]));
}

fn width_of(value: i64) -> usize {
    (i64::BITS + 1 - (value ^ (value >> 63)).leading_zeros()).div_ceil(8).next_power_of_two() as usize
}

impl Integers {
    /// The values must be in rising order.
    pub fn of(values: &[i64]) -> Self {
        let (Some(&least), Some(&greatest)) = (values.first(), values.last()) else { return Self::default() };
        let width = width_of(least).max(width_of(greatest));
        let mut blob = Blob::default();
        let bytes = blob.splice(0..0, 1 + width * values.len(), 0);
        bytes[0] = width as u8;
        [write::<1>, write::<2>, write::<4>, write::<8>][width.ilog2() as usize](&mut bytes[1..], values);
        Self(blob)
    }

    #[inline]
    fn width(&self) -> usize {
        self.0.first().map_or(1, |width| usize::from(*width))
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.0.len().saturating_sub(1) >> self.width().trailing_zeros()
    }

    pub fn memory(&self) -> usize {
        self.0.memory()
    }

    #[inline]
    pub fn get(&self, index: usize) -> i64 {
        match self.0[1 + index * self.width()..][..self.width()] {
            [a] => i8::from_le_bytes([a]).into(),
            [a, b] => i16::from_le_bytes([a, b]).into(),
            [a, b, c, d] => i32::from_le_bytes([a, b, c, d]).into(),
            ref bytes => i64::from_le_bytes(bytes.try_into().expect("the only other width is eight")),
        }
    }

    pub fn iter(&self) -> impl ExactSizeIterator<Item = i64> + Clone {
        (0..self.len()).map(|index| self.get(index))
    }

    /// Where the value is, or else where it belongs.
    #[inline]
    pub fn search(&self, value: i64) -> Result<usize, usize> {
        let index = crate::value::bisect(0..self.len(), |index| self.get(index) < value);
        if index < self.len() && self.get(index) == value { Ok(index) } else { Err(index) }
    }

    pub fn insert(&mut self, index: usize, value: i64) {
        let width = self.width();
        if width_of(value) > width || self.0.is_empty() {
            let mut values: Vec<_> = self.iter().collect();
            values.insert(index, value);
            return *self = Self::of(&values);
        }
        let start = 1 + index * width;
        self.0.splice(start..start, width, 0).copy_from_slice(&value.to_le_bytes()[..width]);
    }

    pub fn remove(&mut self, index: usize) {
        let (start, width) = (1 + index * self.width(), self.width());
        self.0.splice(start..start + width, 0, 0);
    }

    pub fn defragment(&mut self, mover: &mut Mover) {
        self.0.defragment(mover);
    }
}
