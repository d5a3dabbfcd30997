//! Turns the setting `durability` on and off under running servers.
//!
//! | | First | Then | Last |
//! |---|---|---|---|
//! | On | the replicas, live | the file | the primaries |
//! | Off | the file | the primaries | the replicas |
//!
//! So the file says `quorum` before any quorum is founded, and a primary that restarts cannot come back without it. A
//! server that is to differ from the file gets one more line of its own. How far things have come is read from the file
//! and the servers.

use std::ops::ControlFlow::{Break, Continue};

use redshank_proto::v1::{Quorum, QuorumState, Role};

use super::Shard;
use crate::{
    api::{Durability, RedshankSpec, RedshankStatus, Topology},
    build::{Course, Desired, config},
    manifest::text_digest,
    names::{Names, Seat, Set},
    observe::{Member, Observed},
    plan::{Situation, Stage, Step, fleet, hold, hold_for},
    progress::{Progress, Reason},
    secrets::users,
};

/// As the CRD does, since the installed one can be older than the operator.
pub fn check(spec: &RedshankSpec) -> Result<(), Progress> {
    if spec.durability != Some(Durability::Quorum) {
        return Ok(());
    }
    if spec.topology == Topology::Standalone {
        return Err(Progress::invalid("spec.durability", "Quorum needs topology Sentinel or Cluster"));
    }
    if spec.replica_count() < Durability::FEWEST_REPLICAS {
        return Err(Progress::invalid("spec.replicas", "must be 2 or more for durability Quorum"));
    }
    let is_off = |name: &&str| config::setting(spec, name).is_some_and(|value| value.eq_ignore_ascii_case("no"));
    ["replica-read-only", "slave-read-only"].into_iter().find(is_off).map_or(Ok(()), |name| {
        Err(Progress::new(Reason::InvalidSetting, format_args!("spec.settings.{name}: cannot be no with a quorum")))
    })
}

/// What is wanted, and what the file is to say for now. A restore needs `async` until its data is in.
pub fn course(names: &Names, spec: &RedshankSpec, status: &RedshankStatus, seen: &Observed) -> Course {
    let wanted = spec.durability.filter(|_| spec.restore.is_none()).unwrap_or_default();
    let is_filed = seen.published_config(names).is_some_and(config::has_quorum);
    let has_quorum = match wanted {
        Durability::Quorum => {
            let is_new = seen.stateful_set(names, Set::SERVERS).is_none();
            // The file may have been damaged.
            let is_in_effect = status.durability == Some(wanted) || seen.pods.values().any(Member::is_in_a_quorum);
            is_filed || is_new || is_in_effect || is_prepared(names, seen)
        }
        // A shard that is leaving takes no settings, and its slots can only move to another quorum.
        Durability::Async => {
            let is_leaving = |seat: &Seat| seat.set >= Set::Shard(spec.shards.unwrap_or(1));
            let must_stay = |(seat, pod): (&Seat, &Member)| {
                pod.is_in_a_quorum() && (is_leaving(seat) || pod.quorum().is_some_and(lacks_majority))
            };
            is_filed && seen.pods.iter().any(must_stay)
        }
    };
    Course { wanted, filed: if has_quorum { Durability::Quorum } else { Durability::Async } }
}

fn lacks_majority(quorum: &Quorum) -> bool {
    matches!(quorum.state(), QuorumState::Waiting | QuorumState::Lost)
}

/// Whether every primary could found its quorum at once, and every server lets the others call it.
fn is_prepared(names: &Names, seen: &Observed) -> bool {
    let acl = seen.secrets.get(&names.credentials_secret(), users::acl_file(Set::SERVERS)).unwrap_or_default();
    let digest = text_digest(acl);
    let has_users = |seat| {
        let status = seen.pods.get(&seat).and_then(Member::running);
        status.is_some_and(|status| status.users_digest.is_empty() || status.users_digest == digest)
    };
    let is_ready = |set| can_found(seen, set) && seen.seats(names, set).all(has_users);
    users::allows_quorum(acl) && seen.shards(names).into_iter().all(is_ready)
}

fn can_found(seen: &Observed, set: Set) -> bool {
    let is_founder = |pod: &Member| {
        let is_linked = pod.role() == Some(Role::Replica) && pod.replication().is_some_and(|it| it.linked);
        is_linked && pod.running().is_some() && pod.quorum().is_some()
    };
    seen.members(set).filter(|(_, pod)| is_founder(pod)).count() >= Durability::FEWEST_REPLICAS as usize
}

/// Whether the members need the right to call each other. A server that has no quorums would not start with that rule,
/// so a running deployment gets it only once one of its servers has taken the setting.
pub fn is_in_use(situation: &Situation) -> bool {
    let Situation { names, seen, desired, .. } = *situation;
    desired.as_ref().is_ok_and(|desired| desired.durability.filed == Durability::Quorum)
        || seen.published_config(names).is_some_and(config::has_quorum)
        || seen.pods.values().any(|pod| pod.quorum().is_some())
}

/// The line by which this server is to differ from the file, if any.
pub fn own_line(situation: &Situation, seat: Seat, pod: &Member) -> &'static str {
    let Ok(Desired { durability: course, .. }) = situation.desired else { return "" };
    if seat.set == Set::Sentinels {
        return "";
    }
    let members = || situation.seen.members(seat.set).map(|(_, pod)| pod);
    let is_founded = members().any(Member::is_in_a_quorum);
    let primaries = || members().filter(|pod| pod.role() == Some(Role::Primary));
    let has_it = pod.quorum().is_some();
    let is_to_have_it = match (course.filed, pod.role()) {
        (Durability::Quorum, Some(Role::Primary)) => {
            let is_promised = situation.status.durability == Some(Durability::Quorum);
            has_it || is_founded || is_promised || can_found(situation.seen, seat.set)
        }
        (Durability::Quorum, _) => true,
        // Without a majority it may lack acknowledged writes, and must not begin to serve.
        (Durability::Async, Some(Role::Primary)) => {
            is_founded && pod.quorum().is_some_and(|quorum| quorum.state() != QuorumState::Serving)
        }
        (Durability::Async, _) => {
            let keeps_it = has_it && (course.wanted == Durability::Quorum || primaries().next().is_none());
            keeps_it || primaries().any(|primary| primary.quorum().is_some())
        }
    };
    let durability = if is_to_have_it { Durability::Quorum } else { Durability::Async };
    if durability == course.filed { "" } else { config::durability_line(durability) }
}

/// The first step of turning it on. It follows every other change, so the servers have their last image and number.
pub fn prepare(situation: &Situation, desired: &Desired) -> Stage {
    if desired.durability != (Course { wanted: Durability::Quorum, filed: Durability::Async }) {
        return Continue(());
    }
    let lacking =
        situation.seen.pods.iter().filter(|(_, pod)| pod.role() == Some(Role::Replica) && pod.quorum().is_none());
    let offer = |(seat, pod): (&Seat, &Member)| {
        (pod.into(), fleet::whereabouts(situation, *seat, pod) + config::durability_line(Durability::Quorum))
    };
    let pods: Vec<_> = lacking.map(offer).collect();
    if pods.is_empty() {
        return hold(Reason::WaitingForQuorum, "Waiting for the servers to let each other vote");
    }
    Break(Step::Configure { pods, config: desired.servers.config.clone(), revision: None })
}

/// Waits until the shard does what the file says: it serves and all its seats count, or its primary has no quorum.
pub fn await_setting(shard: Shard, desired: &Desired) -> Stage {
    hold_for(shard.outage())?;
    let name = shard.situation.names.set(shard.set);
    match (desired.durability.filed, shard.serving()) {
        (Durability::Quorum, Some(_)) => {
            hold_for(shard.seats().find(|seat| !shard.is_current(*seat)).map(|seat| shard.uncounted(seat)))
        }
        (Durability::Quorum, None) => {
            hold(Reason::WaitingForQuorum, format_args!("Waiting for shard {name} to found its quorum"))
        }
        (Durability::Async, Some(_)) if desired.fleets().any(|fleet| fleet.set == shard.set) => {
            hold(Reason::WaitingForQuorum, format_args!("Waiting for shard {name} to end its quorum"))
        }
        (Durability::Async, _) => Continue(()),
    }
}
