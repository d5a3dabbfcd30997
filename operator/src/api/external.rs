//! The part of a spec that opens a deployment to clients outside Kubernetes.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::rules;

#[derive(Clone, Debug, Deserialize, JsonSchema, Serialize)]
#[serde(rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = rules::source_ranges()))]
pub struct ExternalAccess {
    /// The type of each pod's Service. With NodePort, a pod announces the address of its node.
    #[serde(rename = "type")]
    pub type_: ServiceType,

    /// Annotations of each Service, as for a cloud's load balancer.
    pub annotations: Option<BTreeMap<String, String>>,

    /// The networks that a load balancer lets in. Left out, it lets in all.
    pub load_balancer_source_ranges: Option<Vec<String>>,
}

#[derive(Clone, Copy, Debug, Deserialize, JsonSchema, Serialize)]
pub enum ServiceType {
    NodePort,
    LoadBalancer,
}
