//! The work that no command asks for: removing keys whose time has passed, and keeping within limits.

use std::{cell::Cell, time::Duration};

use redshank_store::{Key, Mover, PartitionId, Progress};

use crate::{Context, Engine, Session, State, stats::Count};

/// How many cells of the expiry index are swept under one lock.
const CELLS_IN_STEP: usize = 16;
/// How many fields of one hash are removed under one lock.
const FIELDS_IN_STEP: usize = 1024;

impl Engine {
    /// Does a worker's share of the upkeep for about `budget`, and tells whether more remains.
    pub fn upkeep(&self, session: &mut Session, budget: Duration) -> bool {
        if self.state().contains(State::PAUSED) {
            self.current_pause();
        }
        self.settle_hot_keys();
        let mut cx = Context::new(self, session);
        // It waits only briefly for the gate, so that this worker can answer INFO during a long script.
        let has_waited = Cell::new(false);
        if self.state().contains(State::LOADING) || !cx.access.enter(|| has_waited.replace(true)) {
            return false;
        }
        cx.limit_tracked_keys();
        let is_evicting = cx.make_room_without_waiting() && cx.is_over_memory_limit() && cx.may_remove_keys();
        let (started, has_more) = (cx.clock.read(), cx.expire_due_keys(budget.as_nanos() as u64));
        if let millis @ 1.. = (cx.clock.read() - started) / 1_000_000 {
            self.record_spike("expire-cycle", millis);
        }
        let is_discarding = self.is_clustered() && cx.discard_strays(budget.as_nanos() as u64);
        is_evicting || has_more || is_discarding
    }

    /// Takes one step of defragmentation in a partition, and tells where to go on. While a script is busy it stays put.
    pub fn defragment(
        &self,
        session: &mut Session,
        id: PartitionId,
        at: Progress,
        mover: &mut Mover,
    ) -> Option<Progress> {
        let mut cx = Context::new(self, session);
        if !cx.enter() {
            return Some(at);
        }
        cx.access.lock([id]);
        let next = cx.access.get_mut(id).data.defragment(at, mover);
        cx.count(Count::DefragHits, mover.take_count());
        next
    }
}

impl Context<'_> {
    fn expire_due_keys(&mut self, budget: u64) -> bool {
        if self.engine.state().contains(State::NO_ACTIVE_EXPIRY) {
            return false;
        }
        let (workers, worker, start) = (self.engine.workers, self.session.worker, fastrand::u8(..));
        let own = PartitionId::all()
            .map(|id| PartitionId(id.0.wrapping_add(start)))
            .filter(|id| id.index() % workers == worker);
        let started = self.clock.reading;
        for id in own {
            while self.expire_some(id) {
                if self.clock.read() - started > budget {
                    self.count(Count::ExpiryTimeCaps, 1);
                    self.count(Count::ExpiryNanos, (self.clock.reading - started) as usize);
                    return true;
                }
            }
        }
        self.count(Count::ExpiryNanos, (self.clock.reading - started) as usize);
        false
    }

    /// Takes one step in a partition, and tells whether anything there was due.
    fn expire_some(&mut self, id: PartitionId) -> bool {
        let now = self.now();
        let (mut is_idle, has_waited) = (false, Cell::new(false));
        self.access.glance(id, |shard| is_idle = !shard.has_interests() && !shard.data.next_due().has_passed(now));
        // A partition that a slow command has is left for the next turn.
        if is_idle || !self.access.lock_unless([id], || has_waited.replace(true)) {
            return false;
        }
        let is_due = self.may_remove_keys() && self.partition(id).next_due().has_passed(now);
        let mut keys = Vec::new();
        for db in self.partition(id).databases().filter(|_| is_due) {
            self.access.get_mut(id).data.collect_due(db, now, CELLS_IN_STEP, &mut keys);
            for key in keys.drain(..) {
                let key = Key::new(&key);
                if let Some(at) = self.locate(db, key) {
                    self.access.get_mut(id).data.requeue(at);
                    self.remove_expired_fields(db, key, at, |hash| hash.remove_expired(now, FIELDS_IN_STEP));
                    self.remove_lapsed_records(db, key);
                }
                self.commit();
            }
        }
        self.ring_alarms(id);
        let had_local = self.expire_local(id);
        self.finish();
        is_due || had_local
    }
}
