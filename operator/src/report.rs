//! Works out a resource's next status, and the events that the change deserves. Pure.

use k8s_openapi::{
    apimachinery::pkg::apis::meta::v1::{Condition, Time},
    jiff::Timestamp,
};
use kube::runtime::events::{Event, EventType};

use crate::{
    api::RedshankStatus,
    observe::{Health, Observed},
    plan::{Situation, Step},
    progress::{Progress, Reason},
};

/// The image to use while the spec names none, once one has run. Without it, a new operator would restart the pod.
pub fn pinned_image<'a>(status: &'a RedshankStatus, seen: &'a Observed) -> Option<&'a str> {
    status.default_image.as_deref().or_else(|| seen.pod.as_ref()?.default_image())
}

pub fn status(situation: &Situation, step: &Step, progress: &Progress) -> RedshankStatus {
    let Situation { names, status: old, seen, .. } = situation;
    let pod = seen.pod.as_ref().filter(|pod| names.labelled(&pod.metadata));
    let (reason, state) = match pod.map(|pod| &pod.health) {
        None => ("NoPod", "does not exist"),
        Some(Health::Serving) => ("Serving", "accepts clients"),
        Some(Health::Starting) => ("Starting", "is starting, or loading its data"),
        Some(Health::Terminating | Health::Finished | Health::Evicted) => ("Stopping", "is stopping"),
        Some(Health::Failing(_)) => ("PodFailing", "cannot run"),
    };
    let ready = (reason == "Serving", reason.to_owned(), format!("Pod {} {state}", names.pod()));
    let progressing = (progress.reason != Reason::UpToDate, progress.reason.name(), progress.message.clone());
    let answers = seen.answers.as_ref().and_then(|answers| answers.as_ref().ok());
    let default_image = match situation.desired {
        Ok(desired) if progress.reason == Reason::UpToDate => {
            desired.image_is_default.then_some(desired.image.as_str())
        }
        _ => pinned_image(old, seen),
    };
    RedshankStatus {
        observed_generation: situation.generation,
        conditions: vec![
            condition(situation, RedshankStatus::READY, ready),
            condition(situation, RedshankStatus::PROGRESSING, progressing),
        ],
        version: answers.map(|answers| answers.status.version.clone()).or_else(|| old.version.clone()),
        default_image: default_image.map(str::to_owned),
        operation: match step {
            Step::Announce(operation) | Step::Restart { operation, .. } => Some(operation.clone()),
            _ => None,
        },
    }
}

fn condition(situation: &Situation, name: &str, (holds, reason, message): (bool, String, String)) -> Condition {
    let status = if holds { "True" } else { "False" };
    let unchanged = situation.status.condition(name).filter(|old| old.status == status);
    let now = Timestamp::from_second(situation.now.as_second()).unwrap_or(situation.now);
    Condition {
        type_: name.to_owned(),
        status: status.to_owned(),
        reason,
        message,
        observed_generation: situation.generation,
        last_transition_time: unchanged.map_or(Time(now), |old| old.last_transition_time.clone()),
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
    let is_news = old.condition(RedshankStatus::PROGRESSING).is_none_or(|last| last.message != progress.message);
    if is_news && !matches!(progress.reason, Reason::Applying | Reason::WaitingForPod) {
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
        world.answers().status.keys = Some(1000);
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
