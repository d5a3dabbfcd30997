//! The store's slots and sets of slots, under the names that the bus gives their methods.

use std::{fmt, ops::RangeInclusive};

pub use redshank_store::{SLOTS, Slot};

/// A [`redshank_store::SlotSet`], to and from which it converts for free. Its `ranges` allocates nothing.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct SlotSet(pub(crate) redshank_store::SlotSet);

impl SlotSet {
    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn contains(&self, slot: Slot) -> bool {
        self.0.contains(slot)
    }

    /// Tells whether it was absent.
    pub fn insert(&mut self, slot: Slot) -> bool {
        !self.0.set(slot, true)
    }

    pub fn overlaps(&self, other: &Self) -> bool {
        self.0.overlaps(&other.0)
    }

    pub fn with(&self, other: &Self) -> Self {
        Self(self.0.with(&other.0))
    }

    pub fn without(&self, other: &Self) -> Self {
        Self(self.0.without(&other.0))
    }

    /// The runs of slots, in order.
    pub fn ranges(&self) -> impl Iterator<Item = RangeInclusive<u16>> {
        self.0.runs()
    }

    pub fn iter(&self) -> impl Iterator<Item = Slot> {
        self.0.iter()
    }
}

impl From<redshank_store::SlotSet> for SlotSet {
    fn from(slots: redshank_store::SlotSet) -> Self {
        Self(slots)
    }
}

impl From<SlotSet> for redshank_store::SlotSet {
    fn from(slots: SlotSet) -> Self {
        slots.0
    }
}

impl FromIterator<Slot> for SlotSet {
    fn from_iter<I: IntoIterator<Item = Slot>>(slots: I) -> Self {
        Self(slots.into_iter().collect())
    }
}

impl fmt::Debug for SlotSet {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.debug_list().entries(self.ranges()).finish()
    }
}
