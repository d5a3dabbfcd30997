//! Works out a resource's next status, and the events that the change deserves. Pure.

use k8s_openapi::{
    apimachinery::pkg::apis::meta::v1::{Condition, Time},
    jiff::{SignedDuration, Timestamp},
};
use kube::runtime::events::{Event, EventType};
use redshank_proto::v1::Role;

use crate::{
    api::{MemberStatus, RedshankStatus},
    names::{Seat, Set},
    observe::{Health, Member, Observed},
    plan::{self, Situation, Step, sentinel::Group},
    progress::{Progress, Reason},
};

/// A switchover pauses writes, so one that fails is not tried again at once.
const SWITCHOVER_BACKOFF: SignedDuration = SignedDuration::from_secs(10);

/// The image to use while the spec names none, once one has run. Without it, a new operator would restart the pods.
pub fn pinned_image<'a>(status: &'a RedshankStatus, seen: &'a Observed) -> Option<&'a str> {
    status.default_image.as_deref().or_else(|| seen.pods.values().find_map(Member::default_image))
}

pub fn status(situation: &Situation, step: &Step, progress: &Progress) -> RedshankStatus {
    let Situation { names, status: old, seen, .. } = *situation;
    let group = Group::of(situation);
    let primary = match &group {
        Some(group) => group.primary.map(|(_, pod)| pod),
        None => seen.pods.get(&Set::SERVERS.seat(0)),
    };
    let default_image = match situation.desired {
        Ok(desired) if progress.reason == Reason::UpToDate => {
            desired.image_is_default.then_some(desired.image.as_str())
        }
        _ => pinned_image(old, seen),
    };
    // A pod that only claims the role must not become the one that is remembered to have had it.
    let confirmed = primary.filter(|_| group.as_ref().is_none_or(|group| group.verdict.is_some()));
    let seats = seen.seats(names, Set::SERVERS).chain(seen.seats(names, Set::Sentinels));
    RedshankStatus {
        observed_generation: situation.generation,
        conditions: vec![ready(situation, group.as_ref(), primary), progressing(situation, step, progress)],
        version: primary.and_then(Member::status).map(|status| status.version.clone()).or_else(|| old.version.clone()),
        default_image: default_image.map(str::to_owned),
        primary: confirmed.map(|pod| pod.name().to_owned()).or_else(|| old.primary.clone()),
        members: seats.map(|seat| member(situation, group.as_ref(), seat)).collect(),
        epoch: group.as_ref().map(Group::epoch),
        retry_after: match (step, progress.reason) {
            (Step::Switchover { .. }, Reason::SwitchoverFailed) => Some(time(situation.now + SWITCHOVER_BACKOFF)),
            _ if step.is_upkeep() || progress.reason == Reason::SwitchoverFailed => old.retry_after.clone(),
            _ => None,
        },
        operation: if step.is_upkeep() { old.operation.clone() } else { step.operation().cloned() },
    }
}

fn ready(situation: &Situation, group: Option<&Group>, primary: Option<&Member>) -> Condition {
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

/// Upkeep leaves a standing reason alone, because the planner remembers refusals and failures by it.
fn progressing(situation: &Situation, step: &Step, progress: &Progress) -> Condition {
    match situation.status.condition(RedshankStatus::PROGRESSING) {
        Some(old) if step.is_upkeep() && progress.reason == Reason::Applying && old.status == "True" => old.clone(),
        _ => {
            let outcome = (progress.reason != Reason::UpToDate, progress.reason.name(), progress.message.clone());
            condition(situation, RedshankStatus::PROGRESSING, outcome)
        }
    }
}

fn member(situation: &Situation, group: Option<&Group>, seat: Seat) -> MemberStatus {
    // Exact figures would differ at every look, and so would be written at every look.
    let coarse = |figure: u64, least| if figure < least { 0 } else { 1 << figure.ilog2() };
    let link = group.and_then(|group| group.link(seat));
    let role = match situation.seen.pods.get(&seat).and_then(Member::role) {
        Some(Role::Primary) => "primary",
        Some(Role::Replica) => "replica",
        Some(Role::Sentinel) => "sentinel",
        Some(Role::Unassigned) => "unassigned",
        Some(Role::Unspecified) | None => "unknown",
    };
    let trouble = group.map_or_else(|| plan::pod_trouble(situation, seat), |group| group.trouble(seat));
    MemberStatus {
        pod: situation.names.pod(seat),
        role: role.to_owned(),
        lag_bytes: link.map(|link| coarse(link.lag_bytes, 1 << 20)),
        lag_seconds: link.map(|link| coarse(link.seconds_since_ack, 4)),
        message: trouble.map(|trouble| trouble.message),
    }
}

/// The API server keeps whole seconds.
fn time(instant: Timestamp) -> Time {
    Time(Timestamp::from_second(instant.as_second()).unwrap_or(instant))
}

fn condition(situation: &Situation, name: &str, (holds, reason, message): (bool, String, String)) -> Condition {
    let status = if holds { "True" } else { "False" };
    let unchanged = situation.status.condition(name).filter(|old| old.status == status);
    Condition {
        type_: name.to_owned(),
        status: status.to_owned(),
        reason,
        message,
        observed_generation: situation.generation,
        last_transition_time: unchanged.map_or(time(situation.now), |old| old.last_transition_time.clone()),
    }
}

/// One event for each new state of affairs, and none for the waits between them.
pub fn events(old: &RedshankStatus, new: &RedshankStatus, progress: &Progress) -> Vec<Event> {
    let event = |type_, reason: String, note: &str| Event {
        type_,
        reason,
        note: Some(note.to_owned()),
        action: "Reconcile".to_owned(),
        secondary: None,
    };
    let mut events = Vec::new();
    let was_ready = old.condition(RedshankStatus::READY).is_some_and(|ready| ready.status == "True");
    match new.condition(RedshankStatus::READY).map(|ready| (ready.status == "True", &ready.message)) {
        Some((true, message)) if !was_ready => events.push(event(EventType::Normal, "Ready".into(), message)),
        Some((false, message)) if was_ready => events.push(event(EventType::Warning, "NotReady".into(), message)),
        _ => {}
    }
    if let (Some(old), Some(new)) = (&old.primary, &new.primary)
        && old != new
    {
        events.push(event(EventType::Normal, "NewPrimary".into(), &format!("Pod {new} took over from {old}")));
    }
    let is_news = old.condition(RedshankStatus::PROGRESSING).is_none_or(|last| last.message != progress.message);
    if is_news && !progress.reason.is_routine() {
        let type_ = if progress.reason.is_problem() { EventType::Warning } else { EventType::Normal };
        events.push(event(type_, progress.reason.name(), &progress.message));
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
        assert_eq!(conditions, [("True", "Serving", Some(2)), ("True", "InvalidSpec", Some(2))]);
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
