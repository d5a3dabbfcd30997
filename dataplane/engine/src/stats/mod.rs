//! What the server measures. Each worker counts in memory of its own, and a reader adds them up.

mod histogram;
pub mod hot;
mod notable;
mod top;

use std::{
    array,
    collections::BTreeMap,
    sync::{
        OnceLock,
        atomic::{AtomicI64, AtomicU64, AtomicUsize, Ordering::Relaxed},
    },
    time::Instant,
};

use histogram::Histogram;
pub use histogram::Latencies;
pub(crate) use notable::{CommandLog, LogKind, Spikes};
use parking_lot::Mutex;
use redshank_store::memory;
use smallvec::SmallVec;
pub use top::{BigKey, SlowCommand};

use crate::{command::CommandId, dispatch::REPLAY_THREADS};

/// Scripts can make up error codes without end, so only this many are counted apart.
const MAX_ERROR_CODES: usize = 128;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Count {
    /// Changes to the data. It is never reset, because saves compare it.
    Changes,
    Commands,
    Hits,
    Misses,
    ExpiredKeys,
    ExpiredFields,
    ExpiryTimeCaps,
    ExpiryNanos,
    EvictedKeys,
    EvictedScripts,
    EvictedClients,
    /// Allocations that defragmentation has moved.
    DefragHits,
    Connections,
    RejectedConnections,
    Reads,
    Writes,
    BytesIn,
    BytesOut,
    ErrorReplies,
    /// Errors in commands that are replayed.
    UnexpectedErrors,
    FullSyncs,
    PartialSyncs,
    RefusedPartialSyncs,
    ReplicationBytesIn,
    ReplicationBytesOut,
    QueryLimitDisconnections,
    OutputLimitDisconnections,
    DeniedAuth,
    DeniedCommand,
    DeniedKey,
    DeniedChannel,
    DeniedCertificate,
    DeniedDatabase,
}

const COUNTS: usize = Count::DeniedDatabase as usize + 1;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Gauge {
    BlockedClients,
    BlockingKeys,
    /// Those of the keys above whose removal wakes a client.
    BlockingKeysOnRemoval,
    WatchedKeys,
    TrackedKeys,
    TrackedItems,
}

/// A counter with one writer, who therefore needs no atomic instruction.
#[derive(Default)]
struct Tally(AtomicU64);

impl Tally {
    #[inline]
    fn add(&self, amount: u64) {
        self.0.store(self.get().wrapping_add(amount), Relaxed);
    }

    #[inline]
    fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }

    fn reset(&self) {
        self.0.store(0, Relaxed);
    }
}

#[derive(Default)]
struct CommandTallies {
    calls: Tally,
    nanos: Tally,
    rejected: Tally,
    failed: Tally,
    histogram: OnceLock<Box<Histogram>>,
}

/// One command's totals.
#[derive(Default)]
pub struct CommandStats {
    pub calls: u64,
    pub nanos: u64,
    pub rejected: u64,
    pub failed: u64,
    pub latencies: Latencies,
}

#[repr(align(128))]
pub struct WorkerStats {
    counts: [Tally; COUNTS],
    commands: Box<[CommandTallies]>,
}

impl WorkerStats {
    #[inline]
    pub fn add(&self, count: Count, amount: u64) {
        self.counts[count as usize].add(amount);
    }

    #[inline]
    pub(crate) fn record_call(&self, id: CommandId, nanos: u64, failed: bool, with_histogram: bool) {
        self.add(Count::Commands, 1);
        let tallies = &self.commands[id.index()];
        tallies.calls.add(1);
        tallies.nanos.add(nanos);
        if failed {
            tallies.failed.add(1);
        }
        if with_histogram {
            tallies.histogram.get_or_init(Box::default).record(nanos);
        }
    }

    pub(crate) fn record_rejection(&self, id: CommandId) {
        self.commands[id.index()].rejected.add(1);
    }
}

/// Commands, bytes in and bytes out, at some recent instants.
type Samples = Vec<(Instant, [u64; 3])>;

pub struct Stats {
    /// After those of the workers comes one for background threads, and then one for each thread of a replay.
    workers: Box<[WorkerStats]>,
    shared: [AtomicU64; COUNTS],
    gauges: [AtomicI64; Gauge::TrackedItems as usize + 1],
    errors: Mutex<BTreeMap<Vec<u8>, u64>>,
    samples: Mutex<Samples>,
    peak_memory: AtomicUsize,
    /// The requests of a log that several threads have shared.
    pub(crate) replayed_in_parallel: AtomicU64,
    pub(crate) command_log: Mutex<CommandLog>,
    pub(crate) spikes: Mutex<Spikes>,
}

impl Stats {
    pub(crate) fn new(workers: usize, commands: usize) -> Self {
        let worker = |_| WorkerStats {
            counts: array::from_fn(|_| Tally::default()),
            commands: (0..commands).map(|_| <_>::default()).collect(),
        };
        Self {
            workers: (0..=workers + if workers > 1 { workers.min(REPLAY_THREADS) } else { 0 }).map(worker).collect(),
            shared: array::from_fn(|_| AtomicU64::default()),
            gauges: Default::default(),
            errors: Mutex::default(),
            samples: Mutex::default(),
            peak_memory: AtomicUsize::new(0),
            replayed_in_parallel: AtomicU64::new(0),
            command_log: Mutex::default(),
            spikes: Mutex::default(),
        }
    }

    /// The counters that only this worker's thread may add to.
    #[inline]
    pub fn worker(&self, worker: usize) -> &WorkerStats {
        &self.workers[worker]
    }

    pub(crate) fn of_replay(&self, thread: usize) -> &WorkerStats {
        &self.workers[self.workers.len() - 1 - thread]
    }

    pub(crate) fn replayed_in_parallel(&self) -> u64 {
        self.replayed_in_parallel.load(Relaxed)
    }

    /// Counts from any thread.
    pub fn add_shared(&self, count: Count, amount: u64) {
        self.shared[count as usize].fetch_add(amount, Relaxed);
    }

    pub fn total(&self, count: Count) -> u64 {
        let by_workers: u64 = self.workers.iter().map(|worker| worker.counts[count as usize].get()).sum();
        by_workers + self.shared[count as usize].load(Relaxed)
    }

    pub(crate) fn shift(&self, gauge: Gauge, by: i64) {
        self.gauges[gauge as usize].fetch_add(by, Relaxed);
    }

    pub fn gauge(&self, gauge: Gauge) -> u64 {
        self.gauges[gauge as usize].load(Relaxed).max(0) as u64
    }

    pub fn command(&self, id: CommandId) -> CommandStats {
        let mut total = CommandStats::default();
        for tallies in self.workers.iter().map(|worker| &worker.commands[id.index()]) {
            total.calls += tallies.calls.get();
            total.nanos += tallies.nanos.get();
            total.rejected += tallies.rejected.get();
            total.failed += tallies.failed.get();
            tallies.histogram.get().into_iter().for_each(|histogram| total.latencies.include(histogram));
        }
        total
    }

    /// Counts an error reply under its code.
    pub fn record_error(&self, text: &[u8]) {
        self.add_shared(Count::ErrorReplies, 1);
        let space = text.iter().take(32).position(|byte| b" \r\n".contains(byte));
        let safe = |&byte: &u8| if byte.is_ascii_control() || b"#:,=".contains(&byte) { b'_' } else { byte };
        let code: SmallVec<[u8; 32]> = space.map_or(&b"ERR"[..], |space| &text[..space]).iter().map(safe).collect();
        let mut errors = self.errors.lock();
        if let Some(count) = errors.get_mut(&code[..]) {
            return *count += 1;
        }
        let is_counted_apart = errors.len() < MAX_ERROR_CODES;
        *errors.entry(if is_counted_apart { code.to_vec() } else { "ERRORSTATS_OVERFLOW".into() }).or_default() += 1;
    }

    /// The count of each code. Bytes that are not UTF-8 are replaced.
    pub fn errors(&self) -> BTreeMap<String, u64> {
        let mut errors = BTreeMap::new();
        for (code, count) in self.raw_errors() {
            *errors.entry(String::from_utf8_lossy(&code).into()).or_default() += count;
        }
        errors
    }

    pub(crate) fn raw_errors(&self) -> BTreeMap<Vec<u8>, u64> {
        self.errors.lock().clone()
    }

    /// The most memory that any call of this has seen in use. The upkeep calls it.
    pub fn peak_memory(&self) -> usize {
        let used = memory::used();
        self.peak_memory.fetch_max(used, Relaxed).max(used)
    }

    /// Notes the totals that [`Stats::rates`] compares.
    pub fn sample(&self) {
        const KEPT: usize = 16;
        self.peak_memory();
        let mut samples = self.samples.lock();
        if samples.len() == KEPT {
            samples.remove(0);
        }
        samples.push((Instant::now(), [Count::Commands, Count::BytesIn, Count::BytesOut].map(|it| self.total(it))));
    }

    /// Commands, bytes in and bytes out for each second, over the recent samples.
    pub fn rates(&self) -> [f64; 3] {
        let [(from, old), .., (to, new)] = self.samples.lock()[..] else { return [0.0; 3] };
        std::array::from_fn(|index| new[index].saturating_sub(old[index]) as f64 / (to - from).as_secs_f64())
    }

    /// The whole keyspace must be held, so that no command is being counted.
    pub(crate) fn reset(&self) {
        let after_changes = Count::Changes as usize + 1;
        self.shared[after_changes..].iter().for_each(|count| count.store(0, Relaxed));
        for worker in &self.workers {
            worker.counts[after_changes..].iter().for_each(Tally::reset);
            for tallies in &worker.commands {
                [&tallies.calls, &tallies.nanos, &tallies.rejected, &tallies.failed].into_iter().for_each(Tally::reset);
                tallies.histogram.get().into_iter().for_each(|histogram| histogram.reset());
            }
        }
        self.replayed_in_parallel.store(0, Relaxed);
        self.errors.lock().clear();
        self.samples.lock().clear();
    }
}
