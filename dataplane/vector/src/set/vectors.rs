//! A set's vectors in its quantization. The rounding and the distances that clients are told follow Redis's, in 32-bit floats.

use std::borrow::Cow;

use crate::chunks::Chunks;
use crate::graph::{Ruler, measure_ahead};
use crate::kernels::{self, BLOCK};
use crate::points::{Point, Points, Probe};
use crate::{Element, Metric, Space};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Quantization {
    Float32,
    Int8,
    /// One bit for each dimension: whether it is positive.
    Binary,
}

impl Quantization {
    /// The bytes of an [`Embedding`].
    pub fn size(self, dimensions: usize) -> usize {
        match self {
            Self::Float32 => 4 * dimensions,
            Self::Int8 => dimensions,
            Self::Binary => dimensions.div_ceil(64) * 8,
        }
    }
}

/// A vector as it is stored.
#[derive(Clone, Debug, PartialEq)]
pub struct Embedding<'a> {
    /// Its direction, quantized.
    pub bytes: Cow<'a, [u8]>,
    /// Its length, or 1 if that is 0.
    pub length: f32,
    /// What the code 127 stands for, in `Int8`.
    pub range: f32,
}

impl Embedding<'_> {
    pub(super) fn new(quantization: Quantization, vector: &[f32]) -> Self {
        // Processors differ in the NaN that they make, and copies must hold the same bytes.
        let plain = |number: f32| if number.is_nan() { f32::NAN } else { number };
        // Squares are summed in fours, which gives the bits that Redis stores.
        let square = |numbers: &[f32]| numbers.iter().fold(0.0f32, |sum, number| sum + number * number);
        let (fours, rest) = vector.split_at(vector.len() / 4 * 4);
        let length = plain(fours.chunks(4).chain(rest.chunks(1)).fold(0.0, |sum, part| sum + square(part)).sqrt());
        let length = if length == 0.0 { 1.0 } else { length };
        let direction: Vec<f32> = vector.iter().map(|number| plain(number / length)).collect();
        let mut range = 0.0;
        let bytes = match quantization {
            Quantization::Float32 => direction.iter().flat_map(|number| number.to_le_bytes()).collect(),
            Quantization::Int8 => {
                range =
                    direction.iter().fold(0.0, |most, number| if number.abs() > most { number.abs() } else { most });
                let scale = if range > 0.0 { 127.0 / range } else { 0.0 };
                let mut codes = vec![0; direction.len()];
                kernels::widely(
                    #[inline(always)]
                    || {
                        for (code, number) in codes.iter_mut().zip(&direction) {
                            *code = (number * scale).round() as i8 as u8;
                        }
                    },
                );
                codes
            }
            Quantization::Binary => {
                let mut bits = vec![0; quantization.size(vector.len())];
                direction
                    .iter()
                    .enumerate()
                    .for_each(|(at, &number)| bits[at / 8] |= u8::from(number > 0.0) << (at % 8));
                bits
            }
        };
        Self { bytes: Cow::Owned(bytes), length, range }
    }

    pub(super) fn vector(&self, quantization: Quantization, dimensions: usize) -> Vec<f32> {
        let Self { bytes, length, range } = self;
        match quantization {
            Quantization::Float32 => {
                bytes.as_chunks().0.iter().map(|&number| f32::from_le_bytes(number) * length).collect()
            }
            Quantization::Int8 => bytes.iter().map(|&code| f32::from(code as i8) * range / 127.0 * length).collect(),
            Quantization::Binary => {
                (0..dimensions).map(|at| if bytes[at / 8] >> (at % 8) & 1 == 1 { 1.0 } else { -1.0 }).collect()
            }
        }
    }
}

/// Measures from a query to a set's elements. Distances are 1 less the cosine, from 0 to 2.
pub trait Gauge {
    /// The distances that guide a walk.
    fn measure(&self, nodes: &[u32], distances: &mut [f32]);

    /// The distance that a client is told.
    fn exact(&self, node: u32) -> f32 {
        let mut distance = [0.0];
        self.measure(&[node], &mut distance);
        distance[0]
    }

    /// Given what `measure` gave, the exact distance, unless it is surely more than `bar`.
    fn refine(&self, _node: u32, measured: f32, _bar: f32) -> Option<f32> {
        Some(measured)
    }
}

impl<F: Fn(&[u32], &mut [f32])> Gauge for F {
    fn measure(&self, nodes: &[u32], distances: &mut [f32]) {
        self(nodes, distances);
    }
}

impl Gauge for Probe<'_> {
    fn measure(&self, nodes: &[u32], distances: &mut [f32]) {
        Probe::measure(self, nodes, distances);
    }

    fn exact(&self, node: u32) -> f32 {
        Probe::exact(self, node) as f32
    }

    fn refine(&self, node: u32, _: f32, bar: f32) -> Option<f32> {
        let mut floor = [0.0];
        self.floors(&[node], &mut floor);
        (bar.is_nan() || floor[0] <= bar).then(|| Gauge::exact(self, node))
    }
}

#[derive(Clone)]
pub enum Vectors {
    Floats(Space, Points),
    Codes(Codes),
    Bits(Bits),
}

impl Vectors {
    pub fn new(quantization: Quantization, dimensions: usize) -> Self {
        let space = Space { dimensions, element: Element::Float32, metric: Metric::Cosine };
        match quantization {
            Quantization::Float32 => Self::Floats(space, Points::new(space)),
            Quantization::Int8 => {
                Self::Codes(Codes { dimensions, rows: Chunks::new(dimensions.next_multiple_of(BLOCK) + 8) })
            }
            Quantization::Binary => Self::Bits(Bits { dimensions, rows: Chunks::new(quantization.size(dimensions)) }),
        }
    }

    pub fn get(&self, node: u32, length: f32) -> Embedding<'_> {
        let (bytes, range) = match self {
            Self::Floats(_, points) => (points.blob(node), 0.0),
            Self::Codes(codes) => (&codes.rows.row(node)[..codes.dimensions], Code::of(codes.rows.row(node)).range),
            Self::Bits(bits) => (bits.rows.row(node), 0.0),
        };
        Embedding { bytes: Cow::Borrowed(bytes), length, range }
    }

    pub fn push(&mut self, embedding: &Embedding) {
        match self {
            Self::Floats(space, points) => points.push(&Point::new(*space, &embedding.bytes)),
            Self::Codes(codes) => codes.rows.grow().copy_from_slice(&Code::row_of(embedding)),
            Self::Bits(bits) => bits.rows.grow().copy_from_slice(&embedding.bytes),
        }
    }

    pub fn swap_remove(&mut self, node: u32) {
        match self {
            Self::Floats(_, points) => points.swap_remove(node),
            Self::Codes(Codes { rows, .. }) | Self::Bits(Bits { rows, .. }) => rows.swap_remove(node),
        }
    }

    pub fn memory(&self) -> usize {
        match self {
            Self::Floats(_, points) => points.memory(),
            Self::Codes(Codes { rows, .. }) | Self::Bits(Bits { rows, .. }) => rows.memory(),
        }
    }

    pub fn ruler(&self) -> &dyn Ruler {
        match self {
            Self::Floats(_, points) => points,
            Self::Codes(codes) => codes,
            Self::Bits(bits) => bits,
        }
    }

    pub fn with_gauge<T>(&self, query: &Embedding, work: impl FnOnce(&dyn Gauge) -> T) -> T {
        match self {
            Self::Floats(space, points) => work(&points.probe(&Point::new(*space, &query.bytes))),
            Self::Codes(codes) => {
                let row = Code::row_of(query);
                let own = Code::of(&row);
                work(&|nodes: &[u32], distances: &mut [f32]| {
                    measure_ahead(&codes.rows, nodes, distances, |_, row| own.distance(&Code::of(row)));
                })
            }
            Self::Bits(bits) => {
                work(&|nodes: &[u32], distances: &mut [f32]| bits.measure_from(&query.bytes, nodes, distances))
            }
        }
    }
}

#[derive(Clone)]
pub struct Codes {
    dimensions: usize,
    rows: Chunks<u8>,
}

/// A row of [`Codes`]: its fields, in this order.
struct Code<'a> {
    blocks: &'a [u8],
    range: f32,
    /// 1 divided by the length of the codes.
    shrink: f32,
}

impl<'a> Code<'a> {
    fn row_of(embedding: &Embedding) -> Vec<u8> {
        let mut row = Vec::with_capacity(embedding.bytes.len() + BLOCK + 8);
        row.extend(embedding.bytes.iter().map(|&code| (code as i8).max(-127) as u8));
        row.resize(row.len().next_multiple_of(BLOCK), 0);
        let shrink = 1.0 / (kernels::dot_of_codes(&row, &row).max(1) as f32).sqrt();
        row.extend([embedding.range, shrink].map(f32::to_le_bytes).as_flattened());
        row
    }

    #[inline(always)]
    fn of(row: &'a [u8]) -> Self {
        let (blocks, fields) = row.split_at(row.len() - 8);
        let field = |at: usize| f32::from_le_bytes(fields.as_chunks().0[at]);
        Self { blocks, range: field(0), shrink: field(1) }
    }

    #[inline(always)]
    fn distance(&self, other: &Self) -> f32 {
        let scale = (self.range / 127.0) * (other.range / 127.0);
        (1.0 - kernels::dot_of_codes(self.blocks, other.blocks) as f32 * scale).clamp(0.0, 2.0).abs()
    }
}

/// Links go by the cosine of the codes themselves, by which equal vectors, and only they, are 0 apart.
impl Ruler for Codes {
    fn measure(&self, from: u32, nodes: &[u32], distances: &mut [f32]) {
        let own = Code::of(self.rows.row(from));
        measure_ahead(&self.rows, nodes, distances, |_, row| {
            let other = Code::of(row);
            let distance = 1.0 - own.shrink * other.shrink * kernels::dot_of_codes(own.blocks, other.blocks) as f32;
            if distance < 5e-7 { 0.0 } else { distance }
        });
    }
}

#[derive(Clone)]
pub struct Bits {
    dimensions: usize,
    rows: Chunks<u8>,
}

impl Bits {
    fn measure_from(&self, own: &[u8], nodes: &[u32], distances: &mut [f32]) {
        let dimensions = self.dimensions as f32;
        measure_ahead(&self.rows, nodes, distances, |_, row| kernels::hamming(own, row) as f32 * 2.0 / dimensions);
    }
}

impl Ruler for Bits {
    fn measure(&self, from: u32, nodes: &[u32], distances: &mut [f32]) {
        self.measure_from(self.rows.row(from), nodes, distances);
    }
}
