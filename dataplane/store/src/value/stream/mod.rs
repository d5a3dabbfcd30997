//! A stream: entries in the order of their ids, consumer groups, and idempotent producers. Clones share the entries, the
//! pending lists and the producers a chunk at a time.

mod entries;
mod group;
mod groups;
mod id_map;
mod node;
mod producers;

use std::{fmt, sync::Arc};

pub use entries::{Entries, Trim, TrimRule};
pub use group::{Consumer, Delivery, Group};
pub use groups::{GroupMut, Groups};
pub use id_map::IdMap;
pub use node::{NodeBuilder, StreamEntry};
pub use producers::{Producer, Producers, Window};

use super::Contents;
use crate::{Charge, Millis};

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

/// What the deletion of an entry does about the groups that refer to it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum References {
    /// It stays pending.
    #[default]
    Keep,
    /// It stops being pending.
    Delete,
    /// It is deleted only if every group has read and acknowledged it.
    Respect,
}

#[derive(Clone, Default)]
pub struct Stream {
    pub entries: Box<Entries>,
    pub groups: Groups,
    producers: Option<Box<Producers>>,
}

impl Stream {
    /// Whether it has state that only Redis 8's files can hold.
    #[inline]
    pub fn needs_redis_8(&self) -> bool {
        self.groups.have_released() || self.producers().is_some_and(Producers::has_state)
    }

    /// Nothing for most streams that have never had one.
    #[inline]
    pub fn producers(&self) -> Option<&Producers> {
        self.producers.as_deref()
    }

    pub fn producers_mut(&mut self) -> &mut Producers {
        self.producers.get_or_insert_default()
    }

    pub fn window(&self) -> Window {
        self.producers().map_or(Window::STANDARD, Producers::window)
    }

    /// Tells whether that is another window, in which case the producers' records are forgotten.
    pub fn set_window(&mut self, window: Window) -> bool {
        window != self.window() && self.producers_mut().set_window(window)
    }

    /// When its lapsed records are next worth removing: on a whole second, so that they go together.
    pub fn next_sweep(&self) -> Option<Millis> {
        let lapse = self.producers()?.next_lapse()?;
        (lapse.0 - lapse.0 % 1000).checked_add(1000).map(Millis)
    }

    /// Returns how many entries it removed. With [`References::Respect`] it also gives the last one's id.
    #[inline]
    pub fn trim(&mut self, trim: Trim, references: References) -> (usize, Option<StreamId>) {
        let (Self { entries, groups, .. }, mut last) = (self, None);
        let removed = match references {
            References::Keep => entries.trim(trim),
            References::Delete => entries.trim_where(trim, StreamId::MAX, |id| {
                groups.forget(id);
                true
            }),
            References::Respect => {
                let read_by_all = groups.values().map(|group| group.last_id).min().unwrap_or(StreamId::MAX);
                entries.trim_where(trim, read_by_all, |id| {
                    let goes = !groups.need(id);
                    last = if goes { Some(id) } else { last };
                    goes
                })
            }
        };
        (removed, last)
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
        let groups: usize = self.groups.iter().map(|(name, group)| name.len() + group.memory()).sum();
        self.entries.memory() + groups + self.producers().map_or(0, Producers::memory)
    }

    fn lend(&mut self, charge: &Arc<Charge>) -> usize {
        let mut shared = self.entries.lend(charge) + self.producers.as_mut().map_or(0, |it| it.lend(charge));
        self.groups.edit_each(|group| shared += group.lend(charge));
        shared
    }

    fn allocations(&self) -> usize {
        let groups: usize = self.groups.values().map(Group::allocations).sum();
        2 * self.entries.nodes() + groups + self.producers().map_or(0, Producers::allocations)
    }
}

/// A count of entries stops at the highest that a request can name, so that it can be logged and moved.
fn one_more(count: u64) -> u64 {
    count.saturating_add(1).min(i64::MAX as u64)
}
