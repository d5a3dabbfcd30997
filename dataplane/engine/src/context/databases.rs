//! Whole databases: counting, listing, flushing, swapping, loading and snapshots.

use std::collections::BTreeMap;

use redshank_formats::Usage;
use redshank_store::{Census, DbIndex, Entry, FOLLOWED, Key, Partition, PartitionId, SlotSet, Swap};

use super::Context;
use crate::{Error, Result, Snapshot, State, eviction::usage};

impl Context<'_> {
    /// Checks a database's number.
    pub fn database(&self, number: i64) -> Result<DbIndex> {
        let index = u32::try_from(number).ok().filter(|&index| (index as usize) < self.settings().databases);
        index.map(DbIndex).ok_or(Error::NO_SUCH_DB)
    }

    /// Every partition. The command must hold everything.
    pub(crate) fn partitions(&self) -> impl Iterator<Item = &Partition> {
        PartitionId::all().map(|id| self.partition(id))
    }

    #[inline]
    pub(crate) fn partition(&self, id: PartitionId) -> &Partition {
        &self.access.get(id).data
    }

    /// Holds one partition to read it, in place of any other, unless everything is held. Fails if a script is busy.
    #[inline]
    pub(crate) fn read_partition(&mut self, id: PartitionId) -> Result {
        let engine = self.engine;
        let is_held = self.access.holds(id) || self.access.share([id], || engine.state().contains(State::BUSY));
        if is_held { Ok(()) } else { Err(engine.busy_error()) }
    }

    /// Locks a key that was met by chance, in the same way, and removes it if it is past its time.
    pub(crate) fn survives(&mut self, key: Key) -> Result<bool> {
        let engine = self.engine;
        if !self.access.lock_unless([key.partition()], || engine.state().contains(State::BUSY)) {
            return Err(engine.busy_error());
        }
        let is_live = self.is_live(self.session.db, key);
        if !self.is_nested() {
            self.finish();
        }
        Ok(is_live)
    }

    /// The counts of each database that has keys. Without everything held, it locks one partition at a time.
    pub fn census(&mut self) -> BTreeMap<DbIndex, Census> {
        let mut totals = BTreeMap::<DbIndex, Census>::new();
        for id in PartitionId::all() {
            self.access.lock([id]);
            let partition = self.partition(id);
            for db in partition.databases().filter(|&db| partition.len(db) > 0) {
                let total = totals.entry(db).or_default();
                *total = *total + partition.census(db);
            }
        }
        self.access.unlock();
        totals
    }

    /// Empties one database, or with `None` all of them. The command must hold everything.
    pub fn flush(&mut self, only: Option<DbIndex>, lazily: bool) {
        self.flush_indexes(only);
        let (mut discarded, mut keys) = (Vec::new(), 0);
        for id in PartitionId::all() {
            let chosen: Vec<_> =
                self.partition(id).databases().filter(|&db| only.is_none_or(|only| only == db)).collect();
            for db in chosen {
                self.announce_replacement(id, db, None);
                keys += self.partition(id).len(db);
                discarded.extend(self.access.get_mut(id).data.flush(db));
            }
            self.renumber_local_expiries(id, |db| only.is_some_and(|only| only != db).then_some(db));
        }
        self.note_flush(None);
        self.invalidate_everything();
        if only.is_none() {
            self.forget_reads(lazily);
        }
        // A flush is logged even when there was nothing to remove.
        self.frame.changes += keys.max(1);
        if lazily && keys > 0 {
            self.engine.reclaimer.drop_later(discarded, keys, 0);
        }
    }

    /// The command must hold everything.
    pub(crate) fn swap(&mut self, one: DbIndex, other: DbIndex) {
        if one != other && [one, other].contains(&FOLLOWED) {
            self.renew_indexes();
        }
        let mut swap = Swap::new(one, other);
        for id in PartitionId::all().filter(|_| one != other) {
            let shard = self.access.get_mut(id);
            if !shard.has_interests() {
                swap.apply(&mut shard.data);
                continue;
            }
            self.announce_replacement(id, one, Some(other));
            self.announce_replacement(id, other, Some(one));
            swap.apply(&mut self.access.get_mut(id).data);
            let swapped =
                |db| [(one, other), (other, one)].into_iter().find(|pair| pair.0 == db).map_or(db, |pair| pair.1);
            self.renumber_local_expiries(id, |db| Some(swapped(db)));
        }
        self.frame.changes += 1;
    }

    /// Tells those who watch or wait for keys of `db` that its keys will be those of `source`, or none.
    fn announce_replacement(&mut self, id: PartitionId, db: DbIndex, source: Option<DbIndex>) {
        let Some(interests) = self.access.get_mut(id).interests() else { return };
        let watched: Vec<Box<[u8]>> = interests.watchers.keys(db).map(Box::from).collect();
        self.ready.extend(interests.waiters.keys(db).map(|key| (db, key.into())));
        for key in watched {
            let is_live = |db| self.raw_entry(db, Key::new(&key)).is_some_and(|entry| !self.is_expired(entry.expiry()));
            if is_live(db) || source.is_some_and(is_live) {
                self.access.get_mut(id).add_interest().watchers.touch(db, &key);
            }
        }
    }

    /// Adds a key from a dump, taking its lock. Nobody is told. Fails if the key is there already.
    pub fn load(&mut self, db: DbIndex, entry: Entry, used: Option<Usage>) -> bool {
        entry.set_stamp(usage::restored(used, self.now(), self.settings()));
        let name = smallvec::SmallVec::<[u8; 64]>::from_slice(entry.key());
        let key = Key::new(&name);
        self.access.lock([key.partition()]);
        let data = self.data_mut(key);
        let is_new = data.find(db, key).is_none();
        if is_new {
            data.insert(db, key, entry);
        }
        self.access.unlock();
        is_new
    }

    /// Takes many keys from a dump. It is quicker than loading each, because their cache misses overlap.
    pub fn load_all(&mut self, keys: &mut Vec<(DbIndex, Entry, Option<Usage>)>) -> bool {
        self.access.enter(|| false);
        for (db, entry, _) in keys.iter() {
            let key = Key::new(entry.key());
            if self.access.try_lock_more([key.partition()]) {
                self.data(key).prefetch_bucket(*db, key);
            }
        }
        self.access.unlock();
        let are_new = keys.drain(..).all(|(db, entry, used)| self.load(db, entry, used));
        self.publish_counts();
        are_new
    }

    /// Takes out the keys that these entries of a dump are to replace. Nobody is told.
    pub fn make_way_for(&mut self, keys: &[(DbIndex, Entry, Option<Usage>)]) {
        self.access.enter(|| false);
        for (db, entry, _) in keys {
            let key = Key::new(entry.key());
            self.access.lock([key.partition()]);
            let data = self.data_mut(key);
            data.find(*db, key).map(|at| data.remove(at));
            self.access.unlock();
        }
    }

    /// Logs that a key of a dump has not been loaded. Everything must be held.
    pub fn log_omission(&mut self, db: DbIndex, key: &[u8]) {
        self.log_also(db, &[b"DEL", key]);
        self.commit();
    }

    /// Makes the clients that wait for keys look again, after keys have been loaded. Everything must be held.
    pub fn wake_waiters(&mut self) {
        for id in PartitionId::all() {
            self.partition(id).databases().for_each(|db| self.announce_replacement(id, db, None));
        }
        self.finish();
    }

    /// Marks a snapshot's instant, unless another is running. Everything must be held.
    /// The snapshot must be read and dropped on a thread that holds no lock.
    pub fn begin_snapshot(&mut self) -> Option<Snapshot> {
        Snapshot::begin(&self.engine.keyspace, &mut self.access, &self.engine.backlog)
    }

    /// The same, for some of a cluster's slots.
    pub fn begin_snapshot_of(&mut self, slots: &SlotSet) -> Option<Snapshot> {
        Snapshot::begin_within(&self.engine.keyspace, &mut self.access, &self.engine.backlog, Some(slots))
    }
}
