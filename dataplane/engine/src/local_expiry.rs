//! Expiries that clients have given on a writable replica.
//!
//! A replica only hides what has lapsed, and leaves the removal to its primary. But the primary knows nothing of these, so
//! the replica notes them, and removes a key or a field whose expiry is still the one that it noted.

use std::collections::{BTreeMap, BTreeSet};

use redshank_store::{DbIndex, Entry, Key, Millis, PartitionId, value::Hash};

use crate::{Context, Origin, State};

/// How many are removed under one lock.
const IN_STEP: usize = 128;

/// A key, or a field of one.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
struct Name {
    db: DbIndex,
    key: Box<[u8]>,
    field: Option<Box<[u8]>>,
}

impl Name {
    fn new(db: DbIndex, key: Key, field: Option<&[u8]>) -> Self {
        Self { db, key: key.bytes().into(), field: field.map(Box::from) }
    }
}

/// Those of one partition.
#[derive(Default)]
pub(crate) struct LocalExpiries {
    by_name: BTreeMap<Name, Millis>,
    by_time: BTreeSet<(Millis, Name)>,
}

impl LocalExpiries {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.by_name.is_empty()
    }

    fn insert(&mut self, name: Name, instant: Millis) {
        self.remove(&name);
        self.by_time.insert((instant, name.clone()));
        self.by_name.insert(name, instant);
    }

    fn remove(&mut self, name: &Name) {
        if let Some((name, instant)) = self.by_name.remove_entry(name) {
            self.by_time.remove(&(instant, name));
        }
    }

    fn take_due(&mut self, now: Millis) -> Vec<(Millis, Name)> {
        let due: Vec<_> = self.by_time.iter().take_while(|(at, _)| at.has_passed(now)).take(IN_STEP).cloned().collect();
        due.iter().for_each(|(_, name)| self.remove(name));
        due
    }
}

impl Context<'_> {
    /// Call it when a key, or a field of one, has been given this expiry.
    #[inline]
    pub(crate) fn note_expiry(&mut self, db: DbIndex, key: Key, field: Option<&[u8]>, instant: Millis) {
        if !self.engine.state().contains(State::REPLICA) {
            return;
        }
        let shard = self.access.get_mut(key.partition());
        if self.session.origin != Origin::Replay {
            shard.add_interest().local_expiries.insert(Name::new(db, key, field), instant);
        } else if shard.interests().is_some_and(|it| !it.local_expiries.is_empty()) {
            shard.withdraw_interest(|it| it.local_expiries.remove(&Name::new(db, key, field)));
        }
    }

    /// Call it when a key has been given a value that brings its expiries with it.
    pub(crate) fn note_expiries_of(&mut self, db: DbIndex, key: Key) {
        if !self.engine.state().contains(State::REPLICA) {
            return;
        }
        let Some(entry) = self.raw_entry(db, key) else { return };
        let expiry = entry.expiry();
        let hash =
            entry.get::<Hash>().filter(|hash| hash.next_deadline().is_some() && self.session.origin != Origin::Replay);
        let fields = hash.into_iter().flat_map(Hash::iter);
        let deadlines: Vec<_> = fields.filter_map(|field| Some((field.name.to_vec(), field.deadline?))).collect();
        for (name, deadline) in deadlines {
            self.note_expiry(db, key, Some(&name), deadline);
        }
        if let Some(expiry) = expiry {
            self.note_expiry(db, key, None, expiry);
        }
    }

    /// Forgets what no longer holds of a key that has changed.
    #[cold]
    pub(crate) fn review_local_expiries(&mut self, db: DbIndex, key: Key) {
        let (expiry, name) = (self.raw_entry(db, key).map(Entry::expiry), Name::new(db, key, None));
        self.access.get_mut(key.partition()).withdraw_interest(|it| {
            let noted = &mut it.local_expiries;
            let of_key = noted.by_name.range(&name..).take_while(|(other, _)| other.db == db && other.key == name.key);
            let void: Vec<Name> = match expiry {
                None => of_key.map(|(name, _)| name.clone()).collect(),
                Some(expiry) if noted.by_name.get(&name).copied() != expiry => vec![name.clone()],
                Some(_) => Vec::new(),
            };
            void.iter().for_each(|name| noted.remove(name));
        });
    }

    /// Follows a flush or a swap. `fate` gives a database's new number, unless its keys are gone.
    pub(crate) fn renumber_local_expiries(&mut self, id: PartitionId, fate: impl Fn(DbIndex) -> Option<DbIndex>) {
        self.access.get_mut(id).withdraw_interest(|it| {
            for (name, instant) in std::mem::take(&mut it.local_expiries).by_name {
                if let Some(db) = fate(name.db) {
                    it.local_expiries.insert(Name { db, ..name }, instant);
                }
            }
        });
    }

    /// Removes some of those that are due in a partition, which must be held, and tells whether there were any.
    pub(crate) fn expire_local(&mut self, id: PartitionId) -> bool {
        let (now, state, mut due) = (self.now(), self.engine.state(), Vec::new());
        if !state.contains(State::REPLICA) {
            // A primary removes all that is due.
            self.renumber_local_expiries(id, |_| None);
        } else if !state.contains(State::PAUSED) {
            self.access.get_mut(id).withdraw_interest(|it| due = it.local_expiries.take_due(now));
        }
        for (instant, Name { db, key, field }) in &due {
            let key = Key::new(key);
            let Some(at) = self.partition(id).find(*db, key) else { continue };
            match field {
                None if self.partition(id).get(at).expiry() == Some(*instant) => self.remove_expired(*db, key, at),
                None => {}
                Some(name) => self.remove_expired_fields(*db, key, at, |hash| {
                    Vec::from_iter((hash.deadline(name) == Some(*instant) && hash.remove(name)).then(|| name.clone()))
                }),
            }
            self.commit();
        }
        !due.is_empty()
    }
}
