//! XINFO and XPENDING.

use redshank_store::{
    Millis,
    value::{
        Stream,
        stream::{Consumer, Delivery, Entries, Group, StreamId},
    },
};

use super::{
    count_or_all,
    ids::{self, Text},
    no_such_group, no_such_key_or_group,
    visit::is_idle,
    write_all, write_entry,
};
use crate::commands::prelude::*;

/// Writes the name of a map's field, for the value to follow.
fn field<'a>(out: &'a mut Reply, name: &str) -> &'a mut Reply {
    out.bulk(name);
    out
}

fn int_or_null(out: &mut Reply, value: Option<i64>) {
    match value {
        Some(value) => out.int(value),
        None => out.null(),
    }
}

fn since(then: Millis, now: Millis) -> i64 {
    now.0.saturating_sub(then.0).max(0)
}

/// A consumer's pending entries from an id on.
fn owned<'a>(
    group: &'a Group,
    consumer: &'a Consumer,
    start: StreamId,
) -> impl Iterator<Item = (StreamId, &'a Delivery)> {
    consumer.pending().iter_from(start).filter_map(|(id, ())| Some((id, group.pending().get(id)?)))
}

pub fn xpending(cx: &mut Context, mut args: Args, out: &mut Reply) -> Result {
    let (key, name, now) = (args.key()?, args.bytes()?, cx.now());
    let query = match args.len() {
        0 => None,
        3..=6 => {
            let min_idle = if args.accept("IDLE") { args.int()? } else { 0 };
            let (start, end, count) = (args.bytes()?, args.bytes()?, args.int()?.max(0) as usize);
            Some((min_idle, ids::range_start(start)?, ids::range_end(end)?, count))
        }
        _ => return Err(Error::SYNTAX),
    };
    let group = cx.read::<Stream>(key)?.and_then(|stream| stream.groups.get(name));
    let group = group.ok_or_else(|| no_such_key_or_group(key, name, ""))?;
    let Some((min_idle, start, end, count)) = query else {
        write_pending_summary(out, group);
        return Ok(());
    };
    let pending: Box<dyn Iterator<Item = _>> = match args.next() {
        Some(name) => Box::new(group.consumer(name).into_iter().flat_map(|consumer| owned(group, consumer, start))),
        None => Box::new(group.pending().iter_from(start)),
    };
    let idle = pending.take_while(|(id, _)| *id <= end).filter(|(_, delivery)| is_idle(delivery, min_idle, now));
    write_all(out, idle.take(count), |out, (id, delivery)| {
        out.array(4);
        out.bulk(Text::of(id));
        out.bulk(&delivery.consumer);
        out.int(if delivery.is_released() { -1 } else { since(delivery.time, now) });
        out.int(delivery.count as i64);
    });
    Ok(())
}

fn write_pending_summary(out: &mut Reply, group: &Group) {
    out.array(4);
    out.count(group.pending().len());
    for end in [group.pending().iter().next(), group.pending().iter().next_back()] {
        out.bulk_or_null(end.map(|(id, _)| Text::of(id)));
    }
    if group.pending().is_empty() {
        return out.null_array();
    }
    write_all(out, group.consumers().filter(|consumer| !consumer.pending().is_empty()), |out, consumer| {
        out.bulks([consumer.name(), itoa::Buffer::new().format(consumer.pending().len()).as_bytes()]);
    });
}

pub fn consumers(cx: &mut Context, mut args: Args, out: &mut Reply) -> Result {
    let (key, name, now) = (args.key()?, args.bytes()?, cx.now());
    let stream = cx.read::<Stream>(key)?.ok_or(Error::NO_SUCH_KEY)?;
    write_all(out, stream.groups.get(name).ok_or_else(|| no_such_group(key, name))?.consumers(), |out, consumer| {
        out.map(4);
        field(out, "name").bulk(consumer.name());
        field(out, "pending").count(consumer.pending().len());
        field(out, "idle").int(since(consumer.seen, now));
        field(out, "inactive").int(consumer.active.map_or(-1, |active| since(active, now)));
    });
    Ok(())
}

fn write_progress(out: &mut Reply, group: &Group, entries: &Entries) {
    field(out, "last-delivered-id").bulk(Text::of(group.last_id));
    int_or_null(field(out, "entries-read"), group.entries_read.map(|read| read as i64));
    int_or_null(field(out, "lag"), group.lag(entries));
}

pub fn groups(cx: &mut Context, mut args: Args, out: &mut Reply) -> Result {
    let stream = cx.read::<Stream>(args.key()?)?.ok_or(Error::NO_SUCH_KEY)?;
    write_all(out, stream.groups.iter(), |out, (name, group)| {
        out.map(6);
        field(out, "name").bulk(name);
        field(out, "consumers").count(group.consumers().len());
        field(out, "pending").count(group.pending().len());
        write_progress(out, group, &stream.entries);
    });
    Ok(())
}

pub fn stream(cx: &mut Context, mut args: Args, out: &mut Reply) -> Result {
    const DEFAULT_COUNT: usize = 10;
    let (cx, stream) = cx.read_shared::<Stream>(args.key()?)?;
    let stream @ Stream { entries, groups, .. } = stream.ok_or(Error::NO_SUCH_KEY)?;
    let full = match args.len() {
        0 => None,
        1 if args.accept("FULL") => Some(DEFAULT_COUNT),
        3 if args.accept("FULL") && args.accept("COUNT") => {
            Some(Some(args.int()?).filter(|count| *count >= 0).map_or(DEFAULT_COUNT, count_or_all))
        }
        _ => return Err(cx.bad_subcommand()),
    };
    // Some clients refuse a field that they do not know, so Redis 8's appear only once its features have been used.
    let is_extended = stream.needs_redis_8() || stream.producers().is_some_and(|producers| producers.added > 0);
    out.map(if full.is_some() { 9 } else { 10 } + if is_extended { 6 } else { 0 });
    field(out, "length").count(entries.len());
    // There is no radix tree, but clients expect both fields.
    field(out, "radix-tree-keys").count(entries.nodes());
    field(out, "radix-tree-nodes").count(entries.nodes());
    field(out, "last-generated-id").bulk(Text::of(entries.last_id));
    field(out, "max-deleted-entry-id").bulk(Text::of(entries.max_deleted_id));
    field(out, "entries-added").int(entries.added as i64);
    field(out, "recorded-first-entry-id").bulk(Text::of(entries.first_id()));
    if is_extended {
        write_producers(out, stream, cx.now());
    }
    if let Some(count) = full {
        write_all(field(out, "entries"), entries.iter().take(count), write_entry);
        write_all(field(out, "groups"), groups.iter(), |out, (name, group)| {
            write_group(out, name, group, entries, count, is_extended)
        });
        return Ok(());
    }
    field(out, "groups").count(groups.len());
    for (name, entry) in [("first-entry", entries.first()), ("last-entry", entries.last())] {
        match entry {
            Some(entry) => write_entry(field(out, name), entry),
            None => field(out, name).null(),
        }
    }
    Ok(())
}

fn write_producers(out: &mut Reply, stream: &Stream, now: Millis) {
    let (producers, records) = stream.producers().map_or((0, 0), |producers| producers.tracked(now));
    let (added, duplicates) = stream.producers().map_or((0, 0), |producers| (producers.added, producers.duplicates));
    field(out, "idmp-duration").int(stream.window().seconds.into());
    field(out, "idmp-maxsize").int(stream.window().size.into());
    field(out, "pids-tracked").count(producers);
    field(out, "iids-tracked").count(records);
    field(out, "iids-added").int(added as i64);
    field(out, "iids-duplicates").int(duplicates as i64);
}

/// Lists at most `count` pending entries for the group and for each consumer.
fn write_group(out: &mut Reply, name: &[u8], group: &Group, entries: &Entries, count: usize, is_extended: bool) {
    let write_delivery = |out: &mut Reply, (id, delivery): (StreamId, &Delivery), with_owner: bool| {
        out.array(3 + usize::from(with_owner));
        out.bulk(Text::of(id));
        if with_owner {
            out.bulk(&delivery.consumer);
        }
        out.int(delivery.time.0);
        out.int(delivery.count as i64);
    };
    out.map(7 + usize::from(is_extended));
    field(out, "name").bulk(name);
    write_progress(out, group, entries);
    field(out, "pel-count").count(group.pending().len());
    if is_extended {
        field(out, "nacked-count").count(group.released_len());
    }
    write_all(field(out, "pending"), group.pending().iter().take(count), |out, it| write_delivery(out, it, true));
    write_all(field(out, "consumers"), group.consumers(), |out, consumer| {
        out.map(5);
        field(out, "name").bulk(consumer.name());
        field(out, "seen-time").int(consumer.seen.0);
        field(out, "active-time").int(consumer.active.map_or(-1, |active| active.0));
        field(out, "pel-count").count(consumer.pending().len());
        let pending = owned(group, consumer, StreamId::MIN).take(count);
        write_all(field(out, "pending"), pending, |out, it| write_delivery(out, it, false));
    });
}
