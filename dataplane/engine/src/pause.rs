//! Pauses: clients wait, with their commands unrun, and no key expires or is evicted.

use parking_lot::Mutex;
use redshank_store::Millis;
use tokio::sync::{Notify, futures::Notified};

use crate::{Engine, State, now};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum PauseMode {
    Writes,
    All,
}

/// Each reason has a pause of its own, and the strictest of them holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PauseReason {
    Client,
    Shutdown,
    Failover,
    Reload,
}

#[derive(Clone, Copy, Debug)]
pub struct Pause {
    pub reason: PauseReason,
    pub mode: PauseMode,
    pub until: Millis,
}

#[derive(Default)]
pub(crate) struct Pauses {
    active: Mutex<Vec<Pause>>,
    ended: Notify,
}

impl Engine {
    /// Starts a pause, or makes the one for this reason longer and stricter. Commands that hold their locks already
    /// go on, so a caller who needs stillness takes the whole keyspace afterwards.
    pub fn pause(&self, reason: PauseReason, mode: PauseMode, until: Millis) {
        self.current_pause();
        let mut active = self.pauses.active.lock();
        match active.iter_mut().find(|pause| pause.reason == reason) {
            Some(pause) => (pause.mode, pause.until) = (pause.mode.max(mode), pause.until.max(until)),
            None => active.push(Pause { reason, mode, until }),
        }
        self.set_state(State::PAUSED, true);
    }

    pub fn unpause(&self, reason: PauseReason) {
        self.end_pauses(|pause| pause.reason == reason);
    }

    pub fn is_paused_for(&self, reason: PauseReason) -> bool {
        self.state().contains(State::PAUSED) && self.pauses.active.lock().iter().any(|pause| pause.reason == reason)
    }

    /// The strictest pause that holds now.
    pub fn current_pause(&self) -> Option<Pause> {
        let now = now();
        self.end_pauses(|pause| pause.until <= now)
    }

    fn end_pauses(&self, has_ended: impl Fn(&Pause) -> bool) -> Option<Pause> {
        let mut active = self.pauses.active.lock();
        if active.extract_if(.., |pause| has_ended(pause)).count() > 0 {
            self.set_state(State::PAUSED, !active.is_empty());
            self.pauses.ended.notify_waiters();
        }
        active.iter().copied().max_by_key(|pause| (pause.mode, pause.until))
    }

    /// Resolves when any pause ends after this call.
    pub fn pause_ended(&self) -> Notified<'_> {
        self.pauses.ended.notified()
    }
}
