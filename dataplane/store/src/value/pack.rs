//! A few byte strings in one allocation of exactly their size: the compact form of small collections.
//!
//! Each element is a varint length and its bytes, and the blob's number is their count.

use std::ops::Range;

use super::{blob::Blob, slim::Compact, varint};
use crate::Mover;

#[derive(Clone, Default)]
#[repr(transparent)]
pub struct Pack(Blob);

// SAFETY: see its declaration.
unsafe impl Compact for Pack {}

impl Pack {
    /// A collection converts before it passes this many elements, whatever its threshold.
    pub const MAX_LEN: usize = u16::MAX as usize;

    /// Makes it in one step. There must be at most [`Self::MAX_LEN`] elements.
    pub fn of(elements: impl Iterator<Item: AsRef<[u8]>> + Clone) -> Self {
        let lens = elements.clone().map(|element| element.as_ref().len());
        let (count, size) = lens.fold((0, 0), |(count, size), len| (count + 1, size + varint::len(len) + len));
        let (mut blob, mut offset) = (Blob::default(), 0);
        let bytes = blob.splice(0..0, size, counted(count));
        elements.for_each(|element| offset += write_element(&mut bytes[offset..], element.as_ref()));
        Self(blob)
    }

    /// Copies elements that are already laid out as a pack's.
    #[inline]
    pub fn copy_of(elements: &Elements) -> Self {
        Self(Blob::new(&elements.bytes[elements.offset..], counted(elements.remaining)))
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.0.number().into()
    }

    pub fn memory(&self) -> usize {
        self.0.memory()
    }

    #[inline]
    pub fn iter(&self) -> Elements<'_> {
        Elements::new(&self.0, self.len())
    }

    /// The offset after the last element.
    pub fn end(&self) -> usize {
        self.0.len()
    }

    pub fn push(&mut self, elements: &[&[u8]]) {
        self.splice(self.end()..self.end(), 0, elements);
    }

    /// Replaces the `removed` elements that lie between two offsets.
    pub fn splice(&mut self, range: Range<usize>, removed: usize, elements: &[&[u8]]) {
        let added = elements.iter().map(|element| varint::len(element.len()) + element.len()).sum();
        let (count, mut offset) = (counted(self.len() - removed + elements.len()), 0);
        let bytes = self.0.splice(range, added, count);
        elements.iter().for_each(|element| offset += write_element(&mut bytes[offset..], element));
    }

    pub fn defragment(&mut self, mover: &mut Mover) {
        self.0.defragment(mover);
    }
}

#[inline]
fn counted(len: usize) -> u16 {
    u16::try_from(len).expect("the owner converts before MAX_LEN")
}

/// Returns how many bytes it wrote.
#[inline]
fn write_element(out: &mut [u8], element: &[u8]) -> usize {
    let start = varint::write(out, element.len());
    out[start..][..element.len()].copy_from_slice(element);
    start + element.len()
}

#[derive(Clone)]
pub struct Elements<'a> {
    bytes: &'a [u8],
    offset: usize,
    remaining: usize,
}

impl<'a> Elements<'a> {
    #[inline]
    pub fn new(bytes: &'a [u8], count: usize) -> Self {
        Self { bytes, offset: 0, remaining: count }
    }

    /// Where the next element begins, for [`Pack::splice`].
    #[inline]
    pub fn offset(&self) -> usize {
        self.offset
    }
}

impl<'a> Iterator for Elements<'a> {
    type Item = &'a [u8];

    #[inline]
    fn next(&mut self) -> Option<&'a [u8]> {
        self.remaining = self.remaining.checked_sub(1)?;
        let (len, prefix) = varint::read(self.bytes[self.offset..].iter())?;
        self.offset += prefix + len;
        Some(&self.bytes[self.offset - len..self.offset])
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        (self.remaining, Some(self.remaining))
    }
}

impl ExactSizeIterator for Elements<'_> {}
