//! A Job as the operator sees it from outside.

use k8s_openapi::{
    api::{
        batch::v1::{Job, JobCondition},
        core::v1::{ContainerStateTerminated, ContainerStatus, Pod, Secret},
    },
    apimachinery::pkg::apis::meta::v1::ObjectMeta,
    jiff::{SignedDuration, Timestamp},
};
use kube::{Api, Client, ResourceExt, api::ListParams};
use serde_json::json;

use super::{Failure, Totals};
use crate::{admission, names::COMPONENT};

/// How long a Job may lack what its pod needs.
const PATIENCE: SignedDuration = SignedDuration::from_secs(30);

#[derive(Clone, Debug)]
pub struct JobState {
    pub metadata: ObjectMeta,
    pub outcome: Outcome,
    /// Its work is over, and it would not end by itself.
    pub lingers: bool,
    /// It has failed with a [`Failure::Refusal`].
    pub has_refused: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Outcome {
    /// With what keeps its pod from running, if anything does.
    Pending(Option<String>),
    /// The figures are gone if its pod is.
    Succeeded(Option<Totals>),
    Failed {
        cause: String,
        at: Timestamp,
    },
}

fn holding<'a>(job: &'a Job, name: &str) -> Option<&'a JobCondition> {
    job.status.as_ref()?.conditions.iter().flatten().find(|it| it.type_ == name && it.status == "True")
}

pub fn has_ended(job: &Job) -> bool {
    holding(job, "Complete").or(holding(job, "Failed")).is_some()
}

pub async fn observe(client: &Client, namespace: &str, name: &str) -> kube::Result<Option<JobState>> {
    let Some(job) = Api::<Job>::namespaced(client.clone(), namespace).get_opt(name).await? else { return Ok(None) };
    let its =
        ListParams::default().labels(&format!("batch.kubernetes.io/controller-uid={}", job.uid().unwrap_or_default()));
    let pods = Api::<Pod>::namespaced(client.clone(), namespace).list(&its).await?;
    let pod = pods.items.first();
    let obstacle = if has_ended(&job) { None } else { obstacle(client, &job, pod).await? };
    Ok(Some(JobState::of(job, pod, obstacle, Timestamp::now())))
}

/// What keeps a Job from having a pod, or its pod from starting, and that Kubernetes tells of only in events.
async fn obstacle(client: &Client, job: &Job, pod: Option<&Pod>) -> kube::Result<Option<String>> {
    let (namespace, Some(template)) = (job.namespace().unwrap_or_default(), job.spec.as_ref().map(|it| &it.template))
    else {
        return Ok(None);
    };
    let Some(pod) = pod else {
        let metadata =
            ObjectMeta { generate_name: Some(job.name_any()), ..template.metadata.clone().unwrap_or_default() };
        let pod = json!(Pod { metadata, spec: template.spec.clone(), status: None });
        return Ok(admission::refusal(client, &namespace, pod)
            .await
            .map(|cause| format!("its pod is refused: {cause}")));
    };
    let is_pending = pod.status.as_ref().is_none_or(|status| status.phase.as_deref() == Some("Pending"));
    let volumes = template.spec.iter().flat_map(|spec| spec.volumes.iter().flatten()).filter(|_| is_pending);
    let secrets =
        volumes.filter_map(|volume| volume.secret.as_ref().filter(|it| it.optional != Some(true))?.secret_name.clone());
    for name in Vec::from_iter(secrets) {
        if Api::<Secret>::namespaced(client.clone(), &namespace).get_metadata_opt(&name).await?.is_none() {
            return Ok(Some(format!("Secret {name} does not exist")));
        }
    }
    Ok(None)
}

impl JobState {
    /// The operator's own container decides, since one that admission has added may never end.
    fn of(job: Job, pod: Option<&Pod>, obstacle: Option<String>, now: Timestamp) -> Self {
        let status = pod.and_then(|pod| pod.status.as_ref());
        let containers = || status.into_iter().flat_map(|status| status.container_statuses.iter().flatten());
        let own = containers().find(|it| Some(&it.name) == job.labels().get(COMPONENT));
        let exit = own.and_then(exit_of);
        let deadline = job.creation_timestamp().map_or(now, |time| time.0) + PATIENCE;
        let is_stuck = obstacle.is_some() && now >= deadline;
        let outcome = match (exit, holding(&job, "Failed"), obstacle) {
            (Some(exit), ..) if exit.exit_code == 0 => {
                Outcome::Succeeded(last_words(exit).and_then(|text| serde_json::from_str(text).ok()))
            }
            _ if holding(&job, "Complete").is_some() => Outcome::Succeeded(None),
            (_, Some(failure), _) => {
                let cause = match exit {
                    _ if failure.reason.as_deref() == Some("DeadlineExceeded") => "it ran out of time".to_owned(),
                    Some(exit) => cause(exit),
                    None => {
                        status.and_then(|status| status.message.clone()).unwrap_or("its pod was deleted".to_owned())
                    }
                };
                Outcome::Failed {
                    cause,
                    at: failure.last_transition_time.as_ref().map_or(Timestamp::UNIX_EPOCH, |it| it.0),
                }
            }
            (Some(exit), ..) => {
                Outcome::Failed { cause: cause(exit), at: exit.finished_at.as_ref().map_or(now, |it| it.0) }
            }
            (.., Some(cause)) if is_stuck => Outcome::Failed { cause, at: deadline },
            (.., obstacle) => {
                let waiting = own.and_then(|it| it.state.as_ref()?.waiting.as_ref()?.message.clone());
                let mut conditions = status.into_iter().flat_map(|status| status.conditions.iter().flatten());
                let unscheduled = conditions.find(|it| it.status == "False" && it.type_ == "PodScheduled");
                Outcome::Pending(obstacle.or(waiting).or(unscheduled.and_then(|it| it.message.clone())))
            }
        };
        let has_company = exit.is_some() && containers().any(|it| exit_of(it).is_none());
        let has_refused = exit.is_some_and(|exit| exit.exit_code == i32::from(Failure::REFUSAL_CODE));
        Self { lingers: !has_ended(&job) && (is_stuck || has_company), has_refused, outcome, metadata: job.metadata }
    }
}

fn exit_of(container: &ContainerStatus) -> Option<&ContainerStateTerminated> {
    container.state.as_ref()?.terminated.as_ref()
}

fn last_words(exit: &ContainerStateTerminated) -> Option<&str> {
    exit.message.as_deref()?.lines().last()
}

fn cause(exit: &ContainerStateTerminated) -> String {
    match last_words(exit) {
        _ if exit.reason.as_deref() == Some("OOMKilled") => "its pod ran out of memory".to_owned(),
        _ if exit.exit_code > 128 => "its pod was killed".to_owned(),
        Some(words) => words.to_owned(),
        None => format!("it exited with code {}", exit.exit_code),
    }
}

#[cfg(test)]
mod tests {
    use serde_json::Value;

    use super::*;

    const CREATED: Timestamp = Timestamp::constant(1_800_000_000, 0);

    fn state(containers: Value, obstacle: Option<&str>, age: i64) -> (Outcome, bool) {
        let job = json!({"metadata": {"creationTimestamp": CREATED.to_string(), "labels": {COMPONENT: "backup"}}});
        let pod = serde_json::from_value(json!({"status": {"containerStatuses": containers}})).unwrap();
        let (job, now) = (serde_json::from_value(job).unwrap(), CREATED + SignedDuration::from_secs(age));
        let state = JobState::of(job, Some(&pod), obstacle.map(String::from), now);
        (state.outcome, state.lingers)
    }

    #[test]
    fn a_sidecar_that_never_ends_hides_neither_success_nor_failure() {
        let proxy = json!({"name": "a-proxy", "state": {"running": {}}});
        let own =
            |code, words| json!({"name": "backup", "state": {"terminated": {"exitCode": code, "message": words}}});
        let done = Outcome::Succeeded(Some(Totals { keys: 1, bytes: 2 }));
        assert_eq!(state(json!([proxy, own(0, r#"{"keys":1,"bytes":2}"#)]), None, 0), (done.clone(), true));
        assert_eq!(state(json!([own(0, r#"{"keys":1,"bytes":2}"#)]), None, 0), (done, false));
        let failed = Outcome::Failed { cause: "no room".into(), at: CREATED };
        assert_eq!(state(json!([proxy, own(1, "no room")]), None, 0), (failed, true));
    }

    #[test]
    fn only_the_code_of_a_refusal_counts_as_one() {
        let has_refused = |code: u8| {
            let job = serde_json::from_value(json!({"metadata": {"labels": {COMPONENT: "verify"}}})).unwrap();
            let own = json!({"name": "verify", "state": {"terminated": {"exitCode": code, "message": "damaged"}}});
            let pod = serde_json::from_value(json!({"status": {"containerStatuses": [own]}})).unwrap();
            JobState::of(job, Some(&pod), None, CREATED).has_refused
        };
        let [refusal, mishap] = [Failure::Refusal, Failure::Mishap].map(|kind| kind(String::new()).exit_code());
        assert_eq!([refusal, mishap, 0, 137].map(has_refused), [true, false, false, false]);
    }

    #[test]
    fn a_job_that_cannot_start_fails_with_the_cause() {
        assert_eq!(state(json!([]), Some("quota"), 29), (Outcome::Pending(Some("quota".into())), false));
        assert_eq!(
            state(json!([]), Some("quota"), 30),
            (Outcome::Failed { cause: "quota".into(), at: CREATED + PATIENCE }, true)
        );
    }
}
