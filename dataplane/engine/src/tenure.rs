//! Under a quorum, a primary reads and writes only while its host holds a lease from a majority.
//!
//! One look at the clock serves a whole batch: all of its requests had arrived by then, so each can count as of then.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use nix::time::ClockId;
use redshank_resp::Request;
use tokio::sync::watch;

use crate::{
    Context, Error, Flow, Held, LateReply, Origin, Result, State,
    command::{Command, Flags},
};

/// The commands that tell of the data, or change it.
const DATA: Flags = Flags::WRITE.union(Flags::READONLY).union(Flags::SCRIPT);

const DEMOTED: Error = Error::fixed("READONLY This server is no longer the primary. Connect again.");

/// Milliseconds on a clock that nobody sets, and that runs on while the machine is suspended.
#[inline]
pub fn steady_millis() -> u64 {
    #[cfg(target_os = "linux")]
    let clock = ClockId::CLOCK_BOOTTIME;
    #[cfg(not(target_os = "linux"))]
    let clock = ClockId::CLOCK_MONOTONIC;
    let now = clock.now().expect("the system has this clock");
    now.tv_sec() as u64 * 1000 + now.tv_nsec() as u64 / 1_000_000
}

#[derive(Default)]
pub struct Tenure {
    /// By [`steady_millis`].
    until: AtomicU64,
    /// What commands are told after that. With nothing, they wait.
    refusal: watch::Sender<Option<Error>>,
    /// The last client that had connected when this server ceased to be the primary.
    last_dismissed: AtomicU64,
}

impl Tenure {
    /// Calls must not overlap.
    pub fn set(&self, until: u64, refusal: Option<Error>) {
        self.until.store(until, SeqCst);
        self.refusal.send_replace(refusal);
    }

    /// Has the commands that wait look again.
    pub fn wake(&self) {
        self.refusal.send_modify(|_| ());
    }

    #[inline]
    pub fn holds(&self) -> bool {
        steady_millis() < self.until.load(SeqCst)
    }
}

impl Held<'_, '_> {
    /// The present clients came for a primary, and must not be given a replica's older data. Each still gets the replies
    /// that it is owed, and is closed at its next read or write.
    pub fn dismiss_clients(&self) {
        let last = self.engine.clients.all().iter().map(|peer| peer.id.0).max().unwrap_or_default();
        self.engine.tenure.last_dismissed.store(last, SeqCst);
    }
}

impl Context<'_> {
    /// Tells whether a client's command must wait for a lease, or fails if it cannot have one.
    #[inline]
    pub(crate) fn awaits_tenure(&mut self, flags: Flags, state: State) -> Result<bool> {
        if !(flags.intersects(DATA) || (flags.contains(Flags::EXEC) && self.transaction_may_read())) {
            return Ok(false);
        }
        if !state.contains(State::REPLICA) && (self.has_tenure || self.engine.tenure.holds()) {
            self.has_tenure = true;
            return Ok(false);
        }
        if state.contains(State::CHOSEN) { self.wait_for_tenure(state) } else { self.check_dismissal().map(|()| false) }
    }

    /// Whether EXEC can tell of the data in a way that its flags do not show.
    fn transaction_may_read(&self) -> bool {
        let has_script = self.session.transaction.as_ref().is_some_and(|it| it.any_has.contains(Flags::SCRIPT));
        has_script || !self.session.watched.is_empty()
    }

    /// Whether a queued command would write after an earlier one has ended this server's term. No log would have it.
    pub(crate) fn would_write_outside_quorum(&self, command: &Command, request: &Request) -> bool {
        self.session.origin == Origin::Client
            && self.engine.state().contains(State::QUORUM | State::REPLICA)
            && self.flags_of(command, request).contains(Flags::WRITE)
    }

    #[cold]
    fn wait_for_tenure(&mut self, state: State) -> Result<bool> {
        // Subscribing comes before the second look, so that no renewal is missed.
        let mut changes = self.engine.tenure.refusal.subscribe();
        let refusal = changes.borrow_and_update().clone();
        if !state.contains(State::REPLICA) && self.engine.tenure.holds() {
            return Ok(false);
        }
        if let Some(refusal) = refusal {
            // A Service may have moved on to another primary.
            self.settings().is_run_by_sentinels().then(|| self.then(Flow::Close));
            return Err(refusal);
        }
        self.then(Flow::Await(Box::pin(async move {
            let _ = changes.changed().await;
            Box::new(|_: &mut _| {}) as LateReply
        })));
        Ok(true)
    }

    /// A cluster redirects such clients, and so does a replica those that understand it.
    fn check_dismissal(&mut self) -> Result {
        let is_dismissed = self.session.peer.id.0 <= self.engine.tenure.last_dismissed.load(SeqCst);
        if is_dismissed && !self.engine.is_clustered() && !self.session.can_redirect && !self.session.reads_from_replica
        {
            self.then(Flow::Close);
            return Err(DEMOTED);
        }
        Ok(())
    }
}
