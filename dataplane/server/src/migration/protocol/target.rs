//! The target's side, once it has answered `Begin`.

use super::{Call, Fault, Outcome, Step};

/// What the node knows now.
pub struct Facts {
    pub epoch: u64,
    /// Why the move cannot go on.
    pub obstacle: Option<Fault>,
    /// Why the slots cannot be claimed at this moment.
    pub hindrance: Option<Fault>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Event {
    /// Some time has passed.
    Review,
    Call(Call),
    /// The connection has ended, or the last action failed.
    Broken(Fault),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Action {
    Continue,
    /// Wait for the disk and the replicas, and answer `Synced`.
    Secure,
    /// Hold the slots, claim them, and answer `Taken`. The facts must not have changed since the step.
    Claim,
    /// Release the slots, and discard their keys unless they are ours. With `lingers`, first let the claim spread.
    End {
        outcome: Outcome,
        lingers: bool,
    },
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Target {
    #[default]
    Receiving,
    /// Nothing has come since all was made safe.
    Secured,
    /// Nothing is written before the source or the bus has the claim, as the source could otherwise undo it.
    Claimed,
}

impl Target {
    pub fn state(self) -> Step {
        match self {
            Self::Receiving => Step::Receiving,
            Self::Secured => Step::Secured,
            Self::Claimed => Step::Granted,
        }
    }

    /// Notes that data has come, and tells whether it may be applied.
    pub fn receive(&mut self) -> bool {
        if *self == Self::Secured {
            *self = Self::Receiving;
        }
        *self == Self::Receiving
    }

    pub fn step(&mut self, event: Event, facts: &Facts) -> Action {
        let fail = |cause| Action::End { outcome: Outcome::Failed(cause), lingers: false };
        let (next, action) = match (*self, event, &facts.obstacle) {
            (Self::Claimed, Event::Review, _) => (*self, Action::Continue),
            (Self::Claimed, event, _) => {
                (*self, Action::End { outcome: Outcome::Success, lingers: event != Event::Call(Call::Done) })
            }
            (_, _, Some(obstacle)) => (*self, fail(obstacle.clone())),
            (_, Event::Broken(cause), _) => (*self, fail(cause)),
            (_, Event::Review, _) => (*self, Action::Continue),
            (_, Event::Call(Call::Sync), _) => (Self::Secured, Action::Secure),
            (Self::Secured, Event::Call(Call::Commit(limit)), _) => match &facts.hindrance {
                Some(hindrance) => (*self, fail(hindrance.clone())),
                None if facts.epoch >= limit => (*self, fail(Fault::EpochMovedOn)),
                None => (Self::Claimed, Action::Claim),
            },
            (_, Event::Call(_), _) => (*self, fail(Fault::CallOutOfTurn)),
        };
        *self = next;
        action
    }
}
