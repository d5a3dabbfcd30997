//! Sends each primary the files that may hold its keys. A primary keeps them only once every checksum has matched.
//!
//! Nothing says which of two lone RDB files has the right value of a key that is in both, so the primary refuses that.

use std::{collections::HashSet, pin::pin};

use futures::{SinkExt, StreamExt, TryStreamExt, channel::mpsc, future::try_join_all, stream};
use redshank_proto::v1::LoadRequest;
use ring::digest::{Context, SHA256};

use super::{
    Peer, Result, Target, Task, Totals, Work,
    inventory::{self, Inventory, Shard},
    store::Store,
    verify,
};
use crate::{manifest::hex, plan::cluster::slots::SLOTS};

const AT_ONCE: usize = 8;
const MAX_PART: usize = 256 << 10;

struct File {
    store: Store,
    slots: Vec<(u32, u32)>,
    /// A lone RDB has only its own checksum, which the server checks.
    sha256: Option<String>,
}

/// Restores the backup in the store's folder, or with `is_file` the RDB files that the store is or holds.
pub async fn run(task: &Task, store: &Store, is_file: bool, primaries: &[Target]) -> Result<Totals> {
    let more = if let Work::Restore { more, .. } = &task.work { &more[..] } else { &[] };
    let files = if is_file { dumps(store, more).await? } else { shards(store).await? };
    let peers = try_join_all(primaries.iter().map(|target| Peer::reach(task, target))).await?;
    let options = options(&task.work);
    let loads = stream::iter(&peers).map(|peer| load(store, &files, peer, peers.len() > 1, &options));
    let loads = loads.buffer_unordered(AT_ONCE);
    Ok(Totals { keys: loads.try_collect::<Vec<_>>().await?.into_iter().sum(), bytes: 0 })
}

/// What every part says beside its own contents.
fn options(work: &Work) -> LoadRequest {
    let (token, ignores_maxmemory) = match work {
        Work::Restore { token, ignores_maxmemory, .. } => (token.clone(), *ignores_maxmemory),
        Work::RestoreInstant { token, .. } => (token.clone(), false),
        _ => (String::new(), false),
    };
    LoadRequest { token, ignores_maxmemory, ..LoadRequest::default() }
}

async fn shards(store: &Store) -> Result<Vec<File>> {
    let inventory = Inventory::parse(&store.read_small(inventory::FILE).await?)?;
    let file = |it: Shard| File { store: store.within(&it.file), slots: it.slots, sha256: Some(it.sha256) };
    Ok(inventory.shards.into_iter().map(file).collect())
}

/// Each path is a file, or a folder whose `*.rdb` are taken. Those of its subfolders, such as an AOF's base, are not.
async fn dumps(first: &Store, more: &[String]) -> Result<Vec<File>> {
    let mut found = Vec::new();
    for store in [Ok(first.clone())].into_iter().chain(more.iter().map(|path| first.at(path))) {
        let store = store?;
        if store.is_file().await? {
            found.push(store);
            continue;
        }
        let names = store.list("").await?.into_iter().map(|file| file.name);
        let (dumps, others): (Vec<_>, _) = names.partition(|name| name.ends_with(".rdb") && !name.contains('/'));
        if dumps.is_empty() {
            let fault = if others.is_empty() { "does not exist" } else { "is a folder with no *.rdb file" };
            return Err(format!("{} {fault}", store.describe("")));
        }
        found.extend(dumps.iter().map(|name| store.within(name)));
    }
    let mut seen = HashSet::new();
    found.retain(|store| seen.insert(store.describe("")));
    Ok(found.into_iter().map(|store| File { store, slots: vec![(0, SLOTS - 1)], sha256: None }).collect())
}

async fn load(store: &Store, files: &[File], peer: &Peer, is_shard: bool, options: &LoadRequest) -> Result<u64> {
    let mut own = vec![(0, SLOTS - 1)];
    if is_shard {
        let view = peer.admin.cluster().await.map_err(|error| peer.blame(error))?;
        let me = view.nodes.iter().filter(|node| node.id == view.my_id);
        own = me.flat_map(|node| &node.slots).map(|range| (range.first, range.last)).collect();
    }
    let overlaps = |file: &&File| file.slots.iter().any(|a| own.iter().any(|b| a.0 <= b.1 && b.0 <= a.1));
    let (mut parts, requests) = mpsc::channel(2);
    let feed = async move {
        for file in files.iter().filter(overlaps) {
            send(file, options, &mut parts).await?;
        }
        let _ = parts.send(LoadRequest { ends_load: true, ..options.clone() }).await;
        Ok(())
    };
    // A server knows a file only by its number.
    let legend = files.iter().zip(1..).map(|(file, number)| format!("; file {number} is {}", file.store.describe("")));
    let legend: String = legend.filter(|_| files.len() > 1 && files[0].sha256.is_none()).collect();
    let failed = |error| peer.blame(format_args!("cannot load {}: {error}{legend}", store.describe("")));
    let loaded = async { peer.admin.load(requests).await.map_err(failed) };
    // Either failure ends the other, and a server whose stream breaks off keeps nothing.
    let (keys, ()) = tokio::try_join!(loaded, feed).inspect(|(keys, ())| tracing::info!(peer.pod, keys, "loaded"))?;
    Ok(keys)
}

/// A server that has stopped listening gives its reason in its answer.
async fn send(file: &File, options: &LoadRequest, parts: &mut mpsc::Sender<LoadRequest>) -> Result<()> {
    let (mut chunks, mut digest) = (pin!(file.store.read("").await?), Context::new(&SHA256));
    while let Some(chunk) = chunks.try_next().await? {
        digest.update(&chunk);
        for part in chunk.chunks(MAX_PART) {
            let request =
                LoadRequest { data: part.to_vec(), refuses_duplicates: file.sha256.is_none(), ..options.clone() };
            if parts.send(request).await.is_err() {
                return Ok(());
            }
        }
    }
    if file.sha256.as_ref().is_some_and(|sha256| *sha256 != hex(digest.finish().as_ref())) {
        return Err(verify::damaged(&file.store, ""));
    }
    let _ = parts.send(LoadRequest { ends_file: true, ..options.clone() }).await;
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::job::verify::tests::backup;

    async fn names(store: &Store, first: &str, more: &[&str]) -> Result<Vec<String>> {
        let files = dumps(&store.at(first)?, &Vec::from_iter(more.iter().map(|it| it.to_string()))).await?;
        Ok(files.iter().map(|file| file.store.describe("").replace(" on the volume backups", "")).collect())
    }

    #[tokio::test]
    async fn a_folder_gives_its_own_dumps_and_each_file_is_taken_once() {
        let (_mount, store) = backup([b"one", b"two"]).await;
        store.write_small("appendonlydir/base.rdb", Vec::new()).await.unwrap();
        store.at("other/dump").unwrap().write_small("", b"three".into()).await.unwrap();
        assert_eq!(names(&store, "monday/shard-1.rdb", &[]).await.unwrap(), ["monday/shard-1.rdb"]);
        let all = names(&store, "monday", &["/other/dump", "monday/shard-0.rdb"]).await.unwrap();
        assert_eq!(all, ["monday/shard-0.rdb", "monday/shard-1.rdb", "other/dump"]);
    }

    #[tokio::test]
    async fn a_path_that_gives_no_dump_is_refused() {
        let (_mount, store) = backup([b"one", b"two"]).await;
        for (path, cause) in [("tuesday", "does not exist"), ("", "no *.rdb file"), ("../up", "has . or ..")] {
            let refusal = names(&store, "monday", &[path]).await.unwrap_err();
            assert!(refusal.contains(cause), "{refusal}");
        }
    }
}
