//! A model log, in which each entry is one byte long.

use redshank_node::Offset;

use crate::{Charter, Log};

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct History {
    /// Each has a number of its own.
    pub writes: Vec<u32>,
    pub charters: Vec<Charter>,
}

impl History {
    pub fn end(&self) -> Offset {
        Offset((self.writes.len() + self.charters.len()) as u64)
    }

    pub fn log(&self, stored: Offset) -> Log {
        Log { charter: self.charters.last().cloned(), end: self.end(), stored }
    }

    pub fn charters_before(&self, end: Offset) -> &[Charter] {
        &self.charters[..self.charters.partition_point(|charter| charter.at < end)]
    }

    pub fn writes_before(&self, end: Offset) -> &[u32] {
        &self.writes[..end.0 as usize - self.charters_before(end).len()]
    }

    pub fn before(&self, end: Offset) -> Self {
        Self { writes: self.writes_before(end).into(), charters: self.charters_before(end).into() }
    }

    pub fn extends(&self, other: &Self) -> bool {
        self.writes.starts_with(&other.writes) && self.charters.starts_with(&other.charters)
    }
}
