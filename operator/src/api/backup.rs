//! Backups, and the schedules that make them.

#![expect(clippy::duplicated_attributes, reason = "printer columns repeat their type")]

use k8s_openapi::apimachinery::pkg::apis::meta::v1::{Condition, Time};
use kube::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Place, Topology, rules};

/// What to back up, and where to. It cannot be changed.
#[derive(Clone, Debug, Default, CustomResource, Deserialize, JsonSchema, PartialEq, Serialize)]
#[kube(
    group = "redshank.io",
    version = "v1alpha1",
    kind = "RedshankBackup",
    namespaced,
    status = "BackupStatus",
    doc = "One backup of a Redshank: an RDB file for each shard, and a manifest. Deleting it keeps the files.",
    printcolumn(name = "Redshank", type_ = "string", json_path = ".spec.redshank"),
    printcolumn(name = "State", type_ = "string", json_path = ".status.conditions[?(@.type==\"Complete\")].reason"),
    printcolumn(name = "Keys", type_ = "integer", json_path = ".status.keys"),
    printcolumn(name = "Bytes", type_ = "integer", json_path = ".status.sizeBytes"),
    printcolumn(name = "Age", type_ = "date", json_path = ".metadata.creationTimestamp"),
    printcolumn(
        name = "Message",
        type_ = "string",
        json_path = ".status.conditions[?(@.type==\"Complete\")].message",
        priority = "1"
    )
)]
#[serde(rename_all = "camelCase")]
pub struct BackupSpec {
    /// The Redshank in this namespace to back up.
    #[schemars(length(max = 40), pattern(rules::OBJECT_NAME))]
    pub redshank: String,

    /// Where to. Each backup gets a folder of its own in there.
    pub destination: Place,

    /// How often a failed attempt is followed by another. Left out, it is 3.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Option<i32>", range(min = 0, max = 20))]
    pub retries: Option<u32>,

    /// How long the backup may take, with all its attempts and waits. Left out, it is 21600.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Option<i32>", range(min = 10, max = 604_800))]
    pub timeout_seconds: Option<u32>,
}

/// The state of the backup.
#[derive(Clone, Debug, Default, Deserialize, JsonSchema, PartialEq, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct BackupStatus {
    /// The generation of the spec that this status describes.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub observed_generation: Option<i64>,

    /// Complete is True once the files have been read back and verified, and until then says why not. Failed is True once
    /// there will be no further attempt. Reconciling is True until either is, and Stalled if it has failed or cannot start.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(extend("x-kubernetes-list-type" = "map", "x-kubernetes-list-map-keys" = ["type"]))]
    pub conditions: Vec<Condition>,

    /// The backup's folder. It is what spec.restore.location of a Redshank takes.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub location: Option<Place>,

    /// How many attempts have begun.
    #[serde(default)]
    #[schemars(with = "i32")]
    pub attempts: u32,

    /// When the next one begins.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub retry_after: Option<Time>,

    /// When the last one began. The backup holds every write that was acknowledged before then.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub start_time: Option<Time>,

    /// The topology that was backed up.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub topology: Option<Topology>,

    /// How many files there are.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Option<i32>")]
    pub shards: Option<u32>,

    /// The keys in all of them.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Option<i64>")]
    pub keys: Option<u64>,

    /// The size of all of them.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Option<i64>")]
    pub size_bytes: Option<u64>,

    /// The spec of the Redshank, for `kubectl redshank restore`. Its field "omitted" names what was left out because it
    /// could hold a secret. A spec of over 64 KiB is not recorded.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Option<rules::AnyObject>")]
    pub redshank_spec: Option<serde_json::Value>,

    /// The image of its Job, which the plugin uses to read the files.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub job_image: Option<String>,
}

impl RedshankBackup {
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

/// When to make backups, and how long to keep them.
#[derive(Clone, Debug, CustomResource, Deserialize, JsonSchema, Serialize)]
#[kube(
    group = "redshank.io",
    version = "v1alpha1",
    kind = "RedshankBackupSchedule",
    namespaced,
    status = "ScheduleStatus",
    doc = "Makes RedshankBackups at set times, one at a time, and removes old ones. Deleting it keeps its backups.",
    printcolumn(name = "Redshank", type_ = "string", json_path = ".spec.redshank"),
    printcolumn(name = "Schedule", type_ = "string", json_path = ".spec.schedule"),
    printcolumn(name = "State", type_ = "string", json_path = ".status.conditions[?(@.type==\"Ready\")].reason"),
    printcolumn(name = "Last Success", type_ = "date", json_path = ".status.lastSuccessTime"),
    printcolumn(name = "Next", type_ = "string", json_path = ".status.nextTime"),
    printcolumn(name = "Age", type_ = "date", json_path = ".metadata.creationTimestamp")
)]
#[serde(rename_all = "camelCase")]
pub struct ScheduleSpec {
    /// Five fields as in crontab, such as "30 2 * * *", or one of @hourly, @daily, @weekly, @monthly and @yearly.
    #[schemars(length(min = 1, max = 256))]
    pub schedule: String,

    /// The time zone of the schedule, such as Europe/Oslo. Left out, it is UTC.
    #[schemars(length(max = 64), pattern(r"^[-+_/a-zA-Z0-9]+$"))]
    pub time_zone: Option<String>,

    /// While true, no backup is begun or removed. The runs in that time count as missed.
    pub suspend: Option<bool>,

    /// What becomes of runs that could not begin within 5 minutes, as when the operator was down or the last backup was
    /// still running. RunOnce makes one backup for all of them, and Skip waits for the next.
    #[serde(default)]
    pub missed_runs: MissedRuns,

    /// Which backups are removed, with their files. The newest complete one never is.
    pub retention: Option<Retention>,

    #[serde(flatten)]
    pub backup: BackupSpec,
}

#[derive(Clone, Copy, Debug, Default, Deserialize, JsonSchema, PartialEq, Serialize)]
pub enum MissedRuns {
    #[default]
    RunOnce,
    Skip,
}

#[derive(Clone, Debug, Default, Deserialize, JsonSchema, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Retention {
    /// The most complete backups to keep. With neither this nor maxAgeDays, all are kept.
    #[schemars(with = "Option<i32>", range(min = 1, max = 1000))]
    pub keep: Option<u32>,

    /// The most days to keep one.
    #[schemars(with = "Option<i32>", range(min = 1, max = 36_500))]
    pub max_age_days: Option<u32>,
}

/// The state of the schedule.
#[derive(Clone, Debug, Default, Deserialize, JsonSchema, PartialEq, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct ScheduleStatus {
    /// The generation of the spec that this status describes.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub observed_generation: Option<i64>,

    /// Ready is True while it will make backups. Stalled is True if its spec is refused, and Reconciling while it lacks something.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(extend("x-kubernetes-list-type" = "map", "x-kubernetes-list-map-keys" = ["type"]))]
    pub conditions: Vec<Condition>,

    /// The last run that was begun or skipped.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub last_schedule_time: Option<Time>,

    /// The next run.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub next_time: Option<Time>,

    /// The newest complete backup.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub last_success: Option<String>,

    /// When that began.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub last_success_time: Option<Time>,
}
