//! Copies each shard to the store, reads it back, and only then writes the manifest.

use std::time::Duration;

use futures::future::try_join_all;
use k8s_openapi::jiff::Timestamp;
use redshank_proto::v1::{Role, SlotRange, SnapshotRequest, SnapshotResponse, SnapshotSummary};
use serde_json::Value;
use tonic::Streaming;

use super::{
    Copies, Peer, Result, Task, Totals,
    inventory::{self, Inventory, Shard},
    store::Store,
    verify,
};
use crate::{admin::AdminError, api::Topology, plan::cluster::slots::SLOTS};

/// S3 takes 10,000 parts at most. Three of them are in memory at once.
const PART_SIZES: (u64, u64) = (8 << 20, 48 << 20);
const GLANCE: Duration = Duration::from_millis(500);

type Runs = Vec<(u32, u32)>;

pub async fn run(
    task: &Task,
    store: &Store,
    redshank: &str,
    topology: Topology,
    copies: &[Copies],
    spec: Option<&Value>,
) -> Result<Totals> {
    let start_time = Timestamp::now().to_string();
    store.clear().await?;
    let primaries = try_join_all(copies.iter().map(|shard| Peer::reach(task, &shard.primary))).await?;
    // The operator starts no move while this Job exists, but one may be under way.
    let before = loop {
        match ownership(&primaries, topology).await? {
            Some(slots) => break slots,
            None => tokio::time::sleep(GLANCE).await,
        }
    };

    let mut shards = Vec::new();
    for (index, ((primary, copies), slots)) in primaries.iter().zip(copies).zip(&before).enumerate() {
        let file = format!("shard-{index}.rdb");
        let (pod, summary) = copy_shard(task, store, &file, primary, copies).await?;
        if topology == Topology::Cluster && runs(&summary.slots) != *slots {
            return Err(format!("pod {pod} does not agree with its primary on their slots"));
        }
        let SnapshotSummary { keys, size: bytes, sha256, .. } = summary;
        tracing::info!(file, pod, keys, bytes, "written");
        shards.push(Shard { file, pod, slots: slots.clone(), keys, bytes, sha256 });
    }
    if topology == Topology::Cluster && ownership(&primaries, topology).await? != Some(before) {
        return Err("slots were moved during the backup".into());
    }
    // The checksum is the server's own, so this covers the whole way there and back.
    for shard in &shards {
        if !verify::is_intact(store, shard).await? {
            return Err(format!("{} reads back changed", store.describe(&shard.file)));
        }
    }

    let mut inventory = Inventory::new(redshank.to_owned(), topology, start_time, shards);
    inventory.spec = spec.cloned();
    store.write_small(inventory::FILE, serde_json::to_vec_pretty(&inventory).map_err(|it| it.to_string())?).await?;
    let is_same = Inventory::parse(&store.read_small(inventory::FILE).await?)? == inventory;
    if is_same {
        Ok(inventory.totals())
    } else {
        Err(format!("{} reads back changed", store.describe(inventory::FILE)))
    }
}

fn runs(ranges: &[SlotRange]) -> Runs {
    ranges.iter().map(|range| (range.first, range.last)).collect()
}

/// The slots of each primary, unless some are on their way.
async fn ownership(primaries: &[Peer], topology: Topology) -> Result<Option<Vec<Runs>>> {
    if topology != Topology::Cluster {
        return Ok(Some(vec![vec![(0, SLOTS - 1)]]));
    }
    let mut all = Vec::new();
    for primary in primaries {
        let view = primary.admin.cluster().await.map_err(|error| primary.blame(error))?;
        let me = view.nodes.iter().find(|node| node.id == view.my_id && node.is_primary);
        all.push(runs(&me.ok_or(primary.blame("it is no longer a primary"))?.slots));
        if !view.open_slots.is_empty() {
            return Err(primary.blame("a tool is moving one of its slots"));
        }
        if view.moves.iter().any(|it| !it.finished) {
            return Ok(None);
        }
    }
    let is_whole = inventory::covers_once(all.iter().flatten().copied());
    if is_whole { Ok(Some(all)) } else { Err("the primaries do not own every slot once".into()) }
}

/// Takes the replica's copy if it catches up with what the primary has now, and otherwise the primary's.
async fn copy_shard(
    task: &Task,
    store: &Store,
    file: &str,
    primary: &Peer,
    copies: &Copies,
) -> Result<(String, SnapshotSummary)> {
    let status = primary.admin.status().await.map_err(|error| primary.blame(error))?;
    let replication = status.replication.as_ref().filter(|_| status.role() == Role::Primary);
    let replication = replication.ok_or(primary.blame("it is no longer the primary"))?;
    let point = SnapshotRequest { era: replication.era, offset: replication.offset };
    let part_size = (status.used_memory_bytes / 5000).clamp(PART_SIZES.0, PART_SIZES.1) as usize;
    if let Some(replica) = &copies.replica {
        let begun = async {
            let replica = Peer::reach(task, replica).await?;
            Ok::<_, String>((begin(&replica, point).await?, replica))
        };
        match begun.await {
            Ok((stream, replica)) => {
                return Ok((replica.pod.clone(), upload(store, file, part_size, &replica, stream).await?));
            }
            Err(cause) => tracing::warn!("{cause}; taking the primary's copy"),
        }
    }
    let stream = begin(primary, point).await?;
    Ok((primary.pod.clone(), upload(store, file, part_size, primary, stream).await?))
}

/// A member refuses in place of its first message.
async fn begin(source: &Peer, point: SnapshotRequest) -> Result<(SnapshotResponse, Streaming<SnapshotResponse>)> {
    let mut stream = source.admin.snapshot(point).await.map_err(|error| source.blame(error))?;
    Ok((next(source, &mut stream).await?, stream))
}

async fn next(source: &Peer, stream: &mut Streaming<SnapshotResponse>) -> Result<SnapshotResponse> {
    let message = stream.message().await.map_err(|status| source.blame(AdminError::from(status)))?;
    message.ok_or_else(|| source.blame("its snapshot ended early"))
}

async fn upload(
    store: &Store,
    file: &str,
    part_size: usize,
    source: &Peer,
    (mut message, mut stream): (SnapshotResponse, Streaming<SnapshotResponse>),
) -> Result<SnapshotSummary> {
    let (mut writer, failed) = (store.write(file, part_size).await?, |error| store.blame("write", file, &error));
    let copy = async {
        loop {
            writer.wait_for_capacity(2).await.map_err(failed)?;
            writer.write(&message.data);
            match message.summary {
                Some(summary) => return Ok(summary),
                None => message = next(source, &mut stream).await?,
            }
        }
    };
    match copy.await {
        Ok(summary) => writer.finish().await.map(|_| summary).map_err(failed),
        Err(cause) => {
            let _ = writer.abort().await;
            Err(cause)
        }
    }
}
