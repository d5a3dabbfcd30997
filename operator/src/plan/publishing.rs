//! Brings the objects to their manifests.

use std::ops::ControlFlow::{Break, Continue};

use super::{Situation, Stage, Step, credentials, guards, sentinel, vetting};
use crate::{
    api::{Sentinel, Topology},
    build::{self, Desired, Fleet},
    manifest::{Kind, Manifest},
    names::Set,
    observe::Observed,
};

pub fn publish_spec<'a>(situation: &Situation<'a>) -> Stage<&'a Desired> {
    let Situation { names, seen, outline, .. } = *situation;
    valid(situation)?;
    guards::members_stay_together(names, outline.topology, seen)?;
    let desired = publish_access(situation)?;
    if outline.topology == Topology::Sentinel {
        sentinel::enrol(situation)?;
    }
    let sets = desired.fleets().map(|fleet| fleet.stateful_set(names, safe_size(situation, fleet)));
    let changes = unmet(seen, [desired.config_map.clone()].into_iter().chain(sets))?;
    vetting::vet(situation, desired, &changes)?;
    publish(changes)?;
    Continue(desired)
}

fn valid<'a>(situation: &Situation<'a>) -> Stage<&'a Desired> {
    situation.desired.as_ref().map_or_else(|problem| Break(Step::Hold(problem.clone())), Continue)
}

/// The part of the spec that says who may connect.
pub fn publish_access<'a>(situation: &Situation<'a>) -> Stage<&'a Desired> {
    let desired = valid(situation)?;
    guard_network(situation, desired)?;
    credentials::publish(situation, &desired.access)?;
    credentials::spread(situation, &desired.access)?;
    Continue(desired)
}

fn guard_network(situation: &Situation, desired: &Desired) -> Stage {
    let Situation { names, seen, site, .. } = *situation;
    let key = (Kind::NetworkPolicy, names.network_policy());
    match &desired.access.network_policy {
        Some(policy) => keep_up(seen, [build::network_policy(names, policy, &site.namespace)]),
        None if seen.objects.contains_key(&key) => Break(Step::Remove(vec![key])),
        None => Continue(()),
    }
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

/// Those that would change their objects, once the API server has spoken about each.
fn unmet(seen: &Observed, wanted: impl IntoIterator<Item = Manifest>) -> Stage<Vec<Manifest>> {
    let (mut changes, mut doubts) = (Vec::new(), Vec::new());
    for manifest in wanted {
        let live = seen.objects.get(&manifest.key());
        match (seen.verdicts.on(&manifest, live), live) {
            (Some(true), _) => {}
            (None, Some(live)) => doubts.push((manifest, live.fingerprint.clone())),
            _ => changes.push(manifest),
        }
    }
    if doubts.is_empty() { Continue(changes) } else { Break(Step::Verify(doubts)) }
}

pub fn keep_up(seen: &Observed, wanted: impl IntoIterator<Item = Manifest>) -> Stage {
    publish(unmet(seen, wanted)?)
}

pub fn publish(changes: Vec<Manifest>) -> Stage {
    if changes.is_empty() { Continue(()) } else { Break(Step::Publish(changes)) }
}
