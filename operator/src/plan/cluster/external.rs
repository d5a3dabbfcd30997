//! Keeps a Service for each seat while the spec asks for access from outside, and none otherwise.

use std::ops::ControlFlow::{Break, Continue};

use super::Cluster;
use crate::{
    build::{Sharding, external},
    manifest::Kind,
    names::Seat,
    plan::{Situation, Stage, Step, hold, publish, unmet},
    progress::Reason,
};

pub fn open(cluster: &Cluster, sharding: &Sharding) -> Stage {
    let Situation { names, seen, .. } = *cluster.situation;
    let Some(access) = &sharding.external_access else { return Continue(()) };
    publish(unmet(seen, cluster.seats().map(|seat| external::service(names, access, seat))))
}

/// The settings that one node has beside those of all.
pub fn announcement(situation: &Situation, seat: Seat) -> Option<String> {
    let Situation { names, seen, .. } = *situation;
    let desired = situation.desired.as_ref().ok()?;
    desired.sharding.as_ref()?.external_access.as_ref()?;
    let service = seen.objects.get(&(Kind::Service, names.external(seat)))?;
    external::announcement(&service.body, seen.pods.get(&seat)?.node_ip, desired.access.tls.is_some())
}

/// Last, so that a Service goes only when no node announces it.
pub fn settle(cluster: &Cluster, sharding: &Sharding) -> Stage {
    let Situation { names, seen, .. } = *cluster.situation;
    let wanted = || cluster.seats().filter(|_| sharding.external_access.is_some());
    let is_spare = |name: &str| names.seat_of_external(name).is_some_and(|seat| wanted().all(|other| other != seat));
    let spare: Vec<_> =
        seen.objects.keys().filter(|(kind, name)| *kind == Kind::Service && is_spare(name)).cloned().collect();
    if !spare.is_empty() {
        return Break(Step::Remove(spare));
    }
    match wanted().find(|seat| announcement(cluster.situation, *seat).is_none()) {
        Some(seat) => hold(Reason::NoAddress, format_args!("Service {} has no address yet", names.external(seat))),
        None => Continue(()),
    }
}
