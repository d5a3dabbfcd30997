//! What the operator reports and remembers. Nothing here changes while a deployment is at rest.

use k8s_openapi::apimachinery::pkg::apis::meta::v1::{Condition, Time};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{
    ArchiveStatus, Durability, QuorumStatus, RedshankSpec, RestoreLog, RestorePhase, RestoreRun, RestoreStatus,
    TlsStatus,
};

/// The state of the deployment.
#[derive(Clone, Debug, Default, Deserialize, JsonSchema, PartialEq, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct RedshankStatus {
    /// The generation of the spec that this status describes.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub observed_generation: Option<i64>,

    /// Ready is True while the deployment serves. Progressing is True while it does not match the spec, and says why.
    /// Then either Reconciling is True, or Stalled if only a change can help. With spec.archive, Archiving is True while
    /// the archive keeps up.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(extend("x-kubernetes-list-type" = "map", "x-kubernetes-list-map-keys" = ["type"]))]
    pub conditions: Vec<Condition>,

    /// The version of Redshank that the server last reported.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub version: Option<String>,

    /// The image that is used for as long as spec.image is left out.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub default_image: Option<String>,

    /// The pod that is the primary, or that last was. A Cluster has its primaries in members.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub primary: Option<String>,

    /// How many shards of a Cluster have a StatefulSet.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Option<i32>")]
    pub shards: Option<u32>,

    /// Selects one pod of each shard, for autoscalers.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub selector: Option<String>,

    /// How many slots must still move until the shards have equal numbers. It is absent when they are balanced by memory.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Option<i32>")]
    pub slots_to_move: Option<u32>,

    /// A digest of the shards and the request for which memory was last evened out.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub balanced_for: Option<String>,

    /// The durability in effect. It is Quorum from when every shard has served with one, until that is being turned
    /// off. It is absent if it is Async and the spec names none.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub durability: Option<Durability>,

    /// Each shard's quorum, while any server has one.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub quorums: Vec<QuorumStatus>,

    /// The servers, and then the sentinels.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub members: Vec<MemberStatus>,

    /// The highest epoch of any election that the operator has seen. It outlasts the sentinels, which have no disk.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Option<i64>")]
    pub epoch: Option<u64>,

    /// When a switchover or a move that failed may be tried again.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub retry_after: Option<Time>,

    /// Why it failed.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub failure: Option<Failure>,

    /// What a server has said against the settings of a generation of the spec.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub refusal: Option<Refusal>,

    /// Since when it has not been Ready.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub down_since: Option<Time>,

    /// How far it uses TLS. It is absent if it uses none.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tls: Option<TlsStatus>,

    /// When the last password that has been replaced stops working.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub old_passwords_expire: Option<Time>,

    /// How far spec.restore has got.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub restore: Option<RestoreStatus>,

    /// Where spec.archive goes, and what can be restored from it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub archive: Option<ArchiveStatus>,

    /// The operator's record of the restores in place. Each RedshankRestore has a status of its own.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub restores: Option<RestoreLog>,

    /// The disruptive step under way. It is recorded before it is taken.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub operation: Option<Operation>,
}

impl RedshankStatus {
    pub const READY: &str = "Ready";
    pub const PROGRESSING: &str = "Progressing";
    pub const ARCHIVING: &str = "Archiving";

    /// The restore in place that is under way.
    pub fn restore_run(&self) -> Option<&RestoreRun> {
        self.restores.as_ref()?.current.as_ref()
    }

    /// The same, while it keeps the clients out.
    pub fn lockout(&self) -> Option<&RestoreRun> {
        self.restore_run().filter(|run| run.stage.is_closed())
    }

    pub fn restore_phase(&self) -> Option<RestorePhase> {
        self.restore.as_ref().map(|restore| restore.phase)
    }

    pub fn condition(&self, name: &str) -> Option<&Condition> {
        self.conditions.iter().find(|condition| condition.type_ == name)
    }

    pub fn is_ready(&self) -> bool {
        self.condition(Self::READY).is_some_and(|ready| ready.status == "True")
    }

    /// Whether a client or a Job is to reach the members with TLS.
    pub fn uses_tls(&self, spec: &RedshankSpec) -> bool {
        self.tls.map_or(spec.tls.is_some() && spec.tls_mode() == super::TlsMode::Required, |tls| tls.mode.is_used())
    }
}

#[derive(Clone, Debug, Deserialize, JsonSchema, PartialEq, Serialize)]
pub struct Failure {
    /// SwitchoverFailed or MoveFailed.
    pub reason: String,

    /// The cause.
    pub message: String,
}

#[derive(Clone, Debug, Deserialize, JsonSchema, PartialEq, Serialize)]
pub struct Refusal {
    /// The generation that was refused.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub generation: Option<i64>,

    /// The setting and the cause.
    pub message: String,
}

#[derive(Clone, Debug, Deserialize, JsonSchema, PartialEq, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct MemberStatus {
    /// The name of its pod.
    pub pod: String,

    /// What it says that it is: primary, replica, sentinel or unassigned. It is unknown while it does not answer.
    pub role: String,

    /// How many slots it owns, if it is a primary in a Cluster.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Option<i32>")]
    pub slots: Option<u32>,

    /// What a replica has yet to acknowledge. It is 0 below 1 MiB, and is rounded down to a power of two.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Option<i64>")]
    pub lag_bytes: Option<u64>,

    /// The time since a replica last acknowledged anything. It is 0 below 4, and is rounded down to a power of two.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Option<i64>")]
    pub lag_seconds: Option<u64>,

    /// Why it does not do its part yet. It is absent from a member that does.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub message: Option<String>,
}

#[derive(Clone, Debug, Deserialize, JsonSchema, PartialEq, Serialize)]
pub struct Operation {
    /// What is being done.
    #[serde(rename = "type")]
    pub type_: OperationType,

    /// The pod that it is done to.
    pub pod: String,

    /// That pod's UID, so that the step is never repeated on its successor.
    #[serde(rename = "podUID")]
    pub pod_uid: String,
}

#[derive(Clone, Copy, Debug, Deserialize, JsonSchema, PartialEq, Serialize)]
pub enum OperationType {
    Restart,
    Switchover,
    Appoint,
    MoveSlots,
    ForceQuorum,
}
