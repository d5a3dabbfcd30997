//! Makes a graph from a record of its links, which may be damaged.

use foldhash::HashMap;

use super::{Graph, MAX_LEVEL, MOST_LINKS};

/// A record names nodes by ids, and a link may come before its node. So links first hold *slots*, given out as ids appear.
pub struct Restorer {
    graph: Graph,
    slots: HashMap<u64, u32>,
    nodes: Vec<Option<u32>>,
}

impl Restorer {
    pub fn new(m: usize) -> Self {
        Self { graph: Graph::new(m), slots: HashMap::default(), nodes: Vec::new() }
    }

    fn slot(&mut self, id: u64) -> u32 {
        *self.slots.entry(id).or_insert_with(|| {
            self.nodes.push(None);
            self.nodes.len() as u32 - 1
        })
    }

    /// Adds the next node, with its links on each layer from 0 up.
    pub fn push(&mut self, id: u64, layers: &[Vec<u64>]) -> Option<()> {
        let level = layers.len().checked_sub(1).filter(|&level| level <= MAX_LEVEL)?;
        let (node, slot) = (self.graph.push(level), self.slot(id));
        if self.nodes[slot as usize].replace(node).is_some() || layers.iter().any(|links| links.len() > MOST_LINKS) {
            return None;
        }
        for (layer, ids) in layers.iter().enumerate() {
            let slots = ids.iter().map(|&id| self.slot(id)).collect();
            self.graph.edit(node, layer, |links| *links = slots);
        }
        Some(())
    }

    /// The graph, if each link leads to another node of its layer, once, and has a link back.
    pub fn finish(self) -> Option<Graph> {
        let (mut graph, nodes) = (self.graph, self.nodes.into_iter().collect::<Option<Vec<u32>>>()?);
        for node in 0..graph.len() as u32 {
            for layer in 0..=graph.level(node) {
                graph.edit(node, layer, |links| {
                    links.iter_mut().for_each(|link| *link = nodes[*link as usize]);
                    links.sort_unstable();
                });
            }
        }
        let is_sound = |node: u32, layer: usize| {
            let leads_back =
                |other| graph.level(other) >= layer && graph.links(other, layer).binary_search(&node).is_ok();
            let links = graph.links(node, layer);
            links.is_sorted_by(|a, b| a < b) && links.iter().all(|&other| other != node && leads_back(other))
        };
        let are_sound = (0..graph.len() as u32).all(|node| (0..=graph.level(node)).all(|layer| is_sound(node, layer)));
        are_sound.then_some(graph)
    }
}
