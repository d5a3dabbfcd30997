//! *Chores* are the steps that depend on no member's health, and that nothing depends on. They are taken beside the main
//! step, so that neither holds up the other.

use serde_json::json;

use super::{Amendment, Runbook, Situation, Step, credentials, fleet, guards, in_place, restore, volumes};
use crate::{
    build::Desired,
    manifest::Kind,
    names::{SHAPE, Set, annotation},
    observe::Health,
};

/// So that the next main step does not wait for many.
const MOST_AMENDMENTS: usize = 24;

/// Argo CD takes whatever has an application's instance label and no owner for something to prune.
const KEPT: [(&str, &str); 2] =
    [("argocd.argoproj.io/sync-options", "Prune=false"), ("argocd.argoproj.io/compare-options", "IgnoreExtraneous")];

pub fn all(runbook: &Runbook) -> Vec<Step> {
    let situation @ &Situation { names, seen, .. } = runbook.situation;
    let (Ok(desired), true) = (situation.desired, guards::names_are_ours(names, seen).is_continue()) else {
        return Vec::new();
    };
    let storage = desired.spec.storage.iter();
    let claims = storage.flat_map(|storage| volumes::tie(situation, storage).chain(volumes::grow(situation, storage)));
    let marks = restore::marks(situation).into_iter().chain(marks(situation, desired));
    let groups = [marks.take(MOST_AMENDMENTS).collect(), claims.collect::<Vec<_>>()];
    let amendments = groups.into_iter().filter(|group| !group.is_empty()).map(Step::Amend);
    let connections = credentials::connect_users(situation, &desired.access).break_value();
    amendments.chain(connections).chain(changed_settings(situation)).chain(in_place::chore(runbook, desired)).collect()
}

fn marks(situation: &Situation, desired: &Desired) -> Vec<Amendment> {
    let Situation { names, seen, .. } = *situation;
    let mut changes = Vec::new();
    for fleet in desired.fleets() {
        let amendment = fleet.marks.amendment();
        for (_, pod) in seen.members(fleet.set).filter(|(_, pod)| pod.health != Health::Terminating) {
            changes.extend(amendment(&pod.metadata).map(|metadata| Amendment::of_pod(pod, metadata)));
            // A pod that an older operator made gets the right to be resized.
            if annotation(&pod.metadata, SHAPE).is_none() && fleet::is_same_pod(fleet, pod) {
                changes.push(Amendment::of_pod(pod, json!({"annotations": {SHAPE: fleet.revision.shape}})));
            }
        }
    }
    let (of_secrets, kept) = (names.inherited.amendment(), names.inherited.clone().annotated(&KEPT));
    for (secret, _) in seen.secrets.0.values().filter(|(it, _)| names.labelled(it) && names.owns(it)) {
        changes.extend(of_secrets(secret).map(|metadata| Amendment::of_metadata(Kind::Secret, secret, metadata)));
    }
    let of_claims = kept.amendment();
    for claim in seen.claims.iter().map(|claim| &claim.metadata) {
        changes.extend(of_claims(claim).map(|it| Amendment::of_metadata(Kind::PersistentVolumeClaim, claim, it)));
    }
    changes
}

fn changed_settings(situation: &Situation) -> Vec<Step> {
    let servers = situation.seen.pods.iter().filter(|(seat, _)| seat.set != Set::Sentinels);
    let changed = servers.filter_map(|(_, pod)| Some((pod, &pod.running()?.changed_settings)));
    let changed = changed.filter(|(_, names)| !names.is_empty());
    changed
        .map(|(pod, names)| Step::RestoreSettings { pod: pod.name().to_owned(), settings: names.join(", ") })
        .collect()
}
