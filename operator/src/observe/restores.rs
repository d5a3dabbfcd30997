//! Reads the requests for restores in place, and what the one under way depends on.

use k8s_openapi::api::core::v1::{PersistentVolumeClaim, Secret};
use kube::{Api, Client, api::ListParams};

use super::Observed;
use crate::{
    api::{Place, RedshankBackup, RedshankRestore, RedshankStatus, RestoreStage},
    names::Names,
};

pub(super) async fn observe(
    client: &Client,
    names: &Names,
    status: &RedshankStatus,
    seen: &mut Observed,
) -> kube::Result<()> {
    let run = status.restore_run();
    seen.restores =
        match Api::<RedshankRestore>::namespaced(client.clone(), &names.namespace).list(&ListParams::default()).await {
            Ok(all) => all.into_iter().filter(|it| it.spec.redshank == names.name).collect(),
            // The operator can be newer than its CRDs and its RBAC rules.
            Err(kube::Error::Api(refusal)) if matches!(refusal.code, 403 | 404) && run.is_none() => Vec::new(),
            Err(error) => return Err(error),
        };
    let Some(run) = run.filter(|run| matches!(run.stage, RestoreStage::Preparing | RestoreStage::Preserving)) else {
        return Ok(());
    };
    let Some(request) = seen.restores.iter().find(|it| it.metadata.uid.as_ref() == Some(&run.uid)) else {
        return Ok(());
    };
    let backups = Api::<RedshankBackup>::namespaced(client.clone(), &names.namespace);
    for name in Vec::from_iter(request.spec.backup.clone().into_iter().chain([run.preserved_backup()])) {
        seen.backups.extend(backups.get_opt(&name).await?.map(|backup| (name, backup)));
    }
    if let Some(place) = &request.spec.preserve_to {
        seen.lack_of_preserve_to = lack_of(client, &names.namespace, place).await?;
    }
    Ok(())
}

/// Says which of the objects that a place names does not exist.
pub async fn lack_of(client: &Client, namespace: &str, place: &Place) -> kube::Result<Option<String>> {
    if let Some(name) = place.volume.as_ref().map(|volume| &volume.claim_name)
        && Api::<PersistentVolumeClaim>::namespaced(client.clone(), namespace).get_metadata_opt(name).await?.is_none()
    {
        return Ok(Some(format!("there is no PersistentVolumeClaim {name}")));
    }
    let Some(name) = place.credentials_secret() else { return Ok(None) };
    let secret = Api::<Secret>::namespaced(client.clone(), namespace).get_metadata_opt(name).await?;
    Ok(secret.is_none().then(|| format!("there is no Secret {name}")))
}
