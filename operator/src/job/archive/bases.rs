//! Takes a base of each shard that has none or an old one, one at a time, and from a replica if one can give it.

use std::{collections::BTreeMap, convert::Infallible, time::Duration};

use futures::TryStreamExt;
use redshank_archive::{Base, BegunBase, Point, Shard};
use redshank_proto::v1::{BaseOpening, BaseResponse, Role};
use ring::digest::{Context, SHA256};
use tokio::time::{Instant, sleep, timeout};
use tonic::Streaming;

use super::{
    follow::{read_point, write_point},
    keeper::{Duty, Keeper},
    members::Member,
    now,
    upload::{Upload, part_size},
};
use crate::{admin::AdminError, job::Result, manifest::hex};

const GLANCE: Duration = Duration::from_millis(100);
/// For the shard's stream to reach a point.
const PATIENCE: Duration = Duration::from_secs(30);
const PAUSES: (Duration, Duration) = (Duration::from_secs(1), Duration::from_secs(300));

pub async fn run(keeper: &Keeper<'_>) -> Infallible {
    // For a shard whose last attempt has failed: when to try again, and after what pause.
    let mut retries: BTreeMap<String, (Instant, Duration)> = BTreeMap::new();
    loop {
        sleep(GLANCE).await;
        let due = due(keeper);
        for (id, _) in retries.extract_if(.., |id, _| due.iter().all(|shard| shard.id != *id)) {
            keeper.note(Duty::TakingBase(id), None);
        }
        let may_try = |shard: &Shard| retries.get(&shard.id).is_none_or(|(at, _)| *at <= Instant::now());
        let Some(shard) = due.into_iter().find(may_try).filter(|_| !keeper.is_store_failing()) else { continue };
        let outcome = take(keeper, &shard).await;
        keeper.pending_base.take();
        if let Err(cause) = outcome {
            let pause = retries.get(&shard.id).map_or(PAUSES.0, |(_, pause)| (*pause * 2).min(PAUSES.1));
            retries.insert(shard.id.clone(), (Instant::now() + pause, pause));
            keeper.note(Duty::TakingBase(shard.id), Some(format!("no base of shard {}: {cause}", shard.number)));
        }
    }
}

/// Those with none come first, and then the oldest.
fn due(keeper: &Keeper) -> Vec<Shard> {
    let (recorder, oldest) =
        (keeper.recorder.borrow(), now().plus(-3_600_000 * i64::from(keeper.subject.base_every_hours)));
    let followed = recorder.catalog().lines.iter().filter_map(|line| recorder.followed(&line.shard));
    let mut due: Vec<_> = followed.map(|line| (line.bases.last().map(|base| base.time), line)).collect();
    due.retain(|(time, _)| *time < Some(oldest));
    due.sort_by_key(|(time, _)| *time);
    due.into_iter().map(|(_, line)| Shard { id: line.shard.clone(), number: line.number }).collect()
}

async fn until<T>(mut look: impl FnMut() -> Option<T>) -> Result<T> {
    let wait = async {
        loop {
            match look() {
                Some(found) => return found,
                None => sleep(GLANCE / 4).await,
            }
        }
    };
    timeout(PATIENCE, wait).await.map_err(|_| "its stream is behind, or has broken off".to_owned())
}

async fn take(keeper: &Keeper<'_>, shard: &Shard) -> Result<()> {
    let last_span = || keeper.recorder.borrow().followed(&shard.id).and_then(|line| line.spans.last().cloned());
    let (before, name) = (last_span().map(|span| span.name), keeper.new_name());
    keeper.recorder.borrow_mut().begin_span(&shard.id, name.clone());
    let span = until(|| last_span().filter(|span| Some(&span.name) != before.as_ref())).await?;
    let reached = Point { history: span.history, offset: span.from };

    let sources = keeper.members.of(&shard.id, Role::Replica).into_iter().take(1);
    let mut begun = Err("it has no primary".to_owned());
    for source in sources.chain(keeper.members.of(&shard.id, Role::Primary).into_iter().take(1)) {
        let outcome = begin(keeper, &source, &reached).await;
        begun = outcome.map_err(|cause| format!("pod {}: {cause}", source.pod)).map(|begun| (source, begun));
        if begun.is_ok() {
            break;
        }
    }
    let (source, (opening, place, mut stream)) = begun?;
    let mut base = Base { name, database: opening.database, ..Base::default() };
    keeper.pending_base.replace(Some(base.file()));
    let mut upload = Upload::begin(&keeper.store, base.file(), part_size(source.memory)).await?;
    let copy = async {
        while base.sha256.is_empty() {
            let message = next(&mut stream).await.map_err(|cause| format!("pod {}: {cause}", source.pod))?;
            upload.write(&message.data).await?;
            (base.sha256, base.bytes) = (message.sha256, base.bytes + message.data.len() as u64);
        }
        Ok(())
    };
    let outcome = copy.await;
    upload.end(outcome).await?;
    keeper.teller.written.inc_by(base.bytes);
    verify(keeper, &base).await?;
    tracing::info!(source.pod, base.bytes, "took a base");
    let is_added = keeper.recorder.borrow_mut().add_base(&shard.id, &place, base);
    is_added.then_some(()).ok_or_else(|| "a failover has discarded its instant".to_owned())
}

async fn begin(
    keeper: &Keeper<'_>,
    source: &Member,
    reached: &Point,
) -> Result<(BaseOpening, BegunBase, Streaming<BaseResponse>)> {
    let admin = keeper.members.connect(source.address, true)?;
    let mut stream = admin.base(write_point(reached.clone())).await.map_err(|error| error.to_string())?;
    let opening = next(&mut stream).await?.opening.unwrap_or_default();
    let at = read_point(opening.at.clone().ok_or("its snapshot has no opening")?);
    let is_left = || keeper.recorder.borrow().is_superseded(&source.shard.id, &at.history);
    let locate = || keeper.recorder.borrow().locate_base(&source.shard.id, &at);
    let place = until(|| locate().map(Some).or(is_left().then_some(None))).await?;
    Ok((opening, place.ok_or("a failover has discarded its instant")?, stream))
}

async fn next(stream: &mut Streaming<BaseResponse>) -> Result<BaseResponse> {
    let message = stream.message().await.map_err(|status| AdminError::from(status).to_string())?;
    message.ok_or_else(|| "its snapshot ended early".to_owned())
}

/// The retention will rely on it.
async fn verify(keeper: &Keeper<'_>, base: &Base) -> Result<()> {
    let (file, mut digest) = (base.file(), Context::new(&SHA256));
    let mut chunks = std::pin::pin!(keeper.store.read(&file).await?);
    while let Some(chunk) = chunks.try_next().await? {
        digest.update(&chunk);
    }
    let is_same = hex(digest.finish().as_ref()) == base.sha256;
    is_same.then_some(()).ok_or_else(|| format!("{} reads back changed", keeper.store.describe(&file)))
}
