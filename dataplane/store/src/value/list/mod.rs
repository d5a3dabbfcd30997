//! A list: packed while it is small, and a chain of chunks once it is large.

mod builder;
mod chain;
mod chunk;
mod packed;

use std::{collections::vec_deque, sync::Arc};

pub use builder::ListBuilder;
use chain::Chain;
use chunk::{Chunk, Elements, size_of_element};
use packed::Packed;

use super::{
    Contents, End, Thresholds,
    slim::{Form, Slim},
};
use crate::Mover;

#[derive(Clone, Default)]
pub struct List(Slim<Packed, Chain>);

/// How much one chunk may hold.
#[derive(Clone, Copy)]
struct Limit {
    len: usize,
    size: usize,
}

impl Limit {
    #[inline]
    fn of(thresholds: &Thresholds) -> Self {
        match thresholds.list_max_listpack_size {
            level @ ..0 => Self { len: usize::MAX, size: 2048 << level.unsigned_abs().min(5) },
            len => Self { len: len.max(1) as usize, size: 8192 },
        }
    }

    #[inline]
    fn allows(self, len: usize, size: usize) -> bool {
        len <= self.len && size <= self.size
    }
}

impl List {
    #[inline]
    pub fn len(&self) -> usize {
        match self.0.get() {
            Form::Small(packed) => packed.len(),
            Form::Large(chain) => chain.len(),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn get(&self, index: usize) -> Option<&[u8]> {
        self.iter_from(End::Front, index).next()
    }

    pub fn iter(&self) -> ListIter<'_> {
        self.iter_from(End::Front, 0)
    }

    /// The elements from one end to the other, without the first `skip`, which are passed over a chunk at a time.
    #[inline]
    pub fn iter_from(&self, from: End, skip: usize) -> ListIter<'_> {
        let remaining = self.len().saturating_sub(skip);
        let mut iter = ListIter { elements: Elements::default(), chunks: Default::default(), from, remaining };
        if remaining == 0 {
            return iter;
        }
        let index = if from == End::Front { skip } else { remaining - 1 };
        let cut = |index| index + usize::from(from == End::Back);
        let (before, after) = match self.0.get() {
            Form::Small(packed) => packed.split_at(cut(index)),
            Form::Large(chain) => {
                let (at, index) = chain.locate(index).expect("the index is below the length");
                let chunks = chain.chunks();
                iter.chunks = if from == End::Front { chunks.range(at + 1..) } else { chunks.range(..at) };
                chunks[at].split_at(cut(index))
            }
        };
        iter.elements = if from == End::Front { after } else { before };
        iter
    }

    #[inline]
    pub fn push(&mut self, end: End, element: &[u8], thresholds: &Thresholds) {
        let limit = Limit::of(thresholds);
        self.make_room(1, element, limit);
        match self.0.get_mut() {
            Form::Small(packed) => packed.push(end, element),
            Form::Large(chain) => chain.push(end, element, limit),
        }
    }

    /// Removes up to `count` elements.
    #[inline]
    pub fn trim(&mut self, end: End, count: usize, thresholds: &Thresholds) {
        match self.0.get_mut() {
            Form::Small(packed) => packed.trim(end, count.min(packed.len())),
            Form::Large(chain) => chain.trim(end, count),
        }
        self.pack_if_small(Limit::of(thresholds));
    }

    /// Replaces the element at `index`, if there is one.
    pub fn set(&mut self, index: usize, element: &[u8], thresholds: &Thresholds) {
        if index < self.len() {
            self.put(index, element, true, Limit::of(thresholds));
            self.pack_if_small(Limit::of(thresholds));
        }
    }

    /// Adds an element before the one at `index`, or last if there is none.
    pub fn insert(&mut self, index: usize, element: &[u8], thresholds: &Thresholds) {
        if index < self.len() {
            self.put(index, element, false, Limit::of(thresholds));
        } else {
            self.push(End::Back, element, thresholds);
        }
    }

    fn put(&mut self, index: usize, element: &[u8], replace: bool, limit: Limit) {
        self.make_room(usize::from(!replace), element, limit);
        match self.0.get_mut() {
            Form::Small(packed) => packed.put(index, element, replace),
            Form::Large(chain) => chain.put(index, element, replace, limit),
        }
    }

    /// Removes the `most` copies of `element` that are nearest to one end, and tells how many there were.
    pub fn remove(&mut self, element: &[u8], from: End, most: usize, thresholds: &Thresholds) -> usize {
        /// Up to this many are taken out where they lie. For more, the list is made anew in one pass.
        const FEW: usize = 16;
        if most > FEW {
            return self.remove_many(element, from, most, thresholds);
        }
        let (mut found, mut count) = ([0; FEW], 0);
        let copies = self.iter_from(from, 0).enumerate().filter(|(_, other)| *other == element).take(most);
        for (steps, _) in copies {
            // Those before it will have gone by then.
            (found[count], count) = (steps - count, count + 1);
        }
        for &steps in &found[..count] {
            let index = if from == End::Front { steps } else { self.len() - 1 - steps };
            match self.0.get_mut() {
                Form::Small(packed) => packed.remove(index),
                Form::Large(chain) => chain.remove(index, Limit::of(thresholds)),
            }
        }
        if count > 0 {
            self.pack_if_small(Limit::of(thresholds));
        }
        count
    }

    fn remove_many(&mut self, element: &[u8], from: End, most: usize, thresholds: &Thresholds) -> usize {
        let mut removed = 0;
        let mut without = |elements: Elements| -> Option<Chunk> {
            let found = (removed < most).then(|| elements.clone().filter(|other| *other == element).count())?;
            let taken = Some(found.min(most - removed)).filter(|taken| *taken > 0)?;
            let doomed = if from == End::Front { 0..taken } else { found - taken..found };
            removed += taken;
            let mut copies = 0..;
            let kept = |other: &&[u8]| *other != element || copies.next().is_some_and(|copy| !doomed.contains(&copy));
            Some(elements.filter(kept).collect())
        };
        match self.0.get_mut() {
            Form::Small(packed) => _ = without(packed.iter()).map(|new| *packed = Packed::of(new.iter(), new.len())),
            Form::Large(chain) => chain.rewrite(from, Limit::of(thresholds), |chunk| without(chunk.iter())),
        }
        if removed > 0 {
            self.pack_if_small(Limit::of(thresholds));
        }
        removed
    }

    #[inline]
    fn make_room(&mut self, added: usize, element: &[u8], limit: Limit) {
        if let Form::Small(packed) = self.0.get()
            && !limit.allows(packed.len() + added, packed.size() + size_of_element(element))
        {
            self.0 = Slim::large(Box::new(Chain::of(packed.to_chunk())));
        }
    }

    /// Half the limit, so that a list near the limit does not convert to and fro.
    #[inline]
    fn pack_if_small(&mut self, limit: Limit) {
        if let Form::Large(chain) = self.0.get()
            && limit.allows(2 * chain.len(), 2 * chain.size())
        {
            let whole: Chunk = self.iter().collect();
            self.0 = Slim::small(Packed::of(whole.iter(), whole.len()));
        }
    }
}

/// See [`List::iter_from`].
pub struct ListIter<'a> {
    elements: Elements<'a>,
    chunks: vec_deque::Iter<'a, Arc<Chunk>>,
    from: End,
    remaining: usize,
}

impl<'a> Iterator for ListIter<'a> {
    type Item = &'a [u8];

    #[inline]
    fn next(&mut self) -> Option<&'a [u8]> {
        self.remaining = self.remaining.checked_sub(1)?;
        self.from.next(&mut self.elements).or_else(|| {
            self.elements = self.from.next(&mut self.chunks)?.iter();
            self.from.next(&mut self.elements)
        })
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        (self.remaining, Some(self.remaining))
    }
}

impl ExactSizeIterator for ListIter<'_> {}

impl Contents for List {
    fn encoding(&self) -> &'static str {
        match self.0.get() {
            Form::Small(_) => "listpack",
            Form::Large(_) => "quicklist",
        }
    }

    fn is_void(&self) -> bool {
        self.is_empty()
    }

    fn memory(&self) -> usize {
        match self.0.get() {
            Form::Small(packed) => packed.memory(),
            Form::Large(chain) => chain.memory(),
        }
    }

    fn allocations(&self) -> usize {
        match self.0.get() {
            Form::Small(_) => 1,
            Form::Large(chain) => 2 * chain.chunks().len(),
        }
    }

    fn lend(&mut self, charge: &std::sync::Arc<crate::Charge>) -> usize {
        match self.0.get_mut() {
            Form::Small(_) => 0,
            Form::Large(chain) => chain.lend(charge),
        }
    }

    fn defragment(&mut self, mover: &mut Mover) {
        if let Form::Small(packed) = self.0.get_mut() {
            packed.defragment(mover);
        }
    }
}
