//! The part of a spec that describes the sentinels.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use super::{Resources, rules};

#[derive(Clone, Debug, Deserialize, JsonSchema, Serialize)]
#[serde(default, rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = rules::sentinel()))]
pub struct Sentinel {
    /// How many sentinels run. A failover needs a majority of them, so an odd number is best.
    #[schemars(with = "i32", range(min = Sentinel::FEWEST, max = 9))]
    pub count: u32,

    /// How many sentinels must find the primary down before a failover. Left out, it is a majority of count.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Option<i32>", range(min = 1, max = 9))]
    pub quorum: Option<u32>,

    /// The name under which clients ask the sentinels for the primary. It cannot be changed.
    #[schemars(length(max = 64), pattern(r"^[a-zA-Z0-9][-._a-zA-Z0-9]*$"))]
    pub group: String,

    /// How long a server may be silent before a sentinel finds it down.
    #[schemars(with = "i32", range(min = 100, max = 3_600_000))]
    pub down_after_milliseconds: u32,

    /// How long a failover may take before it is given up and tried again.
    #[schemars(with = "i32", range(min = 1000, max = 3_600_000))]
    pub failover_timeout_milliseconds: u32,

    /// How many replicas are pointed at a new primary at one time.
    #[schemars(with = "i32", range(min = 1, max = 15))]
    pub parallel_syncs: u32,

    /// CPU and memory of each sentinel. Left out, it requests 10m and 32Mi, and is limited to 128Mi.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub resources: Option<Resources>,

    /// As spec.podTemplate, for the sentinels' pods. Their container is named "server" too.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Option<rules::AnyObject>")]
    pub pod_template: Option<Map<String, Value>>,
}

impl Sentinel {
    /// With fewer, the loss of one would leave no majority.
    pub const FEWEST: u32 = 3;

    pub fn quorum(&self) -> u32 {
        self.quorum.unwrap_or(self.count / 2 + 1)
    }
}

impl Default for Sentinel {
    fn default() -> Self {
        Self {
            count: Self::FEWEST,
            quorum: None,
            group: "mymaster".to_owned(),
            down_after_milliseconds: 5000,
            failover_timeout_milliseconds: 30_000,
            parallel_syncs: 1,
            resources: None,
            pod_template: None,
        }
    }
}
