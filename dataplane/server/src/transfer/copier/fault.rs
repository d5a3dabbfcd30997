//! Why a copy does not go on, or is not cut over.

use std::io;

use redshank_config::HostPort;
use redshank_formats::ReadError;
use redshank_store::Slot;

#[derive(Debug, thiserror::Error)]
pub enum Fault {
    #[error("{address}: {cause}")]
    Source { address: HostPort, cause: io::Error },
    #[error(transparent)]
    Sentinels(io::Error),
    #[error("slot {0} of the source has no primary")]
    Uncovered(Slot),
    #[error("the source is being resharded: {0}")]
    Resharded(Sign),
    #[error("the source ran SWAPDB, which a cluster cannot")]
    Swapped,
    #[error("the source's data cannot be read {0}")]
    Unreadable(ReadError),
    #[error("the source sent the command {0}, which cannot be copied")]
    UnknownCommand(String),
    #[error("the source has keys in database {db}; raise `{setting}` above that")]
    NoDatabase { db: i64, setting: &'static str },
    #[error("the source has a library of functions that cannot be read")]
    BadLibrary,
    #[error("the destination {name}: {cause}")]
    Destination { name: String, cause: String, is_lasting: bool },
    #[error("the destination's cluster is down, or lacks slots")]
    DestinationDown,
    #[error("the destination's primaries or their slots have changed")]
    DestinationChanged,
    #[error("it does not have a whole copy")]
    NotWhole,
    #[error("there is no link to {0}")]
    Unlinked(HostPort),
    #[error("{0} is not its shard's primary, and may lack writes")]
    NotPrimary(HostPort),
    #[error("the copy did not catch up within 10 s")]
    Behind,
    #[error("the copy has been stopped")]
    Stopped,
}

/// What shows a reshard.
#[derive(Debug, thiserror::Error)]
pub enum Sign {
    #[error("slot {0} is open")]
    Open(Slot),
    #[error("its shards have other slots than before")]
    Ownership,
    #[error("a shard has written to slot {0}, which was another's")]
    Import(Slot),
    #[error("a shard has sent {0}")]
    Command(String),
}

impl Fault {
    pub fn at(address: &HostPort) -> impl Fn(io::Error) -> Self + use<> {
        let address = address.clone();
        move |cause| Self::Source { address: address.clone(), cause }
    }

    /// Whether another attempt is likely to end the same way.
    pub fn is_lasting(&self) -> bool {
        match self {
            Self::Destination { is_lasting, .. } => *is_lasting,
            // That can be a move of slots which is under way.
            Self::Unreadable(error) => !matches!(error.cause, redshank_formats::Cause::Unsupported(_)),
            _ => matches!(self, Self::UnknownCommand(_) | Self::NoDatabase { .. } | Self::BadLibrary),
        }
    }
}
