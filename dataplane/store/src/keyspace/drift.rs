//! How a thread has changed the counts of the databases, so that their totals can be known without any partition.
//!
//! A shelf notes each change to its counts in the memory of the thread that makes it. The owner of the keyspace takes
//! those when a command ends, and adds them up.

use std::{
    cell::{Cell, RefCell},
    collections::BTreeMap,
    mem,
};

use super::partition::{Census, DbIndex};

thread_local! {
    static NOTED: RefCell<Drift> = const { RefCell::new(Drift::new()) };
    static HAS_NOTED: Cell<bool> = const { Cell::new(false) };
}

impl Census {
    const ZERO: Self =
        Self { keys: 0, expiring: 0, expiry_sum: 0, with_field_deadlines: 0, needing_redis_8: 0, table_memory: 0 };

    #[inline]
    fn combine(self, other: Self, counts: impl Fn(usize, usize) -> usize, sums: impl Fn(i128, i128) -> i128) -> Self {
        Self {
            keys: counts(self.keys, other.keys),
            expiring: counts(self.expiring, other.expiring),
            expiry_sum: sums(self.expiry_sum, other.expiry_sum),
            with_field_deadlines: counts(self.with_field_deadlines, other.with_field_deadlines),
            needing_redis_8: counts(self.needing_redis_8, other.needing_redis_8),
            table_memory: counts(self.table_memory, other.table_memory),
        }
    }

    /// These counts after a change from a [`Drift`].
    #[inline]
    #[must_use]
    pub fn shifted(self, change: Self) -> Self {
        self.combine(change, usize::wrapping_add, i128::wrapping_add)
    }

    /// The change that leads here from `before`.
    #[inline]
    pub(super) fn since(self, before: Self) -> Self {
        self.combine(before, usize::wrapping_sub, i128::wrapping_sub)
    }
}

/// Changes to the counts of some databases. A count that has fallen wraps around.
#[derive(Default)]
pub struct Drift {
    /// Most clients keep to one database, which so takes no search and no allocation.
    recent: (DbIndex, Census),
    others: BTreeMap<DbIndex, Census>,
}

impl Drift {
    const fn new() -> Self {
        Self { recent: (DbIndex(0), Census::ZERO), others: BTreeMap::new() }
    }

    /// Whether [`Drift::take_noted`] may have anything to give.
    #[inline]
    pub fn is_noted() -> bool {
        HAS_NOTED.get()
    }

    /// Gives what this thread has changed, in any keyspace, since the last call.
    #[inline]
    pub fn take_noted(visit: impl FnMut(DbIndex, Census)) {
        HAS_NOTED.set(false);
        NOTED.with_borrow_mut(|noted| noted.drain(visit));
    }

    /// Counts these changes as this thread's.
    pub fn adopt(mut self) {
        self.drain(Self::note);
    }

    #[inline]
    pub(super) fn note(db: DbIndex, change: Census) {
        HAS_NOTED.set(true);
        NOTED.with_borrow_mut(|noted| noted.add(db, change));
    }

    #[inline]
    pub fn add(&mut self, db: DbIndex, change: Census) {
        if self.recent.0 != db {
            self.turn_to(db);
        }
        self.recent.1 = self.recent.1.shifted(change);
    }

    #[cold]
    fn turn_to(&mut self, db: DbIndex) {
        let (old, change) = mem::replace(&mut self.recent, (db, self.others.remove(&db).unwrap_or_default()));
        if change != Census::ZERO {
            self.others.insert(old, change);
        }
    }

    /// Gives each database's change once, and forgets it.
    #[inline]
    pub fn drain(&mut self, mut visit: impl FnMut(DbIndex, Census)) {
        visit(self.recent.0, mem::take(&mut self.recent.1));
        while let Some((db, change)) = self.others.pop_first() {
            visit(db, change);
        }
    }
}
