//! Reads the backups and the restore that concern a deployment.

use k8s_openapi::api::batch::v1::Job;
use kube::{Api, Client, ResourceExt, api::ListParams};

use super::Observed;
use crate::{
    api::{Document, RedshankBackup, RedshankStatus, RestorePhase},
    build::Desired,
    job::state::{self, Outcome},
    names::{COMPONENT, JOB_FOR, Names},
};

pub async fn observe(
    client: &Client,
    names: &Names,
    desired: &Desired,
    status: &RedshankStatus,
    seen: &mut Observed,
) -> kube::Result<()> {
    if desired.sharding.is_some() || status.restore_run().is_some() {
        let backups = ListParams::default().labels(&format!("{JOB_FOR}={},{COMPONENT}=backup", names.name));
        let jobs = Api::<Job>::namespaced(client.clone(), &names.namespace).list(&backups).await?;
        for name in Vec::from_iter(jobs.iter().filter(|job| !state::has_ended(job)).map(|job| job.name_any())) {
            let job = state::observe(client, &names.namespace, &name).await?;
            if job.is_some_and(|job| matches!(job.outcome, Outcome::Pending(_))) {
                seen.backup_under_way = Some(name);
            }
        }
    }
    if status.restore_run().is_some() || status.restore_phase().is_some_and(|phase| phase != RestorePhase::Complete) {
        seen.restore_job = state::observe(client, &names.namespace, &names.restore_job()).await?;
    }
    if let Some(name) = desired.spec.restore.as_ref().and_then(|restore| restore.backup.as_ref()) {
        seen.backup = Api::<RedshankBackup>::namespaced(client.clone(), &names.namespace).get_opt(name).await?;
    }
    if let Some(name) = desired.spec.restore.as_ref().and_then(|restore| restore.archive.as_ref()?.redshank.as_ref()) {
        let other = Api::<Document>::namespaced(client.clone(), &names.namespace).get_opt(name).await?;
        seen.archived = other.map(|other| other.status);
    }
    Ok(())
}
