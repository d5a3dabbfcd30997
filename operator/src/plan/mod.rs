//! Chooses the next step. Pure.
//!
//! Nothing that reaches a serving pod is published before it has been vetted, and a pod is deleted only after that
//! has been written to the status.

mod guards;
#[cfg(test)]
mod tests;
mod vetting;

use std::ops::ControlFlow::{self, Break, Continue};

use k8s_openapi::jiff::Timestamp;

use crate::{
    api::{Operation, OperationType, RedshankStatus, SecretKey},
    build::{self, Desired},
    manifest::Manifest,
    names::Names,
    observe::{Fault, Health, Member, Observed},
    progress::{Progress, Reason},
};

#[derive(Clone, Debug, PartialEq)]
pub enum Step {
    /// Change nothing, and say why.
    Hold(Progress),
    /// Create Secrets with new random values.
    Generate(Vec<SecretKey>),
    /// Apply these in order, or none of them if a dry run refuses one.
    Publish(Vec<Manifest>),
    /// Start the trial pod. Where that is forbidden, as by a quota, publish untried.
    TryImage {
        pod: Manifest,
        untried: Vec<Manifest>,
    },
    EndTrial,
    /// Write the operation to the status, and do no more.
    Announce(Operation),
    /// Delete the pod, so that its StatefulSet makes it anew.
    Restart {
        operation: Operation,
        save_first: bool,
    },
}

/// All that a plan is made from.
pub struct Situation<'a> {
    pub names: &'a Names,
    pub generation: Option<i64>,
    pub status: &'a RedshankStatus,
    pub desired: &'a Result<Desired, Progress>,
    pub seen: &'a Observed,
    pub now: Timestamp,
}

/// A stage either settles on the step, or has nothing to do.
type Stage<T = ()> = ControlFlow<Step, T>;

fn hold<T>(reason: Reason, message: impl std::fmt::Display) -> Stage<T> {
    Break(Step::Hold(Progress::new(reason, message)))
}

pub fn plan(situation: &Situation) -> Step {
    match stages(situation) {
        Break(step) => step,
        Continue(()) => Step::Hold(Progress::new(Reason::UpToDate, "The deployment matches its spec")),
    }
}

fn stages(situation: &Situation) -> Stage {
    let Situation { names, seen, .. } = situation;
    guards::names_are_ours(names, seen)?;
    publish(unmet(seen, &build::fixed(names)))?;
    let desired = match situation.desired {
        Ok(desired) => desired,
        Err(problem) => return Break(Step::Hold(problem.clone())),
    };
    guards::credentials_exist(names, desired, seen)?;

    let changes = unmet(seen, [&desired.config_map, &desired.stateful_set]);
    vetting::vet(situation, desired, &changes)?;
    publish(changes)?;

    let pod = present_pod(names, seen)?;
    if pod.revision() != Some(&desired.revision) {
        return restart(situation, desired, pod);
    }
    await_service(names, desired, pod)
}

fn unmet<'a>(seen: &Observed, wanted: impl IntoIterator<Item = &'a Manifest>) -> Vec<Manifest> {
    wanted.into_iter().filter(|manifest| !seen.meets(manifest)).cloned().collect()
}

fn publish(changes: Vec<Manifest>) -> Stage {
    if changes.is_empty() { Continue(()) } else { Break(Step::Publish(changes)) }
}

fn present_pod<'a>(names: &Names, seen: &'a Observed) -> Stage<&'a Member> {
    match &seen.pod {
        None => hold(
            Reason::WaitingForPod,
            format_args!("Waiting for StatefulSet {} to create pod {}", names.shard(), names.pod()),
        ),
        Some(pod) if pod.health == Health::Terminating => {
            hold(Reason::WaitingForPod, format_args!("Waiting for pod {} to stop", names.pod()))
        }
        Some(pod) => Continue(pod),
    }
}

fn restart(situation: &Situation, desired: &Desired, pod: &Member) -> Stage {
    let Situation { names, seen, status, .. } = situation;
    // Until its controller has seen the new template, a StatefulSet would make the old pod again.
    let stateful_set = seen.live(&desired.stateful_set);
    if stateful_set.is_none_or(|live| live.body["status"]["observedGeneration"].as_i64() < live.metadata.generation) {
        return hold(Reason::Applying, format_args!("Waiting for StatefulSet {} to take the change", names.shard()));
    }
    let save_first = desired.persistent && pod.health == Health::Serving;
    if save_first {
        guards::server_answers(names, seen)?;
    }
    let pod_uid = pod.metadata.uid.clone().unwrap_or_default();
    let operation = Operation { type_: OperationType::Restart, pod: names.pod(), pod_uid };
    if status.operation.as_ref() == Some(&operation) {
        Break(Step::Restart { operation, save_first })
    } else {
        Break(Step::Announce(operation))
    }
}

fn await_service(names: &Names, desired: &Desired, pod: &Member) -> Stage {
    let name = names.pod();
    let cause = match &pod.health {
        Health::Serving => return Continue(()),
        Health::Failing(Fault::Exited { code, output }) => match desired.config.blame_exit(output) {
            Some(complaint) => return hold(Reason::InvalidSetting, complaint),
            None => format!("the server exited with code {code}: {}", output.lines().last().unwrap_or_default()),
        },
        Health::Failing(Fault::ImagePull) => format!("cannot pull {}; check spec.image", desired.image),
        Health::Failing(Fault::OutOfMemory) => "it ran out of memory; raise spec.resources.limits.memory".to_owned(),
        Health::Failing(Fault::Unschedulable(why)) => {
            format!("no node fits spec.resources, spec.scheduling and spec.storage: {why}")
        }
        Health::Failing(Fault::Other(what)) => what.clone(),
        _ => return hold(Reason::WaitingForPod, format_args!("Waiting for pod {name} to start and load its data")),
    };
    hold(Reason::PodFailing, format_args!("Pod {name}: {cause}"))
}
