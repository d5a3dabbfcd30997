//! Takes a node out, and links its neighbours to one another in its place.

use super::{Found, Graph, Links, MOST_LINKS, Ruler, ranked};

/// Each neighbour is compared with this many others, which bounds the work for a node with very many.
const WINDOW: usize = 48;

impl Graph {
    /// Removes a node, and gives its number to the last one. The ruler must still have the old numbers.
    pub fn swap_remove(&mut self, ruler: &dyn Ruler, node: u32) {
        let mut heir = None;
        for layer in 0..=self.level(node) {
            let orphans: Vec<u32> = ranked(ruler, node, self.links(node, layer)).into_iter().map(Found::node).collect();
            self.edit(node, layer, Links::clear);
            for &orphan in &orphans {
                self.edit(orphan, layer, |links| links.retain(|link| *link != node));
            }
            self.mend(ruler, &orphans, layer);
            heir = orphans.first().copied().or(heir);
        }
        self.outside -= self.level(node) * size_of::<Links>();

        let last = self.len() as u32 - 1;
        if self.entry == node {
            self.entry = heir.unwrap_or(0);
        }
        if self.entry == last {
            self.entry = node;
        }
        for layer in 0..=self.level(last) {
            for neighbour in self.links(last, layer).to_vec() {
                let renumber =
                    |links: &mut Links| links.iter_mut().filter(|link| **link == last).for_each(|link| *link = node);
                self.edit(neighbour, layer, renumber);
            }
        }
        self.nodes.swap_remove(node);
    }

    /// Goes through the pairs of orphans, nearest first. It links those that no path among the orphans joins yet, and those that
    /// have not made up for the lost link.
    fn mend(&mut self, ruler: &dyn Ruler, orphans: &[u32], layer: usize) {
        let mut groups = Groups::new(orphans.len());
        let mut pairs = Vec::new();
        let mut distances = [0.0; WINDOW];
        for (a, &orphan) in orphans.iter().enumerate() {
            let earlier = a.saturating_sub(WINDOW)..a;
            ruler.measure(orphan, &orphans[earlier.clone()], &mut distances[..earlier.len()]);
            for (b, &distance) in earlier.zip(&distances) {
                if self.links(orphan, layer).contains(&orphans[b]) {
                    groups.unite(a, b);
                } else {
                    pairs.push(Found::new(distance, (a * WINDOW + (a - b - 1)) as u32));
                }
            }
        }
        pairs.sort_unstable();
        let pairs =
            pairs.iter().map(|pair| pair.node() as usize).map(|at| (at / WINDOW, at / WINDOW - at % WINDOW - 1));

        let mut is_owed = vec![true; orphans.len()];
        // A full node gets a link only if there is no other way to keep the layer in one piece.
        for limit in [self.most_links(), 2 * self.most_links(), MOST_LINKS] {
            for (a, b) in pairs.clone() {
                let degrees = [a, b].map(|end| self.degree(orphans[end], layer));
                if degrees.iter().any(|&degree| degree >= limit) {
                    continue;
                }
                let is_wanted = limit == self.most_links()
                    && (is_owed[a] && is_owed[b] || degrees.iter().any(|&degree| degree < self.fewest_links()));
                if groups.unite(a, b) || is_wanted {
                    self.join(orphans[a], orphans[b], layer);
                    (is_owed[a], is_owed[b]) = (false, false);
                }
            }
            if groups.count <= 1 {
                break;
            }
        }
        for (&orphan, _) in orphans.iter().zip(is_owed).filter(|(_, is_owed)| !is_owed).take(self.most_links()) {
            if self.degree(orphan, layer) > self.most_links() {
                self.shed(ruler, orphan, layer);
            }
        }
    }
}

/// Disjoint sets.
struct Groups {
    parents: Vec<usize>,
    count: usize,
}

impl Groups {
    fn new(count: usize) -> Self {
        Self { parents: (0..count).collect(), count }
    }

    fn root(&mut self, mut member: usize) -> usize {
        while self.parents[member] != member {
            self.parents[member] = self.parents[self.parents[member]];
            member = self.parents[member];
        }
        member
    }

    /// Tells whether the two were apart.
    fn unite(&mut self, a: usize, b: usize) -> bool {
        let (a, b) = (self.root(a), self.root(b));
        self.parents[a] = b;
        self.count -= usize::from(a != b);
        a != b
    }
}
