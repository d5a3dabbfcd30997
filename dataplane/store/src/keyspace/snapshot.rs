//! The keyspace as it was at one instant, read while writes go on, with no fork.
//!
//! Each entry is taken exactly once: by the walk, in short steps under its partition's lock, or by the first write to
//! it, which puts the original in the [`Backlog`]. An entry's parity says which have been taken.

use std::{
    collections::BTreeMap,
    sync::{Arc, atomic::Ordering::Relaxed},
};

use super::{
    huge::{self, HugeValue, Part},
    partition::{Capture, Census, DbIndex, Partition},
    retention::{Backlog, Charge, Cost, InHand, Retained},
    retired::WEIGHED_IN_STEP,
    shelf::{Shelf, Walk, hash_of},
};
use crate::{Access, Cursor, Entry, Key, Keyspace, PARTITIONS, PartitionId, Slot, SlotSet, table::Place};

/// A step of the walk aims to copy this many bytes, and at most this many entries.
const STEP_BYTES: usize = 64 * 1024;
const STEP_ENTRIES: usize = 256;
/// About this many bytes of originals are given out at a time.
const DRAINED_BYTES: usize = 4 * STEP_BYTES;

/// One key as it was at the instant. Keys come in no order, with their databases mixed.
pub enum Piece {
    Whole { db: DbIndex, entry: Entry },
    Huge(Box<HugeValue>),
}

impl Retained {
    /// Takes an entry that stays in its table.
    pub(super) fn copy(db: DbIndex, shelf: &mut Shelf, place: Place, backlog: &Backlog) -> Self {
        let entry = &mut shelf.table[place];
        entry.set_parity(shelf.parity);
        if !huge::is_huge(entry) {
            return Self::moved(db, entry.clone(), backlog);
        }
        if let Some(huge) = HugeValue::freeze(db, entry, backlog) {
            shelf.held_frozen = true;
            return Self { piece: Piece::Huge(Box::new(huge)), cost: Cost::Bytes(0) };
        }
        let charge = Arc::new(backlog.lasting_charge());
        let shared = entry.stored_mut().map_or(0, |value| value.lend(&charge));
        charge.add(entry.memory().saturating_sub(shared));
        Self { piece: Piece::Whole { db, entry: entry.clone() }, cost: Cost::Charged(charge) }
    }

    /// Takes an entry that is in no table.
    pub(super) fn moved(db: DbIndex, entry: Entry, backlog: &Backlog) -> Self {
        let cost = if huge::is_huge(&entry) {
            let charge = backlog.lasting_charge();
            charge.add(entry.memory());
            Cost::Charged(Arc::new(charge))
        } else {
            Cost::Bytes(entry.memory())
        };
        Self { piece: Piece::Whole { db, entry }, cost }
    }
}

/// A running snapshot. Its methods and its `drop` take locks, so its thread must hold none.
pub struct Snapshot<P: AsMut<Partition>> {
    keyspace: Arc<Keyspace<P>>,
    backlog: Arc<Backlog>,
    census: BTreeMap<DbIndex, Census>,
    /// The partitions before this one have been walked.
    walked: usize,
    step_entries: usize,
    /// The flushed tables of the partitions before this one have been weighed.
    weighed: usize,
    /// For what `next` and `take_backlog` gave out last.
    in_hand: InHand,
    aside: InHand,
}

impl<P: AsMut<Partition>> Snapshot<P> {
    /// Marks the instant, unless another snapshot is running. `access` must hold everything in `keyspace`.
    pub fn begin(keyspace: &Arc<Keyspace<P>>, access: &mut Access<P>, backlog: &Arc<Backlog>) -> Option<Self> {
        Self::begin_within(keyspace, access, backlog, None)
    }

    /// The same, for only some slots if `slots` are given. The keys must then be arranged by slot.
    pub fn begin_within(
        keyspace: &Arc<Keyspace<P>>,
        access: &mut Access<P>,
        backlog: &Arc<Backlog>,
        slots: Option<&SlotSet>,
    ) -> Option<Self> {
        if PartitionId::all().any(|id| access.get_mut(id).as_mut().capture.is_some()) {
            return None;
        }
        let mut census = BTreeMap::<DbIndex, Census>::new();
        for id in PartitionId::all() {
            let partition = access.get_mut(id).as_mut();
            partition.capture = Some(Box::new(Capture { backlog: backlog.clone(), retired: Vec::new() }));
            for (db, lane, number) in partition.shelves.labelled().collect::<Vec<_>>() {
                let (shelf, slot) = (&mut partition.shelves[number], Slot((lane * PARTITIONS + id.index()) as u16));
                shelf.held_frozen = false;
                if shelf.table.len() > 0 && slots.is_none_or(|slots| slots.contains(slot)) {
                    shelf.parity = !shelf.parity;
                    shelf.walk = Some(Walk { db, cursor: Cursor::START });
                    let total = census.entry(db).or_default();
                    *total = *total + shelf.census();
                }
            }
        }
        backlog.begin();
        Some(Self {
            keyspace: keyspace.clone(),
            backlog: backlog.clone(),
            census,
            walked: 0,
            step_entries: 8,
            weighed: PARTITIONS,
            in_hand: backlog.hand(),
            aside: backlog.hand(),
        })
    }

    /// The databases that had keys at the instant.
    pub fn census(&self) -> &BTreeMap<DbIndex, Census> {
        &self.census
    }

    /// A way to count the buffers of whoever writes the snapshot among what it retains.
    pub fn charge(&self) -> Charge {
        self.backlog.working_charge()
    }

    /// Adds some more keys to `pieces`, and tells whether others may follow. They count as retained until the next call.
    pub fn next(&mut self, pieces: &mut Vec<Piece>) -> bool {
        self.in_hand.clear();
        self.aside.clear();
        self.weigh_flushed();
        // With a large backlog, emptying it is the better use of the time.
        if self.backlog.queued() < STEP_BYTES {
            self.step(Some(pieces));
        }
        self.backlog.drain_into(pieces, &mut self.in_hand, DRAINED_BYTES);
        self.has_more()
    }

    fn has_more(&self) -> bool {
        self.walked < PARTITIONS || !self.backlog.is_drained()
    }

    /// Adds only some of the originals that writers have set aside. Call it between the parts of a huge value.
    pub fn take_backlog(&mut self, pieces: &mut Vec<Piece>) {
        self.aside.clear();
        self.weigh_flushed();
        self.backlog.drain_into(pieces, &mut self.aside, DRAINED_BYTES);
    }

    /// Replaces a little more of the estimate for flushed tables with their real memory.
    fn weigh_flushed(&mut self) {
        if self.backlog.has_estimates.swap(false, Relaxed) {
            self.weighed = 0;
        }
        let Ok(id) = u8::try_from(self.weighed).map(PartitionId) else { return };
        let mut access = self.keyspace.background_access();
        access.lock([id]);
        let mut retired = access.get_mut(id).as_mut().capture.iter_mut().flat_map(|capture| &mut capture.retired);
        self.weighed += usize::from(!retired.any(|retired| retired.weigh(WEIGHED_IN_STEP)));
        access.give_way();
    }

    /// Replaces `part` with the next part of a huge value, and tells whether more follows.
    pub fn read(&mut self, huge: &HugeValue, part: &mut Part) -> bool {
        part.bytes.clear();
        part.fields.clear();
        huge.read(&self.keyspace, part)
    }

    /// Walks a little further. With nowhere to put the entries, it only marks them as taken.
    fn step(&mut self, mut pieces: Option<&mut Vec<Piece>>) {
        let Ok(id) = u8::try_from(self.walked).map(PartitionId) else { return };
        let mut access = self.keyspace.background_access();
        access.lock([id]);
        let partition = access.get_mut(id).as_mut();
        let Some((walk, shelf)) = partition.all_shelves().find_map(|shelf| Some((shelf.walk.take()?, shelf))) else {
            let retired = partition.capture.iter_mut().map(|capture| &mut capture.retired);
            let done: Vec<_> = retired.flat_map(|retired| retired.extract_if(.., |it| !it.is_needed())).collect();
            access.give_way();
            drop(done);
            self.walked += 1;
            return;
        };
        let (range, parity) = (shelf.table.step(walk.cursor, self.step_entries), shelf.parity);
        let (mut bytes, mut huge_keys) = (0, Vec::new());
        shelf.table.visit(&range, hash_of, |entry, _| match &mut pieces {
            _ if entry.parity() == parity => {}
            Some(_) if huge::is_huge(entry) => huge_keys.push(entry.key().to_vec()),
            Some(pieces) => {
                entry.set_parity(parity);
                bytes += entry.memory();
                pieces.push(Piece::Whole { db: walk.db, entry: entry.clone() });
            }
            None => entry.set_parity(parity),
        });
        for key in huge_keys {
            if let (Some(pieces), Some(place)) = (&mut pieces, shelf.find(Key::new(&key))) {
                pieces.push(self.in_hand.take(Retained::copy(walk.db, shelf, place, &self.backlog)));
            }
        }
        shelf.walk = Cursor::after(&range).map(|cursor| Walk { cursor, ..walk });
        access.give_way();
        self.in_hand.add(bytes);
        let fitting = self.step_entries * STEP_BYTES / bytes.max(1);
        self.step_entries = fitting.clamp(1, STEP_ENTRIES.min(self.step_entries * 2));
    }
}

impl<P: AsMut<Partition>> Drop for Snapshot<P> {
    /// An abandoned snapshot finishes its walk, because the next one needs every entry to have its shelf's parity.
    fn drop(&mut self) {
        while self.has_more() {
            self.step(None);
            self.backlog.drain_into(&mut Vec::new(), &mut self.in_hand, DRAINED_BYTES);
            self.in_hand.clear();
        }
        for id in PartitionId::all() {
            let mut access = self.keyspace.background_access();
            access.lock([id]);
            let capture = access.get_mut(id).as_mut().capture.take();
            access.give_way();
            drop(capture);
        }
        self.backlog.end();
    }
}

impl Partition {
    /// The shelves in use, and the flushed ones that the snapshot has kept.
    pub(super) fn all_shelves(&mut self) -> impl Iterator<Item = &mut Shelf> {
        let retired = self.capture.iter_mut().flat_map(|capture| &mut capture.retired);
        self.shelves.iter_mut().chain(retired.map(|retired| &mut retired.shelf))
    }
}
