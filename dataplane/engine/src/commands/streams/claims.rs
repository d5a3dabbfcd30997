//! Acknowledging, releasing and claiming pending entries.

use redshank_store::{
    Millis,
    value::{
        Stream,
        stream::{StreamEntry, StreamId},
    },
};

use super::{
    ids::{self, Text},
    no_such_key_or_group,
    visit::{Visit, Visitor, is_idle, once_more},
    write_all, write_entry,
};
use crate::{Origin, commands::prelude::*};

const ANY: std::ops::RangeInclusive<i64> = i64::MIN..=i64::MAX;

pub fn xack(cx: &mut Timeless, mut args: Args, out: &mut Reply) -> Result {
    let (key, name) = (args.key()?, args.bytes()?);
    let acknowledged = cx.update(key, Event::BOOKKEEPING, |stream: &mut Stream| {
        let Some(mut group) = stream.groups.get_mut(name) else { return Ok(0) };
        args.clone().try_for_each(|id| ids::exact(id).map(drop))?;
        Ok(args.flat_map(ids::exact).filter(|id| group.acknowledge(*id)).count())
    })?;
    out.count(acknowledged.unwrap_or(0));
    Ok(())
}

pub fn xnack(cx: &mut Timeless, mut args: Args, out: &mut Reply) -> Result {
    let (key, name) = (args.key()?, args.bytes()?);
    cx.read::<Stream>(key)?.and_then(|it| it.groups.get(name)).ok_or_else(|| no_such_key_or_group(key, name, ""))?;
    let recount: fn(u64) -> u64 = match &*args.word()? {
        b"SILENT" => |count| count.saturating_sub(1),
        b"FAIL" => |count| count,
        b"FATAL" => |_| i64::MAX as u64,
        _ => return Err(Error::new("mode must be SILENT, FAIL, or FATAL")),
    };
    let (mut texts, mut count, mut force) = (None, None, false);
    while let Some(word) = args.option() {
        match (&*word, args.is_empty()) {
            (b"FORCE", _) => force = true,
            (b"IDS", false) => {
                let len = args.int_or(1..=i32::MAX.into(), "ERR numids must be a positive integer")?;
                texts = Some(args.front(len as usize).map_err(|_| Error::new("number of IDs doesn't match numids"))?);
            }
            (b"RETRYCOUNT", false) => {
                let given = u64::try_from(args.int()?);
                count = Some(given.map_err(|_| Error::new("Invalid RETRYCOUNT value, must be >= 0"))?);
            }
            _ => return Err(Error::quoting("ERR Unrecognized XNACK option '", word.raw, "'")),
        }
    }
    let texts = texts.ok_or(Error::fixed("ERR syntax error, expected IDS keyword"))?;
    let wanted = texts.map(ids::exact).collect::<Result<Vec<_>>>()?;
    let released = cx.update(key, Event::BOOKKEEPING, |Stream { entries, groups, .. }: &mut Stream| {
        let (Some(mut group), mut released) = (groups.get_mut(name), 0) else { return Ok(0) };
        for id in wanted {
            let old = group.pending().get(id).map(|delivery| delivery.count);
            if let Some(old) = old.or_else(|| (force && entries.get(id).is_some()).then_some(0)) {
                group.release(id, count.unwrap_or(recount(old)));
                released += 1;
            }
        }
        Ok::<usize, _>(released)
    })?;
    cx.rerun_waiters(key);
    out.count(released.unwrap_or(0));
    Ok(())
}

/// How entries are claimed.
#[derive(Default)]
struct Claim {
    min_idle: i64,
    time: Option<i64>,
    count: Option<u64>,
    /// An entry that is pending for nobody is claimed too.
    force: bool,
    just_id: bool,
}

enum Claimed<'a> {
    Entry(StreamEntry<'a>),
    Deleted,
    No,
}

impl Claim {
    fn apply<'a>(&self, visit: &mut Visit<'a>, id: StreamId) -> Claimed<'a> {
        let Some(entry) = visit.entries.get(id) else {
            visit.drop_pending(id);
            return Claimed::Deleted;
        };
        let count = match visit.group().pending().get(id) {
            Some(delivery) if is_idle(delivery, self.min_idle, visit.now) => delivery.count,
            None if self.force => 1,
            _ => return Claimed::No,
        };
        let time = self.time.map_or(visit.now, Millis);
        visit.assign(id, time, self.count.unwrap_or(if self.just_id { count } else { once_more(count) }));
        visit.mark_active();
        Claimed::Entry(entry)
    }

    fn write(&self, out: &mut Reply, entry: StreamEntry) {
        if self.just_id { out.bulk(Text::of(entry.id)) } else { write_entry(out, entry) }
    }
}

pub fn xclaim(mut cx: Rewriter, mut args: Args, out: &mut Reply) -> Result<Effect> {
    let visitor = Visitor { key: args.key()?, group: args.bytes()?, consumer: args.bytes()? };
    visitor.check(&mut cx, "")?;
    let min_idle = args.int_or(ANY, "ERR Invalid min-idle-time argument for XCLAIM")?;
    let wanted: Vec<StreamId> = args.clone().map_while(|id| ids::exact(id).ok()).collect();
    args.front(wanted.len())?;
    let (mut claim, mut last_id) = (Claim { min_idle, ..Claim::default() }, StreamId::MIN);
    while let Some(word) = args.option() {
        match (&*word, args.is_empty()) {
            (b"FORCE", _) => claim.force = true,
            (b"JUSTID", _) => claim.just_id = true,
            (b"IDLE", false) => {
                claim.time = cx.now().0.checked_sub(args.int_or(ANY, "ERR Invalid IDLE option argument for XCLAIM")?);
            }
            (b"TIME", false) => claim.time = Some(args.int_or(ANY, "ERR Invalid TIME option argument for XCLAIM")?),
            (b"RETRYCOUNT", false) => {
                claim.count = args.int_or(ANY, "ERR Invalid RETRYCOUNT option argument for XCLAIM")?.try_into().ok();
            }
            (b"LASTID", false) => last_id = ids::exact(args.bytes()?)?,
            _ => return Err(Error::quoting("ERR Unrecognized XCLAIM option '", word.raw, "'")),
        }
    }
    // A time that was logged stands, even if this server's clock is behind that of the one which logged it.
    let latest = if cx.session.origin == Origin::Replay { i64::MAX } else { cx.now().0 };
    claim.time = claim.time.filter(|time| (0..=latest).contains(time));
    // A request can name one entry any number of times.
    let limit = cx.output_limit();
    let visited = visitor.visit(&mut cx, |visit| {
        visit.skip_to(last_id);
        let claimed = wanted.into_iter().filter_map(|id| match claim.apply(visit, id) {
            Claimed::Entry(entry) => Some(entry),
            _ => None,
        });
        write_all(out, claimed, |out, entry| {
            if out.len() < limit {
                claim.write(out, entry);
            }
        });
    })?;
    cx.enforce_output_limit(out);
    // A reader that waits to claim may now have less long to wait.
    if (claim.force || claim.time.is_some()) && cx.session.origin == Origin::Client {
        cx.rerun_waiters(visitor.key);
    }
    Ok(cx.log_with(|log| visited.log(log)))
}

pub fn xautoclaim(mut cx: Rewriter, mut args: Args, out: &mut Reply) -> Result<Effect> {
    /// How many pending entries are looked at for each that may be claimed.
    const ATTEMPTS: usize = 10;
    let visitor = Visitor { key: args.key()?, group: args.bytes()?, consumer: args.bytes()? };
    let min_idle = args.int_or(ANY, "ERR Invalid min-idle-time argument for XAUTOCLAIM")?;
    let (start, mut count, mut claim) = (ids::range_start(args.bytes()?)?, 100, Claim { min_idle, ..Claim::default() });
    while let Some(word) = args.option() {
        match &*word {
            b"COUNT" => count = args.int_or(1..=i64::MAX / 16, "ERR COUNT must be > 0")? as usize,
            b"JUSTID" => claim.just_id = true,
            _ => return Err(Error::SYNTAX),
        }
    }
    let visited = visitor.visit(&mut cx, |visit| {
        let pending_from = |visit: &Visit, id| visit.group().pending().iter_from(id).next().map(|(id, _)| id);
        let (mut next, mut claimed, mut deleted) = (pending_from(visit, start), Vec::new(), Vec::new());
        for _ in 0..count * ATTEMPTS {
            let Some(id) = next.filter(|_| claimed.len() + deleted.len() < count) else { break };
            match claim.apply(visit, id) {
                Claimed::Entry(entry) => claimed.push(entry),
                Claimed::Deleted => deleted.push(Text::of(id)),
                Claimed::No => {}
            }
            next = id.next().and_then(|id| pending_from(visit, id));
        }
        out.array(3);
        out.bulk(Text::of(next.unwrap_or(StreamId::MIN)));
        write_all(out, claimed.into_iter(), |out, entry| claim.write(out, entry));
        out.bulks(deleted);
    })?;
    Ok(cx.log_with(|log| visited.log(log)))
}
