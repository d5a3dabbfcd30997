//! A consumer group. Each pending entry is in the group's list. It is also in that of exactly the consumer that it names,
//! unless it has been *released* for any consumer to claim.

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
    /// The pending ids by [`Delivery::place`]. It is made at the first release or claim by age, and kept from then on.
    queue: Option<Box<IdMap<StreamId>>>,
    /// Counts deliveries and releases.
    turns: u64,
    released: usize,
}

/// An entry that has been delivered and not acknowledged.
#[derive(Clone, Debug, Eq)]
pub struct Delivery {
    /// Empty for a released entry, whose time is 0.
    pub consumer: Arc<[u8]>,
    pub time: Millis,
    pub count: u64,
    /// Twice the group's turn at which it came about, and one more for a release.
    turn: u64,
}

impl Delivery {
    pub fn is_released(&self) -> bool {
        self.turn % 2 == 1
    }

    /// Its place in the queue: released entries first, then the others by their time, and equals by their turn.
    fn place(&self) -> StreamId {
        StreamId { ms: if self.is_released() { 0 } else { self.time.0.max(0) as u64 + 1 }, seq: self.turn }
    }
}

impl PartialEq for Delivery {
    fn eq(&self, other: &Self) -> bool {
        (&self.consumer, self.time, self.count, self.is_released())
            == (&other.consumer, other.time, other.count, other.is_released())
    }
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
        let (pending, consumers) = <_>::default();
        Self { last_id, entries_read, pending, consumers, queue: None, turns: 0, released: 0 }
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
        consumer.pending.iter().for_each(|(id, ())| _ = self.acknowledge(id));
        Some(consumer.pending.len())
    }

    /// Makes an entry pending for a consumer, which is added if need be. Tells whether it was pending for nobody.
    pub fn assign(&mut self, id: StreamId, consumer: &[u8], time: Millis, count: u64) -> bool {
        let Some(owner) = self.consumers.get_mut(consumer) else {
            self.add_consumer(consumer, time, None);
            return self.assign(id, consumer, time, count);
        };
        owner.pending.insert(id, ());
        self.turns += 1;
        let delivery = Delivery { consumer: owner.name.clone(), time, count, turn: 2 * self.turns };
        self.put(id, delivery)
    }

    /// Makes an entry pending with no owner, behind the others that are. Tells whether it was not pending.
    pub fn release(&mut self, id: StreamId, count: u64) -> bool {
        self.turns += 1;
        self.released += 1;
        self.make_queue();
        self.put(id, Delivery { consumer: Arc::default(), time: Millis(0), count, turn: 2 * self.turns + 1 })
    }

    fn put(&mut self, id: StreamId, delivery: Delivery) -> bool {
        if let Some(queue) = &mut self.queue {
            queue.insert(delivery.place(), id);
        }
        let Some(old) = self.pending.insert(id, delivery) else { return true };
        let keeps_owner = self.pending.get(id).is_some_and(|new| !new.is_released() && new.consumer == old.consumer);
        self.unlist(id, &old, keeps_owner);
        false
    }

    /// Tells whether the entry was pending.
    pub fn acknowledge(&mut self, id: StreamId) -> bool {
        self.pending.remove(id).map(|delivery| self.unlist(id, &delivery, false)).is_some()
    }

    fn unlist(&mut self, id: StreamId, delivery: &Delivery, keeps_owner: bool) {
        if let Some(queue) = &mut self.queue {
            queue.remove(delivery.place());
        }
        if delivery.is_released() {
            self.released -= 1;
        } else if !keeps_owner {
            self.consumers.get_mut(&delivery.consumer).and_then(|owner| owner.pending.remove(id));
        }
    }

    fn make_queue(&mut self) {
        self.queue.get_or_insert_with(|| {
            let mut places: Vec<_> = self.pending.iter().map(|(id, delivery)| (delivery.place(), id)).collect();
            places.sort_unstable();
            let mut queue = Box::<IdMap<StreamId>>::default();
            places.into_iter().for_each(|(place, id)| _ = queue.insert(place, id));
            queue
        });
    }

    fn queued(&self) -> impl Iterator<Item = (StreamId, &Delivery)> {
        self.queue.iter().flat_map(|queue| queue.iter()).filter_map(|(_, id)| Some((*id, self.pending.get(*id)?)))
    }

    /// The pending entries in the order in which they can be claimed.
    pub fn longest_idle(&mut self) -> impl Iterator<Item = (StreamId, &Delivery)> {
        self.make_queue();
        self.queued()
    }

    pub fn released_len(&self) -> usize {
        self.released
    }

    /// In the order of their release.
    pub fn released(&self) -> impl Iterator<Item = (StreamId, &Delivery)> {
        self.queued().take(self.released)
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

    /// How many entries have yet to be delivered. They are counted, since trimming and ENTRIESREAD can make the counters
    /// say otherwise. Clients expect no answer where those say nothing, as after a deletion ahead of the group.
    pub fn lag(&self, entries: &Entries) -> Option<i64> {
        self.sound_count(entries).or_else(|| entries.added_until(self.last_id))?;
        Some(entries.count_after(self.last_id) as i64)
    }

    pub(super) fn memory(&self) -> usize {
        /// With a short name and a share of a tree node.
        const FOR_EACH_CONSUMER: usize = 2 * size_of::<Consumer>() + 32;
        const FOR_EACH_DELIVERY: usize = size_of::<Delivery>() + 2 * size_of::<StreamId>();
        let queue = self.queue.as_ref().map_or(0, |queue| queue.len() * 2 * size_of::<StreamId>());
        size_of::<Self>() + self.consumers.len() * FOR_EACH_CONSUMER + self.pending.len() * FOR_EACH_DELIVERY + queue
    }

    pub(super) fn lend(&mut self, charge: &Arc<Charge>) -> usize {
        let owned: usize = self.consumers.values_mut().map(|it| it.pending.lend(charge)).sum();
        self.pending.lend(charge) + owned + self.queue.as_mut().map_or(0, |queue| queue.lend(charge))
    }

    pub(super) fn allocations(&self) -> usize {
        1 + self.consumers.len() + 4 * self.pending.chunks()
    }
}
