//! Values of which each worker has its own, so that workers share no cache line.

use std::ops::Index;

#[repr(align(128))]
struct Apart<T>(T);

/// One value for each worker, and a last one that background threads share.
pub(crate) struct PerWorker<T>(Box<[Apart<T>]>);

impl<T> PerWorker<T> {
    pub fn new(workers: usize, mut make: impl FnMut() -> T) -> Self {
        Self((0..=workers).map(|_| Apart(make())).collect())
    }

    pub fn iter(&self) -> impl Iterator<Item = &T> {
        self.0.iter().map(|it| &it.0)
    }
}

impl<T> Index<usize> for PerWorker<T> {
    type Output = T;

    #[inline]
    fn index(&self, worker: usize) -> &T {
        &self.0[worker.min(self.0.len() - 1)].0
    }
}
