//! Keeps a quorum's members in step with the seats, one change at a time, and gets a lost quorum going again.

use std::{
    cmp::Reverse,
    ops::ControlFlow::{Break, Continue},
};

use redshank_proto::v1::{QuorumMember, QuorumState, SetQuorumMemberRequest};

use super::Shard;
use crate::{
    api::{Durability, OperationType},
    build::{Desired, Fleet},
    observe::Member,
    plan::{Stage, Step, announced},
};

fn set(primary: &Member, member: &QuorumMember, removed: bool) -> Stage {
    let request = SetQuorumMemberRequest { host: member.host.clone(), port: member.port, removed };
    Break(Step::SetQuorumMember { primary: primary.name().to_owned(), request })
}

/// Lets the seats that are wanted count again, and removes a member that was admitted just as its seat went.
pub fn readmit(shard: Shard, fleet: &Fleet) -> Stage {
    let Some((primary, quorum)) = shard.serving() else { return Continue(()) };
    let is_wanted = |member: &&QuorumMember| shard.seat_of(member).is_some_and(|seat| seat.ordinal < fleet.size);
    if let Some(member) = quorum.removed.iter().find(is_wanted) {
        return set(primary, member, false);
    }
    let is_seatless = |member: &&QuorumMember| {
        shard.seat_of(member).is_some_and(|seat| !shard.is_primary(seat) && shard.seats().all(|other| other != seat))
    };
    quorum.members.iter().find(is_seatless).map_or(Continue(()), |member| set(primary, member, true))
}

/// Removes the replicas that the fleet has no seat for, the absent ones first. Says whether their pods may go, which
/// they may not while the quorum is without a majority, or is about to be turned off.
pub fn dismiss(shard: Shard, desired: &Desired, fleet: &Fleet) -> Stage<bool> {
    if shard.quorum().is_none_or(|quorum| quorum.state() == QuorumState::Unfounded) {
        return Continue(true);
    }
    let (Some((primary, quorum)), Durability::Quorum) = (shard.serving(), desired.durability.wanted) else {
        return Continue(false);
    };
    let seated = quorum.members.iter().filter_map(|member| Some((shard.seat_of(member)?, member)));
    let leaving = seated.filter(|(seat, _)| seat.ordinal >= fleet.size && !shard.is_primary(*seat));
    if let Some((_, member)) = leaving.min_by_key(|(seat, member)| (member.current, Reverse(*seat))) {
        set(primary, member, true)?;
    }
    Continue(true)
}

/// Forces a lost quorum, once no pod is left that could bring better data.
pub fn recover(shard: Shard) -> Stage {
    let is_lost = shard.quorum().is_some_and(|quorum| quorum.state() == QuorumState::Lost);
    let runs = |seat| shard.situation.seen.pods.get(&seat).and_then(Member::running).is_some();
    match shard.primary {
        Some(primary) if is_lost && shard.seats().all(runs) => {
            announced(shard.situation, OperationType::ForceQuorum, primary, Step::ForceQuorum)
        }
        _ => Continue(()),
    }
}
