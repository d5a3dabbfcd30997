//! What a stream remembers of its idempotent producers: a *record* for each of their latest messages, with the id of the
//! entry that the message became.
//!
//! A record lapses a fixed time after the instant in that id. From then on it counts for nothing, so it does not matter
//! when each copy of the stream removes it. Clones share the records a producer at a time.

use std::{collections::VecDeque, ops::RangeInclusive, sync::Arc};

use foldhash::HashMap;
use siphasher::sip128::SipHasher13;

use super::{IdMap, StreamId};
use crate::{Charge, Millis, keyspace::retention::Loan};

/// For how long records are kept, and how many for each producer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Window {
    pub seconds: u32,
    pub size: u32,
}

impl Window {
    /// That of every stream which has not been given another.
    pub const STANDARD: Self = Self { seconds: 100, size: 100 };
    pub const SECONDS: RangeInclusive<u32> = 1..=86_400;
    pub const SIZES: RangeInclusive<u32> = 1..=10_000;

    /// The first instant at which the record of this entry no longer counts.
    fn end(self, entry: StreamId) -> Millis {
        Millis(i64::try_from(entry.ms).unwrap_or(i64::MAX).saturating_add(1000 * i64::from(self.seconds)))
    }
}

impl Default for Window {
    fn default() -> Self {
        Self::STANDARD
    }
}

/// It has at least one record.
#[derive(Clone)]
pub struct Producer {
    name: Arc<[u8]>,
    /// Tells it from the others in the order of lapsing.
    serial: u64,
    /// Oldest first.
    messages: VecDeque<Arc<[u8]>>,
    entries: HashMap<Arc<[u8]>, StreamId>,
    message_bytes: usize,
}

impl Producer {
    pub fn name(&self) -> &[u8] {
        &self.name
    }

    /// Each message's id with its entry's, oldest first. Some may have lapsed.
    pub fn records(&self) -> impl ExactSizeIterator<Item = (&[u8], StreamId)> {
        self.messages.iter().map(|message| (&**message, self.entries[message]))
    }

    fn oldest(&self) -> Option<StreamId> {
        self.records().next().map(|(_, entry)| entry)
    }

    fn place(&self) -> Option<StreamId> {
        self.oldest().map(|entry| StreamId { ms: entry.ms, seq: self.serial })
    }

    fn push(&mut self, message: &[u8], entry: StreamId) {
        let known = self.entries.get_key_value(message).map(|(known, _)| known.clone());
        match &known {
            Some(known) => {
                _ = self.messages.iter().position(|it| Arc::ptr_eq(it, known)).map(|at| self.messages.remove(at))
            }
            None => self.message_bytes += message.len(),
        }
        let message = known.unwrap_or_else(|| message.into());
        self.entries.insert(message.clone(), entry);
        self.messages.push_back(message);
    }

    fn remove(&mut self, at: usize) {
        if let Some(message) = self.messages.remove(at) {
            self.message_bytes -= message.len();
            self.entries.remove(&message);
        }
    }

    fn remove_lapsed(&mut self, window: Window, now: Millis) {
        while self.oldest().is_some_and(|entry| window.end(entry) <= now) {
            self.remove(0);
        }
        if self.messages.len() < self.messages.capacity() / 8 {
            self.messages.shrink_to_fit();
            self.entries.shrink_to_fit();
        }
    }

    fn memory(&self) -> usize {
        /// The counts of a shared allocation, and its rounding.
        const AROUND: usize = 24;
        const IN_INDEXES: usize = 3 * size_of::<StreamId>() + size_of::<usize>();
        let tables = self.messages.capacity() * size_of::<Arc<[u8]>>()
            + self.entries.capacity() * (size_of::<(Arc<[u8]>, StreamId)>() + 6);
        let texts = self.name.len() + self.message_bytes + (self.messages.len() + 2) * AROUND;
        size_of::<Self>() + IN_INDEXES + tables + texts
    }
}

#[derive(Clone, Default)]
pub struct Producers {
    window: Window,
    /// By [`key_of`] their names.
    by_name: IdMap<Arc<Producer>>,
    /// Those keys, by the millisecond of each producer's oldest record and its serial.
    by_age: IdMap<StreamId>,
    serials: u64,
    records: usize,
    memory: usize,
    loan: Loan,
    /// How many records there have ever been.
    pub added: u64,
    /// How many messages were known already.
    pub duplicates: u64,
}

/// With 128 bits, two names do not meet.
fn key_of(name: &[u8]) -> StreamId {
    SipHasher13::new().hash(name).as_u128().into()
}

impl Producers {
    pub fn window(&self) -> Window {
        self.window
    }

    /// Tells whether that is another window, in which case all records are forgotten.
    pub fn set_window(&mut self, window: Window) -> bool {
        let is_new = window != self.window;
        if is_new {
            *self = Self { window, added: self.added, duplicates: self.duplicates, ..Self::default() };
        }
        is_new
    }

    /// Whether it has a record or a window of its own. The two counters are only statistics.
    pub fn has_state(&self) -> bool {
        self.records > 0 || self.window != Window::STANDARD
    }

    /// In no order that means anything.
    pub fn iter(&self) -> impl Iterator<Item = &Producer> {
        self.by_name.iter().map(|(_, producer)| &**producer)
    }

    pub fn len(&self) -> usize {
        self.by_name.len()
    }

    pub fn is_empty(&self) -> bool {
        self.by_name.is_empty()
    }

    pub fn get(&self, name: &[u8]) -> Option<&Producer> {
        self.by_name.get(key_of(name)).map(|producer| &**producer)
    }

    /// Whether the record of this entry still counts.
    pub fn is_live(&self, entry: StreamId, now: Millis) -> bool {
        now < self.window.end(entry)
    }

    /// The entry that this message became, unless the record has lapsed.
    pub fn find(&self, name: &[u8], message: &[u8], now: Millis) -> Option<StreamId> {
        self.get(name)?.entries.get(message).copied().filter(|entry| self.is_live(*entry, now))
    }

    /// The keys of the producers whose oldest record has lapsed.
    fn due(&self, now: Millis) -> impl Iterator<Item = StreamId> {
        self.by_age.iter().take_while(move |(place, _)| !self.is_live(*place, now)).map(|(_, key)| *key)
    }

    /// How many producers and records there would be after [`Self::remove_lapsed`].
    pub fn tracked(&self, now: Millis) -> (usize, usize) {
        let (mut producers, mut records) = (self.len(), self.records);
        for producer in self.due(now).filter_map(|key| self.by_name.get(key)) {
            let lapsed = producer.records().take_while(|(_, entry)| !self.is_live(*entry, now)).count();
            producers -= usize::from(lapsed == producer.messages.len());
            records -= lapsed;
        }
        (producers, records)
    }

    /// Takes the place of any record of the same message, and pushes out the producer's oldest if its window is full.
    pub fn record(&mut self, name: &[u8], message: &[u8], entry: StreamId) {
        let (key, size) = (key_of(name), self.window.size as usize);
        if self.by_name.get(key).is_none() {
            self.serials += 1;
            let (messages, entries) = <_>::default();
            let producer = Producer { name: name.into(), serial: self.serials, messages, entries, message_bytes: 0 };
            self.memory += producer.memory();
            self.by_name.insert(key, Arc::new(producer));
        }
        self.edit(key, |producer| {
            producer.push(message, entry);
            if producer.messages.len() > size {
                producer.remove(0);
            }
        });
        self.added = super::one_more(self.added);
    }

    /// When there is next something to remove.
    pub fn next_lapse(&self) -> Option<Millis> {
        self.by_age.first().map(|place| self.window.end(place))
    }

    /// Visits at most that many producers.
    pub fn remove_lapsed(&mut self, now: Millis, producers: usize) {
        let window = self.window;
        for _ in 0..producers {
            let Some(key) = self.due(now).next() else { break };
            self.edit(key, |producer| producer.remove_lapsed(window, now));
        }
    }

    fn edit(&mut self, key: StreamId, change: impl FnOnce(&mut Producer)) {
        let Some(shared) = self.by_name.get_mut(key) else { return };
        self.loan.part_with(shared, Producer::memory);
        self.memory -= shared.memory();
        self.records -= shared.messages.len();
        let (before, producer) = (shared.place(), Arc::make_mut(shared));
        change(producer);
        let after = producer.place();
        if after.is_some() {
            self.memory += producer.memory();
            self.records += producer.messages.len();
        } else {
            self.by_name.remove(key);
        }
        if before != after {
            before.and_then(|place| self.by_age.remove(place));
            after.and_then(|place| self.by_age.insert(place, key));
        }
    }

    pub(super) fn memory(&self) -> usize {
        size_of::<Self>() + self.memory
    }

    pub(super) fn allocations(&self) -> usize {
        1 + 4 * self.len() + self.records
    }

    pub(super) fn lend(&mut self, charge: &Arc<Charge>) -> usize {
        let indexes = self.by_name.lend(charge) + self.by_age.lend(charge);
        indexes + self.loan.begin(charge, self.memory - indexes)
    }
}
