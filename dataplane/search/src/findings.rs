//! What one server has found, in a form that can be sent to another and merged.

use std::{cmp::Ordering, collections::BTreeMap};

use redshank_aggregate::Value;
use serde::{Deserialize, Serialize};

use crate::{Error, Result};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub enum Cell {
    #[default]
    Missing,
    Number(f64),
    Text(Vec<u8>),
    /// JSON's, which only an aggregation tells from what is missing.
    Null,
}

impl From<Cell> for Value {
    fn from(cell: Cell) -> Self {
        match cell {
            Cell::Missing => Self::Missing,
            Cell::Null => Self::Null,
            Cell::Number(number) => Self::Number(number),
            Cell::Text(text) => Self::Text(text),
        }
    }
}

impl Cell {
    /// What is missing comes last in either direction.
    pub fn compare(&self, other: &Self, is_descending: bool) -> Ordering {
        let order = match (self, other) {
            (Self::Missing | Self::Null, Self::Missing | Self::Null) => return Ordering::Equal,
            (Self::Missing | Self::Null, _) => return Ordering::Greater,
            (_, Self::Missing | Self::Null) => return Ordering::Less,
            (Self::Number(one), Self::Number(other)) => (one + 0.0).total_cmp(&(other + 0.0)),
            (Self::Text(one), Self::Text(other)) => one.cmp(other),
            (Self::Number(_), Self::Text(_)) => Ordering::Less,
            (Self::Text(_), Self::Number(_)) => Ordering::Greater,
        };
        if is_descending { order.reverse() } else { order }
    }

    pub fn size(&self) -> usize {
        size_of::<Self>() + if let Self::Text(text) = self { text.len() } else { 0 }
    }
}

/// One document.
#[derive(Default, Serialize, Deserialize)]
pub struct Row {
    pub key: Vec<u8>,
    pub score: f64,
    /// One for each of the query's vectors.
    pub distances: Vec<Cell>,
    /// What it is sorted by.
    pub rank: Cell,
    pub payload: Option<Vec<u8>>,
    pub fields: Vec<(Vec<u8>, Vec<u8>)>,
    /// For an aggregation's pipeline.
    pub inputs: Vec<Cell>,
}

impl Row {
    pub fn size(&self) -> usize {
        let fields = self.fields.iter().map(|field| size_of_val(field) + field.0.len() + field.1.len());
        let cells = self.inputs.iter().chain(&self.distances).chain([&self.rank]).map(Cell::size);
        size_of::<Self>()
            + self.key.len()
            + self.payload.as_ref().map_or(0, Vec::len)
            + fields.chain(cells).sum::<usize>()
    }

    pub fn distance(&self, probe: usize) -> &Cell {
        self.distances.get(probe).unwrap_or(&Cell::Missing)
    }
}

impl AsRef<Row> for Row {
    fn as_ref(&self) -> &Self {
        self
    }
}

#[derive(Default, Serialize, Deserialize)]
pub struct Findings {
    /// How many documents match.
    pub(crate) total: usize,
    pub(crate) rows: Vec<Row>,
    /// Tags or terms, with how many documents have each.
    pub(crate) tallies: BTreeMap<(usize, Vec<u8>), usize>,
    /// The most partitions that any server had yet to read.
    pub(crate) unscanned: usize,
}

impl Findings {
    pub fn encode(&self) -> Result<Vec<u8>> {
        postcard::to_stdvec(self).map_err(Error::new)
    }

    pub fn decode(bytes: &[u8]) -> Result<Self> {
        postcard::from_bytes(bytes).map_err(|_| Error::new("A shard's answer is malformed"))
    }

    pub fn size(&self) -> usize {
        self.rows.iter().map(Row::size).chain(self.tallies.keys().map(|it| 64 + it.1.len())).sum()
    }

    /// Adds what was found in other slots.
    pub fn merge(&mut self, other: Self) {
        self.total = self.total.saturating_add(other.total);
        self.rows.extend(other.rows);
        self.unscanned = self.unscanned.max(other.unscanned);
        for (item, count) in other.tallies {
            let tally = self.tallies.entry(item).or_default();
            *tally = tally.saturating_add(count);
        }
    }

    /// Adds what a later look at the same slots has found on the node that their keys go to. Both must have every row.
    /// A key that has moved between the two counts once.
    pub fn merge_arrivals(&mut self, later: Self) {
        let arrived: foldhash::HashSet<&[u8]> = later.rows.iter().map(|row| &*row.key).collect();
        let before = self.rows.len();
        self.rows.retain(|row| !arrived.contains(&*row.key));
        self.total = self.total.saturating_sub(before - self.rows.len());
        self.merge(later);
    }
}
