//! Whole databases. Each of these holds the whole keyspace.

use redshank_resp::glob;
use redshank_store::{Cursor, Entry, PartitionId};

use crate::commands::{prelude::*, scan};

/// How many keys that are past their time RANDOMKEY passes over before it gives up.
const RANDOM_TRIES: usize = 100;

fn size(cx: &Context) -> usize {
    cx.partitions().map(|partition| partition.len(cx.session.db)).sum()
}

pub fn dbsize(cx: &mut Context, _: Args, out: &mut Reply) -> Result {
    out.count(size(cx));
    Ok(())
}

pub fn keys(cx: &mut Context, mut args: Args, out: &mut Reply) -> Result {
    let (pattern, array) = (args.bytes()?, out.defer());
    let entries = cx.partitions().flat_map(|partition| partition.entries(cx.session.db));
    let matching = entries.filter(|entry| glob::matches(pattern, entry.key()) && !cx.is_expired(entry.expiry()));
    let count = matching.map(|entry| out.bulk(entry.key())).count();
    out.finish_array(array, count);
    Ok(())
}

/// The cursor's low byte is a partition, and the rest is the place within it.
pub fn scan(cx: &mut Context, mut args: Args, out: &mut Reply) -> Result {
    let start = scan::cursor(&mut args)?;
    let scan = scan::Scan::read(args, None)?;
    let (db, mut expired) = (cx.session.db, Vec::new());
    scan::reply(out, |out| {
        let (mut id, mut cursor, mut visited, mut listed) = (start as u8, Cursor::from_number(start >> 8), 0, 0);
        // A partition with no keys is passed over for free, so that a scan which has found all ends at once.
        while visited < scan.count || cx.partition(PartitionId(id)).len(db) == 0 {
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
            (id, cursor) = match (cx.partition(PartitionId(id)).scan(db, cursor, wanted, visit), id.checked_add(1)) {
                (Some(cursor), _) => (id, cursor),
                (None, Some(next)) => (next, Cursor::START),
                (None, None) => return (listed, 0),
            };
        }
        (listed, (cursor.number() << 8) | u64::from(id))
    });
    expired.iter().for_each(|key| _ = cx.is_live(db, Key::new(key)));
    Ok(())
}

pub fn randomkey(cx: &mut Context, _: Args, out: &mut Reply) -> Result {
    let (db, mut tries) = (cx.session.db, 0);
    loop {
        let mut rank = cx.chance().below(size(cx));
        let partition = cx.partitions().find(|it| rank.checked_sub(it.len(db)).map(|rest| rank = rest).is_none());
        let key = partition.and_then(|partition| cx.chance().entry_of(partition, db)).map(|entry| entry.key().to_vec());
        // Where expired keys are only hidden, there may be no other kind to find.
        tries += usize::from(!cx.may_remove_keys());
        if key.as_ref().is_none_or(|key| cx.is_live(db, Key::new(key))) || tries > RANDOM_TRIES {
            out.bulk_or_null(key);
            return Ok(());
        }
    }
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
