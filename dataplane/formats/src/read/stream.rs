//! Reads a stream in any of its five forms. The second added counters, the third each consumer's active time, the fourth
//! the idempotent producers, and the fifth the released entries.

use std::collections::BTreeMap;
use std::io::Read;
use std::ops::RangeInclusive;

use redshank_store::Millis;
use redshank_store::value::stream::{Entries, Group, NodeBuilder, Stream, StreamId, Window};

use super::input::Input;
use crate::error::{Cause, Result, ensure};
use crate::layout::{entry_flag, tag};
use crate::packed::listpack;

const BAD_NODE: &str = "a node of a stream is malformed";
const OUT_OF_ORDER: &str = "a stream's entries are out of order";
/// Counters are logged and moved in requests, which can name no more than this. Nor can they name a time before 1970.
const MAX_COUNT: u64 = i64::MAX as u64;

/// Each node stays a node. `blob` and `builder` are room to work in.
pub fn read(input: &mut Input<impl Read>, tag: u8, blob: &mut Vec<u8>, builder: &mut NodeBuilder) -> Result<Stream> {
    let mut stream = Stream::default();
    let entries = &mut stream.entries;
    for _ in 0..input.length()? {
        input.string(blob)?;
        let base = u128::from_be_bytes(blob[..].try_into().map_err(|_| Cause::Damaged(BAD_NODE))?);
        input.string(blob)?;
        read_node(listpack::Reader::new(blob)?, base.into(), builder)?;
        ensure(entries.append(builder), OUT_OF_ORDER)?;
    }
    // Early servers could write a wrong length, so only that of the later forms is checked.
    ensure(input.length()? == entries.len() as u64 || tag == tag::STREAM_1, "a stream's length is wrong")?;
    entries.last_id = read_id(input)?;
    ensure(entries.last().is_none_or(|last| last.id <= entries.last_id), "a stream's last id is too low")?;
    if tag != tag::STREAM_1 {
        let _first_id = read_id(input)?;
        entries.max_deleted_id = read_id(input)?;
        entries.added = input.length()?.min(MAX_COUNT);
        ensure(entries.added >= entries.len() as u64, "a stream's counter is wrong")?;
    }
    for _ in 0..input.length()? {
        let (name, group) = (input.owned_string()?, read_group(input, tag, entries)?);
        ensure(stream.groups.insert(name.into(), group).is_none(), "a stream has the same group twice")?;
    }
    if matches!(tag, tag::STREAM_4 | tag::STREAM_5) {
        read_producers(input, &mut stream)?;
    }
    Ok(stream)
}

fn read_producers(input: &mut Input<impl Read>, stream: &mut Stream) -> Result<()> {
    let mut number = |range: RangeInclusive<u32>| {
        let number = u32::try_from(input.length()?).ok().filter(|number| range.contains(number));
        number.ok_or(Cause::Damaged("a stream's IDMP-DURATION or IDMP-MAXSIZE is out of range"))
    };
    stream.set_window(Window { seconds: number(Window::SECONDS)?, size: number(Window::SIZES)? });
    let mut message = Vec::new();
    for _ in 0..input.length()? {
        let (name, producers) = (input.owned_string()?, stream.producers_mut());
        ensure(producers.get(&name).is_none(), "a stream has the same producer twice")?;
        for _ in 0..input.length()? {
            input.string(&mut message)?;
            ensure(!name.is_empty() && !message.is_empty(), "a producer's id or that of its message is empty")?;
            ensure(producers.find(&name, &message, Millis(0)).is_none(), "a producer has the same message twice")?;
            producers.record(&name, &message, read_id(input)?);
        }
    }
    let counters = (input.length()?, input.length()?);
    if counters != (0, 0) || stream.producers().is_some() {
        let producers = stream.producers_mut();
        (producers.added, producers.duplicates) = counters;
    }
    Ok(())
}

/// Applies the value of the aux field [`ACTIVE_TIMES`](crate::layout::ACTIVE_TIMES).
pub fn set_active_times(stream: &mut Stream, times: &[u8]) {
    let mut times = times.as_chunks().0.iter().map(|time| Millis(i64::from_le_bytes(*time)));
    stream.groups.edit_each(|group| {
        let names: Vec<_> = group.consumers().map(|consumer| consumer.name().to_vec()).collect();
        for (name, time) in names.iter().zip(&mut times) {
            if let Some(consumer) = group.consumer_mut(name) {
                consumer.active = Some(time).filter(|time| time.0 >= 0);
            }
        }
    });
}

/// A count of fields.
#[inline]
fn read_count(node: &mut listpack::Reader) -> Result<usize> {
    u32::try_from(node.int()?).ok().filter(|count| *count > 0).map(|it| it as usize).ok_or(Cause::Damaged(BAD_NODE))
}

fn read_node(mut node: listpack::Reader, base: StreamId, builder: &mut NodeBuilder) -> Result<()> {
    let mut digits = itoa::Buffer::new();
    let (live, _deleted, names) = (node.int()?, node.int()?, read_count(&mut node)?);
    builder.start();
    for _ in 0..names {
        builder.push(node.element()?.text(&mut digits));
    }
    ensure(node.int()? == 0, BAD_NODE)?;
    let mut found = 0;
    while node.has_more() {
        let (start, flags) = (node.read(), node.int()?);
        let ms = base.ms.wrapping_add_signed(node.int()?);
        let id = StreamId { ms, seq: base.seq.wrapping_add_signed(node.int()?) };
        let (is_live, shares_names) = (flags & entry_flag::DELETED == 0, flags & entry_flag::SAME_NAMES != 0);
        let fields = if shares_names { names } else { read_count(&mut node)? };
        ensure(!is_live || builder.begin_entry(id, fields, shares_names), OUT_OF_ORDER)?;
        for _ in 0..if shares_names { fields } else { 2 * fields } {
            let element = node.element()?;
            if is_live {
                builder.push(element.text(&mut digits));
            }
        }
        ensure((node.read() - start) as i64 == node.int()?, BAD_NODE)?;
        found += i64::from(is_live);
    }
    ensure(found == live, BAD_NODE)
}

fn read_group(input: &mut Input<impl Read>, tag: u8, entries: &Entries) -> Result<Group> {
    let last_id = read_id(input)?;
    let entries_read = match tag {
        tag::STREAM_1 => entries.added_until(last_id),
        _ => Some(input.length()?).filter(|count| i64::try_from(*count).is_ok()),
    };
    // Each has its time, its count, and the number of its consumer once that is known.
    let (mut group, mut pending, mut names) = (Group::new(last_id, entries_read), BTreeMap::new(), Vec::new());
    for _ in 0..input.length()? {
        let (id, time, count) = (read_raw_id(input)?, input.millis()?.max(Millis(0)), input.length()?.min(MAX_COUNT));
        let is_new = pending.insert(id, (time, count, None)).is_none();
        ensure(is_new, "an entry is pending twice")?;
    }
    for _ in 0..input.length()? {
        let (name, seen) = (input.owned_string()?, input.millis()?);
        let active = Some(if tag >= tag::STREAM_3 { input.millis()? } else { seen }).filter(|time| time.0 >= 0);
        ensure(group.add_consumer(&name, seen, active), "a group has the same consumer twice")?;
        for _ in 0..input.length()? {
            let owner = pending.get_mut(&read_raw_id(input)?).map(|(_, _, owner)| owner).filter(|it| it.is_none());
            *owner.ok_or(Cause::Damaged("a consumer's entry is not pending"))? = Some(names.len());
        }
        names.push(name);
    }
    for _ in 0..if tag == tag::STREAM_5 { input.length()? } else { 0 } {
        let id = read_raw_id(input)?;
        let Some((_, count, None)) = pending.remove(&id) else {
            return Err(Cause::Damaged("a released entry is not pending, or has a consumer"));
        };
        group.release(id, count);
    }
    for (id, (time, count, owner)) in pending {
        group.assign(id, &names[owner.ok_or(Cause::Damaged("a pending entry has no consumer"))?], time, count);
    }
    Ok(group)
}

fn read_id(input: &mut Input<impl Read>) -> Result<StreamId> {
    Ok(StreamId { ms: input.length()?, seq: input.length()? })
}

fn read_raw_id(input: &mut Input<impl Read>) -> Result<StreamId> {
    Ok(u128::from_be_bytes(input.array()?).into())
}
