//! Keeps the memory under `maxmemory`, by sampling keys and evicting the best of those seen lately.

pub mod usage;

use std::sync::atomic::Ordering::Relaxed;

use redshank_config::EvictionPolicy as Policy;
use redshank_store::{DbIndex, Entry, Key, Partition, PartitionId, memory};
use smallvec::SmallVec;

use crate::{Context, Engine, State, events::Event, stats::Count};

const POOL: usize = 16;
/// One command evicts for this long at most, and the upkeep does the rest.
const BUDGET_NANOS: u64 = 1_000_000;

/// The best keys to evict among those sampled, the very best last.
#[derive(Default)]
pub(crate) struct Candidates(Vec<Candidate>);

struct Candidate {
    score: u64,
    db: DbIndex,
    key: SmallVec<[u8; 32]>,
    /// A key that has been used since it was sampled is spared.
    stamp: u32,
}

impl Candidates {
    fn offer(&mut self, score: u64, db: DbIndex, entry: &Entry) {
        if self.0.len() == POOL && score <= self.0[0].score {
            return;
        }
        self.0.retain(|known| known.db != db || *known.key != *entry.key());
        if self.0.len() == POOL {
            self.0.remove(0);
        }
        let place = self.0.partition_point(|known| known.score < score);
        self.0.insert(place, Candidate { score, db, key: SmallVec::from_slice(entry.key()), stamp: entry.stamp() });
    }
}

fn needs_expiry(policy: Policy) -> bool {
    matches!(
        policy,
        Policy::VolatileLru | Policy::VolatileLrm | Policy::VolatileLfu | Policy::VolatileRandom | Policy::VolatileTtl
    )
}

fn evictable(partition: &Partition, db: DbIndex, policy: Policy) -> usize {
    if needs_expiry(policy) { partition.expiring(db) } else { partition.len(db) }
}

impl Engine {
    /// The memory that eviction cannot reduce, or that evicting would only add to.
    pub fn memory_not_counted(&self) -> usize {
        self.journal.excess() + self.backlog.retained() + self.reclaimer.tally.pending_bytes.load(Relaxed)
    }

    /// Other threads free what is not counted before they say so, and count it before they allocate it. So of the
    /// readings before and after, the larger one covers what was in use between them.
    pub fn memory_counted(&self) -> usize {
        let before = self.memory_not_counted();
        memory::used().saturating_sub(before.max(self.memory_not_counted()))
    }
}

impl Context<'_> {
    #[inline]
    pub fn is_over_memory_limit(&self) -> bool {
        let limit = self.settings().maxmemory as usize;
        limit > 0
            && memory::used() > limit
            && self.engine.memory_counted() > limit
            && !self.engine.state().contains(State::REPLICA)
    }

    /// Evicts keys while the memory is over the limit. Fails if it stays over and nothing can be evicted.
    /// It takes its own locks, so it runs between commands.
    #[inline]
    pub fn make_room(&mut self) -> bool {
        !self.is_over_memory_limit() || self.evict()
    }

    #[cold]
    fn evict(&mut self) -> bool {
        if self.settings().maxmemory_policy == Policy::NoEviction || self.engine.state().contains(State::LOADING) {
            return false;
        }
        self.release();
        let started = self.clock.reading;
        while self.may_remove_keys() && self.enter() {
            let Some(candidate) = self.choose() else { return false };
            self.evict_one(&candidate);
            if !self.is_over_memory_limit() || self.clock.read() - started > BUDGET_NANOS {
                break;
            }
        }
        true
    }

    /// Brings up to date the weights by which partitions are drawn in a cluster.
    fn count_evictable(&mut self) {
        let policy = self.settings().maxmemory_policy;
        for id in PartitionId::all() {
            self.access.lock([id]);
            let partition = self.partition(id);
            self.engine.note_evictable(id, partition.databases().map(|db| evictable(partition, db, policy)).sum());
        }
        self.access.unlock();
        self.engine.note_evictable_counted(self.now());
    }

    fn choose(&mut self) -> Option<Candidate> {
        if self.engine.must_count_evictable(self.now()) {
            self.count_evictable();
        }
        let is_random = matches!(self.settings().maxmemory_policy, Policy::AllkeysRandom | Policy::VolatileRandom);
        let mut wanted = if is_random { 1 } else { self.settings().maxmemory_samples };
        while wanted > 0 {
            let PartitionId(start) = self.engine.draw_partition();
            let mut counts = PartitionId::all().map(|id| self.sample(PartitionId(id.0.wrapping_add(start)), wanted));
            wanted -= counts.find(|&count| count > 0)?;
        }
        let best = self.engine.candidates.lock().0.pop();
        // Another worker may have taken the last one.
        best.or_else(|| self.choose())
    }

    /// Offers up to `most` random keys of a partition, and counts them. It finds one if the policy allows any.
    fn sample(&mut self, id: PartitionId, most: usize) -> usize {
        self.access.lock([id]);
        let (partition, policy) = (self.partition(id), self.settings().maxmemory_policy);
        let eligible = |db| evictable(partition, db, policy);
        let total = partition.databases().map(eligible).sum::<usize>();
        self.engine.note_evictable(id, total);
        let (mut rank, mut count) = (fastrand::usize(..total.max(1)), 0);
        let db = partition.databases().find(|&db| rank.checked_sub(eligible(db)).map(|rest| rank = rest).is_none());
        if let Some(db) = db {
            let mut candidates = self.engine.candidates.lock();
            let mut offer = |entry: &Entry| candidates.offer(self.score(entry), db, entry);
            let is_eligible = |entry: &&Entry| !needs_expiry(policy) || entry.expiry().is_some();
            for entry in partition.sample(db, most).filter(is_eligible) {
                offer(entry);
                count += 1;
            }
            let draw = || if needs_expiry(policy) { partition.random_expiring(db) } else { partition.random(db) };
            if count == 0
                && let Some(entry) = draw()
            {
                offer(entry);
                count = 1;
            }
        }
        self.access.unlock();
        count
    }

    /// The higher it is, the sooner the key goes.
    #[inline]
    fn score(&self, entry: &Entry) -> u64 {
        match self.settings().maxmemory_policy {
            Policy::AllkeysLru | Policy::VolatileLru | Policy::AllkeysLrm | Policy::VolatileLrm => {
                usage::idle_seconds(entry.stamp(), self.now()).into()
            }
            Policy::AllkeysLfu | Policy::VolatileLfu => {
                (!usage::frequency(entry.stamp(), self.now(), self.settings())).into()
            }
            Policy::VolatileTtl => u64::MAX - entry.expiry().unwrap_or_default().0.max(0) as u64,
            Policy::AllkeysRandom | Policy::VolatileRandom | Policy::NoEviction => u64::MAX,
        }
    }

    fn evict_one(&mut self, candidate: &Candidate) {
        let (db, key) = (candidate.db, Key::new(&candidate.key));
        self.access.lock([key.partition()]);
        if let Some(at) = self.locate(db, key) {
            let entry = self.partition(key.partition()).get(at);
            let is_eligible = entry.expiry().is_some() || !needs_expiry(self.settings().maxmemory_policy);
            if is_eligible && entry.stamp() == candidate.stamp {
                self.count(Count::EvictedKeys, 1);
                self.remove_unasked(db, key, at, Event::EVICTED, self.settings().lazyfree_lazy_eviction);
            }
        }
        self.finish();
    }
}
