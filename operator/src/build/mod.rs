//! Turns a spec into Kubernetes objects. Pure.

mod access;
mod archiver;
pub mod config;
pub mod external;
mod fixed;
mod fleet;
mod job;
mod overrides;
mod pod;
#[cfg(test)]
mod tests;

use std::iter;

use k8s_openapi::api::core::v1::ConfigMap;
use serde_json::json;

pub use access::{Access, Credential, network_policy};
pub use archiver::{archive_folder, archiver};
pub use fixed::{fixed, fixed_keys};
use fleet::Mould;
pub use fleet::{Fleet, Revision};
pub use job::job;
pub use pod::{DATA_VOLUME, rehearsal, trial};

use crate::{
    api::{
        Durability, LogFormat, Measure, Outline, Rebalance, RedshankSpec, RedshankStatus, Resources, TlsStatus,
        Topology,
    },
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

/// What the operator knows of the Kubernetes cluster, and of its own installation.
#[derive(Clone, Debug, Default)]
pub struct Platform {
    /// Its admission gives each pod a user and a group, and refuses a pod that names its own.
    pub assigns_users: bool,
    pub cluster_domain: Option<String>,
    /// That of the Jobs.
    pub log_format: LogFormat,
}

/// What objects depend on beside the spec: the platform, and how far the changes that take several steps have come.
pub struct Stance<'a> {
    pub platform: &'a Platform,
    pub durability: Course,
    pub tls: TlsStatus,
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

    pub fn shards_mut(&mut self) -> impl Iterator<Item = &mut Fleet> {
        iter::once(&mut self.servers).chain(&mut self.more_shards)
    }

    /// Replaces the servers' file and the sentinels'.
    pub fn rewrite_files(&mut self, names: &Names, rewrite: impl Fn(Set, &str) -> String) {
        for fleet in iter::once(&mut self.servers).chain(&mut self.more_shards).chain(&mut self.sentinels) {
            fleet.config.text = rewrite(fleet.set, &fleet.config.text);
        }
        self.config_map = config_map(names, &self.servers, self.sentinels.as_ref());
    }

    /// Whether its servers make room by themselves, for any key.
    pub fn is_a_cache(&self) -> bool {
        config::maxmemory(&self.spec, self.memory_limit).is_some()
            && config::setting(&self.spec, "maxmemory-policy")
                .is_some_and(|it| it.to_ascii_lowercase().starts_with("allkeys-"))
    }
}

/// Builds the objects that depend on the spec, or says which field is wrong.
pub fn desired(names: &Names, spec: &RedshankSpec, default_image: &str, stance: &Stance) -> Result<Desired, Progress> {
    let image = spec.image.as_deref().unwrap_or(default_image);
    check_amounts("spec.resources", spec.resources.as_ref())?;
    check_amounts("spec.sentinel.resources", spec.sentinel.as_ref().and_then(|it| it.resources.as_ref()))?;
    job::check(names, spec)?;
    if let Some(fault) = spec.archive.as_ref().and_then(|archive| archive.destination.fault()) {
        return Err(Progress::invalid("spec.archive.destination", fault));
    }
    if spec.hibernate == Some(true) && !is_persistent(spec) {
        return Err(Progress::invalid("spec.hibernate", "needs storage, and either save points or appendonly"));
    }
    let (mould, memory_limit) = (Mould { names, spec, image, stance }, memory_limit(spec)?);
    let outline = Outline { shards: spec.shards, ..Outline::default() };
    let mut more_shards = mould.shards(outline.shard_sets(), memory_limit)?;
    let servers = more_shards.remove(0);
    let sharding = (spec.topology == Topology::Cluster).then(|| Sharding {
        shards: outline.shard_sets().count() as u32,
        rebalance: spec.rebalance.clone().unwrap_or_default(),
        maxmemory: config::maxmemory(spec, memory_limit),
    });
    let sentinels = (spec.topology == Topology::Sentinel).then(|| mould.sentinels()).transpose()?;
    Ok(Desired {
        image: image.to_owned(),
        image_is_default: spec.image.is_none(),
        memory_limit,
        persistent: is_persistent(spec),
        spec: spec.clone(),
        durability: stance.durability,
        access: Access::of(names, spec, stance.tls)?,
        config_map: config_map(names, &servers, sentinels.as_ref()),
        servers,
        more_shards,
        sentinels,
        sharding,
    })
}

fn config_map(names: &Names, servers: &Fleet, sentinels: Option<&Fleet>) -> Manifest {
    let files = iter::once(servers).chain(sentinels);
    let data = Some(files.map(|fleet| (config::file(fleet.set).to_owned(), fleet.config.text.clone())).collect());
    Manifest::new(names, Kind::ConfigMap, names.config(), ConfigMap { data, ..ConfigMap::default() })
}

fn check_amounts(field: &str, resources: Option<&Resources>) -> Result<(), Progress> {
    let sides = resources.into_iter().flat_map(|it| [("requests", &it.requests), ("limits", &it.limits)]);
    let mut amounts = sides.flat_map(|(side, amounts)| amounts.iter().flatten().map(move |amount| (side, amount)));
    match amounts.find(|(_, (_, amount))| quantity::parse(amount.0.trim_start_matches('+')).is_none()) {
        Some((side, (name, _))) => {
            Err(Progress::invalid(&format!("{field}.{side}.{name}"), "must be an amount such as 2 or 512Mi"))
        }
        None => Ok(()),
    }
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
