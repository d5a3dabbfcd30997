//! The states of a node. The log and the place in a history are parts of whole data, so half-loaded data has neither.

use redshank_config::{Fsync, HostPort, ShutdownFlags};

use crate::Generation;

/// The settings that bear on a node's life.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Policy {
    /// It belongs to a deployment: it starts with no role, and each of its terms as a primary is an era.
    pub is_managed: bool,
    pub is_clustered: bool,
    pub keeps_log: bool,
    pub fsync: Fsync,
    pub has_save_points: bool,
    pub serves_stale_data: bool,
    /// To be chosen does not make it the primary: it must also win its shard's majority.
    pub has_quorum: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Role {
    /// A managed member that has not been told its role. Its data may be old, so it neither serves nor feeds replicas.
    Unassigned,
    Primary,
    /// Under a quorum, a server that has been chosen and does not lead. It shows as a primary and adds nothing to the
    /// stream. It may have a link to a member whose log is higher.
    Candidate(Option<Upstream>),
    Replica(Upstream),
}

/// A replica's link to its primary.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Upstream {
    pub primary: HostPort,
    pub link: Generation,
    pub state: LinkState,
    /// The link has been up at some time.
    pub has_linked: bool,
    /// The data has nothing that the shard has discarded. A managed member serves no other.
    pub is_trusted: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LinkState {
    Down,
    Connecting,
    Syncing,
    Up,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Data {
    /// A replica's load has not come to its end. There are no keys, and the files keep what they had.
    Empty,
    Loading(Generation, Source),
    /// The same keys are being read back from the disk, so their history and their log go on.
    Reloading(Generation, Contents),
    Whole(Contents),
}

/// What is to replace the data.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Source {
    /// The node's own files, as it starts.
    Start,
    /// The primary, through this link.
    FullSync(Generation),
    /// A caller of the admin API.
    Admin,
    /// The node's own files, which hold exactly the present data.
    Reload,
    /// The node's own files, whatever they hold, in place of the data or on top of it.
    Files { clears: bool },
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Contents {
    /// Every write is counted in the stream, so the history's id and an offset name this data.
    pub is_streamed: bool,
    pub log: Log,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Log {
    Off,
    /// A start would not load this data yet. That is no news to clients if the log has only just been asked for, and
    /// otherwise it `is_owed` to them.
    AwaitingBase {
        id: Generation,
        is_owed: bool,
    },
    Live(Generation),
    Failed {
        id: Generation,
        cause: String,
        remedy: Remedy,
    },
}

/// What mends a log that has failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Remedy {
    /// The files are valid as far as they go.
    WriteAgain,
    NewBase,
}

impl Log {
    pub fn id(&self) -> Option<Generation> {
        match self {
            Self::Off => None,
            Self::AwaitingBase { id, .. } | Self::Live(id) | Self::Failed { id, .. } => Some(*id),
        }
    }

    pub fn needs_base(&self) -> bool {
        matches!(self, Self::AwaitingBase { .. } | Self::Failed { remedy: Remedy::NewBase, .. })
    }

    pub fn failure(&self) -> Option<&str> {
        if let Self::Failed { cause, .. } = self { Some(cause) } else { None }
    }
}

/// A shutdown. The role can still change during it, and the data cannot be replaced.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Leaving {
    /// Of the stage.
    pub id: Generation,
    pub stage: Stage,
    pub flags: ShutdownFlags,
    /// Why the data is not on disk, if a stage has failed.
    pub failure: Option<String>,
}

/// The stages of a shutdown, in order. Writes are paused in all but the first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Stage {
    /// Sentinels move the role to a replica.
    AwaitingSuccessor,
    /// Replicas catch up.
    Draining,
    /// The bus moves the slots to a replica.
    HandingOver,
    SecuringLog,
    Saving,
    Gone,
}
