//! A partition's lock, which readers can pass without writing to it.
//!
//! A latch that has only been read for a while *opens*. A reader of an open latch takes no lock, and leaves a *mark* in a
//! cache line of its own. A writer takes the lock, closes the latch, and waits until no thread has a mark on it. A thread
//! never waits for a partition while it has a mark, so that wait lasts one command.

use std::{
    sync::atomic::{
        AtomicBool, AtomicU16, AtomicU64,
        Ordering::{Relaxed, Release, SeqCst},
    },
    time::Duration,
};

use parking_lot::lock_api::RawMutex as _;

use super::{locks::sleep_for, sleeper::SleeperLock};
use crate::{PARTITIONS, PartitionId};

/// How often a writer looks at the marks before it sleeps between looks, and for how long it then sleeps.
const LOOKS: usize = 200;
const NAP: Duration = Duration::from_micros(50);
/// Two to this power of spins take a few microseconds.
const LONGEST_PAUSE: u32 = 8;

pub(super) struct Latch {
    pub lock: SleeperLock,
    /// These two change only under the lock.
    is_open: AtomicBool,
    reads_in_a_row: AtomicU16,
}

impl Default for Latch {
    fn default() -> Self {
        Self { lock: SleeperLock::INIT, is_open: AtomicBool::new(false), reads_in_a_row: AtomicU16::new(0) }
    }
}

impl Latch {
    /// Takes the lock. Fails only if the wait is long and `give_up` says so.
    #[inline]
    pub fn lock_unless(&self, give_up: impl Fn() -> bool) -> bool {
        self.lock.try_lock() || self.back_off() || sleep_for(&self.lock, give_up)
    }

    /// Most commands end sooner than a thread can sleep and wake. The pauses grow, because two workers that took turns at
    /// a hot key would pass its cache lines to and fro for every command.
    #[cold]
    fn back_off(&self) -> bool {
        (2..=LONGEST_PAUSE).any(|doublings| {
            (0..1 << doublings).for_each(|_| std::hint::spin_loop());
            !self.lock.is_locked() && self.lock.try_lock()
        })
    }

    /// A reader that has left its mark, and then finds this true, may go on.
    #[inline]
    pub fn is_open(&self) -> bool {
        self.is_open.load(SeqCst)
    }

    /// Counts a read under the lock, and opens the latch after `enough` of them.
    #[inline]
    pub fn count_read(&self, enough: u16) {
        match self.reads_in_a_row.load(Relaxed) {
            reads if reads >= enough => self.is_open.store(true, Release),
            reads => self.reads_in_a_row.store(reads + 1, Relaxed),
        }
    }

    /// Readies it for a write, under the lock, unless `has_readers`.
    #[inline]
    pub fn try_close(&self, has_readers: impl Fn() -> bool) -> bool {
        self.reads_in_a_row.store(0, Relaxed);
        if !self.is_open.load(Relaxed) {
            return true;
        }
        self.is_open.store(false, SeqCst);
        let stays_open = has_readers();
        self.is_open.store(stays_open, Release);
        !stays_open
    }

    /// The same, waiting for the readers.
    #[inline]
    pub fn close(&self, has_readers: impl Fn() -> bool) {
        self.reads_in_a_row.store(0, Relaxed);
        if self.is_open.load(Relaxed) {
            self.is_open.store(false, SeqCst);
            wait_out(has_readers);
        }
    }
}

#[cold]
fn wait_out(has_readers: impl Fn() -> bool) {
    for looks in (0..).take_while(|_| has_readers()) {
        if looks < LOOKS { std::hint::spin_loop() } else { std::thread::sleep(NAP) }
    }
}

/// The partitions that the holder of one gate reads without their locks.
#[derive(Default)]
pub(super) struct Marks([AtomicU64; PARTITIONS / 64]);

impl Marks {
    #[inline]
    pub fn add(&self, id: PartitionId) {
        self.0[id.index() / 64].fetch_or(1 << (id.0 % 64), SeqCst);
    }

    #[inline]
    pub fn clear(&self) {
        self.0.iter().for_each(|word| word.store(0, Release));
    }

    #[inline]
    pub fn has(&self, id: PartitionId) -> bool {
        self.0[id.index() / 64].load(SeqCst) & (1 << (id.0 % 64)) != 0
    }
}
