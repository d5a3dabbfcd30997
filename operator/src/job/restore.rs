//! Sends each primary the files that may hold its keys. A primary keeps them only once every checksum has matched.

use std::pin::pin;

use futures::{SinkExt, StreamExt, TryStreamExt, channel::mpsc, future::try_join_all, stream};
use redshank_proto::v1::LoadRequest;
use ring::digest::{Context, SHA256};

use super::{
    Peer, Result, Target, Task, Totals,
    inventory::{self, Inventory},
    store::Store,
};
use crate::{manifest::hex, plan::cluster::slots::SLOTS};

const AT_ONCE: usize = 8;
const MAX_PART: usize = 256 << 10;

struct File {
    name: String,
    slots: Vec<(u32, u32)>,
    /// A lone RDB has only its own checksum, which the server checks.
    sha256: Option<String>,
}

pub async fn run(task: &Task, store: &Store, is_file: bool, primaries: &[Target]) -> Result<Totals> {
    let files: Vec<_> = if is_file {
        vec![File { name: String::new(), slots: vec![(0, SLOTS - 1)], sha256: None }]
    } else {
        let inventory = Inventory::parse(&store.read_small(inventory::FILE).await?)?;
        inventory
            .shards
            .into_iter()
            .map(|it| File { name: it.file, slots: it.slots, sha256: Some(it.sha256) })
            .collect()
    };
    let peers = try_join_all(primaries.iter().map(|target| Peer::reach(task, target))).await?;
    let loads = stream::iter(&peers).map(|peer| load(store, &files, peer, peers.len() > 1)).buffer_unordered(AT_ONCE);
    Ok(Totals { keys: loads.try_collect::<Vec<_>>().await?.into_iter().sum(), bytes: 0 })
}

async fn load(store: &Store, files: &[File], peer: &Peer, is_shard: bool) -> Result<u64> {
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
            send(store, file, &mut parts).await?;
        }
        let _ = parts.send(LoadRequest { ends_load: true, ..LoadRequest::default() }).await;
        Ok(())
    };
    let loaded = async {
        peer.admin
            .load(requests)
            .await
            .map_err(|error| peer.blame(format_args!("cannot load {}: {error}", store.describe(""))))
    };
    // Either failure ends the other, and a server whose stream breaks off keeps nothing.
    let (keys, ()) = tokio::try_join!(loaded, feed).inspect(|(keys, ())| tracing::info!(peer.pod, keys, "loaded"))?;
    Ok(keys)
}

/// A server that has stopped listening gives its reason in its answer.
async fn send(store: &Store, file: &File, parts: &mut mpsc::Sender<LoadRequest>) -> Result<()> {
    let (mut chunks, mut digest) = (pin!(store.read(&file.name).await?), Context::new(&SHA256));
    while let Some(chunk) = chunks.try_next().await? {
        digest.update(&chunk);
        for part in chunk.chunks(MAX_PART) {
            if parts.send(LoadRequest { data: part.to_vec(), ..LoadRequest::default() }).await.is_err() {
                return Ok(());
            }
        }
    }
    if file.sha256.as_ref().is_some_and(|sha256| *sha256 != hex(digest.finish().as_ref())) {
        return Err(format!(
            "{} is damaged: it does not have the checksum in the manifest",
            store.describe(&file.name)
        ));
    }
    let _ = parts.send(LoadRequest { ends_file: true, ..LoadRequest::default() }).await;
    Ok(())
}
