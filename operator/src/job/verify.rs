//! Reads a backup to see that it is whole.

use futures::TryStreamExt;
use ring::digest::{Context, SHA256};

use super::{
    Failure, Result, Totals,
    inventory::{self, Inventory, Shard},
    store::Store,
};
use crate::manifest::hex;

pub async fn run(store: &Store) -> Result<Totals, Failure> {
    let inventory = match store.read_small(inventory::FILE).await {
        Ok(text) => Inventory::parse(&text).map_err(Failure::Refusal)?,
        Err(cause) => return Err(Failure::of_reading(store, inventory::FILE, cause).await),
    };
    for shard in &inventory.shards {
        match is_intact(store, shard).await {
            Ok(true) => {}
            Ok(false) => return Err(Failure::Refusal(damaged(store, &shard.file))),
            Err(cause) => return Err(Failure::of_reading(store, &shard.file, cause).await),
        }
    }
    Ok(inventory.totals())
}

pub async fn is_intact(store: &Store, shard: &Shard) -> Result<bool> {
    let add = async |mut digest: Context, chunk: Vec<u8>| {
        digest.update(&chunk);
        Ok(digest)
    };
    let digest = store.read(&shard.file).await?.try_fold(Context::new(&SHA256), add).await?;
    Ok(hex(digest.finish().as_ref()) == shard.sha256)
}

pub fn damaged(store: &Store, file: &str) -> String {
    format!("{} is damaged: it does not have the checksum in the manifest", store.describe(file))
}

#[cfg(test)]
pub mod tests {
    use std::fs;

    use tempfile::TempDir;

    use super::*;
    use crate::{
        api::{Place, Topology, Volume},
        manifest::text_digest,
    };

    /// A backup in the folder `monday`, whose two files hold these bytes.
    pub async fn backup(files: [&[u8]; 2]) -> (TempDir, Store) {
        let mount = tempfile::tempdir().unwrap();
        let volume = Volume { claim_name: "backups".into(), path: Some("monday".into()) };
        let store = Store::open(&Place { volume: Some(volume), ..Place::default() }, mount.path()).unwrap();
        let mut shards = Vec::new();
        for (index, (data, slots)) in files.into_iter().zip([(0, 9), (10, 16383)]).enumerate() {
            let (file, bytes) = (format!("shard-{index}.rdb"), data.len() as u64);
            store.write_small(&file, data.into()).await.unwrap();
            shards.push(Shard { file, pod: "a".into(), slots: vec![slots], keys: 1, bytes, sha256: text_digest(data) });
        }
        let inventory = Inventory::new("shop/cache".into(), Topology::Cluster, String::new(), shards);
        store.write_small(inventory::FILE, serde_json::to_vec(&inventory).unwrap()).await.unwrap();
        (mount, store)
    }

    #[tokio::test]
    async fn a_backup_is_whole_only_with_every_file_as_it_was_written() {
        let (mount, store) = backup([b"one", b"three"]).await;
        assert_eq!(run(&store).await, Ok(Totals { keys: 2, bytes: 8 }));
        let refusal = async || match run(&store).await {
            Err(Failure::Refusal(cause)) => cause,
            other => panic!("{other:?}"),
        };
        fs::write(mount.path().join("monday/shard-1.rdb"), "threE").unwrap();
        assert!(refusal().await.starts_with("monday/shard-1.rdb on the volume backups is damaged"));
        store.delete("shard-1.rdb").await.unwrap();
        assert!(refusal().await.ends_with("shard-1.rdb on the volume backups does not exist"));
        store.write_small(inventory::FILE, b"{".into()).await.unwrap();
        assert!(refusal().await.starts_with("manifest.json is damaged"));
    }

    #[tokio::test]
    async fn a_file_that_is_there_and_could_not_be_read_is_worth_another_attempt() {
        let (_mount, store) = backup([b"one", b"three"]).await;
        let failure = Failure::of_reading(&store, "shard-0.rdb", "timed out".into()).await;
        assert_eq!((failure.exit_code(), failure), (1, Failure::Mishap("timed out".into())));
    }
}
