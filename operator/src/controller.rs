//! The watches and the reconcile.
//!
//! Watches carry only metadata, so no content of a resource can break them. Apart from the `Redshank`s themselves,
//! they see only objects with the operator's label, and never Secrets. Each member's status is watched too.

use std::{sync::Arc, time::Duration};

use futures::{StreamExt, channel::mpsc};
use k8s_openapi::{
    NamespaceResourceScope,
    api::{
        apps::v1::StatefulSet,
        core::v1::{ConfigMap, Pod, Service},
        policy::v1::PodDisruptionBudget,
    },
    jiff::Timestamp,
};
use kube::{
    Api, Client, Resource, ResourceExt,
    api::{ListParams, PartialObjectMeta, Patch, PatchParams},
    runtime::{
        Controller,
        controller::{self, Action},
        events::{Recorder, Reporter},
        reflector::ObjectRef,
        watcher,
    },
};
use serde_json::json;
use tracing::Instrument;

use crate::{
    act::Actor,
    api::{Document, Redshank, RedshankStatus, Topology},
    build,
    links::Links,
    metrics::Metrics,
    names::{INSTANCE, MANAGED_BY, Names, OPERATOR},
    observe,
    plan::{Situation, Step, plan},
    progress::{Progress, Reason},
    report,
};

type Trigger = PartialObjectMeta<Redshank>;

/// How often the lag of replicas is read, which no watch tells of.
const LAG_INTERVAL: Duration = Duration::from_secs(30);
/// How soon a step that may have changed only a member is followed by the next.
const NEXT_STEP: Duration = Duration::from_millis(250);

pub struct Context {
    pub client: Client,
    /// The one namespace to serve, or else all.
    pub namespace: Option<String>,
    pub default_image: String,
    /// This process's name in events.
    pub identity: String,
    pub metrics: Arc<Metrics>,
}

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("{}", describe(.0))]
    Api(#[from] kube::Error),
    #[error("the system has no random numbers to give")]
    Random,
}

impl Error {
    /// Whether somebody else wrote first, so that another look is all it takes.
    fn is_race(&self) -> bool {
        matches!(self, Self::Api(kube::Error::Api(status)) if status.code == 409)
    }
}

fn describe(error: &kube::Error) -> String {
    match error {
        kube::Error::Api(status) => status.message.clone(),
        other => other.to_string(),
    }
}

impl Context {
    fn watched<K: Resource<DynamicType = (), Scope = NamespaceResourceScope>>(&self) -> Api<K> {
        match &self.namespace {
            Some(namespace) => Api::namespaced(self.client.clone(), namespace),
            None => Api::all(self.client.clone()),
        }
    }

    /// Returns once the CRD is installed and the operator may read its resources.
    pub async fn await_access(&self) {
        while let Err(error) = self.watched::<Trigger>().list(&ListParams::default().limit(1)).await {
            tracing::warn!("cannot list Redshanks; are the CRD and the RBAC rules installed? {}", describe(&error));
            tokio::time::sleep(Duration::from_secs(2)).await;
        }
    }
}

/// Reconciles until it is dropped, which also ends the reconciles under way.
pub async fn run(context: Arc<Context>) {
    let ours = watcher::Config::default().labels(&format!("{MANAGED_BY}={OPERATOR}"));
    let resource_of = |pod: PartialObjectMeta<Pod>| {
        Some(ObjectRef::new(pod.labels().get(INSTANCE)?).within(pod.metadata.namespace.as_ref()?))
    };
    let (changed, changes) = mpsc::unbounded();
    let links = Arc::new(Links::new(changed));
    let reconcile = |trigger, context| measured_reconcile(trigger, context, links.clone());
    let mut results = Controller::new(context.watched::<Trigger>(), watcher::Config::default())
        .with_config(controller::Config::default().debounce(Duration::from_millis(100)).concurrency(32))
        .owns(context.watched::<PartialObjectMeta<StatefulSet>>(), ours.clone())
        .owns(context.watched::<PartialObjectMeta<Service>>(), ours.clone())
        .owns(context.watched::<PartialObjectMeta<ConfigMap>>(), ours.clone())
        .owns(context.watched::<PartialObjectMeta<PodDisruptionBudget>>(), ours.clone())
        .watches(context.watched(), ours, resource_of)
        .reconcile_on(changes.map(|(namespace, name)| ObjectRef::new(&name).within(&namespace)))
        .run(reconcile, |_, error, _| retry(error), context.clone())
        .boxed();
    while let Some(result) = results.next().await {
        match result {
            Err(controller::Error::QueueError(error)) => {
                context.metrics.watch_errors.inc();
                tracing::warn!("a watch failed, and starts again: {error}");
            }
            Err(controller::Error::ObjectNotFound(gone)) => {
                links.forget(&(gone.namespace.unwrap_or_default(), gone.name));
            }
            _ => {}
        }
    }
}

fn retry(error: &Error) -> Action {
    Action::requeue(if error.is_race() { Duration::from_millis(200) } else { Duration::from_secs(5) })
}

async fn measured_reconcile(trigger: Arc<Trigger>, context: Arc<Context>, links: Arc<Links>) -> Result<Action, Error> {
    let (namespace, name) = (trigger.namespace().unwrap_or_default(), trigger.name_any());
    let span = tracing::info_span!("redshank", %namespace, %name);
    let _timer = context.metrics.reconcile_seconds.start_timer();
    let result = reconcile(&context, &links, &namespace, &name).instrument(span.clone()).await;
    let outcome = match &result {
        Ok(_) => "success",
        Err(error) if error.is_race() => "conflict",
        Err(error) => {
            tracing::warn!(parent: &span, "the reconcile failed, and is retried: {error}");
            "error"
        }
    };
    context.metrics.reconciles.with_label_values(&[outcome]).inc();
    result
}

async fn reconcile(context: &Context, links: &Links, namespace: &str, name: &str) -> Result<Action, Error> {
    let client = &context.client;
    let resource = Api::<Document>::namespaced(client.clone(), namespace).get_opt(name).await?;
    let Some(resource) = resource.filter(|resource| resource.metadata.deletion_timestamp.is_none()) else {
        links.forget(&(namespace.to_owned(), name.to_owned()));
        return Ok(Action::await_change());
    };
    let (names, status, outline) = (&Names::of(&resource.metadata), &resource.status, resource.outline());

    let mut seen = observe::objects(client, names, outline).await?;
    let lines = &observe::members(client, names, outline.topology, links, &mut seen).await?;
    let default_image = report::pinned_image(status, &seen).unwrap_or(&context.default_image);
    let desired = &resource.spec().and_then(|spec| build::desired(names, &spec, default_image));
    if let Ok(desired) = desired {
        observe::prospects(client, names, desired, status, lines, &mut seen).await?;
    }

    let generation = resource.metadata.generation;
    let situation = Situation { names, generation, status, outline, desired, seen: &seen, now: Timestamp::now() };
    let step = plan(&situation);

    let outcome = Actor { client, names, lines, has_pod: !seen.pods.is_empty() }.take(&step).await;
    let progress = match &outcome {
        Ok(progress) => progress.clone(),
        Err(error) if error.is_race() => return Ok(retry(error)),
        Err(error) => Progress::new(Reason::ApiError, error),
    };

    let next = report::status(&Situation { now: Timestamp::now(), ..situation }, &step, &progress);
    if next != *status {
        write_status(context, &resource, &next, &progress).await?;
    }
    outcome.map(|progress| Action::requeue(next_look(&step, progress.reason, outline.topology)))
}

fn next_look(step: &Step, reason: Reason, topology: Topology) -> Duration {
    if reason == Reason::Applying && !matches!(step, Step::Hold(_)) {
        NEXT_STEP
    } else if topology == Topology::Standalone {
        reason.recheck_after()
    } else {
        reason.recheck_after().min(LAG_INTERVAL)
    }
}

/// Fails with a conflict if the resource has changed since it was read, so a status never describes a stale spec.
async fn write_status(
    context: &Context,
    resource: &Document,
    status: &RedshankStatus,
    progress: &Progress,
) -> Result<(), Error> {
    // Replaces the whole status: a field that is gone has to be named to be removed.
    let mut fields = json!(resource.status);
    fields.as_object_mut().into_iter().flat_map(|fields| fields.values_mut()).for_each(|old| *old = json!(null));
    json!(status).as_object().into_iter().flatten().for_each(|(name, value)| fields[name] = value.clone());
    let patch = json!({"metadata": {"resourceVersion": resource.metadata.resource_version}, "status": fields});
    let params = PatchParams { field_manager: Some(OPERATOR.to_owned()), ..PatchParams::default() };
    let api = Api::<Document>::namespaced(context.client.clone(), &resource.namespace().unwrap_or_default());
    api.patch_status(&resource.name_any(), &params, &Patch::Merge(patch)).await?;

    for event in report::events(&resource.status, status, progress) {
        tracing::info!(reason = %event.reason, "{}", event.note.as_deref().unwrap_or_default());
        // A recorder of its own, because a shared one folds events with different notes into the first.
        let reporter = Reporter { controller: OPERATOR.to_owned(), instance: Some(context.identity.clone()) };
        if let Err(error) =
            Recorder::new(context.client.clone(), reporter).publish(&event, &resource.object_ref(&())).await
        {
            tracing::warn!("cannot record an event: {}", describe(&error));
        }
    }
    Ok(())
}
