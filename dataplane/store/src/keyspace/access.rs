//! One thread's hold on the keyspace, by the rules of [`locks`](super::locks).

use std::marker::PhantomData;

use parking_lot::lock_api::{RawMutex as _, RawMutexFair};

use super::{
    locks::{Keyspace, Loan},
    partition_set::PartitionSet,
    sleeper::SleeperLock,
};
use crate::{PartitionId, memory};

#[derive(Clone, Copy, PartialEq)]
enum Hold {
    Nothing,
    /// Its own gate, and some partitions.
    Gate,
    Everything,
}

/// How the partitions are held.
#[derive(Clone, Copy, PartialEq)]
enum Grip {
    /// By their locks, with their latches closed.
    Writing,
    /// The same, with the right to roam.
    Roaming,
    /// By their locks, beside any readers that have marks.
    Reading,
    /// By marks.
    Sharing,
}

/// One thread's hold on the keyspace. Dropping it releases everything.
pub struct Access<'k, P> {
    keyspace: &'k Keyspace<P>,
    gate: usize,
    /// Its lender has the gates.
    is_lent: bool,
    hold: Hold,
    /// Unless the hold is [`Hold::Gate`], these are `Writing` and empty.
    grip: Grip,
    held: PartitionSet,
    not_send: PhantomData<*mut P>,
}

impl<'k, P> Access<'k, P> {
    #[inline]
    pub(super) fn new(keyspace: &'k Keyspace<P>, gate: usize, is_lent: bool) -> Self {
        let (hold, grip, held) = (Hold::Nothing, Grip::Writing, PartitionSet::default());
        Self { keyspace, gate, is_lent, hold, grip, held, not_send: PhantomData }
    }

    /// Takes the gate if it is not held. Fails only if the wait is long and `give_up` says so.
    #[inline]
    pub fn enter(&mut self, give_up: impl Fn() -> bool) -> bool {
        if let Hold::Nothing = self.hold {
            if !self.is_lent && !self.keyspace.wait_for(&self.keyspace.gates[self.gate], &give_up) {
                return false;
            }
            self.hold = if self.keyspace.gates.len() == 1 && !self.is_lent { Hold::Everything } else { Hold::Gate };
        }
        true
    }

    /// Holds these partitions, in place of any held before.
    #[inline]
    pub fn lock(&mut self, wanted: impl IntoIterator<Item = PartitionId>) {
        self.enter(|| false);
        self.lock_unless(wanted, self.keyspace.persistence(self.gate));
    }

    /// The same. Fails, holding no partition, only if the wait is long and `give_up` says so.
    #[inline]
    pub fn lock_unless(&mut self, wanted: impl IntoIterator<Item = PartitionId>, give_up: impl Fn() -> bool) -> bool {
        if !self.want(wanted, &give_up) {
            return self.holds_everything();
        }
        let (is_locked, keyspace) = (self.lock_wanted(&give_up), self.keyspace);
        self.held.listed().iter().for_each(|&id| keyspace.latch(id).close(|| keyspace.is_marked(id)));
        is_locked
    }

    /// Like [`Access::lock_unless`], for partitions that will only be read. Other threads may read them meanwhile.
    #[inline]
    pub fn share(&mut self, wanted: impl IntoIterator<Item = PartitionId>, give_up: impl Fn() -> bool) -> bool
    where
        P: Sync,
    {
        if !self.want(wanted, &give_up) {
            return self.holds_everything();
        }
        let keyspace = self.keyspace;
        if self.mark(self.held.listed()) {
            self.grip = Grip::Sharing;
            return true;
        }
        self.grip = Grip::Reading;
        let is_locked = self.lock_wanted(&give_up);
        self.held.listed().iter().for_each(|&id| keyspace.latch(id).count_read(keyspace.reads_to_open));
        is_locked
    }

    /// Reads a partition, unless that takes waiting.
    #[inline(always)]
    pub fn glance(&self, id: PartitionId, look: impl FnOnce(&P))
    where
        P: Sync,
    {
        let lock = &self.keyspace.latch(id).lock;
        let grip = match self.hold {
            _ if self.holds(id) => None,
            Hold::Gate if self.grip != Grip::Sharing && self.mark(&[id]) => Some(Grip::Sharing),
            Hold::Gate if lock.try_lock() => Some(Grip::Reading),
            _ => return,
        };
        // SAFETY: the partition is held, marked or locked, and no reference outlives `look`.
        look(unsafe { &*self.keyspace.partitions[id.index()].partition.get() });
        match grip {
            Some(Grip::Sharing) => self.keyspace.gates[self.gate].marks.clear(),
            // SAFETY: it was locked just now.
            Some(_) => unsafe { lock.unlock() },
            None => {}
        }
    }

    /// Marks all of these, if they are open, or else none. The gate must be held, and have no marks.
    #[inline]
    fn mark(&self, wanted: &[PartitionId]) -> bool {
        let are_open = || wanted.iter().all(|&id| self.keyspace.latch(id).is_open());
        if self.is_lent || !are_open() {
            return false;
        }
        let marks = &self.keyspace.gates[self.gate].marks;
        wanted.iter().for_each(|&id| marks.add(id));
        let is_marked = are_open();
        if !is_marked {
            marks.clear();
        }
        is_marked
    }

    /// Lists the partitions in place of those that are held, and tells whether they have to be locked.
    #[inline]
    fn want(&mut self, wanted: impl IntoIterator<Item = PartitionId>, give_up: impl Fn() -> bool) -> bool {
        self.unlock();
        let is_needed = self.enter(give_up) && self.hold == Hold::Gate;
        if is_needed {
            wanted.into_iter().for_each(|id| self.held.insert(id));
        }
        is_needed
    }

    /// Locks what has been listed. After a failure the list is empty.
    #[inline]
    fn lock_wanted(&mut self, give_up: impl Fn() -> bool) -> bool {
        let (keyspace, wanted) = (self.keyspace, self.held.sorted());
        let taken = wanted.iter().take_while(|&&id| keyspace.latch(id).lock.try_lock()).count();
        let is_locked = taken == wanted.len() || keyspace.wait_in_order(wanted, taken, &give_up);
        if !is_locked {
            self.held.take();
        }
        is_locked
    }

    /// Holds these partitions as well, unless that takes waiting, which is safe only in the order of [`Access::lock`].
    #[inline]
    pub fn try_lock_more(&mut self, wanted: impl IntoIterator<Item = PartitionId>) -> bool {
        if self.hold != Hold::Gate {
            return self.holds_everything();
        }
        if self.is_reading() {
            return false;
        }
        for id in wanted {
            if self.held.contains(id) {
                continue;
            }
            let latch = self.keyspace.latch(id);
            if !latch.lock.try_lock() {
                return false;
            }
            if !latch.try_close(|| self.keyspace.is_marked(id)) {
                // SAFETY: it was locked just now.
                unsafe { latch.lock.unlock() };
                return false;
            }
            self.held.insert(id);
        }
        true
    }

    /// Gives up its partitions for the right to [`Access::reach`] any, which lasts until [`Access::unlock`].
    /// Fails only if the wait is long and `give_up` says so.
    pub fn roam(&mut self, give_up: impl Fn() -> bool) -> bool {
        if !self.want([], &give_up) {
            return self.holds_everything();
        }
        if self.keyspace.wait_for(&self.keyspace.roaming, &give_up) {
            self.grip = Grip::Roaming;
        }
        self.is_roaming()
    }

    /// Holds a partition as well. Unless it roams, it fails where that would take waiting.
    #[inline]
    pub fn reach(&mut self, id: PartitionId) -> bool {
        self.reach_unless(id, self.keyspace.persistence(self.gate))
    }

    /// The same. It also fails if the wait is long and `give_up` says so.
    #[inline]
    pub fn reach_unless(&mut self, id: PartitionId, give_up: impl Fn() -> bool) -> bool {
        if !self.is_roaming() || self.held.contains(id) {
            return self.try_lock_more([id]);
        }
        let latch = self.keyspace.latch(id);
        if !latch.lock_unless(give_up) {
            return false;
        }
        latch.close(|| self.keyspace.is_marked(id));
        self.held.insert(id);
        true
    }

    /// Holds every partition until [`Access::leave`]. What was held is released first, so that no two threads wait for
    /// each other. Fails, holding nothing, only if the wait is long and `give_up` says so.
    ///
    /// # Panics
    /// If it comes from a [`Loan`].
    pub fn lock_everything(&mut self, give_up: impl Fn() -> bool) -> bool {
        if self.holds_everything() {
            return true;
        }
        assert!(!self.is_lent, "a borrower of the keyspace cannot take all of it");
        self.leave();
        let gates = &self.keyspace.gates;
        let taken = gates.iter().take_while(|gate| self.keyspace.wait_for(gate, &give_up)).count();
        if taken == gates.len() {
            self.hold = Hold::Everything;
        } else {
            // SAFETY: these were locked just now.
            gates[..taken].iter().for_each(|gate| unsafe { gate.lock.unlock() });
        }
        self.holds_everything()
    }

    /// The same, for a thread that cannot give up.
    pub fn insist_on_everything(&mut self) {
        self.lock_everything(self.keyspace.persistence(self.gate));
    }

    /// Lends the keyspace to other threads for the length of `work`.
    ///
    /// # Panics
    /// Unless it holds everything.
    pub fn lend<R>(&mut self, work: impl FnOnce(&Loan<P>) -> R) -> R {
        assert!(self.holds_everything(), "only the whole keyspace can be lent");
        work(&Loan { keyspace: self.keyspace, lender: PhantomData })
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

    #[inline]
    pub fn is_roaming(&self) -> bool {
        matches!(self.grip, Grip::Roaming)
    }

    /// Whether it may not change the partitions that it holds.
    #[inline]
    pub fn is_reading(&self) -> bool {
        matches!(self.grip, Grip::Reading | Grip::Sharing)
    }

    /// Releases the partitions, and keeps the gates.
    #[inline(always)]
    pub fn unlock(&mut self) {
        if self.hold == Hold::Gate {
            self.let_go();
        }
    }

    #[inline]
    fn let_go(&mut self) {
        let (held, grip) = (self.held.take(), std::mem::replace(&mut self.grip, Grip::Writing));
        if grip == Grip::Sharing {
            return self.keyspace.gates[self.gate].marks.clear();
        }
        // SAFETY: each was locked when it was added, and the set has been emptied.
        held.iter().for_each(|&id| unsafe { self.keyspace.latch(id).lock.unlock() });
        if grip == Grip::Roaming {
            // SAFETY: that grip is set only with this lock, and has been replaced.
            unsafe { self.keyspace.roaming.lock.unlock() }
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
    fn release(&mut self, unlock: impl Fn(&SleeperLock)) {
        self.unlock();
        match std::mem::replace(&mut self.hold, Hold::Nothing) {
            Hold::Gate if !self.is_lent => unlock(&self.keyspace.gates[self.gate].lock),
            Hold::Everything => self.keyspace.gates.iter().rev().for_each(|gate| unlock(&gate.lock)),
            Hold::Nothing | Hold::Gate => {}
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
        // SAFETY: no other thread changes the partition, and this one cannot release it while `self` is borrowed.
        unsafe { &*self.partition(id) }
    }

    /// # Panics
    /// If the partition is not held, or only to be read.
    #[inline]
    pub fn get_mut(&mut self, id: PartitionId) -> &mut P {
        assert!(!self.is_reading(), "a command that is declared to read has made a change");
        // SAFETY: as in `get`; no other thread reads it either, and `self` is borrowed mutably.
        unsafe { &mut *self.partition(id) }
    }

    /// Starts to load a partition's lock.
    #[inline]
    pub fn prefetch(&self, id: PartitionId) {
        memory::prefetch_to_write(&self.keyspace.partitions[id.index()]);
    }

    /// The same, leaving the line to other readers too.
    #[inline]
    pub fn prefetch_to_share(&self, id: PartitionId) {
        memory::prefetch(&self.keyspace.partitions[id.index()]);
    }
}

impl<P> Drop for Access<'_, P> {
    #[inline]
    fn drop(&mut self) {
        self.leave();
    }
}

impl<P> Keyspace<P> {
    /// Locks those that follow the first `taken`, which are locked. After a failure none is.
    #[cold]
    fn wait_in_order(&self, wanted: &[PartitionId], taken: usize, give_up: &dyn Fn() -> bool) -> bool {
        let lock_from = |taken: usize, stop: &dyn Fn(usize) -> bool| {
            let lock = |(index, &id): (usize, &PartitionId)| {
                self.latch(id).lock_unless(|| stop(index)).then_some(()).ok_or(index)
            };
            let outcome = wanted.iter().enumerate().skip(taken).try_for_each(lock);
            // SAFETY: those before the one that failed are locked.
            let unlock = |&id: &PartitionId| unsafe { self.latch(id).lock.unlock() };
            outcome.map_err(|failed| wanted[..failed].iter().for_each(unlock)).is_ok()
        };
        if lock_from(taken, &|index| (index > 0 && self.roaming.lock.is_locked()) || give_up()) {
            return true;
        }
        if give_up() || !self.wait_for(&self.roaming, give_up) {
            return false;
        }
        let is_locked = lock_from(0, &|_| give_up());
        // SAFETY: it was locked just now.
        unsafe { self.roaming.lock.unlock() };
        is_locked
    }
}
