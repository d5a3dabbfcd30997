//! Tries a change before it is published, so that a mistake costs a condition and not the running server.

use std::ops::ControlFlow::{Break, Continue};

use k8s_openapi::jiff::SignedDuration;

use super::{Situation, Stage, Step, guards, hold, resize};
use crate::{
    admin::AdminError,
    build::{self, Desired, config},
    manifest::{Kind, Manifest},
    names::{CONTAINER, IMAGE, Set, annotation},
    observe::{Fault, Health, Live, Member},
    progress::{Progress, Reason},
};

/// How long a change waits for a pod that is down to return and vet it. After that, the change may be the cure.
const PATIENCE: SignedDuration = SignedDuration::from_secs(60);

pub fn vet(situation: &Situation, desired: &Desired, changes: &[Manifest]) -> Stage {
    let Situation { names, seen, .. } = situation;
    let published = seen.stateful_set(names, Set::SERVERS);
    let new_image = published.is_some_and(|live| image_of(live) != Some(&desired.image));
    let new_config = published.is_some() && seen.config_changes(names, desired);
    // With no server to ask, a wrong setting would be a crash loop of every pod.
    let is_new = published.is_none() && seen.pods.is_empty() && seen.claims.is_empty();
    let first_settings = is_new && desired.spec.settings.as_ref().is_some_and(|it| !it.is_empty());

    let trial = seen.trial.as_ref().filter(|trial| names.owns(&trial.metadata));
    let is_wanted =
        |trial: &Member| (new_image || first_settings) && trial.revision() == Some(&desired.servers.revision.whole);
    if trial.is_some_and(|trial| !is_wanted(trial)) {
        return Break(Step::EndTrial);
    }
    match trial {
        Some(trial) if first_settings => return judge_settings(situation, desired, trial),
        None if first_settings && seen.trial.is_none() => {
            return Break(Step::TryImage { pod: build::trial(names, desired, None), untried: changes.to_vec() });
        }
        _ => {}
    }
    if !new_image && !new_config {
        return Continue(());
    }
    let serving = seen.examiner();
    match serving {
        Some(pod) if new_config => check_answers(situation, desired, pod, new_image)?,
        Some(_) => {}
        None => await_return(situation)?,
    }
    match (trial, serving) {
        (Some(trial), _) => judge_trial(situation, desired, trial),
        (None, Some(_)) if new_image && seen.trial.is_some() => guards::conflict(Kind::Pod, &names.trial_pod()),
        (None, Some(pod)) if new_image => {
            Break(Step::TryImage { pod: build::trial(names, desired, pod.node.as_deref()), untried: changes.to_vec() })
        }
        (None, _) => Continue(()),
    }
}

fn check_answers(situation: &Situation, desired: &Desired, examiner: &Member, new_image: bool) -> Stage {
    let (status, config) = (guards::answers(examiner)?, &desired.servers.config);
    let problems = match situation.seen.objections.as_ref().unwrap_or(&Err(AdminError::Unavailable)) {
        Ok(problems) => problems,
        Err(error) => return Break(Step::Hold(guards::unreachable(examiner, error))),
    };
    // The trial judges the operator's own settings, for which the new image may be needed.
    let problems = Vec::from_iter(problems.iter().filter(|it| !(new_image && config::is_newer(&it.setting))).cloned());
    if !problems.is_empty() {
        return hold(Reason::InvalidSetting, config.blame_all(&problems));
    }
    let keeps_data = desired.persistent || desired.servers.size > 1;
    let makes_room = desired.is_a_cache() && resize::is_possible(&desired.servers, examiner);
    if keeps_data && !makes_room && desired.memory_limit.is_some_and(|limit| limit <= status.used_memory_bytes) {
        let cause = "is less than the server uses now, so it could not load its data again. Delete keys first, or have them evicted by a lower spec.settings.maxmemory";
        return Break(Step::Hold(Progress::invalid("spec.resources.limits.memory", cause)));
    }
    Continue(())
}

/// With no server to ask, an earlier refusal of this spec stands, and a pod that is on its way is waited for.
fn await_return(situation: &Situation) -> Stage {
    let Situation { names, status, seen, .. } = situation;
    if let Some(refusal) = status.refusal.as_ref().filter(|it| it.generation == situation.generation) {
        return hold(Reason::InvalidSetting, &refusal.message);
    }
    let first = Set::SERVERS.seat(0);
    let on_its_way = match seen.pods.get(&first).map(|pod| &pod.health) {
        Some(Health::Failing(_)) => false,
        Some(Health::Terminating) => true,
        _ => is_recent(situation),
    };
    if on_its_way {
        return hold(Reason::WaitingForPod, format_args!("Waiting for pod {} to check the change", names.pod(first)));
    }
    Continue(())
}

/// Whether the deployment went down a moment ago.
fn is_recent(situation: &Situation) -> bool {
    situation.status.down_since.as_ref().is_none_or(|since| situation.now.duration_since(since.0) < PATIENCE)
}

/// The one that the spec asked for, as admission may have put another registry's in the template.
fn image_of(stateful_set: &Live) -> Option<&str> {
    let containers = stateful_set.body["spec"]["template"]["spec"]["containers"].as_array();
    let in_template = || containers?.iter().find(|it| it["name"] == CONTAINER)?["image"].as_str();
    annotation(&stateful_set.metadata, IMAGE).or_else(in_template)
}

/// Any other trouble of the trial is left for the real pods to show.
fn judge_settings(situation: &Situation, desired: &Desired, trial: &Member) -> Stage {
    let is_young =
        trial.metadata.creation_timestamp.as_ref().is_none_or(|it| situation.now.duration_since(it.0) < PATIENCE);
    match &trial.health {
        Health::Failing(Fault::Exited { output, .. })
            if let Some(complaint) = desired.servers.config.blame_exit(output) =>
        {
            hold(Reason::InvalidSetting, complaint)
        }
        Health::Starting if is_young => {
            hold(Reason::WaitingForPod, format_args!("Trying the settings in pod {}", trial.name()))
        }
        _ => Continue(()),
    }
}

fn judge_trial(situation: &Situation, desired: &Desired, trial: &Member) -> Stage {
    let (image, pod) = (&desired.image, situation.names.trial_pod());
    let cause = match &trial.health {
        // A trial that lacked room says nothing against the image.
        Health::Serving | Health::Evicted | Health::Failing(Fault::OutOfMemory) => return Continue(()),
        Health::Failing(Fault::ImagePull) => "cannot be pulled".to_owned(),
        Health::Failing(Fault::Exited { output, .. })
            if let Some(complaint) = desired.servers.config.blame_exit(output) =>
        {
            format!("does not start ({complaint})")
        }
        Health::Failing(_) | Health::Finished => "does not run as a Redshank server".to_owned(),
        _ => return hold(Reason::TryingImage, format_args!("Trying {image} in pod {pod}")),
    };
    Break(Step::Hold(Progress::invalid("spec.image", format_args!("{image} {cause}; pod {pod} has the details"))))
}
