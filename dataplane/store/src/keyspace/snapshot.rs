//! The keyspace as it was at one instant, read while writes go on, with no fork.
//!
//! Each entry is taken exactly once: by the walk, in short steps under its partition's lock, or by the first write to
//! it, which puts the original in the [`Backlog`]. An entry's parity says which have been taken.

use std::{
    collections::BTreeMap,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
};

use parking_lot::Mutex;

use super::{
    huge::{self, HugeValue, Part},
    partition::{Capture, Census, DbIndex, Partition},
    shelf::{Shelf, Walk, hash_of},
};
use crate::{Access, Cursor, Entry, Key, Keyspace, PARTITIONS, PartitionId, Slot, SlotSet, table::Place};

/// A step of the walk aims to copy this many bytes, and at most this many entries.
const STEP_BYTES: usize = 64 * 1024;
const STEP_ENTRIES: usize = 256;

/// One key as it was at the instant. Keys come in no order, with their databases mixed.
pub enum Piece {
    Whole { db: DbIndex, entry: Entry },
    Huge(Box<HugeValue>),
}

impl Piece {
    /// Takes an entry that stays in its table.
    pub(super) fn copy(db: DbIndex, shelf: &mut Shelf, place: Place) -> Self {
        let entry = &mut shelf.table[place];
        entry.set_parity(shelf.parity);
        if huge::is_huge(entry)
            && let Some(huge) = HugeValue::freeze(db, entry)
        {
            shelf.held_frozen = true;
            return Self::Huge(Box::new(huge));
        }
        Self::Whole { db, entry: entry.clone() }
    }

    /// The memory that it adds to the server's. A huge value was moved here, or shares its chunks, or is frozen.
    fn weight(&self) -> usize {
        match self {
            Self::Whole { entry, .. } if !huge::is_huge(entry) => entry.memory(),
            _ => STEP_BYTES,
        }
    }
}

/// The originals that writers have set aside. Writers should slow down while it is large.
#[derive(Default)]
pub struct Backlog {
    /// Each with its weight.
    pieces: Mutex<Vec<(Piece, usize)>>,
    bytes: AtomicUsize,
}

impl Backlog {
    pub fn bytes(&self) -> usize {
        self.bytes.load(Relaxed)
    }

    pub(super) fn push(&self, piece: Piece) {
        let (weight, mut pieces) = (piece.weight(), self.pieces.lock());
        self.bytes.store(self.bytes() + weight, Relaxed);
        pieces.push((piece, weight));
    }

    /// Takes a few steps' worth at a time, so that `bytes` stays close to the memory that the originals hold.
    fn drain_into(&self, out: &mut Vec<Piece>) {
        let (mut pieces, mut taken) = (self.pieces.lock(), 0);
        while let Some((piece, weight)) = pieces.pop_if(|_| taken < 4 * STEP_BYTES) {
            taken += weight;
            out.push(piece);
        }
        self.bytes.store(self.bytes() - taken, Relaxed);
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
            let lanes = 1 << partition.lane_bits;
            for (index, shelf) in partition.shelves.iter_mut().enumerate() {
                let (db, slot) =
                    (DbIndex((index / lanes) as u32), Slot((index % lanes * PARTITIONS + id.index()) as u16));
                shelf.held_frozen = false;
                if shelf.table.len() > 0 && slots.is_none_or(|slots| slots.contains(slot)) {
                    shelf.parity = !shelf.parity;
                    shelf.walk = Some(Walk { db, cursor: Cursor::START });
                    let total = census.entry(db).or_default();
                    *total = *total + shelf.census();
                }
            }
        }
        Some(Self { keyspace: keyspace.clone(), backlog: backlog.clone(), census, walked: 0, step_entries: 8 })
    }

    /// The databases that had keys at the instant.
    pub fn census(&self) -> &BTreeMap<DbIndex, Census> {
        &self.census
    }

    /// Adds some more keys to `pieces`, and tells whether others may follow.
    pub fn next(&mut self, pieces: &mut Vec<Piece>) -> bool {
        // With a large backlog, emptying it is the better use of the time.
        if self.backlog.bytes() < STEP_BYTES {
            self.step(Some(pieces));
        }
        self.backlog.drain_into(pieces);
        self.walked < PARTITIONS || self.backlog.bytes() > 0
    }

    /// Adds only some of the originals that writers have set aside. Call it between the parts of a huge value.
    pub fn take_backlog(&mut self, pieces: &mut Vec<Piece>) {
        self.backlog.drain_into(pieces);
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
                pieces.push(Piece::copy(walk.db, shelf, place));
            }
        }
        shelf.walk = Cursor::after(&range).map(|cursor| Walk { cursor, ..walk });
        access.give_way();
        let fitting = self.step_entries * STEP_BYTES / bytes.max(1);
        self.step_entries = fitting.clamp(1, STEP_ENTRIES.min(self.step_entries * 2));
    }
}

impl<P: AsMut<Partition>> Drop for Snapshot<P> {
    /// An abandoned snapshot finishes its walk, because the next one needs every entry to have its shelf's parity.
    fn drop(&mut self) {
        while self.walked < PARTITIONS || self.backlog.bytes() > 0 {
            self.step(None);
            self.backlog.drain_into(&mut Vec::new());
        }
        for id in PartitionId::all() {
            let mut access = self.keyspace.background_access();
            access.lock([id]);
            let capture = access.get_mut(id).as_mut().capture.take();
            access.give_way();
            drop(capture);
        }
        self.backlog.pieces.lock().shrink_to_fit();
    }
}

impl Partition {
    /// The shelves in use, and the flushed ones that the snapshot has kept.
    pub(super) fn all_shelves(&mut self) -> impl Iterator<Item = &mut Shelf> {
        self.shelves.iter_mut().chain(self.capture.iter_mut().flat_map(|capture| &mut capture.retired))
    }
}
