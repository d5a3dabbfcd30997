//! Redis's vector set: named vectors with attributes, compared by their cosine.
//!
//! Elements are numbered from 0, as the nodes of the graph are. A clone shares all but a list of chunks.

mod filter;
mod names;
mod projection;
mod restore;
mod search;
mod vectors;

use std::ops::Bound;
use std::sync::Arc;

pub use filter::{Filter, FilterError};
pub use projection::Projection;
pub use restore::{Record, Restorer};
pub use search::{MAX_WORK, Search, TooMuchWork};
pub use vectors::{Embedding, Quantization};

pub use crate::chunks::count_parted;
use crate::chunks::{Chunks, part_with};
use crate::graph::{Graph, ranked};
use names::Names;
use vectors::Vectors;

pub const MAX_DIMENSIONS: usize = 65_536;
pub const MAX_M: usize = 4096;

/// What is fixed when a set is made.
#[derive(Clone)]
pub struct Shape {
    /// Those that are stored, after any projection.
    pub dimensions: usize,
    pub quantization: Quantization,
    pub m: usize,
    pub projection: Option<Projection>,
}

#[derive(Clone, Default)]
struct Member {
    name: Arc<[u8]>,
    attributes: Option<Arc<[u8]>>,
    length: f32,
}

/// About what a shared string takes.
fn memory_of(string: &[u8]) -> usize {
    (string.len() + 2 * size_of::<usize>()).next_multiple_of(8)
}

#[derive(Clone)]
pub struct Set {
    shape: Shape,
    members: Chunks<Member>,
    vectors: Vectors,
    graph: Graph,
    names: Names,
    with_attributes: usize,
    /// The bytes of names and attributes.
    strings: usize,
    additions: u64,
}

impl Set {
    pub fn new(shape: Shape) -> Self {
        Self {
            members: Chunks::new(1),
            vectors: Vectors::new(shape.quantization, shape.dimensions),
            graph: Graph::new(shape.m),
            names: Names::default(),
            with_attributes: 0,
            strings: 0,
            additions: 0,
            shape,
        }
    }

    pub fn shape(&self) -> &Shape {
        &self.shape
    }

    pub fn len(&self) -> usize {
        self.members.len()
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn with_attributes(&self) -> usize {
        self.with_attributes
    }

    pub fn top_level(&self) -> usize {
        self.graph.top_level()
    }

    /// How many vectors it has been given since it was made or loaded.
    pub fn additions(&self) -> u64 {
        self.additions
    }

    pub fn memory(&self) -> usize {
        let projection = self.shape.projection.as_ref().map_or(0, |projection| size_of_val(projection.matrix()));
        let tables = self.members.memory() + self.vectors.memory() + self.graph.memory() + self.names.memory();
        tables + self.strings + projection
    }

    pub fn get(&self, name: &[u8]) -> Option<Item<'_>> {
        self.names.find(&self.members, name).map(|node| self.item(node))
    }

    fn item(&self, node: u32) -> Item<'_> {
        Item { set: self, node }
    }

    /// The element with this [number](Item::number).
    pub fn at(&self, number: usize) -> Option<Item<'_>> {
        (number < self.len()).then(|| self.item(number as u32))
    }

    /// All elements, by their numbers.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = Item<'_>> {
        (0..self.len() as u32).map(|node| self.item(node))
    }

    /// The elements from `start` on, in the order of their names.
    pub fn range(&self, start: Bound<&[u8]>) -> impl Iterator<Item = Item<'_>> + use<'_> {
        self.names.from(&self.members, start).map(|node| self.item(node))
    }

    /// Adds an element or replaces its vector, and tells whether it is new. The vector must have the stored dimensions.
    /// `ef` is the effort spent on finding its neighbours.
    pub fn insert(&mut self, name: &[u8], vector: &[f32], ef: usize) -> bool {
        let embedding = Embedding::new(self.shape.quantization, vector);
        self.additions += 1;
        let old = self.names.find(&self.members, name);
        if old.is_some_and(|node| self.item(node).embedding() == embedding) {
            return false;
        }
        let attributes = old.and_then(|node| self.members.get(node).attributes.clone());
        old.inspect(|&node| self.remove_node(node));

        let node = self.push(name, attributes, &embedding);
        let identity = name
            .iter()
            .fold(0xcbf2_9ce4_8422_2325, |hash, &byte| (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3));
        let (level, ruler) = (self.graph.level_for(identity), self.vectors.ruler());
        let candidates = self.graph.survey(&|nodes, distances| ruler.measure(node, nodes, distances), level, ef);
        self.graph.insert(ruler, level, candidates);
        old.is_none()
    }

    /// Adds an element to all but the graph.
    fn push(&mut self, name: &[u8], attributes: Option<Arc<[u8]>>, embedding: &Embedding) -> u32 {
        let node = self.len() as u32;
        self.strings += memory_of(name);
        self.members.push(Member { name: name.into(), attributes: None, length: embedding.length });
        self.replace_attributes(node, attributes);
        self.vectors.push(embedding);
        self.names.insert(&self.members, node);
        node
    }

    /// Tells whether the element exists. Empty attributes are none.
    pub fn set_attributes(&mut self, name: &[u8], attributes: &[u8]) -> bool {
        let node = self.names.find(&self.members, name);
        node.map(|node| self.replace_attributes(node, (!attributes.is_empty()).then(|| attributes.into()))).is_some()
    }

    fn replace_attributes(&mut self, node: u32, attributes: Option<Arc<[u8]>>) {
        if let Some(new) = &attributes {
            self.strings += memory_of(new);
            self.with_attributes += 1;
        }
        if let Some(old) = std::mem::replace(&mut self.members.get_mut(node).attributes, attributes) {
            part_with(&old, memory_of(&old));
            self.strings -= memory_of(&old);
            self.with_attributes -= 1;
        }
    }

    /// Tells whether the element existed.
    pub fn remove(&mut self, name: &[u8]) -> bool {
        self.names.find(&self.members, name).map(|node| self.remove_node(node)).is_some()
    }

    fn remove_node(&mut self, node: u32) {
        self.replace_attributes(node, None);
        let name = &self.members.get(node).name;
        part_with(name, memory_of(name));
        self.strings -= memory_of(name);
        self.names.swap_remove(&self.members, node);
        self.graph.swap_remove(self.vectors.ruler(), node);
        self.vectors.swap_remove(node);
        self.members.swap_remove(node);
    }
}

/// An element of a set.
#[derive(Clone, Copy)]
pub struct Item<'a> {
    set: &'a Set,
    node: u32,
}

impl<'a> Item<'a> {
    /// Below the set's length. A removal changes one.
    pub fn number(self) -> usize {
        self.node as usize
    }

    pub fn name(self) -> &'a [u8] {
        &self.set.members.get(self.node).name
    }

    pub fn attributes(self) -> Option<&'a [u8]> {
        self.set.members.get(self.node).attributes.as_deref()
    }

    pub fn embedding(self) -> Embedding<'a> {
        self.set.vectors.get(self.node, self.set.members.get(self.node).length)
    }

    /// Its vector, as nearly as the quantization has kept it.
    pub fn vector(self) -> Vec<f32> {
        self.embedding().vector(self.set.shape.quantization, self.set.shape.dimensions)
    }

    pub fn level(self) -> usize {
        self.set.graph.level(self.node)
    }

    /// The numbers of its neighbours on a layer.
    pub fn links(self, layer: usize) -> &'a [u32] {
        self.set.graph.links(self.node, layer)
    }

    /// Its neighbours on a layer with their distances, nearest first.
    pub fn neighbours(self, layer: usize) -> Vec<(Self, f32)> {
        let links = ranked(self.set.vectors.ruler(), self.node, self.links(layer));
        let mut neighbours = self.set.vectors.with_gauge(&self.embedding(), |gauge| {
            links.iter().map(|link| (self.set.item(link.node()), gauge.exact(link.node()))).collect::<Vec<_>>()
        });
        neighbours.sort_by(|a, b| a.1.total_cmp(&b.1));
        neighbours
    }
}
