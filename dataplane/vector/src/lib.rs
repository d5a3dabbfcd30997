//! Nearest-neighbour search: distances, one HNSW graph, the [`Index`] that `FT.SEARCH` asks, and the vector [`set`].
//!
//! The crate starts no thread and draws no chance: the same changes in the same order give the same graph.

mod chunks;
mod graph;
mod index;
mod kernels;
mod points;
pub mod set;
mod space;

pub use index::{Algorithm, Among, Index, Neighbour};
pub use space::{Element, Metric, Space};

/// The caller's `go_on` ended a query.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stopped;
