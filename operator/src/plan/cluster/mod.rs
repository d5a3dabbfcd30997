//! The runbook of a Cluster, whose shards are each a StatefulSet.
//!
//! The bus decides failovers, and a member's id follows from its seat, so a pod that is replaced takes up its old part
//! with no help. The operator forms the cluster, moves slots, and orders rolls.

mod forming;
mod rebalance;
pub mod slots;
#[cfg(test)]
mod tests;
mod vacancy;
mod view;

use std::ops::ControlFlow::Continue;

use redshank_proto::v1::{FailoverMode, FailoverRequest};

pub use view::Cluster;

use super::{ClusterCall, Stage, Step, announced, external, fleet, hold, hold_for, publish, quorum, requests};
use crate::{
    api::OperationType,
    build::{Desired, Fleet, Sharding},
    names::{Seat, Set},
    observe::Health,
    progress::Reason,
};
use view::Node;

/// A pod that does not answer keeps the primary's label until its shard has another primary.
pub fn label(cluster: &Cluster) -> Stage {
    fleet::label(cluster.situation.seen.pods.iter().map(|(seat, pod)| {
        let was_primary = pod.running().is_none() && pod.role_label() == Some("primary");
        (pod, cluster.primary(seat.set).map_or(was_primary, |primary| primary.seat == *seat))
    }))
}

/// What the members need whatever the spec says: to know of each other, and a primary for each slot.
pub fn mend(cluster: &Cluster) -> Stage {
    fleet::tell_roster(cluster.situation, &cluster.shards)?;
    vacancy::fill(cluster)?;
    cluster.shards.iter().try_for_each(|set| quorum::recover(cluster.shard(*set)))?;
    forming::form(cluster)
}

/// Brings the members to a spec that has been published.
pub fn converge(cluster: &Cluster, desired: &Desired, sharding: &Sharding) -> Stage {
    let situation = cluster.situation;
    desired.fleets().try_for_each(|shard| fleet::replace_lifeless(situation, shard))?;
    mend(cluster)?;
    desired.fleets().try_for_each(|shard| fleet::configure(situation, shard))?;
    external::open(situation)?;
    hold_for(vacancy::wait(cluster))?;
    rebalance::await_move(cluster)?;
    for primary in cluster.shards.iter().filter_map(|set| cluster.primary(*set)) {
        let (is_fit, switch) = (|seat| may_take_over(cluster, seat), |to| switch_over(cluster, primary, to));
        requests::serve(situation, situation.seen.members(primary.seat.set), primary.seat, is_fit, switch)?;
    }
    rebalance::remove_empty_shards(cluster, sharding)?;
    desired.fleets().try_for_each(|shard| quorum::readmit(cluster.shard(shard.set), shard))?;
    desired.fleets().try_for_each(|shard| shrink(cluster, desired, shard))?;
    // Before slots move, as the change may be what makes room for them.
    desired.fleets().try_for_each(|shard| roll(cluster, desired, shard))?;
    hold_for(cluster.worst(cluster.seats()))?;
    cluster.shards.iter().try_for_each(|set| quorum::await_setting(cluster.shard(*set), desired))?;
    rebalance::move_slots(cluster, sharding)?;
    await_rest(cluster, desired, sharding)?;
    quorum::prepare(situation, desired)?;
    external::settle(situation)
}

fn may_take_over(cluster: &Cluster, seat: Seat) -> bool {
    cluster.trouble(seat).is_none() && cluster.shard(seat.set).may_take_over(seat)
}

/// Has a replica take over with no loss: `to`, or else the first that is fit.
fn switch_over(cluster: &Cluster, primary: Node, to: Option<Seat>) -> Stage {
    requests::back_off(cluster.situation)?;
    let is_fit = |node: &Node| node.seat != primary.seat && may_take_over(cluster, node.seat);
    let Some(heir) = cluster.nodes_of(primary.seat.set).filter(is_fit).find(|node| to.is_none_or(|to| to == node.seat))
    else {
        return hold(Reason::WaitingForSync, format_args!("Waiting for a replica of pod {}", primary.pod.name()));
    };
    let request = FailoverRequest { mode: FailoverMode::Coordinated.into(), from_id: primary.me.id.clone() };
    let (node, call) = (heir.pod.name().to_owned(), ClusterCall::Failover(request));
    announced(cluster.situation, OperationType::Switchover, primary.pod, |operation| Step::Call {
        operation,
        node,
        call,
    })
}

/// Replicas go only when all that stay are in sync and one of those is the primary.
fn shrink(cluster: &Cluster, desired: &Desired, shard: &Fleet) -> Stage {
    let situation = cluster.situation;
    let is_large = situation.seen.size(situation.names, shard.set) > Some(shard.size);
    let Some(primary) = cluster.primary(shard.set).filter(|_| is_large) else { return Continue(()) };
    if cluster.worst((0..shard.size).map(|ordinal| shard.set.seat(ordinal))).is_some()
        || !quorum::dismiss(cluster.shard(shard.set), desired, shard)?
    {
        return Continue(());
    }
    if primary.seat.ordinal >= shard.size {
        return switch_over(cluster, primary, Some(shard.set.seat(0)));
    }
    publish(vec![shard.stateful_set(situation.names, shard.size)])
}

/// As under Sentinel. The other shards must be well too, since their primaries are the voters.
fn roll(cluster: &Cluster, desired: &Desired, shard: &Fleet) -> Stage {
    let (situation, primary) = (cluster.situation, cluster.primary(shard.set));
    let next = fleet::next_to_roll(situation, shard, primary.map(|node| node.seat), |seat| cluster.trouble(seat))?;
    let Some((seat, pod)) = next else { return Continue(()) };
    let Some(primary) = primary else {
        return hold_for(cluster.worst(situation.seen.seats(situation.names, shard.set)));
    };
    if pod.health == Health::Serving {
        hold_for(cluster.worst(cluster.seats().filter(|other| other.set != shard.set)))?;
    }
    cluster.shard(shard.set).spare(seat)?;
    let is_alone = situation.seen.size(situation.names, shard.set) == Some(1);
    // A shard with no slots holds no election, and has nothing to lose.
    if seat == primary.seat && !is_alone && !primary.me.slots.is_empty() {
        return switch_over(cluster, primary, None);
    }
    fleet::restart(situation, shard, pod, is_alone && desired.persistent)
}

fn await_rest(cluster: &Cluster, desired: &Desired, sharding: &Sharding) -> Stage {
    let situation = cluster.situation;
    hold_for(
        situation
            .seen
            .pods
            .iter()
            .find(|(seat, _)| cluster.node(**seat).is_none())
            .map(|(_, pod)| fleet::stopping(pod)),
    )?;
    if let Some(set) = cluster.shards.last().filter(|set| **set >= Set::Shard(sharding.shards)) {
        let name = situation.names.set(*set);
        return hold(
            Reason::WaitingForCluster,
            format_args!("Waiting for shard {name} to drop the keys that have moved"),
        );
    }
    desired.fleets().try_for_each(|shard| fleet::await_settings(situation, shard))
}
