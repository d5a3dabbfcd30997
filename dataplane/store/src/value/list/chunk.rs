//! A run of a list's elements in one allocation, with spare room at both ends.
//!
//! An element is its length as a varint, its bytes, and the varint again in reverse, so it can be read from either end.

use std::ops::Range;

use crate::{
    memory,
    value::{End, varint},
};

const MAX_SPARE: usize = u16::MAX as usize;

#[derive(Clone, Default)]
pub struct Chunk {
    bytes: Box<[u8]>,
    len: u32,
    spare_front: u16,
    spare_back: u16,
}

/// The bytes that an element takes in a chunk.
#[inline]
pub fn size_of_element(element: &[u8]) -> usize {
    element.len() + 2 * varint::len(element.len())
}

#[inline]
pub fn write(out: &mut [u8], element: &[u8]) {
    let prefix = varint::write(out, element.len());
    let (body, suffix) = out[prefix..].split_at_mut(element.len());
    body.copy_from_slice(element);
    varint::write(suffix, element.len());
    suffix.reverse();
}

impl Chunk {
    /// There must be `len` elements.
    pub fn of(elements: Elements, len: usize) -> Self {
        Self { bytes: elements.0.into(), len: len as u32, ..Self::default() }
    }

    /// An empty chunk that takes about `size` bytes at `end` without growing.
    pub fn with_room(size: usize, end: End) -> Self {
        let size = size.min(MAX_SPARE);
        let (spare_front, spare_back) = if end == End::Front { (size as u16, 0) } else { (0, size as u16) };
        Self { bytes: vec![0; size].into(), len: 0, spare_front, spare_back }
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.len as usize
    }

    /// The bytes that its elements take.
    #[inline]
    pub fn size(&self) -> usize {
        self.used().len()
    }

    #[inline]
    pub fn capacity(&self) -> usize {
        self.bytes.len()
    }

    #[inline]
    fn used(&self) -> Range<usize> {
        usize::from(self.spare_front)..self.bytes.len() - usize::from(self.spare_back)
    }

    #[inline]
    pub fn iter(&self) -> Elements<'_> {
        Elements(&self.bytes[self.used()])
    }

    /// The elements before `index`, and those from it on.
    #[inline]
    pub fn split_at(&self, index: usize) -> (Elements<'_>, Elements<'_>) {
        self.iter().split_at(index, self.len())
    }

    #[inline]
    pub fn push(&mut self, end: End, element: &[u8]) {
        let size = size_of_element(element);
        let spare = if end == End::Front { self.spare_front } else { self.spare_back };
        if usize::from(spare) < size {
            return self.rearrange_and_push(end, element);
        }
        let used = self.used();
        let start = match end {
            End::Front => {
                self.spare_front -= size as u16;
                used.start - size
            }
            End::Back => {
                self.spare_back -= size as u16;
                used.end
            }
        };
        write(&mut self.bytes[start..start + size], element);
        self.len += 1;
    }

    /// Leaves room in proportion to the size, so that the cost of moving is spread over many pushes.
    fn rearrange_and_push(&mut self, end: End, element: &[u8]) {
        let (used, added) = (self.used(), size_of_element(element));
        let size = used.len() + added;
        let capacity = match self.capacity() {
            capacity if (size + size / 8..=size + MAX_SPARE).contains(&capacity) => capacity,
            _ => memory::rounded(size + used.len() / 4).min(size + MAX_SPARE),
        };
        let spare = capacity - size;
        let front = match end {
            End::Front => spare - usize::from(self.spare_back).min(spare / 2),
            End::Back => usize::from(self.spare_front).min(spare / 2),
        };
        let (old_start, new_start) =
            if end == End::Front { (front + added, front) } else { (front, front + used.len()) };
        if capacity == self.capacity() {
            self.bytes.copy_within(used, old_start);
        } else {
            let old = std::mem::replace(&mut self.bytes, vec![0; capacity].into());
            self.bytes[old_start..][..used.len()].copy_from_slice(&old[used]);
        }
        write(&mut self.bytes[new_start..][..added], element);
        (self.len, self.spare_front, self.spare_back) = (self.len + 1, front as u16, (spare - front) as u16);
    }

    /// Removes `count` elements, which it must have.
    #[inline]
    pub fn trim(&mut self, end: End, count: usize) {
        let (kept, spare) = match end {
            End::Front => (self.split_at(count).1, self.spare_front),
            End::Back => (self.split_at(self.len() - count).0, self.spare_back),
        };
        match (u16::try_from(usize::from(spare) + self.size() - kept.0.len()), end) {
            (Ok(spare), End::Front) => self.spare_front = spare,
            (Ok(spare), End::Back) => self.spare_back = spare,
            (Err(_), _) => *self = Self { bytes: kept.0.into(), len: self.len, ..Self::default() },
        }
        self.len -= count as u32;
    }

    /// Removes the element at `index`, which it must have, by moving those on its shorter side.
    pub fn remove(&mut self, index: usize) {
        let (gone, used) = (self.iter().span_of(index, self.len()), self.used());
        let (start, end) = (used.start + gone.start, used.start + gone.end);
        let is_near_front = gone.start < used.end - end;
        let spare = if is_near_front { self.spare_front } else { self.spare_back };
        match u16::try_from(usize::from(spare) + gone.len()) {
            Ok(spare) if is_near_front => {
                self.bytes.copy_within(used.start..start, used.start + gone.len());
                self.spare_front = spare;
            }
            Ok(spare) => {
                self.bytes.copy_within(end..used.end, start);
                self.spare_back = spare;
            }
            Err(_) => {
                let bytes = [&self.bytes[used.start..start], &self.bytes[end..used.end]].concat().into();
                *self = Self { bytes, len: self.len, ..Self::default() };
            }
        }
        self.len -= 1;
        self.shrink(self.size() + 128);
    }

    /// Puts `element` at `index`, in place of the element that is there if `replace` is set.
    pub fn put(&mut self, index: usize, element: &[u8], replace: bool) {
        let (before, mut after) = self.split_at(index);
        if replace {
            after.next();
        }
        let (start, added) = (before.0.len(), size_of_element(element));
        let size = start + added + after.0.len();
        if size != self.size() {
            let mut bytes = vec![0; size];
            bytes[..start].copy_from_slice(before.0);
            bytes[start + added..].copy_from_slice(after.0);
            *self = Self { bytes: bytes.into(), len: self.len + u32::from(!replace), ..Self::default() };
        }
        write(&mut self.bytes[usize::from(self.spare_front) + start..][..added], element);
    }

    /// Gives back its spare room, if that is more than `allowed`.
    #[inline]
    pub fn shrink(&mut self, allowed: usize) {
        if self.capacity() - self.size() > allowed {
            *self = Self { bytes: self.iter().0.into(), len: self.len, ..Self::default() };
        }
    }
}

impl<'a> FromIterator<&'a [u8]> for Chunk {
    fn from_iter<I: IntoIterator<Item = &'a [u8]>>(elements: I) -> Self {
        let mut chunk = Self::default();
        elements.into_iter().for_each(|element| chunk.push(End::Back, element));
        chunk.shrink(0);
        chunk
    }
}

#[derive(Clone, Default)]
pub struct Elements<'a>(pub(super) &'a [u8]);

impl Elements<'_> {
    /// The bytes of the one at `index`. There must be `len` in all.
    pub fn span_of(self, index: usize, len: usize) -> Range<usize> {
        let (before, mut after) = self.split_at(index, len);
        before.0.len()..before.0.len() + after.next().map_or(0, size_of_element)
    }

    /// Those before `index`, and those from it on. There must be `len` in all.
    #[inline]
    pub fn split_at(self, index: usize, len: usize) -> (Self, Self) {
        let mut rest = self.clone();
        let offset = if index <= len / 2 {
            (0..index).for_each(|_| _ = rest.next());
            self.0.len() - rest.0.len()
        } else {
            (index..len).for_each(|_| _ = rest.next_back());
            rest.0.len()
        };
        let (before, after) = self.0.split_at(offset);
        (Self(before), Self(after))
    }
}

impl<'a> Iterator for Elements<'a> {
    type Item = &'a [u8];

    #[inline]
    fn next(&mut self) -> Option<&'a [u8]> {
        let (len, prefix) = varint::read(self.0.iter())?;
        let (element, rest) = self.0[prefix..].split_at(len);
        self.0 = &rest[prefix..];
        Some(element)
    }
}

impl DoubleEndedIterator for Elements<'_> {
    #[inline]
    fn next_back(&mut self) -> Option<Self::Item> {
        let (len, suffix) = varint::read(self.0.iter().rev())?;
        let (rest, element) = self.0.split_at(self.0.len() - len - 2 * suffix);
        self.0 = rest;
        Some(&element[suffix..][..len])
    }
}
