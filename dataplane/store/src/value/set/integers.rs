//! Sorted integers in one allocation: a byte for their width, then each in that many bytes.

use crate::{Mover, memory};

#[derive(Clone, Default)]
pub struct Integers(Box<[u8]>);

fn width_of(value: i64) -> usize {
    (i64::BITS + 1 - (value ^ (value >> 63)).leading_zeros()).div_ceil(8).next_power_of_two() as usize
}

impl Integers {
    /// The values must be in rising order.
    pub fn of(values: &[i64]) -> Self {
        let (Some(&least), Some(&greatest)) = (values.first(), values.last()) else { return Self::default() };
        let width = width_of(least).max(width_of(greatest));
        let mut bytes = Vec::with_capacity(1 + width * values.len());
        bytes.push(width as u8);
        values.iter().for_each(|value| bytes.extend_from_slice(&value.to_le_bytes()[..width]));
        Self(bytes.into())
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
        memory::rounded(self.0.len())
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

    pub fn iter(&self) -> impl Iterator<Item = i64> {
        (0..self.len()).map(|index| self.get(index))
    }

    /// Where the value is, or else where it belongs.
    #[inline]
    pub fn search(&self, value: i64) -> Result<usize, usize> {
        let index = crate::value::bisect(0..self.len(), |index| self.get(index) < value);
        if index < self.len() && self.get(index) == value { Ok(index) } else { Err(index) }
    }

    pub fn insert(&mut self, index: usize, value: i64) {
        let width = width_of(value).max(self.width());
        if width > self.width() || self.0.is_empty() {
            let widened = self.iter().flat_map(|value| value.to_le_bytes().into_iter().take(width));
            self.0 = std::iter::once(width as u8).chain(widened).collect();
        }
        let (before, after) = self.0.split_at(1 + index * width);
        self.0 = [before, &value.to_le_bytes()[..width], after].concat().into();
    }

    pub fn remove(&mut self, index: usize) {
        let (before, after) = self.0.split_at(1 + index * self.width());
        self.0 = [before, &after[self.width()..]].concat().into();
    }

    pub fn defragment(&mut self, mover: &mut Mover) {
        mover.offer_slice(&mut self.0);
    }
}
