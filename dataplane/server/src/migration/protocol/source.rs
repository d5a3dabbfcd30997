//! The source's side. Each action leads to one event, and each event to the next action.

use std::time::Duration;

use super::{Answer, Call, Fault, Outcome, SPREAD, Step};

/// The handover begins once no more than this many bytes of changes wait, or after this many rounds of sending them.
const SMALL_LAG: usize = 1 << 20;
const MAX_ROUNDS: u32 = 8;
/// How many other epochs may begin before the target's claim.
const EPOCH_MARGIN: u64 = 16;
const ASK_EVERY: Duration = Duration::from_millis(100);

/// How many of the slots this node owns.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Share {
    All,
    Some,
    /// None, and another shard has them.
    Given,
    /// None, for another reason, such as a failover.
    Lost,
}

/// What the node knows now.
pub struct Facts {
    pub now: Duration,
    pub share: Share,
    /// A majority has declared the target down, or it has been forgotten.
    pub target_is_lost: bool,
    pub is_paused: bool,
    pub epoch: u64,
    /// The bytes of changes that have not been sent.
    pub lag: usize,
    /// Somebody wants the move to end like this.
    pub stop: Option<Outcome>,
    pub node_timeout: Duration,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Event {
    Done,
    Answer(Answer),
    /// The action failed, or the target answered with an error.
    Broken(Fault),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Action {
    /// `Sync` goes after all the changes so far.
    Call(Call),
    /// Take the snapshot and send it.
    Copy,
    Hold,
    /// Tell the disk and the replicas that a claim of up to this epoch may follow. Whoever finds that is [`Source::in_doubt`].
    Record(u64),
    /// Wait a moment, or until the map changes.
    Wait,
    /// Claim those of the slots that are still ours again, above this epoch.
    Fence(u64),
    /// Remove the record, release the slots, and close the connection.
    End(Outcome),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Stage {
    New,
    Connecting,
    Copying,
    CatchingUp {
        rounds: u32,
    },
    Holding,
    Recording {
        limit: u64,
    },
    /// The target may have claimed the slots.
    InDoubt {
        limit: u64,
        since: Duration,
        ask_at: Duration,
    },
    Fencing {
        limit: u64,
        since: Duration,
    },
    Fenced {
        until: Duration,
    },
}

pub struct Source {
    stage: Stage,
    /// The first thing that went wrong after the commit.
    trouble: Option<Fault>,
}

impl Source {
    pub fn new() -> Self {
        Self { stage: Stage::New, trouble: None }
    }

    /// After a restart or a promotion, with the slots held. Time counts from zero.
    pub fn in_doubt(limit: u64, cause: Fault) -> Self {
        let stage = Stage::InDoubt { limit, since: Duration::ZERO, ask_at: Duration::ZERO };
        Self { stage, trouble: Some(cause) }
    }

    pub fn state(&self) -> Step {
        match self.stage {
            Stage::New | Stage::Connecting => Step::Connecting,
            Stage::Copying => Step::Snapshotting,
            Stage::CatchingUp { .. } => Step::Replicating,
            Stage::Holding | Stage::Recording { .. } => Step::Paused,
            Stage::InDoubt { .. } | Stage::Fencing { .. } | Stage::Fenced { .. } => Step::Granted,
        }
    }

    /// The first event is `Done`.
    pub fn step(&mut self, event: Event, facts: &Facts) -> Action {
        let action;
        (self.stage, action) = match self.stage {
            Stage::InDoubt { .. } | Stage::Fencing { .. } | Stage::Fenced { .. } => self.resolve(event, facts),
            _ => self.advance(event, facts),
        };
        action
    }

    /// Before the commit, giving up is always safe.
    fn advance(&self, event: Event, facts: &Facts) -> (Stage, Action) {
        let end = |outcome| (self.stage, Action::End(outcome));
        if let Some(outcome) = &facts.stop {
            return end(outcome.clone());
        }
        match (self.stage, event) {
            _ if facts.share != Share::All => end(Outcome::Failed(Fault::SlotsLeftThisNode)),
            (_, Event::Broken(cause)) => end(Outcome::Failed(cause)),
            _ if facts.target_is_lost => end(Outcome::Failed(Fault::TargetLost)),
            (Stage::New, _) => (Stage::Connecting, Action::Call(Call::Begin)),
            (Stage::Connecting, Event::Answer(Answer::Ready)) => (Stage::Copying, Action::Copy),
            (Stage::Copying, Event::Done) => (Stage::CatchingUp { rounds: 1 }, Action::Call(Call::Sync)),
            (Stage::CatchingUp { .. } | Stage::Holding, Event::Done) => (self.stage, Action::Call(Call::Sync)),
            (Stage::CatchingUp { rounds }, Event::Answer(Answer::Synced(_))) => match facts.lag {
                _ if facts.is_paused => (self.stage, Action::Wait),
                lag if lag > SMALL_LAG && rounds < MAX_ROUNDS => {
                    (Stage::CatchingUp { rounds: rounds + 1 }, Action::Call(Call::Sync))
                }
                _ => (Stage::Holding, Action::Hold),
            },
            (Stage::Holding, Event::Answer(Answer::Synced(epoch))) => {
                let limit = epoch.max(facts.epoch).saturating_add(EPOCH_MARGIN);
                (Stage::Recording { limit }, Action::Record(limit))
            }
            (Stage::Recording { limit }, Event::Done) => {
                (Stage::InDoubt { limit, since: facts.now, ask_at: facts.now }, Action::Call(Call::Commit(limit)))
            }
            _ => end(Outcome::Failed(Fault::AnswerOutOfTurn)),
        }
    }

    /// After the commit, only the map, the target's refusal or a fence ends the hold.
    fn resolve(&mut self, event: Event, facts: &Facts) -> (Stage, Action) {
        if let Event::Broken(cause) = &event {
            self.trouble.get_or_insert_with(|| cause.clone());
        }
        let (stage, now) = (self.stage, facts.now);
        let trouble = self.trouble.clone().unwrap_or(Fault::ClaimFell);
        let ask_after = |limit, since, delay| (Stage::InDoubt { limit, since, ask_at: now + delay }, Action::Wait);
        match (stage, event) {
            _ if facts.share == Share::Given => (stage, Action::End(Outcome::Success)),
            _ if facts.share == Share::Lost => (stage, Action::End(Outcome::Failed(Fault::SourceFailedOver))),
            (Stage::InDoubt { limit, since, ask_at }, event) => match event {
                Event::Answer(Answer::Declined) => (stage, Action::End(Outcome::Failed(trouble))),
                // A question ends the target's wait for the bus, so the first comes late.
                Event::Answer(_) if self.trouble.is_none() => ask_after(limit, since, facts.node_timeout),
                Event::Answer(_) => ask_after(limit, since, SPREAD),
                // By now any node that had heard a claim has told this one.
                Event::Broken(_) if facts.target_is_lost && now >= since + facts.node_timeout => {
                    (Stage::Fencing { limit, since }, Action::Fence(limit))
                }
                Event::Broken(_) => ask_after(limit, since, ASK_EVERY),
                Event::Done if now >= ask_at => (stage, Action::Call(Call::Ask)),
                Event::Done => (stage, Action::Wait),
            },
            (Stage::Fencing { .. }, Event::Done) => (Stage::Fenced { until: now + SPREAD }, Action::Wait),
            (Stage::Fencing { limit, since }, _) => ask_after(limit, since, ASK_EVERY),
            (Stage::Fenced { until }, _) if now >= until => (stage, Action::End(Outcome::Failed(trouble))),
            _ => (stage, Action::Wait),
        }
    }
}
