//! Why a move fails. The text is what `CLUSTER GETSLOTMIGRATIONS` shows, and what a target tells its source.

/// Where a cause comes from the system or from the other side, it is kept as text, so that faults can be compared.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Fault {
    // What a source finds of the target.
    #[error("The target did not answer in time")]
    TargetIsSilent,
    #[error("The target closed the connection")]
    TargetHungUp,
    #[error("The connection to the target failed: {0}")]
    Connection(String),
    #[error("There is no connection to the target")]
    NotConnected,
    #[error("The target refused the password; check primaryauth")]
    LoginRefused,
    #[error("The target refused: {0}")]
    Refused(String),
    #[error("The target does not speak this protocol")]
    UnknownAnswer,
    #[error("The target answered out of turn")]
    AnswerOutOfTurn,
    #[error("The target has been forgotten")]
    TargetForgotten,
    #[error("The target has failed or has been forgotten")]
    TargetLost,
    #[error("The target is back")]
    TargetIsBack,
    #[error("The target's claim did not stand")]
    ClaimFell,

    // What a source finds of itself.
    #[error("The slots are no longer all this node's")]
    SlotsLeftThisNode,
    #[error("The source was failed over")]
    SourceFailedOver,
    #[error("The source restarted")]
    SourceRestarted,
    #[error("The source was flushed")]
    SourceFlushed,
    #[error("The source's replication history has changed")]
    HistoryChanged,
    #[error("The changes that wait are over the client-output-buffer-limit of replicas")]
    Overrun,
    #[error("The source's disk did not keep up")]
    DiskIsSlow,
    #[error("A replica of the source did not keep up")]
    ReplicaIsSlow,
    #[error("The snapshot failed")]
    Snapshot,
    #[error("Cannot record the handover: {0}")]
    Record(String),

    // What a target finds of the source.
    #[error("The source has been silent for too long")]
    SourceIsSilent,
    #[error("The source closed the connection")]
    SourceHungUp,
    #[error("The source lost the connection")]
    SourceLostConnection,
    #[error("The source called out of turn")]
    CallOutOfTurn,
    #[error("The source sent a request that is no write to the slots")]
    StrayRequest,
    #[error("The slots are no longer all the source's")]
    SlotsLeftSource,

    // What a target finds of itself.
    #[error("The target has become a replica")]
    TargetIsReplica,
    #[error("The target was flushed")]
    TargetFlushed,
    #[error("The target takes no writes")]
    TargetTakesNoWrites,
    #[error("The target is handing over slots of its own")]
    TargetIsHandingOver,
    #[error("The target is over its maxmemory")]
    TargetIsFull,
    #[error("A request is over the target's client-query-buffer-limit and its maxmemory")]
    RequestTooLarge,
    #[error("A request failed on the target: {0}")]
    RequestFailed(String),
    #[error("Cannot write the AOF: {0}")]
    Aof(String),
    #[error("The cluster is down")]
    ClusterIsDown,
    #[error("The cluster's epoch has moved on")]
    EpochMovedOn,

    // On either side.
    #[error("The shard has lost its majority, or has had another primary")]
    NoMajority,
    #[error("{0}")]
    Protocol(String),
    #[error(transparent)]
    Claim(#[from] crate::cluster::ClaimError),
}
