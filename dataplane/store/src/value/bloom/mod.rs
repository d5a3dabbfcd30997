//! A Bloom filter that scales: when its newest layer is full it adds a larger one with a lower error rate.
//!
//! The layers' rates are a geometric series whose sum is the filter's rate. Filters are saved as their bits, so the
//! hashing and the sizing here can never change.

mod encoding;

use std::{f64::consts::LN_2, sync::Arc};

use siphasher::sip128::SipHasher13;

use super::Contents;
use crate::{Charge, keyspace::retention::Loan};

/// With its reference counts, a page fills a size class.
const PAGE: usize = 16 * 1024 - 16;
const MAX_LAYERS: usize = 1024;
/// A layer's header, and a page's reference counts and pointer.
const OVERHEAD: usize = 96;

/// What a filter is made with. It never changes.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct BloomShape {
    /// How many items the first layer takes. It is at least 1.
    pub capacity: u64,
    /// Between 0 and 1.
    pub error_rate: f64,
    /// How many times larger each layer is than the last, or 0 if there is only ever one.
    pub expansion: u32,
    /// What each layer's error rate is multiplied by for the next. Between 0 and 1.
    pub tightening: f64,
    pub seed: [u8; 32],
}

/// Why a filter cannot have another layer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BloomFull {
    NotScaling,
    Memory,
    Layers,
    ErrorRate,
}

/// The measures of one layer.
#[derive(Clone, Copy)]
struct Plan {
    capacity: u64,
    error_rate: f64,
}

impl Plan {
    fn bytes(self) -> usize {
        ((self.capacity as f64 * -libm::log(self.error_rate) / (8.0 * LN_2 * LN_2)).ceil() as usize).max(8)
    }

    fn hashes(self) -> u64 {
        (-libm::log2(self.error_rate)).round().max(1.0) as u64
    }

    fn memory(self) -> usize {
        self.bytes().saturating_add(OVERHEAD)
    }
}

impl BloomShape {
    /// The plan of the layer after `layers` others, of which `last` is the last, if it takes at most `room` bytes.
    fn plan(&self, last: Option<Plan>, layers: usize, room: usize) -> Result<Plan, BloomFull> {
        let plan = match last {
            None if self.expansion == 0 => Plan { capacity: self.capacity, error_rate: self.error_rate },
            None => Plan { capacity: self.capacity, error_rate: self.error_rate * (1.0 - self.tightening) },
            Some(_) if self.expansion == 0 => return Err(BloomFull::NotScaling),
            Some(last) => Plan {
                capacity: last.capacity.checked_mul(self.expansion.into()).ok_or(BloomFull::Memory)?,
                error_rate: last.error_rate * self.tightening,
            },
        };
        match plan {
            _ if !plan.error_rate.is_normal() => Err(BloomFull::ErrorRate),
            _ if layers == MAX_LAYERS => Err(BloomFull::Layers),
            _ if plan.memory() > room => Err(BloomFull::Memory),
            _ => Ok(plan),
        }
    }

    /// The most items that such a filter can take within a memory limit, and what stops it there.
    pub fn max_capacity(&self, mut limit: usize) -> (u64, BloomFull) {
        let (mut last, mut layers, mut capacity) = (None, 0, 0u64);
        loop {
            let plan = match self.plan(last, layers, limit) {
                Ok(plan) => plan,
                Err(full) => return (capacity, full),
            };
            limit -= plan.memory();
            (last, layers, capacity) = (Some(plan), layers + 1, capacity.saturating_add(plan.capacity));
        }
    }
}

#[derive(Clone)]
struct Layer {
    plan: Plan,
    bits: u64,
    hashes: u64,
    len: u64,
    pages: Vec<Arc<[u8]>>,
}

/// An item's two hashes, from which all of its bits follow.
#[derive(Clone, Copy)]
struct Probe(u64, u64);

impl Layer {
    fn new(plan: Plan, len: u64, pages: Vec<Arc<[u8]>>) -> Self {
        Self { plan, bits: 8 * plan.bytes() as u64, hashes: plan.hashes(), len, pages }
    }

    /// The page, the byte and the mask of each of an item's bits.
    #[inline]
    fn places(&self, Probe(start, step): Probe) -> impl Iterator<Item = (usize, usize, u8)> + use<> {
        let bits = self.bits;
        (0..self.hashes).map(move |nth| {
            // Mixed, or the bits of two items would coincide more often than a small filter's rate allows.
            let point = start.wrapping_add(step.wrapping_mul(nth));
            let mixed = (point ^ (point >> 32)).wrapping_mul(0x9e37_79b9_7f4a_7c15);
            let bit = ((u128::from(mixed) * u128::from(bits)) >> 64) as usize;
            (bit / 8 / PAGE, bit / 8 % PAGE, 1 << (bit % 8))
        })
    }

    fn contains(&self, probe: Probe) -> bool {
        self.places(probe).all(|(page, byte, mask)| self.pages[page][byte] & mask != 0)
    }
}

/// Clones share its pages.
#[derive(Clone)]
pub struct Bloom(Box<Filter>);

#[derive(Clone)]
struct Filter {
    shape: BloomShape,
    layers: Vec<Layer>,
    memory: usize,
    loan: Loan,
}

impl Bloom {
    /// `limit` is the most memory that it may take.
    pub fn new(shape: BloomShape, limit: usize) -> Result<Self, BloomFull> {
        let mut bloom = Self::without_layers(shape);
        bloom.grow(limit)?;
        Ok(bloom)
    }

    fn without_layers(shape: BloomShape) -> Self {
        Self(Box::new(Filter { shape, layers: Vec::new(), memory: 0, loan: Loan::default() }))
    }

    pub fn shape(&self) -> &BloomShape {
        &self.0.shape
    }

    pub fn layers(&self) -> usize {
        self.0.layers.len()
    }

    /// How many items were added that did not seem to be there already.
    pub fn items(&self) -> u64 {
        self.0.layers.iter().fold(0, |sum, layer| sum.saturating_add(layer.len))
    }

    /// How many items its present layers take.
    pub fn capacity(&self) -> u64 {
        self.0.layers.iter().fold(0, |sum, layer| sum.saturating_add(layer.plan.capacity))
    }

    fn probe(&self, item: &[u8]) -> Probe {
        let seed = &self.0.shape.seed;
        let key = std::array::from_fn(|index| seed[index] ^ seed[index + 16]);
        let (start, step) = SipHasher13::new_with_key(&key).hash(item).as_u64();
        Probe(start, step)
    }

    pub fn contains(&self, item: &[u8]) -> bool {
        let probe = self.probe(item);
        self.0.layers.iter().rev().any(|layer| layer.contains(probe))
    }

    /// Tells whether the item seemed new. `limit` is the most memory that the filter may grow to.
    pub fn insert(&mut self, item: &[u8], limit: usize) -> Result<bool, BloomFull> {
        let probe = self.probe(item);
        if self.0.layers.iter().rev().any(|layer| layer.contains(probe)) {
            return Ok(false);
        }
        if self.0.layers.last().is_none_or(|layer| layer.len >= layer.plan.capacity) {
            self.grow(limit)?;
        }
        let Filter { layers, loan, .. } = &mut *self.0;
        let layer = layers.last_mut().expect("there is a layer with room");
        for (page, byte, mask) in layer.places(probe) {
            loan.part_with(&layer.pages[page], <[u8]>::len);
            Arc::make_mut(&mut layer.pages[page])[byte] |= mask;
        }
        layer.len += 1;
        Ok(true)
    }

    fn next_plan(&self, room: usize) -> Result<Plan, BloomFull> {
        self.0.shape.plan(self.0.layers.last().map(|layer| layer.plan), self.layers(), room)
    }

    fn grow(&mut self, limit: usize) -> Result<(), BloomFull> {
        let plan = self.next_plan(limit.saturating_sub(self.0.memory))?;
        let page = |start| Arc::from(&[0; PAGE][..PAGE.min(plan.bytes() - start)]);
        self.add_layer(Layer::new(plan, 0, (0..plan.bytes()).step_by(PAGE).map(page).collect()));
        Ok(())
    }

    fn add_layer(&mut self, layer: Layer) {
        self.0.memory += layer.plan.memory();
        self.0.layers.reserve_exact(1);
        self.0.layers.push(layer);
    }
}

impl Contents for Bloom {
    fn encoding(&self) -> &'static str {
        "raw"
    }

    fn is_void(&self) -> bool {
        false
    }

    fn memory(&self) -> usize {
        size_of::<Filter>() + self.0.memory
    }

    fn lend(&mut self, charge: &Arc<Charge>) -> usize {
        self.0.loan.begin(charge, self.0.memory)
    }

    fn allocations(&self) -> usize {
        self.layers() + self.0.memory / PAGE
    }
}
