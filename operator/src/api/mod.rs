//! The `redshank.io/v1alpha1` API. The doc comments of its types are what `kubectl explain` shows.

mod external;
mod rebalance;
mod rules;
mod sentinel;
mod spec;
mod status;

use k8s_openapi::apimachinery::pkg::apis::meta::v1::ObjectMeta;
use kube::CustomResourceExt;
use serde::Deserialize;
use serde_json::value::RawValue;

pub use external::ExternalAccess;
pub use rebalance::{Measure, Rebalance};
pub use rules::is_reserved_setting;
pub use sentinel::Sentinel;
pub use spec::{Auth, PullPolicy, Redshank, RedshankSpec, Resources, Scheduling, SecretKey, Storage, Topology};
pub use status::{MemberStatus, Operation, OperationType, RedshankStatus};

use crate::{names::Set, progress::Progress};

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

/// The fields that count even while the rest of the spec is refused.
#[derive(Clone, Copy, Debug, Default, Deserialize)]
#[serde(default)]
pub(crate) struct Outline {
    pub topology: Topology,
    pub shards: Option<u32>,
    pub paused: bool,
}

impl Outline {
    pub fn shard_sets(self) -> impl Iterator<Item = Set> {
        (0..self.shards.unwrap_or(1).clamp(1, MAX_SHARDS)).map(Set::Shard)
    }
}

impl Document {
    pub fn outline(&self) -> Outline {
        serde_json::from_str(self.spec.get()).unwrap_or_default()
    }

    pub fn spec(&self) -> Result<RedshankSpec, Progress> {
        let mut json = serde_json::Deserializer::from_str(self.spec.get());
        serde_path_to_error::deserialize(&mut json).map_err(|error| {
            let field = error.path().iter().take(3).fold("spec".to_owned(), |path, part| format!("{path}.{part}"));
            Progress::invalid(&field, error.inner())
        })
    }
}

/// The CustomResourceDefinition, as it is kept in `crds/`.
pub fn crd_yaml() -> Result<String, serde_yaml::Error> {
    let mut crd = serde_json::json!(Redshank::crd());
    rules::limit_name(&mut crd["spec"]["versions"][0]["schema"]["openAPIV3Schema"]);
    crd.sort_all_objects();
    Ok(format!("# Generated from operator/src/api by `make crds`.\n{}", serde_yaml::to_string(&crd)?))
}
