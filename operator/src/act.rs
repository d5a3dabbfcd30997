//! Carries out a step. Every write to a deployment's objects is here.

use kube::{
    Client,
    api::{DeleteParams, DynamicObject, Patch, PatchParams, PostParams, Preconditions},
    core::Status,
};
use ring::rand::{self, SystemRandom};

use crate::{
    admin::{Admin, AdminError},
    api::{Operation, SecretKey},
    build,
    controller::Error,
    manifest::{Kind, Manifest, hex},
    names::{Names, OPERATOR},
    plan::Step,
    progress::{Progress, Reason},
};

pub struct Actor<'a> {
    pub client: &'a Client,
    pub names: &'a Names,
    pub admin: Option<Admin>,
    /// Whether a pod exists now, and counts against quotas.
    pub has_pod: bool,
}

impl Actor<'_> {
    pub async fn take(&self, step: &Step) -> Result<Progress, Error> {
        match step {
            Step::Hold(progress) => return Ok(progress.clone()),
            Step::Generate(secrets) => self.generate(secrets).await?,
            Step::Publish(changes) => return self.publish(changes).await,
            Step::TryImage { pod, untried } => match self.create(pod, false).await {
                Err(Error::Api(kube::Error::Api(status))) if is_refusal(&status) => return self.publish(untried).await,
                result => result?,
            },
            Step::EndTrial => self.delete_pod(&self.names.trial_pod(), None).await?,
            Step::Announce(operation) => return Ok(restarting(operation)),
            Step::Restart { operation, save_first } => return self.restart(operation, *save_first).await,
        }
        Ok(applying())
    }

    /// Creates and never applies, so that an existing value cannot be replaced.
    async fn generate(&self, secrets: &[SecretKey]) -> Result<(), Error> {
        for source in secrets {
            let random: [u8; 24] = rand::generate(&SystemRandom::new()).map_err(|_| Error::Random)?.expose();
            self.create(&build::secret(self.names, source, &hex(&random)), false).await?;
        }
        Ok(())
    }

    async fn publish(&self, changes: &[Manifest]) -> Result<Progress, Error> {
        if let Some(stateful_set) = changes.iter().find(|change| change.kind == Kind::StatefulSet)
            && let Some(refusal) = self.rehearse(stateful_set).await?
        {
            return Ok(Progress::new(Reason::InvalidSpec, explain(&refusal)));
        }
        for change in changes {
            self.apply(change, false).await?;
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
        if let Some(admin) = self.admin.as_ref().filter(|_| save_first) {
            match admin.save().await {
                Ok(()) => {}
                Err(AdminError::Unavailable) => return Ok(restarting(operation)),
                Err(error) => {
                    let message =
                        format!("Pod {} is not restarted, as it cannot save its data: {error}", operation.pod);
                    return Ok(Progress::new(Reason::SaveFailed, message));
                }
            }
        }
        self.delete_pod(&operation.pod, Some(&operation.pod_uid)).await?;
        Ok(restarting(operation))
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

    async fn delete_pod(&self, name: &str, uid: Option<&str>) -> Result<(), Error> {
        let preconditions = Preconditions { uid: uid.map(str::to_owned), resource_version: None };
        let params = DeleteParams::default().preconditions(preconditions);
        match Kind::Pod.api(self.client, self.names).delete(name, &params).await {
            Ok(_) => tracing::info!(pod = name, "deleted"),
            Err(kube::Error::Api(status)) if status.is_not_found() => {}
            Err(error) => return Err(error.into()),
        }
        Ok(())
    }
}

fn applying() -> Progress {
    Progress::new(Reason::Applying, "Applying the spec")
}

fn restarting(operation: &Operation) -> Progress {
    Progress::new(Reason::Restarting, format_args!("Restarting pod {} with the new spec", operation.pod))
}

/// Whether validation or admission turned an object down, so that sending it again is of no use.
fn is_refusal(status: &Status) -> bool {
    matches!(status.code, 400 | 403 | 422)
}

/// Puts the fields of the spec that a refusal is about in front of it.
fn explain(refusal: &Status) -> String {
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
    format!("{}: {}", source.map_or("spec.podTemplate", |(_, field)| field), refusal.message)
}
