//! Brings the servers' claims to the wanted size, and ties them to the resource if they are to go with it.

use std::ops::ControlFlow::{Break, Continue};

use k8s_openapi::api::core::v1::PersistentVolumeClaim;
use kube::ResourceExt;
use serde_json::{Value, json};

use super::{Situation, Stage, Step, hold};
use crate::{
    api::{Storage, WhenDeleted},
    build::DATA_VOLUME,
    progress::{Progress, Reason},
    quantity,
};

fn bytes(size: &Value) -> f64 {
    size.as_str().and_then(quantity::parse).unwrap_or_default()
}

/// The resource owns the claims itself. Were a StatefulSet to, deleting that by mistake would take the data.
pub fn tie(situation: &Situation, storage: &Storage) -> Stage {
    let (names, goes_along) = (situation.names, storage.when_deleted == Some(WhenDeleted::Delete));
    let change = |claim: &PersistentVolumeClaim| {
        let (ours, others): (Vec<_>, Vec<_>) =
            claim.owner_references().iter().partition(|owner| owner.uid == names.uid);
        let mut own = names.metadata("")["ownerReferences"][0].take();
        own["controller"] = json!(false);
        let owners: Value = others.iter().map(|owner| json!(owner)).chain(goes_along.then_some(own)).collect();
        let metadata = json!({"resourceVersion": claim.resource_version(), "ownerReferences": owners});
        (ours.is_empty() == goes_along).then(|| (claim.name_any(), json!({"metadata": metadata})))
    };
    amend(claims(situation).filter_map(change).collect())
}

fn claims<'a>(situation: &Situation<'a>) -> impl Iterator<Item = &'a PersistentVolumeClaim> {
    let is_data = |claim: &&PersistentVolumeClaim| claim.name_any().starts_with(&format!("{DATA_VOLUME}-"));
    situation.seen.claims.iter().filter(is_data)
}

fn amend(changes: Vec<(String, Value)>) -> Stage {
    if changes.is_empty() { Continue(()) } else { Break(Step::AmendClaims(changes)) }
}

/// Only the claims of pods that exist, as a volume may need its pod to finish growing.
pub fn grow(situation: &Situation, storage: &Storage) -> Stage {
    let Situation { names, seen, .. } = *situation;
    let is_in_use = |claim: &&PersistentVolumeClaim| {
        names.seat(&claim.name_any()[DATA_VOLUME.len() + 1..]).is_some_and(|seat| seen.pods.contains_key(&seat))
    };
    let claims: Vec<_> = claims(situation).filter(is_in_use).map(|claim| (claim.name_any(), json!(claim))).collect();
    let (wanted, asked) =
        (bytes(&json!(storage.size)), |claim: &Value| bytes(&claim["spec"]["resources"]["requests"]["storage"]));
    if !claims.is_empty() && claims.iter().all(|(_, claim)| asked(claim) > wanted) {
        let size = claims[0].1["spec"]["resources"]["requests"]["storage"].as_str().unwrap_or_default();
        return Break(Step::Hold(Progress::invalid(
            "spec.storage.size",
            format_args!("the volumes have {size}, and cannot shrink"),
        )));
    }
    let request = json!({"spec": {"resources": {"requests": {"storage": storage.size}}}});
    amend(
        claims
            .iter()
            .filter(|(_, claim)| asked(claim) < wanted)
            .map(|(name, _)| (name.clone(), request.clone()))
            .collect(),
    )?;
    let Some((name, claim)) = claims.iter().find(|(_, claim)| bytes(&claim["status"]["capacity"]["storage"]) < wanted)
    else {
        return Continue(());
    };
    let note = claim["status"]["conditions"][0]["message"].as_str().map(|it| format!(": {it}")).unwrap_or_default();
    hold(Reason::GrowingVolumes, format_args!("Waiting for volume {name} to grow to {}{note}", storage.size.0))
}
