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

use redshank_node::{Commit, Gate, Mark, Verdict};
use redshank_store::Key;
use tokio::sync::watch;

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
}

impl Default for Watermark {
    fn default() -> Self {
        Self {
            commit: watch::Sender::default(),
            safe: Commit::default().safe().0.into(),
            stamps: OnceLock::new(),
            sweeping: 0.into(),
            writer: OnceLock::new(),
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

    fn change(&self, change: impl FnOnce(&mut Commit)) {
        self.commit.send_if_modified(|commit| {
            let before = *commit;
            change(commit);
            self.safe.store(commit.safe().0, Ordering::Release);
            (commit.safe(), commit.gate, commit.has_failed) != (before.safe(), before.gate, before.has_failed)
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
    pub async fn reached(&self, mark: Mark) {
        self.until(|commit| commit.verdict(mark, false) == Verdict::Send).await;
    }

    /// Waits until there is another verdict than to wait. `is_own` says that the write is the receiver's.
    pub async fn verdict(&self, mark: Mark, is_own: bool) -> Verdict {
        self.until(|commit| commit.verdict(mark, is_own) != Verdict::Wait).await.verdict(mark, is_own)
    }

    async fn until(&self, holds: impl Fn(&Commit) -> bool) -> Commit {
        let mut commit = self.commit.subscribe();
        if !holds(&commit.borrow()) {
            self.wake_writer();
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
