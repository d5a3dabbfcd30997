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

use k8s_openapi::apimachinery::pkg::apis::meta::v1::{ObjectMeta, OwnerReference};
use serde_json::json;

pub use files::{identity, load_token};

use super::{Amendment, Situation, Stage, Step, guards, hold};
use crate::{
    api::{Outline, RedshankSpec, RestorePhase, RestoreStatus, Topology},
    build::Desired,
    manifest::Kind,
    names::{Names, RESTORED, Set, annotation},
    observe::Observed,
    progress::{Progress, Reason},
};

/// The spec as it counts at this point of a restore.
pub fn effective(mut spec: RedshankSpec, phase: Option<RestorePhase>) -> RedshankSpec {
    if spec.restore.is_some() && phase != Some(RestorePhase::Complete) {
        spec.external_access = None;
    }
    spec.restore.take_if(|_| !RestorePhase::is_loading(phase));
    if spec.topology != Topology::Cluster && spec.restore.as_ref().is_some_and(|restore| restore.live.is_some()) {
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

/// The objects that stand for the data: the claims, or with no disks the first StatefulSet.
pub fn bearers<'a>(names: &Names, seen: &'a Observed) -> Vec<(Kind, &'a ObjectMeta)> {
    let diskless = seen.stateful_set(names, Set::SERVERS).filter(|_| !seen.has_volumes(names, Set::SERVERS));
    match diskless {
        Some(live) => vec![(Kind::StatefulSet, &live.metadata)],
        None => seen.claims.iter().map(|claim| (Kind::PersistentVolumeClaim, &claim.metadata)).collect(),
    }
}

/// Whether one of those is not on its way out, as with an earlier resource of this name.
pub fn stays(names: &Names, bearer: &ObjectMeta) -> bool {
    let is_anothers = |owner: &OwnerReference| owner.kind == names.owner().kind && owner.uid != names.uid;
    bearer.deletion_timestamp.is_none() && !bearer.owner_references.iter().flatten().any(is_anothers)
}

/// Records a restore where its data is, as the status can be lost.
pub fn marks(situation: &Situation) -> Vec<Amendment> {
    let Situation { names, seen, outline, status, .. } = *situation;
    let Some(digest) = outline.restore.as_deref().filter(|_| !RestorePhase::is_loading(status.restore_phase())) else {
        return Vec::new();
    };
    let unmarked = bearers(names, seen).into_iter().filter(|(_, it)| annotation(it, RESTORED) != Some(digest));
    unmarked.map(|(kind, it)| Amendment::of_metadata(kind, it, json!({"annotations": {RESTORED: digest}}))).collect()
}

/// The status of a restore that those marks show to have been carried out. Some claims that are left over do not, nor
/// do any that are on their way out.
pub fn recall(names: &Names, outline: &Outline, seen: &Observed) -> Option<RestoreStatus> {
    let bearers = bearers(names, seen);
    let has = |name: String| bearers.iter().any(|(_, it)| it.name.as_ref() == Some(&name));
    let is_whole = has(names.set(Set::SERVERS)) || outline.shard_sets().all(|set| has(names.claim(set.seat(0))));
    let is_marked = bearers.iter().all(|(_, it)| annotation(it, RESTORED) == outline.restore.as_deref());
    (is_whole && is_marked && bearers.iter().all(|(_, it)| stays(names, it)))
        .then(|| RestoreStatus { phase: RestorePhase::Complete, ..RestoreStatus::default() })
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
            let remedy = "To keep them, remove spec.restore; to restore, delete this resource and its volumes first";
            servers_are_empty(situation, remedy)?;
            record(RestoreStatus::default(), Reason::Restoring, "Beginning the restore")
        }
        (Some(status), Some(restore)) => match &restore.live {
            Some(source) => live::copy(situation, source, status),
            None => files::load(situation, desired, restore, status),
        },
        // No server takes a load by now, so this is the last look that is needed.
        (Some(status), None) if files::is_overwritten(situation) => record(
            RestoreStatus { phase: RestorePhase::Loading, keys: None, ..status.clone() },
            Reason::Restoring,
            "Loading again, as a primary has taken another load",
        ),
        (Some(_), None) if situation.seen.restore_job.is_some() => remove_job(situation),
        (Some(status), None) => record(
            RestoreStatus { phase: RestorePhase::Complete, ..status.clone() },
            Reason::Applying,
            "Opening the Services",
        ),
    }
}

fn servers_are_empty(situation: &Situation, remedy: &str) -> Stage {
    for (_, pod) in situation.seen.pods.iter().filter(|(seat, _)| seat.set != Set::Sentinels) {
        match guards::answers(pod)?.keys {
            Some(0) => {}
            None => hold(Reason::WaitingForPod, format_args!("Waiting for pod {} to count its keys", pod.name()))?,
            Some(_) => hold(
                Reason::RestoreFailed,
                format_args!("spec.restore: pod {} holds keys already. {remedy}", pod.name()),
            )?,
        }
    }
    Continue(())
}
