//! Works out which write a client's output could reveal, so that its connection can wait for the watermark.
//!
//! A reply reveals the client's own writes, and the last write to each key that it names. A message is put in its
//! receiver's mailbox before its sender's writes are logged, so it comes with a [`Receipt`] that is filled in afterwards.

use std::{cell::OnceCell, sync::Arc};

use redshank_node::{Mark, Verdict};
use redshank_resp::Request;
use redshank_store::{Drift, Key};
use smallvec::SmallVec;
use tokio::sync::SetOnce;

use super::{Audience, watermark::Stamp};
use crate::{
    Context, Engine, Held, Origin, Peer, State,
    command::{Command, Flags},
};

/// A command that changes more keys than this counts as changing all of them.
const MOST_STAMPS: usize = 4096;

/// The write that the messages of one batch could reveal, once the batch has ended.
#[derive(Clone, Default)]
pub struct Receipt(Arc<SetOnce<Mark>>);

impl Receipt {
    pub(crate) fn mark(&self) -> Option<Mark> {
        self.0.get().copied()
    }

    pub(crate) fn is(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }

    pub async fn filled(&self) -> Mark {
        *self.0.wait().await
    }
}

/// The write that some output would reveal could not be made safe.
#[derive(Debug)]
pub struct NotDurable;

#[derive(Default)]
pub(crate) struct Reveals {
    mark: Mark,
    /// The keys of the writes that are not in the journal yet.
    changed: SmallVec<[Stamp; 8]>,
    has_changed_all: bool,
    has_logged: bool,
    receipt: OnceCell<Receipt>,
}

impl Reveals {
    fn change(&mut self, stamp: Stamp) {
        self.has_changed_all |= self.changed.len() > MOST_STAMPS;
        self.changed.extend((!self.has_changed_all).then_some(stamp));
    }

    #[inline]
    pub(super) fn has_write(&self) -> bool {
        !self.changed.is_empty() || self.has_changed_all
    }
}

/// Whether a command can tell of keys that it does not name. Those of a script or a transaction count one by one.
fn reaches_any_key(command: &Command) -> bool {
    let is_data = command.has(Flags::READONLY | Flags::WRITE) && !command.has(Flags::SCRIPT);
    (is_data && (command.has(Flags::EVERYTHING) || command.keys.is_empty())) || command.name.ends_with("keysinslot")
}

/// `keys` are the request's, if they have been hashed.
#[inline]
fn for_each_stamp(command: &Command, request: &Request, keys: &[Key], mut visit: impl FnMut(Stamp)) {
    match keys {
        [] => command.visit_keys(request, |key, _| visit(Stamp::of(Key::new(key)))),
        keys => keys.iter().for_each(|key| visit(Stamp::of(*key))),
    }
}

impl Context<'_> {
    /// Whether this session's doings concern the watermark. What a primary sends has passed the primary's own,
    /// unless it is on its way to a majority.
    #[inline]
    pub(crate) fn is_guarded(&self) -> bool {
        let state = self.engine.state();
        state.intersects(State::APPENDING | State::QUORUM)
            && (self.session.to_forward.is_none() || state.contains(State::QUORUM))
            && self.session.audience.contains(Audience::FILE)
    }

    /// The last write that a request's reply could tell of. Its keys must be locked.
    pub(crate) fn last_write_seen_by(&self, command: &Command, request: &Request, keys: &[Key]) -> Mark {
        let watermark = &self.engine.watermark;
        if reaches_any_key(command) {
            return self.engine.journal.last_own_write();
        }
        // A change of the functions counts as one of all keys.
        let mut last = (command.group == "scripting").then_some(Mark(0));
        for_each_stamp(command, request, keys, |stamp| last = last.max(Some(watermark.stamped(stamp))));
        last.map_or(Mark(0), |last| last.max(watermark.stamped_all()))
    }

    /// Notes what a command that has just run has read and changed.
    #[inline]
    pub(crate) fn note_command(&mut self, command: &Command, request: &Request, keys: &[Key], has_changed: bool) {
        // While every write is safe, a read has nothing to wait for.
        if has_changed || self.engine.journal.last_own_write() > self.engine.watermark.safe() {
            self.note_keys(command, request, keys, has_changed);
        }
    }

    fn note_keys(&mut self, command: &Command, request: &Request, keys: &[Key], has_changed: bool) {
        self.reveals.mark = self.reveals.mark.max(self.last_write_seen_by(command, request, keys));
        if !has_changed {
            return;
        }
        let reveals = &mut self.reveals;
        reveals.has_changed_all |= command.keys.is_empty() || reveals.changed.len() > MOST_STAMPS;
        if !reveals.has_changed_all {
            for_each_stamp(command, request, keys, |stamp| reveals.changed.push(stamp));
        }
    }

    /// Notes a client's change to keys that its command does not name, and that the context logs by itself.
    pub(crate) fn note_sweep(&mut self) {
        self.session.has_written = true;
        self.reveals.has_changed_all |= self.is_guarded();
    }

    /// Notes that a command may have read any key, before it gives up its gate. Whoever then discards a write that it could
    /// have seen closes its client.
    pub(crate) fn note_reading(&self) {
        if self.is_guarded() {
            self.session.peer.reveal(self.engine.journal.last_own_write());
        }
    }

    /// Notes that a redirection tells that a key has left. It must be locked.
    pub(crate) fn note_absence(&self, key: Key) {
        if self.is_guarded() {
            self.session.peer.reveal(self.last_write_to(key));
        }
    }

    /// Notes that EXEC's reply tells whether the watched keys have changed. They must be locked.
    pub(crate) fn note_watched(&mut self) {
        if self.is_guarded() {
            let marks = self.session.watched.iter().map(|watched| self.last_write_to(Key::new(&watched.key)));
            self.reveals.mark = marks.fold(self.reveals.mark, Mark::max);
        }
    }

    /// Notes that the events of a lapse or an eviction tell of a key which the client's command need not name.
    pub(crate) fn note_removal(&mut self, key: Key) {
        // A successor has another clock and other memory, so under a quorum the removal is a write like any.
        if self.engine.state() & (State::QUORUM | State::REPLICA) == State::QUORUM {
            self.reveals.change(Stamp::of(key));
        }
        if self.session.origin == Origin::Client && self.is_guarded() {
            self.reveals.mark = self.reveals.mark.max(self.last_write_to(key));
        }
    }

    fn last_write_to(&self, key: Key) -> Mark {
        self.engine.watermark.stamped(Stamp::of(key)).max(self.engine.watermark.stamped_all())
    }

    /// The effects so far end at `mark` in the log, and their keys are still locked.
    #[inline]
    pub(super) fn note_logged(&mut self, mark: Mark) {
        let (reveals, watermark) = (&mut self.reveals, &self.engine.watermark);
        reveals.has_logged = true;
        if reveals.has_write() {
            reveals.mark = reveals.mark.max(mark);
            reveals.changed.drain(..).for_each(|stamp| watermark.stamp(stamp, mark));
            if std::mem::take(&mut reveals.has_changed_all) {
                watermark.stamp_all(mark);
            }
        }
    }

    /// What must go with a message that is sent now. One who roams may yet change keys that the receiver could read,
    /// and changes that are not in the totals yet would be missing from its DBSIZE.
    pub(crate) fn receipt(&self) -> Option<&Receipt> {
        let is_uncounted = Drift::is_noted() && !self.access.holds_everything();
        (self.is_guarded() || self.access.is_roaming() || is_uncounted)
            .then(|| self.reveals.receipt.get_or_init(Receipt::default))
    }

    /// Has the session's connection wait for all that its commands so far have read and changed.
    #[inline]
    pub(crate) fn hold_output(&self) {
        if self.reveals.mark > Mark(0) {
            self.session.peer.reveal(self.reveals.mark);
        }
    }

    /// Ends a batch, before its gate is given up.
    #[inline]
    pub(crate) fn seal(&mut self) {
        self.hold_output();
        if let Some(receipt) = self.reveals.receipt.take() {
            self.fill(&receipt);
        }
    }

    #[cold]
    fn fill(&self, receipt: &Receipt) {
        // A key that lapses or is evicted may have been written just before.
        let tells_of_removal = self.session.origin == Origin::Server && self.reveals.has_logged;
        let mark = match tells_of_removal && !self.engine.watermark.commit().has_failed {
            true => self.engine.journal.last_own_write(),
            false => self.session.peer.revealed(),
        };
        let _ = receipt.0.set(mark);
    }
}

impl Held<'_, '_> {
    /// The data is about to be replaced. Whoever waits for a write that is not safe yet is closed, as it never will be.
    pub fn void_unsafe_writes(&mut self) {
        let engine = self.engine;
        self.close_those_beyond(engine.watermark.safe());
        engine.watermark.void(engine.journal.end().mark());
        engine.watermark.forget_stamps();
        engine.journal.forget_own_writes();
    }

    /// Closes the clients whose output tells of a later write.
    pub(super) fn close_those_beyond(&self, mark: Mark) {
        for peer in self.engine.clients.all() {
            peer.open_receipts();
            if peer.revealed() > mark {
                peer.kill();
            }
        }
    }
}

impl Engine {
    /// Whether all of a client's output so far may be sent.
    #[inline]
    pub fn may_send(&self, peer: &Peer) -> bool {
        !peer.has_receipts() && peer.revealed() <= self.watermark.safe()
    }

    /// Waits until the output that a client has now may be sent. `has_written` says that it acknowledges a write.
    pub async fn clearance(&self, peer: &Peer, has_written: bool) -> Result<(), NotDurable> {
        let mut mark = Mark(0);
        for receipt in peer.open_receipts() {
            mark = mark.max(receipt.filled().await);
        }
        peer.reveal(mark);
        match self.watermark.verdict(peer.revealed(), has_written).await {
            Verdict::Send => Ok(()),
            Verdict::Wait | Verdict::Close => Err(NotDurable),
        }
    }
}
