//! The general form of a sorted set: a table that owns the members, and a tree that orders them.
//!
//! The tree has an alias of exactly the fields in the table. A field leaves the tree before it changes or is freed.

use super::{
    Scored, SortedSet,
    leaf::{Slot, field, ordinal},
    tree::Tree,
};
use crate::{
    keyspace::huge::Freezable,
    table::Item,
    value::{Field, bulk::LOOKAHEAD, field::Alias, field_table::FieldTable, slim::Slim},
};

#[derive(Default)]
pub struct Indexed {
    fields: FieldTable,
    tree: Tree,
}

#[inline]
fn alias(field: &Field) -> Alias {
    // SAFETY: by this module's invariant, no alias is used after its field has left the table. The table moves a
    // field's pointer but never its allocation, and a new score has the length of the old one, so it is set in place.
    unsafe { Alias::of(field) }
}

impl Indexed {
    #[inline]
    pub fn fields(&self) -> &FieldTable {
        &self.fields
    }

    #[inline]
    pub fn tree(&self) -> &Tree {
        &self.tree
    }

    pub fn freezable(&mut self) -> &mut dyn Freezable {
        &mut self.fields
    }

    /// Returns the old score.
    #[inline]
    pub fn set(&mut self, member: &[u8], score: f64) -> Option<f64> {
        let old = self.fields.get(member).map(|field| (field.score(), alias(field)));
        match old {
            Some((old, _)) if old == score => return Some(old),
            Some((_, alias)) => self.tree.remove(alias),
            None => {}
        }
        self.tree.insert(alias(self.fields.set(member, &score.to_le_bytes(), None).0));
        old.map(|(score, _)| score)
    }

    pub fn remove(&mut self, member: &[u8]) -> bool {
        self.fields.remove(member).map(|field| self.tree.remove(alias(&field))).is_some()
    }

    /// The rank must exist.
    pub fn remove_at(&mut self, rank: usize) {
        let (members, index) = self.tree.leaf_at(rank);
        let member = alias(field(&members[index]));
        self.tree.remove(member);
        let owner = self.fields.remove(member.field().name());
        drop(owner);
    }
}

impl Clone for Indexed {
    fn clone(&self) -> Self {
        let mut copy = SortedSetBuilder::with_room(self.fields.len());
        while copy.members.len() < self.fields.len() {
            let leaf = self.tree.leaf_at(copy.members.len()).0;
            leaf.iter().for_each(|member| field(member).prefetch());
            copy.extend(&leaf.iter().map(|member| field(member).into()).collect::<Vec<_>>());
        }
        copy.into_indexed()
    }
}

/// Makes the general form of a sorted set from members in any order. It sorts them once, at the end, which takes far
/// fewer cache misses than finding each one's place in a tree.
#[derive(Default)]
pub struct SortedSetBuilder {
    fields: FieldTable,
    /// Exactly the fields in the table, each with the ordinal of its score.
    members: Vec<(u64, Slot)>,
}

impl SortedSetBuilder {
    /// One that is about to get this many members.
    pub fn with_room(len: usize) -> Self {
        Self { fields: FieldTable::with_room(len), members: Vec::with_capacity(len) }
    }

    /// It stops and returns false if a member is not new. No score may be NaN.
    pub fn extend(&mut self, members: &[Scored]) -> bool {
        members.iter().enumerate().all(|(at, &Scored { member, score })| {
            assert!(!score.is_nan(), "callers refuse NaN");
            members.get(at + LOOKAHEAD).into_iter().for_each(|coming| self.fields.prefetch_bucket(coming.member));
            let added = self.fields.add(member, &score.to_le_bytes());
            added.map(|field| self.members.push((ordinal(score), Some(alias(field))))).is_some()
        })
    }

    pub fn finish(self) -> SortedSet {
        SortedSet(Slim::large(Box::new(self.into_indexed())))
    }

    fn into_indexed(mut self) -> Indexed {
        let by_name = |one: &Slot, other: &Slot| field(one).name().cmp(field(other).name());
        self.members.sort_unstable_by(|one, other| one.0.cmp(&other.0).then_with(|| by_name(&one.1, &other.1)));
        let members: Vec<_> = self.members.into_iter().map(|(_, member)| member).collect();
        Indexed { fields: self.fields, tree: Tree::of(&members) }
    }
}
