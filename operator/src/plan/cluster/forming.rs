//! Makes one cluster of the pods, and keeps it so. No call here can delete data: a node is given a role only while it
//! has none and no keys, and slots only while nobody can own them.

use std::{
    cmp::Reverse,
    collections::BTreeSet,
    ops::ControlFlow::{Break, Continue},
};

use k8s_openapi::jiff::SignedDuration;
use redshank_proto::v1::{AssignSlotsRequest, ClusterNode, ForgetRequest, MeetRequest, NodeStanding, ReplicateRequest};

use super::{
    Cluster,
    slots::{self, SLOTS},
    view::Node,
};
use crate::{
    names::Set,
    observe::Health,
    plan::{ClusterCall, Situation, Stage, Step},
};

const HEAD_START: SignedDuration = SignedDuration::from_secs(60);

pub fn form(cluster: &Cluster) -> Stage {
    // One step for all, so that a node that cannot be met holds up nobody else's role.
    let roles = cluster.shards.iter().flat_map(|set| give_roles(cluster, *set));
    let calls: Vec<_> = meet(cluster).chain(roles).chain(assign_slots(cluster)).chain(forget(cluster)).collect();
    if calls.is_empty() { Continue(()) } else { Break(Step::Form(calls)) }
}

fn call(node: Node, call: ClusterCall) -> (String, ClusterCall) {
    (node.pod.name().to_owned(), call)
}

/// Introduces each stranger to the node that knows the most. Gossip does the rest.
fn meet<'a>(cluster: &'a Cluster) -> impl Iterator<Item = (String, ClusterCall)> + 'a {
    let acquaintances = |node: &&Node| node.view.nodes.iter().filter(|entry| !entry.host.is_empty()).count();
    let have_met = cluster.nodes.iter().all(|node| cluster.census.count(&node.me.id, |_| true) >= cluster.nodes.len());
    let anchor =
        cluster.nodes.iter().filter(|_| !have_met).max_by_key(|node| (acquaintances(node), Reverse(node.seat)));
    cluster.nodes.iter().filter_map(move |node| {
        let anchor =
            anchor.filter(|anchor| anchor.entry(&node.me.id).is_none() || node.entry(&anchor.me.id).is_none())?;
        Some(call(*node, ClusterCall::Meet(MeetRequest { ip: anchor.pod.ip?.to_string(), bus_port: 0 })))
    })
}

/// A node that has lost its disk is told its old role by those who remember it.
fn is_new(cluster: &Cluster, node: &Node) -> bool {
    let has_past = |entry: &ClusterNode| !entry.slots.is_empty() || !entry.primary_id.is_empty();
    node.me.standing() == NodeStanding::Blank && cluster.census.count(&node.me.id, has_past) == 0
}

fn give_roles(cluster: &Cluster, set: Set) -> Vec<(String, ClusterCall)> {
    let Situation { names, seen, .. } = *cluster.situation;
    if let Some(primary) = cluster.primary(set) {
        let is_spare = |node: &Node| node.is_serving_primary() && node.me.slots.is_empty() && node.seat != primary.seat;
        let knows_primary = |node: &Node| node.entry(&primary.me.id).is_some_and(|entry| entry.is_primary);
        let replicate = ClusterCall::Replicate(ReplicateRequest { primary_id: primary.me.id.clone() });
        let idle = cluster.nodes_of(set).filter(|node| (is_new(cluster, node) || is_spare(node)) && !node.has_keys());
        return idle.filter(knows_primary).map(|node| call(node, replicate.clone())).collect();
    }
    let is_away = |seat| cluster.node(seat).is_none() && seen.may_hold_data(names, seat);
    let is_recovering = |node: Node| node.me.standing() == NodeStanding::Recovering;
    if cluster.may_own_slots(set) || seen.seats(names, set).any(is_away) || cluster.nodes_of(set).any(is_recovering) {
        return Vec::new();
    }
    // The shards' first pods are scheduled apart, so a new shard gives its own a while to start as the primary.
    let created = seen.stateful_set(names, set).and_then(|live| live.metadata.creation_timestamp.as_ref());
    let is_young = created.is_some_and(|at| cluster.situation.now.duration_since(at.0) < HEAD_START);
    let is_on_its_way = seen.pods.get(&set.seat(0)).is_none_or(|pod| pod.health == Health::Starting);
    if is_young && is_on_its_way && cluster.node(set.seat(0)).is_none() {
        return Vec::new();
    }
    let is_followed = |node: &Node| cluster.nodes_of(set).any(|other| other.me.primary_id == node.me.id);
    let new = cluster.nodes_of(set).filter(|node| is_new(cluster, node));
    let first = new.max_by_key(|node| (node.has_keys(), is_followed(node), Reverse(node.seat)));
    Vec::from_iter(first.map(|node| call(node, ClusterCall::AssignSlots(AssignSlotsRequest::default()))))
}

/// Shares out the slots of which no node knows an owner, once every node that could know of one has been heard.
fn assign_slots(cluster: &Cluster) -> Vec<(String, ClusterCall)> {
    let Situation { names, seen, .. } = *cluster.situation;
    let is_away = |seat| cluster.node(seat).is_none() && seen.may_hold_data(names, seat);
    let primaries: Option<Vec<_>> = cluster.shards.iter().map(|set| cluster.primary(*set)).collect();
    let Some(primaries) = primaries.filter(|_| !cluster.serves() && !cluster.seats().any(is_away)) else {
        return Vec::new();
    };
    let owned: BTreeSet<_> = cluster.census.opinions().flat_map(|entry| slots::each(&entry.slots)).collect();
    let mut free = (0..SLOTS).filter(|slot| !owned.contains(slot));
    let holdings = (0..).zip(&primaries).map(|(rank, node)| (rank, slots::each(&node.me.slots).collect())).collect();
    let surplus = slots::surplus(&holdings, primaries.len().max(1) as u32);
    let assign = |(node, surplus): (Node, i64)| {
        let slots = slots::ranges(&Vec::from_iter(free.by_ref().take((-surplus).max(0) as usize)));
        (!slots.is_empty()).then(|| call(node, ClusterCall::AssignSlots(AssignSlotsRequest { slots })))
    };
    primaries.into_iter().zip(surplus.into_values()).filter_map(assign).collect()
}

/// A member is forgotten once it has neither a seat nor a pod. One that was never heard from has no name to tell by.
fn forget<'a>(cluster: &'a Cluster) -> impl Iterator<Item = (String, ClusterCall)> + 'a {
    let (situation, pods) = (cluster.situation, &cluster.situation.seen.pods);
    let all_answer = cluster.seats().count() == cluster.nodes.len() && pods.len() == cluster.nodes.len();
    let is_gone = move |entry: &&ClusterNode| match cluster.seat_of(entry) {
        Some(seat) => {
            !pods.contains_key(&seat) && !situation.seen.seats(situation.names, seat.set).any(|other| other == seat)
        }
        None => all_answer && !entry.connected && cluster.nodes.iter().all(|node| node.me.id != entry.id),
    };
    let gone: BTreeSet<_> = cluster.census.opinions().filter(is_gone).map(|entry| entry.id.as_str()).collect();
    let haunted = if gone.is_empty() { &[] } else { &cluster.nodes[..] };
    haunted.iter().flat_map(move |node| {
        let suspects = node.view.nodes.iter().filter(|entry| entry.slots.is_empty() && gone.contains(&*entry.id));
        let ghosts = Vec::from_iter(suspects.filter(is_gone)).into_iter();
        ghosts.map(|entry| call(*node, ClusterCall::Forget(ForgetRequest { node_id: entry.id.clone() })))
    })
}
