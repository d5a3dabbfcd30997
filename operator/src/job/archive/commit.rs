//! Stores the segments, and then the catalog that names them. It tries for as long as the store fails.

use std::{fs, time::Duration};

use futures::{StreamExt, stream};
use redshank_archive::{Batch, Catalog};
use tokio::time::{Instant, sleep, timeout_at};

use super::{
    follow::MOST_BUFFERED,
    keeper::{Duty, Keeper},
    now, stored_catalog,
};
use crate::job::{SPEC_FILE, mounted};

const PERIOD: Duration = Duration::from_millis(1500);
/// With no writes, only the end of the window has to move.
const IDLE_PERIOD: Duration = Duration::from_secs(15);
/// Google's store takes one write a second to a name.
const CATALOG_PERIOD: Duration = Duration::from_secs(1);
/// The window passes a write once the replicas have confirmed it, which takes them up to a second.
const AFTER_WRITES: Duration = Duration::from_secs(3);
const FENCE_PERIOD: Duration = Duration::from_secs(10);
const AT_ONCE: usize = 8;
const LONGEST_PAUSE: Duration = Duration::from_secs(5);

/// Returns why this archiver must stop.
pub async fn run(keeper: &Keeper<'_>) -> String {
    let started = Instant::now();
    let (mut stored_at, mut checked_at, mut wrote_at) = (started, started, started);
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
        if checked_at.elapsed() >= FENCE_PERIOD {
            checked_at = Instant::now();
            if stored_catalog(&keeper.store).await.is_ok_and(|it| it.is_some_and(|it| it.writer > catalog.writer)) {
                return format!("another archiver has taken over {}", keeper.store.describe(""));
            }
        }
        put(keeper, Catalog::FILE.to_owned(), catalog.encode()).await;
        stored_at = Instant::now();
        keeper.note(Duty::Storing, None);
        tell(keeper, &catalog);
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
    let mut pause = LONGEST_PAUSE / 32;
    while let Err(cause) = keeper.store.write_small(&file, bytes.clone()).await {
        keeper.teller.store_errors.inc();
        // The files that are tried together fail for one cause.
        if !keeper.is_store_failing() {
            keeper.note(Duty::Storing, Some(cause));
        }
        sleep(pause).await;
        pause = (pause * 2).min(LONGEST_PAUSE);
    }
    keeper.teller.written.inc_by(bytes.len() as u64);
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
