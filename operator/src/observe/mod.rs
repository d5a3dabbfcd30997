//! Reads what a plan needs. It asks the API server and not a cache, so no pod is deleted on old news.

mod pod;

use std::collections::{BTreeMap, BTreeSet};

use futures::future::{join_all, try_join_all};
use k8s_openapi::{
    api::core::v1::{PersistentVolumeClaim, Pod, Secret},
    apimachinery::pkg::apis::meta::v1::ObjectMeta,
};
use kube::{Api, Client, ResourceExt, api::ListParams};
use redshank_proto::v1::{ConfigProblem, Role};
use serde_json::{Value, json};

pub use pod::{Fault, Health, Member};

use crate::{
    admin::AdminError,
    api::{SecretKey, Topology},
    build::{self, Credential, DATA_VOLUME, Desired, config},
    links::{Lines, Links},
    manifest::{Kind, Manifest},
    names::{INSTANCE, MANAGED_BY, Names, OPERATOR, Seat, Set},
};

/// An object as the API server has it.
#[derive(Clone, Debug)]
pub struct Live {
    pub metadata: ObjectMeta,
    pub body: Value,
}

/// What is known of a Secret. Its value is not kept.
#[derive(Clone, Debug)]
pub struct SecretState {
    pub metadata: ObjectMeta,
    pub has_value: bool,
}

#[derive(Clone, Debug, Default)]
pub struct Observed {
    pub objects: BTreeMap<(Kind, String), Live>,
    pub pods: BTreeMap<Seat, Member>,
    /// A pod that has the first server's name and is not this resource's.
    pub stranger: Option<String>,
    pub trial: Option<Member>,
    pub password: Option<SecretState>,
    pub token: Option<SecretState>,
    /// What the examiner said of the desired configuration, if that is not the published one.
    pub objections: Option<Result<Vec<ConfigProblem>, AdminError>>,
    /// Servers that do not answer and have no volume yet. Looked up only while no primary answers.
    pub without_volume: BTreeSet<Seat>,
}

impl Observed {
    pub fn meets(&self, manifest: &Manifest) -> bool {
        self.objects.get(&(manifest.kind, manifest.name.clone())).is_some_and(|live| manifest.is_met_by(&live.body))
    }

    pub fn stateful_set(&self, names: &Names, set: Set) -> Option<&Live> {
        self.objects.get(&(Kind::StatefulSet, names.set(set)))
    }

    /// How many pods the set is told to have now.
    pub fn size(&self, names: &Names, set: Set) -> Option<u32> {
        self.stateful_set(names, set).map(|live| live.body["spec"]["replicas"].as_u64().unwrap_or_default() as u32)
    }

    pub fn seats(&self, names: &Names, set: Set) -> impl DoubleEndedIterator<Item = Seat> + use<> {
        (0..self.size(names, set).unwrap_or_default()).map(move |ordinal| set.seat(ordinal))
    }

    /// The pods of a set, with any that are being scaled away.
    pub fn members(&self, set: Set) -> impl DoubleEndedIterator<Item = (Seat, &Member)> {
        self.pods.range(set.seat(0)..=set.seat(u32::MAX)).map(|(seat, pod)| (*seat, pod))
    }

    pub fn has_volumes(&self, names: &Names, set: Set) -> bool {
        self.stateful_set(names, set).is_some_and(|live| live.body["spec"]["volumeClaimTemplates"].is_array())
    }

    /// The servers' configuration in the ConfigMap.
    pub fn published_config(&self, names: &Names) -> Option<&str> {
        let live = self.objects.get(&(Kind::ConfigMap, names.config()))?;
        Some(live.body["data"][config::file(Set::SERVERS)].as_str().unwrap_or_default())
    }

    pub fn config_changes(&self, names: &Names, desired: &Desired) -> bool {
        self.published_config(names).is_some_and(|text| text != desired.servers.config.text)
    }

    /// The server that vets a change: the primary if it can, or else any that runs.
    pub fn examiner(&self) -> Option<&Member> {
        let servers = self.members(Set::SERVERS).map(|(_, pod)| pod);
        let able = servers.filter(|pod| pod.health == Health::Serving || pod.running().is_some());
        able.max_by_key(|pod| (pod.answer.is_ok(), pod.role() == Some(Role::Primary)))
    }
}

/// Reads the objects that exist whatever the rest of the spec says.
pub async fn objects(client: &Client, names: &Names, topology: Topology) -> kube::Result<Observed> {
    let mut keys: Vec<_> = build::fixed(names, topology).into_iter().map(|it| (it.kind, it.name)).collect();
    keys.extend([(Kind::ConfigMap, names.config()), (Kind::StatefulSet, names.set(Set::SERVERS))]);
    keys.extend((topology == Topology::Sentinel).then(|| (Kind::StatefulSet, names.set(Set::Sentinels))));
    let objects = try_join_all(keys.into_iter().map(|(kind, name)| async move {
        let object = kind.api(client, names).get_opt(&name).await?;
        Ok::<_, kube::Error>(
            object.map(|object| ((kind, name), Live { body: json!(object), metadata: object.metadata })),
        )
    }));
    let api = Api::<Pod>::namespaced(client.clone(), &names.namespace);
    let ours = ListParams::default().labels(&format!("{MANAGED_BY}={OPERATOR},{INSTANCE}={}", names.name));
    let trial_name = names.trial_pod();
    let (objects, pods, trial) = tokio::try_join!(objects, api.list(&ours), api.get_opt(&trial_name))?;
    let seated = pods.into_iter().filter_map(|pod| Some((names.seat(&pod.name_any())?, Member::of(pod))));
    let (pods, first): (BTreeMap<_, _>, _) = (seated.collect(), Set::SERVERS.seat(0));
    let namesake = if pods.contains_key(&first) { None } else { api.get_opt(&names.pod(first)).await? };
    Ok(Observed {
        objects: objects.into_iter().flatten().collect(),
        pods,
        stranger: namesake.filter(|pod| !names.labelled(&pod.metadata)).map(|pod| pod.name_any()),
        trial: trial.map(Member::of),
        ..Observed::default()
    })
}

/// Adds what each member says of itself, and returns the ways to them.
pub async fn members(client: &Client, names: &Names, links: &Links, seen: &mut Observed) -> kube::Result<Lines> {
    let (state, token) = secret(client, names, &Credential::token(names).source).await?;
    seen.token = state;
    let lines = links.tend(names, seen.pods.values().filter(|_| token.is_some()), token.as_deref().unwrap_or_default());
    let has_sentinels = seen.stateful_set(names, Set::Sentinels).is_some();
    let asked = seen.pods.values_mut().filter_map(|pod| Some((lines.get(pod.name())?, pod)));
    join_all(asked.map(|(link, pod)| async move {
        pod.answer = match link.status().await {
            // The address of a pod that has ended can be another member's already.
            Ok(status) if has_sentinels && status.hostname != pod.name() => Err(AdminError::Unavailable),
            answer => answer,
        };
    }))
    .await;
    let has_primary = seen.pods.values().any(|pod| pod.role() == Some(Role::Primary));
    if has_sentinels && !has_primary && seen.has_volumes(names, Set::SERVERS) {
        seen.without_volume = without_volume(client, names, seen).await?;
    }
    Ok(lines)
}

async fn without_volume(client: &Client, names: &Names, seen: &Observed) -> kube::Result<BTreeSet<Seat>> {
    let claims = &Api::<PersistentVolumeClaim>::namespaced(client.clone(), &names.namespace);
    let silent = seen.seats(names, Set::SERVERS).filter(|seat| seen.pods.get(seat).is_none_or(|it| it.answer.is_err()));
    let found = try_join_all(silent.map(|seat| async move {
        let claim = claims.get_opt(&format!("{DATA_VOLUME}-{}", names.pod(seat))).await?;
        // A claim that is restored or cloned from somewhere has data before it has a volume.
        let may_hold_data = claim
            .and_then(|claim| claim.spec)
            .is_some_and(|it| it.volume_name.is_some() || it.data_source.is_some() || it.data_source_ref.is_some());
        Ok::<_, kube::Error>((!may_hold_data).then_some(seat))
    }));
    Ok(found.await?.into_iter().flatten().collect())
}

/// Adds what only a valid spec can ask about: its password, and a server's opinion of its settings.
pub async fn prospects(
    client: &Client,
    names: &Names,
    desired: &Desired,
    lines: &Lines,
    seen: &mut Observed,
) -> kube::Result<()> {
    seen.password = secret(client, names, &desired.password.source).await?.0;
    let examiner = seen.examiner().filter(|pod| pod.answer.is_ok() && seen.config_changes(names, desired));
    if let Some(link) = examiner.and_then(|pod| lines.get(pod.name())) {
        seen.objections = Some(link.admin.check_config(&desired.servers.config.text).await);
    }
    Ok(())
}

/// A blank value does not count, since an empty password would let everyone in.
async fn secret(
    client: &Client,
    names: &Names,
    source: &SecretKey,
) -> kube::Result<(Option<SecretState>, Option<Vec<u8>>)> {
    let secret = Api::<Secret>::namespaced(client.clone(), &names.namespace).get_opt(&source.name).await?;
    let Some(Secret { metadata, data, .. }) = secret else { return Ok((None, None)) };
    let value = data.and_then(|mut data| data.remove(&source.key)).map(|value| value.0);
    let value = value.filter(|value| !value.trim_ascii().is_empty());
    Ok((Some(SecretState { metadata, has_value: value.is_some() }), value))
}
