//! Gathers members, because the store takes many at once much faster than one by one.

use std::io::Read;

use redshank_store::value::{FieldRef, Hash, Scored, Set, SortedSet, Thresholds};
use redshank_store::{Millis, Value};

use super::input::Input;
use crate::error::{Result, ensure};
use crate::packed::Element;

const MAX_STRINGS: usize = 4096;
const MAX_BYTES: usize = 1 << 20;

#[derive(Default)]
pub struct Batch {
    /// The strings, end to end.
    bytes: Vec<u8>,
    ends: Vec<usize>,
    scores: Vec<f64>,
    /// Empty if the encoding has none.
    deadlines: Vec<Option<Millis>>,
}

impl Batch {
    pub fn is_full(&self) -> bool {
        self.ends.len() >= MAX_STRINGS || self.bytes.len() >= MAX_BYTES
    }

    #[inline]
    pub fn read(&mut self, input: &mut Input<impl Read>) -> Result<()> {
        input.append_string(&mut self.bytes)?;
        self.ends.push(self.bytes.len());
        Ok(())
    }

    #[inline]
    pub fn push(&mut self, element: Element) {
        self.bytes.extend_from_slice(element.text(&mut itoa::Buffer::new()));
        self.ends.push(self.bytes.len());
    }

    pub fn push_score(&mut self, score: f64) -> Result<()> {
        self.scores.push(score);
        ensure(!score.is_nan(), "a score is not a number")
    }

    pub fn push_deadline(&mut self, deadline: Option<Millis>) -> Result<()> {
        self.deadlines.push(deadline);
        ensure(deadline.is_none_or(|deadline| deadline.0 >= 0), "a field's deadline is negative")
    }

    #[inline]
    fn string(&self, index: usize) -> &[u8] {
        &self.bytes[index.checked_sub(1).map_or(0, |before| self.ends[before])..self.ends[index]]
    }

    pub fn drain_into(&mut self, collection: &mut impl Collection, thresholds: &Thresholds) -> Result<()> {
        collection.add(self, thresholds)?;
        self.bytes.clear();
        self.ends.clear();
        self.scores.clear();
        self.deadlines.clear();
        Ok(())
    }
}

pub trait Collection: Default + Into<Value> {
    fn add(&mut self, batch: &Batch, thresholds: &Thresholds) -> Result<()>;
}

impl Collection for Set {
    fn add(&mut self, batch: &Batch, thresholds: &Thresholds) -> Result<()> {
        let members: Vec<_> = (0..batch.ends.len()).map(|index| batch.string(index)).collect();
        ensure(self.extend(&members, thresholds), "a set has the same member twice")
    }
}

impl Collection for SortedSet {
    fn add(&mut self, batch: &Batch, thresholds: &Thresholds) -> Result<()> {
        let member = |(index, &score)| Scored { member: batch.string(index), score };
        let members: Vec<_> = batch.scores.iter().enumerate().map(member).collect();
        ensure(self.extend(&members, thresholds), "a sorted set has the same member twice")
    }
}

impl Collection for Hash {
    fn add(&mut self, batch: &Batch, thresholds: &Thresholds) -> Result<()> {
        let field = |index| FieldRef {
            name: batch.string(2 * index),
            value: batch.string(2 * index + 1),
            deadline: batch.deadlines.get(index).copied().flatten(),
        };
        let fields: Vec<_> = (0..batch.ends.len() / 2).map(field).collect();
        ensure(self.extend(&fields, thresholds), "a hash has the same field twice")
    }
}
