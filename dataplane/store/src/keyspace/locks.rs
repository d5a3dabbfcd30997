//! The locks that make every command atomic.
//!
//! A thread first takes its *gate*, which it keeps for a batch of commands, and then for each command the locks of that
//! command's partitions, in order. A thread that holds every gate has the keyspace to itself and needs no partition
//! lock. So taking everything costs one lock for each worker, and a single worker pays one lock for each batch.

use std::{
    cell::UnsafeCell,
    marker::PhantomData,
    time::{Duration, Instant},
};

use parking_lot::{
    RawMutex,
    lock_api::{RawMutex as _, RawMutexFair, RawMutexTimed},
};

use super::partition_set::PartitionSet;
use crate::{PARTITIONS, PartitionId, memory};

/// How often a thread that waits for a gate asks whether to go on waiting.
const PATIENCE: Duration = Duration::from_millis(5);
/// A gate is mostly held for one batch, which takes less time than to put a thread to sleep and wake it. A partition is
/// not spun for: two workers that took turns at a hot key would pass its cache lines to and fro for every command.
const SPIN: Duration = Duration::from_micros(50);

#[repr(align(128))]
struct Gate(RawMutex);

/// Tries for a lock for a short time, without sleeping.
#[cold]
fn spin(lock: &RawMutex) -> bool {
    let started = Instant::now();
    while !lock.try_lock() {
        if started.elapsed() > SPIN {
            return false;
        }
        (0..4).for_each(|_| std::hint::spin_loop());
    }
    true
}

#[repr(C, align(64))]
struct Guarded<P> {
    lock: RawMutex,
    partition: UnsafeCell<P>,
}

/// All partitions. `P` is a [`Partition`](crate::Partition), with whatever else its lock should guard.
pub struct Keyspace<P> {
    gates: Box<[Gate]>,
    partitions: Box<[Guarded<P>; PARTITIONS]>,
}

// SAFETY: a partition is reached only through an `Access` that holds its lock or every gate, as through a mutex.
unsafe impl<P: Send> Sync for Keyspace<P> {}

impl<P: Default> Keyspace<P> {
    pub fn new(workers: usize) -> Self {
        // Background threads get a gate of their own, unless that would make a lone worker lock partitions.
        let gates = if workers > 1 { workers + 1 } else { 1 };
        Self {
            gates: (0..gates).map(|_| Gate(RawMutex::INIT)).collect(),
            partitions: Box::new(std::array::from_fn(|_| Guarded { lock: RawMutex::INIT, partition: <_>::default() })),
        }
    }
}

impl<P> Keyspace<P> {
    /// A way in for a worker. It holds nothing yet. A thread must not lock through two at once.
    #[inline]
    pub fn access(&self, worker: usize) -> Access<'_, P> {
        let gate = worker % self.gates.len();
        Access { keyspace: self, gate, hold: Hold::Nothing, held: PartitionSet::default(), not_send: PhantomData }
    }

    /// A way in for a thread that is not a worker.
    pub fn background_access(&self) -> Access<'_, P> {
        self.access(self.gates.len() - 1)
    }

    #[inline]
    fn wait_for(&self, gate: &Gate, give_up: impl Fn() -> bool) -> bool {
        // A lone worker may share its core with the thread that has the gate.
        if gate.0.try_lock() || (self.gates.len() > 1 && spin(&gate.0)) {
            return true;
        }
        while !give_up() {
            if gate.0.try_lock_for(PATIENCE) {
                return true;
            }
        }
        false
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Hold {
    Nothing,
    /// Its own gate, and the locks of some partitions.
    Gate,
    Everything,
}

/// One thread's hold on the keyspace. Dropping it releases everything.
pub struct Access<'k, P> {
    keyspace: &'k Keyspace<P>,
    gate: usize,
    hold: Hold,
    /// Empty unless the hold is [`Hold::Gate`].
    held: PartitionSet,
    not_send: PhantomData<*mut P>,
}

impl<P> Access<'_, P> {
    /// Takes the gate if it is not held. Fails only if the wait is long and `give_up` says so.
    #[inline]
    pub fn enter(&mut self, give_up: impl Fn() -> bool) -> bool {
        if let Hold::Nothing = self.hold {
            if !self.keyspace.wait_for(&self.keyspace.gates[self.gate], &give_up) {
                return false;
            }
            self.hold = if self.keyspace.gates.len() == 1 { Hold::Everything } else { Hold::Gate };
        }
        true
    }

    /// Holds these partitions, in place of any held before.
    #[inline]
    pub fn lock(&mut self, wanted: impl IntoIterator<Item = PartitionId>) {
        self.enter(|| false);
        self.unlock();
        if self.hold == Hold::Gate {
            wanted.into_iter().for_each(|id| self.held.insert(id));
            self.held.sorted().iter().for_each(|id| self.keyspace.partitions[id.index()].lock.lock());
        }
    }

    /// Holds these partitions as well, unless that takes waiting, which is safe only in the order of [`Access::lock`].
    #[inline]
    pub fn try_lock_more(&mut self, wanted: impl IntoIterator<Item = PartitionId>) -> bool {
        if self.hold != Hold::Gate {
            return self.holds_everything();
        }
        for id in wanted {
            if !self.held.contains(id) && !self.keyspace.partitions[id.index()].lock.try_lock() {
                return false;
            }
            self.held.insert(id);
        }
        true
    }

    /// Holds every partition until [`Access::leave`]. What was held is released first, so that no two threads wait for
    /// each other. Fails, holding nothing, only if the wait is long and `give_up` says so.
    pub fn lock_everything(&mut self, give_up: impl Fn() -> bool) -> bool {
        if self.holds_everything() {
            return true;
        }
        self.leave();
        let gates = &self.keyspace.gates;
        let taken = gates.iter().take_while(|gate| self.keyspace.wait_for(gate, &give_up)).count();
        if taken == gates.len() {
            self.hold = Hold::Everything;
        } else {
            // SAFETY: these were locked just now.
            gates[..taken].iter().for_each(|gate| unsafe { gate.0.unlock() });
        }
        self.holds_everything()
    }

    /// Whether it has at least its gate.
    #[inline]
    pub fn is_in(&self) -> bool {
        !matches!(self.hold, Hold::Nothing)
    }

    #[inline]
    pub fn holds_everything(&self) -> bool {
        matches!(self.hold, Hold::Everything)
    }

    /// Releases the partition locks, and keeps the gates.
    #[inline]
    pub fn unlock(&mut self) {
        if self.hold == Hold::Gate {
            // SAFETY: each was locked when it was added, and the set is emptied here.
            self.held.take().iter().for_each(|id| unsafe { self.keyspace.partitions[id.index()].lock.unlock() });
        }
    }

    /// Releases everything.
    #[inline]
    pub fn leave(&mut self) {
        // SAFETY: `release` passes only gates that are held.
        self.release(|gate| unsafe { gate.unlock() });
    }

    /// Releases everything, straight to any thread that waits. A thread that will be right back uses this.
    pub fn give_way(&mut self) {
        // SAFETY: `release` passes only gates that are held.
        self.release(|gate| unsafe { gate.unlock_fair() });
    }

    #[inline]
    fn release(&mut self, unlock: impl Fn(&RawMutex)) {
        self.unlock();
        match std::mem::replace(&mut self.hold, Hold::Nothing) {
            Hold::Nothing => {}
            Hold::Gate => unlock(&self.keyspace.gates[self.gate].0),
            Hold::Everything => self.keyspace.gates.iter().rev().for_each(|gate| unlock(&gate.0)),
        }
    }

    #[inline]
    pub fn holds(&self, id: PartitionId) -> bool {
        self.holds_everything() || self.held.contains(id)
    }

    #[inline]
    fn partition(&self, id: PartitionId) -> *mut P {
        assert!(self.holds(id), "a command reached a key that it did not declare");
        self.keyspace.partitions[id.index()].partition.get()
    }

    /// # Panics
    /// If the partition is not held.
    #[inline]
    pub fn get(&self, id: PartitionId) -> &P {
        // SAFETY: this thread holds the partition, and cannot release it while `self` is borrowed.
        unsafe { &*self.partition(id) }
    }

    /// # Panics
    /// If the partition is not held.
    #[inline]
    pub fn get_mut(&mut self, id: PartitionId) -> &mut P {
        // SAFETY: as in `get`, and `self` is borrowed mutably.
        unsafe { &mut *self.partition(id) }
    }

    /// Starts to load a partition's lock.
    #[inline]
    pub fn prefetch(&self, id: PartitionId) {
        memory::prefetch_to_write(&self.keyspace.partitions[id.index()]);
    }
}

impl<P> Drop for Access<'_, P> {
    #[inline]
    fn drop(&mut self) {
        self.leave();
    }
}
