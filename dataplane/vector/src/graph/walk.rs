//! The search for the nodes nearest to a vector.

use std::cell::Cell;
use std::cmp::Reverse;
use std::collections::BinaryHeap;

use super::{Graph, MAX_EF_CONSTRUCTION, Measure};
use crate::kernels::prefetch;

/// A walk costs about as much as a scan of this many nodes for each that it keeps.
pub const WALK_COST: usize = 12;

/// A node and its distance in one word, which orders by the distance.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Found(u64);

impl Found {
    #[inline(always)]
    pub fn new(distance: f32, node: u32) -> Self {
        let bits = distance.to_bits();
        let rank = if bits >> 31 == 0 { bits | 1 << 31 } else { !bits };
        Self(u64::from(rank) << 32 | u64::from(node))
    }

    pub fn node(self) -> u32 {
        self.0 as u32
    }

    pub fn distance(self) -> f32 {
        let rank = self.rank();
        f32::from_bits(if rank >> 31 == 1 { rank & !(1 << 31) } else { !rank })
    }

    fn rank(self) -> u32 {
        (self.0 >> 32) as u32
    }
}

pub struct Walk<'a> {
    pub measure: Measure<'a>,
    /// How many of the nearest nodes to keep. The walk ends when none of them has a link that is still to be tried.
    pub ef: usize,
    /// Which nodes may be kept. The walk passes through the others.
    pub admits: &'a mut dyn FnMut(u32) -> bool,
    /// Is asked before each step, and told how many nodes the last one measured. False ends the walk with what it has.
    pub go_on: &'a mut dyn FnMut(usize) -> bool,
}

/// The nodes that a walk has measured. Each thread keeps one, so that a walk costs nothing for the nodes that it never meets.
#[derive(Default)]
struct Seen {
    bits: Vec<u64>,
    nodes: Vec<u32>,
}

thread_local!(static SEEN: Cell<Seen> = Cell::default());

impl Seen {
    fn borrow(nodes: usize) -> Self {
        let mut seen = SEEN.take();
        seen.bits.resize(seen.bits.len().max(nodes.div_ceil(64)), 0);
        seen
    }

    /// Adds the nodes, and gives those that are new.
    #[inline(always)]
    fn add(&mut self, nodes: &[u32]) -> &[u32] {
        let start = self.nodes.len();
        self.nodes.extend_from_slice(nodes);
        let mut end = start;
        // With no branch, as half of the guesses would be wrong.
        for &node in nodes {
            let word = &mut self.bits[node as usize / 64];
            self.nodes[end] = node;
            end += (!*word >> (node % 64) & 1) as usize;
            *word |= 1 << (node % 64);
        }
        self.nodes.truncate(end);
        &self.nodes[start..]
    }

    fn give_back(mut self) {
        self.nodes.drain(..).for_each(|node| self.bits[node as usize / 64] = 0);
        self.nodes.shrink_to(1 << 14);
        SEEN.set(self);
    }
}

impl Graph {
    /// The nearest nodes that the walk finds, nearest first.
    pub fn search(&self, mut walk: Walk) -> Vec<Found> {
        self.descend(walk.measure, 0).map_or_else(Vec::new, |start| self.search_layer(start, 0, &mut walk))
    }

    /// The candidates for the links of a new node, for each layer from 0 up. This is the costly half of an insertion.
    pub fn survey(&self, measure: Measure, level: usize, ef: usize) -> Vec<Vec<u32>> {
        let Some(mut start) = self.descend(measure, level) else { return Vec::new() };
        let ef = ef.clamp(self.m, MAX_EF_CONSTRUCTION);
        let mut walk = Walk { measure, ef, admits: &mut |_| true, go_on: &mut |_| true };
        let mut layers = vec![Vec::new(); level.min(self.level(self.entry)) + 1];
        for (layer, candidates) in layers.iter_mut().enumerate().rev() {
            let found = self.search_layer(start, layer, &mut walk);
            start = found[0];
            *candidates = found.into_iter().map(Found::node).collect();
        }
        layers
    }

    /// Goes greedily through the layers above `layer`, to the node from which to search it.
    fn descend(&self, measure: Measure, layer: usize) -> Option<Found> {
        if self.len() == 0 {
            return None;
        }
        let (mut seen, mut distances) = (Seen::borrow(self.len()), Vec::with_capacity(self.most_links()));
        distances.push(0.0);
        measure(seen.add(&[self.entry]), &mut distances);
        let mut here = Found::new(distances[0], self.entry);
        for layer in (layer + 1..=self.level(self.entry)).rev() {
            loop {
                let links = seen.add(self.links(here.node(), layer));
                distances.resize(links.len(), 0.0);
                measure(links, &mut distances);
                match links.iter().zip(&distances).map(|(&node, &distance)| Found::new(distance, node)).min() {
                    Some(next) if next.rank() < here.rank() => here = next,
                    _ => break,
                }
            }
        }
        seen.give_back();
        Some(here)
    }

    fn search_layer(&self, start: Found, layer: usize, walk: &mut Walk) -> Vec<Found> {
        let mut seen = Seen::borrow(self.len());
        seen.add(&[start.node()]);
        let ef = walk.ef.clamp(1, self.len());
        let mut kept = BinaryHeap::with_capacity(ef.min(1024));
        let mut frontier = BinaryHeap::with_capacity(4 * ef.min(1024));
        kept.extend((walk.admits)(start.node()).then_some(start));
        frontier.push(Reverse(start));
        // The rank that a node must beat, which is that of the farthest one kept once there are `ef`.
        let bar_of =
            |kept: &BinaryHeap<Found>| kept.peek().filter(|_| kept.len() == ef).map_or(u32::MAX, |far| far.rank());
        let mut bar = bar_of(&kept);
        let mut distances = Vec::with_capacity(self.most_links());

        while let Some(Reverse(here)) = frontier.pop().filter(|here| here.0.rank() <= bar) {
            if !(walk.go_on)(distances.len()) {
                break;
            }
            let fresh = seen.add(self.links(here.node(), layer));
            distances.resize(fresh.len(), 0.0);
            (walk.measure)(fresh, &mut distances);
            for (&node, &distance) in fresh.iter().zip(&distances) {
                let found = Found::new(distance, node);
                if found.rank() >= bar {
                    continue;
                }
                prefetch(self.nodes.row(node));
                frontier.push(Reverse(found));
                if (walk.admits)(node) {
                    if kept.len() < ef {
                        kept.push(found);
                    } else if let Some(mut farthest) = kept.peek_mut() {
                        *farthest = found;
                    }
                    bar = bar_of(&kept);
                }
            }
        }
        seen.give_back();
        let mut kept = kept.into_vec();
        kept.sort_unstable();
        kept
    }
}
