//! The keys that share a lock, in all databases.
//!
//! Every method that changes an entry first hands its original to a snapshot that still needs it, and afterwards tells
//! the [`Follower`].

use std::{
    ops::Add,
    sync::{Arc, atomic::Ordering::Relaxed},
};

use super::{
    drift::Drift,
    follower::{self, Follower},
    huge,
    retention::{Backlog, Retained},
    retired::{Retired, WEIGHED_IN_STEP},
    shelf::{Shelf, Times},
    shelves::{MOST_LANES, Shelves},
};
use crate::{
    Cursor, Entry, Key, Kind, Millis, Mover, key, memory,
    table::{Item, Place},
    value::{Contents, Stored},
};

/// The number that SELECT takes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct DbIndex(pub u32);

/// Where a key is, until the next insertion or removal in its partition.
#[derive(Clone, Copy, Debug)]
pub struct Found {
    shelf: u32,
    place: Place,
    hash: u64,
}

impl Found {
    #[inline]
    pub(super) fn is_in_first_database(self) -> bool {
        (self.shelf as usize) < MOST_LANES
    }
}

/// How far a [`Mover`] has come in a partition. The default is the start.
#[derive(Clone, Copy, Debug, Default)]
pub struct Progress {
    shelf: usize,
    cursor: Cursor,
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
    /// Values that only Redis 8's files can hold.
    pub needing_redis_8: usize,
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
            needing_redis_8: self.needing_redis_8 + other.needing_redis_8,
            table_memory: self.table_memory + other.table_memory,
        }
    }
}

/// An entry on its way to another key or database. It must be attached before the locks are released.
#[must_use]
pub struct Moving(Entry);

/// Flushed keys. The caller chooses the thread that drops them.
pub struct Discarded {
    _shelves: Vec<Shelf>,
}

/// Exchanges two databases in one partition after another. The change to their counts is noted once, when it is dropped.
pub struct Swap {
    one: DbIndex,
    other: DbIndex,
    /// To the counts of `one`.
    change: Census,
}

impl Swap {
    pub fn new(one: DbIndex, other: DbIndex) -> Self {
        Self { one, other, change: Census::default() }
    }

    pub fn apply(&mut self, partition: &mut Partition) {
        if partition.lane_bits == 0 {
            self.change = self.change.shifted(partition.shelves.swap_lone(self.one, self.other));
        } else {
            partition.swap_rows(self.one, self.other);
        }
        partition.tell_of_replacement(&[self.one, self.other]);
    }
}

impl Drop for Swap {
    fn drop(&mut self) {
        Drift::note(self.one, self.change);
        Drift::note(self.other, Census::default().since(self.change));
    }
}

/// All but the follower shares a cache line with the lock.
#[repr(C)]
pub struct Partition {
    pub(super) shelves: Shelves,
    pub(super) lane_bits: u32,
    pub(super) is_followed: bool,
    /// A bit for each lane.
    pub(super) hidden: u64,
    pub(super) capture: Option<Box<Capture>>,
    pub(super) follower: Option<Box<dyn Follower>>,
}

/// A partition's share of a running snapshot.
pub(super) struct Capture {
    pub backlog: Arc<Backlog>,
    /// Flushed shelves that the snapshot still needs.
    pub retired: Vec<Retired>,
}

impl Default for Partition {
    fn default() -> Self {
        let (shelves, lane_bits) = (Shelves::default(), key::lane_bits());
        Self { shelves, lane_bits, is_followed: false, hidden: 0, capture: None, follower: None }
    }
}

impl AsMut<Partition> for Partition {
    fn as_mut(&mut self) -> &mut Self {
        self
    }
}

impl Partition {
    #[inline]
    fn shelf(&self, db: DbIndex, key: Key) -> Option<&Shelf> {
        self.shelves.find(db, key.slot().lane()).map(|(_, shelf)| shelf)
    }

    /// Finds a key, whether or not it has expired.
    #[inline]
    pub fn find(&self, db: DbIndex, key: Key) -> Option<Found> {
        let (number, shelf) = self.shelves.find(db, key.slot().lane())?;
        Some(Found { shelf: number as u32, place: shelf.find(key)?, hash: key.hash() })
    }

    #[inline]
    pub fn get(&self, at: Found) -> &Entry {
        &self.shelves[at.shelf as usize].table[at.place]
    }

    /// Whether any key has an expiry in the table where this one belongs.
    #[inline]
    pub fn has_expiring_beside(&self, db: DbIndex, key: Key) -> bool {
        self.shelf(db, key).is_some_and(|shelf| shelf.expiring > 0)
    }

    /// The same, for a deadline of any hash's field.
    #[inline]
    pub fn has_field_deadlines_beside(&self, db: DbIndex, key: Key) -> bool {
        self.shelf(db, key).is_some_and(|shelf| shelf.with_field_deadlines > 0)
    }

    /// The first of the steps that bring a key into the cache. Each needs the one before it to have finished.
    #[inline]
    pub fn prefetch_bucket(&self, db: DbIndex, key: Key) {
        if let Some(shelf) = self.shelf(db, key) {
            shelf.table.prefetch_bucket(key.hash());
        }
    }

    #[inline]
    pub fn prefetch_entry(&self, db: DbIndex, key: Key, to_write: bool) {
        match self.shelf(db, key).and_then(|shelf| shelf.table.likeliest(key.hash())) {
            Some(entry) if to_write => entry.ends().into_iter().for_each(memory::prefetch_to_write),
            Some(entry) => entry.prefetch(),
            None => {}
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
        let shelf = self.shelves.find_or_add(db, key.slot().lane(), self.lane_bits);
        self.shelves[shelf].count_in((self.hidden & (1 << key.slot().lane()) == 0).then_some(db));
        let at = Found { shelf: shelf as u32, place: self.shelves[shelf].insert(key.hash(), entry), hash: key.hash() };
        if self.follows(at) {
            self.tell(at, |follower, entry| follower.changed(entry));
        }
        at
    }

    /// Puts a new entry for the same key in place of the old, which is returned unless a snapshot takes it.
    #[inline]
    pub fn replace(&mut self, at: Found, entry: Entry) -> Option<Entry> {
        debug_assert!(entry.key() == self.get(at).key());
        let was_followed = self.follows(at);
        let shelf = &mut self.shelves[at.shelf as usize];
        entry.set_parity(shelf.parity);
        let old = shelf.change(at.place, at.hash, |old| std::mem::replace(old, entry));
        if was_followed || self.follows(at) {
            self.tell(at, |follower, entry| follower.changed(entry));
        }
        self.release(at, old)
    }

    /// Makes the key hold a string, in its present allocation if that fits. The usage stamp is kept.
    #[inline]
    pub fn set_string(&mut self, at: Found, value: &[u8], expiry: Option<Millis>) -> Option<Entry> {
        if self.get(at).fits(value, expiry) {
            // A snapshot gets a copy. Were it to free the original, that would leave a hole in a page of lasting keys.
            self.preserve(at);
            self.shelves[at.shelf as usize].overwrite(at.place, at.hash, value, expiry);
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
        let result = self.shelves[at.shelf as usize].change(at.place, at.hash, |entry| {
            if T::KIND == Kind::String {
                entry.make_growable();
            }
            entry.get_mut().map(edit)
        });
        if follower::is_document(T::KIND) && self.follows(at) {
            self.tell(at, |follower, entry| follower.changed(entry));
        }
        result
    }

    pub fn set_expiry(&mut self, at: Found, key: Key, expiry: Option<Millis>) {
        self.preserve(at);
        let shelf = &mut self.shelves[at.shelf as usize];
        let before = Times::of(&shelf.table[at.place]);
        if !shelf.table[at.place].overwrite_expiry(expiry) {
            shelf.table.replace_with(at.place, |entry| entry.rebuilt(key.bytes(), expiry));
        }
        shelf.account(at.hash, before, Times::of(&shelf.table[at.place]));
        if self.follows(at) {
            self.tell(at, |follower, entry| follower.retimed(entry));
        }
    }

    /// Removes a key. Its entry is returned unless a snapshot takes it.
    pub fn remove(&mut self, at: Found) -> Option<Entry> {
        self.tell_of_removal(at);
        let entry = self.shelves[at.shelf as usize].remove(at.place, at.hash);
        let entry = self.release(at, entry);
        self.shelves.drop_if_empty(at.shelf as usize);
        entry
    }

    pub fn detach(&mut self, at: Found) -> Moving {
        self.tell_of_removal(at);
        self.preserve(at);
        let entry = self.shelves[at.shelf as usize].remove(at.place, at.hash);
        self.shelves.drop_if_empty(at.shelf as usize);
        Moving(entry)
    }

    /// Gives a detached value and its expiry to a key that the database does not have.
    pub fn attach(&mut self, db: DbIndex, key: Key, Moving(entry): Moving) -> Found {
        let expiry = entry.expiry();
        let mut entry = entry.rebuilt(key.bytes(), expiry);
        let is_frozen = huge::report_move(&mut entry);
        let at = self.insert(db, key, entry);
        self.shelves[at.shelf as usize].held_frozen |= is_frozen;
        at
    }

    /// Empties a database. Its keys are returned, but for those that a snapshot takes.
    pub fn flush(&mut self, db: DbIndex) -> Option<Discarded> {
        self.tell_of_replacement(&[db]);
        let mut discarded = Vec::new();
        for (_, mut shelf) in self.shelves.take_row(db) {
            shelf.count_in(None);
            match &mut self.capture {
                Some(capture) if shelf.walk.is_some() || shelf.held_frozen => {
                    let sample = WEIGHED_IN_STEP >> self.lane_bits;
                    capture.retired.push(Retired::new(shelf, capture.backlog.lasting_charge(), sample));
                    capture.backlog.has_estimates.store(true, Relaxed);
                }
                _ => discarded.push(shelf),
            }
        }
        (!discarded.is_empty()).then_some(Discarded { _shelves: discarded })
    }

    pub fn swap(&mut self, one: DbIndex, other: DbIndex) {
        Swap::new(one, other).apply(self);
    }

    fn swap_rows(&mut self, one: DbIndex, other: DbIndex) {
        for (db, row) in [(other, self.shelves.take_row(one)), (one, self.shelves.take_row(other))] {
            for (lane, shelf) in row {
                let number = self.shelves.find_or_add(db, lane, self.lane_bits);
                self.shelves[number] = shelf;
            }
            self.recount(db);
        }
    }

    /// Gives the snapshot an entry that is about to change in place, unless it has it.
    #[inline]
    fn preserve(&mut self, at: Found) {
        let Some(capture) = &self.capture else { return };
        let shelf = &mut self.shelves[at.shelf as usize];
        if let Some(walk) = &shelf.walk
            && shelf.table[at.place].parity() != shelf.parity
        {
            capture.backlog.push(Retained::copy(walk.db, shelf, at.place, &capture.backlog));
        }
    }

    /// Gives the snapshot an entry that has left the table, if it needs it, and otherwise returns the entry.
    #[inline]
    fn release(&self, at: Found, entry: Entry) -> Option<Entry> {
        let Some(capture) = &self.capture else { return Some(entry) };
        let shelf = &self.shelves[at.shelf as usize];
        match &shelf.walk {
            Some(walk) if entry.parity() != shelf.parity => {
                capture.backlog.push(Retained::moved(walk.db, entry, &capture.backlog));
                None
            }
            _ => huge::report_removal(entry),
        }
    }

    /// Offers up to about a thousand keys to the mover, and tells where to go on. No entry changes but for its address.
    pub fn defragment(&mut self, Progress { shelf, cursor }: Progress, mover: &mut Mover) -> Option<Progress> {
        let number = self.shelves.next_in_use(shelf)?;
        let cursor = if number == shelf { cursor } else { Cursor::START };
        match self.shelves[number].table.defragment(cursor, mover, Entry::defragment) {
            Some(cursor) => Some(Progress { shelf: number, cursor }),
            None => self.shelves.next_in_use(number + 1).map(|shelf| Progress { shelf, cursor: Cursor::START }),
        }
    }

    pub fn requeue(&mut self, at: Found) {
        self.shelves[at.shelf as usize].requeue(at.place, at.hash);
    }
}
