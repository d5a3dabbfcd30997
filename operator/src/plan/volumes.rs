//! Brings the servers' claims to the wanted size, and ties them to the resource if they are to go with it.

use std::ops::ControlFlow::{Break, Continue};

use k8s_openapi::{api::core::v1::PersistentVolumeClaim as Claim, apimachinery::pkg::api::resource::Quantity};
use kube::ResourceExt;
use serde_json::json;

use super::{Amendment, Situation, Stage, Step, hold, hold_for};
use crate::{
    api::{Storage, WhenDeleted},
    build::Desired,
    manifest::Kind,
    names::Seat,
    observe::{self, Fault, Health},
    progress::{Progress, Reason},
    quantity,
};

fn bytes(size: Option<&Quantity>) -> f64 {
    size.and_then(|size| quantity::parse(&size.0)).unwrap_or_default()
}

fn asked(claim: &Claim) -> Option<&Quantity> {
    claim.spec.as_ref()?.resources.as_ref()?.requests.as_ref()?.get("storage")
}

fn capacity(claim: &Claim) -> Option<&Quantity> {
    claim.status.as_ref()?.capacity.as_ref()?.get("storage")
}

fn class(claim: &Claim) -> Option<&String> {
    claim.spec.as_ref()?.storage_class_name.as_ref()
}

/// Without those that have been scaled away.
fn seated<'a>(situation: &Situation<'a>) -> impl Iterator<Item = (Seat, &'a Claim)> + use<'a> {
    let Situation { names, seen, .. } = *situation;
    let claims =
        seen.claims.iter().filter_map(|claim| Some((names.seat_of_claim(claim.metadata.name.as_ref()?)?, claim)));
    claims.filter(|(seat, _)| seen.size(names, seat.set) > Some(seat.ordinal))
}

/// The resource owns the claims itself. Were a StatefulSet to, deleting that by mistake would take the data.
pub fn tie<'a>(situation: &Situation<'a>, storage: &Storage) -> impl Iterator<Item = Amendment> + use<'a> {
    let (names, goes_along) = (situation.names, storage.when_deleted == Some(WhenDeleted::Delete));
    situation.seen.claims.iter().filter_map(move |claim| {
        let is_tied = claim.owner_references().iter().any(|owner| owner.uid == names.uid);
        (is_tied != goes_along).then_some(())?;
        let others = claim.owner_references().iter().filter(|owner| owner.uid != names.uid).cloned();
        let owners: Vec<_> = others.chain(goes_along.then(|| names.owner())).collect();
        let metadata = json!({"resourceVersion": claim.resource_version(), "ownerReferences": owners});
        Some(Amendment::of_metadata(Kind::PersistentVolumeClaim, &claim.metadata, metadata))
    })
}

/// Also the claim of a member that is down, since a full disk may be why. One with no volume cannot be changed yet.
pub fn grow<'a>(situation: &Situation<'a>, storage: &Storage) -> impl Iterator<Item = Amendment> + use<'a> {
    let (wanted, patch) =
        (bytes(Some(&storage.size)), json!({"spec": {"resources": {"requests": {"storage": storage.size}}}}));
    let small = seated(situation).filter(move |(_, claim)| capacity(claim).is_some() && bytes(asked(claim)) < wanted);
    small.map(move |(_, claim)| Amendment {
        kind: Kind::PersistentVolumeClaim,
        name: claim.name_any(),
        patch: patch.clone(),
    })
}

pub fn await_growth(situation: &Situation, storage: &Storage) -> Stage {
    let wanted = bytes(Some(&storage.size));
    let smallest = seated(situation).map(|(_, claim)| asked(claim)).min_by(|a, b| bytes(*a).total_cmp(&bytes(*b)));
    let larger = smallest.flatten().filter(|size| bytes(Some(size)) > wanted);
    hold_for(larger.map(|size| {
        Progress::invalid("spec.storage.size", format_args!("the volumes have {}, and cannot shrink", size.0))
    }))?;
    let Some((_, claim)) = seated(situation).find(|(_, claim)| bytes(capacity(claim)) < wanted) else {
        return Continue(());
    };
    let note = claim.status.as_ref().and_then(|status| status.conditions.as_ref()?.first()?.message.as_ref());
    let (name, note) = (claim.name_any(), note.map(|it| format!(": {it}")).unwrap_or_default());
    hold(Reason::GrowingVolumes, format_args!("Waiting for volume {name} to grow to {}{note}", storage.size.0))
}

/// The class of this seat's claim, if that waits for one that does not exist.
pub fn missing_class<'a>(situation: &Situation<'a>, seat: Seat) -> Option<&'a String> {
    let (_, claim) = seated(situation).find(|(other, claim)| *other == seat && !observe::may_hold_data(claim))?;
    class(claim).filter(|class| situation.seen.missing_classes.contains(*class))
}

/// Deletes a claim that an earlier resource of this name has left, that never got a volume, and that is of the wrong class.
pub fn drop_stillborn(situation: &Situation, desired: &Desired) -> Stage {
    let wanted = desired.spec.storage.as_ref().and_then(|storage| storage.storage_class_name.as_ref());
    for (seat, claim) in seated(situation).filter(|(_, claim)| !observe::may_hold_data(claim)) {
        // Admission may give a new claim another class, and would again.
        let set = situation.seen.stateful_set(situation.names, seat.set);
        let is_older = set.is_some_and(|set| claim.metadata.creation_timestamp < set.metadata.creation_timestamp);
        let is_wrong = is_older
            && match wanted {
                Some(wanted) => class(claim) != Some(wanted),
                None => missing_class(situation, seat).is_some(),
            };
        let pod =
            situation.seen.pods.get(&seat).filter(|pod| matches!(pod.health, Health::Failing(Fault::Unschedulable(_))));
        if let Some(pod) = pod.filter(|_| is_wrong && claim.metadata.deletion_timestamp.is_none()) {
            return Break(Step::DropClaim {
                name: claim.name_any(),
                version: claim.resource_version(),
                pod: pod.into(),
            });
        }
    }
    Continue(())
}
