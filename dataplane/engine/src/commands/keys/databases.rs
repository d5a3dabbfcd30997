//! Whole databases. A client's own DBSIZE, SCAN and RANDOMKEY hold one partition at most, and the rest hold everything.

use redshank_resp::glob;
use redshank_store::{Cursor, Entry, PARTITIONS, PartitionId};

use crate::commands::{prelude::*, scan};

/// How many keys that are past their time RANDOMKEY passes over before it gives up.
const RANDOM_TRIES: usize = 100;

pub fn dbsize(cx: &mut Context, _: Args, out: &mut Reply) -> Result {
    out.count(cx.database_size());
    Ok(())
}

pub fn keys(cx: &mut Context, mut args: Args, out: &mut Reply) -> Result {
    let (pattern, array) = (args.bytes()?, out.defer());
    let entries = cx.partitions().filter(|it| it.len(cx.session.db) > 0).flat_map(|it| it.entries(cx.session.db));
    let matching = entries.filter(|entry| glob::matches(pattern, entry.key()) && !cx.is_expired(entry.expiry()));
    let count = matching.map(|entry| out.bulk(entry.key())).count();
    out.finish_array(array, count);
    Ok(())
}

/// The cursor's low byte is a partition, and the rest is the place within it.
pub fn scan(cx: &mut Context, mut args: Args, out: &mut Reply) -> Result {
    let start = scan::cursor(&mut args)?;
    let scan = scan::Scan::read(args, None)?;
    let (db, mut expired, mut outcome) = (cx.session.db, Vec::new(), Ok(()));
    scan::reply(out, |out| {
        let (mut id, mut cursor, mut visited, mut listed) = (start as u8, Cursor::from_number(start >> 8), 0, 0);
        loop {
            let partition = match cx.read_partition(PartitionId(id)) {
                Ok(()) => cx.partition(PartitionId(id)),
                Err(error) => {
                    outcome = Err(error);
                    return (listed, 0);
                }
            };
            // A partition with no keys is passed over for free, so that a scan which has found all ends at once.
            if visited >= scan.count && partition.len(db) > 0 {
                return (listed, (cursor.number() << 8) | u64::from(id));
            }
            let wanted = scan.count.saturating_sub(visited);
            let visit = |entry: &Entry| {
                visited += 1;
                if !scan.takes(entry) {
                    return;
                }
                if cx.is_expired(entry.expiry()) {
                    expired.push(entry.key().to_vec());
                } else {
                    out.bulk(entry.key());
                    listed += 1;
                }
            };
            (id, cursor) = match (partition.scan(db, cursor, wanted, visit), id.checked_add(1)) {
                (Some(cursor), _) => (id, cursor),
                (None, Some(next)) => (next, Cursor::START),
                (None, None) => return (listed, 0),
            };
        }
    });
    outcome.and_then(|()| expired.iter().try_for_each(|key| cx.survives(Key::new(key)).map(drop)))
}

/// Holds a partition, with a chance in proportion to its share of `size` keys. There may be none if some have gone.
fn draw_partition(cx: &mut Context, size: usize) -> Result<Option<PartitionId>> {
    let (chance, is_even) = (cx.chance(), size >= PARTITIONS && !cx.engine.is_clustered());
    let mut len = |id| cx.read_partition(id).map(|()| cx.partition(id).len(cx.session.db));
    if is_even {
        // The hash spreads keys so evenly that a few draws will do, each kept by its size against this bound.
        let mean = size / PARTITIONS;
        let most = mean + 6 * mean.isqrt() + 6;
        for id in (0..PARTITIONS).map(|_| PartitionId(chance.below(PARTITIONS) as u8)) {
            if chance.below(most) < len(id)? {
                return Ok(Some(id));
            }
        }
    }
    // The key of that rank is sought from the nearer end.
    let rank = chance.below(size);
    let (mut rank, flip) = if rank < size / 2 { (rank, 0) } else { (size - 1 - rank, u8::MAX) };
    for id in PartitionId::all().map(|id| PartitionId(id.0 ^ flip)) {
        let Some(rest) = rank.checked_sub(len(id)?) else { return Ok(Some(id)) };
        rank = rest;
    }
    Ok(None)
}

pub fn randomkey(cx: &mut Context, _: Args, out: &mut Reply) -> Result {
    let (db, mut tries) = (cx.session.db, 0);
    while let size @ 1.. = cx.database_size() {
        let entry = draw_partition(cx, size)?.and_then(|id| cx.chance().entry_of(cx.partition(id), db));
        let Some(entry) = entry else { continue };
        if !cx.is_expired(entry.expiry()) {
            out.bulk(entry.key());
            return Ok(());
        }
        // Where expired keys are only hidden, there may be no other kind to find.
        let key = entry.key().to_vec();
        tries += usize::from(!cx.may_remove_keys());
        if cx.survives(Key::new(&key))? || tries > RANDOM_TRIES {
            out.bulk(key);
            return Ok(());
        }
    }
    out.null();
    Ok(())
}

fn is_lazy_flush(cx: &Timeless, mut args: Args) -> Result<bool> {
    let lazily = args.accept("ASYNC") || (!args.accept("SYNC") && cx.settings().lazyfree_lazy_user_flush);
    args.end().map(|()| lazily)
}

pub fn flushdb(cx: &mut Timeless, args: Args, out: &mut Reply) -> Result {
    cx.flush(Some(cx.db()), is_lazy_flush(cx, args)?);
    out.ok();
    Ok(())
}

pub fn flushall(cx: &mut Timeless, args: Args, out: &mut Reply) -> Result {
    cx.flush(None, is_lazy_flush(cx, args)?);
    cx.engine().host.flushed(cx.engine());
    out.ok();
    Ok(())
}

pub fn swapdb(cx: &mut Timeless, mut args: Args, out: &mut Reply) -> Result {
    if cx.engine().is_clustered() {
        return Err(Error::fixed("ERR SWAPDB is not allowed in cluster mode"));
    }
    let any = || i32::MIN.into()..=i32::MAX.into();
    let (one, other) =
        (args.int_or(any(), "ERR invalid first DB index")?, args.int_or(any(), "ERR invalid second DB index")?);
    cx.swap(cx.database(one)?, cx.database(other)?);
    out.ok();
    Ok(())
}
