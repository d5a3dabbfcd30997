//! The unfinished restores that need a backup's files, and so hold its purge back.

use kube::{Api, Client, ResourceExt, api::ListParams};

use crate::{
    api::{Document, Place, RedshankBackup, RedshankRestore, RestorePhase},
    restores,
};

pub async fn observe(client: &Client, backup: &RedshankBackup) -> kube::Result<Option<String>> {
    let (namespace, all) = (backup.namespace().unwrap_or_default(), ListParams::default());
    let requests = match Api::<RedshankRestore>::namespaced(client.clone(), &namespace).list(&all).await {
        Ok(list) => list.items,
        // The operator can be newer than its CRDs and its RBAC rules.
        Err(kube::Error::Api(refusal)) if matches!(refusal.code, 403 | 404) => Vec::new(),
        Err(error) => return Err(error),
    };
    let deployments = Api::<Document>::namespaced(client.clone(), &namespace).list(&all).await?;
    Ok(find(backup, &requests, &deployments.items))
}

/// Names one. A run goes on without its request, and a request comes before its run, so both count.
pub fn find(backup: &RedshankBackup, requests: &[RedshankRestore], deployments: &[Document]) -> Option<String> {
    let (name, location) = (backup.name_any(), backup.status.as_ref().and_then(|status| status.location.as_ref()));
    let is_named = |other: Option<&String>| other == Some(&name);
    let is_at = |place: Option<&Place>| place.is_some() && place == location;
    let asks = |request: &&RedshankRestore| {
        let preserved = request.status.as_ref().and_then(|status| status.preserved_backup.as_ref());
        restores::is_wanted(request) && (is_named(request.spec.backup.as_ref()) || is_named(preserved))
    };
    if let Some(request) = requests.iter().find(asks) {
        return Some(format!("restore {}", request.name_any()));
    }
    let mut runs = deployments.iter().filter_map(|it| it.status.restore_run());
    if let Some(run) = runs.find(|run| is_at(run.source.as_ref()) || run.preserved_backup() == name) {
        return Some(format!("restore {}", run.name));
    }
    let starts_from_it = |deployment: &&Document| {
        let source = deployment.spec().ok().and_then(|spec| spec.restore);
        deployment.status.restore_phase() != Some(RestorePhase::Complete)
            && source.is_some_and(|it| is_named(it.backup.as_ref()) || is_at(it.location.as_ref()))
    };
    deployments.iter().find(starts_from_it).map(|it| format!("spec.restore of Redshank {}", it.name_any()))
}
