//! Streams in plain collections, and random ones.

use std::collections::BTreeMap;

use fastrand::Rng;
use redshank_store::Millis;
use redshank_store::value::Thresholds;
use redshank_store::value::stream::{Delivery, Group, Stream, StreamId};

use crate::model::Bytes;

#[derive(Clone, Debug, PartialEq)]
pub struct PlainStream {
    pub last_id: StreamId,
    max_deleted_id: StreamId,
    added: u64,
    pub groups: BTreeMap<Bytes, PlainGroup>,
    pub entries: Vec<(StreamId, Vec<(Bytes, Bytes)>)>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct PlainGroup {
    pub last_id: StreamId,
    entries_read: Option<u64>,
    pub consumers: Vec<(Bytes, Millis, Option<Millis>)>,
    pub pending: Vec<(StreamId, Delivery)>,
}

impl PlainStream {
    pub fn of(Stream { entries, groups }: &Stream) -> Self {
        let plain = |group: &Group| PlainGroup {
            last_id: group.last_id,
            entries_read: group.entries_read,
            consumers: group.consumers().map(|one| (one.name().into(), one.seen, one.active)).collect(),
            pending: group.pending().iter().map(|(id, delivery)| (id, delivery.clone())).collect(),
        };
        let owned = |(name, value): (&[u8], &[u8])| (name.into(), value.into());
        Self {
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
