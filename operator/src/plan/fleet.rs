//! What the runbooks share: labels, rosters, and bringing a StatefulSet's pods to their revision.

use std::ops::ControlFlow::{Break, Continue};

use redshank_proto::v1::{self, Role, SetRosterRequest};
use serde_json::json;

use super::{Situation, Stage, Step, announced, external, guards, hold, hold_for, quorum, resize, volumes};
use crate::{
    admission,
    api::{Operation, OperationType},
    build::{Fleet, config},
    manifest::{digest, text_digest},
    names::{MOUNTS_TLS, NEEDS_RESTART, POD_REVISION, Seat, Set, annotation},
    observe::{Fault, Health, Member},
    progress::{Progress, Reason},
};

/// Labels each server, given whether it is a primary. An old primary loses its label before a new one gets it.
pub fn label<'a>(servers: impl Iterator<Item = (&'a Member, bool)>) -> Stage {
    let change = |(pod, is_primary): (&Member, bool)| {
        let role = match pod.role() {
            _ if is_primary => Some("primary"),
            Some(Role::Replica) => Some("replica"),
            None if pod.role_label() == Some("replica") => Some("replica"),
            _ => None,
        };
        (pod.role_label() != role).then(|| (pod.into(), role))
    };
    let mut changes: Vec<_> = servers.filter_map(change).collect();
    changes.sort_by_key(|(_, role)| *role == Some("primary"));
    if changes.is_empty() { Continue(()) } else { Break(Step::Label(changes)) }
}

/// The roster is the seats of the StatefulSets, so a member leaves it when it is scaled away and at no other time.
pub fn tell_roster(situation: &Situation, sets: &[Set]) -> Stage {
    let Situation { names, seen, .. } = *situation;
    let seats = || sets.iter().flat_map(|set| seen.seats(names, *set));
    let member = |seat: Seat| v1::Member {
        host: names.host(seat),
        ip: seen.pods.get(&seat).and_then(|pod| pod.ip).map(|ip| ip.to_string()).unwrap_or_default(),
        port: seat.set.port().into(),
    };
    let revision = digest(seats().map(member).map(|member| json!([member.host, member.ip])).collect());
    let is_behind = |pod: &&Member| pod.status().is_some_and(|status| status.roster_revision != revision);
    let behind = seats().filter_map(|seat| seen.pods.get(&seat)).filter(is_behind);
    let pods: Vec<_> = behind.map(|pod| pod.name().to_owned()).collect();
    if pods.is_empty() {
        return Continue(());
    }
    let (sentinels, servers) = seats().map(member).partition(|member| member.port == u32::from(Set::Sentinels.port()));
    Break(Step::SetRoster { pods, roster: SetRosterRequest { revision, servers, sentinels } })
}

pub fn has_revision(fleet: &Fleet, pod: &Member) -> bool {
    pod.revision() == Some(&fleet.revision.whole)
}

fn needs_restart(fleet: &Fleet, pod: &Member) -> bool {
    annotation(&pod.metadata, NEEDS_RESTART) == Some(&fleet.config.digest())
}

/// Whether it has the CPU, the memory and all else that a server cannot take by itself.
pub fn is_same_pod(fleet: &Fleet, pod: &Member) -> bool {
    annotation(&pod.metadata, POD_REVISION) == Some(&fleet.revision.pod)
}

/// Whether only a new pod can match the spec. A configuration that differs because the operator is newer never counts.
pub fn is_outdated(fleet: &Fleet, pod: &Member) -> bool {
    let is_failing = matches!(pod.health, Health::Failing(_)) && pod.answer.is_err();
    (!is_same_pod(fleet, pod) && !resize::is_possible(fleet, pod))
        || (fleet.needs_tls_mounts && annotation(&pod.metadata, MOUNTS_TLS).is_none())
        || (!has_revision(fleet, pod) && (is_failing || needs_restart(fleet, pod)))
}

/// The settings that tell one member where it is.
pub fn whereabouts(situation: &Situation, seat: Seat, pod: &Member) -> String {
    const ZONE: &str = "availability-zone";
    let is_free = situation.desired.as_ref().is_ok_and(|desired| config::setting(&desired.spec, ZONE).is_none());
    let zone = pod.zone.as_ref().filter(|_| is_free && seat.set != Set::Sentinels);
    let zone = zone.map(|zone| format!("{ZONE} {}\n", config::quote(zone)));
    external::announcement(situation, seat).unwrap_or_default() + &zone.unwrap_or_default()
}

/// Offers the configuration to each running pod that lacks it. The digest is asked of the server, because a container
/// can restart with a file that its kubelet has not brought up to date.
pub fn configure(situation: &Situation, fleet: &Fleet) -> Stage {
    let offer = |(seat, pod): (Seat, &Member)| {
        let own = whereabouts(situation, seat, pod) + quorum::own_line(situation, seat, pod);
        let is_in_effect = pod.running()?.config_digest == text_digest(format!("{}{own}", fleet.config.text));
        let differs = !has_revision(fleet, pod) || !is_in_effect;
        let must_wait = is_outdated(fleet, pod) || needs_restart(fleet, pod) || resize::comes_first(fleet, pod);
        (differs && !must_wait).then(|| (pod.into(), own))
    };
    let pods: Vec<_> = situation.seen.members(fleet.set).filter_map(offer).collect();
    if pods.is_empty() {
        return Continue(());
    }
    Break(Step::Configure { pods, config: fleet.config.clone(), revision: Some(fleet.revision.whole.clone()) })
}

/// Reports a pod that serves with old settings, because it cannot be told of the new.
pub fn await_settings(situation: &Situation, fleet: &Fleet) -> Stage {
    let Some((_, pod)) = situation.seen.members(fleet.set).find(|(_, pod)| !has_revision(fleet, pod)) else {
        return Continue(());
    };
    guards::answers(pod)?;
    hold(Reason::WaitingForPod, format_args!("Waiting for pod {} to take the new settings", pod.name()))
}

/// Until its controller has seen the new template, a StatefulSet would make the old pod again.
fn await_template(situation: &Situation, fleet: &Fleet) -> Stage {
    let Situation { names, seen, .. } = situation;
    let stateful_set = seen.stateful_set(names, fleet.set);
    if stateful_set.is_none_or(|live| live.body["status"]["observedGeneration"].as_i64() < live.metadata.generation) {
        let name = names.set(fleet.set);
        return hold(Reason::Applying, format_args!("Waiting for StatefulSet {name} to take the change"));
    }
    Continue(())
}

pub fn restart<T>(situation: &Situation, fleet: &Fleet, pod: &Member, save_first: bool) -> Stage<T> {
    if pod.health == Health::Terminating {
        return Break(Step::Hold(stopping(pod)));
    }
    await_template(situation, fleet)?;
    if save_first {
        guards::answers(pod)?;
    }
    announced(situation, OperationType::Restart, pod, |operation| Step::Restart { operation, save_first })
}

/// An outdated pod with no process has nothing to lose, and the change may be its cure.
pub fn replace_lifeless(situation: &Situation, fleet: &Fleet) -> Stage {
    let mut pods = situation.seen.members(fleet.set).map(|(_, pod)| pod);
    let Some(pod) = pods.find(|pod| pod.is_lifeless() && pod.health != Health::Terminating && is_outdated(fleet, pod))
    else {
        return Continue(());
    };
    await_template(situation, fleet)?;
    let operation = Operation { type_: OperationType::Restart, pod: pod.name().into(), pod_uid: pod.uid().into() };
    Break(Step::Restart { operation, save_first: false })
}

/// The pod that a roll takes next, with `last` at the end. A roll stops at any member in trouble, unless that is an
/// outdated one that does not serve anyway.
pub fn next_to_roll<'a>(
    situation: &Situation<'a>,
    fleet: &Fleet,
    last: Option<Seat>,
    trouble: impl Fn(Seat) -> Option<Progress>,
) -> Stage<Option<(Seat, &'a Member)>> {
    let Situation { names, seen, .. } = *situation;
    let outdated = |seat: &Seat| seen.pods.get(seat).filter(|pod| is_outdated(fleet, pod));
    let seats = || seen.seats(names, fleet.set);
    let mut queue: Vec<_> = seats().rev().filter_map(|seat| Some((seat, outdated(&seat)?))).collect();
    let counts = |pod: &Member| pod.quorum().is_some_and(|quorum| quorum.counts);
    queue.sort_by_key(|(seat, pod)| (Some(*seat) == last, pod.health == Health::Serving, counts(pod)));
    let Some(&(next, pod)) = queue.first() else { return Continue(None) };

    let is_idle = pod.health != Health::Serving;
    let must_be_well = |seat: &Seat| if is_idle { outdated(seat).is_none() } else { Some(*seat) != last };
    hold_for(worst(seats().filter(must_be_well).filter_map(trouble)))?;
    Continue(Some((next, pod)))
}

/// The first trouble that needs a person, or else the first about a pod, of which the others tend to be effects.
pub fn worst(troubles: impl Iterator<Item = Progress>) -> Option<Progress> {
    troubles.min_by_key(|trouble| (!trouble.reason.is_problem(), trouble.reason != Reason::WaitingForPod))
}

pub fn stopping(pod: &Member) -> Progress {
    Progress::new(Reason::WaitingForPod, format_args!("Waiting for pod {} to stop", pod.name()))
}

/// Why a seat has no pod that is Ready.
pub fn pod_trouble(situation: &Situation, seat: Seat) -> Option<Progress> {
    let (name, desired) = (situation.names.pod(seat), situation.desired.as_ref().ok());
    let Some(pod) = situation.seen.pods.get(&seat) else {
        if let Some((_, refusal)) = situation.seen.refused_pod.as_ref().filter(|(set, _)| *set == seat.set) {
            let field = admission::field_of_pod(refusal, seat.set == Set::Sentinels);
            let message = format_args!("Pod {name} is refused; change {field}, or what refuses it: {refusal}");
            return Some(Progress::new(Reason::PodFailing, message));
        }
        let message = format!("Waiting for StatefulSet {} to create pod {name}", situation.names.set(seat.set));
        return Some(Progress::new(Reason::WaitingForPod, message));
    };
    let resources = if seat.set == Set::Sentinels { "spec.sentinel.resources" } else { "spec.resources" };
    let cause = match &pod.health {
        Health::Serving => return None,
        Health::Terminating => return Some(stopping(pod)),
        Health::Failing(Fault::Exited { code, output }) => {
            if let Some(complaint) = desired.and_then(|desired| desired.servers.config.blame_exit(output)) {
                return Some(Progress::new(Reason::InvalidSetting, complaint));
            }
            format!("the server exited with code {code}: {}", output.lines().last().unwrap_or_default())
        }
        Health::Failing(Fault::ImagePull) => {
            format!("cannot pull {}; check spec.image", desired.map_or("its image", |desired| &desired.image))
        }
        Health::Failing(Fault::OutOfMemory) => format!("it ran out of memory; raise {resources}.limits.memory"),
        Health::Failing(Fault::Unschedulable(_)) if let Some(class) = volumes::missing_class(situation, seat) => {
            format!(
                "spec.storage.storageClassName: there is no StorageClass {class}. Create it, or delete this resource and apply it with another"
            )
        }
        Health::Failing(Fault::Unschedulable(why)) => {
            format!("no node fits {resources}, spec.scheduling and spec.storage: {why}")
        }
        Health::Failing(Fault::Other(what)) => what.clone(),
        Health::Starting | Health::Finished | Health::Evicted => {
            let data = if seat.set == Set::Sentinels { "" } else { " and load its data" };
            return Some(Progress::new(Reason::WaitingForPod, format_args!("Waiting for pod {name} to start{data}")));
        }
    };
    Some(Progress::new(Reason::PodFailing, format_args!("Pod {name}: {cause}")))
}
