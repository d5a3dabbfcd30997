//! Gathers members, because the store takes many at once much faster than one by one.

use std::io::Read;

use redshank_store::value::{self, FieldRef, Hash, Set, SortedSet, SortedSetBuilder, Thresholds};
use redshank_store::{Millis, Value};

use super::input::Input;
use crate::error::{Result, ensure};
use crate::packed::Element;

const MAX_STRINGS: usize = 4096;
const MAX_BYTES: usize = 1 << 20;

#[derive(Default)]
pub struct Batch {
    strings: value::Batch,
    /// Empty if the encoding has none.
    deadlines: Vec<Option<Millis>>,
}

impl Batch {
    #[inline]
    pub fn reserve(&mut self, bytes: usize) {
        self.strings.reserve(bytes);
    }

    #[inline]
    pub fn is_full(&self) -> bool {
        self.strings.len() >= MAX_STRINGS || self.strings.size() >= MAX_BYTES
    }

    #[inline]
    pub fn read(&mut self, input: &mut Input<impl Read>) -> Result<()> {
        self.strings.push_with(|bytes| input.append_string(bytes))
    }

    #[inline]
    pub fn push(&mut self, element: Element) {
        self.strings.push(element.text(&mut itoa::Buffer::new()));
    }

    #[inline]
    pub fn push_score(&mut self, score: f64) -> Result<()> {
        self.strings.push_score(score);
        ensure(!score.is_nan(), "a score is not a number")
    }

    pub fn push_deadline(&mut self, deadline: Option<Millis>) -> Result<()> {
        self.deadlines.push(deadline);
        ensure(deadline.is_none_or(|deadline| deadline.0 >= 0), "a field's deadline is negative")
    }

    #[inline]
    fn clear(&mut self) {
        self.strings.clear();
        self.deadlines.clear();
    }

    /// Hands over what it has of a collection that has more.
    pub fn drain_into(&mut self, collection: &mut impl Collection, thresholds: &Thresholds) -> Result<()> {
        collection.add(self, thresholds).map(|()| self.clear())
    }

    /// Makes a collection of what it has, and of what it has handed over before.
    #[inline]
    pub fn finish<C: Collection>(&mut self, begun: Option<C>, thresholds: &Thresholds) -> Result<Value> {
        if begun.is_none()
            && self.deadlines.is_empty()
            && let Some(value) = C::packed(&mut self.strings, thresholds)
        {
            self.clear();
            return Ok(value);
        }
        let mut collection = begun.unwrap_or_default();
        self.drain_into(&mut collection, thresholds).map(|()| collection.finish())
    }
}

/// A value that is being read.
pub trait Collection: Default {
    /// The whole value at once, if the strings make a pack as they are.
    fn packed(strings: &mut value::Batch, thresholds: &Thresholds) -> Option<Value>;

    /// An empty one that is about to get this many members.
    fn with_room(len: usize, thresholds: &Thresholds) -> Self;

    fn add(&mut self, batch: &Batch, thresholds: &Thresholds) -> Result<()>;

    fn finish(self) -> Value;
}

impl Collection for Set {
    fn with_room(len: usize, thresholds: &Thresholds) -> Self {
        let mut empty = Self::default();
        empty.reserve(len, thresholds);
        empty
    }

    #[inline]
    fn packed(strings: &mut value::Batch, thresholds: &Thresholds) -> Option<Value> {
        Self::packed(strings, thresholds).map(Value::from)
    }

    fn add(&mut self, batch: &Batch, thresholds: &Thresholds) -> Result<()> {
        let members: Vec<_> = batch.strings.strings().collect();
        ensure(self.extend(&members, thresholds), "a set has the same member twice")
    }

    fn finish(self) -> Value {
        self.into()
    }
}

pub enum Sorting {
    /// While its length may be within the threshold.
    Few(SortedSet),
    Many(Box<SortedSetBuilder>),
}

impl Default for Sorting {
    fn default() -> Self {
        Self::Few(SortedSet::default())
    }
}

impl Collection for Sorting {
    fn with_room(len: usize, thresholds: &Thresholds) -> Self {
        let is_many = len > thresholds.zset_max_listpack_entries;
        if is_many { Self::Many(Box::new(SortedSetBuilder::with_room(len))) } else { Self::default() }
    }

    #[inline]
    fn packed(strings: &mut value::Batch, thresholds: &Thresholds) -> Option<Value> {
        SortedSet::packed(strings, thresholds).map(Value::from)
    }

    fn add(&mut self, batch: &Batch, thresholds: &Thresholds) -> Result<()> {
        let members: Vec<_> = batch.strings.scored().collect();
        if matches!(self, Self::Few(set) if set.is_empty()) && members.len() > thresholds.zset_max_listpack_entries {
            *self = Self::Many(Box::default());
        }
        let are_new = match self {
            Self::Few(set) => set.extend(&members, thresholds),
            Self::Many(builder) => builder.extend(&members),
        };
        ensure(are_new, "a sorted set has the same member twice")
    }

    fn finish(self) -> Value {
        match self {
            Self::Few(set) => set.into(),
            Self::Many(builder) => builder.finish().into(),
        }
    }
}

impl Collection for Hash {
    fn with_room(len: usize, thresholds: &Thresholds) -> Self {
        let mut empty = Self::default();
        empty.reserve(len, thresholds);
        empty
    }

    #[inline]
    fn packed(strings: &mut value::Batch, thresholds: &Thresholds) -> Option<Value> {
        Self::packed(strings, thresholds).map(Value::from)
    }

    fn add(&mut self, batch: &Batch, thresholds: &Thresholds) -> Result<()> {
        let field = |(at, (name, value))| FieldRef {
            name,
            value,
            deadline: batch.deadlines.get::<usize>(at).copied().flatten(),
        };
        let fields: Vec<_> = batch.strings.pairs().enumerate().map(field).collect();
        ensure(self.extend(&fields, thresholds), "a hash has the same field twice")
    }

    fn finish(self) -> Value {
        self.into()
    }
}
