//! The counts of each database, for those who hold no partition.
//!
//! A worker adds the changes of a whole command to a share of its own, once the log has the command and before its keys
//! are unlocked. A reader collects all shares at one instant. So the totals are those of a state that the keyspace has
//! had between commands, and no share is locked for longer than it takes to add to it.

use std::{
    collections::BTreeMap,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
};

use parking_lot::Mutex;
use redshank_store::{Census, DbIndex, Drift};
use smallvec::SmallVec;

use crate::{Context, per_worker::PerWorker};

type Counts = BTreeMap<DbIndex, Census>;

pub(crate) struct Totals {
    shares: PerWorker<Mutex<Drift>>,
    /// Without what is still in the shares.
    collected: Box<Mutex<Counts>>,
    /// It is known that no database has a key, or one with an expiry. They change only while a share is locked.
    lacks_keys: AtomicBool,
    lacks_expiring: AtomicBool,
}

impl Totals {
    pub fn new(workers: usize) -> Self {
        Self {
            shares: PerWorker::new(workers, Mutex::default),
            collected: Box::default(),
            lacks_keys: false.into(),
            lacks_expiring: false.into(),
        }
    }

    fn publish(&self, worker: usize) {
        let mut share = self.shares[worker].lock();
        Drift::take_noted(|db, change| {
            share.add(db, change);
            for (lacks, gain) in [(&self.lacks_keys, change.keys), (&self.lacks_expiring, change.expiring)] {
                if gain.cast_signed() > 0 && lacks.load(Relaxed) {
                    lacks.store(false, Relaxed);
                }
            }
        });
    }

    /// `look` runs while no worker can publish.
    fn collect(&self, counts: &mut Counts, look: impl FnOnce(&Counts)) {
        let mut shares: SmallVec<[_; 16]> = self.shares.iter().map(Mutex::lock).collect();
        for share in &mut shares {
            share.drain(|db, change| match counts.get(&db).copied().unwrap_or_default().shifted(change) {
                total if total == Census::default() => _ = counts.remove(&db),
                total => _ = counts.insert(db, total),
            });
        }
        look(counts);
    }

    fn read<R>(&self, read: impl FnOnce(&Counts) -> R) -> R {
        let mut counts = self.collected.lock();
        self.collect(&mut counts, |_| {});
        read(&counts)
    }

    /// Whether the last [`Totals::review_lacks`] found no key, or none with an expiry, and none has come since.
    #[inline]
    pub fn lacks(&self, with_expiry: bool) -> bool {
        if with_expiry { &self.lacks_expiring } else { &self.lacks_keys }.load(Relaxed)
    }

    pub fn review_lacks(&self) {
        self.collect(&mut self.collected.lock(), |counts| {
            self.lacks_keys.store(counts.values().all(|it| it.keys == 0), Relaxed);
            self.lacks_expiring.store(counts.values().all(|it| it.expiring == 0), Relaxed);
        });
    }
}

impl Context<'_> {
    /// Adds this thread's changes to the totals. The log must have them, and their keys must still be locked.
    #[inline]
    pub(crate) fn publish_counts(&self) {
        if Drift::is_noted() {
            self.engine.totals.publish(self.session.worker);
        }
    }

    /// The counts of each database that has keys. It takes no lock. A transaction or a script, whose own changes are
    /// not in the totals yet, must hold everything.
    pub(crate) fn totals(&mut self) -> Counts {
        if self.is_nested() {
            return self.census();
        }
        let totals = self.engine.totals.read(Counts::clone);
        debug_assert!(!self.access.holds_everything() || totals == self.census(), "the totals have missed a change");
        totals
    }

    /// The same, for the number of keys in the client's database.
    pub(crate) fn database_size(&self) -> usize {
        let db = self.session.db;
        let by_partition = || self.partitions().map(|partition| partition.len(db)).sum();
        if self.is_nested() {
            return by_partition();
        }
        let count = self.engine.totals.read(|counts| counts.get(&db).map_or(0, |it| it.keys));
        debug_assert!(!self.access.holds_everything() || count == by_partition(), "the totals have missed a key");
        count
    }
}
