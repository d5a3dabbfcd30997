//! What nodes say to each other.

use std::sync::Arc;

use bitflags::bitflags;

use crate::{Epoch, Labels, Membership, NodeId, SlotSet};

#[derive(Clone, Debug, PartialEq)]
pub enum Packet {
    Full(Box<Header>, Body),
    /// A published message without the 2 KB of a header, for nodes that say that they read it.
    Light(Arc<Publication>),
    /// A module's message, or one of a later version.
    Foreign,
}

bitflags! {
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct NodeFlags: u16 {
        const PRIMARY = 1;
        const REPLICA = 1 << 1;
        const SUSPECTED = 1 << 2;
        const FAILED = 1 << 3;
        const MYSELF = 1 << 4;
        const HANDSHAKE = 1 << 5;
        const NO_ADDRESS = 1 << 6;
        const NEVER_STANDS = 1 << 9;
        const READS_EXTENSIONS = 1 << 10;
        const READS_LIGHT = 1 << 11;
    }

    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct Marks: u8 {
        /// The sender has paused its writes at the header's offset.
        const PAUSED = 1;
        /// A vote is asked for although the primary is up.
        const FORCED = 1 << 1;
        const EXTENSIONS = 1 << 2;
    }
}

/// The first client port is the one of the bus's own kind, TLS or plain.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Ports {
    pub first: u16,
    pub second: u16,
    pub bus: u16,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Header {
    pub sender: NodeId,
    pub current_epoch: Epoch,
    /// A replica gives its primary's epoch and slots.
    pub config_epoch: Epoch,
    pub slots: SlotSet,
    pub offset: u64,
    pub primary: Option<NodeId>,
    /// Empty unless it is announced.
    pub ip: Arc<str>,
    pub ports: Ports,
    pub flags: NodeFlags,
    pub is_down: bool,
    pub marks: Marks,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Body {
    Gossip(Greeting, Box<Gossip>),
    Fail(NodeId),
    Publish(Arc<Publication>),
    VoteRequest,
    Vote,
    /// Corrects a node that has shown an outdated claim.
    Update {
        owner: NodeId,
        epoch: Epoch,
        slots: SlotSet,
    },
    /// A replica asks its primary to pause for a manual failover.
    PauseRequest,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Greeting {
    Ping,
    Pong,
    /// A ping that asks to be taken into the cluster.
    Meet,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Gossip {
    pub rumours: Vec<Rumour>,
    pub labels: Arc<Labels>,
    pub shard: Option<NodeId>,
    /// Forgotten nodes, each with the seconds that its ban has left.
    pub bans: Vec<(NodeId, u64)>,
    pub presence: Option<Presence>,
    pub reminder: Option<Reminder>,
}

/// What the sender knows of a third node.
#[derive(Clone, Debug, PartialEq)]
pub struct Rumour {
    pub id: NodeId,
    /// In Unix seconds.
    pub ping_sent: u32,
    pub pong_received: u32,
    pub ip: Arc<str>,
    pub ports: Ports,
    pub flags: NodeFlags,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Publication {
    pub channel: Vec<u8>,
    pub message: Vec<u8>,
    pub is_for_shard: bool,
}

/// What only a managed node says of itself.
#[derive(Clone, Debug, PartialEq)]
pub struct Presence {
    pub membership: Membership,
    pub condition: Condition,
    /// The replica that a recovering primary asks to take its place.
    pub successor: Option<NodeId>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Condition {
    pub standing: Standing,
    /// It is a replica that has lately been linked to its primary.
    pub is_synced: bool,
    pub is_loading: bool,
    pub is_stopping: bool,
    pub data: Recency,
}

/// Only a managed node is ever anything but `Serving`. The others take no writes and feed no replica.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Standing {
    /// It knows of no role: it is new, or has lost its `nodes.conf`.
    Blank,
    /// It has restarted as a primary, and a replica may have newer data.
    Recovering,
    Serving,
}

/// Of two copies of a shard's data, the newer is the greater. The default is no data at all.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Recency {
    pub era: u64,
    pub offset: u64,
    pub has_keys: bool,
}

/// Tells a blank node what it was.
#[derive(Clone, Debug, PartialEq)]
pub struct Reminder {
    pub shard: NodeId,
    /// Its own or its primary's.
    pub epoch: Epoch,
    pub primary: Option<NodeId>,
    pub slots: SlotSet,
    pub replicas: Vec<NodeId>,
}

/// The types of packet, numbered as on the wire.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Ping,
    Pong,
    Meet,
    Fail,
    Publish,
    VoteRequest,
    Vote,
    Update,
    PauseRequest,
    Module,
    PublishShard,
}

impl Kind {
    /// Each with its name in CLUSTER INFO.
    pub const ALL: [(Self, &str); 11] = [
        (Self::Ping, "ping"),
        (Self::Pong, "pong"),
        (Self::Meet, "meet"),
        (Self::Fail, "fail"),
        (Self::Publish, "publish"),
        (Self::VoteRequest, "auth-req"),
        (Self::Vote, "auth-ack"),
        (Self::Update, "update"),
        (Self::PauseRequest, "mfstart"),
        (Self::Module, "module"),
        (Self::PublishShard, "publishshard"),
    ];

    pub fn is_publication(self) -> bool {
        matches!(self, Self::Publish | Self::PublishShard)
    }
}

impl Packet {
    pub fn kind(&self) -> Kind {
        match self {
            Self::Light(publication) | Self::Full(_, Body::Publish(publication)) => {
                if publication.is_for_shard {
                    Kind::PublishShard
                } else {
                    Kind::Publish
                }
            }
            Self::Full(_, Body::Gossip(Greeting::Ping, _)) => Kind::Ping,
            Self::Full(_, Body::Gossip(Greeting::Pong, _)) => Kind::Pong,
            Self::Full(_, Body::Gossip(Greeting::Meet, _)) => Kind::Meet,
            Self::Full(_, Body::Fail(_)) => Kind::Fail,
            Self::Full(_, Body::VoteRequest) => Kind::VoteRequest,
            Self::Full(_, Body::Vote) => Kind::Vote,
            Self::Full(_, Body::Update { .. }) => Kind::Update,
            Self::Full(_, Body::PauseRequest) => Kind::PauseRequest,
            Self::Foreign => Kind::Module,
        }
    }
}
