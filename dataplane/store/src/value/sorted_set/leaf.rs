//! A leaf of the tree: aliases of fields, in order, each with a 16-bit hint of its score.
//!
//! A hint places a score within the span of the leaf's scores, and never orders two scores wrongly. So a search reads a
//! field only where hints are equal, and a member costs the leaf 10 bytes where a whole score would make it 16.

use crate::{
    memory,
    table::Item,
    value::{Field, field::Alias},
};

/// With this many, a leaf fills its size class exactly.
pub const CAPACITY: usize = 63;

#[repr(C)]
pub struct Leaf {
    base: u64,
    shift: u8,
    len: u8,
    hints: [u16; CAPACITY],
    members: [Slot; CAPACITY],
}

/// A leaf's first `len` slots are filled.
pub type Slot = Option<Alias>;

#[inline]
pub fn field(slot: &Slot) -> &Field {
    slot.as_ref().expect("the slot is in use").field()
}

/// A number that orders as the score does. Both zeros have the same one.
#[inline]
pub fn ordinal(score: f64) -> u64 {
    let bits = (score + 0.0).to_bits();
    if bits >> 63 == 0 { bits | (1 << 63) } else { !bits }
}

impl Leaf {
    pub fn of(members: &[Slot]) -> Self {
        members.iter().for_each(|member| field(member).prefetch());
        let ordinal_of = |member: Option<&Slot>| member.map_or(0, |member| ordinal(field(member).score()));
        let (first, last) = (ordinal_of(members.first()), ordinal_of(members.last()));
        // The hints reach well past both ends, where later members may come.
        let span = last - first;
        let (base, shift) = (first.saturating_sub(span), (u64::BITS - span.leading_zeros()).saturating_sub(12) as u8);
        let mut leaf = Self { base, shift, len: members.len() as u8, hints: [0; _], members: [None; _] };
        leaf.members[..members.len()].copy_from_slice(members);
        for (index, member) in members.iter().enumerate() {
            leaf.hints[index] = leaf.hint(ordinal_of(Some(member)));
        }
        leaf
    }

    #[inline]
    pub fn members(&self) -> &[Slot] {
        &self.members[..usize::from(self.len)]
    }

    /// Starts to load all of it, as a change reads or moves most of it.
    #[inline]
    pub fn prefetch(&self) {
        let start = std::ptr::from_ref(self).cast::<u8>();
        (0..size_of::<Self>()).step_by(64).for_each(|offset| memory::prefetch(start.wrapping_add(offset)));
    }

    #[inline]
    fn hint(&self, ordinal: u64) -> u16 {
        u16::try_from(ordinal.saturating_sub(self.base) >> self.shift).unwrap_or(u16::MAX)
    }

    /// How many members come before this score and name.
    #[inline]
    pub fn position(&self, score: u64, name: &[u8]) -> usize {
        let (hints, hint) = (&self.hints[..usize::from(self.len)], self.hint(score));
        let start = hints.partition_point(|other| *other < hint);
        let ties = hints[start..].iter().take_while(|other| **other == hint).count();
        let precedes = |member: &Slot| (ordinal(field(member).score()), field(member).name()) < (score, name);
        start + self.members[start..start + ties].partition_point(precedes)
    }

    /// It must have room.
    #[inline]
    pub fn insert(&mut self, index: usize, score: u64, member: Alias) {
        let len = usize::from(self.len);
        self.hints.copy_within(index..len, index + 1);
        self.members.copy_within(index..len, index + 1);
        (self.hints[index], self.members[index]) = (self.hint(score), Some(member));
        self.len += 1;
    }

    /// It must have the member.
    #[inline]
    pub fn remove(&mut self, member: Alias) {
        let len = usize::from(self.len);
        let index = self.members().iter().position(|other| *other == Some(member)).expect("the tree is in order");
        self.hints.copy_within(index + 1..len, index);
        self.members.copy_within(index + 1..len, index);
        self.len -= 1;
    }
}
