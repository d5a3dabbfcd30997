//! The continuous archive of a deployment, from which any instant can be restored.

use k8s_openapi::{apimachinery::pkg::apis::meta::v1::Time, jiff::Timestamp};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Place, rules};

#[derive(Clone, Debug, Default, Deserialize, JsonSchema, PartialEq, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Archive {
    /// Where to. The archive gets a folder of its own in there.
    pub destination: Place,

    /// How many days back can be restored. Left out, it is 7.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Option<i32>", range(min = 1, max = 3650))]
    pub keep_days: Option<u32>,

    /// How often each shard gets a new base snapshot. A restore replays the writes since the last. Left out, it is 24.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Option<i32>", range(min = 1, max = 720))]
    pub base_every_hours: Option<u32>,
}

impl Archive {
    pub const KEEP_DAYS: u32 = 7;
    pub const BASE_EVERY_HOURS: u32 = 24;
}

#[derive(Clone, Debug, Default, Deserialize, JsonSchema, PartialEq, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct ArchiveStatus {
    /// The archive's folder. It is what spec.restore.archive.location of a Redshank takes.
    pub location: Place,

    /// The instants that can be restored, oldest first, as the archiver last reported them. What lies between two is a
    /// gap. Only the newest 32 are listed.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub windows: Vec<ArchiveWindow>,

    /// Why the archive is not current, or why a base or the retention has failed.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub error: Option<String>,

    /// When slots first waited for a new shard to be archived, in the change that is under way.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub moves_held_since: Option<Time>,
}

#[derive(Clone, Debug, Deserialize, JsonSchema, PartialEq, Serialize)]
pub struct ArchiveWindow {
    /// Its first second.
    pub from: Time,

    /// Its last second. It is absent from a window that was still growing.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub until: Option<Time>,
}

#[derive(Clone, Debug, Default, Deserialize, JsonSchema, PartialEq, Serialize)]
#[schemars(extend("x-kubernetes-validations" = rules::one_of(&["location", "redshank"])))]
pub struct ArchiveSource {
    /// The folder of an archive, as status.archive.location gave it. Its Redshank need not exist any more.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub location: Option<Place>,

    /// A Redshank in this namespace that has spec.archive.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 40), pattern(rules::OBJECT_NAME))]
    pub redshank: Option<String>,

    /// The instant, in RFC 3339, such as 2027-01-05T09:30:00Z. It can have a fraction of a second.
    #[schemars(with = "rules::Instant")]
    pub until: Timestamp,
}
