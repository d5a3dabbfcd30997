//! Restores in place: the resource that asks for one, and what its deployment remembers of it.

#![expect(clippy::duplicated_attributes, reason = "printer columns repeat their type")]

use k8s_openapi::{
    apimachinery::pkg::apis::meta::v1::{Condition, Time},
    jiff::Timestamp,
};
use kube::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Durability, Place, rules};

/// Whose data to replace, and with what. It cannot be changed.
#[derive(Clone, Debug, Default, CustomResource, Deserialize, JsonSchema, PartialEq, Serialize)]
#[kube(
    group = "redshank.io",
    version = "v1alpha1",
    kind = "RedshankRestore",
    namespaced,
    status = "InPlaceStatus",
    doc = "Replaces the data of a running Redshank, once, after making a backup of it. Its Services, passwords and certificates stay.",
    printcolumn(name = "Redshank", type_ = "string", json_path = ".spec.redshank"),
    printcolumn(name = "Phase", type_ = "string", json_path = ".status.phase"),
    printcolumn(name = "Preserved", type_ = "string", json_path = ".status.preservedBackup"),
    printcolumn(name = "Age", type_ = "date", json_path = ".metadata.creationTimestamp"),
    printcolumn(
        name = "Message",
        type_ = "string",
        json_path = ".status.conditions[?(@.type==\"Complete\")].message",
        priority = "1"
    )
)]
#[serde(rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = rules::one_of(&["until", "backup"])))]
pub struct InPlaceSpec {
    /// The Redshank in this namespace whose data is replaced.
    #[schemars(length(max = 40), pattern(rules::OBJECT_NAME))]
    pub redshank: String,

    /// An instant in its archive, in RFC 3339, such as 2027-01-05T09:30:00Z. It can have a fraction of a second.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Option<rules::Instant>")]
    pub until: Option<Timestamp>,

    /// A RedshankBackup in this namespace, of any topology and any number of shards.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 253), pattern(rules::OBJECT_NAME))]
    pub backup: Option<String>,

    /// Where the backup of the data that is replaced goes. Left out, it is the destination of the archive, or with no
    /// archive that of spec.backup.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub preserve_to: Option<Place>,
}

/// The state of the restore.
#[derive(Clone, Debug, Default, Deserialize, JsonSchema, PartialEq, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct InPlaceStatus {
    /// The generation of the spec that this status describes.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub observed_generation: Option<i64>,

    /// Complete is True once clients are served the restored data, and until then says why not. Failed is True once it
    /// has been given up. Reconciling is True until either is, and Stalled if it has failed.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(extend("x-kubernetes-list-type" = "map", "x-kubernetes-list-map-keys" = ["type"]))]
    pub conditions: Vec<Condition>,

    /// How far it has got. Clients are refused from Closing until Opening is over.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub phase: Option<InPlacePhase>,

    /// The RedshankBackup of the data that was replaced. Restoring it undoes this restore.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub preserved_backup: Option<String>,

    /// How many keys were restored.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Option<i64>")]
    pub keys: Option<u64>,
}

#[derive(Clone, Copy, Debug, Deserialize, JsonSchema, PartialEq, Serialize)]
pub enum InPlacePhase {
    Pending,
    Preparing,
    Closing,
    Preserving,
    Loading,
    RollingBack,
    Opening,
    Complete,
    Failed,
}

impl RedshankRestore {
    pub const COMPLETE: &str = "Complete";
    pub const FAILED: &str = "Failed";

    pub fn condition(&self, name: &str) -> Option<&Condition> {
        self.status.as_ref()?.conditions.iter().find(|condition| condition.type_ == name)
    }

    pub fn is(&self, name: &str) -> bool {
        self.condition(name).is_some_and(|condition| condition.status == "True")
    }

    pub fn has_ended(&self) -> bool {
        self.is(Self::COMPLETE) || self.is(Self::FAILED)
    }
}

// A deployment's own record, by which a restore is carried to its end even if its resource is deleted.
#[derive(Clone, Debug, Default, Deserialize, JsonSchema, PartialEq, Serialize)]
pub struct RestoreLog {
    /// It grows with each change to this record, which is also kept in an annotation of the volumes.
    #[schemars(with = "i64")]
    pub revision: u64,

    /// The restore that is under way.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub current: Option<RestoreRun>,

    /// Digests of the names and specs of the last 32 that were completed. None of those is run again.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub completed: Vec<String>,
}

#[derive(Clone, Debug, Deserialize, JsonSchema, PartialEq, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct RestoreRun {
    /// The name of its RedshankRestore.
    pub name: String,

    /// The UID of that.
    pub uid: String,

    /// A digest of its name and its spec.
    pub digest: String,

    /// The step that is being taken.
    pub stage: RestoreStage,

    /// When that began, or its last attempt failed.
    pub since: Time,

    /// How many attempts at it have failed.
    #[serde(default)]
    #[schemars(with = "i32")]
    pub failures: u32,

    /// Why the last one did.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub last_failure: Option<String>,

    /// Why the restore is given up. Any load from then on is of the preserved backup.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub error: Option<String>,

    /// The folder of the backup that is loaded.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub source: Option<Place>,

    /// That folder was made from the archive, and is purged at the end.
    #[serde(default)]
    pub is_temporary: bool,

    /// The folder of the preserved backup, once that is complete.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub preserved: Option<Place>,

    /// How many shards there were when the clients were locked out.
    #[serde(default)]
    #[schemars(with = "i32")]
    pub shards: u32,

    /// The durability at that time.
    #[serde(default)]
    pub durability: Durability,

    /// A digest of the primaries that were loaded, and of their slots.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub primaries: Option<String>,

    /// How many keys they took.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Option<i64>")]
    pub keys: Option<u64>,
}

#[derive(Clone, Copy, Debug, Deserialize, JsonSchema, PartialEq, Serialize)]
pub enum RestoreStage {
    Preparing,
    Prepared,
    Closing,
    Preserving,
    Loading,
    Syncing,
    Sealing,
    Opening,
    Finishing,
}

impl RestoreStage {
    /// Whether any server may be refusing its clients.
    pub fn is_closed(self) -> bool {
        !matches!(self, Self::Preparing | Self::Prepared | Self::Finishing)
    }
}

impl RestoreRun {
    fn short_uid(&self) -> String {
        self.uid.chars().take(8).collect()
    }

    /// No other restore has it, not even one of the same name.
    pub fn id(&self) -> String {
        format!("{}-{}", self.name, self.short_uid())
    }

    /// The name of the backup of what it replaces.
    pub fn preserved_backup(&self) -> String {
        format!("{}-pre-{}", self.name, self.short_uid())
    }
}
