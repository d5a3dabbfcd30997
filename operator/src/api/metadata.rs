//! The parts of a spec that fit a deployment to the rules of its Kubernetes cluster.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::rules;

#[derive(Clone, Debug, Default, Deserialize, JsonSchema, Serialize)]
pub struct InheritedMetadata {
    /// Keys that start with redshank.io/, and the four app.kubernetes.io/ labels that the operator sets, are refused.
    #[schemars(extend("maxProperties" = 64, "x-kubernetes-validations" = rules::inherited_keys()))]
    pub labels: Option<BTreeMap<String, String>>,

    /// Keys that start with redshank.io/ are refused.
    #[schemars(extend("maxProperties" = 64, "x-kubernetes-validations" = rules::inherited_keys()))]
    pub annotations: Option<BTreeMap<String, String>>,
}

#[derive(Clone, Debug, Default, Deserialize, JsonSchema, Serialize)]
#[serde(rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = rules::source_ranges()))]
pub struct ClientService {
    /// The Service's type.
    #[serde(default, rename = "type")]
    pub type_: Exposure,

    /// Its annotations, as for a cloud's load balancer.
    pub annotations: Option<BTreeMap<String, String>>,

    /// The networks that a load balancer lets in. Left out, it lets in all.
    pub load_balancer_source_ranges: Option<Vec<String>>,
}

#[derive(Clone, Copy, Debug, Default, Deserialize, JsonSchema, PartialEq, Serialize)]
pub enum Exposure {
    #[default]
    ClusterIP,
    NodePort,
    LoadBalancer,
}

#[derive(Clone, Copy, Debug, Default, Deserialize, JsonSchema, PartialEq, Serialize, clap::ValueEnum)]
pub enum LogFormat {
    #[default]
    Text,
    Json,
}
