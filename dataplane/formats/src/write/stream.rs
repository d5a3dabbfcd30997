//! Writes a stream: its entries in listpacks, its counters, its groups, and its producers.

use std::io::{self, Write};

use redshank_store::Millis;
use redshank_store::value::stream::{Consumer, Group, Producers, Stream, StreamEntry, StreamId};

use super::output::Output;
use crate::layout::{Version, entry_flag, tag};
use crate::packed::listpack::Builder;

fn consumers(stream: &Stream) -> impl Iterator<Item = &Consumer> {
    stream.groups.values().flat_map(Group::consumers)
}

fn active_time(consumer: &Consumer) -> Millis {
    consumer.active.unwrap_or(Millis(-1))
}

/// The oldest form that holds it. The second has no room for when a consumer was last active. Readers take that
/// to be when it was last seen.
pub fn tag_of(stream: &Stream) -> u8 {
    if stream.needs_redis_8() {
        return tag::STREAM_5;
    }
    if consumers(stream).all(|consumer| consumer.active == Some(consumer.seen)) { tag::STREAM_2 } else { tag::STREAM_3 }
}

/// The value of the aux field [`ACTIVE_TIMES`](crate::layout::ACTIVE_TIMES).
pub fn active_times(stream: &Stream) -> Vec<u8> {
    consumers(stream).flat_map(|consumer| active_time(consumer).0.to_le_bytes()).collect()
}

pub fn write(out: &mut Output<impl Write>, version: Version, tag: u8, stream: &Stream) -> io::Result<()> {
    let entries = &stream.entries;
    let charge = out.another_charge();
    let (mut builder, mut node) = (Builder::for_version(version), Vec::new());
    out.count(entries.nodes());
    for node_entries in entries.by_node() {
        node.clear();
        node.extend(node_entries);
        let first = *node.first().ok_or_else(|| io::Error::other("a stream has an empty node"))?;
        builder.start();
        charge.iter().for_each(|charge| builder.reserve(most_packed(&node), charge));
        pack(&mut builder, first, &node);
        out.string(&raw_id(first.id))?;
        out.string(builder.finish().ok_or_else(|| io::Error::other("a node of a stream is larger than 4 GB"))?)?;
    }
    out.count(entries.len());
    write_id(out, entries.last_id);
    if tag != tag::STREAM_1 {
        write_id(out, entries.first_id());
        write_id(out, entries.max_deleted_id);
        out.length(entries.added);
    }
    out.count(stream.groups.len());
    for (name, group) in &stream.groups {
        out.string(name)?;
        write_group(out, tag, group)?;
    }
    if tag == tag::STREAM_5 {
        write_producers(out, stream.producers().unwrap_or(&Producers::default()))?;
    }
    Ok(())
}

fn write_producers(out: &mut Output<impl Write>, producers: &Producers) -> io::Result<()> {
    out.length(producers.window().seconds.into());
    out.length(producers.window().size.into());
    out.count(producers.len());
    for producer in producers.iter() {
        out.string(producer.name())?;
        out.count(producer.records().len());
        for (message, entry) in producer.records() {
            out.string(message)?;
            write_id(out, entry);
        }
    }
    out.length(producers.added);
    out.length(producers.duplicates);
    Ok(())
}

/// No fewer bytes than [`pack`] adds.
fn most_packed(entries: &[StreamEntry]) -> usize {
    const AROUND_ELEMENT: usize = 10;
    let of_field = |(name, value): (&[u8], &[u8])| name.len() + value.len() + 2 * AROUND_ELEMENT;
    let of_entry = |entry: &StreamEntry| 5 * AROUND_ELEMENT + entry.fields().map(of_field).sum::<usize>();
    5 * AROUND_ELEMENT + entries.iter().map(of_entry).sum::<usize>()
}

/// A node starts with its counts and the first entry's names. Each entry is its flags, its id less the first's, its
/// fields, and the number of elements that those took.
fn pack(builder: &mut Builder, first: StreamEntry, entries: &[StreamEntry]) {
    let names: Vec<_> = first.fields().map(|(name, _)| name).collect();
    [entries.len(), 0, names.len()].into_iter().for_each(|count| builder.int(count as i64));
    names.iter().for_each(|name| builder.bytes(name));
    builder.int(0);
    for entry in entries {
        let has_same_names = entry.fields().map(|(name, _)| name).eq(names.iter().copied());
        let len = entry.fields().len() as i64;
        builder.int(if has_same_names { entry_flag::SAME_NAMES } else { 0 });
        builder.int(entry.id.ms.wrapping_sub(first.id.ms) as i64);
        builder.int(entry.id.seq.wrapping_sub(first.id.seq) as i64);
        if has_same_names {
            entry.fields().for_each(|(_, value)| builder.bytes(value));
            builder.int(3 + len);
        } else {
            builder.int(len);
            entry.fields().flat_map(<[_; 2]>::from).for_each(|text| builder.bytes(text));
            builder.int(4 + 2 * len);
        }
    }
}

fn write_group(out: &mut Output<impl Write>, tag: u8, group: &Group) -> io::Result<()> {
    write_id(out, group.last_id);
    if tag != tag::STREAM_1 {
        out.length(group.entries_read.unwrap_or(u64::MAX));
    }
    out.count(group.pending().len());
    for (id, delivery) in group.pending().iter() {
        out.raw(&raw_id(id))?;
        out.millis(delivery.time);
        out.length(delivery.count);
    }
    out.count(group.consumers().len());
    for consumer in group.consumers() {
        out.string(consumer.name())?;
        out.millis(consumer.seen);
        if tag >= tag::STREAM_3 {
            out.millis(active_time(consumer));
        }
        out.count(consumer.pending().len());
        consumer.pending().iter().try_for_each(|(id, ())| out.raw(&raw_id(id)))?;
    }
    if tag == tag::STREAM_5 {
        out.count(group.released_len());
        group.released().try_for_each(|(id, _)| out.raw(&raw_id(id)))?;
    }
    Ok(())
}

fn raw_id(id: StreamId) -> [u8; 16] {
    u128::from(id).to_be_bytes()
}

fn write_id(out: &mut Output<impl Write>, id: StreamId) {
    out.length(id.ms);
    out.length(id.seq);
}
