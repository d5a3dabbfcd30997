//! The hash table under the keyspace and under every large hash, set and sorted set.
//!
//! A directory maps the top bits of a hash to a segment. A full segment grows or splits alone, so no write moves more
//! than about a thousand items. Items lie in the order of their hashes whatever the table's size, so a cursor is just a
//! hash, and a scan meets each lasting item exactly once.

mod segment;
#[cfg(test)]
mod tests;

use std::ops::{Index, IndexMut, RangeInclusive};

use segment::{Bucket, SLOTS, Segment, buckets_for};

use crate::Mover;

/// A segment that needs more buckets than this splits.
const MAX_BUCKETS: usize = 192;
/// Hashes that agree in too many bits make their segment grow instead of the directory.
const MAX_DIRECTORY_PER_SEGMENT: usize = 64;
const MAX_DEPTH: u32 = 28;

/// What a table holds: a pointer to something that has a hash.
pub(crate) trait Item {
    /// Starts to load what is pointed to.
    fn prefetch(&self);
}

/// How far a scan has come: the top 40 bits of the next hash to visit.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Cursor(u64);

impl Cursor {
    pub const START: Self = Self(0);
    const UNUSED_BITS: u32 = 24;

    /// Any number is a valid cursor.
    pub fn from_number(number: u64) -> Self {
        Self(number << Self::UNUSED_BITS)
    }

    pub fn number(self) -> u64 {
        self.0 >> Self::UNUSED_BITS
    }

    pub(crate) fn has_passed(self, hash: u64) -> bool {
        hash < self.0
    }

    /// The top `bits` as the number of one of several tables, and the rest as a cursor in that table.
    pub(crate) fn split(self, bits: u32) -> (usize, Self) {
        (self.0.unbounded_shr(64 - bits) as usize, Self(self.0 << bits))
    }

    pub(crate) fn join(table: usize, within: Self, bits: u32) -> Self {
        Self((table as u64).unbounded_shl(64 - bits) | (within.0 >> bits))
    }

    /// Extends a range so that the cursor after it loses nothing by being joined.
    pub(crate) fn widen(range: RangeInclusive<u64>, bits: u32) -> RangeInclusive<u64> {
        *range.start()..=range.end() | ((1 << (Self::UNUSED_BITS + bits)) - 1)
    }

    /// Where to go on after `range`, unless that was the end.
    pub(crate) fn after(range: &RangeInclusive<u64>) -> Option<Self> {
        range.end().checked_add(1).map(Self)
    }
}

/// Where an item is, until the next insertion or removal.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Place {
    segment: u32,
    bucket: u32,
    slot: u32,
}

/// The caller hashes: `hash_of` must give the hash that an item was inserted with.
pub(crate) struct Table<T> {
    /// Indexes into `segments`. It has `1 << depth` of them, or none while the table is empty.
    directory: Vec<u32>,
    segments: Vec<Segment<T>>,
    len: usize,
    depth: u32,
    /// How many segments are as deep as the directory.
    deepest: u32,
    /// No segment has more buckets than this.
    widest: u32,
    buckets: usize,
}

impl<T> Default for Table<T> {
    fn default() -> Self {
        Self { directory: Vec::new(), segments: Vec::new(), len: 0, depth: 0, deepest: 0, widest: 0, buckets: 0 }
    }
}

impl<T: Item> Table<T> {
    #[inline]
    pub fn len(&self) -> usize {
        self.len
    }

    /// The bytes that the table takes, without its items.
    pub fn memory(&self) -> usize {
        self.buckets * size_of::<Bucket<T>>()
            + self.segments.capacity() * size_of::<Segment<T>>()
            + self.directory.capacity() * size_of::<u32>()
    }

    #[inline]
    fn directory_index(&self, hash: u64) -> usize {
        (hash >> 32 >> (32 - self.depth)) as usize
    }

    #[inline]
    fn segment_for(&self, hash: u64) -> Option<(u32, &Segment<T>)> {
        let index = *self.directory.get(self.directory_index(hash))?;
        Some((index, &self.segments[index as usize]))
    }

    #[inline]
    pub fn find(&self, hash: u64, is_it: impl FnMut(&T) -> bool) -> Option<Place> {
        let (index, segment) = self.segment_for(hash)?;
        let (bucket, slot) = segment.find(hash, is_it)?;
        Some(Place { segment: index, bucket: bucket as u32, slot: slot as u32 })
    }

    #[inline]
    pub fn prefetch_bucket(&self, hash: u64) {
        if let Some((_, segment)) = self.segment_for(hash) {
            segment.prefetch_bucket(hash);
        }
    }

    /// Starts to load the item that most likely has this hash. It reads the bucket, so prefetch that first.
    #[inline]
    pub fn prefetch_item(&self, hash: u64) {
        self.find(hash, |item| {
            item.prefetch();
            true
        });
    }

    /// Adds an item that the table does not have.
    #[inline]
    pub fn insert(&mut self, hash: u64, item: T, hash_of: impl Fn(&T) -> u64) -> Place {
        let index = loop {
            match self.segment_for(hash) {
                Some((index, segment)) if !segment.is_full() => break index,
                Some((index, _)) => self.grow(index, &hash_of),
                None => {
                    self.directory = vec![0];
                    self.segments.reserve_exact(1);
                    self.add_segment(Segment::of(0, 0, Vec::new()));
                }
            }
        };
        self.len += 1;
        let (bucket, slot) = self.segments[index as usize].insert(hash, item);
        Place { segment: index, bucket: bucket as u32, slot: slot as u32 }
    }

    pub fn remove(&mut self, place: Place, hash: u64, hash_of: impl Fn(&T) -> u64) -> T {
        let segment = &mut self.segments[place.segment as usize];
        let item = segment.remove(hash, place.bucket as usize, place.slot as usize).expect("the place is current");
        self.len -= 1;
        if self.len == 0 {
            *self = Self::default();
        } else if segment.is_sparse() {
            self.shrink(place.segment, hash_of);
        }
        item
    }

    /// Exchanges an item for one made from it, with the same hash.
    pub fn replace_with(&mut self, place: Place, make: impl FnOnce(T) -> T) {
        let slot = &mut self.segments[place.segment as usize].buckets[place.bucket as usize].slots[place.slot as usize];
        *slot = slot.take().map(make);
    }

    #[cold]
    fn grow(&mut self, index: u32, hash_of: impl Fn(&T) -> u64) {
        let mut items = Vec::new();
        let (first, depth) = self.take_segment(index, &mut items, hash_of);
        let may_deepen =
            depth < MAX_DEPTH && self.directory.len() <= (self.segments.len() + 1) * MAX_DIRECTORY_PER_SEGMENT;
        if buckets_for(items.len() + 1) <= MAX_BUCKETS || (depth == self.depth && !may_deepen) {
            return self.add_segment(Segment::of(first, depth, items));
        }
        if depth == self.depth {
            self.directory = self.directory.iter().flat_map(|&index| [index; 2]).collect();
            self.depth += 1;
            self.deepest = 0;
        }
        let middle = first | (1 << (63 - depth));
        let (low, high) = items.into_iter().partition(|(hash, _)| *hash < middle);
        self.add_segment(Segment::of(first, depth + 1, low));
        self.add_segment(Segment::of(middle, depth + 1, high));
    }

    /// Makes a sparse segment smaller, and joins it with its siblings while they are small too.
    #[cold]
    fn shrink(&mut self, index: u32, hash_of: impl Fn(&T) -> u64) {
        let mut items = Vec::new();
        let segment = &self.segments[index as usize];
        if segment.buckets.len() == 1 && self.small_sibling(segment.first, segment.depth, 1).is_none() {
            return;
        }
        let (mut first, mut depth) = self.take_segment(index, &mut items, &hash_of);
        while let Some(sibling) = self.small_sibling(first, depth, items.len()) {
            first = first.min(self.take_segment(sibling, &mut items, &hash_of).0);
            depth -= 1;
        }
        self.add_segment(Segment::of(first, depth, items));
        while self.deepest == 0 {
            self.directory = self.directory.iter().step_by(2).copied().collect();
            self.depth -= 1;
            self.deepest = self.segments.iter().filter(|segment| segment.depth == self.depth).count() as u32;
            self.segments.shrink_to_fit();
        }
    }

    /// The other half of the parent range, if it is one segment that would leave room after taking `len` more items.
    fn small_sibling(&self, first: u64, depth: u32, len: usize) -> Option<u32> {
        let (index, sibling) = self.segment_for(first ^ 1u64.checked_shl(64 - depth)?)?;
        (sibling.depth == depth && buckets_for(sibling.len as usize + len) <= MAX_BUCKETS * 2 / 3).then_some(index)
    }

    /// Removes a segment and gives its first hash and depth. The directory is wrong for its range until that is added
    /// again.
    fn take_segment(&mut self, index: u32, items: &mut Vec<(u64, T)>, hash_of: impl Fn(&T) -> u64) -> (u64, u32) {
        let mut segment = self.segments.swap_remove(index as usize);
        if (index as usize) < self.segments.len() {
            self.point_directory_at(index);
        }
        self.buckets -= segment.buckets.len();
        self.deepest -= u32::from(segment.depth == self.depth);
        segment.drain_into(items, hash_of);
        (segment.first, segment.depth)
    }

    fn add_segment(&mut self, segment: Segment<T>) {
        self.buckets += segment.buckets.len();
        self.deepest += u32::from(segment.depth == self.depth);
        self.widest = (segment.buckets.len() as u32).max(if self.segments.is_empty() { 0 } else { self.widest });
        self.segments.push(segment);
        self.point_directory_at(self.segments.len() as u32 - 1);
    }

    fn point_directory_at(&mut self, index: u32) {
        let segment = &self.segments[index as usize];
        let range = self.directory_index(segment.first)..=self.directory_index(segment.last());
        self.directory[range].fill(index);
    }

    pub fn iter(&self) -> impl Iterator<Item = &T> {
        self.segments.iter().flat_map(Segment::items)
    }

    /// Any item, each with the same chance.
    pub fn random(&self) -> Option<&T> {
        if self.len == 0 {
            return None;
        }
        std::iter::repeat(()).find_map(|()| {
            let segment = &self.segments[fastrand::usize(..self.segments.len())];
            let slot = fastrand::usize(..self.widest as usize * SLOTS);
            segment.buckets.get(slot / SLOTS)?.slots[slot % SLOTS].as_ref()
        })
    }

    /// A range of hashes that begins at `cursor` and holds about `count` items.
    pub fn step(&self, cursor: Cursor, count: usize) -> RangeInclusive<u64> {
        let last = self.segment_for(cursor.0).map_or(u64::MAX, |(_, segment)| {
            let for_each_item = (u64::MAX >> segment.depth) / u64::from(segment.len.max(1));
            let width = for_each_item.saturating_mul(count as u64);
            if count >= segment.len as usize {
                segment.last()
            } else {
                cursor.0.saturating_add(width).min(segment.last())
            }
        });
        cursor.0..=last | ((1 << Cursor::UNUSED_BITS) - 1)
    }

    /// Offers the segment at `cursor` to the mover, and passes it on to each item. Tells where to go on.
    pub fn defragment(
        &mut self,
        cursor: Cursor,
        mover: &mut Mover,
        mut each: impl FnMut(&mut T, &mut Mover),
    ) -> Option<Cursor> {
        let (index, _) = self.segment_for(cursor.0)?;
        let segment = &mut self.segments[index as usize];
        mover.offer_slice(&mut segment.buckets);
        segment.buckets.iter_mut().flat_map(|bucket| bucket.slots.iter_mut().flatten()).for_each(|it| each(it, mover));
        Cursor::after(&(cursor.0..=segment.last()))
    }

    /// Visits exactly the items whose hashes are in `range`, each with its hash.
    pub fn visit<'a>(
        &'a self,
        range: &RangeInclusive<u64>,
        hash_of: impl Fn(&T) -> u64,
        mut visit: impl FnMut(&'a T, u64),
    ) {
        let mut first = *range.start();
        while let Some((_, segment)) = self.segment_for(first) {
            let last = segment.last().min(*range.end());
            segment.items_near(first, last).for_each(T::prefetch);
            for item in segment.items_near(first, last) {
                let hash = hash_of(item);
                if (first..=last).contains(&hash) {
                    visit(item, hash);
                }
            }
            if last == *range.end() {
                break;
            }
            first = last + 1;
        }
    }
}

impl<T> Index<Place> for Table<T> {
    type Output = T;

    #[inline]
    fn index(&self, place: Place) -> &T {
        let bucket = &self.segments[place.segment as usize].buckets[place.bucket as usize];
        bucket.slots[place.slot as usize].as_ref().expect("the place is current")
    }
}

impl<T> IndexMut<Place> for Table<T> {
    #[inline]
    fn index_mut(&mut self, place: Place) -> &mut T {
        let bucket = &mut self.segments[place.segment as usize].buckets[place.bucket as usize];
        bucket.slots[place.slot as usize].as_mut().expect("the place is current")
    }
}
