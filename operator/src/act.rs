//! Carries out a step. Every write to a deployment's objects is here.

use futures::future::join_all;
use kube::{
    Client,
    api::{DeleteParams, DynamicObject, Patch, PatchParams, PostParams, Preconditions},
    core::Status,
};
use redshank_proto::v1::{SetQuorumMemberRequest, SetRosterRequest};
use ring::rand::{self, SystemRandom};
use serde_json::{Value, json};

use crate::{
    admin::{Admin, AdminError, ClusterCall},
    api::{Operation, OperationType, SecretKey},
    build::{self, config::Config},
    controller::Error,
    links::Lines,
    manifest::{Kind, Manifest, hex},
    names::{CREDENTIALS, NEEDS_RESTART, Names, OPERATOR, REQUEST, REVISION, ROLE, Set},
    plan::{PodRef, Step},
    progress::{Progress, Reason},
    secrets::{Values, certificates},
};

pub struct Actor<'a> {
    pub client: &'a Client,
    pub names: &'a Names,
    pub lines: &'a Lines,
    /// Whether a pod exists now, and counts against quotas.
    pub has_pod: bool,
}

impl Actor<'_> {
    pub async fn take(&self, step: &Step) -> Result<Progress, Error> {
        match step {
            Step::Hold(progress) => return Ok(progress.clone()),
            Step::Generate(secrets) => self.generate(secrets).await?,
            Step::AddAuthority { old, now } => {
                let values = certificates::add_authority(old.as_ref(), *now)?;
                return self.publish(&[values.manifest(self.names, &self.names.authority_secret())]).await;
            }
            Step::Issue { authority, hosts, now } => {
                let values = certificates::issue(authority.as_ref(), hosts, *now)?;
                return self.publish(&[values.manifest(self.names, &self.names.certificate_secret())]).await;
            }
            Step::Prompt(pods) => {
                for (pod, value) in pods {
                    self.mark(pod, json!({"annotations": {CREDENTIALS: value}})).await?;
                }
            }
            Step::AmendClaims(changes) => return self.amend_claims(changes).await,
            Step::Record(_, progress) => return Ok(progress.clone()),
            Step::Launch(job) => {
                self.create(job, false).await?;
                tracing::info!(job = job.name, "started");
            }
            Step::Follow { pod, request } => {
                if let Err(error) = async { self.admin(pod)?.follow(&request.0).await }.await {
                    return Ok(Progress::new(
                        Reason::RestoreFailed,
                        format_args!("spec.restore.live: pod {pod}: {error}"),
                    ));
                }
            }
            Step::CutOver { pod, mode } => {
                if let Err(error) = async { self.admin(pod)?.cut_over(*mode).await }.await {
                    let message = format_args!("The cut-over failed, and the copy goes on: {error}");
                    return Ok(Progress::new(Reason::SwitchoverFailed, message));
                }
            }
            Step::Publish(changes) => return self.publish(changes).await,
            Step::TryImage { pod, untried } => match self.create(pod, false).await {
                Err(Error::Api(kube::Error::Api(status))) if is_refusal(&status) => return self.publish(untried).await,
                result => result?,
            },
            Step::EndTrial => self.delete(Kind::Pod, &self.names.trial_pod(), None).await?,
            Step::Label(changes) => {
                for (pod, role) in changes {
                    self.mark(pod, json!({"labels": {ROLE: role}})).await?;
                    tracing::info!(pod = pod.name, role, "labelled");
                }
            }
            Step::SetRoster { pods, roster } => return Ok(self.set_roster(pods, roster).await),
            Step::Configure { pods, config, revision } => return self.configure(pods, config, revision).await,
            Step::Dismiss { pod, refusal } => {
                self.mark(pod, json!({"annotations": {REQUEST: null}})).await?;
                return Ok(refusal.clone().unwrap_or_else(applying));
            }
            Step::Announce(operation) => return Ok(under_way(operation)),
            Step::Restart { operation, save_first } => return self.restart(operation, *save_first).await,
            Step::Switchover { operation, sentinel, request } => {
                if let Err(error) = async { self.admin(sentinel)?.switchover(request).await }.await {
                    let message = format!("Sentinel {sentinel} did not move the role of {}: {error}", operation.pod);
                    return Ok(Progress::new(Reason::SwitchoverFailed, message));
                }
            }
            Step::Appoint { operation, sentinel, request } => {
                if let Err(error) = async { self.admin(sentinel)?.appoint(request).await }.await {
                    let message = format!("Waiting for sentinel {sentinel} to appoint {}: {error}", operation.pod);
                    return Ok(Progress::new(Reason::WaitingForSentinels, message));
                }
            }
            Step::Form(calls) => return Ok(self.form(calls).await),
            Step::Call { operation, node, call } => {
                if let Err(error) = async { self.admin(node)?.call(call).await }.await {
                    let (reason, what) = match operation.type_ {
                        OperationType::Switchover => (Reason::SwitchoverFailed, "take over"),
                        OperationType::MoveSlots => (Reason::MoveFailed, "move its slots"),
                        _ => (Reason::WaitingForCluster, "become the primary"),
                    };
                    return Ok(Progress::new(reason, format_args!("Pod {node} did not {what}: {error}")));
                }
            }
            Step::SetQuorumMember { primary, request } => return Ok(self.set_quorum_member(primary, request).await),
            Step::ForceQuorum(operation) => return Ok(self.force_quorum(&operation.pod).await),
            Step::Remove(objects) => {
                for (kind, name) in objects {
                    self.delete(*kind, name, None).await?;
                }
            }
        }
        Ok(applying())
    }

    async fn amend_claims(&self, changes: &[(String, Value)]) -> Result<Progress, Error> {
        let params = PatchParams { field_manager: Some(OPERATOR.to_owned()), ..PatchParams::default() };
        for (name, change) in changes {
            match Kind::PersistentVolumeClaim
                .api(self.client, self.names)
                .patch(name, &params, &Patch::Merge(change))
                .await
            {
                Err(kube::Error::Api(status)) if is_refusal(&status) => {
                    return Ok(Progress::invalid("spec.storage", &status.message));
                }
                result => result?,
            };
            tracing::info!(claim = name, "changed");
        }
        Ok(applying())
    }

    async fn form(&self, calls: &[(String, ClusterCall)]) -> Progress {
        let make = |pod, call| async move { self.admin(pod)?.call(call).await };
        let results = join_all(calls.iter().map(|(pod, call)| make(pod, call))).await;
        tracing::debug!(?calls, ?results, "called");
        let failure = calls.iter().zip(results).find_map(|((pod, _), result)| Some((pod, result.err()?)));
        let cause = failure.map(|(pod, error)| format!("; pod {pod} says: {error}")).unwrap_or_default();
        Progress::new(Reason::WaitingForCluster, format_args!("Waiting for the nodes to agree on the members{cause}"))
    }

    async fn set_quorum_member(&self, primary: &str, request: &SetQuorumMemberRequest) -> Progress {
        if let Err(error) = async { self.admin(primary)?.set_quorum_member(request).await }.await {
            let change = if request.removed { "remove" } else { "admit" };
            let message = format_args!("Waiting for pod {primary} to {change} the member {}: {error}", request.host);
            return Progress::new(Reason::WaitingForQuorum, message);
        }
        tracing::info!(member = request.host, removed = request.removed, "changed the quorum");
        applying()
    }

    async fn force_quorum(&self, primary: &str) -> Progress {
        if let Err(error) = async { self.admin(primary)?.force_quorum().await }.await {
            let message = format_args!("Waiting for pod {primary} to go on with the data that it has: {error}");
            return Progress::new(Reason::WaitingForQuorum, message);
        }
        tracing::warn!(pod = primary, "forced a quorum; acknowledged writes may have been lost");
        applying()
    }

    fn admin(&self, pod: &str) -> Result<&Admin, AdminError> {
        self.lines.get(pod).map(|link| &link.admin).ok_or(AdminError::Unavailable)
    }

    async fn set_roster(&self, pods: &[String], roster: &SetRosterRequest) -> Progress {
        let tell = |pod| async move { self.admin(pod)?.set_roster(roster).await };
        let results = join_all(pods.iter().map(|pod| tell(pod))).await;
        let failure = pods.iter().zip(results).find_map(|(pod, result)| Some((pod, result.err()?)));
        failure.map_or_else(applying, |(pod, error)| not_taken(pod, "the list of members", &error))
    }

    async fn configure(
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
        Ok(applying())
    }

    /// Merges labels or annotations into a pod. One that has gone or been replaced needs none.
    async fn mark(&self, pod: &PodRef, mut metadata: Value) -> Result<(), Error> {
        metadata["uid"] = json!(pod.uid);
        let params = PatchParams { field_manager: Some(OPERATOR.to_owned()), ..PatchParams::default() };
        let patch = Patch::Merge(json!({"metadata": metadata}));
        match Kind::Pod.api(self.client, self.names).patch(&pod.name, &params, &patch).await {
            Err(kube::Error::Api(status)) if status.is_not_found() || status.message.contains("metadata.uid") => Ok(()),
            result => Ok(result.map(drop)?),
        }
    }

    /// Creates and never applies, so that an existing value cannot be replaced.
    async fn generate(&self, secrets: &[SecretKey]) -> Result<(), Error> {
        for source in secrets {
            let random: [u8; 24] = rand::generate(&SystemRandom::new()).map_err(|_| Error::Random)?.expose();
            let values = Values::default().with(&source.key, hex(&random));
            self.create(&values.manifest(self.names, &source.name), false).await?;
        }
        Ok(())
    }

    async fn publish(&self, changes: &[Manifest]) -> Result<Progress, Error> {
        for stateful_set in changes.iter().filter(|change| change.kind == Kind::StatefulSet) {
            if let Some(refusal) = self.rehearse(stateful_set).await? {
                let of_sentinels = stateful_set.name == self.names.set(Set::Sentinels);
                return Ok(Progress::new(Reason::InvalidSpec, explain(&refusal, of_sentinels)));
            }
        }
        for change in changes {
            match self.apply(change, false).await {
                Err(Error::Api(kube::Error::Api(status)))
                    if is_refusal(&status) && self.names.seat_of_external(&change.name).is_some() =>
                {
                    return Ok(Progress::invalid("spec.externalAccess", &status.message));
                }
                Err(Error::Api(kube::Error::Api(status)))
                    if is_refusal(&status) && change.kind == Kind::NetworkPolicy =>
                {
                    return Ok(Progress::invalid("spec.networkPolicy", &status.message));
                }
                result => result?,
            }
            tracing::info!(kind = ?change.kind, name = change.name, "applied");
        }
        Ok(applying())
    }

    /// Makes dry runs of a StatefulSet's pod and of itself, and returns the API server's refusal, if any.
    async fn rehearse(&self, stateful_set: &Manifest) -> Result<Option<Box<Status>>, Error> {
        let result = match self.create(&build::rehearsal(self.names, stateful_set), true).await {
            // Both come after the pod was found valid. The pod that it replaces holds the name, and some of the quota.
            Err(Error::Api(kube::Error::Api(status)))
                if status.is_already_exists() || (self.has_pod && status.message.contains("exceeded quota")) =>
            {
                self.apply(stateful_set, true).await
            }
            Ok(()) => self.apply(stateful_set, true).await,
            refused => refused,
        };
        match result {
            Err(Error::Api(kube::Error::Api(status))) if is_refusal(&status) => Ok(Some(status)),
            result => result.map(|()| None),
        }
    }

    /// A server saves when it is stopped, but by then it is too late to learn that it cannot.
    async fn restart(&self, operation: &Operation, save_first: bool) -> Result<Progress, Error> {
        if save_first {
            match async { self.admin(&operation.pod)?.save().await }.await {
                Ok(()) => {}
                Err(AdminError::Unavailable) => return Ok(under_way(operation)),
                Err(error) => {
                    let message =
                        format!("Pod {} is not restarted, as it cannot save its data: {error}", operation.pod);
                    return Ok(Progress::new(Reason::SaveFailed, message));
                }
            }
        }
        self.delete(Kind::Pod, &operation.pod, Some(&operation.pod_uid)).await?;
        Ok(under_way(operation))
    }

    async fn apply(&self, manifest: &Manifest, dry_run: bool) -> Result<(), Error> {
        let params = PatchParams { dry_run, ..PatchParams::apply(OPERATOR).force() };
        manifest
            .kind
            .api(self.client, self.names)
            .patch(&manifest.name, &params, &Patch::Apply(&manifest.body))
            .await?;
        Ok(())
    }

    async fn create(&self, manifest: &Manifest, dry_run: bool) -> Result<(), Error> {
        let object: DynamicObject = serde_json::from_value(manifest.body.clone()).map_err(kube::Error::SerdeError)?;
        let params = PostParams { dry_run, field_manager: Some(OPERATOR.to_owned()) };
        manifest.kind.api(self.client, self.names).create(&params, &object).await?;
        Ok(())
    }

    async fn delete(&self, kind: Kind, name: &str, uid: Option<&str>) -> Result<(), Error> {
        let preconditions = Preconditions { uid: uid.map(str::to_owned), resource_version: None };
        let params = DeleteParams::background().preconditions(preconditions);
        match kind.api(self.client, self.names).delete(name, &params).await {
            Ok(_) => tracing::info!(?kind, name, "deleted"),
            Err(kube::Error::Api(status)) if status.is_not_found() => {}
            Err(error) => return Err(error.into()),
        }
        Ok(())
    }
}

fn applying() -> Progress {
    Progress::new(Reason::Applying, "Applying the spec")
}

fn under_way(Operation { type_, pod, .. }: &Operation) -> Progress {
    match type_ {
        OperationType::Restart => Progress::new(Reason::Restarting, format!("Restarting pod {pod} with the new spec")),
        OperationType::Switchover => Progress::new(Reason::SwitchingOver, format!("Moving the primary from pod {pod}")),
        OperationType::MoveSlots => Progress::new(Reason::MovingSlots, format!("Moving slots from pod {pod}")),
        OperationType::Appoint => Progress::new(Reason::Appointing, format!("Making pod {pod} the primary")),
        OperationType::ForceQuorum => {
            Progress::new(Reason::ForcingQuorum, format!("Having pod {pod} go on with the newest data that is left"))
        }
    }
}

fn not_taken(pod: &str, what: &str, error: &AdminError) -> Progress {
    Progress::new(Reason::WaitingForPod, format_args!("Waiting for pod {pod} to take {what}: {error}"))
}

/// Whether validation or admission turned an object down, so that sending it again is of no use.
fn is_refusal(status: &Status) -> bool {
    matches!(status.code, 400 | 403 | 422)
}

/// Puts the fields of the spec that a refusal is about in front of it.
fn explain(refusal: &Status, of_sentinels: bool) -> String {
    const SOURCES: &[(&str, &str)] = &[
        ("spec.containers[0].resources", "spec.resources"),
        ("exceeded quota", "spec.resources"),
        ("failed quota", "spec.resources"),
        ("usage per", "spec.resources"),
        ("spec.containers[0].image", "spec.image"),
        ("spec.imagePullSecrets", "spec.imagePullSecrets"),
        ("spec.nodeSelector", "spec.scheduling.nodeSelector"),
        ("spec.tolerations", "spec.scheduling.tolerations"),
        ("spec.affinity", "spec.scheduling.affinity"),
        ("spec.topologySpreadConstraints", "spec.scheduling.topologySpreadConstraints"),
        ("spec.priorityClassName", "spec.scheduling.priorityClassName"),
        ("no PriorityClass", "spec.scheduling.priorityClassName"),
        ("volumeClaimTemplates", "spec.storage"),
        ("updates to statefulset spec", "spec.storage"),
    ];
    let source = SOURCES.iter().find(|(sign, _)| refusal.message.contains(sign));
    let field = match source.map_or("spec.podTemplate", |(_, field)| field) {
        "spec.resources" if of_sentinels => "spec.sentinel.resources",
        "spec.podTemplate" if of_sentinels => "spec.sentinel.podTemplate",
        field => field,
    };
    format!("{field}: {}", refusal.message)
}
