//! What a backup or an archive knows of the deployment that it came from, for a plugin that has no resource to ask.

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::{
    Result, Totals, archive,
    inventory::{self, Inventory},
    store::Store,
};
use crate::api::Topology;

/// It is printed as one line of JSON.
#[derive(Clone, Debug, Default, Deserialize, PartialEq, Serialize)]
#[serde(deny_unknown_fields)]
pub struct Origin {
    /// Without its secrets.
    pub spec: Option<Value>,
    /// These two are known of a backup.
    pub topology: Option<Topology>,
    pub shards: Option<u32>,
}

pub async fn print(store: &Store, is_archive: bool) -> Result<Totals> {
    let origin = if is_archive {
        Origin { spec: archive::spec(store).await?, ..Origin::default() }
    } else {
        let Inventory { spec, topology, shards, .. } = Inventory::parse(&store.read_small(inventory::FILE).await?)?;
        Origin { spec, topology: Some(topology), shards: Some(shards.len() as u32) }
    };
    println!("{}", json!(origin));
    Ok(Totals::default())
}
