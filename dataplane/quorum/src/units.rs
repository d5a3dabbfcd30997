//! Ids, terms and instants.

use std::{ops::Add, sync::Arc};

/// Names a member for as long as it keeps its state. It must be random, and is never used again.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct MemberId(pub u64);

/// Where the others reach a member. It outlasts the member's state.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Name(pub Arc<str>);

/// That of an election.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Epoch(pub u64);

/// One leadership. It names its leader, so two candidates never share one, even if they have won the same epoch.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Term {
    pub epoch: Epoch,
    /// Counts the terms that have begun with no new election, as after a restart.
    pub round: u64,
    pub leader: MemberId,
}

impl Term {
    pub(crate) fn next_round(self, leader: MemberId) -> Self {
        Self { round: self.round.saturating_add(1), leader, ..self }
    }

    /// In the given epoch, unless that is over.
    pub(crate) fn next_epoch(self, least: Epoch, leader: MemberId) -> Self {
        Self { epoch: least.max(Epoch(self.epoch.0.saturating_add(1))), round: 0, leader }
    }
}

/// Milliseconds on one process's clock, which never goes back and runs on through a freeze. No two are compared.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Time(pub u64);

impl Add<u64> for Time {
    type Output = Self;

    fn add(self, millis: u64) -> Self {
        Self(self.0.saturating_add(millis))
    }
}
