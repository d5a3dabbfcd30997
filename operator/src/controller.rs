//! The watches, and the reconcile of a `Redshank`.
//!
//! Watches carry only metadata, so no content of a resource can break them. Apart from the `Redshank`s themselves,
//! they see only objects with the operator's label, and never Secrets. Each member's status is watched too.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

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
    api::{ListParams, PartialObjectMeta},
    runtime::{
        Controller,
        controller::{self, Action},
        reflector::ObjectRef,
        watcher,
    },
};
use tracing::{Instrument, Span};

pub use crate::plan::Site;

use crate::{
    act::Actor,
    api::{Document, Redshank, RedshankStatus, Topology},
    backups,
    links::{Key, Links},
    metrics::Metrics,
    names::{INSTANCE, MANAGED_BY, Names, OPERATOR},
    observe,
    plan::{self, Situation, Step, plan},
    progress::{Progress, Reason},
    report,
    secrets::{lookout::Lookout, users::Ledger},
    status,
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
    pub site: Site,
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
    #[error("cannot make a certificate: {0}")]
    Certificate(#[from] rcgen::Error),
}

impl Error {
    /// Whether somebody else wrote first, so that another look is all it takes.
    fn is_race(&self) -> bool {
        matches!(self, Self::Api(kube::Error::Api(status)) if status.code == 409)
    }
}

pub(crate) fn describe(error: &kube::Error) -> String {
    match error {
        kube::Error::Api(status) => status.message.clone(),
        other => other.to_string(),
    }
}

impl Context {
    pub(crate) fn watched<K: Resource<DynamicType = (), Scope = NamespaceResourceScope>>(&self) -> Api<K> {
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
    let (changed, changes) = mpsc::unbounded();
    let memory = Arc::new(Memory { links: Links::new(changed.clone()), lookout: Lookout::default() });
    tokio::join!(
        run_deployments(context.clone(), memory.clone(), changes),
        memory.lookout.run(&context.client, changed),
        backups::run(context.clone()),
    );
}

async fn run_deployments(context: Arc<Context>, memory: Arc<Memory>, changes: mpsc::UnboundedReceiver<Key>) {
    let ours = watcher::Config::default().labels(&format!("{MANAGED_BY}={OPERATOR}"));
    let resource_of = |pod: PartialObjectMeta<Pod>| {
        Some(ObjectRef::new(pod.labels().get(INSTANCE)?).within(pod.metadata.namespace.as_ref()?))
    };
    let reconcile = |trigger: Arc<Trigger>, context: Arc<Context>| {
        let (memory, namespace, name) = (memory.clone(), trigger.namespace().unwrap_or_default(), trigger.name_any());
        let span = tracing::info_span!("redshank", %namespace, %name);
        async move { measured(&context, span, reconcile(&context, &memory, (namespace, name))).await }
    };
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
        result.err().and_then(|error| gone(&context, error)).into_iter().for_each(|key| memory.forget(&context, key));
    }
}

/// Notes a controller's failure, and returns the resource if that is only that it no longer exists.
pub(crate) fn gone(context: &Context, error: controller::Error<Error, watcher::Error>) -> Option<Key> {
    if let controller::Error::QueueError(error) = &error {
        context.metrics.watch_errors.inc();
        tracing::warn!("a watch failed, and starts again: {error}");
    }
    let controller::Error::ObjectNotFound(gone) = error else { return None };
    Some((gone.namespace.unwrap_or_default(), gone.name))
}

pub(crate) fn retry(error: &Error) -> Action {
    Action::requeue(if error.is_race() { Duration::from_millis(200) } else { Duration::from_secs(5) })
}

/// Logs and counts one reconcile of any kind of resource.
pub(crate) async fn measured(
    context: &Context,
    span: Span,
    reconcile: impl Future<Output = Result<Action, Error>>,
) -> Result<Action, Error> {
    let _timer = context.metrics.reconcile_seconds.start_timer();
    let result = reconcile.instrument(span.clone()).await;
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

/// What is kept of each deployment between its reconciles.
struct Memory {
    links: Links,
    lookout: Lookout,
}

impl Memory {
    fn forget(&self, context: &Context, key: Key) {
        self.links.forget(&key);
        context.metrics.deployment_ready.set(&key, &[], None);
        context.metrics.deployment_blocked.set(&key, &[], None);
        self.lookout.expect(key, BTreeMap::new());
    }
}

async fn reconcile(context: &Context, memory: &Memory, key: Key) -> Result<Action, Error> {
    let client = &context.client;
    let resource = Api::<Document>::namespaced(client.clone(), &key.0).get_opt(&key.1).await?;
    let Some(resource) = resource.filter(|resource| resource.metadata.deletion_timestamp.is_none()) else {
        memory.forget(context, key);
        return Ok(Action::await_change());
    };
    let (names, status, outline) = (&Names::of(&resource.metadata), &resource.status, resource.outline());

    let mut seen = observe::objects(client, names, outline).await?;
    let lines = &observe::members(client, names, outline.topology, &memory.links, &mut seen).await?;
    let desired = &resource.spec().and_then(|spec| plan::desire(names, spec, &context.default_image, status, &seen));
    if let Ok(desired) = desired {
        observe::prospects(client, names, desired, status, lines, &mut seen).await?;
        let version = |name: &str| seen.secrets.metadata(name).and_then(|it| it.resource_version.clone());
        memory.lookout.expect(key.clone(), desired.sources(names).map(|name| (name.clone(), version(&name))).collect());
    }

    let (site, generation) = (&context.site, resource.metadata.generation);
    let situation = Situation { site, names, generation, status, outline, desired, seen: &seen, now: Timestamp::now() };
    let step = plan(&situation);

    let outcome = Actor { client, names, lines, has_pod: !seen.pods.is_empty() }.take(&step).await;
    let progress = match &outcome {
        Ok(progress) => progress.clone(),
        Err(error) if error.is_race() => return Ok(retry(error)),
        Err(error) => Progress::new(Reason::ApiError, error),
    };

    let situation = Situation { now: Timestamp::now(), ..situation };
    let next = report::status(&situation, &step, &progress);
    let is_ready = next.condition(RedshankStatus::READY).is_some_and(|ready| ready.status == "True");
    let topology = format!("{:?}", outline.topology);
    context.metrics.deployment_ready.set(&key, &[&topology], (!outline.closed).then_some(is_ready.into()));
    if !step.is_upkeep() {
        context.metrics.deployment_blocked.set(&key, &[], Some(progress.reason.is_problem().into()));
    }
    if next != *status {
        status::write(context, &resource, (status, &next), report::events(status, &next, &progress)).await?;
    }
    outcome.map(|progress| Action::requeue(next_look(&situation, &step, progress.reason)))
}

fn next_look(situation: &Situation, step: &Step, reason: Reason) -> Duration {
    let usual = if reason == Reason::Applying && !matches!(step, Step::Hold(_)) {
        NEXT_STEP
    } else if situation.outline.topology == Topology::Standalone {
        reason.recheck_after()
    } else {
        reason.recheck_after().min(LAG_INTERVAL)
    };
    let ledger = Ledger::published(situation.names, &situation.seen.secrets);
    let expiries = situation.desired.iter().flat_map(|desired| ledger.expiries(desired.access.grace(situation.now)));
    expiries.filter_map(|end| end.duration_since(situation.now).try_into().ok()).fold(usual, Duration::min)
}
