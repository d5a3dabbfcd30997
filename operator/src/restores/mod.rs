//! The controller of `RedshankRestore`s. The deployment's own reconcile carries a restore out (see `plan::in_place`), so
//! this only tells it of a request, and gives the resource the status that follows from the deployment's.
//!
//! There are no finalizers: once the data has been touched, a restore goes on without its resource.

mod mirror;
mod record;

use std::{sync::Arc, time::Duration};

use futures::{StreamExt, channel::mpsc::UnboundedSender};
use k8s_openapi::jiff::Timestamp;
use kube::{
    Api, ResourceExt,
    api::{PartialObjectMeta, Patch, PatchParams},
    runtime::{Controller, controller::Action},
};
use serde_json::json;

pub use self::{
    mirror::{Move, plan},
    record::{identity, is_on_record, is_wanted},
};
use crate::{
    api::{Document, InPlacePhase, RedshankRestore},
    controller::{Context, Error, Operator, gone, measured, retry, watching},
    links::Key,
    names::RECORD,
    status,
};

/// No watch tells of the deployment's status.
const GLANCE: Duration = Duration::from_secs(1);

/// `changed` takes the deployments that have something new to look at.
pub async fn run(operator: Arc<Operator>, changed: UnboundedSender<Key>) {
    let reconcile = |trigger: Arc<PartialObjectMeta<RedshankRestore>>, context: Arc<Context>| {
        let (key, changed) = ((trigger.namespace().unwrap_or_default(), trigger.name_any()), changed.clone());
        let span = tracing::info_span!("restore", namespace = key.0, name = key.1);
        async move { measured(&context, span, reconcile(&context, &key, &changed)).await }
    };
    let context = &operator.context;
    let results =
        Controller::new(operator.watched(), watching()).run(reconcile, |_, error, _| retry(error), context.clone());
    results.for_each(async |result| drop(result.map_err(|error| gone(context, error)))).await;
}

async fn reconcile(
    context: &Context,
    (namespace, name): &Key,
    changed: &UnboundedSender<Key>,
) -> Result<Action, Error> {
    let api = Api::<RedshankRestore>::namespaced(context.client.clone(), namespace);
    let Some(restore) = api.get_opt(name).await?.filter(|it| !(it.has_ended() && is_on_record(it))) else {
        return Ok(Action::await_change());
    };
    let redshank = &restore.spec.redshank;
    let deployment = Api::<Document>::namespaced(context.client.clone(), namespace).get_opt(redshank).await?;
    let is_news = match plan(&restore, deployment.as_ref().map(|it| &it.status), Timestamp::now()) {
        Move::Report(next) => {
            if restore.status.as_ref() != Some(&next) {
                status::write(context, &restore, (&restore.status, &next), mirror::events(&restore, &next)).await?;
            }
            next.phase == Some(InPlacePhase::Pending) && deployment.is_some_and(|it| it.status.restore_run().is_none())
        }
        Move::Record(text) => {
            let patch = Patch::Merge(json!({"metadata": {"uid": restore.uid(), "annotations": {RECORD: text}}}));
            api.patch(name, &PatchParams::default(), &patch).await?;
            true
        }
    };
    if is_news {
        // It fails only while the operator stops.
        let _ = changed.unbounded_send((namespace.clone(), redshank.clone()));
    }
    Ok(Action::requeue(GLANCE))
}
