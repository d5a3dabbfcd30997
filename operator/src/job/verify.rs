//! Reads a backup to see that it is whole.

use futures::TryStreamExt;
use ring::digest::{Context, SHA256};

use super::{
    Result, Totals,
    inventory::{self, Inventory, Shard},
    store::Store,
};
use crate::manifest::hex;

pub async fn run(store: &Store) -> Result<Totals> {
    let inventory = Inventory::parse(&store.read_small(inventory::FILE).await?)?;
    for shard in &inventory.shards {
        if !is_intact(store, shard).await? {
            return Err(damaged(store, &shard.file));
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
        fs::write(mount.path().join("monday/shard-1.rdb"), "threE").unwrap();
        assert!(run(&store).await.unwrap_err().starts_with("monday/shard-1.rdb on the volume backups is damaged"));
        store.delete("shard-1.rdb").await.unwrap();
        assert!(run(&store).await.unwrap_err().ends_with("shard-1.rdb on the volume backups does not exist"));
    }
}
