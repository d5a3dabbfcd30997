//! What a sentinel asks of its driver.

use std::path::PathBuf;

use redshank_config::{HostPort, Secret};

use crate::Refusal;

/// Names one connection. A new connection to the same server has a new one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct LinkId {
    pub(crate) group: u64,
    pub(crate) serial: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LinkKind {
    /// Carries commands to a server.
    Server,
    /// Subscribes to a server's channels.
    Channels,
    /// Carries commands to another sentinel.
    Sentinel,
}

/// An empty password means that none is set.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Credentials {
    pub user: Secret,
    pub password: Secret,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Level {
    Verbose,
    Notice,
    Warning,
}

#[derive(Debug)]
pub enum Action {
    /// Connect and log in, and then report the link as opened or closed, within a few seconds.
    Open {
        link: LinkId,
        kind: LinkKind,
        address: HostPort,
        credentials: Credentials,
    },
    /// Nothing more need be reported of this link.
    Close(LinkId),
    Send {
        link: LinkId,
        words: Vec<String>,
    },
    /// Log it, and publish `text` on the channel `name`.
    Event {
        level: Level,
        name: &'static str,
        text: String,
    },
    Script {
        path: PathBuf,
        arguments: Vec<String>,
    },
    /// A failover that this sentinel began has named a new primary, or has been given up.
    Ended {
        group: String,
        outcome: Result<(), Refusal>,
    },
    /// End the process, as `SENTINEL SIMULATE-FAILURE` has asked.
    Crash,
}
