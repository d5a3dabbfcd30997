//! Works out a resource's next status, and the events that the change deserves. Pure.

mod archive;
mod quorum;

use k8s_openapi::{
    apimachinery::pkg::apis::meta::v1::Condition,
    jiff::{SignedDuration, Timestamp},
};
use kube::runtime::events::Event;
use redshank_proto::v1::{ReplicaLink, Role};

use crate::{
    api::{Failure, Measure, MemberStatus, RedshankStatus, Refusal, TlsMode},
    build::config,
    names::{Seat, Set, selecting},
    observe::{Health, Member, Observed},
    plan::{
        self, Members, Plan, Runbook, Situation, Step,
        cluster::{Cluster, slots},
        encryption,
        sentinel::Group,
    },
    progress::{Progress, Reason},
    secrets::users::Ledger,
    status::{self, Standing, event, time},
};

/// A switchover pauses writes and a move takes a snapshot, so one that fails is not tried again at once.
const BACKOFF: SignedDuration = SignedDuration::from_secs(10);

/// The image to use while the spec names none, once one has run. Without it, a new operator would restart the pods.
pub fn pinned_image<'a>(status: &'a RedshankStatus, seen: &'a Observed) -> Option<&'a str> {
    status.default_image.as_deref().or_else(|| seen.pods.values().find_map(Member::default_image))
}

/// What has come of a plan.
pub struct Outcome<'a> {
    plan: &'a Plan,
    /// Of the main step.
    own: Progress,
    /// Of the step that is most worth reporting.
    pub shown: Progress,
    ended: Timestamp,
}

impl<'a> Outcome<'a> {
    /// `each` is in the order of the plan's steps.
    pub fn of(plan: &'a Plan, each: &[Progress], ended: Timestamp) -> Self {
        let own = each.first().cloned().unwrap_or_else(Progress::applying);
        Self { plan, shown: each.iter().cloned().fold(own.clone(), Progress::beside), own, ended }
    }
}

pub fn status(runbook: &Runbook, outcome: &Outcome) -> RedshankStatus {
    let situation @ &Situation { names, status: old, seen, .. } = runbook.situation;
    let step = &outcome.plan.step;
    let mut status = match &runbook.members {
        Members::Cluster(cluster) => of_cluster(cluster, step, &outcome.own),
        Members::Group(group) => of_one_shard(situation, Some(group), step),
        Members::Lone => of_one_shard(situation, None, step),
    };
    status.observed_generation = situation.generation;
    status.restore = old.restore.clone();
    status.restores = old.restores.clone();
    let (stage, published) =
        (encryption::stage(names, situation.outline.tls, old, seen), encryption::published(names, seen));
    status.tls = Some(stage).filter(|_| published.iter().chain([&stage]).any(|it| it.mode != TlsMode::None));
    for step in outcome.plan.steps() {
        match step {
            Step::Record(restore, _) => status.restore.clone_from(restore),
            Step::Log(log, _) => status.restores = Some((**log).clone()),
            Step::Encrypt(next) => status.tls = Some(*next),
            _ => {}
        }
    }
    conclude(situation, outcome, &mut status);
    let (archive, archiving) = archive::status(situation, outcome.own.reason);
    status.archive = archive;
    status.conditions.extend(archiving);
    remember(situation, outcome, &mut status);
    status.old_passwords_expire = match situation.desired {
        Ok(desired) => {
            Ledger::published(names, &seen.secrets).expiries(desired.access.grace(situation.now)).max().map(time)
        }
        Err(_) => old.old_passwords_expire.clone(),
    };
    let version = seen.examiner().and_then(Member::status).map(|status| status.version.clone());
    status.version = version.or_else(|| old.version.clone());
    let default_image = match situation.desired {
        Ok(desired) if outcome.own.reason == Reason::UpToDate => {
            desired.image_is_default.then_some(desired.image.as_str())
        }
        _ => pinned_image(old, seen),
    };
    status.default_image = default_image.map(str::to_owned);
    status
}

/// Completes the conditions, of which the status has the members' readiness.
fn conclude(situation: &Situation, outcome: &Outcome, status: &mut RedshankStatus) {
    let (old, reason) = (&situation.status.conditions, outcome.shown.reason);
    let unready = |reason: &str, message: &str| {
        vec![condition(situation, RedshankStatus::READY, (false, reason.into(), message.into()))]
    };
    if situation.outline.closed {
        status.conditions = unready("Restoring", "The Services reach no pod until spec.restore is carried out");
    } else if status.lockout().is_some()
        || situation.seen.published_config(situation.names).is_some_and(config::has_lockout)
    {
        // The file counts too, since a backup begins on Ready alone and the status can be lost.
        status.conditions = unready("Restoring", "Clients are refused while a RedshankRestore replaces the data");
    } else if reason == Reason::Hibernating {
        // Helm and Flux would wait for a Ready that is False to change.
        status.conditions.clear();
    } else if plan::is_asleep(situation) {
        status.conditions = unready("Hibernating", "The pods are stopped for spec.hibernate");
    }
    let progressing = progressing(situation, &outcome.plan.step, &outcome.shown);
    let standing = match &progressing.reason {
        _ if reason.is_done() || reason == Reason::Paused => Standing::Settled,
        name if Reason::STALLING.iter().any(|reason| reason.name() == *name) => Standing::Stalled,
        _ => Standing::Reconciling,
    };
    let standings = status::standing(old, standing, &progressing, situation.now);
    status.conditions.extend([progressing].into_iter().chain(standings));
}

/// Keeps what the next plans need to know.
fn remember(situation: &Situation, outcome: &Outcome, status: &mut RedshankStatus) {
    let (old, generation) = (situation.status, situation.generation);
    let Outcome { plan: Plan { step, .. }, own, shown, ended } = outcome;
    let has_failed = matches!(own.reason, Reason::SwitchoverFailed | Reason::MoveFailed);
    if old.retry_after.is_some() && (step.is_upkeep() || (has_failed && matches!(step, Step::Hold(_)))) {
        (status.retry_after, status.failure) = (old.retry_after.clone(), old.failure.clone());
    } else if has_failed {
        status.retry_after = Some(time(*ended + BACKOFF));
        status.failure = Some(Failure { reason: own.reason.name(), message: own.message.clone() });
    }
    status.operation = if step.is_upkeep() { old.operation.clone() } else { step.operation().cloned() };
    status.refusal = match shown.reason {
        Reason::InvalidSetting => Some(Refusal { generation, message: shown.message.clone() }),
        reason => old.refusal.clone().filter(|it| it.generation == generation && !reason.is_done()),
    };
    let is_down = !status.is_ready() && !plan::is_asleep(situation);
    status.down_since = is_down.then(|| old.down_since.clone().unwrap_or(time(situation.now)));
}

fn of_one_shard(situation: &Situation, group: Option<&Group>, step: &Step) -> RedshankStatus {
    let Situation { names, status: old, seen, .. } = *situation;
    let primary = match &group {
        Some(group) => group.primary.map(|(_, pod)| pod),
        None => seen.pods.get(&Set::SERVERS.seat(0)),
    };
    // A pod that only claims the role must not become the one that is remembered to have had it.
    let confirmed = primary.filter(|_| group.is_none_or(|group| group.verdict.is_some()));
    let describe = |seat| match &group {
        Some(group) => member(situation, seat, group.primary.map(|(_, pod)| pod), group.trouble(seat)),
        None => member(situation, seat, None, plan::pod_trouble(situation, seat)),
    };
    let shards = Vec::from_iter(group.map(Group::shard));
    RedshankStatus {
        conditions: vec![ready(situation, group, primary)],
        durability: quorum::durability(situation, &shards),
        quorums: quorum::quorums(situation, &shards, step),
        primary: confirmed.map(|pod| pod.name().to_owned()).or_else(|| old.primary.clone()),
        members: seen.seats(names, Set::SERVERS).chain(seen.seats(names, Set::Sentinels)).map(describe).collect(),
        epoch: group.map(Group::epoch),
        ..RedshankStatus::default()
    }
}

fn of_cluster(cluster: &Cluster, step: &Step, progress: &Progress) -> RedshankStatus {
    let (situation, old) = (cluster.situation, cluster.situation.status);
    let (reason, message) = match (cluster.outage(), cluster.serves()) {
        (Some(outage), _) => ("NoQuorum", outage.message),
        (None, true) => ("Serving", "Every slot is served".to_owned()),
        (None, false) => ("SlotsUnserved", "Some slots have no primary that serves them".to_owned()),
    };
    let shards: Vec<_> = cluster.shards.iter().map(|set| cluster.shard(*set)).collect();
    let describe = |seat: Seat| {
        let primary = cluster.primary(seat.set);
        let slots = primary.filter(|node| node.seat == seat).map(|node| slots::count(&node.me.slots));
        MemberStatus { slots, ..member(situation, seat, primary.map(|node| node.pod), cluster.trouble(seat)) }
    };
    let sharding = situation.desired.as_ref().ok().and_then(|desired| desired.sharding.as_ref());
    let by_count = sharding.filter(|sharding| sharding.rebalance.by == Measure::Slots);
    let misplaced =
        |shards| if cluster.serves() { Some(slots::misplaced(&cluster.holdings(), shards)) } else { old.slots_to_move };
    RedshankStatus {
        conditions: vec![condition(situation, RedshankStatus::READY, (reason == "Serving", reason.into(), message))],
        durability: quorum::durability(situation, &shards),
        quorums: quorum::quorums(situation, &shards, step),
        shards: Some(cluster.shards.len() as u32),
        selector: Some(selecting(&situation.names.role_selector("primary"))),
        slots_to_move: by_count.and_then(|sharding| misplaced(sharding.shards)),
        balanced_for: match (sharding, progress.reason) {
            (Some(sharding), Reason::UpToDate) => sharding.memory_request(),
            (Some(sharding), _) => old.balanced_for.clone().filter(|_| !sharding.needs_measuring(old)),
            (None, _) => old.balanced_for.clone(),
        },
        members: cluster.seats().map(describe).collect(),
        ..RedshankStatus::default()
    }
}

fn ready(situation: &Situation, group: Option<&Group>, primary: Option<&Member>) -> Condition {
    if let Some(outage) = group.and_then(|group| group.shard().outage()) {
        return condition(situation, RedshankStatus::READY, (false, "NoQuorum".to_owned(), outage.message));
    }
    let is_lost = |pod: &&Member| {
        pod.answer.is_err() && group.and_then(|group| group.verdict).is_some_and(|verdict| verdict.primary_down)
    };
    let primary = primary.filter(|pod| !is_lost(pod));
    let (reason, state) = match primary.map(|pod| &pod.health) {
        None if group.is_some() => {
            let outcome = (false, "NoPrimary".to_owned(), "No pod serves as the primary".to_owned());
            return condition(situation, RedshankStatus::READY, outcome);
        }
        None => ("NoPod", "does not exist"),
        Some(Health::Serving) => ("Serving", "accepts clients"),
        Some(Health::Starting) => ("Starting", "is starting, or loading its data"),
        Some(Health::Terminating | Health::Finished | Health::Evicted) => ("Stopping", "is stopping"),
        Some(Health::Failing(_)) => ("PodFailing", "cannot run"),
    };
    let name = primary.map_or_else(|| situation.names.pod(Set::SERVERS.seat(0)), |pod| pod.name().to_owned());
    condition(situation, RedshankStatus::READY, (reason == "Serving", reason.to_owned(), format!("Pod {name} {state}")))
}

/// Upkeep says nothing of the spec, so it leaves a standing reason alone.
fn progressing(situation: &Situation, step: &Step, progress: &Progress) -> Condition {
    let is_silent = step.is_upkeep() && progress.reason == Reason::Applying;
    match situation.status.condition(RedshankStatus::PROGRESSING) {
        Some(old) if is_silent && old.status == "True" && old.observed_generation == situation.generation => {
            old.clone()
        }
        _ => {
            let outcome = (!progress.reason.is_done(), progress.reason.name(), progress.message.clone());
            condition(situation, RedshankStatus::PROGRESSING, outcome)
        }
    }
}

fn member(situation: &Situation, seat: Seat, primary: Option<&Member>, trouble: Option<Progress>) -> MemberStatus {
    // Exact figures would differ at every look, and so would be written at every look.
    let coarse = |figure: u64, least| if figure < least { 0 } else { 1 << figure.ilog2() };
    let is_its = |link: &&ReplicaLink| link.host == situation.names.host(seat);
    let link = primary.and_then(Member::replication).and_then(|replication| replication.replicas.iter().find(is_its));
    let role = match situation.seen.pods.get(&seat).and_then(Member::role) {
        Some(Role::Primary) => "primary",
        Some(Role::Replica) => "replica",
        Some(Role::Sentinel) => "sentinel",
        Some(Role::Unassigned) => "unassigned",
        Some(Role::Unspecified) | None => "unknown",
    };
    MemberStatus {
        pod: situation.names.pod(seat),
        role: role.to_owned(),
        slots: None,
        lag_bytes: link.map(|link| coarse(link.lag_bytes, 1 << 20)),
        lag_seconds: link.map(|link| coarse(link.seconds_since_ack, 4)),
        message: trouble.map(|trouble| trouble.message),
    }
}

fn condition(situation: &Situation, name: &str, outcome: (bool, String, String)) -> Condition {
    status::condition(&situation.status.conditions, name, outcome, situation.generation, situation.now)
}

/// One event for each new state of affairs, and none for the waits between them.
pub fn events(old: &RedshankStatus, new: &RedshankStatus, progress: &Progress) -> Vec<Event> {
    let mut events = Vec::new();
    let was_ready = old.is_ready();
    match new.condition(RedshankStatus::READY).map(|ready| (ready.status == "True", &ready.message)) {
        Some((true, message)) if !was_ready => events.push(event(false, "Ready", message)),
        Some((false, message)) if was_ready => events.push(event(true, "NotReady", message)),
        _ => {}
    }
    if let (Some(old), Some(new)) = (&old.primary, &new.primary)
        && old != new
    {
        events.push(event(false, "NewPrimary", &format!("Pod {new} took over from {old}")));
    }
    events.extend(quorum::events(old, new));
    events.extend(archive::events(old, new));
    let is_news = old.condition(RedshankStatus::PROGRESSING).is_none_or(|last| last.message != progress.message);
    if is_news && !progress.reason.is_routine() {
        events.push(event(progress.reason.is_problem(), &progress.reason.name(), &progress.message));
    }
    events
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use crate::{fixtures::World, observe::Health, progress::Reason};

    #[test]
    fn at_rest_the_status_does_not_change() {
        let mut world = World::serving(json!({}));
        let before = world.status.clone();
        world.pass_seconds(3600);
        world.answer().keys = Some(1000);
        world.reconcile();
        assert_eq!(world.status, before);
    }

    #[test]
    fn a_refused_spec_is_ready_and_progressing_at_its_generation() {
        let mut world = World::serving(json!({}));
        world.edit(json!({"resources": {"limits": {"memory": "512m"}}}));
        world.reconcile();
        let conditions: Vec<_> =
            world.status.conditions.iter().map(|it| (&*it.status, &*it.reason, it.observed_generation)).collect();
        let refused = |holds| (holds, "InvalidSpec", Some(2));
        assert_eq!(conditions, [("True", "Serving", Some(2)), refused("True"), refused("False"), refused("True")]);
    }

    #[test]
    fn each_state_has_one_event() {
        let mut world = World::serving(json!({}));
        world.events.clear();
        world.pod().health = Health::Starting;
        world.settle(Reason::WaitingForPod);
        world.reconcile();
        world.pod().health = Health::Serving;
        world.settle(Reason::UpToDate);
        world.reconcile();
        assert_eq!(world.events, ["NotReady", "Ready", "UpToDate"]);
    }
}
