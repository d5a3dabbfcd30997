//! The general form of a list: chunks that clones share. No chunk is empty, and only one of a single element may pass
//! the limit.

use std::{collections::VecDeque, sync::Arc};

use super::{
    Limit,
    chunk::{Chunk, size_of_element},
};
use crate::{Charge, keyspace::retention::Loan, value::End};

/// A chunk's header, its reference counts and its place in the deque.
const FOR_EACH_CHUNK: usize = 64;

#[derive(Clone, Default)]
pub struct Chain {
    chunks: VecDeque<Arc<Chunk>>,
    len: usize,
    size: usize,
    capacity: usize,
    loan: Loan,
}

fn memory_of(chunk: &Chunk) -> usize {
    chunk.capacity() + FOR_EACH_CHUNK
}

impl Chain {
    pub fn of(chunk: Chunk) -> Self {
        let mut chain = Self::default();
        chain.append(chunk);
        chain
    }

    pub fn append(&mut self, chunk: Chunk) {
        self.insert_chunk(self.chunks.len(), Arc::new(chunk));
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.len
    }

    /// The bytes that its elements take.
    #[inline]
    pub fn size(&self) -> usize {
        self.size
    }

    #[inline]
    pub fn chunks(&self) -> &VecDeque<Arc<Chunk>> {
        &self.chunks
    }

    pub fn memory(&self) -> usize {
        size_of::<Self>() + self.capacity + self.chunks.len() * FOR_EACH_CHUNK
    }

    pub fn lend(&mut self, charge: &Arc<Charge>) -> usize {
        self.loan.begin(charge, self.capacity + self.chunks.len() * FOR_EACH_CHUNK)
    }

    /// Which chunk has the element at `index`, and where in that chunk it is.
    #[inline]
    pub fn locate(&self, index: usize) -> Option<(usize, usize)> {
        let mut chunks = self.chunks.iter().map(|chunk| chunk.len()).enumerate();
        if index <= self.len / 2 {
            let mut end = 0;
            chunks.find_map(|(at, len)| {
                end += len;
                (index < end).then(|| (at, index + len - end))
            })
        } else {
            let mut start = self.len;
            chunks.rev().find_map(|(at, len)| {
                start -= len;
                (start <= index).then(|| (at, index - start))
            })
        }
    }

    #[inline]
    fn edit(&mut self, at: usize, change: impl FnOnce(&mut Chunk)) {
        self.loan.part_with(&self.chunks[at], memory_of);
        let chunk = Arc::make_mut(&mut self.chunks[at]);
        let (len, size, capacity) = (chunk.len(), chunk.size(), chunk.capacity());
        change(chunk);
        self.len = self.len + chunk.len() - len;
        self.size = self.size + chunk.size() - size;
        self.capacity = self.capacity + chunk.capacity() - capacity;
    }

    fn insert_chunk(&mut self, at: usize, chunk: Arc<Chunk>) {
        if chunk.len() > 0 {
            self.len += chunk.len();
            self.size += chunk.size();
            self.capacity += chunk.capacity();
            self.chunks.insert(at, chunk);
        }
    }

    fn remove_chunk(&mut self, at: usize) -> Arc<Chunk> {
        let chunk = self.chunks.remove(at).expect("the caller found the chunk");
        self.loan.part_with(&chunk, memory_of);
        self.len -= chunk.len();
        self.size -= chunk.size();
        self.capacity -= chunk.capacity();
        if self.chunks.len() < self.chunks.capacity() / 4 {
            self.chunks.shrink_to(2 * self.chunks.len());
        }
        chunk
    }

    #[inline]
    fn outermost(&self, end: End) -> Option<(usize, &Chunk)> {
        let at = if end == End::Front { 0 } else { self.chunks.len().checked_sub(1)? };
        Some((at, self.chunks.get(at)?))
    }

    #[inline]
    pub fn push(&mut self, end: End, element: &[u8], limit: Limit) {
        let mut room = 0;
        if let Some((at, chunk)) = self.outermost(end) {
            let size = chunk.size() + size_of_element(element);
            if limit.allows(chunk.len() + 1, size) {
                return self.edit(at, |chunk| chunk.push(end, element));
            }
            self.edit(at, |chunk| chunk.shrink(chunk.size() / 16));
            room = size.min(limit.size);
        }
        let mut chunk = Chunk::with_room(room, end);
        chunk.push(end, element);
        self.insert_chunk(if end == End::Front { 0 } else { self.chunks.len() }, Arc::new(chunk));
    }

    #[inline]
    pub fn trim(&mut self, end: End, mut count: usize) {
        while let Some((at, chunk)) = self.outermost(end).filter(|_| count > 0) {
            if chunk.len() > count {
                return self.edit(at, |chunk| chunk.trim(end, count));
            }
            count -= self.remove_chunk(at).len();
        }
    }

    /// See [`Chunk::put`].
    pub fn put(&mut self, index: usize, element: &[u8], replace: bool, limit: Limit) {
        let Some((at, index)) = self.locate(index) else { return };
        self.edit(at, |chunk| chunk.put(index, element, replace));
        self.split(at, limit);
    }

    /// Removes the element at `index`. Its chunk joins a neighbour if the two would half fill one at most.
    pub fn remove(&mut self, index: usize, limit: Limit) {
        let Some((at, index)) = self.locate(index) else { return };
        if self.chunks[at].len() == 1 {
            self.remove_chunk(at);
            return;
        }
        self.edit(at, |chunk| chunk.remove(index));
        let are_small = |first: &usize| match (self.chunks.get(*first), self.chunks.get(first + 1)) {
            (Some(one), Some(next)) => limit.allows(2 * (one.len() + next.len()), 2 * (one.size() + next.size())),
            _ => false,
        };
        if let Some(first) = [at.saturating_sub(1), at].into_iter().find(are_small) {
            let (one, next) = (self.remove_chunk(first), self.remove_chunk(first));
            self.insert_chunk(first, Arc::new(one.iter().chain(next.iter()).collect()));
        }
    }

    /// Halves a chunk until its parts are within the limit.
    fn split(&mut self, at: usize, limit: Limit) {
        let chunk = &self.chunks[at];
        if chunk.len() > 1 && !limit.allows(chunk.len(), chunk.size()) {
            let chunk = self.remove_chunk(at);
            let (before, after) = chunk.split_at(chunk.len() / 2);
            for half in [after, before] {
                self.insert_chunk(at, Arc::new(half.collect()));
                self.split(at, limit);
            }
        }
    }

    /// Offers the chunks in turn from one end, and swaps each for what `rewrite` gives, if anything. Neighbours that
    /// have become small are joined.
    pub fn rewrite(&mut self, from: End, limit: Limit, mut rewrite: impl FnMut(&Chunk) -> Option<Chunk>) {
        let Self { chunks: mut old, loan, .. } = std::mem::take(self);
        self.loan = loan;
        self.chunks.reserve_exact(old.len());
        while let Some(mut chunk) = if from == End::Front { old.pop_front() } else { old.pop_back() } {
            if let Some(new) = rewrite(&chunk) {
                self.loan.part_with(&chunk, memory_of);
                chunk = Arc::new(new);
                if let Some((at, last)) = self.outermost(from.opposite())
                    && limit.allows(last.len() + chunk.len(), last.size() + chunk.size())
                {
                    let last = self.remove_chunk(at);
                    let (first, second) = if from == End::Front { (last, chunk) } else { (chunk, last) };
                    chunk = Arc::new(first.iter().chain(second.iter()).collect());
                }
            }
            self.insert_chunk(if from == End::Front { self.chunks.len() } else { 0 }, chunk);
        }
    }
}
