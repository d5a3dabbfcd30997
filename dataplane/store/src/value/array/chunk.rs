//! Some elements of an array, packed in the order of their indexes.
//!
//! ```text
//! gap (varint) | length (varint) | bytes
//! ```
//!
//! The gap is the number of empty places before the element, so the first one's gap is its index.

use std::ops::{Range, RangeInclusive};

use crate::{Mover, memory, value::varint};

/// The most elements in a chunk, which a lookup walks.
pub const MAX_LEN: usize = 128;
/// The most bytes in a chunk of more than one element.
const MAX_SIZE: usize = 4096;
/// The most bytes of a gap and a length.
const MAX_HEADER: usize = 20;

#[derive(Default)]
pub struct Chunk {
    bytes: Vec<u8>,
    len: usize,
    /// One past the highest index.
    end: u64,
}

impl Clone for Chunk {
    /// With the same capacity, so that a copy on write leaves the count of an array's memory true.
    fn clone(&self) -> Self {
        let mut bytes = Vec::with_capacity(self.bytes.capacity());
        bytes.extend_from_slice(&self.bytes);
        Self { bytes, ..*self }
    }
}

/// The spare room that goes with so many bytes.
fn slack(size: usize) -> usize {
    if size > MAX_SIZE { 0 } else { size / 8 }
}

impl Chunk {
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn first(&self) -> u64 {
        self.iter().next().map_or(0, |(index, _)| index)
    }

    pub fn end(&self) -> u64 {
        self.end
    }

    pub fn memory(&self) -> usize {
        memory::rounded(self.bytes.capacity())
    }

    pub fn iter(&self) -> Elements<'_> {
        Elements { rest: &self.bytes, end: 0 }
    }

    pub fn get(&self, index: u64) -> Option<&[u8]> {
        self.seek(index).next().filter(|(found, _)| *found == index).map(|(_, value)| value)
    }

    /// The elements from `index` on.
    pub fn seek(&self, index: u64) -> Elements<'_> {
        if index >= self.end {
            return Elements { rest: &[], end: self.end };
        }
        let mut elements = self.iter();
        elements.skip_below(index);
        elements
    }

    /// Whether it has an element at any of these indexes. `first` is its own lowest.
    pub fn has_any(&self, first: u64, indexes: &RangeInclusive<u64>) -> bool {
        if self.end - first == self.len as u64 {
            return *indexes.start() < self.end && first <= *indexes.end();
        }
        self.seek(*indexes.start()).next().is_some_and(|(index, _)| index <= *indexes.end())
    }

    pub fn has_room_for(&self, value: &[u8]) -> bool {
        self.len < MAX_LEN && self.bytes.len() + MAX_HEADER + value.len() <= MAX_SIZE
    }

    pub fn is_overfull(&self) -> bool {
        self.len > MAX_LEN || (self.len > 1 && self.bytes.len() > MAX_SIZE)
    }

    /// Whether the two would half fill a chunk at most, so that joining them does not soon lead to a split.
    pub fn is_small_with(&self, other: &Self) -> bool {
        self.len + other.len <= MAX_LEN / 2 && self.bytes.len() + other.bytes.len() <= MAX_SIZE / 2
    }

    /// Tells whether the place was empty.
    pub fn set(&mut self, index: u64, value: &[u8]) -> bool {
        self.replace(index..=index, Some(value)) == 0
    }

    /// Tells how many elements there were.
    pub fn remove(&mut self, indexes: RangeInclusive<u64>) -> usize {
        self.replace(indexes, None)
    }

    /// Removes the elements at `indexes` and tells their number. `value` takes the first of those places.
    fn replace(&mut self, indexes: RangeInclusive<u64>, value: Option<&[u8]>) -> usize {
        let mut elements = self.seek(*indexes.start());
        let (start, mut end) = (self.bytes.len() - elements.rest.len(), elements.end);
        let removed = elements.skip_below(indexes.end().saturating_add(1));
        let mut stop = self.bytes.len() - elements.rest.len();
        // The gap of the next element is written anew.
        let follower = varint::read(elements.rest.iter()).map(|(gap, size)| {
            stop += size;
            elements.end + gap as u64
        });
        let (mut header, mut header_len) = ([0; MAX_HEADER], 0);
        if let Some(value) = value {
            header_len = varint::write(&mut header, (indexes.start() - end) as usize);
            header_len += varint::write(&mut header[header_len..], value.len());
            end = indexes.start() + 1;
        }
        let mut gap = [0; MAX_HEADER];
        let gap_len = follower.map_or(0, |index| varint::write(&mut gap, (index - end) as usize));
        self.splice(start..stop, [&header[..header_len], value.unwrap_or_default(), &gap[..gap_len]]);
        self.len = self.len + usize::from(value.is_some()) - removed;
        if follower.is_none() {
            self.end = end;
        }
        removed
    }

    fn splice(&mut self, old: Range<usize>, parts: [&[u8]; 3]) {
        let (before, added) = (self.bytes.len(), parts.iter().map(|part| part.len()).sum::<usize>());
        let size = before - old.len() + added;
        if size > self.bytes.capacity() {
            self.bytes.reserve_exact(size + slack(size) - before);
        }
        self.bytes.resize(size.max(before), 0);
        self.bytes.copy_within(old.end..before, old.start + added);
        let mut at = old.start;
        for part in parts {
            self.bytes[at..][..part.len()].copy_from_slice(part);
            at += part.len();
        }
        self.bytes.truncate(size);
        if self.bytes.capacity() > size + size / 2 + 32 {
            self.bytes.shrink_to(size + slack(size));
        }
    }

    /// Its elements, in chunks that are at most three quarters full or have just one.
    pub fn split(&self) -> Vec<Self> {
        let mut parts: Vec<Self> = Vec::new();
        for (index, value) in self.iter() {
            let fits = |part: &Self| part.len < MAX_LEN * 3 / 4 && part.bytes.len() + value.len() < MAX_SIZE * 3 / 4;
            match parts.last_mut().filter(|part| fits(part)) {
                Some(part) => _ = part.set(index, value),
                None => parts.push(Self::of(index, value)),
            }
        }
        parts
    }

    pub fn of(index: u64, value: &[u8]) -> Self {
        let mut chunk = Self::default();
        chunk.set(index, value);
        chunk
    }

    pub fn defragment(&mut self, mover: &mut Mover) {
        mover.offer_vec(&mut self.bytes);
    }
}

#[derive(Clone, Default)]
pub struct Elements<'a> {
    rest: &'a [u8],
    /// One past the index of the last element that was passed.
    end: u64,
}

impl Elements<'_> {
    /// Tells how many it passed.
    #[inline]
    fn skip_below(&mut self, index: u64) -> usize {
        let (mut ahead, mut skipped) = (self.clone(), 0);
        while ahead.next().is_some_and(|(found, _)| found < index) {
            self.clone_from(&ahead);
            skipped += 1 + self.skip_alike_below(index);
            ahead.clone_from(self);
        }
        skipped
    }

    /// Passes a run of neighbours with the same short length. Where the next one lies then does not depend on what has
    /// just been read, so the reads overlap.
    #[inline]
    fn skip_alike_below(&mut self, index: u64) -> usize {
        let &[0, len @ ..0x80, ..] = self.rest else { return 0 };
        let (size, most) = (2 + usize::from(len), index.saturating_sub(self.end));
        let mut alike = 0;
        while alike < most && self.rest.first_chunk() == Some(&[0, len]) {
            (self.rest, alike) = (&self.rest[size..], alike + 1);
        }
        self.end += alike;
        alike as usize
    }

    #[inline]
    fn number(&mut self) -> Option<usize> {
        if let [small @ ..0x80, rest @ ..] = self.rest {
            self.rest = rest;
            return Some(usize::from(*small));
        }
        let (number, size) = varint::read(self.rest.iter())?;
        self.rest = &self.rest[size..];
        Some(number)
    }
}

impl<'a> Iterator for Elements<'a> {
    type Item = (u64, &'a [u8]);

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        let index = self.end + self.number()? as u64;
        let len = self.number()?;
        let (value, rest) = self.rest.split_at(len);
        (self.rest, self.end) = (rest, index + 1);
        Some((index, value))
    }
}
