//! The `redshank.io/v1alpha1` API. The doc comments of its types are what `kubectl explain` shows.

mod access;
mod archive;
mod backup;
mod durability;
mod external;
mod in_place;
mod live;
mod metadata;
mod place;
mod rebalance;
pub(crate) mod recorded;
mod restore;
mod rules;
mod sentinel;
mod spec;
mod status;

use k8s_openapi::apimachinery::pkg::apis::meta::v1::ObjectMeta;
use kube::CustomResourceExt;
use serde::Deserialize;
use serde_json::{Value, value::RawValue};

pub use access::{Auth, NetworkPolicy, SecretKey, Tls, TlsMode, TlsStatus, User};
pub use archive::{Archive, ArchiveSource, ArchiveStatus, ArchiveWindow};
pub use backup::{
    BackupSpec, BackupStatus, MissedRuns, RedshankBackup, RedshankBackupSchedule, Retention, ScheduleSpec,
    ScheduleStatus,
};
pub use durability::{Durability, QuorumStatus};
pub use external::ExternalAccess;
pub use in_place::{InPlacePhase, InPlaceSpec, InPlaceStatus, RedshankRestore, RestoreLog, RestoreRun, RestoreStage};
pub use live::{CutOver, LiveSentinel, LiveSource};
pub use metadata::{ClientService, Exposure, InheritedMetadata, LogFormat};
pub use place::{Azure, Encryption, EncryptionType, Gcs, Place, S3, Volume};
pub use rebalance::{Measure, Rebalance};
pub use restore::{Restore, RestorePhase, RestoreStatus};
pub use rules::is_reserved_setting;
pub use sentinel::Sentinel;
pub use spec::{PullPolicy, Redshank, RedshankSpec, Resources, Scheduling, Storage, Topology, WhenDeleted};
pub use status::{Failure, MemberStatus, Operation, OperationType, RedshankStatus, Refusal};

use crate::{
    manifest::digest,
    names::{MAX_BACKUP_NAME, MAX_NAME, Set},
    progress::Progress,
};

const MAX_SHARDS: u32 = 100;

/// A `Redshank` whose spec is not parsed yet, so that even a malformed one can be read and given a condition.
#[derive(Clone, Debug, Deserialize, kube::Resource)]
#[resource(inherit = Redshank)]
pub(crate) struct Document {
    pub metadata: ObjectMeta,
    spec: Box<RawValue>,
    #[serde(default)]
    pub status: RedshankStatus,
}

/// The few fields of a spec that count even while the rest is refused.
#[derive(Clone, Debug, Default)]
pub(crate) struct Outline {
    /// A live copy that is no Cluster is Standalone until it is cut over.
    pub topology: Topology,
    pub shards: Option<u32>,
    pub durability: Durability,
    pub paused: bool,
    /// It is to be restored and has not been yet, so clients are kept away.
    pub closed: bool,
    /// A digest of `spec.restore`.
    pub restore: Option<String>,
    pub hibernate: bool,
    pub tls: TlsMode,
    pub service: ClientService,
    pub inherited: InheritedMetadata,
}

impl Outline {
    pub fn parse(spec: &str, status: &RedshankStatus) -> Self {
        let spec: Value = serde_json::from_str(spec).unwrap_or_default();
        let closed = spec["restore"].is_object() && status.restore_phase() != Some(RestorePhase::Complete);
        let is_copying = spec["restore"]["live"].is_object() && RestorePhase::is_loading(status.restore_phase());
        let topology = Topology::deserialize(&spec["topology"]).ok();
        Self {
            topology: topology.filter(|it| !is_copying || *it == Topology::Cluster).unwrap_or_default(),
            shards: u32::deserialize(&spec["shards"]).ok(),
            durability: Durability::deserialize(&spec["durability"]).unwrap_or_default(),
            paused: spec["paused"] == true,
            closed,
            restore: spec["restore"].is_object().then(|| digest(spec["restore"].clone())),
            hibernate: spec["hibernate"] == true,
            tls: match &spec["tls"] {
                Value::Null => TlsMode::None,
                tls => TlsMode::deserialize(&tls["mode"]).unwrap_or(TlsMode::Required),
            },
            service: ClientService::deserialize(&spec["service"]).unwrap_or_default(),
            inherited: InheritedMetadata::deserialize(&spec["inheritedMetadata"]).unwrap_or_default(),
        }
    }

    pub fn shard_sets(&self) -> impl Iterator<Item = Set> + use<> {
        (0..self.shards.unwrap_or(1).clamp(1, MAX_SHARDS)).map(Set::Shard)
    }
}

impl Document {
    pub fn outline(&self, status: &RedshankStatus) -> Outline {
        Outline::parse(self.spec.get(), status)
    }

    pub fn spec(&self) -> Result<RedshankSpec, Progress> {
        let mut json = serde_json::Deserializer::from_str(self.spec.get());
        serde_path_to_error::deserialize(&mut json).map_err(|error| {
            let field = error.path().iter().take(3).fold("spec".to_owned(), |path, part| format!("{path}.{part}"));
            Progress::invalid(&field, error.inner())
        })
    }
}

/// The CustomResourceDefinitions of a deployment, a backup and a schedule.
#[deprecated(note = "it lacks RedshankRestore; use `all_crds`")]
pub fn crds() -> [Value; 3] {
    let [redshank, backup, schedule, ..] = definitions();
    [redshank, backup, schedule]
}

/// The CustomResourceDefinitions.
pub fn all_crds() -> Vec<Value> {
    definitions().into()
}

fn definitions() -> [Value; 4] {
    let all = [
        (Redshank::crd(), MAX_NAME, rules::redshank()),
        (RedshankBackup::crd(), MAX_BACKUP_NAME, rules::backup()),
        (RedshankBackupSchedule::crd(), MAX_NAME, Vec::new()),
        (RedshankRestore::crd(), MAX_NAME, rules::restore()),
    ];
    all.map(|(crd, longest_name, more)| {
        let mut crd = serde_json::json!(crd);
        let schema = &mut crd["spec"]["versions"][0]["schema"]["openAPIV3Schema"];
        schema["x-kubernetes-validations"] = [rules::short_name(longest_name)].into_iter().chain(more).collect();
        // Helm and Flux take a resource with no status as done.
        schema["properties"]["status"]["default"] = serde_json::json!({"observedGeneration": -1});
        crd.sort_all_objects();
        crd
    })
}

/// One of them, as it is kept in `crds/`.
pub fn crd_yaml(crd: &Value) -> Result<String, serde_yaml::Error> {
    Ok(format!("# Generated from operator/src/api by `make crds`.\n{}", serde_yaml::to_string(crd)?))
}
