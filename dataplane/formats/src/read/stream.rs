//! Reads a stream in any of its five forms. The second added counters, the third each consumer's active time, the fourth
//! the idempotent producers, and the fifth the released entries.

use std::collections::BTreeMap;
use std::io::Read;
use std::ops::RangeInclusive;

use redshank_store::Millis;
use redshank_store::value::Thresholds;
use redshank_store::value::stream::{Entries, Group, Stream, StreamId, Window};

use super::input::Input;
use crate::error::{Cause, Result, ensure};
use crate::layout::{entry_flag, tag};
use crate::packed::{Element, listpack};

const BAD_NODE: &str = "a node of a stream is malformed";
/// Counters are logged and moved in requests, which can name no more than this. Nor can they name a time before 1970.
const MAX_COUNT: u64 = i64::MAX as u64;

pub fn read(input: &mut Input<impl Read>, tag: u8, thresholds: &Thresholds) -> Result<Stream> {
    let (mut stream, mut blob) = (Stream::default(), Vec::new());
    let entries = &mut stream.entries;
    for _ in 0..input.length()? {
        input.string(&mut blob)?;
        let base = u128::from_be_bytes(blob[..].try_into().map_err(|_| Cause::Damaged(BAD_NODE))?);
        input.string(&mut blob)?;
        Node(&listpack::parse(&blob)?).add_to(entries, base.into(), thresholds)?;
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

/// The unread elements of a node.
struct Node<'a>(&'a [Element<'a>]);

impl<'a> Node<'a> {
    fn take(&mut self, count: usize) -> Result<&'a [Element<'a>]> {
        self.0.split_off(..count).ok_or(Cause::Damaged(BAD_NODE))
    }

    fn int(&mut self) -> Result<i64> {
        self.take(1)?[0].int()
    }

    /// A count of fields, and then `width` elements for each.
    fn counted(&mut self, width: usize) -> Result<&'a [Element<'a>]> {
        let count = usize::try_from(self.int()?).ok().filter(|count| *count > 0).ok_or(Cause::Damaged(BAD_NODE))?;
        self.take(count.saturating_mul(width))
    }

    fn add_to(mut self, entries: &mut Entries, base: StreamId, thresholds: &Thresholds) -> Result<()> {
        let (live, _deleted, names) = (self.int()?, self.int()?, self.counted(1)?);
        ensure(self.int()? == 0, BAD_NODE)?;
        let (before, mut digits) = (entries.len(), Vec::new());
        while !self.0.is_empty() {
            let (left, flags) = (self.0.len(), self.int()?);
            let ms = base.ms.wrapping_add_signed(self.int()?);
            let id = StreamId { ms, seq: base.seq.wrapping_add_signed(self.int()?) };
            let shares_names = flags & entry_flag::SAME_NAMES != 0;
            let own = if shares_names { self.take(names.len())? } else { self.counted(2)? };
            ensure((left - self.0.len()) as i64 == self.int()?, BAD_NODE)?;
            if flags & entry_flag::DELETED != 0 {
                continue;
            }
            let len = if shares_names { own.len() } else { own.len() / 2 };
            let field = |at: usize| if shares_names { (names[at], own[at]) } else { (own[2 * at], own[2 * at + 1]) };
            digits.resize(len, [itoa::Buffer::new(); 2]);
            let fields = (0..len).map(field).zip(&mut digits);
            let fields: Vec<_> =
                fields.map(|((name, value), [one, other])| (name.text(one), value.text(other))).collect();
            ensure(entries.push(id, fields.iter().copied(), thresholds), "a stream's entries are out of order")?;
        }
        ensure((entries.len() - before) as i64 == live, BAD_NODE)
    }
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
