//! The partitions that a thread holds. They are listed as well as marked, since a search of the marks is full of
//! branches that cannot be predicted.

use crate::{PARTITIONS, PartitionId};

pub(super) struct PartitionSet {
    marks: [u64; PARTITIONS / 64],
    list: [PartitionId; PARTITIONS],
    len: usize,
}

impl Default for PartitionSet {
    #[inline]
    fn default() -> Self {
        Self { marks: [0; _], list: [PartitionId(0); _], len: 0 }
    }
}

impl PartitionSet {
    #[inline]
    pub fn contains(&self, id: PartitionId) -> bool {
        self.marks[id.index() / 64] & (1 << (id.0 % 64)) != 0
    }

    #[inline]
    pub fn insert(&mut self, id: PartitionId) {
        if !self.contains(id) {
            self.marks[id.index() / 64] |= 1 << (id.0 % 64);
            self.list[self.len] = id;
            self.len += 1;
        }
    }

    #[inline]
    pub fn listed(&self) -> &[PartitionId] {
        &self.list[..self.len]
    }

    /// In the order in which they must be locked.
    #[inline]
    pub fn sorted(&mut self) -> &[PartitionId] {
        if self.len > 1 {
            self.list[..self.len].sort_unstable();
        }
        &self.list[..self.len]
    }

    /// Empties it, and gives what it had.
    #[inline]
    pub fn take(&mut self) -> &[PartitionId] {
        self.marks = [0; _];
        &self.list[..std::mem::take(&mut self.len)]
    }
}
