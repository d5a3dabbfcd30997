//! Keeps an archive to one writer, though the pod of an earlier one may live on. Each archiver names itself in a file as it
//! starts, and looks there before each catalog that it stores.

use redshank_archive::{Catalog, Millis};

use super::{now, stored_catalog};
use crate::job::{Result, store::Store};

const FILE: &str = "writer";

async fn named(store: &Store) -> Result<Option<Millis>> {
    let text = store.read_if_present(FILE).await?.and_then(|bytes| String::from_utf8(bytes).ok());
    Ok(text.and_then(|text| text.trim().parse().ok()).map(Millis))
}

/// Gives the new writer, and the catalog as the last one has left it.
pub async fn take_over(store: &Store) -> Result<(Millis, Catalog)> {
    let last = stored_catalog(store).await?.map(|catalog| catalog.writer).max(named(store).await?);
    let writer = now().max(last.unwrap_or_default().plus(1));
    // If the store is full, the sweep must still run. The next look tries again.
    let _ = is_replaced(store, writer).await;
    Ok((writer, stored_catalog(store).await?.unwrap_or_default()))
}

/// Names this writer, unless a later one is named.
pub async fn is_replaced(store: &Store, writer: Millis) -> Result<bool> {
    let named = named(store).await?;
    if named < Some(writer) {
        store.write_small(FILE, format!("{}\n", writer.0).into_bytes()).await?;
    }
    Ok(named > Some(writer))
}
