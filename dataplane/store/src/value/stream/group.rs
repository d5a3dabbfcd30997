//! A consumer group. Each pending entry is in the group's list and in that of exactly the consumer that it names.

use std::{collections::BTreeMap, sync::Arc};

use super::{Entries, IdMap, StreamId};
use crate::{Charge, Millis};

#[derive(Clone)]
pub struct Group {
    /// The last entry that was delivered.
    pub last_id: StreamId,
    /// How many entries the stream had had by `last_id`, if that is known.
    pub entries_read: Option<u64>,
    pending: IdMap<Delivery>,
    consumers: BTreeMap<Arc<[u8]>, Consumer>,
}

/// An entry that has been delivered and not acknowledged.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Delivery {
    pub consumer: Arc<[u8]>,
    pub time: Millis,
    pub count: u64,
}

#[derive(Clone)]
pub struct Consumer {
    /// When it last tried to read or claim.
    pub seen: Millis,
    /// When it last got something by that.
    pub active: Option<Millis>,
    name: Arc<[u8]>,
    pending: IdMap<()>,
}

impl Consumer {
    pub fn name(&self) -> &[u8] {
        &self.name
    }

    pub fn pending(&self) -> &IdMap<()> {
        &self.pending
    }
}

impl Group {
    pub fn new(last_id: StreamId, entries_read: Option<u64>) -> Self {
        Self { last_id, entries_read, pending: IdMap::default(), consumers: BTreeMap::new() }
    }

    pub fn pending(&self) -> &IdMap<Delivery> {
        &self.pending
    }

    /// In the order of their names.
    pub fn consumers(&self) -> impl ExactSizeIterator<Item = &Consumer> + Clone {
        self.consumers.values()
    }

    pub fn consumer(&self, name: &[u8]) -> Option<&Consumer> {
        self.consumers.get(name)
    }

    pub fn consumer_mut(&mut self, name: &[u8]) -> Option<&mut Consumer> {
        self.consumers.get_mut(name)
    }

    /// Tells whether the consumer is new. If not, nothing changes.
    pub fn add_consumer(&mut self, name: &[u8], seen: Millis, active: Option<Millis>) -> bool {
        if self.consumers.contains_key(name) {
            return false;
        }
        let name = Arc::<[u8]>::from(name);
        self.consumers.insert(name.clone(), Consumer { seen, active, name, pending: IdMap::default() });
        true
    }

    /// Removes a consumer with its pending entries, and tells how many those were.
    pub fn remove_consumer(&mut self, name: &[u8]) -> Option<usize> {
        let consumer = self.consumers.remove(name)?;
        consumer.pending.iter().for_each(|(id, ())| _ = self.pending.remove(id));
        Some(consumer.pending.len())
    }

    /// Makes an entry pending for a consumer, which is added if need be. Tells whether it was pending for nobody.
    pub fn assign(&mut self, id: StreamId, consumer: &[u8], time: Millis, count: u64) -> bool {
        let Some(owner) = self.consumers.get_mut(consumer) else {
            self.add_consumer(consumer, time, None);
            return self.assign(id, consumer, time, count);
        };
        owner.pending.insert(id, ());
        let old = self.pending.insert(id, Delivery { consumer: owner.name.clone(), time, count });
        if let Some(old) = old.as_ref().filter(|old| *old.consumer != *consumer) {
            self.release(id, old);
        }
        old.is_none()
    }

    /// Tells whether the entry was pending.
    pub fn acknowledge(&mut self, id: StreamId) -> bool {
        self.pending.remove(id).map(|delivery| self.release(id, &delivery)).is_some()
    }

    fn release(&mut self, id: StreamId, delivery: &Delivery) {
        self.consumers.get_mut(&delivery.consumer).and_then(|owner| owner.pending.remove(id));
    }

    /// The number of entries read, unless deletions may have made it wrong.
    fn sound_count(&self, entries: &Entries) -> Option<u64> {
        self.entries_read.filter(|_| !entries.has_gaps_from(self.last_id))
    }

    /// Notes that the next entry, which has this id, has been delivered.
    pub fn advance(&mut self, id: StreamId, entries: &Entries) {
        // Trimming may have taken entries that the group had not read.
        let counted = self.sound_count(entries).filter(|_| self.last_id >= entries.first_id());
        self.entries_read = counted.map(super::one_more).or_else(|| entries.added_until(id));
        self.last_id = id;
    }

    /// How many entries have yet to be delivered, where that can be known.
    pub fn lag(&self, entries: &Entries) -> Option<i64> {
        if entries.added == 0 {
            return Some(0);
        }
        let read = self.sound_count(entries).or_else(|| entries.added_until(self.last_id))?;
        Some(entries.added.wrapping_sub(read) as i64)
    }

    pub(super) fn memory(&self) -> usize {
        /// With a short name and a share of a tree node.
        const FOR_EACH_CONSUMER: usize = 2 * size_of::<Consumer>() + 32;
        const FOR_EACH_DELIVERY: usize = size_of::<Delivery>() + 2 * size_of::<StreamId>();
        size_of::<Self>() + self.consumers.len() * FOR_EACH_CONSUMER + self.pending.len() * FOR_EACH_DELIVERY
    }

    pub(super) fn lend(&mut self, charge: &Arc<Charge>) -> usize {
        self.pending.lend(charge) + self.consumers.values_mut().map(|it| it.pending.lend(charge)).sum::<usize>()
    }

    pub(super) fn allocations(&self) -> usize {
        1 + self.consumers.len() + 4 * self.pending.chunks()
    }
}
