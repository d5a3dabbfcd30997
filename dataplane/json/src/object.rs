//! A large object: its members in the order of their arrival, and an index of their keys.

use crate::{
    Node,
    index::Index,
    node::Children,
    tree::{Filler, Tree},
};

/// With no more members than this, a key is looked for among them.
const UNINDEXED_LEN: usize = 32;

#[derive(Clone)]
pub struct Object {
    pub members: Tree,
    pub index: Option<Index>,
    pub next_serial: u32,
}

impl Object {
    /// Builds an index, if one is needed and none is given.
    pub fn new(members: Tree, index: Option<Index>, next_serial: u32) -> Self {
        let build = || {
            let keys = Children::of_tree(&members, true).map(|(key, _)| key);
            Index::new(keys.zip(serials(&members)))
        };
        Self { index: (members.len > UNINDEXED_LEN).then(|| index.unwrap_or_else(build)), members, next_serial }
    }

    pub fn memory(&self) -> usize {
        self.members.memory + self.index.as_ref().map_or(0, |index| index.memory)
    }

    pub fn children(&self) -> Children<'_> {
        Children::of_tree(&self.members, true)
    }

    pub fn find(&self, key: &[u8]) -> Option<(usize, Node<'_>)> {
        let Some(index) = &self.index else { return self.children().find_key(key) };
        index.candidates(key).find_map(|serial| {
            let position = self.members.position_of(serial)?;
            self.children().nth(position).filter(|(found, _)| *found == key).map(|(_, value)| (position, value))
        })
    }

    /// The same members with serials from zero, for when those have run out.
    pub fn renumbered(&self) -> Self {
        let mut filler = Filler::new(true);
        self.children().for_each(|(key, value)| filler.push(key, value));
        Self::new(Tree::over(filler.into_chunks()).expect("it has members"), None, self.members.len as u32)
    }
}

fn serials(members: &Tree) -> impl Iterator<Item = u32> {
    let mut position = 0;
    let chunks = std::iter::from_fn(move || {
        let (chunk, _) = (position < members.len).then(|| members.chunk_at(position))?;
        position += chunk.serials.len();
        Some(&chunk.serials)
    });
    chunks.flatten().copied()
}
