//! What members say to each other. Any message may be lost, repeated or late.

use std::collections::BTreeMap;

use redshank_node::Offset;

use crate::{Identity, MemberId, Position, ShardId, Term, Time};

/// From the leader of a term, or its candidate.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Call {
    pub shard: Option<ShardId>,
    pub term: Term,
    pub purpose: Purpose,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Purpose {
    /// Asks for the promise to acknowledge no earlier term.
    Fence,
    /// Asks for a lease from this instant on the leader's clock.
    Beat { sent: Time, committed: Offset },
}

/// Leases by their holder, which is not known for those that were granted before a restart.
pub type Grants<T> = BTreeMap<Option<MemberId>, T>;

/// A member's state. It is the answer to any call, and the way in which a follower makes itself known.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Report {
    pub from: Identity,
    pub shard: Option<ShardId>,
    pub promised: Term,
    /// It has heard from that term's leader lately, and promises nothing to another that has not been elected since.
    pub is_loyal: bool,
    pub position: Position,
    pub stored: Offset,
    /// The end of the lease that it has granted in that term, on the leader's clock.
    pub lease: Option<Time>,
    /// How many milliseconds are left of each lease that it has granted.
    pub grants: Grants<u64>,
}

/// The short form of a report, which a follower sends for each batch of its leader's log.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Ack {
    pub from: MemberId,
    /// Both its promise and its log are of this term.
    pub term: Term,
    pub stored: Offset,
}
