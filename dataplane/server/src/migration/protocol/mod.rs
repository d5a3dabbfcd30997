//! The rules of an atomic move, as a state machine for each side. They have no sockets and no clock.
//!
//! The source sends a snapshot and then the changes since. It holds the slots' commands, and once the target has all of
//! it safe, records that it is about to commit and does so. The target decides: it claims the slots under a new epoch, or
//! gives up for good. The source serves the slots again only when it knows that no claim can stand.

mod fault;
#[cfg(test)]
mod simulation;
pub mod source;
pub mod target;

use std::time::Duration;

pub use fault::Fault;

/// The bus is given this long to spread a claim, where no answer shows that it has.
pub const SPREAD: Duration = Duration::from_millis(250);

/// What the source sends, apart from data.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Call {
    Begin,
    /// Make all that has been sent as safe as your own data.
    Sync,
    /// Claim the slots, with an epoch of at most this.
    Commit(u64),
    /// The source has heard of the claim.
    Done,
    /// On a new connection: unless you have claimed the slots, never do.
    Ask,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Answer {
    Ready,
    /// With the target's current epoch.
    Synced(u64),
    Taken,
    Declined,
}

impl Answer {
    pub fn text(self) -> String {
        match self {
            Self::Ready => "READY".into(),
            Self::Synced(epoch) => format!("SYNCED {epoch}"),
            Self::Taken => "TAKEN".into(),
            Self::Declined => "DECLINED".into(),
        }
    }

    pub fn parse(text: &str) -> Option<Self> {
        let synced = text.strip_prefix("SYNCED ").and_then(|epoch| epoch.parse().ok()).map(Self::Synced);
        synced.or_else(|| [Self::Ready, Self::Taken, Self::Declined].into_iter().find(|answer| answer.text() == text))
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Outcome {
    Success,
    Failed(Fault),
    Cancelled,
}

/// How far a move has come, on either side.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Step {
    Connecting,
    Snapshotting,
    Replicating,
    Receiving,
    Secured,
    Paused,
    Granted,
    Succeeded,
    Failed,
    Cancelled,
}

impl Step {
    /// As Valkey's tools know it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Connecting => "connecting",
            Self::Snapshotting => "snapshotting",
            Self::Replicating => "replicating",
            Self::Receiving => "receiving-snapshot",
            Self::Secured => "waiting-for-paused",
            Self::Paused => "failover-paused",
            Self::Granted => "failover-granted",
            Self::Succeeded => "success",
            Self::Failed => "failed",
            Self::Cancelled => "cancelled",
        }
    }
}
