//! What the nodes of a Cluster add up to: each shard's primary and slots, and who does not do its part.

use std::collections::BTreeMap;

use redshank_proto::v1::{ClusterNode, GetClusterResponse, NodeHealth, NodeStanding, Phase, SlotMove};

use super::{
    census::Census,
    slots::{self, Holdings, SLOTS},
};
use crate::{
    names::{Seat, Set},
    observe::{Health, Member},
    plan::{Situation, fleet, guards, quorum::Shard},
    progress::{Progress, Reason},
};

/// A pod that runs, with the cluster as it sees it.
#[derive(Clone, Copy)]
pub struct Node<'a> {
    pub seat: Seat,
    pub pod: &'a Member,
    pub view: &'a GetClusterResponse,
    /// Its own entry in that view.
    pub me: &'a ClusterNode,
}

impl<'a> Node<'a> {
    pub fn entry(&self, id: &str) -> Option<&'a ClusterNode> {
        self.view.nodes.iter().find(|node| node.id == id)
    }

    pub fn is_serving_primary(&self) -> bool {
        self.me.is_primary && self.me.standing() == NodeStanding::Serving
    }

    pub fn has_keys(&self) -> bool {
        self.pod.status().is_none_or(|status| status.keys != Some(0))
    }
}

pub struct Cluster<'a> {
    pub situation: &'a Situation<'a>,
    /// The shards that have a StatefulSet.
    pub shards: Vec<Set>,
    /// In the order of their seats, without those that are loading, stopping or scaled away.
    pub nodes: Vec<Node<'a>>,
    pub(super) census: Census<'a>,
    primaries: BTreeMap<Set, Node<'a>>,
}

impl<'a> Cluster<'a> {
    pub fn of(situation: &'a Situation<'a>) -> Self {
        let Situation { names, seen, .. } = *situation;
        let shards = seen.shards(names);
        let node = |seat| {
            let pod = seen.pods.get(&seat).filter(|pod| pod.running().is_some())?;
            let view = pod.cluster.as_ref()?;
            Some(Node { seat, pod, view, me: view.nodes.iter().find(|node| node.id == view.my_id)? })
        };
        let nodes: Vec<_> = shards.iter().flat_map(|set| seen.seats(names, *set)).filter_map(node).collect();
        let mut claimants: Vec<_> = nodes.iter().rev().filter(|node| node.is_serving_primary()).collect();
        claimants.sort_by_key(|node| (!node.me.slots.is_empty(), node.me.config_epoch));
        let primaries = claimants.into_iter().map(|node| (node.seat.set, *node)).collect();
        let census = Census::of(names, nodes.iter().map(|node| node.view));
        Self { situation, shards, nodes, census, primaries }
    }

    /// Of two that claim the role, the one whose claim is later.
    pub fn primary(&self, set: Set) -> Option<Node<'a>> {
        self.primaries.get(&set).copied()
    }

    pub fn shard(&self, set: Set) -> Shard<'a> {
        Shard { situation: self.situation, set, primary: self.primary(set).map(|node| node.pod) }
    }

    pub fn node(&self, seat: Seat) -> Option<Node<'a>> {
        self.nodes.binary_search_by_key(&seat, |node| node.seat).ok().map(|place| self.nodes[place])
    }

    pub fn nodes_of(&self, set: Set) -> impl Iterator<Item = Node<'a>> {
        let from = self.nodes.partition_point(|node| node.seat.set < set);
        self.nodes[from..].iter().copied().take_while(move |node| node.seat.set == set)
    }

    pub fn seats(&self) -> impl Iterator<Item = Seat> {
        self.shards.iter().flat_map(|set| self.situation.seen.seats(self.situation.names, *set))
    }

    pub fn seat_of(&self, entry: &ClusterNode) -> Option<Seat> {
        self.situation.names.seat(&entry.host)
    }

    /// Whether any node believes that a member of this shard has slots.
    pub fn may_own_slots(&self, set: Set) -> bool {
        self.census.owners.contains(&set)
    }

    /// The slots that the primaries claim for themselves.
    pub fn holdings(&self) -> Holdings {
        let held = |node: &Node| Some((node.seat.set.shard()?, slots::each(&node.me.slots).collect()));
        self.primaries.values().filter_map(held).collect()
    }

    /// Whether each slot has a primary that is Ready and takes commands.
    pub fn serves(&self) -> bool {
        let serving = self.primaries.values().filter(|node| node.view.ok && node.pod.health == Health::Serving);
        serving.map(|node| slots::count(&node.me.slots)).sum::<u32>() >= SLOTS
    }

    /// Why a primary that owns slots refuses their keys, for want of a quorum.
    pub fn outage(&self) -> Option<Progress> {
        let mut owners = self.primaries.iter().filter(|(_, node)| !node.me.slots.is_empty());
        owners.find_map(|(set, _)| self.shard(*set).outage())
    }

    pub fn move_under_way(&self) -> Option<(Node<'a>, &'a SlotMove)> {
        let moves = self.nodes.iter().flat_map(|node| node.view.moves.iter().map(move |it| (*node, it)));
        moves.filter(|(_, it)| !it.finished).min_by_key(|(node, it)| it.source_id != node.me.id)
    }

    /// Why a member cannot be counted on.
    pub fn trouble(&self, seat: Seat) -> Option<Progress> {
        let pod_trouble = fleet::pod_trouble(self.situation, seat);
        let Some(pod) = self.situation.seen.pods.get(&seat) else { return pod_trouble };
        match (self.node(seat), &pod.answer) {
            (Some(node), _) if matches!(pod.health, Health::Serving | Health::Starting) => {
                self.shard(seat.set).trouble(seat, self.node_trouble(node).or(pod_trouble))
            }
            (_, Err(error)) if pod.health == Health::Serving => Some(guards::unreachable(pod, error)),
            (None, Ok(status)) if status.phase() == Phase::Loading => Some(waiting(pod, "load its data")),
            _ => pod_trouble.or_else(|| Some(fleet::stopping(pod))),
        }
    }

    fn node_trouble(&self, node: Node) -> Option<Progress> {
        let primary = self.primary(node.seat.set);
        let is_primary = primary.is_some_and(|primary| primary.seat == node.seat);
        let is_linked = node.me.synced && node.pod.replication().is_some_and(|replication| replication.linked);
        // Slots are agreed on as well as roles, so that no move begins while the last is still news to somebody.
        let is_right = |it: &ClusterNode| {
            let is_same = it.is_primary == node.me.is_primary && it.primary_id == node.me.primary_id;
            is_same && it.slots == node.me.slots && it.health() == NodeHealth::Up
        };
        Some(match primary {
            _ if node.me.standing() != NodeStanding::Serving => waiting(node.pod, "learn its role"),
            None => waiting(node.pod, "get a primary"),
            Some(primary) if !(is_primary || (is_linked && node.me.primary_id == primary.me.id)) => {
                let message = format!("Waiting for pod {} to sync with {}", node.pod.name(), primary.pod.name());
                Progress::new(Reason::WaitingForSync, message)
            }
            _ if node.view.failing_over => waiting(node.pod, "finish its failover"),
            _ if self.census.count(&node.me.id, is_right) < self.nodes.len() => {
                waiting(node.pod, "be known to all nodes")
            }
            _ if !node.view.ok => waiting(node.pod, "find every slot served"),
            _ => return None,
        })
    }
}

pub fn waiting(pod: &Member, what: &str) -> Progress {
    Progress::new(Reason::WaitingForCluster, format_args!("Waiting for pod {} to {what}", pod.name()))
}
