//! The commit watermark, and what each key's reader must wait for.
//!
//! A write *stamps* its keys with its place in the log, before it lets go of them. Keys share a fixed number of stamps,
//! so a read now and then waits for a write to another key, and never fails to wait for one to its own.

use std::{
    sync::{
        OnceLock,
        atomic::{AtomicU64, Ordering},
    },
    thread::Thread,
};

use redshank_node::{Agreement, Commit, Gate, Mark, Verdict};
use redshank_store::Key;
use tokio::sync::{Notify, watch};

use super::NotDurable;

const STAMPS: usize = 1 << 15;

/// Which stamp is a key's.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Stamp(u16);

impl Stamp {
    #[inline]
    pub fn of(key: Key) -> Self {
        Self(key.fingerprint() % STAMPS as u16)
    }
}

pub struct Watermark {
    commit: watch::Sender<Commit>,
    /// That of `commit`, for the hot path.
    safe: AtomicU64,
    /// They take no memory until there is a log.
    stamps: OnceLock<Box<[AtomicU64]>>,
    /// The last write that may have changed any key.
    sweeping: AtomicU64,
    writer: OnceLock<Thread>,
    wanted: Notify,
}

impl Default for Watermark {
    fn default() -> Self {
        Self {
            commit: watch::Sender::default(),
            safe: Commit::default().safe().0.into(),
            stamps: OnceLock::new(),
            sweeping: 0.into(),
            writer: OnceLock::new(),
            wanted: Notify::new(),
        }
    }
}

impl Watermark {
    #[inline]
    pub fn safe(&self) -> Mark {
        Mark(self.safe.load(Ordering::Acquire))
    }

    pub fn commit(&self) -> Commit {
        *self.commit.borrow()
    }

    pub fn set_gate(&self, gate: Gate, has_failed: bool) {
        self.change(|commit| (commit.gate, commit.has_failed) = (gate, has_failed));
    }

    /// A start would load the log this far, or after a loss of power as far as `synced`.
    pub fn advance(&self, written: Mark, synced: Mark) {
        self.change(|it| (it.written, it.synced) = (it.written.max(written), it.synced.max(synced)));
    }

    /// Has later writes wait for a majority as well, or no longer. Those up to `end` are excused.
    pub(super) fn require_agreement(&self, is_required: bool, end: Mark) {
        self.change(|commit| commit.agreement = is_required.then_some(Agreement { reached: end, ..<_>::default() }));
    }

    /// A majority has the log this far.
    pub fn agree(&self, reached: Mark) {
        self.change(|commit| commit.agreement.iter_mut().for_each(|it| it.reached = it.reached.max(reached)));
    }

    /// While it is set, whoever waits for a majority is closed.
    pub fn set_stalled(&self, is_stalled: bool) {
        self.change(|commit| commit.agreement.iter_mut().for_each(|it| it.is_stalled = is_stalled));
    }

    /// The writes up to `end` that no majority is known to have are gone.
    pub(super) fn void(&self, end: Mark) {
        self.change(|commit| commit.agreement.iter_mut().for_each(|it| it.void = (it.reached, end)));
    }

    /// Resolves when somebody has begun to wait for a majority. It is for one listener.
    pub async fn wanted(&self) {
        self.wanted.notified().await;
    }

    pub fn has_waiters(&self) -> bool {
        self.commit.receiver_count() > 0
    }

    fn change(&self, change: impl FnOnce(&mut Commit)) {
        self.commit.send_if_modified(|commit| {
            let before = *commit;
            change(commit);
            self.safe.store(commit.safe().0, Ordering::Release);
            let news = |it: &Commit| (it.safe(), it.gate, it.has_failed, it.agreement);
            news(commit) != news(&before)
        });
    }

    /// Names the thread that advances the watermark. It is unparked whenever somebody begins to wait.
    pub fn set_writer(&self, thread: Thread) {
        self.writer.get_or_init(|| thread);
    }

    pub fn wake_writer(&self) {
        self.writer.get().into_iter().for_each(Thread::unpark);
    }

    /// Waits until what reveals the write at `mark` may be sent, however long the log may fail for.
    /// It fails only if the write has gone with its data.
    pub async fn reached(&self, mark: Mark) -> Result<(), NotDurable> {
        let commit = self.until(mark, |it| it.verdict(mark, false) == Verdict::Send || it.is_void(mark)).await;
        if commit.is_void(mark) { Err(NotDurable) } else { Ok(()) }
    }

    /// Waits until there is another verdict than to wait. `is_own` says that the write is the receiver's.
    pub async fn verdict(&self, mark: Mark, is_own: bool) -> Verdict {
        self.until(mark, |commit| commit.verdict(mark, is_own) != Verdict::Wait).await.verdict(mark, is_own)
    }

    async fn until(&self, mark: Mark, holds: impl Fn(&Commit) -> bool) -> Commit {
        let mut commit = self.commit.subscribe();
        let now = *commit.borrow();
        if holds(&now) {
            return now;
        }
        if now.local() < mark {
            self.wake_writer();
        }
        if now.agreement.is_some() {
            self.wanted.notify_one();
        }
        *commit.wait_for(holds).await.expect("the sender is borrowed meanwhile")
    }

    #[inline]
    fn stamps(&self) -> &[AtomicU64] {
        self.stamps.get_or_init(|| (0..STAMPS).map(|_| AtomicU64::new(0)).collect())
    }

    #[inline]
    pub(super) fn stamp(&self, stamp: Stamp, mark: Mark) {
        self.stamps()[usize::from(stamp.0)].fetch_max(mark.0, Ordering::Relaxed);
    }

    pub(super) fn stamp_all(&self, mark: Mark) {
        self.sweeping.fetch_max(mark.0, Ordering::Relaxed);
    }

    /// The last write to a key with this stamp. The key's lock orders it.
    #[inline]
    pub(super) fn stamped(&self, stamp: Stamp) -> Mark {
        Mark(self.stamps()[usize::from(stamp.0)].load(Ordering::Relaxed))
    }

    #[inline]
    pub(super) fn stamped_all(&self) -> Mark {
        Mark(self.sweeping.load(Ordering::Relaxed))
    }

    pub(super) fn forget_stamps(&self) {
        let stamps = self.stamps.get().into_iter().flatten();
        stamps.chain([&self.sweeping]).for_each(|stamp| stamp.store(0, Ordering::Relaxed));
    }
}
