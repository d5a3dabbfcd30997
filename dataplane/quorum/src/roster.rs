//! Who counts towards a majority.

use std::collections::{BTreeMap, BTreeSet};

use crate::{MemberId, Name};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Identity {
    pub id: MemberId,
    pub name: Name,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Roster {
    pub members: BTreeMap<MemberId, Name>,
    /// Those that have been removed for good. They may follow, and do not count.
    pub barred: BTreeSet<Name>,
}

impl Roster {
    pub fn majority(&self) -> usize {
        self.members.len() / 2 + 1
    }

    pub fn id_of(&self, name: &Name) -> Option<MemberId> {
        self.members.iter().find(|(_, other)| *other == name).map(|(id, _)| *id)
    }

    /// The highest value that a majority has reached.
    pub(crate) fn reached<T: Ord>(&self, value_of: impl FnMut(MemberId) -> Option<T>) -> Option<T> {
        let mut values: Vec<_> = self.members.keys().copied().filter_map(value_of).collect();
        values.sort_unstable();
        values.into_iter().nth_back(self.majority() - 1)
    }

    /// Whether each of its majorities shares a member with each of the other's. Only then may one follow the other.
    pub(crate) fn overlaps(&self, other: &Self) -> bool {
        let added = other.members.keys().filter(|id| !self.members.contains_key(id)).count();
        self.majority() + other.majority() > self.members.len() + added
    }

    pub(crate) fn with(mut self, Identity { id, name }: &Identity) -> Self {
        self.members.insert(*id, name.clone());
        self
    }

    pub(crate) fn without(mut self, name: &Name) -> Self {
        self.members.retain(|_, other| other != name);
        self
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn roster(set: u32) -> Roster {
        let members = (0..6).filter(|bit| set >> bit & 1 == 1).map(|bit| (MemberId(bit), Name("".into())));
        Roster { members: members.collect(), ..Roster::default() }
    }

    #[test]
    fn rosters_that_overlap_have_no_majorities_apart() {
        let majorities =
            |set: u32| (1..64u32).filter(move |it| it & !set == 0 && it.count_ones() > set.count_ones() / 2);
        for (old, new) in (1..64).flat_map(|old| (1..64).map(move |new| (old, new))) {
            let always_meet = majorities(old).all(|one| majorities(new).all(|other| one & other != 0));
            assert_eq!(roster(old).overlaps(&roster(new)), always_meet, "{old:b} and {new:b}");
        }
    }
}
