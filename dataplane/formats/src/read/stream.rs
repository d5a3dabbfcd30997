//! Reads a stream in any of its three forms. The second added counters, and the third each consumer's active time.

use std::collections::BTreeMap;
use std::io::Read;

use redshank_store::Millis;
use redshank_store::value::Thresholds;
use redshank_store::value::stream::{Entries, Group, Stream, StreamId};

use super::input::Input;
use crate::error::{Cause, Result, ensure};
use crate::layout::{entry_flag, tag};
use crate::packed::{Element, listpack};

const BAD_NODE: &str = "a node of a stream is malformed";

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
        entries.added = input.length()?;
        ensure(entries.added >= entries.len() as u64, "a stream's counter is wrong")?;
    }
    for _ in 0..input.length()? {
        let (name, group) = (input.owned_string()?, read_group(input, tag, entries)?);
        ensure(stream.groups.insert(name.into(), group).is_none(), "a stream has the same group twice")?;
    }
    Ok(stream)
}

/// Applies the value of the aux field [`ACTIVE_TIMES`](crate::layout::ACTIVE_TIMES).
pub fn set_active_times(stream: &mut Stream, times: &[u8]) {
    let mut times = times.as_chunks().0.iter().map(|time| Millis(i64::from_le_bytes(*time)));
    for group in stream.groups.values_mut() {
        let names: Vec<_> = group.consumers().map(|consumer| consumer.name().to_vec()).collect();
        for (name, time) in names.iter().zip(&mut times) {
            if let Some(consumer) = group.consumer_mut(name) {
                consumer.active = Some(time).filter(|time| time.0 >= 0);
            }
        }
    }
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
    let (mut group, mut unassigned) = (Group::new(last_id, entries_read), BTreeMap::new());
    for _ in 0..input.length()? {
        let is_new = unassigned.insert(read_raw_id(input)?, (input.millis()?, input.length()?)).is_none();
        ensure(is_new, "an entry is pending twice")?;
    }
    for _ in 0..input.length()? {
        let (name, seen) = (input.owned_string()?, input.millis()?);
        let active = Some(if tag == tag::STREAM_3 { input.millis()? } else { seen }).filter(|time| time.0 >= 0);
        ensure(group.add_consumer(&name, seen, active), "a group has the same consumer twice")?;
        for _ in 0..input.length()? {
            let id = read_raw_id(input)?;
            let (time, count) = unassigned.remove(&id).ok_or(Cause::Damaged("a consumer's entry is not pending"))?;
            group.assign(id, &name, time, count);
        }
    }
    ensure(unassigned.is_empty(), "a pending entry has no consumer")?;
    Ok(group)
}

fn read_id(input: &mut Input<impl Read>) -> Result<StreamId> {
    Ok(StreamId { ms: input.length()?, seq: input.length()? })
}

fn read_raw_id(input: &mut Input<impl Read>) -> Result<StreamId> {
    Ok(u128::from_be_bytes(input.array()?).into())
}
