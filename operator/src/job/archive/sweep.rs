//! Applies the retention, and deletes what no catalog names: old files, discarded writes, and the leavings of a crash.

use std::{convert::Infallible, time::Duration};

use futures::{StreamExt, TryStreamExt, stream};
use redshank_archive::{Base, Catalog, Segment, Span};
use tokio::time::sleep;

use super::{
    keeper::{Duty, Keeper},
    now,
};
use crate::job::Result;

const PERIOD: Duration = Duration::from_secs(3);
/// With nothing known to delete, the folders are listed in only one of so many rounds.
const ROUNDS: u32 = 200;
const AT_ONCE: usize = 16;
const DAY: i64 = 86_400_000;

pub async fn run(keeper: &Keeper<'_>) -> Infallible {
    let (mut round, mut named_before, mut had_sway) = (0, Vec::new(), false);
    loop {
        sleep(PERIOD).await;
        apply_retention(keeper);
        let named = named(keeper);
        let has_gained_sway = !std::mem::replace(&mut had_sway, has_sway(keeper)) && had_sway;
        let is_due = round == 0 || has_gained_sway || named_before.iter().any(|name| !named.contains(name));
        let work = async {
            if is_due {
                collect(keeper).await?;
            }
            trim_all(keeper).await
        };
        let outcome = work.await;
        if outcome.is_ok() {
            (round, named_before) = ((round + 1) % ROUNDS, named);
        }
        keeper.note(Duty::Sweeping, outcome.err());
    }
}

/// The days are counted back from the end of the last window, so an archive that has stopped growing loses nothing.
fn apply_retention(keeper: &Keeper) {
    let Some(end) = keeper.teller.window_end() else { return };
    let since = end.min(now()).plus(-DAY * i64::from(keeper.subject.keep_days));
    keeper.recorder.borrow_mut().forget_before(since);
    // A full store takes no catalog until files have gone. Meanwhile a restore of their instants is refused.
    for catalog in [&keeper.stored, &keeper.storing].into_iter().filter(|_| keeper.is_store_failing()) {
        catalog.borrow_mut().forget_before(since, |line| line.since().is_none());
    }
}

/// Whether it may delete an earlier archiver's files. A store that fails takes no catalog of that one either.
fn has_sway(keeper: &Keeper) -> bool {
    keeper.is_established.get() || keeper.is_store_failing()
}

/// By the writer with which the name of a span's folder or a base's file begins.
fn may_delete(keeper: &Keeper, name: &str) -> bool {
    let own = keeper.recorder.borrow().catalog().writer.0;
    let writer = name.split(['/', '-']).nth(1).and_then(|writer| writer.parse::<i64>().ok());
    writer.is_some_and(|writer| writer == own || (writer < own && has_sway(keeper)))
}

/// The folders of spans and the files of bases that some catalog has, or may come to have.
fn named(keeper: &Keeper) -> Vec<String> {
    let (recorder, stored, storing) = (keeper.recorder.borrow(), keeper.stored.borrow(), keeper.storing.borrow());
    let lines = [recorder.catalog(), &stored, &storing].into_iter().flat_map(|catalog: &Catalog| &catalog.lines);
    let names = lines.flat_map(|line| line.spans.iter().map(Span::folder).chain(line.bases.iter().map(Base::file)));
    let mut names: Vec<_> = names.chain(keeper.pending_base.borrow().clone()).collect();
    names.sort();
    names.dedup();
    names
}

async fn collect(keeper: &Keeper<'_>) -> Result<()> {
    let store = &keeper.store;
    let (spans, bases) = (store.folders(Span::FOLDER).await?, store.list(Base::FOLDER).await?);
    // What was there before this look and has no name now can never get one.
    let named = named(keeper);
    let is_garbage = |name: &String| named.binary_search(name).is_err() && may_delete(keeper, name);
    delete(keeper, bases.into_iter().map(|file| file.name).filter(is_garbage)).await?;
    store.discard_unfinished(Base::FOLDER);
    for folder in spans.into_iter().filter(is_garbage) {
        store.discard_unfinished(&folder);
        delete(keeper, store.list(&folder).await?.into_iter().map(|file| file.name)).await?;
    }
    Ok(())
}

async fn delete(keeper: &Keeper<'_>, files: impl Iterator<Item = String>) -> Result<()> {
    let deletions = stream::iter(files).map(|file| async move { keeper.store.delete(&file).await });
    deletions.buffer_unordered(AT_ONCE).try_collect().await
}

async fn trim_all(keeper: &Keeper<'_>) -> Result<()> {
    let untrimmed = keeper.recorder.borrow().untrimmed();
    let is_stored = |span: &Span| keeper.stored.borrow().lines.iter().any(|line| line.spans.contains(span));
    for span in untrimmed.into_iter().filter(|span| is_stored(span) && may_delete(keeper, &span.folder())) {
        trim(keeper, &span).await?;
        keeper.recorder.borrow_mut().note_trimmed(&span);
    }
    Ok(())
}

/// Removes what lies after the span's end, from the last segment back. A damaged one is left for a restore to refuse.
async fn trim(keeper: &Keeper<'_>, span: &Span) -> Result<()> {
    let store = &keeper.store;
    for file in store.list(&span.folder()).await?.into_iter().rev().map(|file| file.name) {
        let bytes = store.read_if_present(&file).await?;
        match bytes.and_then(|bytes| Segment::decode(file.clone(), bytes).ok()) {
            Some(segment) if segment.offset >= span.to => store.delete(&file).await?,
            Some(mut segment) if segment.end() > span.to => {
                segment.truncate(span.to);
                return store.write_small(&file, segment.encode()).await;
            }
            _ => break,
        }
    }
    Ok(())
}
