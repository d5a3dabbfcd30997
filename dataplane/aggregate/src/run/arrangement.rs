//! SORTBY and LIMIT. A sort holds at most twice the rows that it may give, and keeps equal rows in the order they came.

use std::mem;

use super::Row;
use crate::Error;
use crate::limits::Room;

#[derive(Clone, Copy)]
pub(crate) struct SortKey {
    pub column: usize,
    pub descending: bool,
}

pub(crate) struct Arrangement {
    /// With none, rows pass straight through.
    pub keys: Vec<SortKey>,
    pub offset: usize,
    pub count: usize,
    seen: usize,
    kept: Vec<Row>,
}

impl Default for Arrangement {
    /// A SORTBY with neither MAX nor LIMIT gives ten rows.
    fn default() -> Self {
        Self { keys: Vec::new(), offset: 0, count: 10, seen: 0, kept: Vec::new() }
    }
}

impl Arrangement {
    pub fn seen(&self) -> usize {
        self.seen
    }

    /// `LIMIT 0 0` asks for the count, and so wants every row.
    pub fn wants_more(&self) -> bool {
        !self.keys.is_empty() || self.count == 0 || self.seen < self.end()
    }

    /// Gives the row back if it goes on to the next step now.
    pub fn add(&mut self, row: Row, room: &mut Room) -> Result<Option<Row>, Error> {
        self.seen += 1;
        if self.keys.is_empty() {
            return Ok((self.seen > self.offset && self.seen <= self.end()).then_some(row));
        }
        room.take(row.memory())?;
        self.kept.push(row);
        if self.kept.len() >= self.end().saturating_mul(2) {
            self.keep_the_best(room);
        }
        Ok(None)
    }

    /// The sorted rows, each with the bytes that were taken for it.
    pub fn release(&mut self, room: &mut Room) -> impl Iterator<Item = (Row, usize)> + use<> {
        self.keep_the_best(room);
        let skipped = self.offset.min(self.kept.len());
        room.give_back(self.kept.drain(..skipped).map(|row| row.memory()).sum());
        mem::take(&mut self.kept).into_iter().map(|row| {
            let held = row.memory();
            (row, held)
        })
    }

    fn end(&self) -> usize {
        self.offset.saturating_add(self.count)
    }

    fn keep_the_best(&mut self, room: &mut Room) {
        self.kept.sort_by(|a, b| {
            let mut orders =
                self.keys.iter().map(|key| a.get(key.column).sort_order(b.get(key.column), key.descending));
            orders.find(|order| order.is_ne()).unwrap_or(std::cmp::Ordering::Equal)
        });
        let end = self.end().min(self.kept.len());
        room.give_back(self.kept.drain(end..).map(|row| row.memory()).sum());
    }
}
