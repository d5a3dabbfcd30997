//! What a node asks of the server around it.

use redshank_config::HostPort;

use crate::{Generation, Offset, Stage};

/// They are carried out in order. Those of an event with a [`Moment`](crate::Moment) are, before any command runs.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Action {
    /// Remove every key and function, and log nothing.
    ClearData,
    /// The load is over: let the clients that wait for keys look again.
    WakeWaiters,
    /// Empty the stream, and go on from this offset, with this database selected if that is known.
    RestartStream(Offset, Option<u32>),
    /// Have the stream select its database before the next write, for readers that cannot know it.
    ReselectDatabase,
    /// What has been logged so far goes to the log's files, and nothing more does.
    EndLog,
    /// Writes that are not safe by now never will be: close the connections that wait for one.
    VoidWrites,
    CancelSnapshots,
    /// The dump holds other data than this.
    RefreshDump,
    Connect(Generation, HostPort),
    /// Nothing more of the present link may be applied, or counted in the offset.
    Disconnect,
    /// Close the replicas' connections, so that they learn of the new history.
    DropReplicas,
    /// End the waits of the clients that are blocked on a primary that is one no more.
    DismissWaiters,
    /// Close the connections of applications, so that they look for the primary again.
    DropClients,
    /// Under a quorum: seek the majority, as an elector has just asked, or with `false` as the primary that it was.
    Stand {
        is_elected: bool,
    },
    /// Under a quorum: another is to lead. The clients so far came for a primary.
    Yield,
    /// Give up any earlier stage of the shutdown, and report the end of this one.
    Leave(Generation, Stage),
    /// The shutdown is off, for this reason.
    Stay(String),
    /// End the process at once. Its files have the data, and it does not.
    Abort,
}

/// Why a node has not done as an event asks. It is then as it was.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Refusal {
    #[error("the server's role or data has changed meanwhile")]
    Stale,
    #[error("the server is loading")]
    Loading,
    #[error("the server is stopping")]
    Leaving,
    #[error("the server is not a primary")]
    NotPrimary,
    #[error("the server has no data, as its last full sync did not end")]
    Empty,
    #[error("under a quorum the data changes only through the log; set `durability async` first")]
    Quorum,
}
