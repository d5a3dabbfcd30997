//! A lock whose waiter goes straight to sleep.
//!
//! parking_lot's waiter first yields its core, up to seven times. A snapshot's thread that shares the core cannot see
//! such a waiter, so it does not give way, and keeps the core for a whole time slice at each yield.

use std::{
    ptr,
    sync::atomic::{
        AtomicU8,
        Ordering::{Acquire, Relaxed, Release},
    },
    time::{Duration, Instant},
};

use parking_lot::lock_api::{GuardNoSend, RawMutex, RawMutexFair, RawMutexTimed};
use parking_lot_core::{DEFAULT_PARK_TOKEN, ParkResult, UnparkResult, UnparkToken};

const HELD: u8 = 1;
/// It changes only while the queue of sleepers is locked, and is set exactly while that has any.
const AWAITED: u8 = 2;

/// What a sleeper is woken with: the lock itself, or only the news that it was free.
const HANDED_OVER: UnparkToken = UnparkToken(1);
const FREED: UnparkToken = UnparkToken(0);

pub(super) struct SleeperLock(AtomicU8);

impl SleeperLock {
    fn queue(&self) -> usize {
        ptr::from_ref(self).addr()
    }

    #[cold]
    fn sleep_until(&self, deadline: Option<Instant>) -> bool {
        let join =
            || self.0.fetch_update(Relaxed, Relaxed, |state| (state & HELD != 0).then_some(state | AWAITED)).is_ok();
        let leave = |_, was_last| {
            if was_last {
                self.0.fetch_and(!AWAITED, Relaxed);
            }
        };
        while !self.try_lock() {
            // SAFETY: the queue is named by this lock's address, and the callbacks neither panic nor park.
            match unsafe { parking_lot_core::park(self.queue(), join, || (), leave, DEFAULT_PARK_TOKEN, deadline) } {
                ParkResult::Unparked(HANDED_OVER) => break,
                ParkResult::TimedOut => return false,
                ParkResult::Unparked(_) | ParkResult::Invalid => {}
            }
        }
        true
    }

    #[inline]
    fn release(&self, is_fair: bool) {
        if self.0.compare_exchange(HELD, 0, Release, Relaxed).is_err() {
            self.wake_one(is_fair);
        }
    }

    /// Now and then it hands over in any case, so that a thread that is right back starves nobody.
    #[cold]
    fn wake_one(&self, is_fair: bool) {
        let settle = |woken: UnparkResult| {
            let hands_over = woken.unparked_threads > 0 && (is_fair || woken.be_fair);
            let awaited = if woken.have_more_threads { AWAITED } else { 0 };
            self.0.store(awaited | if hands_over { HELD } else { 0 }, Release);
            if hands_over { HANDED_OVER } else { FREED }
        };
        // SAFETY: as in `sleep_until`.
        unsafe { parking_lot_core::unpark_one(self.queue(), settle) };
    }
}

// SAFETY: a thread has the lock only by setting `HELD` when it was clear, or by being handed it with `HELD` still set.
unsafe impl RawMutex for SleeperLock {
    const INIT: Self = Self(AtomicU8::new(0));
    type GuardMarker = GuardNoSend;

    #[inline]
    fn lock(&self) {
        _ = self.try_lock() || self.sleep_until(None);
    }

    #[inline]
    fn try_lock(&self) -> bool {
        self.0.fetch_update(Acquire, Relaxed, |state| (state & HELD == 0).then_some(state | HELD)).is_ok()
    }

    #[inline]
    unsafe fn unlock(&self) {
        self.release(false);
    }

    #[inline]
    fn is_locked(&self) -> bool {
        self.0.load(Relaxed) & HELD != 0
    }
}

// SAFETY: see above.
unsafe impl RawMutexFair for SleeperLock {
    #[inline]
    unsafe fn unlock_fair(&self) {
        self.release(true);
    }
}

// SAFETY: see above.
unsafe impl RawMutexTimed for SleeperLock {
    type Duration = Duration;
    type Instant = Instant;

    fn try_lock_for(&self, patience: Duration) -> bool {
        self.sleep_until(Instant::now().checked_add(patience))
    }

    fn try_lock_until(&self, deadline: Instant) -> bool {
        self.sleep_until(Some(deadline))
    }
}

#[cfg(test)]
mod tests {
    use parking_lot::lock_api::{Mutex, MutexGuard};

    use super::*;

    #[test]
    fn it_excludes_however_it_is_taken_and_released() {
        let total = Mutex::<SleeperLock, u32>::new(0);
        let add = |seed| {
            let mut rng = fastrand::Rng::with_seed(seed);
            for _ in 0..2000 {
                let patience = Duration::from_micros(rng.u64(..30));
                let mut guard = total.try_lock_for(patience).unwrap_or_else(|| total.lock());
                let before = *guard;
                (rng.u8(..16) == 0).then(std::thread::yield_now);
                *guard = before + 1;
                if rng.bool() { MutexGuard::unlock_fair(guard) } else { drop(guard) }
            }
        };
        std::thread::scope(|scope| (0..6).for_each(|seed| _ = scope.spawn(move || add(seed))));
        let guard = total.lock();
        assert_eq!(*guard, 12_000);
        assert!(total.try_lock_for(Duration::from_millis(1)).is_none());
    }
}
