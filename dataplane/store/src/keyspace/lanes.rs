//! A partition's keys by database and by slot.
//!
//! A database has a shelf in a partition for each *lane* that it uses. There is one lane, or when keys are arranged
//! by slot, one for each of the partition's 64 slots. A *hidden* slot's keys can be reached by name and by slot, and a
//! snapshot has them, but they are not counted, listed, sampled or expired with their database.

use super::{
    partition::{Census, DbIndex, Partition},
    shelf::{Shelf, hash_of},
};
use crate::{Cursor, Entry, Millis, Slot};

impl Partition {
    /// The shelves that are not hidden, each with its lane.
    #[inline]
    fn visible(&self, db: DbIndex) -> impl Iterator<Item = (usize, &Shelf)> + Clone {
        let numbers = self.shelves.numbers(db).filter(|(lane, _)| self.shows(*lane));
        numbers.map(|(lane, number)| (lane, &self.shelves[number]))
    }

    #[inline]
    fn shows(&self, lane: usize) -> bool {
        self.hidden & (1 << lane) == 0
    }

    /// The databases that may have keys here.
    pub fn databases(&self) -> impl Iterator<Item = DbIndex> + use<> {
        self.shelves.databases()
    }

    #[inline]
    pub fn len(&self, db: DbIndex) -> usize {
        if self.lane_bits == 0 && self.shows(0) {
            return self.shelves.find(db, 0).map_or(0, |(_, shelf)| shelf.table.len());
        }
        self.visible(db).map(|(_, shelf)| shelf.table.len()).sum()
    }

    /// How many keys have an expiry.
    pub fn expiring(&self, db: DbIndex) -> usize {
        self.visible(db).map(|(_, shelf)| shelf.expiring).sum()
    }

    pub fn census(&self, db: DbIndex) -> Census {
        self.visible(db).fold(Census::default(), |total, (_, shelf)| total + shelf.census())
    }

    pub fn entries(&self, db: DbIndex) -> impl Iterator<Item = &Entry> {
        self.visible(db).flat_map(|(_, shelf)| shelf.table.iter())
    }

    /// Visits about `count` entries, and tells where to go on unless that was the end.
    pub fn scan<'a>(
        &'a self,
        db: DbIndex,
        cursor: Cursor,
        count: usize,
        mut visit: impl FnMut(&'a Entry),
    ) -> Option<Cursor> {
        if self.lane_bits == 0 && self.len(db) == 0 {
            return None;
        }
        let (first, within) = cursor.split(self.lane_bits);
        let mut remaining = self.visible(db).filter(|(lane, shelf)| *lane >= first && shelf.table.len() > 0);
        let (lane, shelf) = remaining.next()?;
        let range = shelf.table.step(if lane == first { within } else { Cursor::START }, count);
        let range = Cursor::widen(range, self.lane_bits);
        shelf.table.visit(&range, hash_of, |entry, _| visit(entry));
        let (lane, within) =
            Cursor::after(&range).map(|next| (lane, next)).or_else(|| Some((remaining.next()?.0, Cursor::START)))?;
        Some(Cursor::join(lane, within, self.lane_bits))
    }

    /// A shelf, with a chance in proportion to its weight.
    fn draw(&self, db: DbIndex, weight: impl Fn(&Shelf) -> usize) -> Option<&Shelf> {
        let mut shelves = self.visible(db).map(|(_, shelf)| shelf);
        let mut rank = fastrand::usize(..shelves.clone().map(&weight).sum::<usize>().max(1));
        shelves.find(|shelf| rank.checked_sub(weight(shelf)).map(|rest| rank = rest).is_none())
    }

    /// Any entry, each with the same chance.
    pub fn random(&self, db: DbIndex) -> Option<&Entry> {
        self.draw(db, |shelf| shelf.table.len())?.table.random()
    }

    /// Up to `count` entries, drawn more cheaply and less evenly. There may be none even if the database has some.
    pub fn sample(&self, db: DbIndex, count: usize) -> impl Iterator<Item = &Entry> {
        self.draw(db, |shelf| shelf.table.len()).into_iter().flat_map(move |shelf| shelf.table.sample(count))
    }

    /// Some entry that has an expiry.
    pub fn random_expiring(&self, db: DbIndex) -> Option<&Entry> {
        self.draw(db, |shelf| shelf.expiring)?.random_expiring()
    }

    /// No key or field here expires before this.
    pub fn next_due(&self) -> Millis {
        let shelves = self.shelves.labelled().filter(|(_, lane, _)| self.shows(*lane));
        shelves.map(|(.., number)| self.shelves[number].next_due()).min().unwrap_or(Millis::NEVER)
    }

    /// Collects keys that have expired or have expired fields, looking at about ten keys for each unit of `budget`.
    /// Tells whether there may be more. The caller must remove each key or [`Partition::requeue`] it.
    pub fn collect_due(&mut self, db: DbIndex, now: Millis, budget: usize, keys: &mut Vec<Box<[u8]>>) -> bool {
        let most = keys.len().saturating_add(budget.saturating_mul(10));
        let is_due = |&(lane, number): &_| self.shows(lane) && self.shelves[number].next_due().has_passed(now);
        let due: Vec<(usize, usize)> = self.shelves.numbers(db).filter(is_due).collect();
        due.into_iter().any(|(_, number)| self.shelves[number].collect_due(now, budget, keys) || keys.len() > most)
    }

    /// This and the other methods that take a slot are for the slot's own partition, with keys arranged by slot.
    pub fn hide(&mut self, slot: Slot, is_hidden: bool) {
        if (self.hidden & (1 << slot.lane()) != 0) != is_hidden {
            self.hidden ^= 1 << slot.lane();
            self.databases().for_each(|db| self.recount(db));
        }
    }

    /// Has the shelves of a database count in its totals, but for the hidden ones.
    pub(super) fn recount(&mut self, db: DbIndex) {
        for (lane, number) in self.shelves.numbers(db).collect::<Vec<_>>() {
            self.shelves[number].count_in((self.hidden & (1 << lane) == 0).then_some(db));
        }
    }

    fn shelf_of(&self, db: DbIndex, slot: Slot) -> Option<&Shelf> {
        self.shelves.find(db, slot.lane()).map(|(_, shelf)| shelf)
    }

    pub fn slot_len(&self, db: DbIndex, slot: Slot) -> usize {
        self.shelf_of(db, slot).map_or(0, |shelf| shelf.table.len())
    }

    pub fn slot_entries(&self, db: DbIndex, slot: Slot) -> impl Iterator<Item = &Entry> {
        self.shelf_of(db, slot).into_iter().flat_map(|shelf| shelf.table.iter())
    }

    /// Visits about `count` of a slot's entries, and tells where to go on unless that was the end.
    pub fn scan_slot<'a>(
        &'a self,
        db: DbIndex,
        slot: Slot,
        from: Cursor,
        count: usize,
        mut visit: impl FnMut(&'a Entry),
    ) -> Option<Cursor> {
        let table = &self.shelf_of(db, slot)?.table;
        let range = table.step(from, count);
        table.visit(&range, hash_of, |entry, _| visit(entry));
        Cursor::after(&range)
    }

    /// Adds the memory of about `count` of a slot's keys to `bytes`, and that of their table with the last of them.
    /// Tells where to go on unless that was the end.
    pub fn weigh_slot(&self, db: DbIndex, slot: Slot, from: Cursor, count: usize, bytes: &mut usize) -> Option<Cursor> {
        let table = &self.shelf_of(db, slot)?.table;
        let next = self.scan_slot(db, slot, from, count, |entry| *bytes += entry.memory());
        *bytes += if next.is_none() { table.memory() } else { 0 };
        next
    }
}
