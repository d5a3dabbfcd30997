//! What the status says of durability. None of it changes while the members are well.

use std::collections::BTreeMap;

use kube::runtime::events::Event;
use redshank_proto::v1::{Quorum, QuorumState};

use crate::{
    api::{Durability, OperationType, QuorumStatus, RedshankStatus},
    plan::{
        Situation, Step,
        quorum::{self, Shard},
    },
    status::{event, time},
};

/// Quorum is in effect from when every shard has served with one, through any outage, until it is being turned off.
pub fn durability(situation: &Situation, shards: &[Shard]) -> Option<Durability> {
    let Ok(desired) = situation.desired else { return situation.status.durability };
    let has_begun = situation.status.durability == Some(Durability::Quorum)
        || (!shards.is_empty() && shards.iter().all(|shard| shard.serving().is_some()));
    if has_begun && desired.durability.filed == Durability::Quorum {
        return Some(Durability::Quorum);
    }
    desired.spec.durability.map(|_| Durability::Async)
}

pub fn quorums(situation: &Situation, shards: &[Shard], step: &Step) -> Vec<QuorumStatus> {
    shards.iter().filter(|_| quorum::is_in_use(situation)).map(|shard| describe(shard, step)).collect()
}

fn describe(shard: &Shard, step: &Step) -> QuorumStatus {
    let Situation { names, status: old, now, .. } = *shard.situation;
    let number = shard.set.shard().unwrap_or_default();
    let state = match shard.quorum().map(Quorum::state) {
        Some(QuorumState::Serving) => "Serving",
        Some(QuorumState::Unfounded) => "Unfounded",
        Some(QuorumState::Waiting) => "Waiting",
        Some(QuorumState::Lost) => "Lost",
        Some(QuorumState::Following | QuorumState::Unspecified) | None => "Unknown",
    };
    // From the announcement on, so that it is on record even if the operator dies right after the call.
    let forced =
        step.operation().filter(|it| it.type_ == OperationType::ForceQuorum && old.operation.as_ref() != Some(it));
    let is_forced = forced.and_then(|it| names.seat(&it.pod)).is_some_and(|seat| seat.set == shard.set);
    let last_forced = || old.quorums.iter().find(|it| it.shard == number)?.forced_at.clone();
    QuorumStatus {
        shard: number,
        state: state.to_owned(),
        members: shard.quorum().map(|quorum| quorum.members.len() as u32),
        margin: shard.quorum().and_then(|quorum| quorum.margin),
        forced_at: is_forced.then(|| time(now)).or_else(last_forced),
        message: crowding(shard),
    }
}

fn crowding(shard: &Shard) -> Option<String> {
    let mut nodes = BTreeMap::<_, Vec<_>>::new();
    for pod in shard.seats().filter_map(|seat| shard.situation.seen.pods.get(&seat)) {
        pod.node.iter().for_each(|node| nodes.entry(node).or_default().push(pod.name()));
    }
    nodes.retain(|_, pods| pods.len() > 1);
    let shared: Vec<_> =
        nodes.iter().map(|(node, pods)| format!("Pods {} share node {node}", pods.join(", "))).collect();
    (!shared.is_empty()).then(|| shared.join(". "))
}

pub fn events(old: &RedshankStatus, new: &RedshankStatus) -> Vec<Event> {
    let mut events = Vec::new();
    if let Some(operation) = new.operation.as_ref().filter(|it| it.type_ == OperationType::ForceQuorum)
        && old.operation != new.operation
    {
        let message = format!(
            "Acknowledged writes may have been lost: too few members have kept their state, so pod {} is made to go on \
             with the newest data that is left",
            operation.pod
        );
        events.push(event(true, "QuorumForced", &message));
    }
    match (old.durability.unwrap_or_default(), new.durability.unwrap_or_default()) {
        (Durability::Async, Durability::Quorum) => {
            events.push(event(false, "QuorumOn", "A write is acknowledged once a majority of its shard has it"));
        }
        (Durability::Quorum, Durability::Async) => {
            events.push(event(false, "QuorumOff", "A failover can lose acknowledged writes from now on"));
        }
        _ => {}
    }
    events
}
