//! What a user asks for.

#![expect(clippy::duplicated_attributes, reason = "printer columns repeat their type")]

use std::collections::BTreeMap;

use k8s_openapi::{
    api::core::v1::{Affinity, LocalObjectReference, Toleration, TopologySpreadConstraint},
    apimachinery::pkg::{api::resource::Quantity, util::intstr::IntOrString},
};
use kube::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use super::{
    Archive, Auth, ClientService, Durability, ExternalAccess, InheritedMetadata, LogFormat, MAX_SHARDS, NetworkPolicy,
    Rebalance, RedshankStatus, Restore, Sentinel, Tls, TlsMode, rules,
};

/// The deployment that is wanted. Settings, CPU and memory are changed live where that can be done; any other change that
/// reaches a pod restarts it.
#[derive(Clone, Debug, CustomResource, Deserialize, JsonSchema, Serialize)]
#[kube(
    group = "redshank.io",
    version = "v1alpha1",
    kind = "Redshank",
    namespaced,
    status = "RedshankStatus",
    scale(
        spec_replicas_path = ".spec.shards",
        status_replicas_path = ".status.shards",
        label_selector_path = ".status.selector"
    ),
    doc = "A deployment of Redshank, a Redis-compatible server. Clients connect to the Service of the same name.",
    printcolumn(name = "Topology", type_ = "string", json_path = ".spec.topology"),
    printcolumn(name = "Ready", type_ = "string", json_path = ".status.conditions[?(@.type==\"Ready\")].status"),
    printcolumn(name = "State", type_ = "string", json_path = ".status.conditions[?(@.type==\"Progressing\")].reason"),
    printcolumn(name = "Version", type_ = "string", json_path = ".status.version"),
    printcolumn(name = "Primary", type_ = "string", json_path = ".status.primary"),
    printcolumn(name = "Age", type_ = "date", json_path = ".metadata.creationTimestamp"),
    printcolumn(
        name = "Message",
        type_ = "string",
        json_path = ".status.conditions[?(@.type==\"Progressing\")].message",
        priority = "1"
    )
)]
#[serde(rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = rules::spec()))]
pub struct RedshankSpec {
    /// How the servers are arranged. Standalone is one server. Sentinel is a primary, its replicas, and sentinels
    /// that replace a primary that fails. Cluster shares the keys among shards. Standalone can be changed to Sentinel,
    /// and keeps its data.
    #[serde(default)]
    pub topology: Topology,

    /// How many shards a Cluster has. Changing it moves slots, with no loss. `kubectl scale` sets it too.
    /// It takes 3 for the nodes to fail over without the operator.
    #[schemars(with = "Option<i32>", range(min = 2, max = MAX_SHARDS))]
    pub shards: Option<u32>,

    /// How a Cluster shares out its slots.
    pub rebalance: Option<Rebalance>,

    /// Gives each pod a Service, and has a Cluster's redirects or the sentinels' answers name those, so that clients
    /// outside Kubernetes can follow them. Clients inside are sent there too.
    pub external_access: Option<ExternalAccess>,

    /// How many replicas each primary has. Left out, it is 2 for Sentinel and 1 for Cluster. Standalone has none.
    #[schemars(with = "Option<i32>", range(min = 0, max = 15))]
    pub replicas: Option<u32>,

    /// When a write is acknowledged. Left out, it is Async: at once, so a failover can lose it. With Quorum, it is
    /// once a majority of its shard has it, and a shard with no majority refuses reads and writes. Quorum needs 2 or
    /// more replicas. It can be changed live.
    pub durability: Option<Durability>,

    /// The sentinels of the topology Sentinel.
    pub sentinel: Option<Sentinel>,

    /// While true, the operator only reports the status and keeps the pods' role labels right. Failovers still
    /// happen.
    pub paused: Option<bool>,

    /// While true, every pod is stopped and the volumes are kept. It needs storage.
    pub hibernate: Option<bool>,

    /// The Service that clients connect to. Left out, it is a ClusterIP.
    pub service: Option<ClientService>,

    /// Labels and annotations for every object that the operator makes, with pods, claims and Jobs. No pod restarts for them.
    pub inherited_metadata: Option<InheritedMetadata>,

    /// The logs of the servers and the sentinels. Left out, it is Text.
    pub log_format: Option<LogFormat>,

    /// The server's image. Left out, it is the operator's default at the time the server first starts, which
    /// status.defaultImage records: upgrading the operator does not change it.
    #[schemars(length(max = 512), pattern(r"^\S+$"))]
    pub image: Option<String>,

    /// When the image is pulled. Left out, Kubernetes decides by the image's tag.
    pub image_pull_policy: Option<PullPolicy>,

    /// Secrets in this namespace with credentials for the image's registry.
    pub image_pull_secrets: Option<Vec<LocalObjectReference>>,

    /// CPU and memory of each server. It starts a thread for each CPU of its limit, and maxmemory is 75% of its
    /// memory limit.
    pub resources: Option<Resources>,

    /// A volume for each server. Leave it out for a cache with no disk. It cannot be added or removed later.
    pub storage: Option<Storage>,

    /// How clients authenticate. Left out, a password is generated into the Secret NAME-auth, key "password".
    pub auth: Option<Auth>,

    /// Encrypts the traffic of clients, replicas, sentinels, the cluster bus and the operator. {} is enough. A running
    /// deployment gains or loses it through mode Preferred.
    pub tls: Option<Tls>,

    /// Adds a NetworkPolicy that lets in only the members, the operator, backups, and those named here. {} is enough.
    pub network_policy: Option<NetworkPolicy>,

    /// Keeps base snapshots and every write in a store, so that the data can be restored as it was at any instant. It can
    /// be added and removed live. Removing it deletes no file.
    pub archive: Option<Archive>,

    /// Where a new deployment gets its data. Its Services reach no pod until it has that. It cannot be added later.
    pub restore: Option<Restore>,

    /// Settings of redis.conf by their lower-case names, with values as CONFIG SET takes them. Quote "yes" and "no".
    /// Settings that the operator manages, or that hold secrets, are refused.
    #[schemars(extend("maxProperties" = 256, "x-kubernetes-validations" = rules::settings()))]
    #[schemars(with = "Option<BTreeMap<String, IntOrString>>")]
    pub settings: Option<BTreeMap<String, Value>>,

    /// Where the pods may run, those of the sentinels too.
    pub scheduling: Option<Scheduling>,

    /// A partial pod template (metadata and spec) that is merged over the operator's as a strategic merge patch
    /// would be: containers, volumes and env are matched by name. The server's container is named "server".
    #[schemars(with = "Option<rules::AnyObject>")]
    pub pod_template: Option<Map<String, Value>>,

    /// The same for the pods of the Jobs that back it up and restore it, and of its archiver. Their container is named "job".
    #[schemars(with = "Option<rules::AnyObject>")]
    pub job_pod_template: Option<Map<String, Value>>,
}

impl RedshankSpec {
    pub fn tls_mode(&self) -> TlsMode {
        self.tls.as_ref().map_or(TlsMode::None, |tls| tls.mode.unwrap_or(TlsMode::Required))
    }

    /// For each primary.
    pub fn replica_count(&self) -> u32 {
        match self.topology {
            Topology::Standalone => 0,
            Topology::Sentinel => self.replicas.unwrap_or(2),
            Topology::Cluster => self.replicas.unwrap_or(1),
        }
    }
}

#[derive(Clone, Copy, Debug, Default, Deserialize, JsonSchema, PartialEq, Serialize)]
pub enum Topology {
    #[default]
    Standalone,
    Sentinel,
    Cluster,
}

#[derive(Clone, Copy, Debug, Deserialize, JsonSchema, Serialize)]
pub enum PullPolicy {
    Always,
    IfNotPresent,
    Never,
}

#[derive(Clone, Debug, Deserialize, JsonSchema, Serialize)]
#[schemars(extend("x-kubernetes-validations" = rules::resources()))]
pub struct Resources {
    /// What the scheduler reserves, by resource name, such as cpu and memory.
    #[schemars(with = "Option<BTreeMap<String, rules::Amount>>")]
    pub requests: Option<BTreeMap<String, Quantity>>,

    /// The most that the server may use, by resource name. A memory limit must be 32Mi or more.
    #[schemars(with = "Option<BTreeMap<String, rules::Amount>>")]
    pub limits: Option<BTreeMap<String, Quantity>>,
}

#[derive(Clone, Debug, Deserialize, JsonSchema, Serialize)]
#[serde(rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = rules::storage()))]
pub struct Storage {
    /// The size of each volume, such as 1Gi. A save needs room for two dumps. It can grow if the StorageClass allows.
    #[schemars(with = "rules::Amount")]
    pub size: Quantity,

    /// The StorageClass of the volumes. Left out, it is the cluster's default.
    #[schemars(length(max = 253), pattern(r"^([a-z0-9]([-.a-z0-9]*[a-z0-9])?)?$"))]
    pub storage_class_name: Option<String>,

    /// What becomes of the volumes when this resource is deleted. Left out, it is Retain.
    pub when_deleted: Option<WhenDeleted>,
}

#[derive(Clone, Copy, Debug, Deserialize, JsonSchema, PartialEq, Serialize)]
pub enum WhenDeleted {
    Retain,
    Delete,
}

// The fields have the names of a pod's, and are merged into it as they are.
#[derive(Clone, Debug, Deserialize, JsonSchema, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Scheduling {
    /// Labels that a node must have.
    pub node_selector: Option<BTreeMap<String, String>>,

    /// Taints that the pods tolerate.
    pub tolerations: Option<Vec<Toleration>>,

    /// Node and pod affinity, as in a pod.
    pub affinity: Option<Affinity>,

    /// How the pods spread over nodes or zones, as in a pod.
    pub topology_spread_constraints: Option<Vec<TopologySpreadConstraint>>,

    /// The PriorityClass of the pods.
    pub priority_class_name: Option<String>,
}
