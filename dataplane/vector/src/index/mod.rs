//! The vectors of one field of a search index, by label.
//!
//! Writers only add to a queue. Builders and queries take the queue in, and builders then link what it brought. The lock on the
//! contents is never held for long: a long query works on a clone, which shares their memory.

mod contents;
mod query;

use std::collections::VecDeque;
use std::sync::atomic::{AtomicUsize, Ordering};

use parking_lot::{Mutex, RwLock, RwLockReadGuard};

use crate::{Space, Stopped};
use contents::Contents;
use query::{Pace, Query};

/// How many changes are taken in under one hold of the lock.
const BATCH: usize = 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Algorithm {
    Flat,
    Hnsw { m: usize, ef_construction: usize },
}

#[derive(Clone, Copy, Debug)]
pub struct Neighbour {
    pub label: u64,
    pub distance: f64,
}

#[derive(Clone, Copy)]
pub enum Among<'a> {
    All,
    /// In order. Some may have no vector.
    Labels(&'a [u64]),
}

#[derive(Default)]
struct Queue {
    changes: VecDeque<(u64, Vec<u8>)>,
    bytes: usize,
    /// How many changes have left it. They leave only under the contents' write lock.
    taken: u64,
}

pub struct Index {
    space: Space,
    queue: Mutex<Queue>,
    contents: RwLock<Contents>,
    /// Sends builders that work at once to different vectors.
    turn: AtomicUsize,
    /// Copies of the contents' figures, so that asking for one waits for no builder.
    labels: AtomicUsize,
    waiting: AtomicUsize,
    memory: AtomicUsize,
}

impl Index {
    pub fn new(space: Space, algorithm: Algorithm) -> Self {
        Self {
            space,
            queue: Mutex::default(),
            contents: RwLock::new(Contents::new(space, algorithm)),
            turn: AtomicUsize::new(0),
            labels: AtomicUsize::new(0),
            waiting: AtomicUsize::new(0),
            memory: AtomicUsize::new(0),
        }
    }

    pub fn space(&self) -> Space {
        self.space
    }

    /// Gives a label these vectors, which are joined blobs. None removes it. This only queues, and waits for no query or builder.
    pub fn put(&self, label: u64, vectors: Vec<u8>) {
        let mut queue = self.queue.lock();
        queue.bytes += vectors.capacity();
        queue.changes.push_back((label, vectors));
    }

    /// Does a millisecond or two of taking the queue in and linking, and tells whether more remains. Threads may call it at once.
    pub fn build_some(&self) -> bool {
        for _ in 0..4 {
            if !self.queue.lock().changes.is_empty() {
                self.take_in_batch();
            }
        }
        for _ in 0..4 {
            let Some(plan) = self.contents.read().plan(self.turn.fetch_add(1, Ordering::Relaxed)) else { break };
            self.change(|contents| contents.link(plan));
        }
        self.unlinked() > 0
    }

    /// The `count` nearest labels, nearest first, each with its least exact distance. Ties go to the lower label, and NaN comes
    /// last. It sees every `put` that has returned. A query of the wrong size finds nothing.
    pub fn nearest(
        &self,
        query: &[u8],
        count: usize,
        ef: usize,
        among: Among,
        go_on: &mut dyn FnMut() -> bool,
    ) -> Result<Vec<Neighbour>, Stopped> {
        if query.len() != self.space.size() || count == 0 {
            return Ok(Vec::new());
        }
        let contents = self.current(go_on)?;
        Query::new(self.space, query, Pace::new(self.space, go_on)).nearest(contents, count, ef, among)
    }

    /// The labels no farther than `radius`, as `nearest` gives them. A graph is searched up to `1 + epsilon` times as far.
    pub fn within(
        &self,
        query: &[u8],
        radius: f64,
        epsilon: f64,
        go_on: &mut dyn FnMut() -> bool,
    ) -> Result<Vec<Neighbour>, Stopped> {
        if query.len() != self.space.size() || radius.is_nan() {
            return Ok(Vec::new());
        }
        let contents = self.current(go_on)?;
        Query::new(self.space, query, Pace::new(self.space, go_on)).within(contents, radius, epsilon)
    }

    /// How many labels have vectors, leaving out the changes that are still queued.
    pub fn len(&self) -> usize {
        self.labels.load(Ordering::Relaxed)
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The changes that are queued, and the vectors that the graph does not have yet.
    pub fn unlinked(&self) -> usize {
        let queued = self.queue.lock().changes.len();
        queued + self.waiting.load(Ordering::Relaxed)
    }

    pub fn memory(&self) -> usize {
        let queue = self.queue.lock();
        queue.bytes + queue.changes.capacity() * size_of::<(u64, Vec<u8>)>() + self.memory.load(Ordering::Relaxed)
    }

    /// The contents, with every change that was queued before the call.
    fn current(&self, go_on: &mut dyn FnMut() -> bool) -> Result<RwLockReadGuard<'_, Contents>, Stopped> {
        let (mut taken, queued) = {
            let queue = self.queue.lock();
            (queue.taken, queue.taken + queue.changes.len() as u64)
        };
        while taken < queued {
            go_on().then_some(()).ok_or(Stopped)?;
            taken = self.take_in_batch();
        }
        Ok(self.contents.read())
    }

    /// Tells how many changes have been taken in all.
    fn take_in_batch(&self) -> u64 {
        self.change(|contents| {
            let mut queue = self.queue.lock();
            let count = queue.changes.len().min(BATCH);
            let batch: Vec<_> = queue.changes.drain(..count).collect();
            queue.bytes -= batch.iter().map(|(_, vectors)| vectors.capacity()).sum::<usize>();
            queue.taken += count as u64;
            if queue.changes.is_empty() {
                queue.changes.shrink_to(BATCH);
            }
            // They count as unlinked all the while.
            self.waiting.fetch_add(count, Ordering::Relaxed);
            let taken = queue.taken;
            drop(queue);
            batch.iter().for_each(|(label, vectors)| contents.put(*label, vectors));
            taken
        })
    }

    fn change<T>(&self, change: impl FnOnce(&mut Contents) -> T) -> T {
        let mut contents = self.contents.write();
        let outcome = change(&mut contents);
        self.labels.store(contents.labels(), Ordering::Relaxed);
        self.memory.store(contents.memory(), Ordering::Relaxed);
        self.waiting.store(contents.unlinked(), Ordering::Relaxed);
        outcome
    }
}
