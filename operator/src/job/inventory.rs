//! A backup's `manifest.json`. It is written last, so a folder without it is no backup.

use serde::{Deserialize, Serialize};

use super::Totals;
use crate::{api::Topology, plan::cluster::slots::SLOTS};

pub const FILE: &str = "manifest.json";
const FORMAT: u32 = 1;

#[derive(Clone, Debug, Deserialize, PartialEq, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Inventory {
    format: u32,
    pub redshank: String,
    pub topology: Topology,
    /// It holds every write that was acknowledged before this time.
    pub start_time: String,
    pub shards: Vec<Shard>,
    /// That of the deployment, without its secrets.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub spec: Option<serde_json::Value>,
}

#[derive(Clone, Debug, Deserialize, PartialEq, Serialize)]
pub struct Shard {
    pub file: String,
    /// The pod that it was read from.
    pub pod: String,
    /// First and last of each run. A deployment that is not sharded has them all.
    pub slots: Vec<(u32, u32)>,
    pub keys: u64,
    pub bytes: u64,
    pub sha256: String,
}

/// Whether each slot is in exactly one of the runs.
pub fn covers_once(runs: impl Iterator<Item = (u32, u32)>) -> bool {
    let mut runs: Vec<_> = runs.collect();
    runs.sort_unstable();
    let follow = |next, &(first, last): &(u32, u32)| (first == next && first <= last).then(|| last.saturating_add(1));
    runs.iter().try_fold(0, follow) == Some(SLOTS)
}

impl Inventory {
    pub fn new(redshank: String, topology: Topology, start_time: String, shards: Vec<Shard>) -> Self {
        Self { format: FORMAT, redshank, topology, start_time, shards, spec: None }
    }

    pub fn totals(&self) -> Totals {
        let sum = |figure: fn(&Shard) -> u64| self.shards.iter().map(figure).fold(0, u64::saturating_add);
        Totals { keys: sum(|it| it.keys), bytes: sum(|it| it.bytes) }
    }

    pub fn parse(text: &[u8]) -> Result<Self, String> {
        let damaged = |error| format!("{FILE} is damaged: {error}");
        let json: serde_json::Value = serde_json::from_slice(text).map_err(damaged)?;
        if let Some(format) = json["format"].as_u64().filter(|format| *format > FORMAT.into()) {
            return Err(format!("{FILE} has format {format}, which needs a newer operator"));
        }
        let inventory = Self::deserialize(json).map_err(damaged)?;
        if inventory.shards.iter().any(|shard| shard.file.contains(['/', '\\']) || shard.file.starts_with('.')) {
            return Err(format!("{FILE} names a file outside its folder"));
        }
        let is_whole = covers_once(inventory.shards.iter().flat_map(|shard| shard.slots.clone()));
        if is_whole { Ok(inventory) } else { Err(format!("{FILE} does not list every slot once")) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const FIRST_FORMAT: &str = r#"{"format": 1, "redshank": "shop/cache", "topology": "Cluster", "startTime": "2026-01-01T00:00:00Z",
        "shards": [{"file": "shard-0.rdb", "pod": "cache-0-1", "slots": [[0, 99], [200, 16383]], "keys": 2, "bytes": 9, "sha256": "a"},
                   {"file": "shard-1.rdb", "pod": "cache-1-1", "slots": [[100, 199]], "keys": 0, "bytes": 9, "sha256": "b"}]}"#;

    #[test]
    fn the_first_format_opens() {
        assert_eq!(Inventory::parse(FIRST_FORMAT.as_bytes()).unwrap().shards[1].slots, [(100, 199)]);
    }

    #[test]
    fn a_manifest_that_would_restore_less_than_all_is_refused() {
        for (old, new, cause) in [
            ("[100, 199]", "[100, 198]", "does not list every slot"),
            ("[100, 199]", "[99, 199]", "does not list every slot"),
            ("shard-1.rdb", "../other.rdb", "names a file outside"),
            ("\"format\": 1", "\"format\": 2", "needs a newer operator"),
            ("\"b\"}]}", "", "is damaged"),
        ] {
            let problem = Inventory::parse(FIRST_FORMAT.replace(old, new).as_bytes()).unwrap_err();
            assert!(problem.contains(cause), "{problem}");
        }
    }
}
