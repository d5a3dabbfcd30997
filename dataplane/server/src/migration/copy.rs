//! Turns a snapshot into requests that build the same keys. A large value takes many small requests, so that it holds up
//! neither the target nor the target's replicas.

use std::io;

use redshank_engine::Snapshot;
use redshank_resp::{
    OwnedRequest, encode_request,
    number::{DoubleText, IntText},
};
use redshank_store::{
    DbIndex, Entry, HugeValue, Kind, Millis, Part, Piece, Slot, ValueRef,
    value::{
        FieldRef,
        stream::{Stream, StreamId},
    },
};

/// A value that takes more memory than this is sent in parts.
const LARGE: usize = 128 * 1024;
/// A request is ended at about this many bytes or this many arguments.
const REQUEST_BYTES: usize = 32 * 1024;
const REQUEST_ARGUMENTS: usize = 96;
const CHUNK: usize = 64 * 1024;

/// Gives `sink` the requests in chunks, each with the number of keys that are whole by its end.
pub fn write(snapshot: &mut Snapshot, sink: impl FnMut(&[u8], u64) -> io::Result<()>) -> io::Result<()> {
    let mut writer =
        Writer { sink, bytes: Vec::new(), open: <_>::default(), open_bytes: 0, run: None, db: None, keys: 0 };
    let (mut pieces, mut more) = (Vec::new(), true);
    while more || !pieces.is_empty() {
        more = more && snapshot.next(&mut pieces);
        for piece in std::mem::take(&mut pieces) {
            match piece {
                Piece::Whole { db, entry } => writer.entry(db, &entry)?,
                Piece::Huge(huge) => writer.huge(&huge, snapshot, &mut pieces)?,
            }
        }
    }
    writer.close()?;
    (writer.sink)(&writer.bytes, writer.keys)
}

struct Writer<S> {
    sink: S,
    bytes: Vec<u8>,
    /// A request that can take more arguments.
    open: OwnedRequest,
    open_bytes: usize,
    /// The slot of the open request, if that is an MSET.
    run: Option<Slot>,
    db: Option<DbIndex>,
    keys: u64,
}

impl<S: FnMut(&[u8], u64) -> io::Result<()>> Writer<S> {
    fn close(&mut self) -> io::Result<()> {
        if self.open.as_request().len() > 0 {
            encode_request(&mut self.bytes, self.open.as_request());
            self.open.clear();
            (self.open_bytes, self.run) = (0, None);
        }
        if self.bytes.len() >= CHUNK {
            (self.sink)(&self.bytes, self.keys)?;
            self.bytes.clear();
        }
        Ok(())
    }

    fn request(&mut self, arguments: &[&[u8]]) -> io::Result<()> {
        self.close()?;
        encode_request(&mut self.bytes, arguments.iter());
        Ok(())
    }

    /// Adds arguments to the open request, which if there is none begins with `head`.
    fn extend(&mut self, head: &[&[u8]], arguments: &[&[u8]]) -> io::Result<()> {
        if self.open.as_request().len() == 0 {
            head.iter().for_each(|argument| self.open.push(argument));
        }
        for argument in arguments {
            self.open.push(argument);
            self.open_bytes += argument.len();
        }
        let is_full = self.open_bytes >= REQUEST_BYTES || self.open.as_request().len() >= REQUEST_ARGUMENTS;
        if is_full { self.close() } else { Ok(()) }
    }

    fn select(&mut self, db: DbIndex) -> io::Result<()> {
        if self.db.replace(db) == Some(db) {
            return Ok(());
        }
        self.request(&[b"SELECT", IntText::new(db.0.into()).as_ref()])
    }

    fn entry(&mut self, db: DbIndex, entry: &Entry) -> io::Result<()> {
        self.select(db)?;
        let (key, instant) = (entry.key(), || IntText::new(entry.expiry().map_or(0, |expiry| expiry.0.max(1))));
        match entry.value() {
            value if entry.memory() > LARGE && entry.kind() != Kind::Bloom => {
                self.close()?;
                self.large(key, value)?;
                self.expire(key, entry.expiry())?;
            }
            ValueRef::String(value) if entry.expiry().is_none() => {
                let slot = Some(Slot::of(key));
                if self.run != slot {
                    self.close()?;
                    self.run = slot;
                }
                self.extend(&[b"MSET"], &[key, value])?;
            }
            ValueRef::String(value) => self.request(&[b"SET", key, value, b"PXAT", instant().as_ref()])?,
            value => {
                let payload = redshank_formats::dump(value, false)?;
                self.request(&[b"RESTORE", key, instant().as_ref(), &payload, b"ABSTTL"])?;
            }
        }
        self.keys += 1;
        Ok(())
    }

    fn expire(&mut self, key: &[u8], expiry: Option<Millis>) -> io::Result<()> {
        self.close()?;
        expiry.map_or(Ok(()), |expiry| self.request(&[b"PEXPIREAT", key, IntText::new(expiry.0).as_ref()]))
    }

    fn large(&mut self, key: &[u8], value: ValueRef) -> io::Result<()> {
        match value {
            ValueRef::String(bytes) => self.reserve(key, bytes.len()).and_then(|()| self.set_range(key, 0, bytes)),
            ValueRef::List(list) => list.iter().try_for_each(|element| self.extend(&[b"RPUSH", key], &[element])),
            ValueRef::Set(set) => set.iter().try_for_each(|member| self.extend(&[b"SADD", key], &[&member])),
            ValueRef::SortedSet(set) => set.iter().try_for_each(|it| self.scored(key, it.score, it.member)),
            ValueRef::Hash(hash) => hash.iter().try_for_each(|field| self.field(key, field)),
            ValueRef::Stream(stream) => self.stream(key, stream),
            ValueRef::Bloom(_) => Err(io::Error::other("a Bloom filter has no parts")),
        }
    }

    /// Makes the string whole at once, so that it is not copied again and again as it grows.
    fn reserve(&mut self, key: &[u8], len: usize) -> io::Result<()> {
        match len.checked_sub(1) {
            Some(last) => self.set_range(key, last, &[0]),
            None => self.request(&[b"SET", key, b""]),
        }
    }

    fn set_range(&mut self, key: &[u8], offset: usize, bytes: &[u8]) -> io::Result<()> {
        let mut parts = (offset as i64..).step_by(CHUNK).zip(bytes.chunks(CHUNK));
        parts.try_for_each(|(offset, part)| self.request(&[b"SETRANGE", key, IntText::new(offset).as_ref(), part]))
    }

    fn scored(&mut self, key: &[u8], score: f64, member: &[u8]) -> io::Result<()> {
        self.extend(&[b"ZADD", key], &[DoubleText::new(score).as_bytes(), member])
    }

    fn field(&mut self, key: &[u8], field: FieldRef) -> io::Result<()> {
        let Some(deadline) = field.deadline.map(|deadline| IntText::new(deadline.0)) else {
            return self.extend(&[b"HSET", key], &[field.name, field.value]);
        };
        self.request(&[b"HSETEX", key, b"PXAT", deadline.as_ref(), b"FIELDS", b"1", field.name, field.value])
    }

    /// Only an entry that exists can be claimed, so one that is pending and has been deleted gets a stand-in meanwhile.
    fn stream(&mut self, key: &[u8], Stream { entries, groups }: &Stream) -> io::Result<()> {
        let text = |id: StreamId| id.to_string().into_bytes();
        let pending = groups.values().flat_map(|group| group.pending().iter().map(|(id, _)| id));
        let mut gone: Vec<StreamId> = pending.filter(|&id| entries.get(id).is_none()).collect();
        gone.sort_unstable();
        gone.dedup();
        // It makes the key, even if there is no entry and no group.
        self.request(&[b"XGROUP", b"CREATE", key, b"", b"0", b"MKSTREAM"])?;
        self.request(&[b"XGROUP", b"DESTROY", key, b""])?;
        let mut missing = gone.iter().copied().peekable();
        for entry in entries.iter().map(Some).chain([None]) {
            while let Some(id) = missing.next_if(|&id| entry.is_none_or(|entry| id < entry.id)) {
                self.request(&[b"XADD", key, &text(id), b"", b""])?;
            }
            if let Some((entry, id)) = entry.map(|entry| (entry, text(entry.id))) {
                let fields = entry.fields().flat_map(<[_; 2]>::from);
                self.request(&[b"XADD", key, &id].into_iter().chain(fields).collect::<Vec<_>>())?;
            }
        }
        for (name, group) in groups {
            let read = group.entries_read.map_or("-1".into(), |read| read.to_string());
            self.request(&[b"XGROUP", b"CREATE", key, name, &text(group.last_id), b"ENTRIESREAD", read.as_bytes()])?;
            for consumer in group.consumers() {
                self.request(&[b"XGROUP", b"CREATECONSUMER", key, name, consumer.name()])?;
            }
            for (id, delivery) in group.pending().iter() {
                let (id, time, count) = (text(id), IntText::new(delivery.time.0), delivery.count.to_string());
                let claim = [b"XCLAIM", key, name, &delivery.consumer, b"0", &id, b"TIME", time.as_ref()];
                self.request(&[&claim[..], &[b"RETRYCOUNT", count.as_bytes(), b"FORCE", b"JUSTID"]].concat())?;
            }
        }
        // What the source deleted by trimming is trimmed, as XDEL would leave its mark in the highest deleted id.
        let (deleted, trimmed) = gone.split_at(gone.partition_point(|&id| id <= entries.max_deleted_id));
        deleted.iter().try_for_each(|&id| self.request(&[b"XDEL", key, &text(id)]))?;
        if !trimmed.is_empty() {
            self.request(&[b"XTRIM", key, b"MAXLEN", entries.len().to_string().as_bytes()])?;
        }
        let (last, added, highest) = (text(entries.last_id), entries.added.to_string(), text(entries.max_deleted_id));
        self.request(&[b"XSETID", key, &last, b"ENTRIESADDED", added.as_bytes(), b"MAXDELETEDID", &highest])
    }

    /// The keys that writers set aside meanwhile go out between its parts. Other huge values wait in `late`.
    fn huge(&mut self, huge: &HugeValue, snapshot: &mut Snapshot, late: &mut Vec<Piece>) -> io::Result<()> {
        let (key, mut part, mut aside, mut len, mut more) = (&*huge.key, Part::default(), Vec::new(), 0, true);
        self.select(huge.db)?;
        if huge.shape.kind == Kind::String {
            self.reserve(key, huge.shape.len)?;
        }
        while more {
            self.close()?;
            more = snapshot.read(huge, &mut part);
            self.set_range(key, len, &part.bytes)?;
            part.fields.iter().try_for_each(|field| match huge.shape.kind {
                Kind::Set => self.extend(&[b"SADD", key], &[field.name()]),
                Kind::SortedSet => self.scored(key, field.score(), field.name()),
                _ => self.field(key, field.into()),
            })?;
            self.close()?;
            len += part.bytes.len() + part.fields.len();
            snapshot.take_backlog(&mut aside);
            for piece in aside.drain(..) {
                match piece {
                    Piece::Whole { db, entry } => self.entry(db, &entry)?,
                    other => late.push(other),
                }
            }
            self.select(huge.db)?;
        }
        if len != huge.shape.len {
            return Err(io::Error::other("a large value changed size while it was being copied"));
        }
        self.keys += 1;
        self.expire(key, huge.expiry)
    }
}
