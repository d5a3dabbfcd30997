//! Lends a query one partition at a time, and keeps it from holding anybody up.
//!
//! A query that has run for a moment becomes *long*. Its worker's other clients then move to another thread, it gives up the
//! gate between partitions, and it takes turns with the other long queries. In a transaction or a script none of that applies.

use std::{
    sync::atomic::{AtomicUsize, Ordering::Relaxed},
    time::{Duration, Instant},
};

use parking_lot::{Condvar, Mutex};
use redshank_search::{Data, Error, Index, Lanes, Result};
use redshank_store::{Millis, Partition, PartitionId};

use super::share::Claim;
use crate::{Context, Origin, State};

const BRIEF: Duration = Duration::from_millis(2);
/// How long a long query runs before the next has its turn.
const TURN: Duration = Duration::from_millis(20);
/// Each has a thread.
const MOST_LONG: usize = 2048;
const NO_LIMIT: Duration = Duration::from_secs(365 * 24 * 3600);
/// How many keys are indexed in one hold of a partition.
pub(super) const SCANNED: usize = 32;
/// A query's answer holds only while these stay as they were.
const ROLE: State = State::REPLICA.union(State::LOADING).union(State::LOCKED_OUT);

#[derive(Default)]
pub(super) struct LongQueries {
    count: AtomicUsize,
    /// How many have their turn, which is at most one for each worker.
    running: Mutex<usize>,
    vacancy: Condvar,
}

/// One command's time and thread.
pub(crate) struct Patience<'c, 'a> {
    pub cx: &'c mut Context<'a>,
    began: Instant,
    deadline: Instant,
    role: State,
    is_long: bool,
    /// When it got its turn.
    turn: Option<Instant>,
    pub(super) claim: Option<Claim>,
}

impl<'c, 'a> Patience<'c, 'a> {
    pub fn new(cx: &'c mut Context<'a>) -> Self {
        let (began, role) = (Instant::now(), cx.engine.state() & ROLE);
        let mut it = Self { cx, began, deadline: began, role, is_long: false, turn: None, claim: None };
        it.allow(Duration::from_millis(it.cx.settings().search_timeout));
        it
    }

    /// Counted from its beginning. Zero is no limit.
    pub fn allow(&mut self, time: Duration) {
        self.deadline = self.began + if time.is_zero() { NO_LIMIT } else { time.min(NO_LIMIT) };
    }

    pub(super) fn time_left(&self) -> Result<Duration> {
        self.deadline.checked_duration_since(Instant::now()).filter(|it| !it.is_zero()).ok_or(Error::TimedOut)
    }

    fn may_let_go(&self) -> bool {
        !self.cx.is_nested() && self.cx.session.origin == Origin::Client
    }

    /// Makes it long, and lets go of the keyspace and its turn, so that it can wait for something.
    pub(super) fn step_aside(&mut self) -> Result {
        self.end_turn();
        self.become_long()
    }

    fn become_long(&mut self) -> Result {
        if self.cx.access.is_in() {
            self.cx.note_reading();
        }
        self.cx.interrupt_batch();
        if !std::mem::replace(&mut self.is_long, true) {
            if self.cx.engine.search.long_queries.count.fetch_add(1, Relaxed) >= MOST_LONG {
                return Err(Error::new(format_args!("More than {MOST_LONG} queries are running")));
            }
            self.cx.engine.host.release_worker();
        }
        Ok(())
    }

    fn end_turn(&mut self) {
        if self.turn.take().is_some() {
            let queries = &self.cx.engine.search.long_queries;
            *queries.running.lock() -= 1;
            queries.vacancy.notify_one();
        }
    }

    /// Nothing may be held.
    fn await_turn(&mut self) -> Result {
        if self.turn.is_some_and(|began| began.elapsed() < TURN) {
            return Ok(());
        }
        let (queries, most) = (&self.cx.engine.search.long_queries, self.cx.engine.workers);
        let mut running = queries.running.lock();
        *running -= usize::from(self.turn.take().is_some());
        // One that has waited goes first.
        let mut must_wait = queries.vacancy.notify_one() || *running >= most;
        while must_wait {
            if queries.vacancy.wait_until(&mut running, self.deadline.min(Instant::now() + TURN * 4)).timed_out() {
                self.time_left()?;
            }
            must_wait = *running >= most;
        }
        *running += 1;
        self.turn = Some(Instant::now());
        Ok(())
    }

    /// Runs `work` once `take` has taken a partition.
    fn holding<R>(
        &mut self,
        take: impl FnOnce(&mut Context) -> bool,
        work: impl FnOnce(&mut Self) -> Result<R>,
    ) -> Result<R> {
        self.pause()?;
        if self.is_long && self.began.elapsed() > BRIEF {
            self.await_turn()?;
        }
        if !take(self.cx) {
            return Err(Error::Unavailable(self.cx.engine.busy_error().to_string()));
        }
        let result = match self.cx.engine.state() & ROLE == self.role {
            true => work(self),
            false => Err(Error::Unavailable("TRYAGAIN The server's role or data changed during the query".into())),
        };
        if self.is_long {
            self.cx.note_reading();
            self.cx.access.give_way();
        } else {
            self.cx.access.unlock();
        }
        result
    }

    /// Indexes keys that were there before the index, for up to `most`, and half of the time that is left.
    pub fn catch_up(&mut self, index: &Index, most: Duration) -> Result {
        let mut until = None;
        while let Some(id) = index.next_unscanned().filter(|_| !self.cx.is_over_memory_limit()) {
            let most = if self.may_let_go() { most } else { most.min(Duration::from_millis(250)) };
            if Instant::now() >= *until.get_or_insert(Instant::now() + most.min(self.time_left()? / 2)) {
                break;
            }
            let lock = |cx: &mut Context| {
                let engine = cx.engine;
                cx.access.lock_unless([id], || engine.state().contains(State::BUSY))
            };
            self.holding(lock, |it| index.scan_some(&mut it.cx.access.get_mut(id).data, SCANNED))?;
        }
        Ok(())
    }
}

impl Data for Patience<'_, '_> {
    fn read<R>(&mut self, id: PartitionId, read: impl FnOnce(&Partition, Lanes) -> Result<R>) -> Result<R> {
        self.holding(
            |cx| cx.read_partition(id).is_ok(),
            |it| {
                let lanes = it.claim.as_mut().map_or(Ok(Lanes::MAX), |claim| claim.lanes(it.cx, id))?;
                read(it.cx.partition(id), lanes)
            },
        )
    }

    fn survey<R>(&mut self, id: PartitionId, read: impl FnOnce(&Partition) -> Result<R>) -> Result<R> {
        self.holding(|cx| cx.read_partition(id).is_ok(), |it| read(it.cx.partition(id)))
    }

    fn pause(&mut self) -> Result {
        let now = Instant::now();
        if now >= self.deadline || self.cx.session.peer.is_killed() {
            return Err(Error::TimedOut);
        }
        if !self.is_long && now - self.began > BRIEF && self.may_let_go() { self.become_long() } else { Ok(()) }
    }

    fn horizon(&self) -> Millis {
        self.cx.horizon()
    }

    fn has_slots(&self) -> bool {
        self.claim.is_some()
    }
}

impl Drop for Patience<'_, '_> {
    fn drop(&mut self) {
        self.end_turn();
        if self.is_long {
            self.cx.engine.search.long_queries.count.fetch_sub(1, Relaxed);
            self.cx.enter();
        }
    }
}
