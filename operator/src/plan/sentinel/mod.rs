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

use super::{
    Situation, Stage, Step, announced, external, fleet, guards, hold, hold_for, publish,
    quorum::{self, Shard},
    requests, resize,
    roll::{self, Electors},
};
use crate::{
    api::{OperationType, Topology},
    build::{
        Desired, Fleet,
        config::{self, Config},
    },
    names::{NEEDS_RESTART, Seat, Set, annotation},
    observe::{Health, Member},
    progress::{Progress, Reason},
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

/// Sees to it that there is a primary which serves.
pub fn mend(group: &Group) -> Stage {
    vacancy::fill(group)?;
    quorum::recover(group.shard())
}

impl<'a> Electors<'a> for Group<'a> {
    fn shard(&self, _: Set) -> Shard<'a> {
        self.shard()
    }

    fn trouble(&self, seat: Seat) -> Option<Progress> {
        self.trouble(seat)
    }

    fn await_voters(&self, _: Set, _: &Member) -> Stage {
        // A replica is about to be needed if the primary is in any doubt.
        if let Some((_, primary)) = self.primary {
            hold_for((primary.health == Health::Terminating).then(|| fleet::stopping(primary)))?;
            guards::answers(primary)?;
        }
        hold_for(self.worst(self.seats(Set::Sentinels)))
    }

    fn holds_elections(&self, _: Set) -> bool {
        true
    }

    fn switch_over(&self, _: Set, to: Option<Seat>) -> Stage {
        switch_over(self, to)
    }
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
    fleet::configure(situation, servers)?;
    // A quorum that is meant for more sentinels waits for them.
    if size(group, sentinels) >= sentinels.size {
        fleet::configure(situation, sentinels)?;
    }
    external::open(situation)?;
    let primary = match vacancy::judge(group) {
        Vacancy::Filled(seat) => seat,
        Vacancy::Wait(progress) => return Break(Step::Hold(progress)),
        Vacancy::Appoint(..) => return vacancy::fill(group),
    };
    let pods = situation.seen.pods.iter().map(|(seat, pod)| (*seat, pod));
    requests::serve(situation, pods, primary, |seat| group.may_take_over(seat), |to| switch_over(group, to))?;
    quorum::readmit(group.shard(), servers)?;
    roll::shrink(group, desired, servers)?;
    scale_sentinels(group, sentinels)?;
    desired.fleets().try_for_each(|fleet| resize::resize(situation, desired, fleet))?;

    // The servers' roll needs the sentinels, so one that is down gets its change first.
    let is_down = |(_, pod): (Seat, &Member)| pod.health != Health::Serving && fleet::is_outdated(sentinels, pod);
    if situation.seen.members(Set::Sentinels).any(is_down) {
        roll_sentinels(group, sentinels)?;
    }
    roll::roll(group, desired, servers)?;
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

/// One at a time, so that the old majority and the new have a sentinel in common, and a pod that cannot start never
/// takes the majority away.
fn scale_sentinels(group: &Group, sentinels: &Fleet) -> Stage {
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
