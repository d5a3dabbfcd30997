//! The steps that are calls to members.

use futures::future::join_all;
use redshank_proto::v1::{SetQuorumMemberRequest, SetRosterRequest};
use serde_json::json;

use super::{Actor, under_way};
use crate::{
    admin::{Admin, AdminError, ClusterCall},
    api::Operation,
    build::config::Config,
    controller::Error,
    manifest::Kind,
    names::{NEEDS_RESTART, REVISION},
    plan::PodRef,
    progress::{Progress, Reason},
};

impl Actor<'_> {
    pub(super) async fn form(&self, calls: &[(String, ClusterCall)]) -> Progress {
        let make = |pod, call| async move { self.admin(pod)?.call(call).await };
        let results = join_all(calls.iter().map(|(pod, call)| make(pod, call))).await;
        tracing::debug!(?calls, ?results, "called");
        let failure = calls.iter().zip(results).find_map(|((pod, _), result)| Some((pod, result.err()?)));
        let cause = failure.map(|(pod, error)| format!("; pod {pod} says: {error}")).unwrap_or_default();
        Progress::new(Reason::WaitingForCluster, format_args!("Waiting for the nodes to agree on the members{cause}"))
    }

    pub(super) async fn set_quorum_member(&self, primary: &str, request: &SetQuorumMemberRequest) -> Progress {
        if let Err(error) = async { self.admin(primary)?.set_quorum_member(request).await }.await {
            let change = if request.removed { "remove" } else { "admit" };
            let message = format_args!("Waiting for pod {primary} to {change} the member {}: {error}", request.host);
            return Progress::new(Reason::WaitingForQuorum, message);
        }
        tracing::info!(member = request.host, removed = request.removed, "changed the quorum");
        Progress::applying()
    }

    pub(super) async fn force_quorum(&self, primary: &str) -> Progress {
        if let Err(error) = async { self.admin(primary)?.force_quorum().await }.await {
            let message = format_args!("Waiting for pod {primary} to go on with the data that it has: {error}");
            return Progress::new(Reason::WaitingForQuorum, message);
        }
        tracing::warn!(pod = primary, "forced a quorum; acknowledged writes may have been lost");
        Progress::applying()
    }

    pub(super) fn admin(&self, pod: &str) -> Result<&Admin, AdminError> {
        self.lines.get(pod).map(|link| &link.admin).ok_or(AdminError::Unavailable)
    }

    pub(super) async fn set_roster(&self, pods: &[String], roster: &SetRosterRequest) -> Progress {
        let tell = |pod| async move { self.admin(pod)?.set_roster(roster).await };
        let results = join_all(pods.iter().map(|pod| tell(pod))).await;
        let failure = pods.iter().zip(results).find_map(|(pod, result)| Some((pod, result.err()?)));
        failure.map_or_else(Progress::applying, |(pod, error)| not_taken(pod, "the list of members", &error))
    }

    pub(super) async fn configure(
        &self,
        pods: &[(PodRef, String)],
        config: &Config,
        revision: &Option<String>,
    ) -> Result<Progress, Error> {
        for (pod, own) in pods {
            let text = format!("{}{own}", config.text);
            let reply = match async { self.admin(&pod.name)?.apply_config(&text).await }.await {
                Ok(reply) => reply,
                Err(error) => return Ok(not_taken(&pod.name, "its settings", &error)),
            };
            // The files that a new setting names reach a pod a little after its Secret.
            if let Some(problem) = reply.problems.iter().find(|it| it.line == 0 && it.setting.starts_with("tls-")) {
                self.prompt(pod).await?;
                return Ok(not_taken(&pod.name, "its certificate", &problem.message));
            }
            if !reply.problems.is_empty() {
                return Ok(Progress::new(Reason::InvalidSetting, config.blame_all(&reply.problems)));
            }
            tracing::info!(pod = pod.name, need_restart = ?reply.need_restart, "offered settings");
            // A change to a pod also has its kubelet bring the mounted file up to date at once.
            if !reply.need_restart.is_empty() {
                self.mark(pod, json!({"annotations": {NEEDS_RESTART: config.digest()}})).await?;
            } else if let Some(revision) = revision {
                self.mark(pod, json!({"annotations": {REVISION: revision, NEEDS_RESTART: null}})).await?;
            }
        }
        Ok(Progress::applying())
    }

    pub(super) async fn restore_settings(&self, pod: &str, settings: &str) -> Progress {
        match async { self.admin(pod)?.restore_settings().await }.await {
            Ok(()) => {
                let message =
                    format_args!("A client had changed {settings} in pod {pod}. It is put back as the spec says");
                Progress::new(Reason::SettingsRestored, message)
            }
            Err(error) => not_taken(pod, &format!("{settings} back"), &error),
        }
    }

    /// A server saves when it is stopped, but by then it is too late to learn that it cannot. Says why it is to stay.
    pub(super) async fn save(&self, pod: &str) -> Option<Progress> {
        Some(match async { self.admin(pod)?.save().await }.await.err()? {
            AdminError::Unavailable => {
                Progress::new(Reason::WaitingForPod, format_args!("Waiting for pod {pod} to save"))
            }
            error => {
                let message = format_args!("Pod {pod} is not stopped, as it cannot save its data: {error}");
                Progress::new(Reason::SaveFailed, message)
            }
        })
    }

    pub(super) async fn restart(&self, operation: &Operation, save_first: bool) -> Result<Progress, Error> {
        if save_first && let Some(obstacle) = self.save(&operation.pod).await {
            return Ok(obstacle);
        }
        self.delete(Kind::Pod, &operation.pod, Some(&operation.pod_uid)).await?;
        Ok(under_way(operation))
    }
}

fn not_taken(pod: &str, what: &str, error: &impl std::fmt::Display) -> Progress {
    Progress::new(Reason::WaitingForPod, format_args!("Waiting for pod {pod} to take {what}: {error}"))
}
