//! The controllers of backups and of their schedules. As for a deployment, the planning is pure.
//!
//! There are no finalizers. Files are deleted only for a backup that asks to be purged, so that deleting a namespace, a
//! schedule or a backup's resource never costs a backup.

mod attempts;
mod readers;
mod record;
mod schedule;
#[cfg(test)]
mod tests;

use std::{fmt::Debug, sync::Arc, time::Duration};

use futures::StreamExt;
use k8s_openapi::{
    NamespaceResourceScope,
    api::{batch::v1::Job, core::v1::Pod},
    jiff::Timestamp,
};
use kube::{
    Api, Resource, ResourceExt,
    api::{DeleteParams, ListParams, PartialObjectMeta, Patch, PatchParams, PostParams, Preconditions},
    runtime::{Controller, controller::Action, reflector::ObjectRef},
};
use serde::de::DeserializeOwned;
use serde_json::json;

pub use self::attempts::is_being_purged;
use self::attempts::{Deployment, Move, Sight};
use crate::{
    admission::is_refusal,
    api::{Document, RedshankBackup, RedshankBackupSchedule},
    controller::{Context, Error, Operator, gone, measured, retry, watching},
    job::state,
    links::Key,
    marks::Marks,
    names::{INSTANCE, MANAGED_BY, Names, OPERATOR, RECORD, REQUEST, SCHEDULE},
    observe::{self, Member},
    status,
};

/// No watch tells of a Job's pod, or of the deployment that a backup waits for.
const GLANCE: Duration = Duration::from_secs(2);

fn api<K: Resource<DynamicType = (), Scope = NamespaceResourceScope>>(context: &Context, namespace: &str) -> Api<K> {
    Api::namespaced(context.client.clone(), namespace)
}

fn key_of(resource: &impl ResourceExt) -> Key {
    (resource.namespace().unwrap_or_default(), resource.name_any())
}

pub async fn run(operator: Arc<Operator>) {
    let (all, context) = (watching, &operator.context);
    let backup = |trigger: Arc<PartialObjectMeta<RedshankBackup>>, operator: Arc<Operator>| async move {
        let key = key_of(&*trigger);
        let span = tracing::info_span!("backup", namespace = key.0, name = key.1);
        measured(&operator.context, span, reconcile_backup(&operator, &key)).await
    };
    let schedule = |trigger: Arc<PartialObjectMeta<RedshankBackupSchedule>>, context: Arc<Context>| async move {
        let key = key_of(&*trigger);
        let span = tracing::info_span!("schedule", namespace = key.0, name = key.1);
        measured(&context, span, reconcile_schedule(&context, &key)).await
    };
    let schedule_of = |backup: PartialObjectMeta<RedshankBackup>| {
        Some(ObjectRef::new(backup.labels().get(SCHEDULE)?).within(backup.metadata.namespace.as_ref()?))
    };
    let backups = Controller::new(operator.watched(), all()).run(backup, |_, error, _| retry(error), operator.clone());
    let schedules = Controller::new(operator.watched(), all())
        .watches(operator.watched(), all().labels(SCHEDULE), schedule_of)
        .run(schedule, |_, error, _| retry(error), context.clone());
    tokio::join!(
        backups.for_each(async |result| drop(result.map_err(|error| gone(context, error)))),
        schedules.for_each(async |result| {
            result.err().and_then(|error| gone(context, error)).into_iter().for_each(|key| forget(context, &key));
        }),
    );
}

async fn delete<K>(context: &Context, resource: &impl ResourceExt) -> kube::Result<()>
where
    K: Resource<DynamicType = (), Scope = NamespaceResourceScope> + Clone + Debug + DeserializeOwned,
{
    let (namespace, name) = key_of(resource);
    let params =
        DeleteParams::background().preconditions(Preconditions { uid: resource.uid(), resource_version: None });
    match api::<K>(context, &namespace).delete(&name, &params).await {
        Err(kube::Error::Api(status)) if status.is_not_found() => Ok(()),
        result => result.map(drop),
    }
}

async fn reconcile_backup(
    Operator { context, platform, .. }: &Operator,
    (namespace, name): &Key,
) -> Result<Action, Error> {
    let backup = api::<RedshankBackup>(context, namespace).get_opt(name).await?;
    let Some(backup) = backup.filter(|it| it.metadata.deletion_timestamp.is_none() && attempts::has_work(it)) else {
        return Ok(Action::await_change());
    };
    let job = state::observe(&context.client, namespace, &attempts::job_name(&backup)).await?;
    let deployment = if job.is_none() || backup.status.as_ref().is_some_and(|it| it.retry_after.is_some()) {
        deployment(context, namespace, &backup.spec.redshank).await?
    } else {
        None
    };
    let may_purge = job.is_none() && attempts::wants_purge(&backup);
    let reader = if may_purge { readers::observe(&context.client, &backup).await? } else { None };
    let sight = Sight {
        backup: &backup,
        job: job.as_ref(),
        reader: reader.as_deref(),
        deployment: deployment.as_ref(),
        platform,
        now: Timestamp::now(),
    };
    let next = match attempts::plan(&sight, &context.site) {
        Move::Report(next) => next,
        Move::Launch(job) => match api(context, namespace).create(&PostParams::default(), &*job).await {
            Err(kube::Error::Api(refusal)) if is_refusal(&refusal) => attempts::refused(&sight, &refusal.message),
            result => return result.map(|_| Action::requeue(GLANCE)).map_err(Into::into),
        },
        Move::DeleteJob(metadata) => {
            delete::<Job>(context, &Job { metadata, ..Job::default() }).await?;
            return Ok(Action::requeue(GLANCE));
        }
        Move::Record(text) => {
            let patch = Patch::Merge(json!({"metadata": {"uid": backup.uid(), "annotations": {RECORD: text}}}));
            api::<RedshankBackup>(context, namespace).patch(name, &PatchParams::default(), &patch).await?;
            return Ok(Action::requeue(GLANCE));
        }
        Move::DeleteBackup => {
            delete::<RedshankBackup>(context, &backup).await?;
            tracing::info!("purged");
            return Ok(Action::await_change());
        }
    };
    if backup.status.as_ref() != Some(&next) {
        status::write(context, &backup, (&backup.status, &next), attempts::events(&backup, &next)).await?;
    }
    // Only once the status has its outcome. A purge's goes with its backup, or before the next.
    if let Some(job) = job.filter(|job| job.lingers && !backup.has_ended() && attempts::is_ours(&backup, job)) {
        delete::<Job>(context, &Job { metadata: job.metadata, ..Job::default() }).await?;
    }
    Ok(Action::requeue(GLANCE))
}

async fn deployment(context: &Context, namespace: &str, name: &str) -> kube::Result<Option<Deployment>> {
    let Some(resource) = api::<Document>(context, namespace).get_opt(name).await? else { return Ok(None) };
    let ours = ListParams::default().labels(&format!("{MANAGED_BY}={OPERATOR},{INSTANCE}={name}"));
    let pods = api::<Pod>(context, namespace).list(&ours).await?.into_iter().map(Member::of).collect();
    let inherited = Marks::of(&resource.outline(&resource.status).inherited);
    Ok(resource.spec().ok().map(|spec| Deployment {
        names: Names { inherited, ..Names::of(&resource.metadata) },
        spec,
        status: resource.status,
        pods,
    }))
}

fn forget(context: &Context, schedule: &Key) {
    context.metrics.last_backup.set(schedule, &[], None);
    context.metrics.backup_stale.set(schedule, &[], None);
}

async fn reconcile_schedule(context: &Context, key: &Key) -> Result<Action, Error> {
    let (namespace, name) = key;
    let Some(resource) = api::<RedshankBackupSchedule>(context, namespace).get_opt(name).await? else {
        forget(context, key);
        return Ok(Action::await_change());
    };
    let backups = api::<RedshankBackup>(context, namespace);
    let existing = backups.list(&ListParams::default().labels(&format!("{SCHEDULE}={name}"))).await?.items;
    let (now, redshank) = (Timestamp::now(), resource.spec.backup.redshank.as_str());
    let deployment = api::<Document>(context, namespace).get_opt(redshank).await?;
    let lack = match &deployment {
        Some(_) => {
            let lack = observe::lack_of(&context.client, namespace, &resource.spec.backup.destination).await?;
            lack.map(|lack| format!("spec.destination: {lack}"))
        }
        None => Some(format!("spec.redshank: there is no Redshank {redshank}")),
    };
    let next_look = Duration::from_secs(if lack.is_some() { 5 } else { 60 });
    let mut plan = schedule::plan(&resource, &existing, lack, now);
    if let (Some(backup), Some(deployment)) = (&mut plan.begin, &deployment) {
        let inherited = Marks::of(&deployment.outline(&deployment.status).inherited).metadata();
        backup.labels_mut().extend(inherited.labels.into_iter().flatten());
        backup.metadata.annotations = inherited.annotations;
    }
    let seconds = |time: Option<Timestamp>| time.map(|time| time.as_second() as f64);
    context.metrics.last_backup.set(
        key,
        &[redshank],
        seconds(plan.status.last_success_time.as_ref().map(|time| time.0)),
    );
    context.metrics.backup_stale.set(key, &[redshank], seconds(plan.stale_at));

    // A run's name follows from its time, so one that is begun twice is still one backup.
    if let Some(backup) = &plan.begin {
        match backups.create(&PostParams::default(), backup).await {
            Err(kube::Error::Api(status)) if status.is_already_exists() => {}
            result => drop(result?),
        }
    }
    for name in &plan.purge {
        let patch = Patch::Merge(json!({"metadata": {"annotations": {REQUEST: "purge"}}}));
        backups.patch(name, &PatchParams::default(), &patch).await?;
    }
    if resource.status.as_ref() != Some(&plan.status) {
        status::write(context, &resource, (&resource.status, &plan.status), plan.events).await?;
    }
    let until_next = plan.status.next_time.and_then(|next| next.0.duration_since(now).try_into().ok());
    Ok(Action::requeue(until_next.into_iter().fold(next_look, Duration::min)))
}
