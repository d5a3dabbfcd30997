//! The general form of a sorted set: a table that owns the members, and a tree that orders them.
//!
//! The tree has an alias of exactly the fields in the table. A field leaves the tree before it changes or is freed.

use super::{leaf::field, tree::Tree};
use crate::{
    keyspace::huge::Freezable,
    value::{Field, field::Alias, field_table::FieldTable},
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
        let mut copy = Self::default();
        while copy.fields.len() < self.fields.len() {
            for member in self.tree.leaf_at(copy.fields.len()).0.iter().map(field) {
                copy.set(member.name(), member.score());
            }
        }
        copy
    }
}
