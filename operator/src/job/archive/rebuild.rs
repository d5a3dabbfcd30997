//! Turns an instant of an archive into an ordinary backup. It touches no server.

use std::time::Duration;

use k8s_openapi::jiff::Timestamp;
use redshank_archive::{Catalog, Millis, Part, Unrestorable};
use ring::digest::{Context, SHA256};
use serde::Deserialize;
use tokio::{
    io::AsyncReadExt,
    process::ChildStdout,
    time::{Instant, sleep},
};

use super::{
    existing_catalog, millis, now,
    playback::Playback,
    timestamp,
    upload::{Upload, part_size},
};
use crate::{
    api::Topology,
    job::{
        Failure, Result, Totals,
        inventory::{self, Inventory, Shard},
        store::Store,
        verify,
    },
    manifest::hex,
};

/// An archive that is being written may still come to have a recent instant.
const RECENT: Duration = Duration::from_secs(30);
const GLANCE: Duration = Duration::from_millis(500);

/// Writes the data as of `until` to `into` as a backup, with its manifest last.
pub async fn replay(archive: &Store, until: Timestamp, into: &Store) -> Result<Totals, Failure> {
    let catalog = catalog_with(archive, millis(until)).await?;
    let parts = catalog.plan(millis(until)).map_err(|cause| refusal(&catalog, millis(until), &cause))?;
    into.clear().await?;
    let mut shards = Vec::new();
    for (index, part) in parts.iter().enumerate() {
        shards.push(write(archive, part, catalog.is_clustered, into, format!("shard-{index}.rdb")).await?);
    }
    let recorded = catalog.spec.as_ref().and_then(|spec| Topology::deserialize(&spec["topology"]).ok());
    let topology = if catalog.is_clustered { Topology::Cluster } else { recorded.unwrap_or(Topology::Standalone) };
    let mut inventory = Inventory::new(catalog.redshank.clone(), topology, until.to_string(), shards);
    inventory.spec.clone_from(&catalog.spec);
    into.write_small(inventory::FILE, serde_json::to_vec_pretty(&inventory).map_err(|it| it.to_string())?).await?;
    // These files are its own, and another attempt writes them anew.
    verify::run(into).await.map_err(|failure| Failure::Mishap(failure.into()))
}

async fn catalog_with(archive: &Store, at: Millis) -> Result<Catalog, Failure> {
    let (deadline, recent) = (Instant::now() + RECENT, RECENT.as_millis() as i64);
    loop {
        let catalog = existing_catalog(archive).await?;
        let is_past = catalog.windows().last().is_some_and(|window| window.until >= at);
        let may_come = (now().plus(-2 * recent)..now().plus(recent)).contains(&at);
        if is_past || !may_come || Instant::now() >= deadline {
            return Ok(catalog);
        }
        sleep(GLANCE).await;
    }
}

fn refusal(catalog: &Catalog, at: Millis, cause: &Unrestorable) -> Failure {
    let windows = catalog.windows();
    let before = windows.iter().rfind(|window| window.until < at).map(|window| timestamp(window.until));
    let after = windows.iter().find(|window| window.from > at).map(|window| timestamp(window.from));
    let why = match (before, after) {
        (Some(before), Some(after)) => {
            format!("{cause}. The nearest instants that can be restored are {before} and {after}")
        }
        (Some(before), None) => format!("the newest instant that can be restored is {before}"),
        (None, Some(after)) => format!("the oldest instant that can be restored is {after}"),
        (None, None) => "the archive has no instant that can be restored".to_owned(),
    };
    Failure::Refusal(format!("{} is outside the archive's window: {why}", timestamp(at)))
}

async fn write(
    archive: &Store,
    part: &Part<'_>,
    is_clustered: bool,
    into: &Store,
    file: String,
) -> Result<Shard, Failure> {
    let mut options = vec!["--until".to_owned(), part.until.0.to_string()];
    options.extend(["--slots".to_owned(), part.slots.to_string()].into_iter().filter(|_| is_clustered));
    let most = part.base.bytes + (part.line.end().0.saturating_sub(part.base.offset.0));
    let mut upload = Upload::begin(into, file.clone(), part_size(most)).await?;
    let copy = async |mut output: ChildStdout| {
        let (mut digest, mut bytes, mut chunk) = (Context::new(&SHA256), 0, vec![0; 256 << 10]);
        while let read @ 1.. = output.read(&mut chunk).await.map_err(|error| error.to_string())? {
            digest.update(&chunk[..read]);
            upload.write(&chunk[..read]).await?;
            bytes += read as u64;
        }
        Ok((hex(digest.finish().as_ref()), bytes))
    };
    let outcome = Playback { archive, line: part.line, base: part.base, has_base: true }.run(&options, copy).await;
    let ended = upload.end(outcome.as_ref().map(|_| ()).map_err(Failure::to_string)).await;
    let ((sha256, bytes), words) = outcome?;
    ended?;
    let keys = words.strip_suffix(" keys").and_then(|keys| keys.parse().ok());
    let keys = keys.ok_or_else(|| format!("the replay has ended with: {words}"))?;
    tracing::info!(file, keys, bytes, "replayed");
    let slots = part.slots.0.iter().map(|&(first, last)| (first.into(), last.into())).collect();
    Ok(Shard { file, pod: format!("the archive of shard {}", part.line.number), slots, keys, bytes, sha256 })
}
