//! The compact form of a sorted set: members and scores in a pack, in order.
//!
//! A score is its big-endian bytes without the zeros at their end, so a small whole number takes two or three.

use std::ops::Range;

use super::Scored;
use crate::{
    Mover,
    value::{
        pack::{Elements, Pack},
        slim::Compact,
    },
};

#[derive(Clone, Default)]
#[repr(transparent)]
pub struct Packed(Pack);

// SAFETY: a pack is a transparent wrapper of a blob too.
unsafe impl Compact for Packed {}

/// The bytes, and how many of them are kept.
#[inline]
fn encode(score: f64) -> ([u8; 8], usize) {
    // Valkey's compact form has no negative zero either.
    encode_exactly(score + 0.0)
}

#[inline]
pub fn encode_exactly(score: f64) -> ([u8; 8], usize) {
    let bits = score.to_bits();
    (bits.to_be_bytes(), 8 - bits.trailing_zeros() as usize / 8)
}

#[inline]
pub fn decode(bytes: &[u8]) -> f64 {
    f64::from_bits(bytes.iter().rev().fold(0, |bits, byte| (bits >> 8) | (u64::from(*byte) << 56)))
}

impl Packed {
    pub const MAX_LEN: usize = Pack::MAX_LEN / 2;

    /// The members must be distinct, and may be in any order.
    pub fn of(members: &[Scored]) -> Self {
        let mut members: Vec<_> = members.iter().map(|one| (one.score + 0.0, one.member, encode(one.score))).collect();
        members.sort_unstable_by(|one, other| one.0.total_cmp(&other.0).then_with(|| one.1.cmp(other.1)));
        Self(Pack::of(members.iter().flat_map(|(_, member, (score, len))| [*member, &score[..*len]])))
    }

    /// Nothing unless the pairs are in order, and have only scores that a pack can have.
    #[inline]
    pub fn copy_of(elements: &Elements) -> Option<Self> {
        let mut last = None;
        let follows = |Scored { member, score }| {
            let is_usual = !score.is_nan() && score.to_bits() != (-0f64).to_bits();
            is_usual && last.replace((score, member)) < Some((score, member))
        };
        Pairs(elements.clone()).all(follows).then(|| Self(Pack::copy_of(elements)))
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.0.len() / 2
    }

    pub fn memory(&self) -> usize {
        self.0.memory()
    }

    #[inline]
    pub fn iter_from(&self, rank: usize) -> Pairs<'_> {
        let mut elements = self.0.iter();
        elements.by_ref().take(2 * rank).for_each(drop);
        Pairs(elements)
    }

    /// A member's score and its offsets in the pack.
    #[inline]
    pub fn find(&self, member: &[u8]) -> Option<(f64, Range<usize>)> {
        let mut elements = self.0.iter();
        loop {
            let (start, name, score) = (elements.offset(), elements.next()?, elements.next()?);
            if name == member {
                return Some((decode(score), start..elements.offset()));
            }
        }
    }

    /// The member must be new.
    pub fn insert(&mut self, member: &[u8], score: f64) {
        let mut pairs = self.iter_from(0);
        let mut offset = pairs.0.offset();
        while pairs.next().is_some_and(|other| (other.score, other.member) < (score, member)) {
            offset = pairs.0.offset();
        }
        let (bytes, len) = encode(score);
        self.0.splice(offset..offset, 0, &[member, &bytes[..len]]);
    }

    /// Removes the member at offsets that [`Self::find`] gave.
    pub fn remove(&mut self, offsets: Range<usize>) {
        self.0.splice(offsets, 2, &[]);
    }

    pub fn remove_ranks(&mut self, ranks: Range<usize>) {
        let offset = |rank| self.iter_from(rank).0.offset();
        self.0.splice(offset(ranks.start)..offset(ranks.end), 2 * ranks.len(), &[]);
    }

    pub fn defragment(&mut self, mover: &mut Mover) {
        self.0.defragment(mover);
    }
}

pub struct Pairs<'a>(Elements<'a>);

impl<'a> Iterator for Pairs<'a> {
    type Item = Scored<'a>;

    #[inline]
    fn next(&mut self) -> Option<Scored<'a>> {
        Some(Scored { member: self.0.next()?, score: decode(self.0.next()?) })
    }
}
