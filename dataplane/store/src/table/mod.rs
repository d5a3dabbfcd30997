//! The hash table under the keyspace and under every large hash, set and sorted set.
//!
//! A directory maps the top bits of a hash to a segment. A full segment grows or splits alone, so no write moves more
//! than about a thousand items. Items lie in the order of their hashes whatever the table's size, so a cursor is just a
//! hash, and a scan meets each lasting item exactly once.
//!
//! A segment splits at a random point near its middle. Even halves would all outgrow their size at the same time, and
//! the last ones of each size would keep the allocator's pages for it from being used again.

mod segment;
#[cfg(test)]
mod tests;

use std::ops::{Index, IndexMut, Range, RangeInclusive};

use segment::{Bucket, SLOTS, Segment, Span, buckets_for};

use crate::Mover;

/// A segment that needs more buckets than this splits.
const MAX_BUCKETS: usize = 159;
/// Hashes that agree in too many bits make their segment grow instead of the directory.
const MAX_DIRECTORY_PER_SEGMENT: usize = 64;
const MAX_DEPTH: u32 = 24;
/// The directory doubles until a segment that splits has this many of its cells, and so has points to choose from.
const CELLS_TO_SPLIT: usize = 8;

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
        Self(number.reverse_bits() >> Self::UNUSED_BITS << Self::UNUSED_BITS)
    }

    /// The bits in reverse. A step ends on as round a hash as it can, so the number is about as small as the table.
    pub fn number(self) -> u64 {
        self.0.reverse_bits()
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
    /// Indexes into `segments`. It has `1 << depth` of them, or none if the table is empty and has no room.
    directory: Vec<u32>,
    segments: Vec<Segment<T>>,
    len: usize,
    depth: u32,
    /// How many segments begin at an odd cell, and so keep the directory from halving.
    odd_starts: u32,
    /// No segment has more buckets than this.
    widest: u32,
    buckets: usize,
}

impl<T> Default for Table<T> {
    fn default() -> Self {
        Self { directory: Vec::new(), segments: Vec::new(), len: 0, depth: 0, odd_starts: 0, widest: 0, buckets: 0 }
    }
}

impl<T: Item> Table<T> {
    /// An empty table that takes this many items with little or no growing, and is then as full as one that grew.
    pub fn with_room(len: usize) -> Self {
        const FOR_EACH_SEGMENT: usize = 700;
        let depth = len.div_ceil(FOR_EACH_SEGMENT).next_power_of_two().ilog2().min(MAX_DEPTH);
        let mut table = Self { directory: vec![0; 1 << depth], depth, ..Self::default() };
        table.segments.reserve_exact(1 << depth);
        for cell in 0..1u32 << depth {
            let first = cell.unbounded_shl(32 - depth);
            let span = Span { first, last: first | (u32::MAX >> depth) };
            table.add_segment(Segment::with_room(span, (len >> depth) * 15 / 16));
        }
        table
    }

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

    /// The item that most likely has this hash. It reads the bucket and no item, so prefetch that first.
    #[inline]
    pub fn likeliest(&self, hash: u64) -> Option<&T> {
        let (_, segment) = self.segment_for(hash)?;
        let (bucket, slot) = segment.find(hash, |_| true)?;
        segment.buckets[bucket].slots[slot].as_ref()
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
                    self.add_segment(Segment::of(Span::ALL, std::iter::empty()));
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

    fn cells(&self, span: Span) -> Range<usize> {
        self.directory_index(span.first_hash())..self.directory_index(span.last_hash()) + 1
    }

    fn starts_odd(&self, span: Span) -> bool {
        self.cells(span).start % 2 == 1
    }

    #[cold]
    fn grow(&mut self, index: u32, hash_of: impl Fn(&T) -> u64) {
        let mut items = Vec::new();
        let span = self.take_segment(index, &mut items, hash_of);
        let is_too_large = buckets_for(items.len() + 1) > MAX_BUCKETS;
        let Some(cut) = is_too_large.then(|| self.choose_cut(span)).flatten() else {
            return self.add_segment(Segment::of(span, items.into_iter()));
        };
        let (below, above) = (Span { last: cut - 1, ..span }, Span { first: cut, ..span });
        let low = items.iter().filter(|(hash, _)| *hash <= below.last_hash()).count();
        if low < items.len() {
            items.select_nth_unstable_by_key(low, |(hash, _)| *hash);
        }
        self.add_segment(Segment::of(above, items.drain(low..)));
        self.add_segment(Segment::of(below, items.into_iter()));
    }

    /// Where the upper part of a span is to begin, if the directory can be made fine enough to part it.
    fn choose_cut(&mut self, span: Span) -> Option<u32> {
        while self.cells(span).len() < CELLS_TO_SPLIT
            && self.depth < MAX_DEPTH
            && self.directory.len() <= (self.segments.len() + 1) * MAX_DIRECTORY_PER_SEGMENT
        {
            self.directory = self.directory.iter().flat_map(|&index| [index; 2]).collect();
            self.depth += 1;
            self.odd_starts = 0;
        }
        let cells = self.cells(span);
        let least = ((cells.len() * 3 + 4) / 8).max(1);
        (cells.len() > 1)
            .then(|| (fastrand::usize(cells.start + least..=cells.end - least) as u32) << (32 - self.depth))
    }

    /// Makes a sparse segment smaller, and joins it with its neighbours while they are small too.
    #[cold]
    fn shrink(&mut self, index: u32, hash_of: impl Fn(&T) -> u64) {
        let mut items = Vec::new();
        let segment = &self.segments[index as usize];
        if segment.buckets.len() == 1 && self.small_neighbour(segment.span, 1).is_none() {
            return;
        }
        let mut span = self.take_segment(index, &mut items, &hash_of);
        while let Some(neighbour) = self.small_neighbour(span, items.len()) {
            let other = self.take_segment(neighbour, &mut items, &hash_of);
            span = Span { first: span.first.min(other.first), last: span.last.max(other.last) };
        }
        self.add_segment(Segment::of(span, items.into_iter()));
        while self.depth > 0 && self.odd_starts == 0 {
            self.directory = self.directory.iter().step_by(2).copied().collect();
            self.depth -= 1;
            self.odd_starts = self.segments.iter().filter(|segment| self.starts_odd(segment.span)).count() as u32;
        }
        if self.segments.len() * 4 <= self.segments.capacity() {
            self.segments.shrink_to_fit();
        }
    }

    /// A segment next to the span that would leave room after taking `len` more items.
    fn small_neighbour(&self, span: Span, len: usize) -> Option<u32> {
        let outside = [span.first_hash().checked_sub(1), span.last_hash().checked_add(1)].into_iter().flatten();
        let mut neighbours = outside.filter_map(|hash| self.segment_for(hash));
        neighbours.find(|(_, it)| buckets_for(it.len as usize + len) <= MAX_BUCKETS * 2 / 3).map(|(index, _)| index)
    }

    /// Removes a segment and gives its span. The directory is wrong for that until it is added again.
    fn take_segment(&mut self, index: u32, items: &mut Vec<(u64, T)>, hash_of: impl Fn(&T) -> u64) -> Span {
        let mut segment = self.segments.swap_remove(index as usize);
        if (index as usize) < self.segments.len() {
            self.point_directory_at(index);
        }
        self.buckets -= segment.buckets.len();
        self.odd_starts -= u32::from(self.starts_odd(segment.span));
        segment.drain_into(items, hash_of);
        segment.span
    }

    fn add_segment(&mut self, segment: Segment<T>) {
        self.buckets += segment.buckets.len();
        self.odd_starts += u32::from(self.starts_odd(segment.span));
        self.widest = (segment.buckets.len() as u32).max(if self.segments.is_empty() { 0 } else { self.widest });
        self.segments.push(segment);
        self.point_directory_at(self.segments.len() as u32 - 1);
    }

    fn point_directory_at(&mut self, index: u32) {
        let cells = self.cells(self.segments[index as usize].span);
        self.directory[cells].fill(index);
    }

    pub fn iter(&self) -> impl Iterator<Item = &T> {
        self.segments.iter().flat_map(Segment::items_prefetched)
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

    /// Up to `count` items from a random place. They are neighbours, and so cost fewer cache misses than as many draws.
    pub fn sample(&self, count: usize) -> impl Iterator<Item = &T> {
        let segment = self.segment_for(fastrand::u64(..)).map(|(_, segment)| segment);
        let items = segment.map(|it| it.items_from(fastrand::usize(..it.buckets.len() * SLOTS)).take(count));
        items.clone().into_iter().flatten().for_each(T::prefetch);
        items.into_iter().flatten()
    }

    /// A range of hashes that begins at `cursor` and holds about `count` items.
    pub fn step(&self, cursor: Cursor, count: usize) -> RangeInclusive<u64> {
        let last = self.segment_for(cursor.0).map_or(u64::MAX, |(_, segment)| {
            let (first, last) = (segment.span.first_hash(), segment.span.last_hash());
            let share = ((last - first) / u64::from(segment.len.max(1))).max(1);
            let round = cursor.0.saturating_add(share.saturating_mul(count.saturating_sub(1) as u64))
                | ((1 << share.ilog2()) - 1);
            if count >= segment.len as usize { last } else { round.min(last) }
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
        Cursor::after(&(cursor.0..=segment.span.last_hash()))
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
            let last = segment.span.last_hash().min(*range.end());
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
