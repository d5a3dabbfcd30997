//! The general form of an array: chunks that clones share, each filed under its first index. No chunk is empty or
//! overfull, and none reaches into the next.

use std::{
    collections::{BTreeMap, btree_map},
    ops::RangeInclusive,
    sync::Arc,
};

use super::chunk::{Chunk, MAX_LEN};
use crate::{Charge, keyspace::retention::Loan};

/// A chunk's header and its reference counts.
const HEADER: usize = 64;
/// A chunk's place in a tree whose nodes are half full. A clone has its own.
const PLACE: usize = 32;

#[derive(Clone, Default)]
pub struct Directory {
    chunks: BTreeMap<u64, Arc<Chunk>>,
    len: usize,
    /// The memory of the chunks.
    shareable: usize,
    loan: Loan,
}

fn memory_of(chunk: &Chunk) -> usize {
    chunk.memory() + HEADER
}

impl Directory {
    pub fn of(chunk: Chunk) -> Self {
        let mut directory = Self::default();
        directory.add(chunk);
        directory
    }

    pub fn len(&self) -> usize {
        self.len
    }

    /// One past the highest index.
    pub fn end(&self) -> u64 {
        self.chunks.last_key_value().map_or(0, |(_, chunk)| chunk.end())
    }

    pub fn chunks(&self) -> btree_map::Values<'_, u64, Arc<Chunk>> {
        self.chunks.values()
    }

    pub fn memory(&self) -> usize {
        size_of::<Self>() + self.shareable + self.chunks.len() * PLACE
    }

    pub fn lend(&mut self, charge: &Arc<Charge>) -> usize {
        self.loan.begin(charge, self.shareable)
    }

    /// The last chunk that starts at `index` or before it.
    pub fn floor(&self, index: u64) -> Option<(u64, &Chunk)> {
        self.chunks.range(..=index).next_back().map(|(first, chunk)| (*first, &**chunk))
    }

    /// The first chunk that starts at `index` or after it.
    fn ceiling(&self, index: u64) -> Option<(u64, &Chunk)> {
        self.chunks.range(index..).next().map(|(first, chunk)| (*first, &**chunk))
    }

    /// The chunks that may have some of `indexes`, which must not be empty.
    pub fn around(&self, indexes: &RangeInclusive<u64>) -> btree_map::Range<'_, u64, Arc<Chunk>> {
        let start = self.floor(*indexes.start()).map_or(0, |(first, _)| first);
        self.chunks.range(start..=*indexes.end())
    }

    fn add(&mut self, chunk: Chunk) {
        if chunk.is_overfull() {
            chunk.split().into_iter().for_each(|part| self.add(part));
        } else if chunk.len() > 0 {
            self.len += chunk.len();
            self.shareable += memory_of(&chunk);
            self.chunks.insert(chunk.first(), Arc::new(chunk));
        }
    }

    fn take(&mut self, first: u64) -> Arc<Chunk> {
        let chunk = self.chunks.remove(&first).expect("the caller found the chunk");
        self.loan.part_with(&chunk, memory_of);
        self.len -= chunk.len();
        self.shareable -= memory_of(&chunk);
        chunk
    }

    fn edit<R>(&mut self, first: u64, change: impl FnOnce(&mut Chunk) -> R) -> R {
        let shared = self.chunks.get_mut(&first).expect("the caller found the chunk");
        self.loan.part_with(shared, memory_of);
        let chunk = Arc::make_mut(shared);
        let (len, memory) = (chunk.len(), chunk.memory());
        let outcome = change(chunk);
        self.len = self.len + chunk.len() - len;
        self.shareable = self.shareable + chunk.memory() - memory;
        if chunk.len() == 0 || chunk.first() != first || chunk.is_overfull() {
            let chunk = Arc::unwrap_or_clone(self.take(first));
            self.add(chunk);
        }
        outcome
    }

    /// Between two chunks an element joins one that has room, so that filling in either direction leaves them full.
    pub fn set(&mut self, index: u64, value: &[u8]) -> bool {
        let before = self.floor(index).filter(|(_, chunk)| index < chunk.end() || chunk.has_room_for(value));
        match before.or_else(|| self.ceiling(index).filter(|(_, chunk)| chunk.has_room_for(value))) {
            Some((first, _)) => self.edit(first, |chunk| chunk.set(index, value)),
            None => {
                self.add(Chunk::of(index, value));
                true
            }
        }
    }

    pub fn remove(&mut self, indexes: RangeInclusive<u64>) -> usize {
        let (before, (start, end)) = (self.len, indexes.clone().into_inner());
        // Most removals are from the middle of one chunk, which stays too large to be joined.
        if let Some((first, chunk)) = self.floor(start)
            && end < chunk.end()
            && chunk.len() as u64 > (end - start).saturating_add(1 + MAX_LEN as u64 / 2)
        {
            return if chunk.has_any(first, &indexes) { self.edit(first, |chunk| chunk.remove(indexes)) } else { 0 };
        }
        let touched = self.around(&indexes).filter(|(first, chunk)| chunk.has_any(**first, &indexes));
        let mut may_join = false;
        for (first, last) in touched.map(|(first, chunk)| (*first, chunk.end() - 1)).collect::<Vec<_>>() {
            if start <= first && last <= end {
                self.take(first);
                may_join = true;
            } else {
                may_join |= self.edit(first, |chunk| {
                    chunk.remove(indexes.clone());
                    chunk.is_small_with(&Chunk::default())
                });
            }
        }
        if may_join {
            self.join_near(start);
        }
        before - self.len
    }

    /// Joins the neighbours that a removal at `index` has left small: of two chunks before it, and two after.
    fn join_near(&mut self, index: u64) {
        let earlier = self.chunks.range(..index).rev().take(2).last();
        let mut at = earlier.map_or(0, |(first, _)| *first);
        for _ in 0..3 {
            let mut pair = self.chunks.range(at..);
            let Some(((&first, left), (&second, right))) = pair.next().zip(pair.next()) else { return };
            if left.is_small_with(right) {
                let right = self.take(second);
                self.edit(first, |left| right.iter().for_each(|(index, value)| _ = left.set(index, value)));
            } else {
                at = second;
            }
        }
    }

    /// Gives up its contents if they are small enough to need no directory.
    pub fn take_if_small(&mut self) -> Option<Chunk> {
        match self.chunks.first_key_value() {
            None => Some(Chunk::default()),
            Some((&first, chunk)) if self.chunks.len() == 1 && chunk.is_small_with(&Chunk::default()) => {
                Some(Arc::unwrap_or_clone(self.take(first)))
            }
            Some(_) => None,
        }
    }
}
