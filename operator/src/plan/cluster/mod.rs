//! The runbook of a Cluster, whose shards are each a StatefulSet.
//!
//! The bus decides failovers, and a member's id follows from its seat, so a pod that is replaced takes up its old part
//! with no help. The operator forms the cluster, moves slots, and orders rolls.

#[cfg(test)]
mod benchmark;
mod census;
mod forming;
mod rebalance;
pub mod slots;
mod spread;
#[cfg(test)]
mod tests;
mod vacancy;
mod view;

use std::ops::ControlFlow::Continue;

use redshank_proto::v1::{FailoverMode, FailoverRequest};

pub use view::Cluster;

use super::{
    ClusterCall, Stage, Step, announced, external, fleet, hold, hold_for,
    quorum::{self, Shard},
    requests, resize,
    roll::{self, Electors},
};
use crate::{
    api::OperationType,
    build::{Desired, Sharding},
    names::{Seat, Set},
    observe::{Health, Member},
    progress::{Progress, Reason},
};
use view::Node;

/// A pod that does not answer keeps the primary's label until its shard has another primary.
pub fn label(cluster: &Cluster) -> Stage {
    fleet::label(cluster.situation.seen.pods.iter().map(|(seat, pod)| {
        let was_primary = pod.running().is_none() && pod.role_label() == Some("primary");
        (pod, cluster.primary(seat.set).map_or(was_primary, |primary| primary.seat == *seat))
    }))
}

/// Sees to it that the nodes are one cluster, with a primary for each slot.
pub fn mend(cluster: &Cluster) -> Stage {
    vacancy::fill(cluster)?;
    cluster.shards.iter().try_for_each(|set| quorum::recover(cluster.shard(*set)))?;
    forming::form(cluster)
}

/// Brings the members to a spec that has been published.
pub fn converge(cluster: &Cluster, desired: &Desired, sharding: &Sharding) -> Stage {
    let situation = cluster.situation;
    desired.fleets().try_for_each(|shard| fleet::configure(situation, shard))?;
    external::open(situation)?;
    hold_for(vacancy::wait(cluster))?;
    rebalance::await_move(cluster)?;
    for primary in cluster.shards.iter().filter_map(|set| cluster.primary(*set)) {
        let (is_fit, switch) = (|seat| cluster.may_take_over(seat), |to| switch_over(cluster, primary, to));
        requests::serve(situation, situation.seen.members(primary.seat.set), primary.seat, is_fit, switch)?;
    }
    rebalance::remove_empty_shards(cluster, sharding)?;
    desired.fleets().try_for_each(|shard| quorum::readmit(cluster.shard(shard.set), shard))?;
    desired.fleets().try_for_each(|shard| roll::shrink(cluster, desired, shard))?;
    // Before slots move, as the change may be what makes room for them.
    desired.fleets().try_for_each(|shard| resize::resize(situation, desired, shard))?;
    desired.fleets().try_for_each(|shard| roll::roll(cluster, desired, shard))?;
    hold_for(cluster.worst(cluster.seats()))?;
    cluster.shards.iter().try_for_each(|set| quorum::await_setting(cluster.shard(*set), desired))?;
    rebalance::move_slots(cluster, sharding)?;
    await_rest(cluster, desired, sharding)?;
    quorum::prepare(situation, desired)?;
    if sharding.rebalance.spread_primaries != Some(false) && !situation.outline.closed {
        spread::spread(cluster)?;
    }
    external::settle(situation)
}

impl<'a> Electors<'a> for Cluster<'a> {
    fn shard(&self, set: Set) -> Shard<'a> {
        self.shard(set)
    }

    fn trouble(&self, seat: Seat) -> Option<Progress> {
        self.trouble(seat)
    }

    /// The other shards' primaries are the voters.
    fn await_voters(&self, set: Set, pod: &Member) -> Stage {
        let others = self.seats().filter(|other| other.set != set && pod.health == Health::Serving);
        hold_for(self.worst(others))
    }

    fn holds_elections(&self, set: Set) -> bool {
        self.primary(set).is_some_and(|primary| !primary.me.slots.is_empty())
    }

    fn switch_over(&self, set: Set, to: Option<Seat>) -> Stage {
        self.primary(set).map_or(Continue(()), |primary| switch_over(self, primary, to))
    }
}

/// Has a replica take over with no loss: `to`, or else the first that is fit.
fn switch_over(cluster: &Cluster, primary: Node, to: Option<Seat>) -> Stage {
    requests::back_off(cluster.situation)?;
    let is_fit = |node: &Node| node.seat != primary.seat && cluster.may_take_over(node.seat);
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
