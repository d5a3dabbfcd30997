//! Keys in slots that are not ours: those that arrive ahead of their slot, and those that a slot has left behind.
//!
//! Both kinds are hidden, so they are not listed, counted, expired or evicted. A primary deletes the second kind in
//! short steps, and logs that. Its replicas know of both, so that one which is promoted can finish the work.

use redshank_store::{Key, Slot, SlotSet};

use super::{Ledger, SlotMap};
use crate::{Context, Engine, State, journal::Audience, stats::Count};

/// How many keys are deleted under one lock.
const KEYS_IN_STEP: usize = 128;

impl Engine {
    /// Whether keys that one of these slots left behind are still being deleted.
    pub fn is_discarding(&self, slots: &SlotSet) -> bool {
        self.cluster().ledger.lock().doomed.first_shared(slots).is_some()
    }

    /// It grows whenever staged keys may have been flushed.
    pub fn flushes(&self) -> u64 {
        self.cluster().ledger.lock().flushes
    }
}

impl Context<'_> {
    /// Hides these slots while their keys arrive. Calling it again reminds the replicas. Everything must be held.
    pub fn stage_slots(&mut self, slots: &SlotSet) {
        let mut ledger = self.engine.cluster().ledger.lock();
        for slot in slots.iter() {
            ledger.staged.set(slot, true);
            self.hide_if_stray(&ledger, slot);
        }
        self.announce_staged(&ledger);
    }

    /// Gives up the staged keys of those of these slots that have not become ours. Everything must be held.
    pub fn abandon_slots(&mut self, slots: &SlotSet) {
        let mut ledger = self.engine.cluster().ledger.lock();
        for slot in slots.iter() {
            if ledger.staged.contains(slot) && ledger.map.primary.is_none() {
                ledger.doomed.set(slot, true);
            }
        }
    }

    /// Takes a primary's word for which slots are staged. Everything must be held.
    pub fn adopt_staged(&mut self, slots: &SlotSet) {
        let mut ledger = self.engine.cluster().ledger.lock();
        ledger.staged = slots.iter().filter(|&slot| !ledger.map.keeps(slot)).collect();
        Slot::all().for_each(|slot| self.hide_if_stray(&ledger, slot));
    }

    fn announce_staged(&mut self, ledger: &Ledger) {
        let ranges = ledger.staged.to_string();
        let request = ["CLUSTER", "SYNCSLOTS", "STAGED", &ranges].map(str::as_bytes);
        self.log_to(Audience::REPLICAS, self.session.db, request.into_iter());
        if !self.is_nested() {
            self.commit();
        }
    }

    fn hide_if_stray(&mut self, ledger: &Ledger, slot: Slot) {
        let is_stray = ledger.staged.contains(slot) || ledger.doomed.contains(slot);
        self.access.get_mut(slot.partition()).data.hide(slot, is_stray);
    }

    /// Notes that one slot's keys, or any, have been flushed. Everything must be held.
    pub(crate) fn note_flush(&mut self, only: Option<Slot>) {
        if let Some(cluster) = &self.engine.cluster {
            let mut ledger = cluster.ledger.lock();
            ledger.flushes += u64::from(only.is_none_or(|slot| ledger.staged.contains(slot)));
            // A full sync voids a primary's word. A primary's own reload brings the staged keys back.
            let kept = if ledger.map.primary.is_none() { ledger.staged.clone() } else { SlotSet::default() };
            drop(ledger);
            if self.engine.state().contains(State::LOADING) {
                self.adopt_staged(&kept);
            }
        }
    }

    /// Follows a change of the map.
    pub(super) fn review_strays(&mut self, ledger: &mut Ledger, old: &SlotMap) {
        let (map, staged) = (ledger.map.clone(), ledger.staged.clone());
        let (was_primary, is_primary) = (old.primary.is_none(), map.primary.is_none());
        for slot in Slot::all() {
            if map.keeps(slot) {
                ledger.staged.set(slot, false);
                // What is left of a slot that comes back is out of date.
                if ledger.doomed.set(slot, false) && was_primary && is_primary && self.may_discard(ledger, slot) {
                    while self.discard_some(slot) > 0 {}
                }
            } else {
                let has_left = old.is_ours(slot) && map.owners[slot.index()].is_some();
                let is_orphaned = is_primary && !was_primary && ledger.staged.contains(slot);
                if is_orphaned || (has_left && self.may_have_keys(slot)) {
                    ledger.doomed.set(slot, true);
                }
            }
            self.hide_if_stray(ledger, slot);
        }
        if ledger.staged != staged {
            self.announce_staged(ledger);
        }
        if !self.is_nested() {
            self.commit();
        }
    }

    /// During a load its keys may be yet to come.
    fn may_have_keys(&self, slot: Slot) -> bool {
        self.engine.state().contains(State::LOADING) || self.keys_in_slot(slot) > 0
    }

    /// A candidate is a primary by the map, and can log nothing.
    fn may_discard(&self, ledger: &Ledger, slot: Slot) -> bool {
        !ledger.pinned.contains(slot) && !self.engine.state().contains(State::QUORUM | State::REPLICA)
    }

    /// Dooms the keys of those of these slots that are another shard's. Everything must be held.
    pub fn doom_slots(&mut self, slots: &SlotSet) {
        let mut ledger = self.engine.cluster().ledger.lock();
        for slot in slots.iter() {
            if !ledger.map.keeps(slot) && self.may_have_keys(slot) {
                ledger.doomed.set(slot, true);
                self.hide_if_stray(&ledger, slot);
            }
        }
    }

    /// Deletes some of a slot's keys with no notification, logs that, and counts them. Its partition must be held.
    pub(crate) fn discard_some(&mut self, slot: Slot) -> usize {
        let partition = self.partition(slot.partition());
        let Some(db) = partition.databases().find(|&db| partition.slot_len(db, slot) > 0) else { return 0 };
        let names: Vec<Box<[u8]>> =
            partition.slot_entries(db, slot).take(KEYS_IN_STEP).map(|entry| entry.key().into()).collect();
        names.iter().for_each(|name| self.discard(db, Key::new(name)));
        self.log_also(db, &[&b"UNLINK"[..]].into_iter().chain(names.iter().map(|name| &**name)).collect::<Vec<_>>());
        self.count(Count::Changes, names.len());
        names.len()
    }

    /// Dooms the keys that were loaded for the slots of other nodes, as a crash in the middle of a move leaves them.
    /// Everything must be held.
    pub fn sweep_strays(&mut self) {
        let mut ledger = self.engine.cluster().ledger.lock();
        let map = ledger.map.clone();
        if map.primary.is_some() {
            return;
        }
        for slot in Slot::all().filter(|&slot| map.owners[slot.index()].is_some() && !map.keeps(slot)) {
            if self.keys_in_slot(slot) > 0 {
                ledger.doomed.set(slot, true);
                self.hide_if_stray(&ledger, slot);
            }
        }
    }

    /// Does a worker's share of the deleting for about `budget` nanoseconds, and tells whether more remains.
    pub(crate) fn discard_strays(&mut self, budget: u64) -> bool {
        let (cluster, started) = (self.engine.cluster(), self.clock.read());
        let (doomed, is_primary) = {
            let ledger = cluster.ledger.lock();
            (ledger.doomed.without(&ledger.pinned), ledger.map.primary.is_none())
        };
        let (workers, worker) = (self.engine.workers, self.session.worker);
        for slot in doomed.iter().filter(|slot| slot.partition().index() % workers == worker) {
            self.access.lock([slot.partition()]);
            while is_primary && self.may_remove_keys() && self.discard_some(slot) > 0 {
                self.commit();
                if self.clock.read() - started > budget {
                    self.finish();
                    return true;
                }
            }
            if self.keys_in_slot(slot) == 0 && !self.engine.state().intersects(State::PAUSED | State::LOADING) {
                self.forget_doomed(slot);
            }
            self.finish();
        }
        false
    }

    fn forget_doomed(&mut self, slot: Slot) {
        let cluster = self.engine.cluster();
        let mut ledger = cluster.ledger.lock();
        ledger.doomed.set(slot, false);
        let was_staged = ledger.staged.set(slot, false);
        self.hide_if_stray(&ledger, slot);
        if was_staged && ledger.doomed.first_shared(&ledger.staged).is_none() {
            self.announce_staged(&ledger);
        }
        cluster.changes.send_replace(());
    }
}
