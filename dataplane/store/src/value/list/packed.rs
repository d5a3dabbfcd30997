//! The compact form of a list: elements as a chunk has them, with no spare room. The blob's number is their count.

use std::ops::Range;

use super::chunk::{self, Chunk, Elements, size_of_element};
use crate::{
    Mover,
    value::{End, blob::Blob, slim::Compact},
};

/// The largest limit on its size keeps the count within 16 bits.
#[derive(Clone, Default)]
#[repr(transparent)]
pub struct Packed(Blob);

// SAFETY: see its declaration.
unsafe impl Compact for Packed {}

impl Packed {
    #[inline]
    pub fn of(elements: Elements, len: usize) -> Self {
        Self(Blob::new(elements.0, len as u16))
    }

    pub fn to_chunk(&self) -> Chunk {
        Chunk::of(self.iter(), self.len())
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.0.number().into()
    }

    /// The bytes that its elements take.
    #[inline]
    pub fn size(&self) -> usize {
        self.0.len()
    }

    pub fn memory(&self) -> usize {
        self.0.memory()
    }

    #[inline]
    pub fn iter(&self) -> Elements<'_> {
        Elements(&self.0)
    }

    #[inline]
    pub fn split_at(&self, index: usize) -> (Elements<'_>, Elements<'_>) {
        self.iter().split_at(index, self.len())
    }

    #[inline]
    pub fn push(&mut self, end: End, element: &[u8]) {
        let start = if end == End::Front { 0 } else { self.size() };
        self.write(start..start, element, self.len() + 1);
    }

    /// Puts `element` at `index`, in place of the element that is there if `replace` is set.
    pub fn put(&mut self, index: usize, element: &[u8], replace: bool) {
        let (before, mut after) = self.split_at(index);
        if replace {
            after.next();
        }
        self.write(before.0.len()..self.size() - after.0.len(), element, self.len() + usize::from(!replace));
    }

    #[inline]
    fn write(&mut self, over: Range<usize>, element: &[u8], len: usize) {
        chunk::write(self.0.splice(over, size_of_element(element), len as u16), element);
    }

    /// Removes the element at `index`, which it must have.
    pub fn remove(&mut self, index: usize) {
        let (gone, left) = (self.iter().span_of(index, self.len()), self.len() - 1);
        self.0.splice(gone, 0, left as u16);
    }

    /// Removes `count` elements, which it must have.
    #[inline]
    pub fn trim(&mut self, end: End, count: usize) {
        let left = self.len() - count;
        let gone = match end {
            End::Front => 0..self.split_at(count).0.0.len(),
            End::Back => self.split_at(left).0.0.len()..self.size(),
        };
        self.0.splice(gone, 0, left as u16);
    }

    pub fn defragment(&mut self, mover: &mut Mover) {
        self.0.defragment(mover);
    }
}
