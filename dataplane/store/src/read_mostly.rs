//! A value that every worker reads all the time, and that seldom changes.

use std::{
    cell::UnsafeCell,
    ops::{Deref, DerefMut},
};

use parking_lot::{Mutex, MutexGuard};

#[derive(Default)]
#[repr(align(128))]
struct OwnLine(Mutex<()>);

/// Each reader has a lock of its own, so that reading writes to no shared cache line. A writer takes them all.
pub struct ReadMostly<T> {
    locks: Box<[OwnLine]>,
    value: UnsafeCell<T>,
}

// SAFETY: the value is read under one of the locks and changed under all of them, as through an `RwLock`.
unsafe impl<T: Send + Sync> Sync for ReadMostly<T> {}

struct Guard<'a, T, L> {
    value: &'a UnsafeCell<T>,
    _locks: L,
}

impl<T> ReadMostly<T> {
    pub fn new(value: T, readers: usize) -> Self {
        Self { locks: (0..readers.max(1)).map(|_| OwnLine::default()).collect(), value: UnsafeCell::new(value) }
    }

    /// Threads that give the same number take turns. One past the last counts as the last.
    #[inline]
    pub fn read(&self, reader: usize) -> impl Deref<Target = T> {
        Guard { value: &self.value, _locks: self.locks[reader.min(self.locks.len() - 1)].0.lock() }
    }

    pub fn write(&self) -> impl DerefMut<Target = T> {
        Guard { value: &self.value, _locks: self.locks.iter().map(|it| it.0.lock()).collect::<Vec<_>>() }
    }
}

impl<T, L> Deref for Guard<'_, T, L> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        // SAFETY: a guard has at least one lock, so no other has all.
        unsafe { &*self.value.get() }
    }
}

impl<T> DerefMut for Guard<'_, T, Vec<MutexGuard<'_, ()>>> {
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: a guard of this kind has all the locks.
        unsafe { &mut *self.value.get() }
    }
}
