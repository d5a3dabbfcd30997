//! Keeps the memory under `maxmemory`, by sampling keys and evicting the best of those seen lately.

mod candidates;
pub mod usage;

use std::sync::atomic::Ordering::Relaxed;

use candidates::Candidate;
pub(crate) use candidates::Candidates;
use redshank_config::EvictionPolicy as Policy;
use redshank_store::{DbIndex, Entry, Key, PARTITIONS, Partition, PartitionId, memory};

use crate::{
    Context, Engine, State,
    command::{Command, Flags},
    events::Event,
    shard::Shard,
    stats::Count,
};

/// The samples for this many evictions are taken together, under one lock and with their cache misses overlapping.
const EVICTIONS_IN_ROUND: usize = 4;
/// One command evicts for this long at most, and the upkeep does the rest.
const BUDGET_NANOS: u64 = 1_000_000;

/// How long eviction waits for a lock.
#[derive(Clone, Copy, PartialEq)]
enum Patience {
    None,
    UntilBusy,
}

/// Tells whether to stop waiting for a lock.
type GiveUp<'g> = &'g dyn Fn() -> bool;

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
        !self.is_over_memory_limit() || self.evict(Patience::UntilBusy)
    }

    /// The same, leaving alone whatever another thread holds.
    pub(crate) fn make_room_without_waiting(&mut self) -> bool {
        !self.is_over_memory_limit() || self.evict(Patience::None)
    }

    /// The same, before a client's command. One that needs no lock waits for none.
    #[inline]
    pub(crate) fn make_room_for(&mut self, command: &Command) -> bool {
        let needs_no_lock = || command.has(Flags::UNOBTRUSIVE) && !command.has(Flags::READONLY);
        !self.is_over_memory_limit() || self.evict(if needs_no_lock() { Patience::None } else { Patience::UntilBusy })
    }

    #[cold]
    fn evict(&mut self, patience: Patience) -> bool {
        let (engine, policy) = (self.engine, self.settings().maxmemory_policy);
        let has_none =
            policy == Policy::NoEviction || (engine.totals.lacks(needs_expiry(policy)) && self.may_remove_keys());
        if has_none || engine.state().contains(State::LOADING) {
            return false;
        }
        self.release();
        let (started, is_busy) = (self.clock.reading, || engine.state().contains(State::BUSY));
        let give_up = &|| patience == Patience::None || is_busy();
        while self.may_remove_keys() && !is_busy() && self.access.enter(give_up) {
            let Some(candidate) = self.choose(give_up) else {
                engine.totals.review_lacks();
                return is_busy();
            };
            self.evict_one(&candidate, give_up);
            if !self.is_over_memory_limit() || self.clock.read() - started > BUDGET_NANOS {
                break;
            }
        }
        // The upkeep would come straight back otherwise.
        !is_busy() || patience == Patience::UntilBusy
    }

    /// Brings up to date the weights by which partitions are drawn in a cluster.
    fn count_evictable(&self) {
        let policy = self.settings().maxmemory_policy;
        for id in PartitionId::all() {
            self.access.glance(id, |Shard { data, .. }| {
                self.engine.note_evictable(id, data.databases().map(|db| evictable(data, db, policy)).sum());
            });
        }
        self.engine.note_evictable_counted(self.now());
    }

    fn choose(&mut self, give_up: GiveUp) -> Option<Candidate> {
        let mut candidates = self.engine.candidates[self.session.worker].lock();
        if !candidates.are_fresh(self.now()) {
            self.replenish(&mut candidates, give_up)?;
        }
        let best = candidates.take_best();
        candidates.next_partition().into_iter().for_each(|id| self.access.prefetch(id));
        best
    }

    /// Offers the samples of a round of evictions. Fails if no partition has a key that the policy allows.
    fn replenish(&mut self, candidates: &mut Candidates, give_up: GiveUp) -> Option<()> {
        if self.engine.must_count_evictable(self.now()) {
            self.count_evictable();
        }
        let is_random = matches!(self.settings().maxmemory_policy, Policy::AllkeysRandom | Policy::VolatileRandom);
        let for_each = if is_random { 1 } else { self.settings().maxmemory_samples };
        let (wanted, mut found, mut passed) = (for_each * EVICTIONS_IN_ROUND, 0, 0);
        // Where few partitions have such keys, more samples would only be the same ones again.
        while found < wanted && passed < PARTITIONS {
            let PartitionId(start) = self.engine.draw_partition();
            let ids = PartitionId::all().map(|id| PartitionId(id.0.wrapping_add(start)));
            let mut counts = ids.map(|id| self.sample(id, wanted - found, candidates, give_up)).enumerate();
            let (empty, count) = counts.find(|&(_, count)| count > 0)?;
            (found, passed) = (found + count, passed + empty);
        }
        candidates.last_for(found / for_each, self.now());
        Some(())
    }

    /// Offers up to `most` random keys of a partition, and counts them. It finds one if the policy allows any.
    fn sample(&mut self, id: PartitionId, most: usize, candidates: &mut Candidates, give_up: GiveUp) -> usize {
        if !self.access.share([id], give_up) {
            return 0;
        }
        let (partition, policy) = (self.partition(id), self.settings().maxmemory_policy);
        let eligible = |db| evictable(partition, db, policy);
        let total = partition.databases().map(eligible).sum::<usize>();
        self.engine.note_evictable(id, total);
        let (mut rank, mut count) = (fastrand::usize(..total.max(1)), 0);
        let db = partition.databases().find(|&db| rank.checked_sub(eligible(db)).map(|rest| rank = rest).is_none());
        if let Some(db) = db {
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

    fn evict_one(&mut self, candidate: &Candidate, give_up: GiveUp) {
        let (db, key) = (candidate.db, Key::new(&candidate.key));
        if !self.access.lock_unless([key.partition()], give_up) {
            return;
        }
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
