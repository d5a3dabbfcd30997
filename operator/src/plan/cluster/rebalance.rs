//! Moves slots, one batch at a time, and removes the shards that end up with none.

use std::ops::ControlFlow::{Break, Continue};

use redshank_proto::v1::MoveSlotsRequest;

use super::{
    Cluster,
    slots::{self, Move, SLOTS},
    view::Node,
};
use crate::{
    api::{Measure, OperationType},
    build::Sharding,
    manifest::Kind,
    names::Set,
    plan::{ClusterCall, Situation, Stage, Step, announced, archive, hold, hold_for, requests},
    progress::{Progress, Reason},
};

/// Nothing else is changed while slots are on their way.
pub fn await_move(cluster: &Cluster) -> Stage {
    let Some((node, under_way)) = cluster.move_under_way() else { return Continue(()) };
    let name = |id: &str| node.entry(id).and_then(|entry| entry.host.split('.').next()).unwrap_or("another pod");
    let (from, to) = (name(&under_way.source_id), name(&under_way.target_id));
    let (slots, sent, total) = (slots::count(&under_way.slots), under_way.keys_sent, under_way.keys_total);
    hold(Reason::MovingSlots, format_args!("Moving {slots} slots from {from} to {to}: {sent} of {total} keys are sent"))
}

/// A shard goes once the others hold every slot, nobody believes that it has one, and it has no keys left.
pub fn remove_empty_shards(cluster: &Cluster, sharding: &Sharding) -> Stage {
    let holdings = cluster.holdings();
    let elsewhere =
        |set: Set| holdings.iter().filter(|(it, _)| Set::Shard(**it) != set).map(|(_, it)| it.len()).sum::<usize>();
    let is_empty = |set: &Set| {
        !cluster.may_own_slots(*set)
            && elsewhere(*set) == SLOTS as usize
            && cluster.primary(*set).is_none_or(|primary| !primary.has_keys())
    };
    let leaving = cluster.shards.iter().copied().filter(|set| *set >= Set::Shard(sharding.shards));
    let Some(name) = leaving.rev().find(is_empty).map(|set| cluster.situation.names.set(set)) else {
        return Continue(());
    };
    Break(Step::Remove(vec![(Kind::PodDisruptionBudget, name.clone()), (Kind::StatefulSet, name)]))
}

/// With every member well.
pub fn move_slots(cluster: &Cluster, sharding: &Sharding) -> Stage {
    let Situation { seen, status, .. } = *cluster.situation;
    let (holdings, most) = (cluster.holdings(), sharding.rebalance.slots_per_move.max(1));
    let is_leaving = holdings.range(sharding.shards..).any(|(_, slots)| !slots.is_empty());
    let next = match (sharding.rebalance.by, &seen.slot_bytes) {
        (Measure::Slots, _) => slots::next_by_count(&holdings, sharding.shards, most),
        (Measure::Memory, Some(bytes)) => slots::next_by_memory(&holdings, bytes, sharding.shards, most),
        (Measure::Memory, None) if !sharding.needs_measuring(status) => None,
        (Measure::Memory, None) => return hold(Reason::WaitingForCluster, "Waiting for the size of each slot"),
    };
    let Some(Move { from, to, slots }) = next else { return Continue(()) };
    let (Some(source), Some(target)) = (cluster.primary(Set::Shard(from)), cluster.primary(Set::Shard(to))) else {
        return hold(Reason::WaitingForCluster, "Waiting for every shard to have a primary");
    };
    if let Some(job) = &seen.backup_under_way {
        return hold(Reason::WaitingForBackup, format_args!("No slot is moved until Job {job} has ended"));
    }
    if is_leaving {
        data_fits(cluster, sharding)?;
    }
    if let Some(node) = cluster.nodes.iter().find(|node| !node.view.open_slots.is_empty()) {
        let remedy = "finish that, or end it with CLUSTER SETSLOT STABLE";
        return hold(Reason::MoveFailed, format_args!("A tool is moving a slot of pod {}; {remedy}", node.pod.name()));
    }
    if target.me.slots.is_empty() {
        archive::await_shard(cluster.situation, to)?;
    }
    back_off(cluster.situation, source)?;
    let request = MoveSlotsRequest { slots: slots::ranges(&slots), target_id: target.me.id.clone() };
    let (node, call) = (source.pod.name().to_owned(), ClusterCall::MoveSlots(request));
    announced(cluster.situation, OperationType::MoveSlots, source.pod, |operation| Step::Call { operation, node, call })
}

/// The shards that stay would evict or refuse what does not fit.
fn data_fits(cluster: &Cluster, sharding: &Sharding) -> Stage {
    let primaries = cluster.shards.iter().filter_map(|set| cluster.primary(*set)?.pod.status());
    let share = primaries.map(|status| status.used_memory_bytes).sum::<u64>() / u64::from(sharding.shards);
    if sharding.maxmemory.is_none_or(|maxmemory| share <= maxmemory) {
        return Continue(());
    }
    let cause = format!("the data does not fit in {} shards; raise maxmemory or the memory limit", sharding.shards);
    Break(Step::Hold(Progress::invalid("spec.shards", cause)))
}

/// A move that failed is reported, and the next one waits, as each costs a snapshot.
fn back_off(situation: &Situation, source: Node) -> Stage {
    hold_for(requests::recent_failure(situation, Reason::MoveFailed))?;
    let status = situation.status;
    let last = source.view.moves.iter().find(|it| it.source_id == source.me.id).filter(|it| it.state == "failed");
    let is_announced = status.operation.as_ref().is_some_and(|it| it.type_ == OperationType::MoveSlots);
    match last {
        Some(last) if !is_announced && status.retry_after.is_none() => {
            let message = format!("A move from pod {} failed, and is tried again: {}", source.pod.name(), last.message);
            hold(Reason::MoveFailed, message)
        }
        _ => Continue(()),
    }
}
