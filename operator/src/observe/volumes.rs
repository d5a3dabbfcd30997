//! Reads the servers' claims, and what they tell of a restore.

use std::collections::BTreeSet;

use futures::future::try_join_all;
use k8s_openapi::api::{core::v1::PersistentVolumeClaim, storage::v1::StorageClass};
use kube::{Api, Client, ResourceExt, api::ListParams};

use super::{Observed, get_all};
use crate::{
    manifest::Kind,
    names::{Names, Seat, Set, selecting},
};

fn api(client: &Client, names: &Names) -> Api<PersistentVolumeClaim> {
    Api::namespaced(client.clone(), &names.namespace)
}

async fn claims(client: &Client, names: &Names) -> kube::Result<Vec<PersistentVolumeClaim>> {
    let all = api(client, names).list(&ListParams::default().labels(&selecting(&names.server_selector()))).await?;
    Ok(all.into_iter().filter(|claim| names.seat_of_claim(&claim.name_any()).is_some()).collect())
}

/// A claim that is restored or cloned from somewhere has data before it has a volume.
pub fn may_hold_data(claim: &PersistentVolumeClaim) -> bool {
    let spec = claim.spec.as_ref();
    spec.is_some_and(|it| it.volume_name.is_some() || it.data_source.is_some() || it.data_source_ref.is_some())
}

/// Only the objects on which a restore leaves its mark.
pub async fn restore_marks(client: &Client, names: &Names) -> kube::Result<Observed> {
    let first = get_all(client, names, vec![(Kind::StatefulSet, names.set(Set::SERVERS))]);
    let (objects, claims) = tokio::try_join!(first, claims(client, names))?;
    Ok(Observed { objects: objects.into_iter().collect(), claims, ..Observed::default() })
}

pub(super) async fn observe(client: &Client, names: &Names, seen: &mut Observed) -> kube::Result<()> {
    seen.claims = claims(client, names).await?;
    let unbound = seen.claims.iter().filter(|claim| !may_hold_data(claim));
    let classes: BTreeSet<_> = unbound.filter_map(|claim| claim.spec.as_ref()?.storage_class_name.clone()).collect();
    for class in classes.into_iter().filter(|class| !class.is_empty()) {
        // An operator that serves single namespaces may not look.
        if let Ok(None) = Api::<StorageClass>::all(client.clone()).get_metadata_opt(&class).await {
            seen.missing_classes.insert(class);
        }
    }
    Ok(())
}

pub(super) async fn without_volume(client: &Client, names: &Names, seen: &Observed) -> kube::Result<BTreeSet<Seat>> {
    let claims = &api(client, names);
    let seats: Vec<_> = seen.shards(names).into_iter().flat_map(|set| seen.seats(names, set)).collect();
    let silent = seats.into_iter().filter(|seat| seen.pods.get(seat).is_none_or(|it| it.answer.is_err()));
    let found = try_join_all(silent.map(|seat| async move {
        let claim = claims.get_opt(&names.claim(seat)).await?;
        Ok::<_, kube::Error>((!claim.as_ref().is_some_and(may_hold_data)).then_some(seat))
    }));
    Ok(found.await?.into_iter().flatten().collect())
}
