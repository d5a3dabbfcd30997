//! What a run asks of the servers, in any topology.

use std::ops::ControlFlow::{Break, Continue};

use redshank_proto::v1::Role;
use serde_json::json;

use crate::{
    build::Desired,
    manifest::{digest, text_digest},
    names::{NEEDS_RESTART, Seat, Set, annotation},
    observe::Member,
    plan::{
        Members, Runbook, Situation, Stage, Step, fleet, guards, hold, hold_for, keep_up,
        quorum::{self, Shard},
        restore,
        roll::Electors,
    },
    progress::Reason,
};

fn servers<'a>(situation: &Situation<'a>) -> impl Iterator<Item = (Seat, &'a Member)> + use<'a> {
    situation.seen.pods.iter().filter(|(seat, _)| seat.set != Set::Sentinels).map(|(seat, pod)| (*seat, pod))
}

fn own_lines(situation: &Situation, seat: Seat, pod: &Member) -> String {
    fleet::whereabouts(situation, seat, pod) + quorum::own_line(situation, seat, pod)
}

fn has_file(situation: &Situation, desired: &Desired, seat: Seat, pod: &Member) -> bool {
    let text = format!("{}{}", desired.servers.config.text, own_lines(situation, seat, pod));
    pod.running().is_some_and(|status| status.config_digest == text_digest(text))
}

/// Publishes the file and offers it to each server that runs. Each pod is then marked, which has its kubelet bring the
/// mounted copy up to date at once. Of the StatefulSets, only those that are missing are applied.
pub fn configure(situation: &Situation, desired: &Desired) -> Stage {
    let Situation { names, seen, .. } = *situation;
    let missing = desired.fleets().filter(|fleet| seen.stateful_set(names, fleet.set).is_none());
    let sets = missing.map(|fleet| fleet.stateful_set(names, fleet.size));
    keep_up(seen, [desired.config_map.clone()].into_iter().chain(sets))?;

    let config = &desired.servers.config;
    let digest = config.digest();
    let revision = format!("restore-{}", &digest[..16]);
    let is_due = |(seat, pod): &(Seat, &Member)| {
        let is_done = has_file(situation, desired, *seat, pod) && pod.revision() == Some(&revision);
        pod.running().is_some() && !is_done && annotation(&pod.metadata, NEEDS_RESTART) != Some(&digest)
    };
    let offer = |(seat, pod): (Seat, &Member)| (pod.into(), own_lines(situation, seat, pod));
    let pods: Vec<_> = servers(situation).filter(is_due).map(offer).collect();
    if pods.is_empty() {
        return Continue(());
    }
    Break(Step::Configure { pods, config: config.clone(), revision: Some(revision) })
}

/// Waits until every server says that it has the file. A shard that is leaving is given none until the spec is frozen.
pub fn await_file(situation: &Situation, desired: &Desired) -> Stage {
    let mut servers = servers(situation).filter(|(seat, _)| desired.fleets().any(|fleet| fleet.set == seat.set));
    let Some((_, pod)) = servers.find(|(seat, pod)| !has_file(situation, desired, *seat, pod)) else {
        return Continue(());
    };
    guards::answers(pod)?;
    let name = pod.name();
    if annotation(&pod.metadata, NEEDS_RESTART) == Some(&desired.servers.config.digest()) {
        return hold(Reason::WaitingForPod, format_args!("Waiting for pod {name} to be restarted for its settings"));
    }
    hold(Reason::WaitingForPod, format_args!("Waiting for pod {name} to take the new settings"))
}

pub fn shards<'a>(runbook: &Runbook<'a>) -> Vec<Shard<'a>> {
    let situation = runbook.situation;
    match &runbook.members {
        Members::Lone => {
            vec![Shard { situation, set: Set::SERVERS, primary: situation.seen.pods.get(&Set::SERVERS.seat(0)) }]
        }
        Members::Group(group) => vec![group.shard()],
        Members::Cluster(cluster) => cluster.shards.iter().map(|set| cluster.shard(*set)).collect(),
    }
}

/// Each shard's primary, once every server does its part and no slot is on its way.
pub fn well<'a>(runbook: &Runbook<'a>) -> Stage<Vec<&'a Member>> {
    let situation = runbook.situation;
    hold_for(match &runbook.members {
        Members::Lone => fleet::pod_trouble(situation, Set::SERVERS.seat(0)),
        Members::Group(group) => group.worst(group.seats(Set::SERVERS)),
        Members::Cluster(cluster) => cluster.worst(cluster.seats()),
    })?;
    if let Members::Cluster(cluster) = &runbook.members
        && (cluster.move_under_way().is_some() || cluster.nodes.iter().any(|node| !node.view.open_slots.is_empty()))
    {
        return hold(Reason::WaitingForCluster, "Waiting for a move of slots to end");
    }
    let mut primaries = Vec::new();
    for shard in shards(runbook) {
        let Some(primary) = shard.primary.filter(|pod| pod.running().is_some() && pod.role() == Some(Role::Primary))
        else {
            let name = situation.names.set(shard.set);
            return hold(
                Reason::WaitingForPod,
                format_args!("Waiting for shard {name} to have a primary that answers"),
            );
        };
        primaries.push(primary);
    }
    Continue(primaries)
}

/// Waits until no replica has the data of before the load. A load begins an era, which a replica reaches only by a full sync.
pub fn await_replicas(runbook: &Runbook) -> Stage {
    let era = |pod: &Member| pod.replication().map(|it| it.era);
    for shard in shards(runbook) {
        let mut pods = runbook.situation.seen.members(shard.set).map(|(_, pod)| pod);
        if let Some(pod) = pods.find(|pod| era(pod) != shard.primary.and_then(era)) {
            return hold(Reason::WaitingForSync, format_args!("Waiting for pod {} to get the new data", pod.name()));
        }
    }
    Continue(())
}

/// The token of each one's last load, if that has ended whole.
pub fn loads<'a>(primaries: &[&'a Member]) -> Vec<Option<&'a str>> {
    let last = |pod: &&'a Member| pod.status()?.last_load.as_ref().filter(|it| it.is_whole).map(|it| it.token.as_str());
    primaries.iter().map(last).collect()
}

/// Changes if a primary restarts, is replaced or begins another load, or if a slot moves.
pub fn processes(primaries: &[&Member], loads: &[Option<&str>]) -> String {
    digest(json!([Vec::from_iter(primaries.iter().map(|pod| restore::identity(pod))), loads]))
}

/// The same, and also if a primary has lost its role and got it back.
pub fn terms(runbook: &Runbook, primaries: &[&Member], loads: &[Option<&str>]) -> String {
    let epochs: Vec<_> = match &runbook.members {
        Members::Lone => Vec::new(),
        Members::Group(group) => group.verdict.iter().map(|verdict| verdict.config_epoch).collect(),
        Members::Cluster(cluster) => {
            cluster.shards.iter().filter_map(|set| Some(cluster.primary(*set)?.me.config_epoch)).collect()
        }
    };
    digest(json!([processes(primaries, loads), epochs]))
}
