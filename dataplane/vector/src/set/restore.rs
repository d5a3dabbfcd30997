//! Makes a set, with its graph as it was, from a record that may be damaged.

use super::{Embedding, MAX_DIMENSIONS, MAX_M, Set, Shape};
use crate::graph;

/// One element.
pub struct Record<'a> {
    pub name: &'a [u8],
    /// Empty if it has none.
    pub attributes: &'a [u8],
    pub embedding: Embedding<'a>,
    /// What links call it.
    pub id: u64,
    /// Its links on each layer, from 0 up.
    pub layers: &'a [Vec<u64>],
}

/// Each method gives nothing if the record is unsound.
pub struct Restorer {
    set: Set,
    graph: graph::Restorer,
}

impl Restorer {
    pub fn new(shape: Shape) -> Option<Self> {
        let inputs = shape.projection.as_ref().map_or(shape.dimensions, |projection| projection.inputs());
        let is_sound = [inputs, shape.dimensions].iter().all(|count| (1..=MAX_DIMENSIONS).contains(count));
        (is_sound && (1..=MAX_M).contains(&shape.m))
            .then(|| Self { graph: graph::Restorer::new(shape.m), set: Set::new(shape) })
    }

    pub fn push(&mut self, record: Record) -> Option<()> {
        let size = self.set.shape.quantization.size(self.set.shape.dimensions);
        if record.embedding.bytes.len() != size || self.set.get(record.name).is_some() {
            return None;
        }
        let attributes = (!record.attributes.is_empty()).then(|| record.attributes.into());
        self.set.push(record.name, attributes, &record.embedding);
        self.set.additions += 1;
        self.graph.push(record.id, record.layers)
    }

    pub fn finish(self) -> Option<Set> {
        Some(Set { graph: self.graph.finish()?, ..self.set })
    }
}
