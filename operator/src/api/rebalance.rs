//! The part of a spec that describes how a Cluster shares out its slots.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Deserialize, JsonSchema, Serialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Rebalance {
    /// What the shards get equal shares of. Slots is kept even at all times. Memory is evened out to within 10%, once
    /// for each change of shards or of request.
    pub by: Measure,

    /// Any new text here has the memory evened out again.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 128))]
    pub request: Option<String>,

    /// The most slots in one move. One move runs at a time, so this is the throttle.
    #[schemars(with = "i32", range(min = 1, max = 16384))]
    pub slots_per_move: u32,

    /// Left out, it is true: switchovers spread the primaries over nodes and zones.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub spread_primaries: Option<bool>,
}

#[derive(Clone, Copy, Debug, Deserialize, JsonSchema, PartialEq, Serialize)]
pub enum Measure {
    Slots,
    Memory,
}

impl Default for Rebalance {
    fn default() -> Self {
        Self { by: Measure::Slots, request: None, slots_per_move: 256, spread_primaries: None }
    }
}
