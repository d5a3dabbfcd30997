//! A flushed shelf that a snapshot still needs.
//!
//! A flush must not visit every key. So it weighs a sample, and the snapshot's own thread weighs the rest.

use super::{
    retention::Charge,
    shelf::{Shelf, hash_of},
};
use crate::Cursor;

/// How many entries are weighed under one lock.
pub(super) const WEIGHED_IN_STEP: usize = 512;

pub(super) struct Retired {
    pub shelf: Shelf,
    charge: Charge,
    /// Where the weighing goes on, until it is done.
    cursor: Option<Cursor>,
    weighed: usize,
    bytes: usize,
}

impl Retired {
    pub fn new(shelf: Shelf, charge: Charge, sample: usize) -> Self {
        let mut retired = Self { shelf, charge, cursor: Some(Cursor::START), weighed: 0, bytes: 0 };
        retired.weigh(sample);
        retired
    }

    /// Weighs about `count` more entries, and tells whether there was any weighing left to do.
    pub fn weigh(&mut self, count: usize) -> bool {
        let Some(cursor) = self.cursor else { return false };
        let table = &self.shelf.table;
        let range = table.step(cursor, count);
        table.visit(&range, hash_of, |entry, _| {
            self.weighed += 1;
            self.bytes += entry.memory();
        });
        self.cursor = Cursor::after(&range);
        let estimate = (table.len() - self.weighed) * (self.bytes / self.weighed.max(1));
        self.charge.set(table.memory() + self.bytes + estimate);
        true
    }

    pub fn is_needed(&self) -> bool {
        self.shelf.walk.is_some() || self.shelf.held_frozen
    }
}
