//! What each slot costs: the time and traffic of its commands, and its memory.

use std::sync::{
    OnceLock,
    atomic::{AtomicI64, AtomicU64, AtomicUsize, Ordering::Relaxed},
};

use redshank_store::{Cursor, Millis, PARTITIONS, PartitionId, Slot};

use crate::{Context, Engine};

/// The names of what [`Context::slot_usage`] gives. All but the first need `cluster-slot-stats-enabled`.
pub(crate) const METRICS: [&str; 4] = ["key-count", "cpu-usec", "network-bytes-in", "network-bytes-out"];
/// How many keys are weighed under one lock.
const KEYS_IN_STEP: usize = 512;
/// The milliseconds for which a count of all partitions' evictable keys is used.
const COUNT_LIFETIME: u64 = 100;

pub(super) struct Usage {
    /// For each slot: nanoseconds, bytes in and bytes out.
    counters: OnceLock<Box<[[AtomicU64; 3]]>>,
    /// How many keys each partition had for eviction when it was last looked at.
    evictable: [AtomicUsize; PARTITIONS],
    counted_at: AtomicI64,
}

impl Default for Usage {
    fn default() -> Self {
        Self { counters: OnceLock::new(), evictable: [const { AtomicUsize::new(0) }; PARTITIONS], counted_at: 0.into() }
    }
}

impl Usage {
    fn of(&self, slot: Slot) -> Option<&[AtomicU64; 3]> {
        self.counters.get().map(|counters| &counters[slot.index()])
    }

    pub fn reset(&self, slot: Slot) {
        self.of(slot).into_iter().flatten().for_each(|counter| counter.store(0, Relaxed));
    }
}

impl Engine {
    pub(crate) fn reset_slot_usage(&self) {
        self.cluster.iter().for_each(|cluster| Slot::all().for_each(|slot| cluster.usage.reset(slot)));
    }

    /// The bytes that a slot's keys take. It walks them in short steps, so it is for a thread that holds no lock.
    pub fn slot_memory(&self, slot: Slot) -> usize {
        let (mut access, id, mut bytes) = (self.keyspace.background_access(), slot.partition(), 0);
        access.lock([id]);
        for db in access.get(id).data.databases() {
            let mut cursor = Some(Cursor::START);
            while let Some(from) = cursor {
                access.lock([id]);
                cursor = access.get(id).data.weigh_slot(db, slot, from, KEYS_IN_STEP, &mut bytes);
                access.give_way();
            }
        }
        bytes
    }

    pub(crate) fn note_evictable(&self, id: PartitionId, keys: usize) {
        self.cluster.iter().for_each(|cluster| cluster.usage.evictable[id.index()].store(keys, Relaxed));
    }

    pub(crate) fn must_count_evictable(&self, now: Millis) -> bool {
        self.cluster.as_ref().is_some_and(|it| it.usage.counted_at.load(Relaxed).abs_diff(now.0) > COUNT_LIFETIME)
    }

    pub(crate) fn note_evictable_counted(&self, now: Millis) {
        self.cluster().usage.counted_at.store(now.0, Relaxed);
    }

    /// A partition to sample for eviction. In a cluster their sizes can differ widely, so a larger one is more likely.
    pub(crate) fn draw_partition(&self) -> PartitionId {
        let Some(cluster) = &self.cluster else { return PartitionId(fastrand::u8(..)) };
        let weight = |id: PartitionId| cluster.usage.evictable[id.index()].load(Relaxed);
        let mut rank = fastrand::usize(..PartitionId::all().map(weight).sum::<usize>().max(1));
        let drawn = PartitionId::all().find(|&id| rank.checked_sub(weight(id)).map(|rest| rank = rest).is_none());
        drawn.unwrap_or_else(|| PartitionId(fastrand::u8(..)))
    }
}

impl Context<'_> {
    /// Charges a slot for a command that a client sent.
    pub(crate) fn meter(&self, slot: Slot, amounts: [u64; 3]) {
        if self.settings().cluster_slot_stats_enabled && !self.is_nested() && !self.is_retry {
            let all =
                self.engine.cluster().usage.counters.get_or_init(|| Slot::all().map(|_| <_>::default()).collect());
            all[slot.index()].iter().zip(amounts).for_each(|(counter, amount)| _ = counter.fetch_add(amount, Relaxed));
        }
    }

    /// The slot's partition must be held.
    pub(crate) fn slot_usage(&self, slot: Slot) -> [u64; 4] {
        let counters = self.engine.cluster().usage.of(slot);
        let [nanos, bytes_in, bytes_out] = counters.map_or([0; 3], |all| all.each_ref().map(|it| it.load(Relaxed)));
        [self.keys_in_slot(slot) as u64, nanos / 1000, bytes_in, bytes_out]
    }
}
