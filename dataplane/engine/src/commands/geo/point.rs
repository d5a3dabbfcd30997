//! Points, the distances between them, and the grid of cells that gives them their scores.
//!
//! The map is halved 26 times in each direction. A score is a cell's column and row with their bits interleaved, so the
//! points in any cell of a coarser grid are one range of scores.

use std::ops::Range;

use crate::commands::prelude::*;

pub const EARTH_RADIUS: f64 = 6_372_797.560_856;
pub const FINEST: u32 = 26;
const MAX_LONGITUDE: f64 = 180.0;
/// Where a square Mercator map ends.
const MAX_LATITUDE: f64 = 85.051_128_78;

#[derive(Clone, Copy, Default)]
pub struct Point {
    pub longitude: f64,
    pub latitude: f64,
}

/// A cell of the grid that has been halved `depth` times.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Cell {
    column: u32,
    row: u32,
    depth: u32,
}

/// Masks of runs of 1, 2, 4, 8, 16 and 32 bits with as many between them.
const RUNS: [u64; 6] = [u64::MAX / 3, u64::MAX / 5, u64::MAX / 17, u64::MAX / 257, u64::MAX / 65537, u32::MAX as u64];

/// Moves bit `n` to bit `2n`.
fn spread(number: u32) -> u64 {
    (0..5).rev().fold(number.into(), |bits, level| (bits | (bits << (1 << level))) & RUNS[level])
}

fn gather(bits: u64) -> u32 {
    (0..5).fold(bits & RUNS[0], |bits, level| (bits | (bits >> (1 << level))) & RUNS[level + 1]) as u32
}

impl Cell {
    fn on_map(point: Point, depth: u32, max_latitude: f64) -> Self {
        let index = |degrees: f64, max: f64| ((degrees + max) / (2.0 * max) * f64::from(1 << depth)) as u32;
        Self { column: index(point.longitude, MAX_LONGITUDE), row: index(point.latitude, max_latitude), depth }
    }

    pub fn of(point: Point, depth: u32) -> Self {
        Self::on_map(point, depth, MAX_LATITUDE)
    }

    fn bits(self) -> u64 {
        (spread(self.column) << 1) | spread(self.row)
    }

    /// The cell that many steps to the east and north, around the edges of the map if need be.
    pub fn moved(self, east: i32, north: i32) -> Self {
        let step = |index: u32, steps| index.wrapping_add_signed(steps) % (1 << self.depth);
        Self { column: step(self.column, east), row: step(self.row, north), depth: self.depth }
    }

    /// Its south-western and north-eastern corners.
    pub fn corners(self) -> [Point; 2] {
        let edge = |index: f64, max: f64| -max + index / f64::from(1 << self.depth) * (2.0 * max);
        [0.0, 1.0].map(|far| Point {
            longitude: edge(f64::from(self.column) + far, MAX_LONGITUDE),
            latitude: edge(f64::from(self.row) + far, MAX_LATITUDE),
        })
    }

    pub fn scores(self) -> Range<f64> {
        let score = |bits: u64| (bits << (2 * (FINEST - self.depth))) as f64;
        score(self.bits())..score(self.bits() + 1)
    }
}

impl Point {
    pub fn read(args: &mut Args) -> Result<Self> {
        let (longitude, latitude) = (args.double()?, args.double()?);
        if longitude.abs() > MAX_LONGITUDE || latitude.abs() > MAX_LATITUDE {
            return Err(Error::new(format_args!("invalid longitude,latitude pair {longitude:.6},{latitude:.6}")));
        }
        Ok(Self { longitude, latitude })
    }

    pub fn score(self) -> f64 {
        Cell::of(self, FINEST).bits() as f64
    }

    /// The middle of the score's cell.
    pub fn from_score(score: f64) -> Self {
        let bits = if score < 0.0 { score as i64 as u64 } else { score as u64 };
        let [low, high] = Cell { column: gather(bits >> 1), row: gather(bits), depth: FINEST }.corners();
        Self {
            longitude: ((low.longitude + high.longitude) / 2.0).clamp(-MAX_LONGITUDE, MAX_LONGITUDE),
            latitude: ((low.latitude + high.latitude) / 2.0).clamp(-MAX_LATITUDE, MAX_LATITUDE),
        }
    }

    /// Eleven characters on the usual map, which reaches the poles. There are bits for only ten of them.
    pub fn standard_hash(self) -> [u8; 11] {
        const DIGITS: &[u8; 32] = b"0123456789bcdefghjkmnpqrstuvwxyz";
        let bits = Cell::on_map(self, FINEST, 90.0).bits();
        std::array::from_fn(|nth| DIGITS[47usize.checked_sub(5 * nth).map_or(0, |shift| (bits >> shift) as usize % 32)])
    }

    /// The metres along a meridian between their latitudes.
    pub fn northing_to(self, other: Self) -> f64 {
        EARTH_RADIUS * (other.latitude.to_radians() - self.latitude.to_radians()).abs()
    }

    /// In metres along a sphere, by the haversine formula.
    pub fn distance_to(self, other: Self) -> f64 {
        let (from, to) = (self.latitude.to_radians(), other.latitude.to_radians());
        let across = ((other.longitude.to_radians() - self.longitude.to_radians()) / 2.0).sin();
        if across == 0.0 {
            return self.northing_to(other);
        }
        let along = ((to - from) / 2.0).sin();
        2.0 * EARTH_RADIUS * (along * along + from.cos() * to.cos() * across * across).sqrt().min(1.0).asin()
    }
}
