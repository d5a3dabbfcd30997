//! What all the nodes say of each other. Each has an entry for every other, so the entries are read once, and those that say
//! the same are counted together as one *opinion*.

use std::collections::{BTreeSet, HashMap};

use redshank_proto::v1::{ClusterNode, GetClusterResponse};

use crate::names::{Names, Set};

#[derive(Default)]
pub struct Census<'a> {
    /// Each with the number of nodes that hold it.
    opinions: Vec<(&'a ClusterNode, usize)>,
    by_id: HashMap<&'a str, Vec<usize>>,
    /// The shards of which some node believes that they have slots.
    pub owners: BTreeSet<Set>,
}

fn says_the_same(a: &ClusterNode, b: &ClusterNode) -> bool {
    (a.is_primary, a.health, a.connected) == (b.is_primary, b.health, b.connected)
        && a.id == b.id
        && a.primary_id == b.primary_id
        && a.host == b.host
        && a.slots == b.slots
}

impl<'a> Census<'a> {
    pub fn of(names: &Names, views: impl Iterator<Item = &'a GetClusterResponse>) -> Self {
        let mut census = Self::default();
        // Nodes list their entries in the same order, so the opinion at this place in the last view is tried first.
        let mut guesses: Vec<usize> = Vec::new();
        for view in views {
            guesses.resize(view.nodes.len(), usize::MAX);
            for (entry, guess) in view.nodes.iter().zip(&mut guesses) {
                if !census.opinions.get(*guess).is_some_and(|(opinion, _)| says_the_same(opinion, entry)) {
                    *guess = census.place_of(entry);
                }
                census.opinions[*guess].1 += 1;
            }
        }
        let owners = census.opinions().filter(|entry| !entry.slots.is_empty());
        census.owners = owners.filter_map(|entry| Some(names.seat(&entry.host)?.set)).collect();
        census
    }

    fn place_of(&mut self, entry: &'a ClusterNode) -> usize {
        let places = self.by_id.entry(&entry.id).or_default();
        places.iter().copied().find(|place| says_the_same(self.opinions[*place].0, entry)).unwrap_or_else(|| {
            places.push(self.opinions.len());
            self.opinions.push((entry, 0));
            self.opinions.len() - 1
        })
    }

    pub fn opinions(&self) -> impl Iterator<Item = &'a ClusterNode> {
        self.opinions.iter().map(|(entry, _)| *entry)
    }

    /// How many nodes have an entry for this id that passes the test.
    pub fn count(&self, id: &str, test: impl Fn(&ClusterNode) -> bool) -> usize {
        let opinions = self.by_id.get(id).into_iter().flatten().map(|place| self.opinions[*place]);
        opinions.filter(|(entry, _)| test(entry)).map(|(_, holders)| holders).sum()
    }
}
