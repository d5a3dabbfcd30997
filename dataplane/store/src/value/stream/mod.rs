//! A stream: entries in the order of their ids, and consumer groups. Clones share the entries and the pending lists
//! a chunk at a time.

mod entries;
mod group;
mod id_map;
mod node;

use std::{collections::BTreeMap, fmt, sync::Arc};

pub use entries::{Entries, Trim, TrimRule};
pub use group::{Consumer, Delivery, Group};
pub use id_map::IdMap;
pub use node::StreamEntry;

use super::Contents;
use crate::Charge;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct StreamId {
    pub ms: u64,
    pub seq: u64,
}

impl StreamId {
    pub const MIN: Self = Self { ms: 0, seq: 0 };
    pub const MAX: Self = Self { ms: u64::MAX, seq: u64::MAX };

    pub fn next(self) -> Option<Self> {
        u128::from(self).checked_add(1).map(Self::from)
    }

    pub fn previous(self) -> Option<Self> {
        u128::from(self).checked_sub(1).map(Self::from)
    }
}

impl From<u128> for StreamId {
    fn from(number: u128) -> Self {
        Self { ms: (number >> 64) as u64, seq: number as u64 }
    }
}

impl From<StreamId> for u128 {
    fn from(id: StreamId) -> Self {
        (Self::from(id.ms) << 64) | Self::from(id.seq)
    }
}

impl fmt::Display for StreamId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-{}", self.ms, self.seq)
    }
}

#[derive(Clone, Default)]
pub struct Stream {
    pub entries: Box<Entries>,
    pub groups: BTreeMap<Box<[u8]>, Group>,
}

impl Stream {
    /// Whether it has state that only Redis 8's files can hold.
    pub fn needs_redis_8(&self) -> bool {
        false
    }
}

impl Contents for Stream {
    fn encoding(&self) -> &'static str {
        "stream"
    }

    fn is_void(&self) -> bool {
        false
    }

    fn memory(&self) -> usize {
        self.entries.memory() + self.groups.iter().map(|(name, group)| name.len() + group.memory()).sum::<usize>()
    }

    fn lend(&mut self, charge: &Arc<Charge>) -> usize {
        self.entries.lend(charge) + self.groups.values_mut().map(|group| group.lend(charge)).sum::<usize>()
    }

    fn allocations(&self) -> usize {
        2 * self.entries.nodes() + self.groups.values().map(Group::allocations).sum::<usize>()
    }
}

/// A count of entries stops at the highest that a request can name, so that it can be logged and moved.
fn one_more(count: u64) -> u64 {
    count.saturating_add(1).min(i64::MAX as u64)
}
