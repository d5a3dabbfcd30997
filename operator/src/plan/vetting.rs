//! Tries a change before it is published, so that a mistake costs a condition and not the running server.

use std::ops::ControlFlow::{Break, Continue};

use k8s_openapi::jiff::SignedDuration;

use super::{Situation, Stage, Step, guards, hold};
use crate::{
    api::RedshankStatus,
    build::{self, Desired},
    manifest::{Kind, Manifest},
    observe::{Answers, Fault, Health, Member},
    progress::{Progress, Reason},
};

/// How long a change waits for a pod that is down to return and vet it. After that, the change may be the cure.
const PATIENCE: SignedDuration = SignedDuration::from_secs(60);

pub fn vet(situation: &Situation, desired: &Desired, changes: &[Manifest]) -> Stage {
    let Situation { names, seen, .. } = situation;
    let published = seen.live(&desired.stateful_set).map(|live| &live.body["spec"]["template"]["spec"]);
    let new_image = published.is_some_and(|pod| pod["containers"][0]["image"] != desired.image);
    let new_config = published.is_some() && seen.config_changes(desired);

    let trial = seen.trial.as_ref().filter(|trial| names.owns(&trial.metadata));
    if trial.is_some_and(|trial| !new_image || trial.revision() != Some(&desired.revision)) {
        return Break(Step::EndTrial);
    }
    if !new_image && !new_config {
        return Continue(());
    }
    let serving = seen.pod.as_ref().filter(|pod| pod.health == Health::Serving);
    match serving {
        Some(_) if new_config => check_answers(desired, guards::server_answers(names, seen)?)?,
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

fn check_answers(desired: &Desired, answers: &Answers) -> Stage {
    if !answers.problems.is_empty() {
        let complaints: Vec<_> =
            answers.problems.iter().map(|problem| desired.config.blame(&problem.setting, &problem.message)).collect();
        return hold(Reason::InvalidSetting, complaints.join("; "));
    }
    if desired.persistent && desired.memory_limit.is_some_and(|limit| limit <= answers.status.used_memory_bytes) {
        let cause = "is less than the server uses now, so it could not load its data again";
        return Break(Step::Hold(Progress::invalid("spec.resources.limits.memory", cause)));
    }
    Continue(())
}

/// With no server to ask, an earlier refusal of this spec stands, and a pod that is on its way is waited for.
fn await_return(situation: &Situation) -> Stage {
    let Situation { names, status, seen, .. } = situation;
    if let Some(last) = status.condition(RedshankStatus::PROGRESSING)
        && last.observed_generation == situation.generation
        && last.reason == Reason::InvalidSetting.name()
    {
        return hold(Reason::InvalidSetting, &last.message);
    }
    let on_its_way = match seen.pod.as_ref().map(|pod| &pod.health) {
        Some(Health::Failing(_)) => false,
        Some(Health::Terminating) => true,
        _ => is_recent(situation),
    };
    if on_its_way {
        return hold(Reason::WaitingForPod, format_args!("Waiting for pod {} to check the change", names.pod()));
    }
    Continue(())
}

/// Whether the deployment went down a moment ago.
fn is_recent(situation: &Situation) -> bool {
    situation.status.condition(RedshankStatus::READY).is_none_or(|ready| {
        ready.status == "True" || situation.now.duration_since(ready.last_transition_time.0) < PATIENCE
    })
}

fn judge_trial(situation: &Situation, desired: &Desired, trial: &Member) -> Stage {
    let (image, pod) = (&desired.image, situation.names.trial_pod());
    let cause = match &trial.health {
        // A trial that lacked room says nothing against the image.
        Health::Serving | Health::Evicted | Health::Failing(Fault::OutOfMemory) => return Continue(()),
        Health::Failing(Fault::ImagePull) => "cannot be pulled".to_owned(),
        Health::Failing(Fault::Exited { output, .. }) if let Some(complaint) = desired.config.blame_exit(output) => {
            format!("does not start ({complaint})")
        }
        Health::Failing(_) | Health::Finished => "does not run as a Redshank server".to_owned(),
        _ => return hold(Reason::TryingImage, format_args!("Trying {image} in pod {pod}")),
    };
    Break(Step::Hold(Progress::invalid("spec.image", format_args!("{image} {cause}; pod {pod} has the details"))))
}
