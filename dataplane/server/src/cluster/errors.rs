//! Why a node does not start, and why it cannot claim slots.

use std::{io, path::PathBuf};

use redshank_cluster::{DamagedFile, Refusal};

use crate::{net::ListenError, saving::SaveError};

/// Each text begins with the setting at fault, if there is one.
#[derive(Debug, thiserror::Error)]
pub enum StartError {
    #[error("replicaof: it is not allowed in cluster mode; use CLUSTER REPLICATE")]
    Replicaof,
    #[error("{0}: the bus port follows from it, so set it or cluster-port; see tls-cluster")]
    NoPort(&'static str),
    #[error("{0}: it must be 55535 or less, or set cluster-port")]
    PortTooHigh(&'static str),
    #[error("cluster-config-file: {0}")]
    File(#[from] FileError),
    #[error("{}: {}", .0.setting("cluster-port"), .0)]
    Listen(#[from] ListenError),
    #[error("cannot start a thread: {0}")]
    Thread(io::Error),
}

#[derive(Debug, thiserror::Error)]
pub enum FileError {
    #[error("it cannot be empty")]
    Unnamed,
    #[error("cannot create {}: {}", .0.display(), .1)]
    Lock(PathBuf, io::Error),
    #[error("another node uses {}; give each a file of its own", .0.display())]
    InUse(PathBuf),
    #[error("cannot read {}: {}", .0.display(), .1)]
    Unreadable(PathBuf, io::Error),
    #[error("{} is damaged, at {}", .0.display(), .1)]
    Damaged(PathBuf, DamagedFile),
    #[error(transparent)]
    Unwritable(#[from] SaveError),
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ClaimError {
    #[error("this server is not in cluster mode")]
    NoCluster,
    #[error("this node cannot write its cluster-config-file")]
    Unwritable,
    #[error(transparent)]
    Refused(#[from] Refusal),
}
