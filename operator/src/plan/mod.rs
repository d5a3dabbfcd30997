//! Chooses the next step. Pure.
//!
//! Nothing that reaches a serving pod is published before it has been vetted, and a pod is deleted or a primary
//! changed only after that has been written to the status. Every topology publishes its spec in the same way, and has
//! a runbook of its own for bringing the pods to it.

pub mod cluster;
mod credentials;
mod external;
mod fleet;
mod guards;
pub mod quorum;
mod requests;
mod restore;
pub mod sentinel;
mod standalone;
mod step;
#[cfg(test)]
mod tests;
#[cfg(test)]
mod upkeep_tests;
mod vetting;
mod volumes;

use std::ops::ControlFlow::{self, Break, Continue};

use k8s_openapi::{apimachinery::pkg::api::resource::Quantity, jiff::Timestamp};

pub use fleet::pod_trouble;
pub use step::{PodRef, Step};

pub use crate::admin::ClusterCall;
use crate::{
    api::{Operation, OperationType, Outline, RedshankSpec, RedshankStatus, Sentinel, Topology},
    build::{self, Desired, Fleet},
    manifest::{Kind, Manifest},
    names::{Names, Set},
    observe::{Member, Observed},
    progress::{Progress, Reason},
    report,
};

/// What a plan needs to know of the operator itself.
#[derive(Clone, Debug, Default)]
pub struct Site {
    pub namespace: String,
    /// Its own image, which its Jobs run.
    pub job_image: String,
}

/// What follows from a spec, given how far the deployment has come.
pub fn desire(
    names: &Names,
    spec: RedshankSpec,
    default_image: &str,
    status: &RedshankStatus,
    seen: &Observed,
) -> Result<Desired, Progress> {
    let image = report::pinned_image(status, seen).unwrap_or(default_image);
    quorum::check(&spec)?;
    let spec = restore::effective(spec, status.restore_phase());
    let mut desired = build::desired(names, &spec, image, quorum::course(names, &spec, status, seen))?;
    desired.keep_claim_templates(|set| {
        let template = &seen.stateful_set(names, set)?.body["spec"]["volumeClaimTemplates"][0];
        Some(Quantity(template["spec"]["resources"]["requests"]["storage"].as_str()?.to_owned()))
    });
    Ok(desired)
}

/// All that a plan is made from.
pub struct Situation<'a> {
    pub site: &'a Site,
    pub names: &'a Names,
    pub generation: Option<i64>,
    pub status: &'a RedshankStatus,
    pub outline: Outline,
    pub desired: &'a Result<Desired, Progress>,
    pub seen: &'a Observed,
    pub now: Timestamp,
}

/// A stage either settles on the step, or has nothing to do.
type Stage<T = ()> = ControlFlow<Step, T>;

fn hold<T>(reason: Reason, message: impl std::fmt::Display) -> Stage<T> {
    Break(Step::Hold(Progress::new(reason, message)))
}

fn hold_for(trouble: Option<Progress>) -> Stage {
    trouble.map_or(Continue(()), |trouble| Break(Step::Hold(trouble)))
}

/// Takes a disruptive step only once the status names it.
fn announced<T>(
    situation: &Situation,
    type_: OperationType,
    pod: &Member,
    step: impl FnOnce(Operation) -> Step,
) -> Stage<T> {
    let operation = Operation { type_, pod: pod.name().to_owned(), pod_uid: pod.uid().to_owned() };
    let is_announced = situation.status.operation.as_ref() == Some(&operation);
    Break(if is_announced { step(operation) } else { Step::Announce(operation) })
}

pub fn plan(situation: &Situation) -> Step {
    match stages(situation) {
        Break(step) => step,
        Continue(()) => Step::Hold(Progress::new(Reason::UpToDate, "The deployment matches its spec")),
    }
}

fn stages(situation: &Situation) -> Stage {
    let Situation { names, seen, outline, .. } = situation;
    guards::names_are_ours(names, seen)?;
    let group = sentinel::Group::of(situation);
    group.as_ref().map_or(Continue(()), sentinel::label)?;
    let cluster = (outline.topology == Topology::Cluster).then(|| cluster::Cluster::of(situation));
    cluster.as_ref().map_or(Continue(()), cluster::label)?;
    if outline.paused {
        return hold(Reason::Paused, "Nothing is changed or repaired until spec.paused is removed");
    }
    restore::abandon(situation)?;
    publish(unmet(seen, build::fixed(names, *outline)))?;

    // A spec that is refused or has to wait must not leave the members without a primary.
    let published = publish_spec(situation);
    if let Break(Step::Hold(_)) = published {
        group.as_ref().map_or(Continue(()), sentinel::mend)?;
        cluster.as_ref().map_or(Continue(()), cluster::mend)?;
    }
    let desired = published?;
    let storage = desired.spec.storage.as_ref();
    storage.map_or(Continue(()), |storage| volumes::tie(situation, storage))?;
    let converged =
        match (group.as_ref().zip(desired.sentinels.as_ref()), cluster.as_ref().zip(desired.sharding.as_ref())) {
            (Some((group, sentinels)), _) => sentinel::converge(group, desired, sentinels),
            (_, Some((cluster, sharding))) => cluster::converge(cluster, desired, sharding),
            (None, None) => standalone::converge(situation, desired),
        };
    restore::proceed(situation, desired, converged)?;
    credentials::await_members(situation, &desired.access)?;
    storage.map_or(Continue(()), |storage| volumes::grow(situation, storage))
}

fn guard_network(situation: &Situation, desired: &Desired) -> Stage {
    let Situation { names, seen, site, .. } = *situation;
    let key = (Kind::NetworkPolicy, names.network_policy());
    match &desired.access.network_policy {
        Some(policy) => publish(unmet(seen, [build::network_policy(names, policy, &site.namespace)])),
        None if seen.objects.contains_key(&key) => Break(Step::Remove(vec![key])),
        None => Continue(()),
    }
}

fn publish_spec<'a>(situation: &Situation<'a>) -> Stage<&'a Desired> {
    let Situation { names, seen, outline, .. } = *situation;
    let desired = match situation.desired {
        Ok(desired) => desired,
        Err(problem) => return Break(Step::Hold(problem.clone())),
    };
    guards::members_stay_together(names, outline.topology, seen)?;
    guard_network(situation, desired)?;
    credentials::publish(situation, &desired.access)?;
    credentials::spread(situation, &desired.access)?;
    if outline.topology == Topology::Sentinel {
        sentinel::enrol(situation)?;
    }
    let sets = desired.fleets().map(|fleet| fleet.stateful_set(names, safe_size(situation, fleet)));
    let changes = unmet(seen, [desired.config_map.clone()].into_iter().chain(sets));
    vetting::vet(situation, desired, &changes)?;
    publish(changes)?;
    Continue(desired)
}

/// The size that a set can be given with no look at its members. More servers never harm, but fewer do, and so does
/// any sudden change to the number that makes a majority of sentinels.
fn safe_size(situation: &Situation, fleet: &Fleet) -> u32 {
    match situation.seen.size(situation.names, fleet.set) {
        Some(size) if fleet.set == Set::Sentinels => size.max(Sentinel::FEWEST),
        Some(size) if situation.outline.topology != Topology::Standalone => size.max(fleet.size),
        _ => fleet.size,
    }
}

fn unmet(seen: &Observed, wanted: impl IntoIterator<Item = Manifest>) -> Vec<Manifest> {
    wanted.into_iter().filter(|manifest| !seen.meets(manifest)).collect()
}

fn publish(changes: Vec<Manifest>) -> Stage {
    if changes.is_empty() { Continue(()) } else { Break(Step::Publish(changes)) }
}
