//! A key with its hash, and the partition that the hash selects.
//!
//! A hash has three uses, each with its own bits: the lowest byte is the tag in a bucket, the next fourteen are the
//! partition and the lane in it, and the top bits are the place in a table. In a cluster those fourteen are replaced by
//! the key's slot, and otherwise the lane is zero.

use std::{
    hash::{BuildHasher, Hasher, RandomState},
    sync::{
        LazyLock,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
};

use foldhash::{SharedSeed, quality::FoldHasher};

use crate::Slot;

/// How many partitions a keyspace has.
pub const PARTITIONS: usize = 256;

static SEED: LazyLock<SharedSeed> = LazyLock::new(|| SharedSeed::from_u64(RandomState::new().hash_one(0)));

const SLOT_BITS: u64 = 0x3fff << 8;
const LANE_BITS: u64 = 0x3f << 16;

static BY_SLOT: AtomicBool = AtomicBool::new(false);

/// Makes this process keep each slot's keys together, as a cluster needs. It must come before any keyspace is made.
pub fn arrange_by_slot() {
    BY_SLOT.store(true, Relaxed);
}

/// The logarithm of the number of lanes in a partition.
pub(crate) fn lane_bits() -> u32 {
    if BY_SLOT.load(Relaxed) { LANE_BITS.count_ones() } else { 0 }
}

#[inline]
fn hash_key(bytes: &[u8]) -> u64 {
    hash(bytes, 0x9e37_79b9_7f4a_7c15)
}

/// What [`Key::hash`] gives, without the work of finding the slot.
#[inline]
pub(crate) fn table_hash(bytes: &[u8]) -> u64 {
    hash_key(bytes) & !SLOT_BITS
}

/// Hashes with a secret that the system's random source gives each process. Tables with different salts order their
/// items differently, so that copying one into another does not crowd the copy's first buckets.
#[inline]
pub(crate) fn hash(bytes: &[u8], salt: u64) -> u64 {
    let mut hasher = FoldHasher::with_seed(salt, &SEED);
    hasher.write(bytes);
    hasher.finish()
}

/// A key that has been hashed.
#[derive(Clone, Copy, Debug)]
pub struct Key<'a> {
    bytes: &'a [u8],
    hash: u64,
}

impl<'a> Key<'a> {
    #[inline(always)]
    pub fn new(bytes: &'a [u8]) -> Self {
        let hash = hash_key(bytes);
        if BY_SLOT.load(Relaxed) {
            return Self { bytes, hash: (hash & !SLOT_BITS) | (u64::from(Slot::of(bytes).0) << 8) };
        }
        Self { bytes, hash: hash & !LANE_BITS }
    }

    #[inline]
    pub fn bytes(self) -> &'a [u8] {
        self.bytes
    }

    #[inline]
    pub fn partition(self) -> PartitionId {
        PartitionId((self.hash >> 8) as u8)
    }

    /// It is the key's true slot only when keys are arranged by slot.
    #[inline]
    pub fn slot(self) -> Slot {
        Slot(((self.hash & SLOT_BITS) >> 8) as u16)
    }

    /// Some bits of the hash that do not depend on the slot or the partition.
    #[inline]
    pub fn fingerprint(self) -> u16 {
        (self.hash >> 24) as u16
    }

    #[inline]
    pub(crate) fn hash(self) -> u64 {
        self.hash & !SLOT_BITS
    }
}

impl PartialEq for Key<'_> {
    fn eq(&self, other: &Self) -> bool {
        self.bytes == other.bytes
    }
}

/// One of the [`PARTITIONS`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct PartitionId(pub u8);

impl PartitionId {
    /// One of its 64 slots, when keys are arranged by slot.
    #[inline]
    pub fn slot(self, lane: usize) -> Slot {
        Slot(((lane * PARTITIONS + self.index()) % crate::SLOTS) as u16)
    }

    pub fn all() -> impl Iterator<Item = Self> {
        (0..=u8::MAX).map(Self)
    }

    #[inline]
    pub fn index(self) -> usize {
        usize::from(self.0)
    }
}
