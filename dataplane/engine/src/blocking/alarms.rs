//! Waiting commands that are run again though no key has changed: when their time comes, or when a handler says so.

use redshank_store::{DbIndex, Key, Millis, PartitionId};

use super::Waiter;
use crate::Context;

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
    pub(crate) fn ring_alarms(&mut self, id: PartitionId) {
        let now = self.now();
        let waiters = self.access.get_mut(id).interests().map(|it| &mut it.waiters);
        let Some(waiters) = waiters.filter(|it| it.alarm.is_some_and(|alarm| alarm <= now)) else { return };
        for (key, queue) in &mut waiters.queues {
            if queue.alarm.take_if(|alarm| *alarm <= now).is_some() {
                let mut databases: Vec<DbIndex> = queue.waiters.iter().map(|waiter| waiter.db).collect();
                databases.sort_unstable();
                databases.dedup();
                self.ready.extend(databases.into_iter().map(|db| (db, key.clone())));
            }
        }
        waiters.alarm = waiters.queues.values().filter_map(|queue| queue.alarm).min();
    }
}
