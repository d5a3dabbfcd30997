//! Reads what a plan needs. It asks the API server and not a cache, so no pod is deleted on old news.

pub mod archiver;
mod jobs;
mod pod;
mod restores;
mod volumes;
pub mod zones;

use std::collections::{BTreeMap, BTreeSet};

use futures::future::{join_all, try_join_all};
use k8s_openapi::{
    api::core::v1::{PersistentVolumeClaim, Pod, Secret},
    apimachinery::pkg::apis::meta::v1::ObjectMeta,
};
use kube::{
    Api, Client, ResourceExt,
    api::{DynamicObject, ListParams},
};
use redshank_proto::v1::{ConfigProblem, Role};
use serde_json::{Value, json};

pub use archiver::Silence;
pub use pod::{Fault, Health, Member};
pub use restores::lack_of;
pub use volumes::{may_hold_data, restore_marks};

use crate::{
    admin::{AdminError, Trust},
    admission,
    api::{Outline, RedshankBackup, RedshankRestore, RedshankStatus, TlsMode, Topology},
    build::{self, Credential, Desired, config},
    job::{archive::report::Report, state::JobState},
    links::{Lines, Links},
    manifest::Kind,
    names::{INSTANCE, MANAGED_BY, Names, OPERATOR, ROLE, Seat, Set},
    plan::PodRef,
    secrets::{
        AUTHORITIES, Secrets, certificates,
        users::{self, Ledger},
    },
    verdicts::{Verdicts, fingerprint},
};

/// An object as the API server has it.
#[derive(Clone, Debug)]
pub struct Live {
    pub metadata: ObjectMeta,
    pub body: Value,
    pub fingerprint: String,
}

#[derive(Clone, Debug, Default)]
pub struct Observed {
    pub objects: BTreeMap<(Kind, String), Live>,
    pub verdicts: Verdicts,
    pub pods: BTreeMap<Seat, Member>,
    /// A set that lacks a pod, and why the API server will not let it have one.
    pub refused_pod: Option<(Set, String)>,
    /// A pod that has the first server's name and is not this resource's.
    pub stranger: Option<String>,
    pub trial: Option<Member>,
    pub secrets: Secrets,
    /// The servers' volumes, with those that have been scaled away.
    pub claims: Vec<PersistentVolumeClaim>,
    /// The StorageClasses that claims with no volume name, and that do not exist.
    pub missing_classes: BTreeSet<String>,
    /// A backup that is being made of a Cluster, or of any deployment with a restore in place.
    pub backup_under_way: Option<String>,
    pub restore_job: Option<JobState>,
    /// The backup that `spec.restore` names.
    pub backup: Option<RedshankBackup>,
    /// The status of the deployment that `spec.restore.archive` names.
    pub archived: Option<RedshankStatus>,
    /// What the archiver has said, if it was asked.
    pub archiver: Option<Result<Report, Silence>>,
    /// The requests to restore it in place, with those that have ended.
    pub restores: Vec<RedshankRestore>,
    /// The backups that the one under way reads and makes, by name.
    pub backups: BTreeMap<String, RedshankBackup>,
    /// What is missing for its `preserveTo`.
    pub lack_of_preserve_to: Option<String>,
    /// The id of a restore that a person has given up.
    pub abandoned_restore: Option<String>,
    /// What the examiner said of the desired users, if they are not the published ones.
    pub user_objections: Option<Vec<ConfigProblem>>,
    /// What the examiner said of the desired configuration, if that is not the published one.
    pub objections: Option<Result<Vec<ConfigProblem>, AdminError>>,
    /// Servers that do not answer and have no volume yet.
    pub without_volume: BTreeSet<Seat>,
    /// The memory of each slot, while a Cluster is being balanced by it.
    pub slot_bytes: Option<BTreeMap<u32, u64>>,
}

impl Observed {
    /// Takes note of role labels that have been set.
    pub fn relabel(&mut self, names: &Names, changes: &[(PodRef, Option<&str>)]) {
        for (pod, role) in changes {
            let Some(pod) = names.seat(&pod.name).and_then(|seat| self.pods.get_mut(&seat)) else { continue };
            let labels = pod.metadata.labels.get_or_insert_default();
            labels.remove(ROLE);
            labels.extend(role.map(|role| (ROLE.to_owned(), role.to_owned())));
        }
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

    /// The shards that have a StatefulSet.
    pub fn shards(&self, names: &Names) -> Vec<Set> {
        let sets = self.objects.keys().filter(|(kind, _)| *kind == Kind::StatefulSet);
        let sets: BTreeSet<_> = sets.filter_map(|(_, name)| Some(names.seat(&format!("{name}-0"))?.set)).collect();
        sets.into_iter().filter(|set| *set != Set::Sentinels).collect()
    }

    /// For a member that does not answer: whether it has a volume, or a process that may only be cut off.
    pub fn may_hold_data(&self, names: &Names, seat: Seat) -> bool {
        let in_memory = self.pods.get(&seat).is_some_and(|pod| !pod.is_lifeless());
        in_memory || (self.has_volumes(names, seat.set) && !self.without_volume.contains(&seat))
    }

    /// Those of every StatefulSet that exists.
    pub fn all_seats(&self, names: &Names) -> Vec<Seat> {
        self.shards(names).into_iter().chain([Set::Sentinels]).flat_map(|set| self.seats(names, set)).collect()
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
        let servers = self.pods.iter().filter(|(seat, _)| seat.set != Set::Sentinels).map(|(_, pod)| pod);
        let able = servers.filter(|pod| pod.health == Health::Serving || pod.running().is_some());
        able.max_by_key(|pod| (pod.answer.is_ok(), pod.role() == Some(Role::Primary)))
    }
}

/// Reads the objects that exist whatever the rest of the spec says.
pub async fn objects(client: &Client, names: &Names, outline: &Outline) -> kube::Result<Observed> {
    let ours = ListParams::default().labels(&format!("{MANAGED_BY}={OPERATOR},{INSTANCE}={}", names.name));
    // A list takes one request for all shards, and finds those that the spec no longer has.
    let mut listed = BTreeMap::new();
    let kinds: &[Kind] = match outline.topology {
        Topology::Standalone => &[],
        Topology::Sentinel => &[Kind::Service],
        Topology::Cluster => &[Kind::StatefulSet, Kind::PodDisruptionBudget, Kind::Service],
    };
    for &kind in kinds {
        for mut object in kind.api(client, names).list(&ours).await? {
            object.types = Some(kind.type_meta());
            listed.extend([live(kind, object)]);
        }
    }
    let sets = outline.shard_sets().chain((outline.topology == Topology::Sentinel).then_some(Set::Sentinels));
    let keys = build::fixed_keys(names, outline).into_iter();
    let keys =
        keys.chain(sets.map(|set| (Kind::StatefulSet, names.set(set)))).chain([(Kind::ConfigMap, names.config())]);
    let objects = get_all(client, names, keys.filter(|key| !listed.contains_key(key)).collect());
    let api = Api::<Pod>::namespaced(client.clone(), &names.namespace);
    let trial_name = names.trial_pod();
    let (objects, pods, trial) = tokio::try_join!(objects, api.list(&ours), api.get_opt(&trial_name))?;
    let seated = pods.into_iter().filter_map(|pod| Some((names.seat(&pod.name_any())?, Member::of(pod))));
    let (pods, first): (BTreeMap<_, _>, _) = (seated.collect(), Set::SERVERS.seat(0));
    let namesake = if pods.contains_key(&first) { None } else { api.get_opt(&names.pod(first)).await? };
    Ok(Observed {
        objects: objects.into_iter().chain(listed).collect(),
        pods,
        stranger: namesake.filter(|pod| !names.labelled(&pod.metadata)).map(|pod| pod.name_any()),
        trial: trial.map(Member::of),
        ..Observed::default()
    })
}

type Entry = ((Kind, String), Live);

fn live(kind: Kind, object: DynamicObject) -> Entry {
    let body = json!(object);
    ((kind, object.name_any()), Live { fingerprint: fingerprint(&body), body, metadata: object.metadata })
}

async fn get_all(client: &Client, names: &Names, keys: Vec<(Kind, String)>) -> kube::Result<Vec<Entry>> {
    let found = try_join_all(keys.into_iter().map(|(kind, name)| async move {
        Ok::<_, kube::Error>(kind.api(client, names).get_opt(&name).await?.map(|object| live(kind, object)))
    }));
    Ok(found.await?.into_iter().flatten().collect())
}

/// Adds what each member says of itself, and returns the ways to them.
pub async fn members(
    client: &Client,
    names: &Names,
    (topology, tls): (Topology, TlsMode),
    links: &Links,
    seen: &mut Observed,
) -> kube::Result<Lines> {
    let (source, credentials) = (Credential::token(names).source, names.credentials_secret());
    secrets(client, names, [source.name.clone(), credentials.clone()].into(), seen).await?;
    let (token, authorities) = (seen.secrets.password(&source), seen.secrets.get(&credentials, AUTHORITIES));
    let trust = authorities
        .filter(|_| tls.is_used())
        .map(|pem| Trust { authorities: pem.to_vec(), name: certificates::server_name(names) });
    let pods = seen.pods.values().filter(|_| token.is_some());
    let lines = links.tend(names, pods, token.unwrap_or_default(), trust.as_ref());
    let is_cluster = topology == Topology::Cluster;
    let has_peers = is_cluster || seen.stateful_set(names, Set::Sentinels).is_some();
    let asked = seen.pods.values_mut().filter_map(|pod| Some((lines.get(pod.name())?, pod)));
    join_all(asked.map(|(link, pod)| async move {
        pod.answer = match link.status().await {
            // The address of a pod that has ended can be another member's already.
            Ok(status) if has_peers && status.hostname != pod.name() => Err(AdminError::Unavailable),
            answer => answer,
        };
        if is_cluster && pod.running().is_some() {
            match link.admin.cluster().await {
                Ok(view) => pod.cluster = Some(view),
                Err(error) => pod.answer = Err(error),
            }
        }
    }))
    .await;
    if has_peers && seen.has_volumes(names, Set::SERVERS) {
        seen.without_volume = volumes::without_volume(client, names, seen).await?;
    }
    Ok(lines)
}

/// Adds what only a valid spec can ask about: its Secrets and volumes, a server's opinion of it, and Jobs.
pub async fn prospects(
    client: &Client,
    names: &Names,
    desired: &Desired,
    status: &RedshankStatus,
    lines: &Lines,
    seen: &mut Observed,
) -> kube::Result<()> {
    let access = &desired.access;
    let own = access.has_own_authority().then(|| [names.authority_secret(), names.certificate_secret()]);
    let connections = access.users.iter().map(|user| names.connection_secret_of(&user.name));
    let connections = connections.chain(Ledger::published(names, &seen.secrets).connections);
    let wanted =
        desired.sources(names).chain(own.into_iter().flatten()).chain(connections).chain([names.connection_secret()]);
    secrets(client, names, wanted.collect(), seen).await?;
    let policy = get_all(client, names, vec![(Kind::NetworkPolicy, names.network_policy())]).await?;
    seen.objects
        .extend(policy.into_iter().filter(|(_, it)| access.network_policy.is_some() || names.owns(&it.metadata)));
    if desired.spec.storage.is_some() {
        volumes::observe(client, names, seen).await?;
    }
    seen.refused_pod = refused_pod(client, names, seen).await;
    jobs::observe(client, names, desired, status, seen).await?;
    restores::observe(client, names, status, seen).await?;
    archiver::objects(client, names, desired, status, seen).await?;
    if let Some(link) = seen.examiner().filter(|pod| pod.answer.is_ok()).and_then(|pod| lines.get(pod.name())) {
        if seen.config_changes(names, desired) {
            seen.objections = Some(link.admin.check_config(&desired.servers.config.text, "").await);
        }
        if !Ledger::published(names, &seen.secrets).has_rules_of(&access.users) {
            seen.user_objections = link.admin.check_config("", &users::draft(&access.users)).await.ok();
        }
    }
    if desired.spec.external_access.is_some() {
        // Those that are the operator's have been listed. Any other of such a name is somebody else's.
        let keys = seen.all_seats(names).into_iter().map(|seat| (Kind::Service, names.external(seat)));
        let unlisted = keys.filter(|key| !seen.objects.contains_key(key)).collect();
        seen.objects.extend(get_all(client, names, unlisted).await?);
    }
    Ok(())
}

/// A StatefulSet whose pod is refused says so only in events.
async fn refused_pod(client: &Client, names: &Names, seen: &Observed) -> Option<(Set, String)> {
    let seat = seen.all_seats(names).into_iter().find(|seat| !seen.pods.contains_key(seat))?;
    let pod = build::rehearsal(names, &seen.stateful_set(names, seat.set)?.body, names.pod(seat));
    Some((seat.set, admission::refusal(client, &names.namespace, pod.body).await?))
}

/// Only when a move could follow, as it takes long.
pub async fn slot_bytes(lines: &Lines, seen: &Observed) -> Option<BTreeMap<u32, u64>> {
    let is_calm = |pod: &Member| {
        pod.health == Health::Serving
            && pod.cluster.as_ref().is_some_and(|view| view.moves.iter().all(|it| it.finished))
    };
    seen.pods.values().all(is_calm).then_some(())?;
    let primaries = seen.pods.values().filter(|pod| pod.role() == Some(Role::Primary));
    let links: Vec<_> = primaries.filter_map(|pod| lines.get(pod.name())).collect();
    let sizes = try_join_all(links.into_iter().map(|link| link.admin.measure_slots())).await.ok()?;
    Some(sizes.into_iter().flatten().collect())
}

/// Reads those of these Secrets that have not been read yet.
async fn secrets(client: &Client, names: &Names, wanted: BTreeSet<String>, seen: &mut Observed) -> kube::Result<()> {
    let api = &Api::<Secret>::namespaced(client.clone(), &names.namespace);
    let unread = wanted.iter().filter(|name| seen.secrets.metadata(name).is_none());
    let found = try_join_all(unread.map(|name| api.get_opt(name))).await?;
    found.into_iter().flatten().for_each(|secret| seen.secrets.insert(secret));
    Ok(())
}
