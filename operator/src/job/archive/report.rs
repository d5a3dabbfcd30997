//! What the archiver says of itself, as JSON at [`PATH`]. It holds no key, value or secret, so it needs no token.

use k8s_openapi::jiff::Timestamp;
use serde::{Deserialize, Serialize};

/// It also has `/metrics` and `/livez`.
pub const PORT: u16 = 8080;
pub const PATH: &str = "/status";

#[derive(Clone, Debug, Default, Deserialize, PartialEq, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Report {
    /// The instants that can be restored, oldest first. What lies between two is a gap.
    pub windows: Vec<Window>,
    /// The last window ends less than a minute ago.
    pub is_current: bool,
    /// The numbers of the shards that are followed and have a base. Slots can move between them with no gap.
    pub ready_shards: Vec<u32>,
    /// Why it is not current, or why a base or the retention has failed.
    pub error: Option<String>,
}

/// Both ends can be restored.
#[derive(Clone, Copy, Debug, Deserialize, PartialEq, Serialize)]
pub struct Window {
    pub from: Timestamp,
    pub until: Timestamp,
}

/// A write that a search has found. It is printed as one line of JSON.
#[derive(Clone, Debug, Deserialize, PartialEq, Serialize)]
pub struct Finding {
    /// A restore until this instant has what came before the write, and not the write.
    pub time: Timestamp,
    pub shard: u32,
    pub database: u32,
    /// Its name, in upper case.
    pub command: String,
}
