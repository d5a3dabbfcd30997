//! Moves allocations together, so that the allocator's half-empty pages become either full or free.
//!
//! The allocator fills one page before it turns to the next. So a page that has received an allocation is going to be
//! full, and what it holds stays. Everything else moves, and the pages that it leaves end up empty.

use std::collections::HashSet;

/// The allocator's pages are multiples of 64 KB, and aligned to that.
const PAGE_BITS: u32 = 16;
/// A page is free only once the whole keyspace has been walked, and until then the copies may take new memory. So each
/// walk empties only its share of the address space, in stripes of 4 MB.
const WALKS: usize = 16;
const STRIPE_BITS: u32 = 22;

/// One pass over the data, which takes several walks.
#[derive(Default)]
pub struct Mover {
    walk: usize,
    filled_pages: HashSet<usize, foldhash::fast::RandomState>,
    moved: usize,
}

impl Mover {
    /// A larger allocation has pages of its own.
    pub(crate) const LARGEST: usize = 1 << PAGE_BITS;

    /// Ends a walk, and tells whether another is needed.
    pub fn next_walk(&mut self) -> bool {
        self.walk += 1;
        self.walk < WALKS
    }

    /// How many allocations have moved since this was last asked.
    pub fn take_count(&mut self) -> usize {
        std::mem::take(&mut self.moved)
    }

    /// If the allocation at `address` is to move now, calls `relocate`, which gives the new address.
    #[inline]
    pub(crate) fn offer(&mut self, address: usize, relocate: impl FnOnce() -> usize) {
        if (address >> STRIPE_BITS) % WALKS == self.walk && !self.filled_pages.contains(&(address >> PAGE_BITS)) {
            self.filled_pages.insert(relocate() >> PAGE_BITS);
            self.moved += 1;
        }
    }

    pub(crate) fn offer_vec<T>(&mut self, items: &mut Vec<T>) {
        if (1..=Self::LARGEST).contains(&(items.capacity() * size_of::<T>())) {
            self.offer(items.as_ptr().addr(), || {
                let mut moved = Vec::with_capacity(items.capacity());
                moved.append(items);
                *items = moved;
                items.as_ptr().addr()
            });
        }
    }

    pub(crate) fn offer_slice<T>(&mut self, items: &mut Box<[T]>) {
        let mut vec = std::mem::take(items).into_vec();
        self.offer_vec(&mut vec);
        *items = vec.into_boxed_slice();
    }
}
