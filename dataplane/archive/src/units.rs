//! Instants, offsets and sets of slots.

use std::fmt;

use serde::{Deserialize, Serialize};

pub(crate) const SLOTS: u16 = 16_384;

/// Unix time in milliseconds. The data *at* an instant has the writes of earlier instants, and none of its own.
#[derive(Clone, Copy, Debug, Default, Deserialize, Eq, Ord, PartialEq, PartialOrd, Serialize)]
pub struct Millis(pub i64);

impl Millis {
    pub fn plus(self, millis: i64) -> Self {
        Self(self.0.saturating_add(millis))
    }
}

/// How many bytes of a replication stream come before a point.
#[derive(Clone, Copy, Debug, Default, Deserialize, Eq, Ord, PartialEq, PartialOrd, Serialize)]
pub struct Offset(pub u64);

impl Offset {
    pub fn plus(self, bytes: usize) -> Self {
        Self(self.0 + bytes as u64)
    }
}

/// The first and the last of each run, in order.
#[derive(Clone, Debug, Default, Deserialize, Eq, PartialEq, Serialize)]
pub struct Slots(pub Vec<(u16, u16)>);

impl Slots {
    pub fn contains(&self, slot: u16) -> bool {
        self.0.get(self.0.partition_point(|run| run.1 < slot)).is_some_and(|run| run.0 <= slot)
    }

    pub fn is_all(&self) -> bool {
        self.0 == [(0, SLOTS - 1)]
    }

    /// The run must come after all others.
    pub(crate) fn push(&mut self, first: u16, last: u16) {
        match self.0.last_mut() {
            Some(run) if run.1 + 1 == first => run.1 = last,
            _ => self.0.push((first, last)),
        }
    }

    /// Reads what [`fmt::Display`] writes, in which a run of one slot may also be one number.
    pub(crate) fn parse(text: &str) -> Option<Self> {
        let mut slots = Self::default();
        for run in text.split(',').filter(|run| !run.is_empty()) {
            let (first, last) = run.split_once('-').unwrap_or((run, run));
            let (first, last): (u16, u16) = (first.parse().ok()?, last.parse().ok()?);
            let is_next = slots.0.last().is_none_or(|before| before.1 < first);
            (is_next && first <= last && last < SLOTS).then(|| slots.push(first, last))?;
        }
        Some(slots)
    }
}

impl fmt::Display for Slots {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let runs: Vec<_> = self.0.iter().map(|(first, last)| format!("{first}-{last}")).collect();
        f.write_str(&runs.join(","))
    }
}
