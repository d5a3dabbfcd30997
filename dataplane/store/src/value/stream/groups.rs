//! A stream's groups by name, which also know at once whether any has a released entry.

use std::{
    collections::BTreeMap,
    ops::{Deref, DerefMut},
};

use super::{Group, StreamId};

/// It is read as a map.
#[derive(Clone, Default)]
pub struct Groups {
    by_name: BTreeMap<Box<[u8]>, Group>,
    released: usize,
}

/// A group that can be changed.
pub struct GroupMut<'a> {
    group: &'a mut Group,
    /// Those of the other groups, until this is dropped.
    released: &'a mut usize,
}

impl Groups {
    pub fn insert(&mut self, name: Box<[u8]>, group: Group) -> Option<Group> {
        self.released += group.released_len();
        self.by_name.insert(name, group).inspect(|old| self.released -= old.released_len())
    }

    pub fn remove(&mut self, name: &[u8]) -> Option<Group> {
        self.by_name.remove(name).inspect(|old| self.released -= old.released_len())
    }

    pub fn get_mut(&mut self, name: &[u8]) -> Option<GroupMut<'_>> {
        let group = self.by_name.get_mut(name)?;
        self.released -= group.released_len();
        Some(GroupMut { group, released: &mut self.released })
    }

    pub fn edit_each(&mut self, mut edit: impl FnMut(&mut Group)) {
        self.released = 0;
        for group in self.by_name.values_mut() {
            edit(group);
            self.released += group.released_len();
        }
    }

    pub fn have_released(&self) -> bool {
        self.released > 0
    }

    /// Whether some group has yet to read this entry, or to acknowledge it.
    pub fn need(&self, id: StreamId) -> bool {
        self.values().any(|group| group.last_id < id || group.pending().get(id).is_some())
    }

    /// Acknowledges an entry in every group, and tells whether it was pending in any.
    pub fn forget(&mut self, id: StreamId) -> bool {
        let mut was_pending = false;
        self.edit_each(|group| was_pending |= group.acknowledge(id));
        was_pending
    }
}

impl Deref for Groups {
    type Target = BTreeMap<Box<[u8]>, Group>;

    fn deref(&self) -> &Self::Target {
        &self.by_name
    }
}

impl<'a> IntoIterator for &'a Groups {
    type Item = (&'a Box<[u8]>, &'a Group);
    type IntoIter = std::collections::btree_map::Iter<'a, Box<[u8]>, Group>;

    fn into_iter(self) -> Self::IntoIter {
        self.by_name.iter()
    }
}

impl Deref for GroupMut<'_> {
    type Target = Group;

    fn deref(&self) -> &Group {
        self.group
    }
}

impl DerefMut for GroupMut<'_> {
    fn deref_mut(&mut self) -> &mut Group {
        self.group
    }
}

impl Drop for GroupMut<'_> {
    fn drop(&mut self) {
        *self.released += self.group.released_len();
    }
}
