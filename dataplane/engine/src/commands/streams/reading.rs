//! XREAD and XREADGROUP.

use std::time::Duration;

use redshank_resp::{Deferred, Request};
use redshank_store::{
    Kind, Millis,
    value::{
        Stream,
        stream::{StreamEntry, StreamId},
    },
};
use smallvec::SmallVec;

use super::{
    GET, count_or_all,
    ids::{self, Text},
    visit::{Visit, Visitor, is_idle, once_more},
    write_all, write_entry, write_id_and_fields,
};
use crate::{args::Word, commands::prelude::*};

/// Follows the options as [`Read::parse`] does, because a group or a consumer may be called `streams`.
pub fn find_keys(request: &Request, report: &mut dyn FnMut(usize, K)) {
    let mut index = 1;
    while let Some(word) = request.get(index) {
        index += match &*Word::new(word) {
            b"BLOCK" | b"CLAIM" | b"COUNT" => 2,
            b"GROUP" => 3,
            b"NOACK" => 1,
            b"STREAMS" if (request.len() - index) % 2 == 1 => {
                return (1..=(request.len() - index) / 2).for_each(|nth| report(index + nth, GET));
            }
            _ => return,
        };
    }
}

struct Read<'a> {
    count: usize,
    /// Whether it waits, and if so for how long.
    wait: Option<Option<Duration>>,
    /// The group and the consumer.
    names: Option<(&'a [u8], &'a [u8])>,
    no_ack: bool,
    /// Pending entries that have been idle for this many milliseconds come before new ones.
    claim: Option<i64>,
    keys: Args<'a>,
    ids: Args<'a>,
}

impl<'a> Read<'a> {
    fn parse(cx: &Context, mut args: Args<'a>, in_group: bool) -> Result<Self> {
        let misplaced = |option| {
            Error::new(format_args!("The {option} option is only supported by XREADGROUP. You called XREAD instead."))
        };
        let (mut count, mut wait, mut names, mut no_ack, mut claim) = (usize::MAX, None, None, false, None);
        loop {
            match (&*args.word()?, args.len()) {
                (b"BLOCK", _) => wait = Some(args.timeout_in_millis(cx)?),
                (b"CLAIM", 1..) if in_group => {
                    match args.int_or(i64::MIN..=i64::MAX, "ERR min-idle-time is not an integer or out of range")? {
                        ..0 => return Err(Error::new("min-idle-time must be a positive integer")),
                        min_idle => claim = Some(min_idle),
                    }
                }
                (b"CLAIM", 1..) => return Err(misplaced("CLAIM")),
                (b"COUNT", _) => count = count_or_all(args.int()?),
                (b"GROUP", 2..) if in_group => names = Some((args.bytes()?, args.bytes()?)),
                (b"GROUP", 2..) => return Err(misplaced("GROUP")),
                (b"NOACK", _) if in_group => no_ack = true,
                (b"NOACK", _) => return Err(misplaced("NOACK")),
                (b"STREAMS", 1..) => break,
                _ => return Err(Error::SYNTAX),
            }
        }
        if args.len() % 2 == 1 {
            let (name, symbol) = (cx.name(), if in_group { '>' } else { '$' });
            return Err(Error::new(format_args!(
                "Unbalanced '{name}' list of streams: for each stream key an ID or '{symbol}' must be specified."
            )));
        }
        Ok(Self { count, wait, names, no_ack, claim, keys: args.front(args.len() / 2)?, ids: args })
    }
}

/// The reply: the streams that have something, each with its entries.
struct Batches {
    start: Deferred,
    streams: usize,
    limit: usize,
}

impl Batches {
    fn new(cx: &Context, out: &mut Reply) -> Self {
        Self { start: out.defer(), streams: 0, limit: cx.output_limit() }
    }

    fn begin(&mut self, out: &mut Reply, key: Key) {
        if !out.is_resp3() {
            out.array(2);
        }
        out.bulk(key.bytes());
        self.streams += 1;
    }

    /// Whether the client is to be closed for its output. A request can name one stream any number of times.
    fn are_too_large(&self, out: &Reply) -> bool {
        self.streams > 0 && out.len() >= self.limit
    }

    /// Ends the reply, or gives the timeout if the client is to wait.
    fn finish(self, cx: &mut Context, read: &Read, out: &mut Reply) -> Option<Option<Duration>> {
        match self.streams {
            0 if read.wait.is_some() && cx.can_block() => return read.wait,
            0 => out.null_array(),
            streams => {
                out.insert_before(self.start, |out| if out.is_resp3() { out.map(streams) } else { out.array(streams) });
                cx.enforce_output_limit(out);
            }
        }
        None
    }
}

pub fn xread(cx: &mut Context, args: Args, out: &mut Reply) -> Result {
    const NOT_IN_GROUP: &str =
        "The > ID can be specified only when calling XREADGROUP using the GROUP <group> <consumer> option.";
    let (read, mut batches) = (Read::parse(cx, args.clone(), false)?, Batches::new(cx, out));
    let mut resolved = SmallVec::<[StreamId; 4]>::new();
    for (key, id) in read.keys.clone().keys().zip(read.ids.clone()) {
        let entries = cx.read::<Stream>(key)?.map(|stream| &stream.entries);
        let after = match id {
            b"$" => entries.map(|entries| entries.last_id).unwrap_or_default(),
            b"+" => entries.filter(|it| !it.is_empty()).and_then(|it| it.last_id.previous()).unwrap_or_default(),
            b">" => return Err(Error::new(NOT_IN_GROUP)),
            _ => ids::exact(id)?,
        };
        resolved.push(after);
        let Some((entries, first)) = entries.zip(after.next()) else { continue };
        let mut found = entries.range(first..=StreamId::MAX).take(read.count).peekable();
        if found.peek().is_some() {
            batches.begin(out, key);
            write_all(out, found, write_entry);
        }
        if batches.are_too_large(out) {
            break;
        }
    }
    if let Some(timeout) = batches.finish(cx, &read, out) {
        // When it runs again, `$` must still mean the last id of now.
        let texts: Vec<Text> = resolved.into_iter().map(Text::of).collect();
        let ids = read.ids.zip(&texts).map(|(id, text)| if id == b"$" { text.as_ref() } else { id });
        let kept = args.len() - texts.len();
        let request =
            [&b"XREAD"[..]].into_iter().chain(args.take(kept)).map(|word| -> &[u8] { word }).chain(ids).collect();
        cx.block(read.keys.keys(), Kind::Stream, timeout).retry_as(request);
    }
    Ok(())
}

/// The id after which a consumer reads its pending entries again, or nothing for new entries.
fn history_start(id: &[u8]) -> Result<Option<StreamId>> {
    match id {
        b">" => Ok(None),
        [symbol @ (b'$' | b'+')] => Err(Error::new(format_args!(
            "The {0} ID is meaningless in the context of XREADGROUP: you want to read the history of this consumer by \
             specifying a proper ID, or use the > ID to get new messages. The {0} ID would just return an empty result set.",
            char::from(*symbol)
        ))),
        _ => ids::exact(id).map(|id| (id != StreamId::MAX).then_some(id)),
    }
}

pub fn xreadgroup(mut cx: Rewriter, args: Args, out: &mut Reply) -> Result<Effect> {
    let (mut read, mut batches) = (Read::parse(&cx, args, true)?, Batches::new(&cx, out));
    let (group, consumer) = read.names.ok_or(Error::fixed("ERR Missing GROUP option for XREADGROUP"))?;
    let mut sources = SmallVec::<[_; 4]>::new();
    for (key, id) in read.keys.clone().keys().zip(read.ids.clone()) {
        let visitor = Visitor { key, group, consumer };
        visitor.check(&mut cx, " in XREADGROUP with GROUP option")?;
        sources.push((visitor, history_start(id)?));
    }
    let (mut visits, mut retry_at) = (SmallVec::<[_; 1]>::new(), None);
    for (visitor, history) in sources {
        visits.push(visitor.visit(&mut cx, |visit| match history {
            Some(after) => {
                // As in Redis, CLAIM applies only to the streams that come before any such id.
                read.claim = None;
                batches.begin(out, visitor.key);
                deliver_again(visit, consumer, after, read.count, out);
            }
            None => {
                let (claimed, next) = read.claim.map(|min_idle| claim_idle(visit, min_idle, read.count)).unzip();
                retry_at = retry_at.into_iter().chain(next).min();
                deliver(visit, &read, claimed.unwrap_or_default(), out, |out| batches.begin(out, visitor.key));
            }
        })?);
        if batches.are_too_large(out) {
            break;
        }
    }
    if let Some(timeout) = batches.finish(&mut cx, &read, out) {
        cx.block(read.keys.keys(), Kind::Stream, timeout).wake_on_removal().retry_at(retry_at);
    }
    Ok(cx.log_with(|log| visits.iter().for_each(|visited| visited.log(log))))
}

/// An entry with how long it had been idle and how often it had been delivered.
type Claimed<'a> = (StreamEntry<'a>, i64, u64);

/// Also tells when to look again.
fn claim_idle<'a>(visit: &mut Visit<'a>, min_idle: i64, count: usize) -> (Vec<Claimed<'a>>, Millis) {
    /// What is delivered from now on cannot be claimed before `min_idle` is over. This keeps a short one from spinning.
    const LEAST_PAUSE: i64 = 1000;
    let (now, entries, mut claimed) = (visit.now, visit.entries, Vec::new());
    let mut next = now.0.saturating_add(min_idle.max(LEAST_PAUSE));
    for (id, delivery) in visit.longest_idle() {
        if claimed.len() == count {
            break;
        }
        if !is_idle(delivery, min_idle, now) {
            next = next.min(delivery.time.0.saturating_add(min_idle));
            break;
        }
        let idle = now.0.saturating_sub(delivery.time.0).max(0);
        claimed.extend(entries.get(id).map(|entry| (entry, idle, delivery.count)));
    }
    for (entry, _, count) in &claimed {
        visit.assign(entry.id, now, once_more(*count));
        visit.mark_active();
    }
    (claimed, Millis(next))
}

/// Writes what was claimed, and then new entries. `begin` is called first, if there is anything to write.
fn deliver(visit: &mut Visit, read: &Read, claimed: Vec<Claimed>, out: &mut Reply, begin: impl FnOnce(&mut Reply)) {
    let write = |out: &mut Reply, (entry, idle, count): Claimed| {
        out.array(if read.claim.is_some() { 4 } else { 2 });
        write_id_and_fields(out, entry);
        if read.claim.is_some() {
            out.int(idle);
            out.int(count as i64);
        }
    };
    let (entries, room) = (visit.entries, read.count - claimed.len());
    let mut found =
        visit.group().last_id.next().map(|first| entries.range(first..=StreamId::MAX).take(room).peekable());
    let has_new = found.as_mut().is_some_and(|found| found.peek().is_some());
    if !has_new && claimed.is_empty() {
        return;
    }
    begin(out);
    let (array, mut len) = (out.defer(), claimed.len());
    claimed.into_iter().for_each(|claimed| write(out, claimed));
    for entry in found.into_iter().flatten() {
        write(out, (entry, 0, 0));
        visit.advance(entry.id);
        if !read.no_ack {
            visit.assign(entry.id, visit.now, 1);
        }
        len += 1;
    }
    out.finish_array(array, len);
    if has_new && !read.no_ack {
        visit.mark_active();
    }
}

fn deliver_again(visit: &mut Visit, consumer: &[u8], after: StreamId, count: usize, out: &mut Reply) {
    let owned = visit.group().consumer(consumer).into_iter().flat_map(|consumer| consumer.pending().iter_from(after));
    let ids: Vec<StreamId> = owned.map(|(id, ())| id).filter(|id| *id > after).take(count).collect();
    out.array(ids.len());
    for id in ids {
        let Some(entry) = visit.entries.get(id) else {
            out.array(2);
            out.bulk(Text::of(id));
            out.null_array();
            continue;
        };
        write_entry(out, entry);
        visit.assign(id, visit.now, visit.group().pending().get(id).map_or(1, |delivery| once_more(delivery.count)));
    }
}
