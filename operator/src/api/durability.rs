//! When a write is acknowledged, and how each shard's quorum is doing.

use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, Default, Deserialize, JsonSchema, PartialEq, Serialize)]
pub enum Durability {
    #[default]
    Async,
    Quorum,
}

impl Durability {
    /// A quorum is founded by a primary and this many replicas.
    pub const FEWEST_REPLICAS: u32 = 2;
}

#[derive(Clone, Debug, Deserialize, JsonSchema, PartialEq, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct QuorumStatus {
    /// The number of the shard. It is 0 under Sentinel.
    #[schemars(with = "i32")]
    pub shard: u32,

    /// What its primary says: Serving, Unfounded, Waiting for a majority, or Lost. It is Unknown while no primary
    /// reports a quorum.
    pub state: String,

    /// How many servers are members, whether they answer or not.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Option<i32>")]
    pub members: Option<u32>,

    /// How many more members can fail while it goes on serving. It is absent while it does not serve.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Option<i32>")]
    pub margin: Option<u32>,

    /// When the operator last had it go on without a majority's state. Acknowledged writes may have been lost then.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub forced_at: Option<Time>,

    /// Which of its pods share a node, and so can fail together. It is absent if none do.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub message: Option<String>,
}
