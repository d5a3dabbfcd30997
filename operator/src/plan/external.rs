//! Keeps a Service for each seat while the spec asks for access from outside, and none otherwise.

use std::ops::ControlFlow::{Break, Continue};

use super::{Situation, Stage, Step, hold, keep_up};
use crate::{
    api::{ExternalAccess, Topology},
    build::external,
    manifest::Kind,
    names::{Seat, Set},
    progress::Reason,
};

fn access<'a>(situation: &Situation<'a>) -> Option<&'a ExternalAccess> {
    situation.desired.as_ref().ok()?.spec.external_access.as_ref()
}

/// Those that are to have a Service.
fn seats(situation: &Situation) -> Vec<Seat> {
    access(situation).map(|_| situation.seen.all_seats(situation.names)).unwrap_or_default()
}

fn address(situation: &Situation, seat: Seat) -> Option<(String, u64)> {
    let Situation { names, seen, .. } = *situation;
    let service = seen.objects.get(&(Kind::Service, names.external(seat)))?;
    external::address(&service.body, seen.pods.get(&seat).and_then(|pod| pod.node_ip))
}

pub fn open(situation: &Situation) -> Stage {
    let (Situation { names, seen, .. }, Some(access)) = (situation, access(situation)) else { return Continue(()) };
    keep_up(seen, seats(situation).into_iter().map(|seat| external::service(names, access, seat)))
}

/// The settings that give clients other addresses than the members use. A node announces itself, and a sentinel everybody.
pub fn announcement(situation: &Situation, seat: Seat) -> Option<String> {
    let Situation { names, seen, .. } = *situation;
    let public = |seat: Seat| match access(situation) {
        Some(_) => address(situation, seat),
        None => names.cluster_domain.as_ref().map(|_| (names.for_clients(names.host(seat)), seat.set.port().into())),
    };
    if seat.set == Set::Sentinels {
        let addresses = seen.all_seats(names).into_iter().filter_map(|seat| Some((seat, public(seat)?)));
        return Some(external::client_addresses(names, addresses));
    }
    let desired = situation.desired.as_ref().ok().filter(|desired| desired.spec.topology == Topology::Cluster)?;
    Some(match access(situation) {
        Some(_) => external::announcement(public(seat)?, desired.access.encryption.mode),
        None => format!("cluster-announce-hostname {}\n", public(seat)?.0),
    })
}

/// Last, so that a Service goes only when no member announces it.
pub fn settle(situation: &Situation) -> Stage {
    let (Situation { names, seen, .. }, wanted) = (situation, seats(situation));
    let is_spare = |name: &str| names.seat_of_external(name).is_some_and(|seat| !wanted.contains(&seat));
    let spare: Vec<_> =
        seen.objects.keys().filter(|(kind, name)| *kind == Kind::Service && is_spare(name)).cloned().collect();
    if !spare.is_empty() {
        return Break(Step::Remove(spare));
    }
    match wanted.into_iter().find(|seat| address(situation, *seat).is_none()) {
        Some(seat) => hold(Reason::NoAddress, format_args!("Service {} has no address yet", names.external(seat))),
        None => Continue(()),
    }
}
