//! Makes a list from its first element to its last, with one allocation for each chunk.

use super::{
    Limit, List,
    chain::Chain,
    chunk::{Chunk, Elements, size_of_element},
    packed::Packed,
};
use crate::value::{Thresholds, slim::Slim, varint};

/// It can make one list after another.
pub struct ListBuilder {
    limit: Limit,
    /// The elements that are not in the chain yet, and their count.
    bytes: Vec<u8>,
    len: usize,
    chain: Option<Box<Chain>>,
}

impl ListBuilder {
    pub fn new(thresholds: &Thresholds) -> Self {
        Self { limit: Limit::of(thresholds), bytes: Vec::new(), len: 0, chain: None }
    }

    /// Makes room for about this many more bytes of elements.
    #[inline]
    pub fn reserve(&mut self, bytes: usize) {
        self.bytes.reserve(bytes);
    }

    #[inline]
    pub fn push(&mut self, element: &[u8]) {
        let size = size_of_element(element);
        if !self.limit.allows(self.len + 1, self.bytes.len() + size) {
            self.end_chunk();
            if !self.limit.allows(1, size) {
                return self.chain.get_or_insert_default().append([element].into_iter().collect());
            }
        }
        let start = self.bytes.len();
        varint::push(&mut self.bytes, element.len());
        self.bytes.extend_from_slice(element);
        match element.len() {
            short @ ..0x80 => self.bytes.push(short as u8),
            long => (0..varint::len(long)).rev().for_each(|at| self.bytes.push(self.bytes[start + at])),
        }
        self.len += 1;
    }

    #[cold]
    fn end_chunk(&mut self) {
        self.chain.get_or_insert_default().append(Chunk::of(Elements(&self.bytes), std::mem::take(&mut self.len)));
        self.bytes.clear();
    }

    #[inline]
    pub fn finish(&mut self) -> List {
        if self.chain.is_some() {
            self.end_chunk();
        }
        let list =
            self.chain.take().map_or_else(|| Slim::small(Packed::of(Elements(&self.bytes), self.len)), Slim::large);
        self.bytes.clear();
        self.len = 0;
        List(list)
    }
}
