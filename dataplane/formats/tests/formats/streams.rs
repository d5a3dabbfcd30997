//! Streams in plain collections, and random ones.

use std::collections::BTreeMap;

use fastrand::Rng;
use redshank_formats::{Preamble, ReadOptions, Version, WriteOptions, dump, restore};
use redshank_store::value::Thresholds;
use redshank_store::value::stream::{Delivery, Group, Stream, StreamId, Window};
use redshank_store::{DbIndex, Entry, Millis, Value};

use crate::{
    damage::{fuzz_rounds, mutate},
    model::{Bytes, Plain, Store, load, random_bytes},
};

#[derive(Clone, Debug, PartialEq)]
pub struct PlainStream {
    pub last_id: StreamId,
    max_deleted_id: StreamId,
    added: u64,
    pub groups: BTreeMap<Bytes, PlainGroup>,
    pub entries: Vec<(StreamId, Vec<(Bytes, Bytes)>)>,
    window: Window,
    producers: BTreeMap<Bytes, Vec<(Bytes, StreamId)>>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct PlainGroup {
    pub last_id: StreamId,
    entries_read: Option<u64>,
    pub consumers: Vec<(Bytes, Millis, Option<Millis>)>,
    pub pending: Vec<(StreamId, Delivery)>,
    released: Vec<StreamId>,
}

impl PlainStream {
    pub fn of(stream: &Stream) -> Self {
        let Stream { entries, groups, .. } = stream;
        let plain = |group: &Group| PlainGroup {
            last_id: group.last_id,
            entries_read: group.entries_read,
            consumers: group.consumers().map(|one| (one.name().into(), one.seen, one.active)).collect(),
            pending: group.pending().iter().map(|(id, delivery)| (id, delivery.clone())).collect(),
            released: group.released().map(|(id, _)| id).collect(),
        };
        let owned = |(name, value): (&[u8], &[u8])| (name.into(), value.into());
        let producers = stream.producers().into_iter().flat_map(|all| all.iter()).map(|producer| {
            (producer.name().into(), producer.records().map(|(message, id)| (message.into(), id)).collect())
        });
        Self {
            window: stream.window(),
            producers: producers.collect(),
            last_id: entries.last_id,
            max_deleted_id: entries.max_deleted_id,
            added: entries.added,
            groups: groups.iter().map(|(name, group)| (name.to_vec(), plain(group))).collect(),
            entries: entries.iter().map(|entry| (entry.id, entry.fields().map(owned).collect())).collect(),
        }
    }
}

pub fn random_stream(rng: &mut Rng, values: &[Bytes], with_active_times: bool) -> Stream {
    let mut stream = Stream::default();
    let mut ids: Vec<_> =
        values.iter().map(|_| StreamId { ms: rng.u64(..) >> rng.u8(..64), seq: rng.u64(..) }).collect();
    ids.sort();
    for (id, value) in ids.iter().zip(values) {
        let fields = [(&b"a"[..], &value[..]), (b"7", b""), (value, b"-1")];
        assert!(stream.entries.push(*id, fields[..rng.usize(1..=3)].iter().copied(), &Thresholds::default()));
    }
    for name in 0..rng.u8(..3) {
        let mut group = Group::new(ids[0], rng.bool().then_some(1));
        for consumer in 0..3 {
            let seen = Millis(rng.i64(0..1 << 40));
            let active = if with_active_times { rng.bool().then_some(Millis(5)) } else { Some(seen) };
            group.add_consumer(&[consumer], seen, active);
        }
        for id in ids.iter().step_by(7) {
            group.assign(*id, &[rng.u8(..2)], Millis(rng.i64(0..1 << 40)), rng.u64(..1000));
        }
        stream.groups.insert([name].into(), group);
    }
    ids.iter().filter(|_| rng.u8(..5) == 0).for_each(|id| _ = stream.entries.remove(*id));
    stream
}

/// With a window of its own, and mostly with producers and released entries.
fn redis_8_stream(rng: &mut Rng) -> Value {
    let values: Vec<Bytes> = (0..rng.usize(1..9)).map(|_| random_bytes(rng)).collect();
    let mut stream = random_stream(rng, &values, true);
    stream.set_window(Window { seconds: rng.u32(Window::SECONDS), size: rng.u32(1..5) });
    let mut ids: Vec<StreamId> = stream.entries.iter().map(|entry| entry.id).collect();
    rng.shuffle(&mut ids);
    for (id, message) in ids.into_iter().zip(values.iter().filter(|value| !value.is_empty())) {
        stream.producers_mut().record(&[rng.u8(..3)], message, id);
        stream.groups.edit_each(|group| _ = rng.bool() && group.release(id, rng.u64(..3)));
    }
    stream.into()
}

#[test]
fn producers_and_released_entries_come_back_from_version_14_and_fit_no_older_one() {
    let (store, mut rng) = (Store::new(), Rng::with_seed(27));
    let values: Vec<Value> = (0..50).map(|_| redis_8_stream(&mut rng)).collect();
    let wanted: Vec<Plain> = values.iter().map(|value| Plain::of(value.as_ref())).collect();
    (0..).zip(values).for_each(|(key, value)| store.insert(DbIndex(0), Entry::new(&[key], value, None)));
    let file = store.save(&Preamble::default(), WriteOptions::default());
    assert!(file.starts_with(b"REDIS0014"));
    assert!(load(&file[..]).unwrap().into_values().map(|(value, _)| value).eq(wanted));
    let options = WriteOptions { version: Some(Version::VALKEY_9), ..WriteOptions::default() };
    let error = redshank_formats::write_snapshot(Vec::new(), &mut store.snapshot(), &Preamble::default(), options);
    assert!(error.unwrap_err().to_string().contains("has idempotent producers or released entries"));
}

/// Record 26 is 27 less each group's released entries.
#[test]
fn the_record_of_version_13_is_read_and_needs_no_newer_file_unless_it_has_producers() {
    let options = ReadOptions { verify_checksum: false, ..ReadOptions::default() };
    let start = b"\x1a\0\0\x07\0\0\0\0\0\x01\x01\x01g\x07\0\x01\0\0\x40\x64\x40\x64";
    for (producers, tag) in [(&b"\0"[..], 19), (b"\x01\x01p\0", 19), (b"\x01\x01p\x01\x01m\x07\0", 27)] {
        let payload = [start, producers, b"\x01\x02\x0d\0\0\0\0\0\0\0\0\0"].concat();
        let value = restore(&payload, options).unwrap();
        let Value::Stream(stream) = &value else { panic!("not a stream") };
        let found = stream.producers().unwrap().find(b"p", b"m", Millis(0));
        assert_eq!((found, stream.groups.len()), ((tag == 27).then_some(StreamId { ms: 7, seq: 0 }), 1));
        assert_eq!(dump(value.as_ref(), false).unwrap()[0], tag);
    }
}

#[test]
fn mutated_records_of_redis_8_give_an_error_or_sound_streams() {
    let (mut rng, options) = (Rng::with_seed(26), ReadOptions { verify_checksum: false, ..ReadOptions::default() });
    for _ in 0..4 * fuzz_rounds() {
        let mut payload = dump(redis_8_stream(&mut rng).as_ref(), false).unwrap();
        payload[0] -= u8::from(rng.u8(..4) == 0);
        (0..rng.u8(1..4)).for_each(|_| mutate(&mut payload, &mut rng));
        if let Ok(value) = restore(&payload, options) {
            let again = restore(&dump(value.as_ref(), false).unwrap(), options).unwrap();
            assert_eq!(Plain::of(again.as_ref()), Plain::of(value.as_ref()));
        }
    }
}
