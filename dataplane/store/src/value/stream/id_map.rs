//! An ordered map from stream ids, in sorted chunks that clones share. No chunk is empty.

use std::{collections::VecDeque, sync::Arc};

use super::StreamId;
use crate::{Charge, keyspace::retention::Loan};

const CHUNK: usize = if cfg!(test) { 8 } else { 256 };

#[derive(Clone)]
pub struct IdMap<V> {
    chunks: VecDeque<Arc<VecDeque<(StreamId, V)>>>,
    len: usize,
    loan: Loan,
}

impl<V> Default for IdMap<V> {
    fn default() -> Self {
        Self { chunks: VecDeque::new(), len: 0, loan: Loan::default() }
    }
}

impl<V: Clone> IdMap<V> {
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    pub(super) fn chunks(&self) -> usize {
        self.chunks.len()
    }

    pub(super) fn lend(&mut self, charge: &Arc<Charge>) -> usize {
        self.loan.begin(charge, self.len * size_of::<(StreamId, V)>())
    }

    fn chunk_mut(&mut self, at: usize) -> &mut VecDeque<(StreamId, V)> {
        self.loan.part_with(&self.chunks[at], |chunk| chunk.len() * size_of::<(StreamId, V)>());
        Arc::make_mut(&mut self.chunks[at])
    }

    /// The chunk in which the id belongs, and its place there or else the place for it.
    #[inline]
    fn search(&self, id: StreamId) -> Option<(usize, Result<usize, usize>)> {
        let at = self.chunks.partition_point(|chunk| chunk[0].0 <= id).saturating_sub(1);
        Some((at, self.chunks.get(at)?.binary_search_by_key(&id, |(id, _)| *id)))
    }

    pub fn get(&self, id: StreamId) -> Option<&V> {
        let (at, index) = self.search(id)?;
        Some(&self.chunks[at][index.ok()?].1)
    }

    pub(super) fn get_mut(&mut self, id: StreamId) -> Option<&mut V> {
        let (at, Ok(index)) = self.search(id)? else { return None };
        Some(&mut self.chunk_mut(at)[index].1)
    }

    pub(super) fn first(&self) -> Option<StreamId> {
        self.chunks.front().map(|chunk| chunk[0].0)
    }

    pub fn iter(&self) -> impl DoubleEndedIterator<Item = (StreamId, &V)> {
        self.iter_from(StreamId::MIN)
    }

    /// The items with this id or a higher one.
    pub fn iter_from(&self, id: StreamId) -> impl DoubleEndedIterator<Item = (StreamId, &V)> {
        let (at, Ok(index) | Err(index)) = self.search(id).unwrap_or((0, Ok(0)));
        let chunks = self.chunks.range(at..).enumerate();
        chunks.flat_map(move |(nth, chunk)| chunk.range(if nth == 0 { index } else { 0 }..)).map(|(id, it)| (*id, it))
    }

    /// Returns the value that the id had.
    pub(super) fn insert(&mut self, id: StreamId, value: V) -> Option<V> {
        match self.search(id) {
            Some((at, Ok(index))) => {
                return Some(std::mem::replace(&mut self.chunk_mut(at)[index].1, value));
            }
            Some((at, Err(index))) if index < CHUNK || at + 1 < self.chunks.len() => {
                let chunk = self.chunk_mut(at);
                chunk.insert(index, (id, value));
                if chunk.len() > CHUNK {
                    let upper = chunk.split_off(CHUNK / 2);
                    chunk.shrink_to(CHUNK);
                    self.chunks.insert(at + 1, Arc::new(upper));
                }
            }
            _ => self.chunks.push_back(Arc::new([(id, value)].into())),
        }
        self.len += 1;
        None
    }

    pub(super) fn remove(&mut self, id: StreamId) -> Option<V> {
        let (at, Ok(index)) = self.search(id)? else { return None };
        let chunk = self.chunk_mut(at);
        let (_, value) = chunk.remove(index)?;
        if chunk.is_empty() {
            self.chunks.remove(at);
        } else if chunk.len() < chunk.capacity() / 8 {
            chunk.shrink_to_fit();
        }
        self.len -= 1;
        Some(value)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    #[test]
    fn it_behaves_as_an_ordered_map_and_its_clones_stay_as_they_were() {
        let (mut rng, mut map, mut model) = (fastrand::Rng::with_seed(1), IdMap::default(), BTreeMap::new());
        for round in 0..100 {
            let (clone, before) = (map.clone(), model.clone());
            for step in 0..50 {
                let id = StreamId::from(if rng.bool() { rng.u128(..200) } else { round * 50 + step });
                match rng.u8(..3) {
                    0 => assert_eq!(map.remove(id), model.remove(&id)),
                    _ => assert_eq!(map.insert(id, step), model.insert(id, step)),
                }
            }
            let id = StreamId::from(rng.u128(..300));
            assert_eq!((map.len(), map.get(id)), (model.len(), model.get(&id)));
            assert!(map.iter_from(id).eq(model.range(id..).map(|(id, value)| (*id, value))));
            assert!(clone.iter().rev().eq(before.iter().rev().map(|(id, value)| (*id, value))));
        }
    }
}
