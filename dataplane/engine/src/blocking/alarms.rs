//! Waiting commands that are run again though no key has changed: when their time comes, or when a handler says so.

use redshank_store::{DbIndex, Key, Millis, PartitionId};

use super::{Queue, Waiter, Waiters};
use crate::{Context, State};

impl Context<'_> {
    /// Has the commands that wait for a key run again, after a change that is not announced.
    pub(crate) fn rerun_waiters(&mut self, key: Key) {
        let (db, interests) = (self.session.db, self.access.get_mut(key.partition()).interests());
        if interests.is_some_and(|it| it.waiters.has(db, key.bytes())) {
            self.ready.push((db, key.bytes().into()));
        }
    }

    /// One of a waiter's keys is enough to run it. Its locks must be held.
    pub(super) fn set_alarm(&mut self, waiter: &Waiter, instant: Option<Millis>) {
        let Some((key, instant)) = waiter.on.keys.first().zip(instant) else { return };
        let interests = self.access.get_mut(Key::new(key).partition()).interests();
        if let Some(waiters) = interests.map(|it| &mut it.waiters)
            && let Some(queue) = waiters.queues.get_mut(key)
        {
            for alarm in [&mut queue.alarm, &mut waiters.alarm] {
                *alarm = Some(alarm.map_or(instant, |other| other.min(instant)));
            }
        }
    }

    /// Readies the keys of a partition whose alarms are due. The commands that go on waiting set theirs again.
    ///
    /// They will write, and no request has been admitted for that. So an alarm stays due while a write would be refused or held.
    pub(crate) fn ring_alarms(&mut self, id: PartitionId) {
        let now = self.now();
        let is_due = |alarm: Option<Millis>| alarm.is_some_and(|alarm| alarm <= now);
        if !self.waiters_of(id).is_some_and(|waiters| is_due(waiters.alarm)) || !self.takes_writes() {
            return;
        }
        let is_wide = |queue: &Queue| is_due(queue.alarm) && queue.wide > 0;
        if self.waiters_of(id).is_some_and(|waiters| waiters.queues.values().any(is_wide)) {
            // The state can change while the locks are awaited.
            self.access.insist_on_everything();
            if !self.takes_writes() {
                return;
            }
        }
        let queues = self.waiters_of(id).into_iter().flat_map(|waiters| &waiters.queues);
        let mut due: Vec<(DbIndex, Box<[u8]>)> = Vec::new();
        for (key, queue) in queues.filter(|(_, queue)| is_due(queue.alarm)) {
            let mut databases: Vec<DbIndex> = queue.waiters.iter().map(|waiter| waiter.db).collect();
            databases.sort_unstable();
            databases.dedup();
            due.extend(databases.into_iter().map(|db| (db, key.clone())));
        }
        due.retain(|(db, key)| !self.engine.is_clustered() || self.would_route_write(*db, Key::new(key)));
        let Some(waiters) = self.waiters_of(id) else { return };
        for (_, key) in &due {
            waiters.queues.get_mut(key).into_iter().for_each(|queue| queue.alarm = None);
        }
        waiters.alarm = waiters.queues.values().filter_map(|queue| queue.alarm).min();
        self.ready.extend(due);
    }

    fn waiters_of(&mut self, id: PartitionId) -> Option<&mut Waiters> {
        self.access.get_mut(id).interests().map(|it| &mut it.waiters)
    }

    fn takes_writes(&self) -> bool {
        let state = self.engine.state();
        let barring = State::LOADING | State::REPLICA | State::COPYING | State::PAUSED;
        !state.intersects(barring | State::WRITES_REFUSED | State::LOCKED_OUT)
            && (!state.contains(State::QUORUM) || self.engine.tenure.holds())
    }
}
