//! Gives a new deployment its first data.
//!
//! Until that is complete its Services reach no pod and it is not Ready. The servers let their data be replaced only
//! while the status says Loading, and that begins only if none of them holds a key. A quorum is founded after
//! that, and before the restore is complete.

mod files;
mod live;
#[cfg(test)]
mod tests;

use std::ops::ControlFlow::{Break, Continue};

use super::{Situation, Stage, Step, guards, hold};
use crate::{
    api::{RedshankSpec, RestorePhase, RestoreStatus, Topology},
    build::Desired,
    manifest::Kind,
    names::Set,
    progress::{Progress, Reason},
};

/// The spec as it counts at this point of a restore.
pub fn effective(mut spec: RedshankSpec, phase: Option<RestorePhase>) -> RedshankSpec {
    if spec.restore.is_some() && phase != Some(RestorePhase::Complete) {
        spec.external_access = None;
    }
    spec.restore.take_if(|_| !RestorePhase::is_loading(phase));
    if spec.restore.as_ref().is_some_and(|restore| restore.live.is_some()) {
        (spec.topology, spec.replicas, spec.sentinel) = (Topology::Standalone, None, None);
    }
    spec
}

fn record<T>(status: RestoreStatus, reason: Reason, message: impl std::fmt::Display) -> Stage<T> {
    Break(Step::Record(Some(status), Progress::new(reason, message)))
}

fn remove_job<T>(situation: &Situation) -> Stage<T> {
    Break(Step::Remove(vec![(Kind::Job, situation.names.restore_job())]))
}

/// Ends a restore that the spec no longer asks for.
pub fn abandon(situation: &Situation) -> Stage {
    match situation.status.restore_phase() {
        None | Some(RestorePhase::Complete) => Continue(()),
        Some(_) if situation.outline.closed => Continue(()),
        Some(_) if situation.seen.restore_job.is_some() => remove_job(situation),
        Some(_) => Break(Step::Record(None, Progress::new(Reason::Applying, "The restore is given up"))),
    }
}

/// `converged` is what the topology's runbook makes of the members. The restore goes on only when that is nothing.
pub fn proceed(situation: &Situation, desired: &Desired, converged: Stage) -> Stage {
    if !situation.outline.closed {
        return converged;
    }
    let (status, restore) = (situation.status.restore.as_ref(), desired.spec.restore.as_ref());
    if let (Break(Step::Hold(wait)), Some(status), Some(restore)) = (&converged, status, restore)
        && wait.reason.is_routine()
    {
        // A server that loads is not Ready, which is no news.
        match &restore.live {
            Some(_) => live::describe(situation, status)?,
            None => files::await_job(situation, status)?,
        }
    }
    converged?;
    match (status, restore) {
        (None, _) => {
            servers_are_empty(situation)?;
            record(RestoreStatus::default(), Reason::Restoring, "Beginning the restore")
        }
        (Some(status), Some(restore)) => match &restore.live {
            Some(source) => live::copy(situation, source, status),
            None => files::load(situation, desired, restore, status),
        },
        (Some(_), None) if situation.seen.restore_job.is_some() => remove_job(situation),
        (Some(status), None) => record(
            RestoreStatus { phase: RestorePhase::Complete, ..status.clone() },
            Reason::Applying,
            "Opening the Services",
        ),
    }
}

fn servers_are_empty(situation: &Situation) -> Stage {
    for (_, pod) in situation.seen.pods.iter().filter(|(seat, _)| seat.set != Set::Sentinels) {
        match guards::answers(pod)?.keys {
            Some(0) => {}
            None => hold(Reason::WaitingForPod, format_args!("Waiting for pod {} to count its keys", pod.name()))?,
            Some(_) => {
                let remedy =
                    "To keep them, remove spec.restore; to restore, delete this resource and its volumes first";
                hold(
                    Reason::RestoreFailed,
                    format_args!("spec.restore: pod {} holds keys already. {remedy}", pod.name()),
                )?
            }
        }
    }
    Continue(())
}
