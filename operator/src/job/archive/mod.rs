//! The archive: its continuous writer, and the work that reads it. Its format and its rules are in `redshank-archive`.

pub mod report;

use k8s_openapi::jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::{Result, Task, Totals, store::Store};
use crate::api::Topology;

/// What is archived.
#[derive(Clone, Debug, Deserialize, PartialEq, Serialize)]
pub struct Subject {
    /// As NAMESPACE/NAME.
    pub redshank: String,
    pub topology: Topology,
    /// A DNS name that gives the address of every server, ready or not.
    pub members: String,
    pub keep_days: u32,
    pub base_every_hours: u32,
}

/// What a search looks for, among the writes from `since` until `before`.
#[derive(Clone, Debug, Deserialize, PartialEq, Serialize)]
pub struct Query {
    /// Writes to this key, beside the flushes that are always found.
    pub key: Option<String>,
    pub since: Option<Timestamp>,
    pub before: Option<Timestamp>,
    /// How many of the newest are printed.
    pub limit: usize,
}

pub async fn keep(_task: &Task, _store: Store, _subject: &Subject) -> Result<Totals> {
    todo!()
}

/// Writes the data as of `until` to `into` as a backup, with its manifest last.
pub async fn replay(_archive: &Store, _until: Timestamp, _into: &Store) -> Result<Totals> {
    todo!()
}

/// Prints each [`report::Finding`], the newest first.
pub async fn find(_archive: &Store, _query: &Query) -> Result<Totals> {
    todo!()
}

/// The spec that the archive has recorded, with no secrets.
pub async fn spec(_archive: &Store) -> Result<Option<serde_json::Value>> {
    todo!()
}
