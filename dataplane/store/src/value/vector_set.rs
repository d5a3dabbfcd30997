//! A vector set as a stored value.

use std::{ops::Deref, sync::Arc};

use redshank_vector::set::{Set, count_parted};

use super::Contents;
use crate::{Charge, keyspace::retention::Loan};

#[derive(Clone)]
pub struct VectorSet {
    set: Box<Set>,
    loan: Loan,
}

impl From<Set> for VectorSet {
    fn from(set: Set) -> Self {
        Self { set: Box::new(set), loan: Loan::default() }
    }
}

impl Deref for VectorSet {
    type Target = Set;

    fn deref(&self) -> &Set {
        &self.set
    }
}

impl VectorSet {
    pub fn edit<T>(&mut self, change: impl FnOnce(&mut Set) -> T) -> T {
        let (outcome, parted) = count_parted(|| change(&mut self.set));
        self.loan.part_with_bytes(parted);
        outcome
    }

    /// Gives the pieces that make up its contents, in any order. Equal values give the same ones on every copy.
    ///
    /// The graph is not among them: it only guides searches, and depends on the server that built it.
    pub fn digest(&self, add: &mut dyn FnMut(&[u8])) {
        let shape = self.shape();
        let matrix = shape.projection.as_ref().map(|projection| projection.encode()).unwrap_or_default();
        let numbers = [shape.dimensions, shape.m, shape.quantization as usize].map(usize::to_le_bytes);
        add(&[numbers.as_flattened(), &matrix].concat());
        for item in self.iter() {
            let embedding = item.embedding();
            let sizes = [embedding.length, embedding.range].map(f32::to_le_bytes);
            let (name, attributes) = (item.name(), item.attributes().unwrap_or_default());
            add(&[&name.len().to_le_bytes(), name, sizes.as_flattened(), &embedding.bytes, attributes].concat());
        }
    }
}

impl Contents for VectorSet {
    fn encoding(&self) -> &'static str {
        "raw"
    }

    fn is_void(&self) -> bool {
        self.is_empty()
    }

    fn memory(&self) -> usize {
        size_of::<Set>() + self.set.memory()
    }

    fn allocations(&self) -> usize {
        self.len() + self.with_attributes()
    }

    fn lend(&mut self, charge: &Arc<Charge>) -> usize {
        self.loan.begin(charge, self.set.memory())
    }
}
