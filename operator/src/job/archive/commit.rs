//! Stores the segments, and then the catalog that names them. It tries for as long as the store fails.

use std::{fs, time::Duration};

use futures::{StreamExt, stream};
use redshank_archive::{Batch, Catalog};
use tokio::time::{Instant, sleep, timeout_at};

use super::{
    fence::is_replaced,
    follow::MOST_BUFFERED,
    keeper::{Duty, Keeper},
    now,
};
use crate::job::{Result, SPEC_FILE, mounted};

const PERIOD: Duration = Duration::from_millis(1500);
/// With no writes, only the end of the window has to move.
const IDLE_PERIOD: Duration = Duration::from_secs(15);
/// Google's store takes one write a second to a name.
const CATALOG_PERIOD: Duration = Duration::from_secs(1);
/// The window passes a write once the replicas have confirmed it, which takes them up to a second.
const AFTER_WRITES: Duration = Duration::from_secs(3);
/// An earlier archiver's last catalog may land for so long after this one's start.
const LONGEST_OVERLAP: Duration = Duration::from_secs(30);
const AT_ONCE: usize = 8;
const LONGEST_PAUSE: Duration = Duration::from_secs(5);

/// Returns why this archiver must stop.
pub async fn run(keeper: &Keeper<'_>) -> String {
    let started = Instant::now();
    let (mut stored_at, mut wrote_at) = (started, started);
    loop {
        let filled = async {
            while keeper.buffered.get() < MOST_BUFFERED / 4 {
                keeper.buffer_changed.notified().await;
            }
        };
        let is_filled = timeout_at(Instant::now() + PERIOD, filled).await.is_ok();
        let has_news = keeper.recorder.borrow_mut().has_seen_writes() || has_new_base(keeper);
        wrote_at = if has_news { Instant::now() } else { wrote_at };
        if !is_filled && wrote_at.elapsed() > AFTER_WRITES + PERIOD / 2 && stored_at.elapsed() < IDLE_PERIOD {
            continue;
        }
        record_spec(keeper);
        let (Batch { segments, catalog }, taken) = (keeper.recorder.borrow_mut().take(now()), keeper.buffered.get());
        keeper.storing.replace(catalog.clone());
        let puts = segments.into_iter().map(|segment| put(keeper, segment.file.clone(), segment.encode()));
        stream::iter(puts).buffer_unordered(AT_ONCE).count().await;
        keeper.buffered.set(keeper.buffered.get() - taken);
        keeper.buffer_changed.notify_waiters();
        if stored_at.elapsed() < CATALOG_PERIOD {
            continue;
        }
        let bytes = catalog.encode();
        let store = async || match is_replaced(&keeper.store, catalog.writer).await? {
            true => Ok(false),
            false => keeper.store.write_small(Catalog::FILE, bytes.clone()).await.map(|()| true),
        };
        if !persist(keeper, store).await {
            return format!("another archiver has taken over {}", keeper.store.describe(""));
        }
        keeper.teller.written.inc_by(bytes.len() as u64);
        stored_at = Instant::now();
        keeper.note(Duty::Storing, None);
        tell(keeper, &catalog);
        keeper.is_established.set(started.elapsed() > LONGEST_OVERLAP);
        keeper.stored.replace(catalog);
    }
}

fn has_new_base(keeper: &Keeper) -> bool {
    let count = |catalog: &Catalog| catalog.lines.iter().map(|line| line.bases.len()).sum::<usize>();
    count(keeper.recorder.borrow().catalog()) > count(&keeper.stored.borrow())
}

fn record_spec(keeper: &Keeper) {
    let spec = fs::read(mounted(SPEC_FILE)).ok().and_then(|text| serde_json::from_slice(&text).ok());
    spec.into_iter().for_each(|spec| keeper.recorder.borrow_mut().set_spec(spec));
}

async fn put(keeper: &Keeper<'_>, file: String, bytes: Vec<u8>) {
    persist(keeper, async || keeper.store.write_small(&file, bytes.clone()).await).await;
    keeper.teller.written.inc_by(bytes.len() as u64);
}

async fn persist<T>(keeper: &Keeper<'_>, attempt: impl AsyncFn() -> Result<T>) -> T {
    let mut pause = LONGEST_PAUSE / 32;
    loop {
        match attempt().await {
            Ok(outcome) => return outcome,
            // The files that are tried together fail for one cause.
            Err(_) if keeper.is_store_failing() => {}
            Err(cause) => keeper.note(Duty::Storing, Some(cause)),
        }
        keeper.teller.store_errors.inc();
        sleep(pause).await;
        pause = (pause * 2).min(LONGEST_PAUSE);
    }
}

fn tell(keeper: &Keeper, catalog: &Catalog) {
    let recorder = keeper.recorder.borrow();
    let is_followed = |line: &&redshank_archive::Line| {
        recorder.followed(&line.shard).is_some_and(|followed| followed.bases.last() == line.bases.last())
    };
    let ready = catalog.lines.iter().filter(|line| line.base_for(line.until).is_some()).filter(is_followed);
    keeper.teller.set_ready_shards(ready.map(|line| line.number).collect());
    keeper.teller.set_windows(&catalog.windows());
}
