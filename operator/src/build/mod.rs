//! Turns a spec into Kubernetes objects. Pure.

mod access;
pub mod config;
pub mod external;
mod fixed;
mod job;
mod overrides;
mod pod;
#[cfg(test)]
mod tests;

use std::iter;

use k8s_openapi::apimachinery::pkg::api::resource::Quantity;
use serde_json::{Value, json};

pub use access::{Access, Credential, network_policy};
pub use fixed::fixed;
pub use job::job;
pub use pod::{DATA_VOLUME, rehearsal, trial};

use crate::{
    api::{Durability, Measure, Outline, Rebalance, RedshankSpec, RedshankStatus, Storage, Topology},
    manifest::{Kind, Manifest, digest},
    names::{Names, Set},
    progress::Progress,
    quantity,
};

const MIN_MEMORY: u64 = 32 << 20;

/// All that follows from a valid spec.
#[derive(Clone, Debug)]
pub struct Desired {
    pub image: String,
    pub image_is_default: bool,
    pub memory_limit: Option<u64>,
    /// Whether the data is meant to outlive the pod.
    pub persistent: bool,
    /// The spec as it counts for now.
    pub spec: RedshankSpec,
    pub durability: Course,
    pub access: Access,
    pub config_map: Manifest,
    /// Shard 0. The others differ from it only in their names and labels.
    pub servers: Fleet,
    more_shards: Vec<Fleet>,
    pub sentinels: Option<Fleet>,
    pub sharding: Option<Sharding>,
}

/// Where the durability is going, and how far the servers' file has come.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Course {
    pub wanted: Durability,
    pub filed: Durability,
}

/// What only a Cluster has.
#[derive(Clone, Debug)]
pub struct Sharding {
    pub shards: u32,
    pub rebalance: Rebalance,
    pub maxmemory: Option<u64>,
}

impl Sharding {
    /// Names one wish for even memory, so that the status can say that it was met.
    pub fn memory_request(&self) -> Option<String> {
        (self.rebalance.by == Measure::Memory).then(|| digest(json!([self.shards, self.rebalance.request])))
    }

    /// Measuring walks every key, so it is not done at rest.
    pub fn needs_measuring(&self, status: &RedshankStatus) -> bool {
        self.memory_request()
            .is_some_and(|request| status.balanced_for != Some(request) || status.shards != Some(self.shards))
    }
}

impl Desired {
    pub fn fleets(&self) -> impl Iterator<Item = &Fleet> {
        iter::once(&self.servers).chain(&self.more_shards).chain(&self.sentinels)
    }

    /// The Secrets that a person may change.
    pub fn sources(&self, names: &Names) -> impl Iterator<Item = String> {
        let live = self.spec.restore.iter().flat_map(|restore| &restore.live).flat_map(|live| {
            let passwords = live.password_secret.iter().chain(live.sentinel.iter().flat_map(|it| &it.password_secret));
            passwords.map(|source| source.name.clone()).chain(live.ca_secret.clone())
        });
        self.access.sources(names).chain(live)
    }

    /// A StatefulSet's claim template cannot change, so one that exists keeps its size, and its claims are grown instead.
    pub fn keep_claim_templates(&mut self, size_of: impl Fn(Set) -> Option<Quantity>) {
        for fleet in iter::once(&mut self.servers).chain(&mut self.more_shards) {
            if let (Some(storage), Some(size)) = (&mut fleet.storage, size_of(fleet.set)) {
                storage.size = size;
            }
        }
    }
}

/// The pods that one StatefulSet is to have.
#[derive(Clone, Debug)]
pub struct Fleet {
    pub set: Set,
    pub size: u32,
    pub revision: Revision,
    pub config: config::Config,
    template: Value,
    storage: Option<Storage>,
}

/// Digests of what the user asked for, never of what is built from it: an operator that builds pods differently must
/// still find the running ones up to date. A field that is not set adds nothing, so fields can be added.
#[derive(Clone, Debug)]
pub struct Revision {
    pub whole: String,
    /// Of the part that only a new pod can take.
    pub pod: String,
}

/// Builds the objects that depend on the spec, or says which field is wrong.
pub fn desired(
    names: &Names,
    spec: &RedshankSpec,
    default_image: &str,
    durability: Course,
) -> Result<Desired, Progress> {
    let image = spec.image.as_deref().unwrap_or(default_image);
    let memory_limit = memory_limit(spec)?;
    let outline = Outline { topology: spec.topology, shards: spec.shards, ..Outline::default() };
    let shard = |set| servers(names, spec, set, image, memory_limit, durability.filed);
    let (servers, more_shards) =
        (shard(Set::SERVERS)?, outline.shard_sets().skip(1).map(shard).collect::<Result<_, _>>()?);
    let sharding = (spec.topology == Topology::Cluster).then(|| Sharding {
        shards: outline.shard_sets().count() as u32,
        rebalance: spec.rebalance.clone().unwrap_or_default(),
        maxmemory: config::maxmemory(spec, memory_limit),
    });
    let sentinels = (spec.topology == Topology::Sentinel).then(|| sentinels(names, spec, image)).transpose()?;
    let files = iter::once(&servers).chain(&sentinels).map(|fleet| (config::file(fleet.set), &*fleet.config.text));
    let data = json!({"data": files.collect::<Value>()});
    Ok(Desired {
        image: image.to_owned(),
        image_is_default: spec.image.is_none(),
        memory_limit,
        persistent: is_persistent(spec),
        spec: spec.clone(),
        durability,
        access: Access::of(names, spec)?,
        config_map: Manifest::new(names, Kind::ConfigMap, names.config(), data),
        servers,
        more_shards,
        sentinels,
        sharding,
    })
}

fn servers(
    names: &Names,
    spec: &RedshankSpec,
    set: Set,
    image: &str,
    memory_limit: Option<u64>,
    durability: Durability,
) -> Result<Fleet, Progress> {
    const FIELD: &str = "spec.podTemplate";
    let config = config::server(names, spec, memory_limit, durability)?;
    let mut settings = json!(spec.settings);
    if durability == Durability::Quorum {
        settings["durability"] = json!("quorum");
    }
    let revision = revision(spec, image, json!(spec.resources), json!(spec.pod_template), settings);
    let template = pod::template(names, spec, set, image, &revision);
    let template = overrides::merge(template, FIELD, spec.pod_template.as_ref())?;
    if spec.topology != Topology::Standalone {
        overrides::keep_host_name(FIELD, &template)?;
    }
    let size = spec.replica_count().saturating_add(1);
    Ok(Fleet { set, size, revision, config, template, storage: spec.storage.clone() })
}

fn sentinels(names: &Names, spec: &RedshankSpec, image: &str) -> Result<Fleet, Progress> {
    const FIELD: &str = "spec.sentinel.podTemplate";
    let (set, sentinel) = (Set::Sentinels, spec.sentinel.clone().unwrap_or_default());
    let settings = json!({
        "quorum": sentinel.quorum(),
        "downAfterMilliseconds": sentinel.down_after_milliseconds,
        "failoverTimeoutMilliseconds": sentinel.failover_timeout_milliseconds,
        "parallelSyncs": sentinel.parallel_syncs,
        "group": sentinel.group,
    });
    let revision = revision(spec, image, json!(sentinel.resources), json!(sentinel.pod_template), settings);
    let template = pod::template(names, spec, set, image, &revision);
    let template = overrides::merge(template, FIELD, sentinel.pod_template.as_ref())?;
    overrides::keep_host_name(FIELD, &template)?;
    let config = config::sentinel(names, spec, &sentinel);
    Ok(Fleet { set, size: sentinel.count, revision, config, template, storage: None })
}

/// The topology is no part of it, so that a Standalone server keeps its pod when it gets sentinels.
fn revision(spec: &RedshankSpec, image: &str, resources: Value, pod_template: Value, settings: Value) -> Revision {
    let mut parts = json!({
        "image": image,
        "imagePullPolicy": spec.image_pull_policy,
        "imagePullSecrets": spec.image_pull_secrets,
        "resources": resources,
        "scheduling": spec.scheduling,
        "podTemplate": pod_template,
    });
    let pod = digest(parts.clone());
    parts["settings"] = settings;
    Revision { whole: digest(parts), pod }
}

fn is_persistent(spec: &RedshankSpec) -> bool {
    let saves = config::setting(spec, "save").is_none_or(|save| !save.is_empty());
    let logs = config::setting(spec, "appendonly").is_some_and(|value| value.eq_ignore_ascii_case("yes"));
    spec.storage.is_some() && (saves || logs)
}

fn memory_limit(spec: &RedshankSpec) -> Result<Option<u64>, Progress> {
    let Some(limit) = spec.resources.as_ref().and_then(|resources| resources.limits.as_ref()?.get("memory")) else {
        return Ok(None);
    };
    match quantity::parse(&limit.0).map(|bytes| bytes as u64) {
        Some(bytes) if bytes >= MIN_MEMORY => Ok(Some(bytes)),
        _ => Err(Progress::invalid("spec.resources.limits.memory", format_args!("{} is less than 32Mi", limit.0))),
    }
}

impl Fleet {
    /// The size is given, because the planner takes a set to its wanted size only when that is safe.
    pub fn stateful_set(&self, names: &Names, size: u32) -> Manifest {
        let claims = self.storage.as_ref().map(|storage| {
            json!([{
                "metadata": {"name": DATA_VOLUME},
                "spec": {
                    "accessModes": ["ReadWriteOnce"],
                    "storageClassName": storage.storage_class_name,
                    "resources": {"requests": {"storage": storage.size}},
                },
            }])
        });
        let body = json!({"spec": {
            "replicas": size,
            "serviceName": names.members(self.set),
            "selector": {"matchLabels": names.set_selector(self.set)},
            "podManagementPolicy": "Parallel",
            "updateStrategy": {"type": "OnDelete"},
            "persistentVolumeClaimRetentionPolicy": {"whenDeleted": "Retain", "whenScaled": "Retain"},
            "template": self.template,
            "volumeClaimTemplates": claims,
        }});
        Manifest::new(names, Kind::StatefulSet, names.set(self.set), body)
    }
}
