//! What to do while there is no primary. The sentinels fill the place wherever they can. Where they cannot, the
//! operator names the newest copy, and it knows which that is only when every member that may hold data has answered.

use std::{cmp::Reverse, ops::ControlFlow::Continue};

use redshank_proto::v1::{AppointRequest, Role, SentinelGroup};

use super::Group;
use crate::{
    api::OperationType,
    names::{REQUEST, Seat, Set},
    observe::Member,
    plan::{Situation, Stage, Step, announced, fleet, requests::Request, roll::Electors},
    progress::{Progress, Reason},
};

pub enum Vacancy<'a> {
    Filled(Seat),
    Appoint(Seat, &'a Member),
    Wait(Progress),
}

pub fn judge<'a>(group: &Group<'a>) -> Vacancy<'a> {
    if let (Some(verdict), Some((seat, pod))) = (group.verdict, group.primary)
        && (pod.answer.is_ok() || !verdict.primary_down)
    {
        return Vacancy::Filled(seat);
    }
    let Some((_, view)) = group.candidate() else {
        let absent = group.seats(Set::Sentinels).filter_map(|seat| fleet::pod_trouble(group.situation, seat));
        let problem = fleet::worst(absent).filter(|trouble| trouble.reason.is_problem());
        let message = "Waiting for a quorum of sentinels, without which no primary is chosen";
        return Vacancy::Wait(problem.unwrap_or_else(|| Progress::new(Reason::WaitingForSentinels, message)));
    };
    if let Some((seat, pod)) = running(group).find(|(_, pod)| Request::on(pod) == Some(Request::ForcePromote)) {
        return Vacancy::Appoint(seat, pod);
    }
    if !view.primary.is_empty() && sentinels_will_act(group, view) {
        let old = view.primary.split('.').next().unwrap_or_default();
        let message = format_args!("Waiting for the sentinels to replace the primary {old}");
        return Vacancy::Wait(Progress::new(Reason::FailingOver, message));
    }
    cold_start(group)
}

fn sentinels_will_act(group: &Group, view: &SentinelGroup) -> bool {
    let has_heir = |view: &SentinelGroup| view.replicas.iter().any(|replica| replica.promotable);
    // With no replica fit to take over, there is no point in waiting for them to notice.
    let mut current = group.views.iter().filter(|(_, other)| other.config_epoch >= view.config_epoch);
    current.any(|(_, view)| has_heir(view)) || (!view.primary_down && group.primary.is_some())
}

fn running<'a>(group: &Group<'a>) -> impl Iterator<Item = (Seat, &'a Member)> + use<'a> {
    let Situation { names, seen, .. } = *group.situation;
    let size = seen.size(names, Set::SERVERS).unwrap_or_default();
    group.servers().filter(move |(seat, pod)| seat.ordinal < size && pod.running().is_some())
}

fn cold_start<'a>(group: &Group<'a>) -> Vacancy<'a> {
    let Situation { names, seen, .. } = *group.situation;
    // A primary that has outlived the sentinels' memory, or that was Standalone, has every write.
    if let Some((seat, pod)) = group.primary.filter(|(_, pod)| pod.running().is_some()) {
        return Vacancy::Appoint(seat, pod);
    }
    let newest = running(group).max_by_key(|(seat, pod)| (age(pod), Reverse(*seat)));
    let mut seats = group.seats(Set::SERVERS).chain(group.servers().map(|(seat, _)| seat));
    let away = seats.find(|seat| running(group).all(|(other, _)| other != *seat) && seen.may_hold_data(names, *seat));
    match (newest, away) {
        (Some((seat, pod)), None) => Vacancy::Appoint(seat, pod),
        (Some((_, pod)), Some(away)) => {
            // Most such waits are for a pod that is just starting, and are no cause for alarm.
            let is_loading = seen.pods.get(&away).is_some_and(|away| away.answer.is_ok());
            let message = format!(
                "No primary is chosen until pod {} is back, as it may hold the newest data. To go on without that \
                 data: kubectl annotate pod {} {REQUEST}=force-promote",
                names.pod(away),
                pod.name(),
            );
            Vacancy::Wait(Progress::new(
                if is_loading { Reason::WaitingForPod } else { Reason::WaitingForData },
                message,
            ))
        }
        (None, _) => {
            let trouble = group.worst(group.seats(Set::SERVERS));
            Vacancy::Wait(trouble.unwrap_or_else(|| Progress::new(Reason::WaitingForPod, "Waiting for a server")))
        }
    }
}

/// Greater for a newer copy. Having keys settles a tie between copies that have no history, as after an AOF's load.
fn age(pod: &Member) -> (u64, u64, bool, bool, bool) {
    let (era, offset, was_primary) = pod.replication().map_or((0, 0, false), |it| (it.era, it.offset, it.was_primary));
    let has_keys = pod.status().is_some_and(|status| status.keys != Some(0));
    (era, offset, was_primary, pod.role() == Some(Role::Primary), has_keys)
}

pub fn fill(group: &Group) -> Stage {
    let (Vacancy::Appoint(seat, pod), Some((sentinel, view))) = (judge(group), group.candidate()) else {
        return Continue(());
    };
    let request = AppointRequest {
        group: view.name.clone(),
        primary: group.situation.names.host(seat),
        run_id: pod.status().map(|status| status.run_id.clone()).unwrap_or_default(),
        above_epoch: group.epoch(),
    };
    let sentinel = sentinel.name().to_owned();
    announced(group.situation, OperationType::Appoint, pod, |operation| Step::Appoint { operation, sentinel, request })
}
