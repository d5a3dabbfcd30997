//! A Job as the operator sees it from outside.

use k8s_openapi::{
    api::{
        batch::v1::{Job, JobCondition},
        core::v1::Pod,
    },
    apimachinery::pkg::apis::meta::v1::ObjectMeta,
    jiff::Timestamp,
};
use kube::{Api, Client, ResourceExt, api::ListParams};

use super::Totals;

#[derive(Clone, Debug)]
pub struct JobState {
    pub metadata: ObjectMeta,
    pub outcome: Outcome,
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
    Ok(Some(JobState { outcome: outcome(&job, pods.items.first()), metadata: job.metadata }))
}

fn outcome(job: &Job, pod: Option<&Pod>) -> Outcome {
    let status = pod.and_then(|pod| pod.status.as_ref());
    let state = status.and_then(|status| status.container_statuses.as_ref()?.first()?.state.as_ref());
    let exit = state.and_then(|state| state.terminated.as_ref());
    let last_words = exit.and_then(|exit| exit.message.as_deref()).and_then(|text| text.lines().last());
    if holding(job, "Complete").is_some() {
        return Outcome::Succeeded(last_words.and_then(|text| serde_json::from_str(text).ok()));
    }
    let Some(failure) = holding(job, "Failed") else {
        let waiting = state.and_then(|state| state.waiting.as_ref());
        let unscheduled = status.and_then(|status| {
            status.conditions.iter().flatten().find(|it| it.status == "False" && it.type_ == "PodScheduled")
        });
        return Outcome::Pending(
            waiting.and_then(|it| it.message.clone()).or(unscheduled.and_then(|it| it.message.clone())),
        );
    };
    let cause = match (exit, last_words) {
        _ if failure.reason.as_deref() == Some("DeadlineExceeded") => "it ran out of time".to_owned(),
        (Some(exit), _) if exit.reason.as_deref() == Some("OOMKilled") => "its pod ran out of memory".to_owned(),
        (Some(exit), _) if exit.exit_code > 128 => "its pod was killed".to_owned(),
        (_, Some(words)) => words.to_owned(),
        _ => status.and_then(|status| status.message.clone()).unwrap_or("its pod was deleted".to_owned()),
    };
    Outcome::Failed { cause, at: failure.last_transition_time.as_ref().map_or(Timestamp::UNIX_EPOCH, |time| time.0) }
}
