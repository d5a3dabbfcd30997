//! A shard that owns slots and has no primary. The bus elects one wherever it can. Where it cannot, the operator
//! promotes a replica only if the old primary is known to have no process, and never over newer data that is away.

use std::ops::ControlFlow::Continue;

use redshank_proto::v1::{FailoverMode, FailoverRequest, ForgetRequest, NodeHealth, NodeStanding};

use super::{Cluster, view::Node};
use crate::{
    api::OperationType,
    names::{REQUEST, Seat, Set},
    observe::Member,
    plan::{ClusterCall, Situation, Stage, Step, announced, requests::Request},
    progress::{Progress, Reason},
};

enum Vacancy<'a> {
    Fill(Node<'a>, ClusterCall),
    Wait(Progress),
}

fn judge<'a>(cluster: &Cluster<'a>, set: Set) -> Option<Vacancy<'a>> {
    let Situation { names, seen, .. } = *cluster.situation;
    if cluster.primary(set).is_some() || !cluster.may_own_slots(set) {
        return None;
    }
    let is_forced = |node: &Node| Request::on(node.pod) == Some(Request::ForcePromote);
    let is_away = |seat: &Seat| cluster.node(*seat).is_none();

    // The primary is back. If it came back empty, it waits for a replica that is away.
    if let Some(node) = cluster.nodes_of(set).find(|node| node.me.standing() == NodeStanding::Recovering) {
        let mut entries = node.view.nodes.iter().filter(|_| !node.has_keys());
        let (seat, entry) = entries
            .find_map(|entry| Some((cluster.seat_of(entry).filter(|seat| seat.set == set && is_away(seat))?, entry)))?;
        return Some(if is_forced(&node) || !seen.may_hold_data(names, seat) {
            Vacancy::Fill(node, ClusterCall::Forget(ForgetRequest { node_id: entry.id.clone() }))
        } else {
            Vacancy::Wait(waiting_for_data(cluster, seat, node.pod))
        });
    }

    let replicas = cluster.nodes_of(set).filter(|node| !node.me.primary_id.is_empty());
    let heir = replicas.max_by_key(|node| (is_forced(node), node.me.synced, node.me.offset))?;
    let old = heir.entry(&heir.me.primary_id)?;
    let old_seat = cluster.seat_of(old).filter(is_away)?;
    let promote = |mode: FailoverMode| {
        let request = FailoverRequest { mode: mode.into(), from_id: old.id.clone() };
        Some(Vacancy::Fill(heir, ClusterCall::Failover(request)))
    };
    let voters = || heir.view.nodes.iter().filter(|entry| !entry.slots.is_empty());
    let has_majority = voters().filter(|entry| entry.health() == NodeHealth::Up).count() * 2 > voters().count();
    let is_gone = seen.pods.get(&old_seat).is_none_or(Member::is_lifeless);
    let failing_over = || {
        let message = format_args!("Waiting for the cluster to replace the primary {}", names.pod(old_seat));
        Some(Vacancy::Wait(Progress::new(Reason::FailingOver, message)))
    };
    let mode = if has_majority { FailoverMode::Force } else { FailoverMode::Takeover };
    match (heir.me.synced, has_majority) {
        _ if old.health() == NodeHealth::Up => None,
        _ if is_forced(&heir) => promote(mode),
        (true, true) => failing_over(),
        (true, false) if is_gone => promote(mode),
        (false, _) if !seen.may_hold_data(names, old_seat) => promote(mode),
        _ => Some(Vacancy::Wait(waiting_for_data(cluster, old_seat, heir.pod))),
    }
}

fn waiting_for_data(cluster: &Cluster, away: Seat, best: &Member) -> Progress {
    let message = format!(
        "A shard has no primary until pod {} is back, as it may hold the newest data. To go on without that data: \
         kubectl annotate pod {} {REQUEST}=force-promote",
        cluster.situation.names.pod(away),
        best.name(),
    );
    Progress::new(Reason::WaitingForData, message)
}

pub fn fill(cluster: &Cluster) -> Stage {
    for set in &cluster.shards {
        if let Some(Vacancy::Fill(node, call)) = judge(cluster, *set) {
            let step = |operation| Step::Call { operation, node: node.pod.name().to_owned(), call };
            return announced(cluster.situation, OperationType::Appoint, node.pod, step);
        }
    }
    Continue(())
}

/// Why a shard that had a primary has none.
pub fn wait(cluster: &Cluster) -> Option<Progress> {
    cluster.shards.iter().find_map(|set| match judge(cluster, *set)? {
        Vacancy::Wait(progress) => Some(progress),
        Vacancy::Fill(..) => None,
    })
}
