//! Digests that are equal when the data is, whatever its encoding and its order in memory.

use redshank_store::{
    Entry, Millis, ValueRef,
    value::{
        Stream,
        stream::{Consumer, StreamId, Window},
    },
};
use sha2::{Digest as _, Sha256};

use crate::Context;

/// How much of an expiry, a field's deadline or the time of a delivery counts.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Times {
    /// Only that a key or a field expires, so that servers which were given the same commands agree.
    Vague,
    /// The instant, on which all copies of the same data agree.
    Exact,
}

impl Times {
    fn of(self, instant: Option<Millis>) -> Vec<u8> {
        let exact = instant.filter(|_| self == Self::Exact).into_iter().flat_map(|instant| instant.0.to_le_bytes());
        [instant.is_some().into()].into_iter().chain(exact).collect()
    }
}

#[derive(Clone, Copy, Default)]
pub struct Digest([u8; 20]);

impl Digest {
    fn of_sequence<P: AsRef<[u8]>>(parts: impl IntoIterator<Item = P>) -> Self {
        let mut hasher = Sha256::new();
        for part in parts {
            hasher.update(part.as_ref().len().to_le_bytes());
            hasher.update(part);
        }
        let hash = hasher.finalize();
        Self(std::array::from_fn(|index| hash[index]))
    }

    fn of_set(members: impl Iterator<Item = Self>) -> Self {
        members.fold(Self::default(), |all, one| Self(std::array::from_fn(|index| all.0[index] ^ one.0[index])))
    }

    /// Without what is each server's own: the times at which consumers were seen, the statistics of producers, and
    /// their records that have lapsed.
    fn of_stream(stream: &Stream, times: Times, now: Millis) -> Self {
        let Stream { entries, groups, .. } = stream;
        let id = |id: StreamId| u128::from(id).to_le_bytes();
        let counters = [&id(entries.last_id)[..], &id(entries.max_deleted_id), &entries.added.to_le_bytes()];
        let contents = entries.iter().map(|entry| {
            let fields = Self::of_sequence(entry.fields().flat_map(<[&[u8]; 2]>::from));
            Self::of_sequence([&id(entry.id)[..], &fields.0])
        });
        let groups = groups.iter().map(|(name, group)| {
            let consumers = Self::of_sequence(group.consumers().map(Consumer::name));
            let pending = Self::of_set(group.pending().iter().map(|(entry, delivery)| {
                let time = delivery.time.0.to_le_bytes();
                let parts = [&id(entry)[..], &delivery.consumer, &delivery.count.to_le_bytes(), &time];
                Self::of_sequence(&parts[..if times == Times::Exact { 4 } else { 3 }])
            }));
            let read = group.entries_read.unwrap_or(u64::MAX).to_le_bytes();
            let released = (group.released_len() > 0).then(|| Self::of_sequence(group.released().map(|it| id(it.0))));
            let pending = Self::of_set([pending].into_iter().chain(released));
            Self::of_sequence([&name[..], &id(group.last_id), &read, &consumers.0, &pending.0])
        });
        let records = stream.producers().into_iter().flat_map(|all| {
            all.iter().filter_map(move |producer| {
                let mut live = producer.records().filter(|(_, entry)| all.is_live(*entry, now)).peekable();
                live.peek()?;
                let record = |(message, entry)| Self::of_sequence([producer.name(), message, &id(entry)]).0;
                Some(Self::of_sequence(live.map(record)))
            })
        });
        let window = Some(stream.window()).filter(|window| *window != Window::STANDARD);
        let window = window.map(|window| Self::of_sequence([window.seconds, window.size].map(u32::to_le_bytes)));
        let rest = groups.chain(records).chain(window);
        Self::of_sequence([Self::of_sequence(counters).0, Self::of_set(contents).0, Self::of_set(rest).0])
    }

    /// Of pieces that come in no fixed order.
    fn of_pieces(visit: impl FnOnce(&mut dyn FnMut(&[u8]))) -> Self {
        let mut pieces = Vec::new();
        visit(&mut |piece| pieces.push(Self::of_sequence([piece])));
        Self::of_set(pieces.into_iter())
    }

    pub fn of_value(entry: &Entry, times: Times, now: Millis) -> Self {
        let contents = match entry.value() {
            ValueRef::String(bytes) => Self::of_sequence([bytes]),
            ValueRef::List(list) => Self::of_sequence(list.iter()),
            ValueRef::Set(set) => Self::of_set(set.iter().map(|member| Self::of_sequence([member]))),
            ValueRef::SortedSet(set) => {
                Self::of_set(set.iter().map(|it| Self::of_sequence([it.member, &(it.score + 0.0).to_le_bytes()])))
            }
            ValueRef::Hash(hash) => {
                Self::of_set(hash.iter().map(|it| Self::of_sequence([it.name, it.value, &times.of(it.deadline)])))
            }
            ValueRef::Stream(stream) => Self::of_stream(stream, times, now),
            ValueRef::Array(array) => {
                let elements = array.iter().map(|(index, value)| Self::of_sequence([&index.to_le_bytes(), value]));
                Self::of_sequence([&array.cursor.to_le_bytes()[..], &Self::of_set(elements).0])
            }
            ValueRef::Bloom(bloom) => {
                let mut digest = Self::default();
                bloom.encode(|piece| digest = Self::of_sequence([&digest.0, piece]));
                digest
            }
            ValueRef::Json(value) => Self::of_pieces(|add| value.digest(add)),
            ValueRef::VectorSet(value) => Self::of_pieces(|add| value.digest(add)),
            ValueRef::Suggestions(value) => Self::of_pieces(|add| value.digest(add)),
        };
        Self::of_sequence([entry.kind().name().as_bytes(), &contents.0, &times.of(entry.expiry())])
    }

    /// All zeros if there are no keys and no indexes. Everything must be held.
    pub fn of_keyspace(cx: &Context, times: Times) -> Self {
        let entries =
            cx.partitions().flat_map(|it| it.databases().flat_map(|db| it.entries(db).map(move |entry| (db, entry))));
        let keys = entries.map(|(db, entry)| {
            Self::of_sequence([&db.0.to_le_bytes(), entry.key(), &Self::of_value(entry, times, cx.now()).0])
        });
        Self::of_set(keys.chain(cx.engine.catalog().definitions().map(Self::of_sequence)))
    }

    pub fn hex(self) -> String {
        self.0.iter().map(|byte| format!("{byte:02x}")).collect()
    }
}
