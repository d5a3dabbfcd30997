//! The archive: its continuous writer, and the work that reads it. Its format and its rules are in `redshank-archive`.

mod bases;
mod commit;
mod fence;
mod follow;
mod keeper;
mod members;
mod playback;
mod rebuild;
pub mod report;
mod search;
mod sweep;
mod telling;
mod upload;

use k8s_openapi::jiff::Timestamp;
use redshank_archive::{Catalog, Millis};
use serde::{Deserialize, Serialize};

pub use self::{keeper::keep, rebuild::replay, search::find};
use super::{Failure, Result, store::Store};
use crate::api::Topology;

/// What is archived.
#[derive(Clone, Debug, Deserialize, PartialEq, Serialize)]
pub struct Subject {
    /// As NAMESPACE/NAME.
    pub redshank: String,
    pub topology: Topology,
    /// A DNS name that gives the address of every server, ready or not. It may also be a list of HOST:PORT, with commas.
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
    /// How many of the newest flushes are printed, and how many of the key's newest writes.
    pub limit: usize,
}

/// The spec that the archive has recorded, with no secrets.
pub async fn spec(archive: &Store) -> Result<Option<serde_json::Value>> {
    Ok(existing_catalog(archive).await?.spec)
}

async fn stored_catalog(archive: &Store) -> Result<Option<Catalog>, Failure> {
    let decode = |bytes: Vec<u8>| Catalog::decode(&bytes);
    let catalog = archive.read_if_present(Catalog::FILE).await?.map(decode).transpose();
    catalog.map_err(|damage| Failure::Refusal(format!("{} {damage}", archive.describe(Catalog::FILE))))
}

async fn existing_catalog(archive: &Store) -> Result<Catalog, Failure> {
    let missing = || format!("{} is no archive: it has no file named {}", archive.describe(""), Catalog::FILE);
    stored_catalog(archive).await?.ok_or_else(missing).map_err(Failure::Refusal)
}

fn now() -> Millis {
    millis(Timestamp::now())
}

fn millis(time: Timestamp) -> Millis {
    Millis(time.as_millisecond())
}

fn timestamp(time: Millis) -> Timestamp {
    Timestamp::from_millisecond(time.0).unwrap_or(Timestamp::MAX)
}
