//! The runbook of a primary, its replicas and their sentinels.
//!
//! The sentinels alone change roles. The operator follows them with labels, tells them who the members are, and asks
//! them for a switchover before it takes a primary's pod away.

mod group;
#[cfg(test)]
mod tests;
mod vacancy;

use std::{
    cmp::Ordering,
    ops::ControlFlow::{Break, Continue},
};

use redshank_proto::v1::SwitchoverRequest;

pub use group::Group;

use super::{Situation, Stage, Step, announced, external, fleet, guards, hold, hold_for, publish, quorum, requests};
use crate::{
    api::{OperationType, Topology},
    build::{
        Desired, Fleet,
        config::{self, Config},
    },
    names::{NEEDS_RESTART, Seat, Set, annotation},
    observe::{Health, Member},
    progress::Reason,
};
use vacancy::Vacancy;

/// Keeps the Services on the right pods.
pub fn label(group: &Group) -> Stage {
    fleet::label(group.servers().map(|(seat, pod)| (pod, group.is_primary(seat))))
}

/// Makes a running Standalone server a member before it gets company, so that it stays the primary and keeps its data
/// even with no disk. The rest of the new spec comes later, since a part of that may need a restart.
pub fn enrol(situation: &Situation) -> Stage {
    let Situation { names, seen, .. } = *situation;
    let standalone =
        seen.published_config(names).filter(|text| config::split_tail(names, text).0 == Topology::Standalone);
    let (Some(text), None, Some(pod)) = (standalone, seen.stateful_set(names, Set::Sentinels), seen.examiner()) else {
        return Continue(());
    };
    let config = Config::enrolled(names, text);
    if guards::answers(pod)?.config_digest == config.digest() {
        return Continue(());
    }
    if annotation(&pod.metadata, NEEDS_RESTART) == Some(&config.digest()) {
        let cause = "has not restarted for an earlier change, and cannot get sentinels until it has: delete it";
        return hold(Reason::InvalidSpec, format_args!("spec.topology: pod {} {cause}", pod.name()));
    }
    Break(Step::Configure { pods: vec![(pod.into(), String::new())], config, revision: None })
}

/// What the members need whatever the spec says: to know of each other, and a primary.
pub fn mend(group: &Group) -> Stage {
    fleet::tell_roster(group.situation, &[Set::SERVERS, Set::Sentinels])?;
    vacancy::fill(group)?;
    quorum::recover(group.shard())
}

/// Moves the primary's role to `to`, or to the replica that a sentinel chooses.
fn switch_over(group: &Group, to: Option<Seat>) -> Stage {
    let names = group.situation.names;
    requests::back_off(group.situation)?;
    let is_busy = group.views.iter().any(|(_, view)| view.failing_over);
    let (Some((from, pod)), Some((sentinel, view)), false) = (group.primary, group.candidate(), is_busy) else {
        return hold(Reason::WaitingForSentinels, "Waiting for the sentinels to be ready for a switchover");
    };
    // A sentinel does not know who counts in a quorum.
    let shard = group.shard();
    let heir = || shard.seats().find(|seat| *seat != from && shard.quorum().is_some() && shard.may_take_over(*seat));
    let to = to.or_else(heir).map(|seat| names.host(seat)).unwrap_or_default();
    let request = SwitchoverRequest { group: view.name.clone(), from: names.host(from), to };
    let sentinel = sentinel.name().to_owned();
    let step = |operation| Step::Switchover { operation, sentinel, request };
    announced(group.situation, OperationType::Switchover, pod, step)
}

/// Brings the members to a spec that has been published.
pub fn converge(group: &Group, desired: &Desired, sentinels: &Fleet) -> Stage {
    let (situation, servers) = (group.situation, &desired.servers);
    desired.fleets().try_for_each(|fleet| fleet::replace_lifeless(situation, fleet))?;
    mend(group)?;
    fleet::configure(situation, servers)?;
    // A quorum that is meant for more sentinels waits for them.
    if size(group, sentinels) >= sentinels.size {
        fleet::configure(situation, sentinels)?;
    }
    external::open(situation)?;
    let (primary, pod) = match vacancy::judge(group) {
        Vacancy::Filled(seat, pod) => (seat, pod),
        Vacancy::Wait(progress) => return Break(Step::Hold(progress)),
        Vacancy::Appoint(..) => return vacancy::fill(group),
    };
    let pods = situation.seen.pods.iter().map(|(seat, pod)| (*seat, pod));
    let is_fit = |seat| group.trouble(seat).is_none() && group.shard().may_take_over(seat);
    requests::serve(situation, pods, primary, is_fit, |to| switch_over(group, to))?;
    quorum::readmit(group.shard(), servers)?;
    shrink_servers(group, desired, primary)?;
    resize_sentinels(group, sentinels)?;

    // The servers' roll needs the sentinels, so one that is down gets its change first.
    let is_down = |(_, pod): (Seat, &Member)| pod.health != Health::Serving && fleet::is_outdated(sentinels, pod);
    if situation.seen.members(Set::Sentinels).any(is_down) {
        roll_sentinels(group, sentinels)?;
    }
    roll_servers(group, desired, (primary, pod))?;
    hold_for(group.worst(group.seats(Set::SERVERS)))?;
    roll_sentinels(group, sentinels)?;
    hold_for(group.worst(group.seats(Set::Sentinels)))?;
    quorum::await_setting(group.shard(), desired)?;
    desired.fleets().try_for_each(|fleet| await_rest(group, fleet))?;
    quorum::prepare(situation, desired)?;
    external::settle(situation)
}

fn size(group: &Group, fleet: &Fleet) -> u32 {
    group.situation.seen.size(group.situation.names, fleet.set).unwrap_or_default()
}

/// Servers go only when all that stay are in sync and one of those is the primary.
fn shrink_servers(group: &Group, desired: &Desired, primary: Seat) -> Stage {
    let servers = &desired.servers;
    let staying = (0..servers.size).map(|ordinal| servers.set.seat(ordinal));
    if size(group, servers) <= servers.size
        || group.worst(staying).is_some()
        || !quorum::dismiss(group.shard(), desired, servers)?
    {
        return Continue(());
    }
    if primary.ordinal >= servers.size {
        return switch_over(group, Some(servers.set.seat(0)));
    }
    publish(vec![servers.stateful_set(group.situation.names, servers.size)])
}

/// One at a time, so that the old majority and the new have a sentinel in common, and a pod that cannot start never
/// takes the majority away.
fn resize_sentinels(group: &Group, sentinels: &Fleet) -> Stage {
    let now = size(group, sentinels);
    let next = match now.cmp(&sentinels.size) {
        Ordering::Less => now + 1,
        Ordering::Equal => return Continue(()),
        Ordering::Greater => now - 1,
    };
    if group.worst((0..now.min(next)).map(|ordinal| sentinels.set.seat(ordinal))).is_some() {
        return Continue(());
    }
    publish(vec![sentinels.stateful_set(group.situation.names, next)])
}

/// Replicas go first. The primary then hands over, and is restarted as the last of them.
fn roll_servers(group: &Group, desired: &Desired, (primary, primary_pod): (Seat, &Member)) -> Stage {
    let (situation, servers) = (group.situation, &desired.servers);
    let Some((seat, pod)) = fleet::next_to_roll(situation, servers, Some(primary), |seat| group.trouble(seat))? else {
        return Continue(());
    };
    // A replica is about to be needed if the primary is in any doubt.
    if primary_pod.health == Health::Terminating {
        return Break(Step::Hold(fleet::stopping(primary_pod)));
    }
    guards::answers(primary_pod)?;
    hold_for(group.worst(group.seats(Set::Sentinels)))?;
    group.shard().spare(seat)?;
    let is_alone = size(group, servers) == 1;
    if seat == primary && !is_alone {
        return switch_over(group, None);
    }
    fleet::restart(situation, servers, pod, is_alone && desired.persistent)
}

fn roll_sentinels(group: &Group, sentinels: &Fleet) -> Stage {
    match fleet::next_to_roll(group.situation, sentinels, None, |seat| group.trouble(seat))? {
        Some((_, pod)) => fleet::restart(group.situation, sentinels, pod, false),
        None => Continue(()),
    }
}

fn await_rest(group: &Group, fleet: &Fleet) -> Stage {
    let mut members = group.situation.seen.members(fleet.set);
    hold_for(members.find(|(seat, _)| seat.ordinal >= fleet.size).map(|(_, pod)| fleet::stopping(pod)))?;
    fleet::await_settings(group.situation, fleet)
}
