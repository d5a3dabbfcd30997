//! A hierarchical navigable small world graph (HNSW) over nodes numbered from 0. It holds only links, and is told distances.
//!
//! It keeps two rules that the usual one does not:
//! - Every link goes both ways. So a removal finds all that point to the node and leaves no tombstone, and the graph can be
//!   written in Redis's record of a vector set.
//! - A link is cut only if another path joins its ends. So each layer stays in one piece, even among equal vectors.

mod link;
mod restore;
mod unlink;
mod walk;

use smallvec::SmallVec;

use crate::chunks::Chunks;
use crate::kernels::prefetch;
pub use restore::Restorer;
pub use walk::{Found, WALK_COST, Walk};

pub const MAX_LEVEL: usize = 16;

/// A larger M links as this one does, which bounds the work of a change.
const MAX_M: usize = 128;

/// A larger effort of construction searches as this one does.
const MAX_EF_CONSTRUCTION: usize = 4096;

/// No node has more links on a layer, whatever is loaded or mended. Redis loads no more.
const MOST_LINKS: usize = 16_384;

const INLINE_LINKS: usize = 32;

type Links = SmallVec<[u32; INLINE_LINKS]>;

/// Tells the distances between nodes.
pub trait Ruler {
    fn measure(&self, from: u32, nodes: &[u32], distances: &mut [f32]);
}

/// Tells the distances from one vector to some nodes.
pub type Measure<'a> = &'a dyn Fn(&[u32], &mut [f32]);

/// Measures each node by its row, while the rows of the next ones are on their way from memory.
#[inline(always)]
pub fn measure_ahead(rows: &Chunks<u8>, nodes: &[u32], distances: &mut [f32], measure: impl Fn(u32, &[u8]) -> f32) {
    const AHEAD: usize = 6;
    if nodes.len() > 1 {
        nodes.iter().take(AHEAD).for_each(|&node| prefetch(rows.row(node)));
    }
    for (at, (&node, distance)) in nodes.iter().zip(distances).enumerate() {
        if let Some(&later) = nodes.get(at + AHEAD) {
            prefetch(rows.row(later));
        }
        *distance = measure(node, rows.row(node));
    }
}

/// The nodes with their distances from `from`, nearest first.
pub fn ranked(ruler: &dyn Ruler, from: u32, nodes: &[u32]) -> Vec<Found> {
    let mut distances = vec![0.0; nodes.len()];
    ruler.measure(from, nodes, &mut distances);
    let mut found: Vec<_> = nodes.iter().zip(distances).map(|(&node, distance)| Found::new(distance, node)).collect();
    found.sort_unstable();
    found
}

#[derive(Clone, Default)]
struct Node {
    base: Links,
    upper: Box<[Links]>,
}

#[derive(Clone)]
pub struct Graph {
    nodes: Chunks<Node>,
    /// Where walks start: a node of the highest level.
    entry: u32,
    m: usize,
    /// The bytes that nodes point to.
    outside: usize,
}

impl Graph {
    /// A new node seeks `m` links on each of its layers, and may come to have twice as many.
    pub fn new(m: usize) -> Self {
        Self { nodes: Chunks::new(1), entry: 0, m: m.clamp(2, MAX_M), outside: 0 }
    }

    pub fn len(&self) -> usize {
        self.nodes.len()
    }

    pub fn memory(&self) -> usize {
        self.nodes.memory() + self.outside
    }

    /// The level for a node with this identity. One node in `m` reaches the next.
    pub fn level_for(&self, identity: u64) -> usize {
        let draw = scramble(identity);
        let bounds = std::iter::successors(Some(u64::MAX), |bound| Some(bound / self.m as u64));
        bounds.skip(1).take(MAX_LEVEL).take_while(|&bound| draw < bound).count()
    }

    pub fn top_level(&self) -> usize {
        if self.len() == 0 { 0 } else { self.level(self.entry) }
    }

    pub fn level(&self, node: u32) -> usize {
        self.nodes.get(node).upper.len()
    }

    #[inline(always)]
    pub fn links(&self, node: u32, layer: usize) -> &[u32] {
        let node = self.nodes.get(node);
        if layer == 0 { &node.base } else { &node.upper[layer - 1] }
    }

    fn degree(&self, node: u32, layer: usize) -> usize {
        self.links(node, layer).len()
    }

    fn most_links(&self) -> usize {
        2 * self.m
    }

    fn edit(&mut self, node: u32, layer: usize, change: impl FnOnce(&mut Links)) {
        let spilled = |links: &Links| if links.len() > INLINE_LINKS { 4 * links.len().next_power_of_two() } else { 0 };
        let node = self.nodes.get_mut(node);
        let links = if layer == 0 { &mut node.base } else { &mut node.upper[layer - 1] };
        self.outside -= spilled(links);
        change(links);
        self.outside += spilled(links);
        if links.spilled() && links.len() <= INLINE_LINKS {
            links.shrink_to_fit();
        }
    }

    fn join(&mut self, a: u32, b: u32, layer: usize) {
        self.edit(a, layer, |links| links.push(b));
        self.edit(b, layer, |links| links.push(a));
    }

    fn cut(&mut self, a: u32, b: u32, layer: usize) {
        self.edit(a, layer, |links| links.retain(|link| *link != b));
        self.edit(b, layer, |links| links.retain(|link| *link != a));
    }

    /// Adds a node with no links.
    fn push(&mut self, level: usize) -> u32 {
        let node = self.len() as u32;
        self.nodes.push(Node { base: Links::new(), upper: vec![Links::new(); level].into() });
        self.outside += level * size_of::<Links>();
        if node == 0 || level > self.level(self.entry) {
            self.entry = node;
        }
        node
    }
}

/// SplitMix64's step.
pub fn scramble(seed: u64) -> u64 {
    let mut bits = seed.wrapping_add(0x9e37_79b9_7f4a_7c15);
    bits = (bits ^ bits >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    bits = (bits ^ bits >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
    bits ^ bits >> 31
}
