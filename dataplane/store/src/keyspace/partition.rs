//! The keys that share a lock, in all databases.
//!
//! Every method that changes an entry first hands its original to a snapshot that still needs it.

use std::{ops::Add, sync::Arc};

use super::{
    huge,
    shelf::{Shelf, Times, hash_of},
    snapshot::{Backlog, Piece},
};
use crate::{
    Cursor, Entry, Key, Kind, Millis,
    table::Place,
    value::{Contents, Stored},
};

/// The number that SELECT takes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct DbIndex(pub u32);

impl DbIndex {
    #[inline]
    fn index(self) -> usize {
        self.0 as usize
    }
}

/// Where a key is, until the next insertion or removal in its partition.
#[derive(Clone, Copy, Debug)]
pub struct Found {
    db: DbIndex,
    place: Place,
    hash: u64,
}

/// Counts of a database's keys. Those that have expired are counted until they are removed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Census {
    pub keys: usize,
    pub expiring: usize,
    /// The sum of the expiries, from which their mean follows.
    pub expiry_sum: i128,
    /// Hashes in which some field has a deadline.
    pub with_field_deadlines: usize,
    pub table_memory: usize,
}

impl Add for Census {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self {
            keys: self.keys + other.keys,
            expiring: self.expiring + other.expiring,
            expiry_sum: self.expiry_sum + other.expiry_sum,
            with_field_deadlines: self.with_field_deadlines + other.with_field_deadlines,
            table_memory: self.table_memory + other.table_memory,
        }
    }
}

/// An entry on its way to another key or database. It must be attached before the locks are released.
#[must_use]
pub struct Moving(Entry);

/// Flushed keys. The caller chooses the thread that drops them.
pub struct Discarded {
    _shelf: Shelf,
}

#[derive(Default)]
pub struct Partition {
    /// By database, as far as the highest that has had a key here.
    pub(super) shelves: Vec<Shelf>,
    /// Flips at a snapshot's instant, which marks every entry at once as not yet taken.
    pub(super) parity: bool,
    pub(super) capture: Option<Box<Capture>>,
}

/// A partition's share of a running snapshot.
pub(super) struct Capture {
    pub backlog: Arc<Backlog>,
    /// Flushed shelves that the snapshot still needs.
    pub retired: Vec<Shelf>,
}

impl AsMut<Partition> for Partition {
    fn as_mut(&mut self) -> &mut Self {
        self
    }
}

impl Partition {
    #[inline]
    fn shelf(&self, db: DbIndex) -> Option<&Shelf> {
        self.shelves.get(db.index())
    }

    #[inline]
    fn ensure_shelf(&mut self, db: DbIndex) -> &mut Shelf {
        if db.index() >= self.shelves.len() {
            self.shelves.reserve_exact(db.index() + 1 - self.shelves.len());
            self.shelves.resize_with(db.index() + 1, Shelf::default);
        }
        &mut self.shelves[db.index()]
    }

    /// Finds a key, whether or not it has expired.
    #[inline]
    pub fn find(&self, db: DbIndex, key: Key) -> Option<Found> {
        Some(Found { db, place: self.shelf(db)?.find(key)?, hash: key.hash() })
    }

    #[inline]
    pub fn get(&self, at: Found) -> &Entry {
        &self.shelves[at.db.index()].table[at.place]
    }

    /// The first of the steps that bring a key into the cache. Each needs the one before it to have finished.
    #[inline]
    pub fn prefetch_bucket(&self, db: DbIndex, key: Key) {
        if let Some(shelf) = self.shelf(db) {
            shelf.table.prefetch_bucket(key.hash());
        }
    }

    #[inline]
    pub fn prefetch_entry(&self, db: DbIndex, key: Key) {
        if let Some(shelf) = self.shelf(db) {
            shelf.table.prefetch_item(key.hash());
        }
    }

    #[inline]
    pub fn prefetch_member_bucket(&self, db: DbIndex, key: Key, member: &[u8]) {
        if let Some(fields) = self.contents(db, key).and_then(Contents::fields) {
            fields.prefetch_bucket(member);
        }
    }

    #[inline]
    pub fn prefetch_member(&self, db: DbIndex, key: Key, member: &[u8]) {
        if let Some(fields) = self.contents(db, key).and_then(Contents::fields) {
            fields.prefetch_field(member);
        }
    }

    #[inline]
    fn contents(&self, db: DbIndex, key: Key) -> Option<&dyn Contents> {
        self.get(self.find(db, key)?).stored()
    }

    /// Adds a key that the database does not have. `entry` must be for that key.
    #[inline]
    pub fn insert(&mut self, db: DbIndex, key: Key, entry: Entry) -> Found {
        debug_assert!(entry.key() == key.bytes() && self.find(db, key).is_none());
        entry.set_parity(self.parity);
        Found { db, place: self.ensure_shelf(db).insert(key.hash(), entry), hash: key.hash() }
    }

    /// Puts a new entry for the same key in place of the old, which is returned unless a snapshot takes it.
    #[inline]
    pub fn replace(&mut self, at: Found, entry: Entry) -> Option<Entry> {
        debug_assert!(entry.key() == self.get(at).key());
        entry.set_parity(self.parity);
        let old = self.shelves[at.db.index()].change(at.place, at.hash, |old| std::mem::replace(old, entry));
        self.release(at.db, old)
    }

    /// Makes the key hold a string, in its present allocation if that fits. The usage stamp is kept.
    #[inline]
    pub fn set_string(&mut self, at: Found, value: &[u8], expiry: Option<Millis>) -> Option<Entry> {
        let parity = self.parity;
        let overwrite = |entry: &mut Entry| entry.parity() == parity && entry.overwrite(value, expiry);
        if self.shelves[at.db.index()].change(at.place, at.hash, overwrite) {
            return None;
        }
        let old = self.get(at);
        let entry = Entry::string(old.key(), value, expiry);
        entry.set_stamp(old.stamp());
        self.replace(at, entry)
    }

    /// Changes the value, if it is a `T`. The caller removes the key if that leaves the value void.
    #[inline]
    pub fn edit<T: Stored, R>(&mut self, at: Found, edit: impl FnOnce(&mut T) -> R) -> Option<R> {
        self.preserve(at);
        self.shelves[at.db.index()].change(at.place, at.hash, |entry| {
            if T::KIND == Kind::String {
                entry.make_growable();
            }
            entry.get_mut().map(edit)
        })
    }

    pub fn set_expiry(&mut self, at: Found, key: Key, expiry: Option<Millis>) {
        self.preserve(at);
        let shelf = &mut self.shelves[at.db.index()];
        let before = Times::of(&shelf.table[at.place]);
        if !shelf.table[at.place].overwrite_expiry(expiry) {
            shelf.table.replace_with(at.place, |entry| entry.rebuilt(key.bytes(), expiry));
        }
        shelf.account(at.hash, before, Times::of(&shelf.table[at.place]));
    }

    /// Removes a key. Its entry is returned unless a snapshot takes it.
    pub fn remove(&mut self, at: Found) -> Option<Entry> {
        let entry = self.shelves[at.db.index()].remove(at.place, at.hash);
        self.release(at.db, entry)
    }

    pub fn detach(&mut self, at: Found) -> Moving {
        self.preserve(at);
        Moving(self.shelves[at.db.index()].remove(at.place, at.hash))
    }

    /// Gives a detached value and its expiry to a key that the database does not have.
    pub fn attach(&mut self, db: DbIndex, key: Key, Moving(entry): Moving) -> Found {
        let expiry = entry.expiry();
        let mut entry = entry.rebuilt(key.bytes(), expiry);
        self.ensure_shelf(db).held_frozen |= huge::report_move(&mut entry);
        self.insert(db, key, entry)
    }

    /// Empties a database. Its keys are returned unless a snapshot takes them.
    pub fn flush(&mut self, db: DbIndex) -> Option<Discarded> {
        let shelf = std::mem::take(self.shelves.get_mut(db.index())?);
        match &mut self.capture {
            Some(capture) if shelf.walk.is_some() || shelf.held_frozen => capture.retired.push(shelf),
            _ if shelf.table.len() > 0 => return Some(Discarded { _shelf: shelf }),
            _ => {}
        }
        None
    }

    pub fn swap(&mut self, one: DbIndex, other: DbIndex) {
        if self.shelf(one.min(other)).is_some() {
            self.ensure_shelf(one.max(other));
            self.shelves.swap(one.index(), other.index());
        }
    }

    /// Gives the snapshot an entry that is about to change in place, unless it has it.
    #[inline]
    fn preserve(&mut self, at: Found) {
        let Some(capture) = &self.capture else { return };
        let shelf = &mut self.shelves[at.db.index()];
        if let Some(walk) = &shelf.walk
            && shelf.table[at.place].parity() != self.parity
        {
            capture.backlog.push(Piece::copy(walk.db, shelf, at.place, self.parity));
        }
    }

    /// Gives the snapshot an entry that has left the table, if it needs it, and otherwise returns the entry.
    #[inline]
    fn release(&self, db: DbIndex, entry: Entry) -> Option<Entry> {
        let Some(capture) = &self.capture else { return Some(entry) };
        match &self.shelves[db.index()].walk {
            Some(walk) if entry.parity() != self.parity => {
                capture.backlog.push(Piece::Whole { db: walk.db, entry });
                None
            }
            _ => huge::report_removal(entry),
        }
    }

    /// The databases that may have keys here.
    pub fn databases(&self) -> impl Iterator<Item = DbIndex> + use<> {
        (0..self.shelves.len() as u32).map(DbIndex)
    }

    #[inline]
    pub fn len(&self, db: DbIndex) -> usize {
        self.shelf(db).map_or(0, |shelf| shelf.table.len())
    }

    pub fn census(&self, db: DbIndex) -> Census {
        self.shelf(db).map(Shelf::census).unwrap_or_default()
    }

    pub fn entries(&self, db: DbIndex) -> impl Iterator<Item = &Entry> {
        self.shelf(db).into_iter().flat_map(|shelf| shelf.table.iter())
    }

    /// Visits about `count` entries, and tells where to go on unless that was the end.
    pub fn scan<'a>(
        &'a self,
        db: DbIndex,
        cursor: Cursor,
        count: usize,
        mut visit: impl FnMut(&'a Entry),
    ) -> Option<Cursor> {
        let table = &self.shelf(db)?.table;
        let range = table.step(cursor, count);
        table.visit(&range, hash_of, |entry, _| visit(entry));
        Cursor::after(&range)
    }

    /// Any entry, each with the same chance.
    pub fn random(&self, db: DbIndex) -> Option<&Entry> {
        self.shelf(db)?.table.random()
    }

    /// Some entry that has an expiry.
    pub fn random_expiring(&self, db: DbIndex) -> Option<&Entry> {
        self.shelf(db)?.random_expiring()
    }

    /// No key or field here expires before this.
    pub fn next_due(&self) -> Millis {
        self.shelves.iter().map(Shelf::next_due).min().unwrap_or(Millis::NEVER)
    }

    /// Collects keys that have expired or have expired fields, looking at about ten keys for each unit of `budget`.
    /// Tells whether there may be more. The caller must remove each key or [`Partition::requeue`] it.
    pub fn collect_due(&mut self, db: DbIndex, now: Millis, budget: usize, keys: &mut Vec<Box<[u8]>>) -> bool {
        self.shelves.get_mut(db.index()).is_some_and(|shelf| shelf.collect_due(now, budget, keys))
    }

    pub fn requeue(&mut self, at: Found) {
        self.shelves[at.db.index()].requeue(at.place, at.hash);
    }
}
