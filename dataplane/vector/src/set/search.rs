//! The search for a set's elements that are most like a vector.

use std::cell::Cell;
use std::collections::BinaryHeap;

use super::vectors::Gauge;
use super::{Embedding, Filter, Item, Quantization, Set};
use crate::graph::{Found, WALK_COST, Walk};

/// The most work of one search, where 1 is a byte of a vector compared. It is about a second's.
pub const MAX_WORK: usize = 1 << 32;

/// The work of a byte of a filter or of attributes.
const TEXT_WORK: usize = 16;

/// With a filter, a walk by default visits this many elements for each that is wanted.
const VISITS_FOR_EACH: usize = 100;

#[derive(Debug, PartialEq, Eq)]
pub struct TooMuchWork;

#[derive(Clone, Copy)]
pub struct Search<'a> {
    pub count: usize,
    /// How many candidates a walk keeps.
    pub ef: usize,
    /// Nothing farther is wanted.
    pub radius: f32,
    /// Compare with every element.
    pub is_exhaustive: bool,
    /// Only elements that have attributes can pass.
    pub filter: Option<&'a Filter>,
    /// How many elements a filtered walk may visit. It tries the filter on their neighbours.
    pub visits: Option<usize>,
    pub max_work: usize,
}

impl Default for Search<'_> {
    fn default() -> Self {
        Self {
            count: 10,
            ef: 100,
            radius: f32::INFINITY,
            is_exhaustive: false,
            filter: None,
            visits: None,
            max_work: MAX_WORK,
        }
    }
}

impl Set {
    /// The nearest elements with their distances, from 0 to 2, nearest first. The vector must have the stored dimensions.
    pub fn similar(&self, vector: &[f32], search: Search) -> Result<Vec<(Item<'_>, f32)>, TooMuchWork> {
        let found = self.vectors.with_gauge(&Embedding::new(self.shape.quantization, vector), |gauge| {
            Searcher { set: self, search, gauge, work: Cell::new(0) }.run()
        })?;
        let mut found: Vec<_> = found.iter().map(|found| (self.item(found.node()), found.distance())).collect();
        found.retain(|&(_, distance)| distance <= search.radius || distance.is_nan() && search.radius.is_infinite());
        found.chunk_by_mut(|a, b| a.1 == b.1).for_each(|ties| ties.sort_unstable_by_key(|(item, _)| item.name()));
        Ok(found)
    }
}

struct Searcher<'a> {
    set: &'a Set,
    search: Search<'a>,
    gauge: &'a dyn Gauge,
    work: Cell<usize>,
}

impl Searcher<'_> {
    fn run(&self) -> Result<Vec<Found>, TooMuchWork> {
        let Search { count, ef, filter, visits, is_exhaustive, .. } = self.search;
        let (len, ef) = (self.set.len(), ef.max(count));
        let is_small = len <= ef.saturating_mul(WALK_COST) && filter.and(visits).is_none_or(|visits| visits >= len);
        let mut best = BinaryHeap::new();
        if !is_exhaustive && !is_small {
            self.walk(ef).into_iter().for_each(|found| self.offer(&mut best, found, |_| true));
        }
        // A graph that came from elsewhere may be in pieces.
        if is_exhaustive || is_small || filter.is_none() && best.len() < count {
            best.clear();
            self.scan(&mut best);
        }
        if self.spend(0) { Ok(best.into_sorted_vec()) } else { Err(TooMuchWork) }
    }

    /// Tells whether the search may go on.
    fn spend(&self, work: usize) -> bool {
        self.work.set(self.work.get().saturating_add(work));
        self.work.get() <= self.search.max_work
    }

    fn spend_on_vectors(&self, count: usize) -> bool {
        let shape = &self.set.shape;
        let size = if shape.quantization == Quantization::Binary { shape.dimensions / 8 } else { shape.dimensions };
        self.spend(count * (size + 64))
    }

    fn passes(&self, node: u32) -> bool {
        let Some(filter) = self.search.filter else { return true };
        let passes =
            |attributes| self.spend(filter.cost(attributes).saturating_mul(TEXT_WORK)) && filter.passes(attributes);
        self.set.item(node).attributes().is_some_and(passes)
    }

    fn walk(&self, ef: usize) -> Vec<Found> {
        let Search { count, filter, visits, .. } = self.search;
        let mut visits = filter.map_or(usize::MAX, |_| visits.unwrap_or(count.saturating_mul(VISITS_FOR_EACH)));
        self.set.graph.search(Walk {
            measure: &|nodes, distances| self.gauge.measure(nodes, distances),
            ef,
            admits: &mut |node| self.passes(node),
            go_on: &mut |measured| {
                visits = visits.saturating_sub(1);
                // A walk jumps about in memory.
                self.spend_on_vectors(4 * measured) && visits > 0
            },
        })
    }

    fn scan(&self, best: &mut BinaryHeap<Found>) {
        const STRETCH: usize = 64;
        let (mut nodes, mut distances) = (Vec::with_capacity(STRETCH), [0.0; STRETCH]);
        for start in (0..self.set.len()).step_by(STRETCH) {
            nodes.clear();
            nodes.extend(start as u32..self.set.len().min(start + STRETCH) as u32);
            if !self.spend_on_vectors(nodes.len()) {
                return;
            }
            self.gauge.measure(&nodes, &mut distances[..nodes.len()]);
            for (&node, &distance) in nodes.iter().zip(&distances) {
                self.offer(best, Found::new(distance, node), |node| self.passes(node));
            }
        }
    }

    /// Keeps a candidate if it is among the nearest. Only then is `passes` asked.
    fn offer(&self, best: &mut BinaryHeap<Found>, candidate: Found, passes: impl Fn(u32) -> bool) {
        let farthest = best.peek().copied().filter(|_| best.len() >= self.search.count);
        let bar = farthest.map_or(f32::NAN, Found::distance);
        let Some(distance) = self.gauge.refine(candidate.node(), candidate.distance(), bar) else { return };
        let found = Found::new(distance, candidate.node());
        if farthest.is_none_or(|farthest| found < farthest) && passes(found.node()) {
            best.push(found);
            if best.len() > self.search.count {
                best.pop();
            }
        }
    }
}
