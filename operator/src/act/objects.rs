//! The steps that are requests to the API server.

use futures::{StreamExt, stream};
use k8s_openapi::jiff::Timestamp;
use kube::{
    api::{DeleteParams, DynamicObject, Patch, PatchParams, PostParams, Preconditions},
    core::Status,
};
use ring::rand::{self, SystemRandom};
use serde_json::{Value, json};

use super::Actor;
use crate::{
    admission::{self, is_refusal},
    api::SecretKey,
    build,
    controller::Error,
    manifest::{Kind, Manifest, hex},
    names::{CONTAINER, CREDENTIALS, OPERATOR, POD_REVISION, RESIZE_REFUSED, Set},
    plan::{Amendment, PodRef, resize},
    progress::{Progress, Reason},
    secrets::Values,
    verdicts::fingerprint,
};

const DRY_RUNS_AT_ONCE: usize = 8;

fn patching() -> PatchParams {
    PatchParams { field_manager: Some(OPERATOR.to_owned()), ..PatchParams::default() }
}

impl Actor<'_> {
    /// Has the API server say of each manifest whether it would change the live object with that fingerprint. One that it
    /// does not take counts as a change, so that applying it reports the cause.
    pub(super) async fn verify(&self, doubts: &[(Manifest, String)]) {
        let judge = async |(manifest, live): &(Manifest, String)| {
            let matches = self.apply(manifest, true).await.is_ok_and(|result| result == *live);
            self.notes.with(|notes| notes.verdicts.note(manifest, live.clone(), matches));
        };
        stream::iter(Vec::from_iter(doubts.iter().map(judge))).buffer_unordered(DRY_RUNS_AT_ONCE).count().await;
    }

    pub(super) async fn publish(&self, changes: &[Manifest]) -> Result<Progress, Error> {
        for stateful_set in changes.iter().filter(|change| change.kind == Kind::StatefulSet) {
            if let Some(refusal) = self.rehearse(stateful_set).await? {
                let is_sentinel = stateful_set.name == self.names.set(Set::Sentinels);
                return Ok(Progress::invalid(admission::field_of_pod(&refusal.message, is_sentinel), &refusal.message));
            }
        }
        for change in changes {
            match self.apply(change, false).await {
                Ok(live) if change.kind != Kind::Secret => {
                    self.notes.with(|notes| notes.verdicts.note(change, live, true))
                }
                Ok(_) => {}
                Err(error) => return self.blame((change.kind, &change.name), error),
            }
            tracing::info!(kind = ?change.kind, name = change.name, "applied");
        }
        Ok(Progress::applying())
    }

    /// Makes a refusal that the spec can cure into a message that names the field.
    fn blame(&self, object: (Kind, &str), error: Error) -> Result<Progress, Error> {
        match &error {
            Error::Api(kube::Error::Api(status)) if is_refusal(status) => {
                let field = admission::field_of(self.names, object, &status.message);
                field.map(|field| Progress::invalid(field, &status.message)).ok_or(error)
            }
            _ => Err(error),
        }
    }

    /// Makes dry runs of a StatefulSet's pod and of itself, and returns the API server's refusal, if any.
    async fn rehearse(&self, stateful_set: &Manifest) -> Result<Option<Box<Status>>, Error> {
        let pod = build::rehearsal(self.names, &stateful_set.body, format!("{}-0", stateful_set.name));
        let result = match self.create(&pod, true).await {
            // Both come after the pod was found valid. The pod that it replaces holds the name, and some of the quota.
            Err(Error::Api(kube::Error::Api(status)))
                if status.is_already_exists() || (self.has_pod && status.message.contains("exceeded quota")) =>
            {
                Ok(())
            }
            result => result,
        };
        match async {
            result?;
            self.apply(stateful_set, true).await
        }
        .await
        {
            Err(Error::Api(kube::Error::Api(status))) if is_refusal(&status) => Ok(Some(status)),
            result => result.map(|_| None),
        }
    }

    /// One that is refused does not keep the others from being made.
    pub(super) async fn amend(&self, changes: &[Amendment]) -> Result<Progress, Error> {
        let mut outcome = Ok(Progress::applying());
        for Amendment { kind, name, patch } in changes {
            match self.merge(*kind, name, patch).await {
                Ok(()) => tracing::info!(?kind, name, "changed"),
                Err(error) => outcome = self.blame((*kind, name), error),
            }
        }
        outcome
    }

    /// An object that has gone or been replaced needs no change.
    async fn merge(&self, kind: Kind, name: &str, patch: &Value) -> Result<(), Error> {
        match kind.api(self.client, self.names).patch(name, &patching(), &Patch::Merge(patch)).await {
            Err(kube::Error::Api(status)) if status.is_not_found() || status.message.contains("metadata.uid") => Ok(()),
            result => Ok(result.map(drop)?),
        }
    }

    /// Merges labels or annotations into a pod.
    pub(super) async fn mark(&self, pod: &PodRef, mut metadata: Value) -> Result<(), Error> {
        metadata["uid"] = json!(pod.uid);
        self.merge(Kind::Pod, &pod.name, &json!({"metadata": metadata})).await
    }

    pub(super) async fn prompt(&self, pod: &PodRef) -> Result<(), Error> {
        self.mark(pod, json!({"annotations": {CREDENTIALS: (Timestamp::now().as_second() / 2).to_string()}})).await
    }

    /// The pod is of no known revision meanwhile, so that a crash between the requests leaves no wrong one.
    pub(super) async fn resize(&self, pod: &PodRef, amounts: &Value, revision: &str) -> Result<Progress, Error> {
        self.mark(pod, json!({"annotations": {POD_REVISION: "unknown"}})).await?;
        let patch = Patch::Strategic(json!({"spec": {"containers": [{"name": CONTAINER, "resources": amounts}]}}));
        let pods = Kind::Pod.api(self.client, self.names);
        let annotations = match pods.patch_subresource("resize", &pod.name, &patching(), &patch).await {
            Err(kube::Error::Api(status)) if is_refusal(&status) || status.is_not_found() => {
                tracing::info!(pod = pod.name, "cannot be resized in place: {}", status.message);
                json!({RESIZE_REFUSED: revision})
            }
            result => result.map(|_| json!({POD_REVISION: resize::asked(revision, Timestamp::now())}))?,
        };
        self.mark(pod, json!({"annotations": annotations})).await?;
        Ok(Progress::new(Reason::Resizing, format_args!("Resizing pod {} in place", pod.name)))
    }

    /// Creates and never applies, so that an existing value cannot be replaced.
    pub(super) async fn generate(&self, secrets: &[SecretKey]) -> Result<Progress, Error> {
        for source in secrets {
            let random: [u8; 24] = rand::generate(&SystemRandom::new()).map_err(|_| Error::Random)?.expose();
            let values = Values::default().with(&source.key, hex(&random));
            if let Err(error) = self.create(&values.manifest(self.names, &source.name), false).await {
                return self.blame((Kind::Secret, &source.name), error);
            }
        }
        Ok(Progress::applying())
    }

    /// Returns the fingerprint of the result.
    async fn apply(&self, manifest: &Manifest, dry_run: bool) -> Result<String, Error> {
        let params = PatchParams { dry_run, ..PatchParams::apply(OPERATOR).force() };
        let api = manifest.kind.api(self.client, self.names);
        Ok(fingerprint(&json!(api.patch(&manifest.name, &params, &Patch::Apply(&manifest.body)).await?)))
    }

    pub(super) async fn create(&self, manifest: &Manifest, dry_run: bool) -> Result<(), Error> {
        let object: DynamicObject = serde_json::from_value(manifest.body.clone()).map_err(kube::Error::SerdeError)?;
        let params = PostParams { dry_run, field_manager: Some(OPERATOR.to_owned()) };
        manifest.kind.api(self.client, self.names).create(&params, &object).await?;
        Ok(())
    }

    pub(super) async fn delete(&self, kind: Kind, name: &str, uid: Option<&str>) -> Result<(), Error> {
        self.delete_if(kind, name, Preconditions { uid: uid.map(str::to_owned), resource_version: None }).await
    }

    pub(super) async fn delete_if(&self, kind: Kind, name: &str, preconditions: Preconditions) -> Result<(), Error> {
        let params = DeleteParams::background().preconditions(preconditions);
        match kind.api(self.client, self.names).delete(name, &params).await {
            Ok(_) => tracing::info!(?kind, name, "deleted"),
            Err(kube::Error::Api(status)) if status.is_not_found() => {}
            Err(error) => return Err(error.into()),
        }
        Ok(())
    }
}
