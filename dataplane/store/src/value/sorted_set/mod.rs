//! A sorted set: a pack while it is small, and a table with a tree once it is large.
//!
//! Members are in the order of their scores, and then of their bytes. Every kind of range becomes a range of ranks.

mod indexed;
mod leaf;
pub(super) mod packed;
#[cfg(test)]
mod tests;
mod tree;

use std::ops::Range;

use indexed::Indexed;
pub use indexed::SortedSetBuilder;
use packed::{Packed, Pairs};

use super::{
    Contents, End, Field, Thresholds, bisect,
    bulk::{self, Batch},
    field_table::FieldTable,
    slim::{Form, Slim},
};
use crate::{Cursor, Mover, keyspace::huge::Freezable, table::Item};

/// A member of a sorted set.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Scored<'a> {
    pub member: &'a [u8],
    pub score: f64,
}

impl<'a> From<&'a Field> for Scored<'a> {
    #[inline]
    fn from(field: &'a Field) -> Self {
        Self { member: field.name(), score: field.score() }
    }
}

/// No score may be NaN.
#[derive(Clone, Default)]
pub struct SortedSet(Slim<Packed, Indexed>);

impl SortedSet {
    /// The compact form of a batch of members and scores, if it fits that, is in order and repeats no member.
    #[inline]
    pub fn packed(batch: &mut Batch, thresholds: &Thresholds) -> Option<Self> {
        let fits = batch.fits(2, thresholds.zset_max_listpack_entries, thresholds.zset_max_listpack_value);
        fits.then(|| Packed::copy_of(&batch.elements()))?.map(|packed| Self(Slim::small(packed)))
    }

    #[inline]
    pub fn len(&self) -> usize {
        match self.0.get() {
            Form::Small(packed) => packed.len(),
            Form::Large(indexed) => indexed.fields().len(),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    #[inline]
    pub fn score(&self, member: &[u8]) -> Option<f64> {
        match self.0.get() {
            Form::Small(packed) => packed.find(member).map(|(score, _)| score),
            Form::Large(indexed) => indexed.fields().get(member).map(Field::score),
        }
    }

    /// Adds a member or changes its score, and returns the old score.
    #[inline]
    pub fn set(&mut self, member: &[u8], score: f64, thresholds: &Thresholds) -> Option<f64> {
        assert!(!score.is_nan(), "callers refuse NaN");
        let packed = match self.0.get_mut() {
            Form::Large(indexed) => return indexed.set(member, score),
            Form::Small(packed) => packed,
        };
        if let Some((old, offsets)) = packed.find(member) {
            if old != score {
                packed.remove(offsets);
                packed.insert(member, score);
            }
            return Some(old);
        }
        if packed.len() < thresholds.zset_max_listpack_entries.min(Packed::MAX_LEN)
            && member.len() <= thresholds.zset_max_listpack_value
        {
            packed.insert(member, score);
        } else {
            let mut indexed = Box::<Indexed>::default();
            packed.iter_from(0).for_each(|old| _ = indexed.set(old.member, old.score));
            indexed.set(member, score);
            self.0 = Slim::large(indexed);
        }
        None
    }

    /// Adds members faster than one by one. It stops and returns false if one is not new.
    pub fn extend(&mut self, members: &[Scored], thresholds: &Thresholds) -> bool {
        assert!(!members.iter().any(|one| one.score.is_nan()), "callers refuse NaN");
        if self.is_empty() {
            if members.len() <= thresholds.zset_max_listpack_entries.min(Packed::MAX_LEN)
                && members.iter().all(|one| one.member.len() <= thresholds.zset_max_listpack_value)
                && bulk::are_distinct(members, |one| one.member)
            {
                self.0 = Slim::small(Packed::of(members));
                return true;
            }
            self.0 = Slim::large(Box::default());
        }
        bulk::add_each(self, members, |one| one.member, |set, one| set.set(one.member, one.score, thresholds).is_none())
    }

    pub fn remove(&mut self, member: &[u8]) -> bool {
        match self.0.get_mut() {
            Form::Small(packed) => packed.find(member).map(|(_, offsets)| packed.remove(offsets)).is_some(),
            Form::Large(indexed) => indexed.remove(member),
        }
    }

    /// Removes the members at those of the ranks that exist.
    pub fn remove_ranks(&mut self, ranks: Range<usize>) {
        let ranks = self.clamp(ranks);
        match self.0.get_mut() {
            Form::Small(packed) => packed.remove_ranks(ranks),
            Form::Large(indexed) => ranks.clone().for_each(|_| indexed.remove_at(ranks.start)),
        }
    }

    fn clamp(&self, ranks: Range<usize>) -> Range<usize> {
        let end = ranks.end.min(self.len());
        ranks.start.min(end)..end
    }

    /// A member's rank and score.
    pub fn rank(&self, member: &[u8]) -> Option<(usize, f64)> {
        let score = self.score(member)?;
        Some((self.position(score, member), score))
    }

    fn position(&self, score: f64, member: &[u8]) -> usize {
        match self.0.get() {
            Form::Small(_) => self.iter().take_while(|other| (other.score, other.member) < (score, member)).count(),
            Form::Large(indexed) => indexed.tree().position(score, member),
        }
    }

    /// How many members have a lower score, or with `or_equal` no higher one.
    pub fn count_below_score(&self, score: f64, or_equal: bool) -> usize {
        match (score, or_equal) {
            (f64::INFINITY, true) => self.len(),
            (_, true) => self.position(score.next_up(), &[]),
            (_, false) => self.position(score, &[]),
        }
    }

    /// How many members have lower bytes, or with `or_equal` no higher ones. It means little unless the members' bytes
    /// are in order, as they are when all scores are equal.
    pub fn count_below_member(&self, member: &[u8], or_equal: bool) -> usize {
        let is_below = |other: Scored| other.member < member || (or_equal && other.member == member);
        if let Form::Small(_) = self.0.get() {
            return self.iter().take_while(|other| is_below(*other)).count();
        }
        match (self.get(0), self.get(self.len().saturating_sub(1))) {
            (Some(first), Some(last)) if first.score == last.score => {
                self.position(first.score, member) + usize::from(or_equal && self.score(member).is_some())
            }
            _ => bisect(0..self.len(), |rank| self.get(rank).is_some_and(is_below)),
        }
    }

    pub fn get(&self, rank: usize) -> Option<Scored<'_>> {
        self.range(rank..rank.saturating_add(1), End::Front).next()
    }

    /// All members, in order.
    pub fn iter(&self) -> ScoredIter<'_> {
        self.range(0..self.len(), End::Front)
    }

    /// The members at those of the ranks that exist, from one end of the range to the other.
    pub fn range(&self, ranks: Range<usize>, from: End) -> ScoredIter<'_> {
        let ranks = self.clamp(ranks);
        let source = match (self.0.get(), from) {
            (Form::Small(packed), End::Front) => Source::Pairs(packed.iter_from(ranks.start)),
            (Form::Small(packed), End::Back) => {
                Source::Stack(packed.iter_from(ranks.start).take(ranks.len()).collect())
            }
            (Form::Large(indexed), _) => Source::Tree(indexed.tree(), [].iter()),
        };
        ScoredIter { source, ranks, from }
    }

    /// Any member, each with the same chance.
    pub fn random(&self) -> Option<Scored<'_>> {
        match self.fields() {
            Some(fields) => fields.random().map(Scored::from),
            None => self.get(fastrand::usize(..self.len().max(1))),
        }
    }

    /// Visits about `count` members, or all of a packed set, and tells where to go on unless that was the end.
    pub fn scan<'a>(&'a self, cursor: Cursor, count: usize, mut visit: impl FnMut(Scored<'a>)) -> Option<Cursor> {
        let Some(fields) = self.fields() else {
            self.iter().for_each(visit);
            return None;
        };
        fields.scan(cursor, count, |field| visit(field.into()))
    }
}

/// See [`SortedSet::range`].
pub struct ScoredIter<'a> {
    source: Source<'a>,
    ranks: Range<usize>,
    from: End,
}

enum Source<'a> {
    Pairs(Pairs<'a>),
    /// A pack cannot be read backwards.
    Stack(Vec<Scored<'a>>),
    /// With what is left of the current leaf.
    Tree(&'a tree::Tree, std::slice::Iter<'a, leaf::Slot>),
}

impl<'a> Iterator for ScoredIter<'a> {
    type Item = Scored<'a>;

    #[inline]
    fn next(&mut self) -> Option<Scored<'a>> {
        let rank = self.from.next(&mut self.ranks)?;
        match &mut self.source {
            Source::Pairs(pairs) => pairs.next(),
            Source::Stack(stack) => stack.pop(),
            Source::Tree(tree, slots) => {
                if slots.len() == 0 {
                    let ((members, index), more) = (tree.leaf_at(rank), self.ranks.len());
                    *slots = match self.from {
                        End::Front => members[index..members.len().min(index + more + 1)].iter(),
                        End::Back => members[index.saturating_sub(more)..=index].iter(),
                    };
                    slots.clone().for_each(|slot| leaf::field(slot).prefetch());
                }
                self.from.next(slots).map(|slot| leaf::field(slot).into())
            }
        }
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        self.ranks.size_hint()
    }
}

impl ExactSizeIterator for ScoredIter<'_> {}

impl Contents for SortedSet {
    fn encoding(&self) -> &'static str {
        if self.fields().is_some() { "skiplist" } else { "listpack" }
    }

    fn is_void(&self) -> bool {
        self.is_empty()
    }

    fn memory(&self) -> usize {
        match self.0.get() {
            Form::Small(packed) => packed.memory(),
            Form::Large(indexed) => indexed.fields().memory() + indexed.tree().memory(),
        }
    }

    fn allocations(&self) -> usize {
        self.fields().map_or(1, FieldTable::len)
    }

    fn freezable(&mut self) -> Option<&mut dyn Freezable> {
        match self.0.get_mut() {
            Form::Small(_) => None,
            Form::Large(indexed) => Some(indexed.freezable()),
        }
    }

    fn fields(&self) -> Option<&FieldTable> {
        match self.0.get() {
            Form::Small(_) => None,
            Form::Large(indexed) => Some(indexed.fields()),
        }
    }

    fn defragment(&mut self, mover: &mut Mover) {
        if let Form::Small(packed) = self.0.get_mut() {
            packed.defragment(mover);
        }
    }
}
