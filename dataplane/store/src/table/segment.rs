//! One open-addressed piece of a table. A bucket is a cache line, and buckets are in the order of their hashes.

use super::Item;
use crate::memory;

pub(super) const SLOTS: usize = 7;
const BUCKET: usize = 64;
const EMPTY: u8 = 0;

#[repr(C, align(64))]
pub(super) struct Bucket<T> {
    /// A byte of each item's hash, so that a search reads few items besides the one that it wants.
    tags: [u8; SLOTS],
    /// How many items passed this bucket because it was full. At the maximum it sticks.
    passed: u8,
    pub slots: [Option<T>; SLOTS],
}

#[inline]
fn tag(hash: u64) -> u8 {
    (hash as u8).max(1)
}

impl<T> Bucket<T> {
    /// The slots that have this tag.
    #[inline]
    fn matching(&self, tag: u8) -> impl Iterator<Item = usize> + use<T> {
        const LOW_BITS: u64 = 0x7f7f_7f7f_7f7f_7f7f;
        let [a, b, c, d, e, f, g] = self.tags;
        let differences = u64::from_le_bytes([a, b, c, d, e, f, g, self.passed]) ^ u64::from_le_bytes([tag; 8]);
        // The top bit of each of the low seven bytes that is zero.
        let mut found = !(((differences & LOW_BITS) + LOW_BITS) | differences | LOW_BITS) << 8 >> 8;
        std::iter::from_fn(move || {
            let slot = (found != 0).then(|| found.trailing_zeros() as usize / 8)?;
            found &= found - 1;
            Some(slot)
        })
    }
}

/// A range of hashes, by their top 32 bits. Both ends belong to it.
#[derive(Clone, Copy)]
pub(super) struct Span {
    pub first: u32,
    pub last: u32,
}

impl Span {
    pub const ALL: Self = Self { first: 0, last: u32::MAX };

    pub fn first_hash(self) -> u64 {
        u64::from(self.first) << 32
    }

    pub fn last_hash(self) -> u64 {
        (u64::from(self.last) << 32) | u64::from(u32::MAX)
    }
}

/// Holds the items whose hashes are in its span. It always has a free slot.
pub(super) struct Segment<T> {
    pub buckets: Box<[Bucket<T>]>,
    pub span: Span,
    pub len: u32,
    /// The buckets for each step of the span, as a fraction of 2^32.
    scale: u32,
}

/// How many buckets leave `len` items about 70% full. With what aligning them takes, they fill a size class.
pub(super) fn buckets_for(len: usize) -> usize {
    let wanted = (len * 10).div_ceil(SLOTS * 7).max(1);
    let class = |count: usize| count.next_multiple_of((count.next_power_of_two() / 8).max(1));
    match class(wanted) {
        count if memory::is_aligned_for_free(count * BUCKET) => count,
        _ => class(wanted + 1) - 1,
    }
}

impl<T: Item> Segment<T> {
    /// An empty segment that takes this many items, and some more.
    pub fn with_room(span: Span, len: usize) -> Self {
        let empty = |_| Bucket { tags: [EMPTY; SLOTS], passed: 0, slots: [const { None }; SLOTS] };
        let count = buckets_for(len + 1);
        let scale = ((count as u64) << 32) / (u64::from(span.last - span.first) + 1);
        let scale = u32::try_from(scale).unwrap_or(u32::MAX);
        Self { buckets: (0..count).map(empty).collect(), span, len: 0, scale }
    }

    /// A segment of these items, with room for more.
    pub fn of(span: Span, items: impl ExactSizeIterator<Item = (u64, T)>) -> Self {
        let mut segment = Self::with_room(span, items.len());
        for (hash, item) in items {
            segment.insert(hash, item);
        }
        segment
    }

    #[inline]
    pub fn is_full(&self) -> bool {
        self.len as usize >= self.buckets.len() * (SLOTS - 1)
    }

    pub fn is_sparse(&self) -> bool {
        self.len as usize * 4 < self.buckets.len() * SLOTS
    }

    #[inline]
    fn home(&self, hash: u64) -> usize {
        ((((hash >> 32) - u64::from(self.span.first)) * u64::from(self.scale)) >> 32) as usize
    }

    #[inline]
    fn after(&self, bucket: usize) -> usize {
        if bucket + 1 == self.buckets.len() { 0 } else { bucket + 1 }
    }

    /// The bucket and slot of the first item with this hash's tag that `is_it` accepts.
    #[inline]
    pub fn find(&self, hash: u64, mut is_it: impl FnMut(&T) -> bool) -> Option<(usize, usize)> {
        let mut index = self.home(hash);
        for _ in 0..self.buckets.len() {
            let bucket = &self.buckets[index];
            for slot in bucket.matching(tag(hash)) {
                if bucket.slots.get(slot).and_then(Option::as_ref).is_some_and(&mut is_it) {
                    return Some((index, slot));
                }
            }
            if bucket.passed == 0 {
                break;
            }
            index = self.after(index);
        }
        None
    }

    #[inline]
    pub fn prefetch_bucket(&self, hash: u64) {
        memory::prefetch(self.buckets.as_ptr().wrapping_add(self.home(hash)));
    }

    #[inline]
    pub fn insert(&mut self, hash: u64, item: T) -> (usize, usize) {
        self.len += 1;
        let mut index = self.home(hash);
        loop {
            let bucket = &mut self.buckets[index];
            if let Some(slot) = bucket.matching(EMPTY).next() {
                bucket.tags[slot] = tag(hash);
                bucket.slots[slot] = Some(item);
                return (index, slot);
            }
            bucket.passed = bucket.passed.saturating_add(1);
            index = self.after(index);
        }
    }

    pub fn remove(&mut self, hash: u64, bucket: usize, slot: usize) -> Option<T> {
        let item = self.buckets[bucket].slots[slot].take()?;
        self.buckets[bucket].tags[slot] = EMPTY;
        self.len -= 1;
        let mut index = self.home(hash);
        while index != bucket {
            let passed = &mut self.buckets[index].passed;
            *passed -= u8::from(*passed != u8::MAX);
            index = self.after(index);
        }
        Some(item)
    }

    pub fn items(&self) -> impl Iterator<Item = &T> {
        self.buckets.iter().flat_map(|bucket| bucket.slots.iter().flatten())
    }

    /// The same, for a caller that reads what they point to.
    pub fn items_prefetched(&self) -> impl Iterator<Item = &T> {
        const BUCKETS_AHEAD: usize = 3;
        self.buckets.iter().enumerate().flat_map(|(at, bucket)| {
            if let Some(coming) = self.buckets.get(at + BUCKETS_AHEAD) {
                coming.slots.iter().flatten().for_each(T::prefetch);
            }
            bucket.slots.iter().flatten()
        })
    }

    /// All items, from this slot of the segment round to the one before it.
    pub fn items_from(&self, slot: usize) -> impl Iterator<Item = &T> + Clone {
        let slots = (slot..self.buckets.len() * SLOTS).chain(0..slot);
        slots.filter_map(|slot| self.buckets[slot / SLOTS].slots[slot % SLOTS].as_ref())
    }

    /// Moves the items out, each with its hash. The segment must be replaced afterwards.
    pub fn drain_into(&mut self, items: &mut Vec<(u64, T)>, hash_of: impl Fn(&T) -> u64) {
        self.items().for_each(T::prefetch);
        // Each size that is ever asked for keeps a page of the allocator.
        items.reserve_exact((items.len() + self.len as usize).next_power_of_two() - items.len());
        let taken = std::mem::take(&mut self.buckets).into_iter().flat_map(|bucket| bucket.slots).flatten();
        items.extend(taken.map(|item| (hash_of(&item), item)));
    }

    /// Every item whose hash is in `first..=last`, among others that lie near them.
    pub fn items_near(&self, first: u64, last: u64) -> impl Iterator<Item = &T> {
        let (start, count) = (self.home(first), self.buckets.len());
        let mut end = self.home(last);
        while end + 1 - start < count && self.buckets[end % count].passed > 0 {
            end += 1;
        }
        (start..=end).flat_map(move |index| self.buckets[index % count].slots.iter().flatten())
    }
}
