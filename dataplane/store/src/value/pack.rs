//! A few byte strings in one allocation of exactly their size: the compact form of small collections.
//!
//! It is a 16-bit count, then each element as a varint length and its bytes. An empty pack allocates nothing.

use std::ops::Range;

use super::varint;
use crate::{Mover, memory};

const COUNT: usize = 2;

#[derive(Clone, Debug, Default)]
pub struct Pack(Box<[u8]>);

impl Pack {
    /// A collection converts before it passes this many elements, whatever its threshold.
    pub const MAX_LEN: usize = u16::MAX as usize;

    /// Makes it in one step. There must be at most [`Self::MAX_LEN`] elements.
    pub fn of(elements: impl Iterator<Item: AsRef<[u8]>> + Clone) -> Self {
        let lens = elements.clone().map(|element| element.as_ref().len());
        let (count, size) = lens.fold((0, COUNT), |(count, size), len| (count + 1, size + varint::len(len) + len));
        let count = u16::try_from(count).expect("the owner converts before MAX_LEN");
        if count == 0 {
            return Self::default();
        }
        let (mut bytes, mut offset) = (vec![0; size], COUNT);
        bytes[..COUNT].copy_from_slice(&count.to_le_bytes());
        elements.for_each(|element| offset += write_element(&mut bytes[offset..], element.as_ref()));
        Self(bytes.into())
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.0.first_chunk().map_or(0, |&count| usize::from(u16::from_le_bytes(count)))
    }

    pub fn memory(&self) -> usize {
        memory::rounded(self.0.len())
    }

    #[inline]
    pub fn iter(&self) -> Elements<'_> {
        Elements { bytes: &self.0, offset: COUNT, remaining: self.len() }
    }

    /// The offset after the last element.
    pub fn end(&self) -> usize {
        self.0.len().max(COUNT)
    }

    pub fn push(&mut self, elements: &[&[u8]]) {
        self.splice(self.end()..self.end(), 0, elements);
    }

    /// Replaces the `removed` elements that lie between two offsets.
    pub fn splice(&mut self, range: Range<usize>, removed: usize, elements: &[&[u8]]) {
        let len = u16::try_from(self.len() - removed + elements.len()).expect("the owner converts before MAX_LEN");
        if len == 0 {
            return *self = Self::default();
        }
        let added: usize = elements.iter().map(|element| varint::len(element.len()) + element.len()).sum();
        let (old_end, new_end) = (self.end(), self.end() - range.len() + added);
        let mut bytes = Vec::from(std::mem::take(&mut self.0));
        bytes.reserve_exact(new_end.saturating_sub(bytes.len()));
        bytes.resize(old_end.max(new_end), 0);
        bytes.copy_within(range.end..old_end, range.start + added);
        bytes.truncate(new_end);
        bytes[..COUNT].copy_from_slice(&len.to_le_bytes());
        let mut offset = range.start;
        for element in elements {
            offset += write_element(&mut bytes[offset..], element);
        }
        self.0 = bytes.into_boxed_slice();
    }

    pub fn defragment(&mut self, mover: &mut Mover) {
        mover.offer_slice(&mut self.0);
    }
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

impl Elements<'_> {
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
