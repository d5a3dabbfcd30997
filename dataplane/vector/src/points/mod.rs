//! Vectors of one space, numbered from 0, each with a sketch where that saves time.
//!
//! There are three measures. The *exact* distance is what a caller is told. The *rough* one guides a walk. The *floor* is never
//! above the exact one, and so tells which vectors need not be read.

pub mod sketch;

use crate::chunks::Chunks;
use crate::graph::{Ruler, measure_ahead};
use crate::kernels::prefetch;
use crate::{Element, Metric, Space};
use sketch::Sketch;

/// Sketches cannot rank vectors whose squared distance is less than this many times their squared errors.
const BLUR: f32 = 400.0;

/// Rough distances are `f32`, which the squares of longer vectors would overflow.
const LONGEST_SQUARE: f64 = 1e36;

/// A vector made ready to be stored or compared.
pub struct Point<'a> {
    blob: &'a [u8],
    square: f64,
    /// Empty if the space has no sketches, or the vector has no place.
    sketch: Vec<u8>,
    has_place: bool,
}

impl<'a> Point<'a> {
    pub fn new(space: Space, blob: &'a [u8]) -> Self {
        let square = space.square(blob);
        let has_place = match space.metric {
            Metric::Cosine => square.is_normal(),
            Metric::L2 => square < LONGEST_SQUARE,
            Metric::InnerProduct => (LONGEST_SQUARE.recip()..LONGEST_SQUARE).contains(&square),
        };
        let sketch = match has_place && is_sketched(space) {
            true => sketch::draw(&space.decode(blob), space.metric == Metric::Cosine),
            false => Vec::new(),
        };
        Self { blob, square, sketch, has_place }
    }

    /// Whether a graph can hold it or lead to it: it is finite, of a sane length, and has a direction if that counts.
    pub fn has_place(&self) -> bool {
        self.has_place
    }
}

fn is_sketched(space: Space) -> bool {
    !matches!(space.element, Element::Int8 | Element::Uint8)
        && (32..=sketch::MAX_DIMENSIONS).contains(&space.dimensions)
}

#[derive(Clone)]
pub struct Points {
    space: Space,
    blobs: Chunks<u8>,
    squares: Chunks<f64>,
    sketches: Option<Chunks<u8>>,
}

impl Points {
    /// For points that have a place, or any under the cosine.
    pub fn new(space: Space) -> Self {
        let sketches = is_sketched(space).then(|| Chunks::new(sketch::size(space.dimensions)));
        Self { sketches, ..Self::unsketched(space) }
    }

    /// For any points.
    pub fn unsketched(space: Space) -> Self {
        Self { space, blobs: Chunks::new(space.size()), squares: Chunks::new(1), sketches: None }
    }

    pub fn len(&self) -> usize {
        self.blobs.len()
    }

    pub fn blob(&self, at: u32) -> &[u8] {
        self.blobs.row(at)
    }

    pub fn push(&mut self, point: &Point) {
        self.push_parts(point.blob, point.square, &point.sketch);
    }

    pub fn push_from(&mut self, other: &Self, at: u32) {
        let sketch = other.sketches.as_ref().map_or(&[][..], |sketches| sketches.row(at));
        self.push_parts(other.blob(at), *other.squares.get(at), sketch);
    }

    fn push_parts(&mut self, blob: &[u8], square: f64, sketch: &[u8]) {
        self.blobs.grow().copy_from_slice(blob);
        self.squares.push(square);
        if let Some(sketches) = &mut self.sketches {
            match sketch {
                [] => sketch::blank(sketches.grow()),
                _ => sketches.grow().copy_from_slice(sketch),
            }
        }
    }

    pub fn swap_remove(&mut self, at: u32) {
        self.blobs.swap_remove(at);
        self.squares.swap_remove(at);
        if let Some(sketches) = &mut self.sketches {
            sketches.swap_remove(at);
        }
    }

    pub fn memory(&self) -> usize {
        self.blobs.memory() + self.squares.memory() + self.sketches.as_ref().map_or(0, Chunks::memory)
    }

    pub fn probe<'a>(&'a self, point: &'a Point) -> Probe<'a> {
        let sketch = (!point.sketch.is_empty()).then(|| Sketch::of(&point.sketch));
        Probe { points: self, space: self.space, vector: (point.blob, point.square), sketch }
    }

    /// Measures from a point of `owner` as a graph is laid out.
    ///
    /// An inner product is no distance: every node would want the same few long vectors as its neighbours. So the squared
    /// Euclidean distance, divided by both lengths, stands in for it. That links vectors of like direction and like length.
    pub fn measure_for_links(&self, owner: &Self, at: u32, nodes: &[u32], distances: &mut [f32]) {
        let metric = if self.space.metric == Metric::Cosine { Metric::Cosine } else { Metric::L2 };
        let sketch = owner.sketches.as_ref().map(|sketches| Sketch::of(sketches.row(at)));
        let vector = (owner.blob(at), *owner.squares.get(at));
        Probe { points: self, space: Space { metric, ..self.space }, vector, sketch }.measure(nodes, distances);
        if self.space.metric == Metric::InnerProduct {
            for (&node, distance) in nodes.iter().zip(distances) {
                *distance /= (vector.1 * self.squares.get(node)).sqrt() as f32;
            }
        }
    }
}

impl Ruler for Points {
    fn measure(&self, from: u32, nodes: &[u32], distances: &mut [f32]) {
        self.measure_for_links(self, from, nodes, distances);
    }
}

/// Measures from one vector to the points.
pub struct Probe<'a> {
    points: &'a Points,
    space: Space,
    vector: (&'a [u8], f64),
    sketch: Option<Sketch<'a>>,
}

impl Probe<'_> {
    pub fn exact(&self, at: u32) -> f64 {
        self.space.distance_given(self.vector, (self.points.blob(at), *self.points.squares.get(at)))
    }

    /// Fetches what `exact` will read.
    pub fn prefetch_exact(&self, at: u32) {
        prefetch(self.points.squares.row(at));
        prefetch(self.points.blob(at));
    }

    /// Gives the rough distances.
    pub fn measure(&self, nodes: &[u32], distances: &mut [f32]) {
        let (Some(own), Some(sketches)) = (&self.sketch, &self.points.sketches) else {
            return measure_ahead(&self.points.blobs, nodes, distances, |at, _| self.exact(at) as f32);
        };
        let blur = |sketch: &Sketch| BLUR * sketch.header.error.powi(2) + 1e-5 * sketch.header.square;
        let own_blur = blur(own);
        measure_ahead(sketches, nodes, distances, |at, row| {
            let other = Sketch::of(row);
            let dot = own.dot(&other);
            let gap = own.gap(&other, dot);
            match self.space.metric {
                _ if gap < own_blur + blur(&other) => self.exact(at) as f32,
                Metric::L2 => gap,
                Metric::InnerProduct => 1.0 - dot,
                Metric::Cosine => gap / 2.0,
            }
        });
    }

    /// Gives the floors.
    pub fn floors(&self, nodes: &[u32], floors: &mut [f32]) {
        let (Some(own), Some(sketches)) = (&self.sketch, &self.points.sketches) else {
            return floors.fill(f32::NEG_INFINITY);
        };
        measure_ahead(sketches, nodes, floors, |_, row| {
            let other = Sketch::of(row);
            let (a, b, dot) = (own.header, other.header, own.dot(&other));
            let rounding = 4e-6 * (a.square + b.square) + 1e-30;
            if self.space.metric == Metric::InnerProduct {
                let blur = a.error * b.square.sqrt() + b.error * a.square.sqrt() + a.error * b.error;
                return 1.0 - dot - blur - rounding - 1e-6;
            }
            let apart = (own.gap(&other, dot) - rounding).max(0.0).sqrt();
            let gap = (apart - a.error - b.error).max(0.0).powi(2);
            if self.space.metric == Metric::Cosine { gap / 2.0 } else { gap }
        });
    }
}
