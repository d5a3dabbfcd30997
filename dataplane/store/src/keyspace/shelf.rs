//! One database's keys within one lane of a partition, with the counts that must follow every change to them.

use super::{
    drift::Drift,
    due::DueIndex,
    partition::{Census, DbIndex},
};
use crate::{
    Cursor, Entry, Key, Millis, key,
    table::{Place, Table},
    value::Stream,
};

#[derive(Default)]
#[repr(C)]
pub(super) struct Shelf {
    pub table: Table<Entry>,
    /// Flips at a snapshot's instant, which marks every entry at once as not yet taken.
    pub parity: bool,
    /// Whether a value that the current snapshot reads in parts has been here.
    pub held_frozen: bool,
    /// Whether its keys count in the totals of `db`. Those of a hidden slot, and flushed ones, do not.
    is_counted: bool,
    db: DbIndex,
    due: DueIndex,
    pub expiring: usize,
    expiry_sum: i128,
    pub with_field_deadlines: usize,
    needing_redis_8: usize,
    /// Set while a snapshot has entries to take from here.
    pub walk: Option<Walk>,
}

pub(super) struct Walk {
    /// The database that this was at the snapshot's instant, which SWAPDB may since have changed.
    pub db: DbIndex,
    pub cursor: Cursor,
}

/// The instants at which an entry needs attention, and what else a shelf counts.
#[derive(Clone, Copy, Default, PartialEq)]
pub(super) struct Times {
    expiry: Option<Millis>,
    field_deadline: Option<Millis>,
    /// When a stream has records of its producers to remove.
    sweep: Option<Millis>,
    needs_redis_8: bool,
}

impl Times {
    #[inline]
    pub fn of(entry: &Entry) -> Self {
        let needs_redis_8 = entry.needs_redis_8();
        let sweep = if needs_redis_8 { entry.get::<Stream>().and_then(Stream::next_sweep) } else { None };
        Self { expiry: entry.expiry(), field_deadline: entry.field_deadline(), sweep, needs_redis_8 }
    }

    #[inline]
    fn due(self) -> Millis {
        let or_never = |instant: Option<Millis>| instant.unwrap_or(Millis::NEVER);
        or_never(self.expiry).min(or_never(self.field_deadline)).min(or_never(self.sweep))
    }
}

#[inline]
pub(super) fn hash_of(entry: &Entry) -> u64 {
    key::table_hash(entry.key())
}

impl Shelf {
    #[inline]
    pub fn find(&self, key: Key) -> Option<Place> {
        self.table.find(key.hash(), |entry| entry.key() == key.bytes())
    }

    #[inline]
    pub fn insert(&mut self, hash: u64, entry: Entry) -> Place {
        entry.set_parity(self.parity);
        let (times, before) = (Times::of(&entry), self.size());
        let place = self.table.insert(hash, entry, hash_of);
        self.note(self.size().since(before));
        self.account(hash, Times::default(), times);
        place
    }

    pub fn remove(&mut self, place: Place, hash: u64) -> Entry {
        let before = self.size();
        let entry = self.table.remove(place, hash, hash_of);
        self.note(self.size().since(before));
        self.account(hash, Times::of(&entry), Times::default());
        entry
    }

    /// Replaces a short string and its expiry, which must fit.
    #[inline]
    pub fn overwrite(&mut self, place: Place, hash: u64, value: &[u8], expiry: Option<Millis>) {
        let entry = &mut self.table[place];
        let before = entry.expiry();
        entry.overwrite(value, expiry);
        if before != expiry {
            self.account(hash, Times { expiry: before, ..Times::default() }, Times { expiry, ..Times::default() });
        }
    }

    /// Changes an entry where it is.
    #[inline]
    pub fn change<R>(&mut self, place: Place, hash: u64, change: impl FnOnce(&mut Entry) -> R) -> R {
        let entry = &mut self.table[place];
        let before = Times::of(entry);
        let result = change(entry);
        let after = Times::of(entry);
        self.account(hash, before, after);
        result
    }

    #[inline]
    pub fn account(&mut self, hash: u64, before: Times, after: Times) {
        if before == after {
            return;
        }
        let count = |instant: Option<Millis>| usize::from(instant.is_some());
        let amount = |instant: Option<Millis>| i128::from(instant.unwrap_or_default().0);
        let counts = self.census();
        self.expiring = self.expiring + count(after.expiry) - count(before.expiry);
        self.expiry_sum += amount(after.expiry) - amount(before.expiry);
        self.with_field_deadlines =
            self.with_field_deadlines + count(after.field_deadline) - count(before.field_deadline);
        self.needing_redis_8 =
            self.needing_redis_8 + usize::from(after.needs_redis_8) - usize::from(before.needs_redis_8);
        self.note(self.census().since(counts));
        // A later instant needs no note: the cell is already early enough.
        if after.due() < before.due() {
            self.due.note(hash, after.due(), self.table.len());
        }
    }

    /// Has its keys count in the totals of a database, or of none.
    #[inline]
    pub fn count_in(&mut self, db: Option<DbIndex>) {
        if db != self.is_counted.then_some(self.db) {
            self.note(Census::default().since(self.census()));
            (self.is_counted, self.db) = (db.is_some(), db.unwrap_or_default());
            self.note(self.census());
        }
    }

    /// Makes it another database's, and returns the counts that go with it. The caller notes the change.
    #[inline]
    pub fn relabel(&mut self, db: DbIndex) -> Census {
        self.db = db;
        if self.is_counted { self.census() } else { Census::default() }
    }

    #[inline]
    fn note(&self, change: Census) {
        if self.is_counted {
            Drift::note(self.db, change);
        }
    }

    /// The counts that follow from the table alone.
    #[inline]
    fn size(&self) -> Census {
        Census { keys: self.table.len(), table_memory: self.table.memory(), ..Census::default() }
    }

    #[inline]
    pub fn census(&self) -> Census {
        Census {
            keys: self.table.len(),
            expiring: self.expiring,
            expiry_sum: self.expiry_sum,
            with_field_deadlines: self.with_field_deadlines,
            needing_redis_8: self.needing_redis_8,
            table_memory: self.table.memory(),
        }
    }

    pub fn next_due(&self) -> Millis {
        self.due.earliest()
    }

    pub fn collect_due(&mut self, now: Millis, budget: usize, keys: &mut Vec<Box<[u8]>>) -> bool {
        self.due.sweep(now, self.table.len(), budget, |hashes| {
            let mut next = Millis::NEVER;
            self.table.visit(&hashes, hash_of, |entry, _| match Times::of(entry).due() {
                due if due.has_passed(now) => keys.push(entry.key().into()),
                due => next = next.min(due),
            });
            next
        })
    }

    /// Notes an entry again that `collect_due` gave out and that is still here.
    pub fn requeue(&mut self, place: Place, hash: u64) {
        let due = Times::of(&self.table[place]).due();
        if due != Millis::NEVER {
            self.due.note(hash, due, self.table.len());
        }
    }

    pub fn random_expiring(&self) -> Option<&Entry> {
        const QUICK_TRIES: usize = 4;
        if self.expiring == 0 {
            return None;
        }
        let expires = |entry: &&Entry| entry.expiry().is_some();
        let in_cell = |hashes| {
            let mut found = Vec::new();
            self.table.visit(&hashes, hash_of, |entry, _| found.extend(Some(entry).filter(expires)));
            fastrand::choice(found)
        };
        (0..QUICK_TRIES)
            .find_map(|_| self.table.random().filter(expires))
            .or_else(|| self.due.candidates().find_map(in_cell))
            .or_else(|| self.table.iter().find(expires))
    }
}
