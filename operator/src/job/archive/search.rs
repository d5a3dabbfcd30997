//! Finds flushes and a key's changes. It reads from one base to the next, the newest first, until it has enough.

use std::cmp::Reverse;

use redshank_archive::{Base, Line, Millis};
use tokio::{
    io::{AsyncBufReadExt, BufReader},
    process::ChildStdout,
};

use super::{Query, existing_catalog, millis, playback::Playback, report::Finding, timestamp};
use crate::job::{Result, Totals, store::Store};

/// The writes of a line from `from` on and before `until`, which all follow this base.
struct Stretch<'a> {
    line: &'a Line,
    base: &'a Base,
    from: Millis,
    until: Millis,
}

/// Flushes and swaps are of kind 0, and the key's writes of kind 1.
fn kind(finding: &Finding) -> usize {
    usize::from(!matches!(&*finding.command, "FLUSHALL" | "FLUSHDB" | "SWAPDB"))
}

/// Each kind has the limit to itself, so that a busy key hides no shard's part in a flush.
fn keep_first(found: &mut Vec<Finding>, limit: usize) {
    let mut counts = [0; 2];
    found.retain(|finding| {
        counts[kind(finding)] += 1;
        counts[kind(finding)] <= limit
    });
}

fn keep_last(found: &mut Vec<Finding>, limit: usize) {
    found.reverse();
    keep_first(found, limit);
    found.reverse();
}

/// Prints each [`Finding`], the newest first.
pub async fn find(archive: &Store, query: &Query) -> Result<Totals> {
    let catalog = existing_catalog(archive).await?;
    let mut stretches: Vec<_> = catalog.lines.iter().flat_map(|line| stretches(line, query)).collect();
    stretches.sort_by_key(|stretch| Reverse(stretch.until));
    let mut found: Vec<Finding> = Vec::new();
    for stretch in stretches {
        let has_enough = |wanted: usize| {
            let last = found.iter().filter(|it| kind(it) == wanted).nth(query.limit.saturating_sub(1));
            last.is_some_and(|oldest| millis(oldest.time) >= stretch.until)
        };
        if has_enough(0) && (query.key.is_none() || has_enough(1)) {
            break;
        }
        found.extend(search(archive, &stretch, query).await?.into_iter().rev());
        found.sort_by_key(|finding| Reverse(finding.time));
        keep_first(&mut found, query.limit);
    }
    found.iter().for_each(|finding| println!("{}", serde_json::json!(finding)));
    Ok(Totals { keys: found.len() as u64, bytes: 0 })
}

fn stretches<'a>(line: &'a Line, query: &Query) -> impl Iterator<Item = Stretch<'a>> {
    let ends = line.bases.iter().skip(1).map(|next| next.time).chain([line.until]);
    let all = line.bases.iter().zip(ends).map(move |(base, end)| Stretch {
        line,
        base,
        from: base.time.plus(1).max(query.since.map(millis).unwrap_or_default()),
        until: end.min(line.until).plus(1).min(query.before.map_or(Millis(i64::MAX), millis)),
    });
    all.filter(|stretch| stretch.from < stretch.until)
}

/// The last few of each kind, oldest first.
async fn search(archive: &Store, stretch: &Stretch<'_>, query: &Query) -> Result<Vec<Finding>> {
    let Stretch { line, base, from, until } = *stretch;
    let mut options = vec!["--search".to_owned(), "--until".to_owned(), until.0.to_string()];
    options.extend(query.key.iter().flat_map(|key| ["--key".to_owned(), key.clone()]));
    let gather = async |output: ChildStdout| {
        let (mut lines, mut last) = (BufReader::new(output).lines(), Vec::new());
        while let Some(text) = lines.next_line().await.map_err(|error| error.to_string())? {
            let finding = read_finding(&text, line).ok_or_else(|| format!("the search has given: {text}"))?;
            last.extend(Some(finding).filter(|finding| millis(finding.time) >= from));
            if last.len() > query.limit.saturating_mul(4) {
                keep_last(&mut last, query.limit);
            }
        }
        keep_last(&mut last, query.limit);
        Ok(last)
    };
    Ok(Playback { archive, line, base, has_base: false }.run(&options, gather).await?.0)
}

fn read_finding(text: &str, line: &Line) -> Option<Finding> {
    let mut words = text.split(' ');
    let (time, database) = (timestamp(Millis(words.next()?.parse().ok()?)), words.next()?.parse().ok()?);
    Some(Finding { time, shard: line.number, database, command: words.next()?.to_owned() })
}
