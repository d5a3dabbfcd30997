//! Carries out a step. Every write to a deployment's objects is here.

mod members;
mod objects;

use futures::future::join_all;
use kube::{Client, api::Preconditions};
use serde_json::json;

use crate::{
    admission::is_refusal,
    api::{Operation, OperationType},
    controller::{Error, Notebook},
    links::Lines,
    manifest::Kind,
    names::{CHOSEN, CREDENTIALS, Names, REQUEST, ROLE},
    plan::Step,
    progress::{Progress, Reason},
    secrets::certificates,
};

pub struct Actor<'a> {
    pub client: &'a Client,
    pub names: &'a Names,
    pub lines: &'a Lines,
    pub notes: &'a Notebook,
    /// Whether a pod exists now, and counts against quotas.
    pub has_pod: bool,
}

impl Actor<'_> {
    pub async fn take(&self, step: &Step) -> Result<Progress, Error> {
        match step {
            Step::Hold(progress) => return Ok(progress.clone()),
            Step::Verify(doubts) => self.verify(doubts).await,
            Step::Encrypt(_) => {}
            Step::Generate(secrets) => return self.generate(secrets).await,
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
            Step::Amend(changes) => return self.amend(changes).await,
            Step::Resize { pod, amounts, revision } => return self.resize(pod, amounts, revision).await,
            Step::RestoreSettings { pod, settings } => return Ok(self.restore_settings(pod, settings).await),
            Step::Hibernate { servers, sets } => {
                let obstacles = join_all(servers.iter().map(|pod| self.save(pod))).await;
                return match obstacles.into_iter().flatten().next() {
                    Some(obstacle) => Ok(obstacle),
                    None => self.amend(sets).await,
                };
            }
            Step::DropClaim { name, version, pod } => {
                let unchanged = Preconditions { resource_version: version.clone(), uid: None };
                self.delete_if(Kind::PersistentVolumeClaim, name, unchanged).await?;
                self.delete(Kind::Pod, &pod.name, Some(&pod.uid)).await?;
            }
            Step::Record(_, progress) | Step::Log(_, progress) => return Ok(progress.clone()),
            Step::Launch(job) => match self.create(job, false).await {
                Err(Error::Api(kube::Error::Api(status))) if is_refusal(&status) => {
                    let field = if job.kind == Kind::Job { "spec.jobPodTemplate" } else { &job.name };
                    return Ok(Progress::invalid(field, &status.message));
                }
                result => result.map(|()| tracing::info!(job = job.name, "started"))?,
            },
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
            Step::Dismiss { pod, refusal, pins } => {
                let mut annotations = json!({REQUEST: null});
                if *pins {
                    annotations[CHOSEN] = json!("requested");
                }
                self.mark(pod, json!({"annotations": annotations})).await?;
                return Ok(refusal.clone().unwrap_or_else(Progress::applying));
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
        Ok(Progress::applying())
    }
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
