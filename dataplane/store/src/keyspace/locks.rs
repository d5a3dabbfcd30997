//! The locks that make every command atomic.
//!
//! A thread first takes its *gate*, which it keeps for a batch of commands, and then for each command the locks of that
//! command's partitions, in order. A thread that holds every gate has the keyspace to itself and needs no partition
//! lock. So taking everything costs one lock for each worker, and a single worker pays one lock for each batch.
//!
//! One thread at a time may *roam*: take partitions in any order, as it finds that it needs them. So that it never waits
//! in a circle, any other thread that has a partition and must wait for one more gives up what it has, and queues behind it.

use std::{
    cell::UnsafeCell,
    marker::PhantomData,
    sync::{
        OnceLock,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use parking_lot::lock_api::{RawMutex as _, RawMutexTimed};

use super::{
    access::Access,
    latch::{Latch, Marks},
    sleeper::SleeperLock,
};
use crate::{PARTITIONS, PartitionId};

/// How often a thread that waits for a lock asks whether to go on waiting.
const PATIENCE: Duration = Duration::from_millis(5);
/// A gate is mostly held for one batch, which takes less time than to put a thread to sleep and wake it.
const SPIN: Duration = Duration::from_micros(50);
/// To close a latch costs a cache miss for each gate, so it opens only after this many reads for each.
const READS_FOR_EACH_GATE: usize = 8;

#[repr(align(128))]
pub(super) struct Gate {
    pub lock: SleeperLock,
    pub marks: Marks,
}

impl Default for Gate {
    fn default() -> Self {
        Self { lock: SleeperLock::INIT, marks: Marks::default() }
    }
}

/// Tries for a lock for a short time, without sleeping.
#[cold]
fn spin(lock: &SleeperLock) -> bool {
    let started = Instant::now();
    while lock.is_locked() || !lock.try_lock() {
        if started.elapsed() > SPIN {
            return false;
        }
        (0..4).for_each(|_| std::hint::spin_loop());
    }
    true
}

#[repr(C, align(64))]
pub(super) struct Guarded<P> {
    pub latch: Latch,
    pub partition: UnsafeCell<P>,
}

/// All partitions. `P` is a [`Partition`](crate::Partition), with whatever else its lock should guard.
pub struct Keyspace<P> {
    pub(super) gates: Box<[Gate]>,
    pub(super) partitions: Box<[Guarded<P>; PARTITIONS]>,
    /// Held by the thread that roams.
    pub(super) roaming: Gate,
    pub(super) reads_to_open: u16,
    is_stuck: AtomicBool,
    when_stuck: OnceLock<Box<dyn Fn() + Send + Sync>>,
}

// SAFETY: a partition is changed only through an `Access` that has it to itself, as through a mutex. Several read one
// at a time only if `P` is `Sync`, which the methods that allow it ask for.
unsafe impl<P: Send> Sync for Keyspace<P> {}

impl<P: Default> Keyspace<P> {
    pub fn new(workers: usize) -> Self {
        // Background threads get a gate of their own, unless that would make a lone worker lock partitions.
        let gates = if workers > 1 { workers + 1 } else { 1 };
        Self {
            gates: (0..gates).map(|_| Gate::default()).collect(),
            partitions: Box::new(std::array::from_fn(|_| Guarded { latch: <_>::default(), partition: <_>::default() })),
            roaming: Gate::default(),
            reads_to_open: u16::try_from(gates * READS_FOR_EACH_GATE).unwrap_or(u16::MAX),
            is_stuck: AtomicBool::new(false),
            when_stuck: OnceLock::new(),
        }
    }
}

impl<P> Keyspace<P> {
    /// A way in for a worker. It holds nothing yet. A thread must not lock through two at once.
    #[inline]
    pub fn access(&self, worker: usize) -> Access<'_, P> {
        Access::new(self, if worker < self.gates.len() { worker } else { worker % self.gates.len() }, false)
    }

    /// A way in for a thread that is not a worker.
    pub fn background_access(&self) -> Access<'_, P> {
        self.access(self.gates.len() - 1)
    }

    /// Says whether some thread may keep its partitions for ever.
    pub fn set_stuck(&self, is_stuck: bool) {
        self.is_stuck.store(is_stuck, Relaxed);
    }

    /// What a worker does meanwhile, once, when it waits for a partition and cannot give up.
    pub fn when_stuck(&self, act: impl Fn() + Send + Sync + 'static) {
        self.when_stuck.get_or_init(|| Box::new(act));
    }

    /// The `give_up` of a thread that cannot.
    pub(super) fn persistence(&self, gate: usize) -> impl Fn() -> bool {
        let has_acted = std::cell::Cell::new(false);
        move || {
            if gate + 1 < self.gates.len() && self.is_stuck.load(Relaxed) && !has_acted.replace(true) {
                self.when_stuck.get().into_iter().for_each(|act| act());
            }
            false
        }
    }

    #[inline]
    pub(super) fn wait_for(&self, gate: &Gate, give_up: impl Fn() -> bool) -> bool {
        // A lone worker may share its core with the thread that has the gate.
        gate.lock.try_lock() || (self.gates.len() > 1 && spin(&gate.lock)) || sleep_for(&gate.lock, give_up)
    }

    #[inline]
    pub(super) fn latch(&self, id: PartitionId) -> &Latch {
        &self.partitions[id.index()].latch
    }

    /// Whether any thread reads a partition without its lock.
    pub(super) fn is_marked(&self, id: PartitionId) -> bool {
        self.gates.iter().any(|gate| gate.marks.has(id))
    }
}

#[cold]
pub(super) fn sleep_for(lock: &SleeperLock, give_up: impl Fn() -> bool) -> bool {
    while !give_up() {
        if lock.try_lock_for(PATIENCE) {
            return true;
        }
    }
    false
}

/// The whole keyspace, lent by its holder to threads of its own. They lock partitions against each other, and need no gates.
pub struct Loan<'k, P> {
    pub(super) keyspace: &'k Keyspace<P>,
    pub(super) lender: PhantomData<&'k mut ()>,
}

impl<P> Loan<'_, P> {
    /// A way in that cannot take everything, nor read without locks.
    pub fn access(&self) -> Access<'_, P> {
        Access::new(self.keyspace, self.keyspace.gates.len() - 1, true)
    }
}
