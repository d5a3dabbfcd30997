//! The part of a spec that gives a new deployment its first data, and how far that has got.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{ArchiveSource, LiveSource, Place, rules};

#[derive(Clone, Debug, Default, Deserialize, JsonSchema, Serialize)]
#[schemars(extend("x-kubernetes-validations" = rules::one_of(&["backup", "location", "file", "files", "archive", "live"])))]
pub struct Restore {
    /// A RedshankBackup in this namespace, of any topology and any number of shards.
    #[schemars(length(max = 253), pattern(rules::OBJECT_NAME))]
    pub backup: Option<String>,

    /// The folder of a backup, as its status.location gave it. It holds manifest.json.
    pub location: Option<Place>,

    /// One RDB file of Redis, Valkey or Redshank.
    pub file: Option<Place>,

    /// Several such files in one store, such as one from each primary of a cluster.
    #[schemars(length(min = 1, max = 256))]
    pub files: Option<Vec<Place>>,

    /// An instant in an archive, of any topology and any number of shards.
    pub archive: Option<ArchiveSource>,

    /// A running Redis or Valkey, alone or as a cluster, which is copied until cutOver is set.
    pub live: Option<LiveSource>,
}

#[derive(Clone, Debug, Default, Deserialize, JsonSchema, PartialEq, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct RestoreStatus {
    /// Loading replaces the servers' data. In Loaded they have it, and the Services are about to open.
    pub phase: RestorePhase,

    /// How many attempts have failed.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Option<i32>")]
    pub failures: Option<u32>,

    /// Why the last one did.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub error: Option<String>,

    /// How many keys were restored.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Option<i64>")]
    pub keys: Option<u64>,

    /// How far a live copy is behind its source. It is 0 below 1 KiB, and is rounded down to a power of two.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Option<i64>")]
    pub lag_bytes: Option<u64>,
}

#[derive(Clone, Copy, Debug, Default, Deserialize, JsonSchema, PartialEq, Serialize)]
pub enum RestorePhase {
    #[default]
    Loading,
    Loaded,
    Complete,
}

impl RestorePhase {
    /// Whether a restore that has got this far has yet to get its data in.
    pub fn is_loading(phase: Option<Self>) -> bool {
        phase.is_none_or(|phase| phase == Self::Loading)
    }
}
