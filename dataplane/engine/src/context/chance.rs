//! The one source of randomness for handlers. `clippy.toml` keeps them from the others.

use redshank_store::{
    DbIndex, Entry, Partition,
    value::{FieldRef, Hash, Member, Scored, Set, SortedSet},
};

use super::Context;

/// Leave to draw at random. A write that is logged as it was requested cannot get it.
#[derive(Clone, Copy)]
pub struct Chance(());

impl Context<'_> {
    pub fn chance(&self) -> Chance {
        Chance(())
    }
}

impl Chance {
    /// A number below `end`, or 0.
    pub fn below(self, end: usize) -> usize {
        fastrand::usize(..end.max(1))
    }

    pub fn fill(self, bytes: &mut [u8]) {
        fastrand::fill(bytes);
    }

    pub fn one_of<T>(self, items: &[T]) -> Option<&T> {
        fastrand::choice(items)
    }

    pub fn some_of<T>(self, items: impl Iterator<Item = T>, count: usize) -> Vec<T> {
        fastrand::choose_multiple(items, count)
    }

    pub fn member_of(self, set: &Set) -> Option<Member<'_>> {
        set.random()
    }

    pub fn scored_of(self, set: &SortedSet) -> Option<Scored<'_>> {
        set.random()
    }

    pub fn field_of(self, hash: &Hash) -> Option<FieldRef<'_>> {
        hash.random()
    }

    pub fn entry_of(self, partition: &Partition, db: DbIndex) -> Option<&Entry> {
        partition.random(db)
    }
}
