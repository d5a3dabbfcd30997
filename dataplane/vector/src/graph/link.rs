//! Gives a new node its links.

use super::{Found, Graph, Ruler, ranked};

impl Graph {
    /// Adds the node numbered `self.len()`, which the ruler must know. `candidates` come from a survey, and the graph may have
    /// changed since.
    pub fn insert(&mut self, ruler: &dyn Ruler, level: usize, mut candidates: Vec<Vec<u32>>) {
        let old_entry = (self.len() > 0).then_some(self.entry);
        let node = self.push(level);
        let Some(entry) = old_entry else { return };
        candidates.resize(level.min(self.level(entry)) + 1, Vec::new());
        for (layer, mut candidates) in candidates.into_iter().enumerate() {
            candidates.retain(|&other| other < node && (layer == 0 || self.level(other) >= layer));
            if candidates.is_empty() {
                candidates.push(entry);
            }
            self.link(ruler, node, layer, &ranked(ruler, node, &candidates));
        }
    }

    /// Prefers candidates in different directions: one is passed over if it is nearer to a chosen one than to the node.
    fn link(&mut self, ruler: &dyn Ruler, node: u32, layer: usize, candidates: &[Found]) {
        let mut passed_over = Vec::new();
        for &candidate in candidates {
            if self.degree(node, layer) >= self.m {
                return;
            }
            if self.is_shadowed(ruler, node, layer, candidate) {
                passed_over.push(candidate);
            } else {
                self.attach(ruler, node, candidate.node(), layer);
            }
        }
        for candidate in passed_over.into_iter().take(self.most_links()) {
            if self.degree(node, layer) >= self.fewest_links() {
                return;
            }
            self.attach(ruler, node, candidate.node(), layer);
        }
    }

    pub(super) fn fewest_links(&self) -> usize {
        (self.m / 2).max(2)
    }

    fn is_shadowed(&self, ruler: &dyn Ruler, node: u32, layer: usize, candidate: Found) -> bool {
        self.links(node, layer).chunks(4).any(|chosen| {
            let distances = &mut [0.0; 4][..chosen.len()];
            ruler.measure(candidate.node(), chosen, distances);
            distances.iter().any(|&distance| distance < candidate.distance() || distance == 0.0)
        })
    }

    fn attach(&mut self, ruler: &dyn Ruler, node: u32, other: u32, layer: usize) {
        if self.links(node, layer).contains(&other) {
            return;
        }
        self.join(node, other, layer);
        if self.degree(other, layer) <= self.most_links() || self.shed(ruler, other, layer) {
            return;
        }
        if self.degree(node, layer) >= self.m {
            return self.cut(node, other, layer);
        }
        // The new node steps into one of the other's links, which leaves all of them joined. It does not part equal vectors, as a
        // query for one must find them all.
        let mut nearest = ranked(ruler, node, self.links(other, layer));
        nearest.retain(|third| third.node() != node);
        let parts_equals =
            |third: &&Found| third.distance() > 0.0 && ranked(ruler, other, &[third.node()])[0].distance() == 0.0;
        let third = match nearest.iter().find(|third| !parts_equals(third)) {
            Some(third) => third.node(),
            None if self.degree(node, layer) > 1 => return self.cut(node, other, layer),
            None => nearest[0].node(),
        };
        self.cut(other, third, layer);
        if !self.links(node, layer).contains(&third) {
            self.join(node, third, layer);
        }
    }

    /// Cuts the node's longest link whose far end can spare it and is also linked to a nearer neighbour. Tells if there was one.
    pub(super) fn shed(&mut self, ruler: &dyn Ruler, node: u32, layer: usize) -> bool {
        let links: Vec<u32> = ranked(ruler, node, self.links(node, layer)).into_iter().map(Found::node).collect();
        let is_spare = |&at: &usize| {
            let (nearer, beyond) = (&links[..at.min(self.most_links())], self.links(links[at], layer));
            beyond.len() > self.fewest_links()
                && beyond.iter().take(self.most_links()).any(|third| nearer.contains(third))
        };
        let spare = (1..links.len()).rev().take(self.most_links()).find(is_spare);
        spare.map(|at| self.cut(node, links[at], layer)).is_some()
    }
}
