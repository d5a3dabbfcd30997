//! The watches that set off reconciles.
//!
//! Watches carry only metadata, so no content of a resource can break them. Apart from the `Redshank`s themselves,
//! they see only objects with the operator's label, and never Secrets. Each member's status is watched too.

mod memory;
mod reconcile;

use std::{sync::Arc, time::Duration};

use futures::{StreamExt, channel::mpsc};
use k8s_openapi::{
    NamespaceResourceScope,
    api::{
        apps::v1::StatefulSet,
        core::v1::{ConfigMap, Pod, Service},
        policy::v1::PodDisruptionBudget,
    },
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

pub use crate::{build::Platform, plan::Site};

use self::memory::Memory;
pub(crate) use self::memory::Notebook;
use crate::{
    api::Redshank,
    backups,
    links::Key,
    metrics::Metrics,
    names::{INSTANCE, MANAGED_BY, OPERATOR},
    restores,
};

type Trigger = PartialObjectMeta<Redshank>;

/// How long a watch lasts before it is begun again, which is how one on a dead connection is found out.
pub const WATCH_SECONDS: u32 = 60;

/// What serves one namespace, or all.
pub struct Operator {
    pub context: Arc<Context>,
    /// For watches, which are silent for longer than any other request may be.
    pub watcher: Client,
    pub platform: Platform,
}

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
    fn served<K: Resource<DynamicType = (), Scope = NamespaceResourceScope>>(&self, client: &Client) -> Api<K> {
        match &self.namespace {
            Some(namespace) => Api::namespaced(client.clone(), namespace),
            None => Api::all(client.clone()),
        }
    }

    /// Returns once the CRD is installed and the operator may read its resources.
    pub async fn await_access(&self) {
        while let Err(error) = self.served::<Trigger>(&self.client).list(&ListParams::default().limit(1)).await {
            tracing::warn!("cannot list Redshanks; are the CRD and the RBAC rules installed? {}", describe(&error));
            tokio::time::sleep(Duration::from_secs(2)).await;
        }
    }
}

/// As [`Operator::lead`], on a Kubernetes with no special needs.
pub async fn run(context: Arc<Context>) {
    Arc::new(Operator { watcher: context.client.clone(), context, platform: Platform::default() }).lead().await;
}

pub(crate) fn watching() -> watcher::Config {
    watcher::Config::default().timeout(WATCH_SECONDS)
}

impl Operator {
    pub(crate) fn watched<K: Resource<DynamicType = (), Scope = NamespaceResourceScope>>(&self) -> Api<K> {
        self.context.served(&self.watcher)
    }

    /// Reconciles until it is dropped, which also ends the reconciles under way.
    pub async fn lead(self: Arc<Self>) {
        let (changed, changes) = mpsc::unbounded();
        let memory = Arc::new(Memory::new(changed.clone()));
        tokio::join!(
            self.clone().run_deployments(memory.clone(), changes, true),
            restores::run(self.clone(), changed.clone()),
            memory.lookout.run(&self.context.client, changed),
            backups::run(self.clone()),
        );
    }

    /// Keeps the role labels right and does nothing else, which is safe beside a leader.
    pub async fn stand_in(self: Arc<Self>) {
        let (changed, changes) = mpsc::unbounded();
        self.run_deployments(Arc::new(Memory::new(changed)), changes, false).await;
    }

    async fn run_deployments(self: Arc<Self>, memory: Arc<Memory>, changes: mpsc::UnboundedReceiver<Key>, leads: bool) {
        let ours = watching().labels(&format!("{MANAGED_BY}={OPERATOR}"));
        let resource_of = |pod: PartialObjectMeta<Pod>| {
            Some(ObjectRef::new(pod.labels().get(INSTANCE)?).within(pod.metadata.namespace.as_ref()?))
        };
        let reconcile = |trigger: Arc<Trigger>, operator: Arc<Self>| {
            let (memory, namespace, name) =
                (memory.clone(), trigger.namespace().unwrap_or_default(), trigger.name_any());
            let span = tracing::info_span!("redshank", %namespace, %name);
            async move {
                let round = reconcile::Round { operator: &operator, memory: &memory, key: (namespace, name) };
                match leads {
                    true => measured(&operator.context, span, round.reconcile()).await,
                    false => round.stand_in().instrument(span).await,
                }
            }
        };
        let mut results = Controller::new(self.watched::<Trigger>(), watching())
            .with_config(controller::Config::default().debounce(Duration::from_millis(100)).concurrency(32))
            .owns(self.watched::<PartialObjectMeta<StatefulSet>>(), ours.clone())
            .owns(self.watched::<PartialObjectMeta<Service>>(), ours.clone())
            .owns(self.watched::<PartialObjectMeta<ConfigMap>>(), ours.clone())
            .owns(self.watched::<PartialObjectMeta<PodDisruptionBudget>>(), ours.clone())
            .watches(self.watched(), ours, resource_of)
            .reconcile_on(changes.map(|(namespace, name)| ObjectRef::new(&name).within(&namespace)))
            .run(reconcile, |_, error, _| retry(error), self.clone())
            .boxed();
        let context = &self.context;
        while let Some(result) = results.next().await {
            result.err().and_then(|error| gone(context, error)).into_iter().for_each(|key| memory.forget(context, key));
        }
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
