//! Changes the CPU and memory of running pods, one at a time. A pod that Kubernetes will not resize is left to the roll.
//!
//! `maxmemory` stays below the limit throughout: it is lowered before the pod shrinks, and raised after it has grown.

use std::ops::ControlFlow::{Break, Continue};

use k8s_openapi::jiff::Timestamp;
use redshank_proto::v1::Role;
use serde_json::json;

use super::{Amendment, Situation, Stage, Step, fleet, hold};
use crate::{
    build::{Desired, Fleet},
    names::{POD_REVISION, RESIZE_REFUSED, SHAPE, Seat, annotation},
    observe::{Health, Member},
    progress::Reason,
};

/// The seconds that a kubelet is given.
const PATIENCE: i64 = 60;

/// What stands for the revision of a pod whose resize has been asked for.
pub fn asked(revision: &str, now: Timestamp) -> String {
    format!("{revision}/{}", now.as_second())
}

fn asked_at(fleet: &Fleet, pod: &Member) -> Option<i64> {
    annotation(&pod.metadata, POD_REVISION)?.strip_prefix(&fleet.revision.pod)?.strip_prefix('/')?.parse().ok()
}

/// Whether a resize could make it the pod that is wanted.
pub fn is_possible(fleet: &Fleet, pod: &Member) -> bool {
    annotation(&pod.metadata, SHAPE) == Some(&fleet.revision.shape)
        && annotation(&pod.metadata, RESIZE_REFUSED) != Some(&fleet.revision.pod)
        && !pod.is_lifeless()
        && pod.health != Health::Terminating
}

fn shrinks(fleet: &Fleet, pod: &Member) -> bool {
    fleet.memory_limit().zip(pod.sizing.memory_limit).is_some_and(|(wanted, present)| wanted < present)
}

/// Whether the new settings must wait for the resize.
pub fn comes_first(fleet: &Fleet, pod: &Member) -> bool {
    !fleet::is_same_pod(fleet, pod) && !shrinks(fleet, pod)
}

pub fn resize(situation: &Situation, desired: &Desired, fleet: &Fleet) -> Stage {
    let Situation { names, seen, .. } = *situation;
    let due = seen
        .members(fleet.set)
        .rev()
        .filter(|(_, pod)| !fleet::is_same_pod(fleet, pod) && !fleet::is_outdated(fleet, pod));
    let Some((seat, pod)) =
        due.min_by_key(|(_, pod)| (pod.health == Health::Serving, pod.role() == Some(Role::Primary)))
    else {
        return Continue(());
    };
    // As a roll does, it stops at the first member that the change has harmed.
    let is_unwell = |other: Seat| {
        other != seat && seen.pods.get(&other).is_none_or(|it| it.health != Health::Serving || it.answer.is_err())
    };
    if shrinks(fleet, pod) && asked_at(fleet, pod).is_none() && seen.seats(names, fleet.set).any(is_unwell) {
        return Continue(());
    }
    let (name, revision) = (pod.name(), &fleet.revision.pod);
    let conclude =
        |key: &str| Break(Step::Amend(vec![Amendment::of_pod(pod, json!({"annotations": {key: revision}}))]));
    let is_too_full = pod.status().zip(fleet.memory_limit()).is_some_and(|(it, limit)| it.used_memory_bytes >= limit);
    match asked_at(fleet, pod) {
        Some(_) if !pod.sizing.is_pending => conclude(POD_REVISION),
        Some(at) if pod.sizing.is_infeasible || situation.now.as_second() >= at + PATIENCE => conclude(RESIZE_REFUSED),
        Some(_) => hold(Reason::Resizing, format_args!("Resizing pod {name} in place")),
        None if shrinks(fleet, pod) && !fleet::has_revision(fleet, pod) => {
            hold(Reason::WaitingForPod, format_args!("Waiting for pod {name} to take the new settings"))
        }
        None if is_too_full && desired.is_a_cache() => {
            hold(Reason::WaitingForPod, format_args!("Waiting for pod {name} to evict what will not fit"))
        }
        None if is_too_full => conclude(RESIZE_REFUSED),
        None => Break(Step::Resize { pod: pod.into(), amounts: fleet.amounts(), revision: revision.clone() }),
    }
}
