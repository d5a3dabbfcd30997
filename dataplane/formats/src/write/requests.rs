//! Turns a snapshot into requests that build the same keys. A large value takes many small requests, so that it holds up
//! neither the target nor the target's replicas.

use std::io;

use redshank_resp::{
    OwnedRequest, encode_request,
    number::{DoubleText, IntText},
};
use redshank_store::{
    Charge, DbIndex, Entry, HugeValue, Kind, Millis, Partition, Shape, Slot, Snapshot, ValueRef,
    value::{
        Array, FieldRef,
        stream::{Producers, Stream, StreamId},
    },
};

use super::items::{self, Item};
use super::walk::{Encoder, walk};

/// A value that takes more memory than this is sent in parts.
const LARGE: usize = 128 * 1024;
/// A request is ended at about this many bytes or this many arguments.
const REQUEST_BYTES: usize = 32 * 1024;
const REQUEST_ARGUMENTS: usize = 96;
const CHUNK: usize = 64 * 1024;

/// Gives `sink` the requests in chunks, each with the number of keys that are whole by its end.
pub fn write_requests<P: AsMut<Partition>>(
    snapshot: &mut Snapshot<P>,
    sink: impl FnMut(&[u8], u64) -> io::Result<()>,
) -> io::Result<()> {
    let charge = snapshot.charge();
    let mut writer =
        Writer { sink, bytes: Vec::new(), charge, open: <_>::default(), open_bytes: 0, run: None, db: None, keys: 0 };
    walk(snapshot, &mut writer)?;
    writer.close()?;
    (writer.sink)(&writer.bytes, writer.keys)
}

/// The same for one key, in chunks of whole requests. They must run in `db`, where the key must not exist.
pub fn write_key_requests(
    db: DbIndex,
    entry: &Entry,
    charge: Charge,
    mut sink: impl FnMut(&[u8]) -> io::Result<()>,
) -> io::Result<()> {
    let (sink, open) = (|bytes: &[u8], _| sink(bytes), OwnedRequest::default());
    let mut writer = Writer { sink, bytes: Vec::new(), charge, open, open_bytes: 0, run: None, db: Some(db), keys: 0 };
    writer.entry(db, entry)?;
    writer.close()?;
    (writer.sink)(&writer.bytes, writer.keys)
}

/// Encodes a request at the end of a buffer that `charge` pays for.
pub fn append_request<'a>(
    buffer: &mut Vec<u8>,
    charge: &Charge,
    arguments: impl ExactSizeIterator<Item = &'a [u8]> + Clone,
) {
    const AROUND_ARGUMENT: usize = 16;
    charge.reserve(buffer, arguments.clone().fold(AROUND_ARGUMENT, |sum, it| sum + it.len() + AROUND_ARGUMENT));
    encode_request(buffer, arguments);
}

struct Writer<S> {
    sink: S,
    bytes: Vec<u8>,
    /// For `bytes`.
    charge: Charge,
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
            append_request(&mut self.bytes, &self.charge, self.open.as_request());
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
        append_request(&mut self.bytes, &self.charge, arguments.iter().copied());
        Ok(())
    }

    /// Adds arguments to the open request, which if there is none begins with `head`.
    fn extend(&mut self, head: &[&[u8]], arguments: &[&[u8]]) -> io::Result<()> {
        if arguments.iter().any(|argument| argument.len() > REQUEST_BYTES) {
            return self.request(&[head, arguments].concat());
        }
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

    fn expire(&mut self, key: &[u8], expiry: Option<Millis>) -> io::Result<()> {
        self.close()?;
        expiry.map_or(Ok(()), |expiry| self.request(&[b"PEXPIREAT", key, IntText::new(expiry.0).as_ref()]))
    }

    fn large(&mut self, key: &[u8], value: ValueRef) -> io::Result<()> {
        if let ValueRef::Stream(stream) = value {
            return self.stream(key, stream);
        }
        if let ValueRef::Array(array) = value {
            return self.array(key, array);
        }
        let mut offset = 0;
        self.prepare(key, items::shape_of(value))?;
        items::of_value(value, |item| self.add(key, &mut offset, item))
    }

    fn array(&mut self, key: &[u8], array: &Array) -> io::Result<()> {
        let mut digits = itoa::Buffer::new();
        for (index, value) in array.iter() {
            self.extend(&[b"ARMSET", key], &[digits.format(index).as_bytes(), value])?;
        }
        self.request(&[b"ARSEEK", key, digits.format(array.cursor).as_bytes()])
    }

    /// `offset` is how much of a string has been sent.
    fn add(&mut self, key: &[u8], offset: &mut usize, item: Item) -> io::Result<()> {
        match item {
            Item::Bytes(bytes) => self.set_range(key, std::mem::replace(offset, *offset + bytes.len()), bytes),
            Item::Element(element) => self.extend(&[b"RPUSH", key], &[element]),
            Item::Member(member) => self.extend(&[b"SADD", key], &[member]),
            Item::Scored(member, score) => self.extend(&[b"ZADD", key], &[DoubleText::new(score).as_bytes(), member]),
            Item::Field(field) => self.field(key, field),
        }
    }

    /// Makes a string whole at once, so that it is not copied again and again as it grows.
    fn prepare(&mut self, key: &[u8], shape: Shape) -> io::Result<()> {
        match shape.len.checked_sub(1) {
            _ if shape.kind != Kind::String => Ok(()),
            Some(last) => self.set_range(key, last, &[0]),
            None => self.request(&[b"SET", key, b""]),
        }
    }

    fn set_range(&mut self, key: &[u8], offset: usize, bytes: &[u8]) -> io::Result<()> {
        let mut parts = (offset as i64..).step_by(CHUNK).zip(bytes.chunks(CHUNK));
        parts.try_for_each(|(offset, part)| self.request(&[b"SETRANGE", key, IntText::new(offset).as_ref(), part]))
    }

    fn field(&mut self, key: &[u8], field: FieldRef) -> io::Result<()> {
        let Some(deadline) = field.deadline.map(|deadline| IntText::new(deadline.0)) else {
            return self.extend(&[b"HSET", key], &[field.name, field.value]);
        };
        self.request(&[b"HSETEX", key, b"PXAT", deadline.as_ref(), b"FIELDS", b"1", field.name, field.value])
    }

    /// Only an entry that exists can be claimed, so one that is pending and has been deleted gets a stand-in meanwhile.
    fn stream(&mut self, key: &[u8], stream: &Stream) -> io::Result<()> {
        let Stream { entries, groups, .. } = stream;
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
            for (id, delivery) in group.released() {
                let (id, count) = (text(id), delivery.count.to_string());
                let options = [&b"RETRYCOUNT"[..], count.as_bytes(), b"FORCE"];
                self.request(&[&[b"XNACK", key, name, b"FAIL", b"IDS", b"1", &id][..], &options].concat())?;
            }
            for (id, delivery) in group.pending().iter().filter(|(_, delivery)| !delivery.is_released()) {
                let (id, time, count) = (text(id), IntText::new(delivery.time.0), delivery.count.to_string());
                let claim = [b"XCLAIM", key, name, &delivery.consumer, b"0", &id, b"TIME", time.as_ref()];
                self.request(&[&claim[..], &[b"RETRYCOUNT", count.as_bytes(), b"FORCE", b"JUSTID"]].concat())?;
            }
        }
        if let Some(producers) = stream.producers().filter(|producers| producers.has_state()) {
            self.producers(key, producers)?;
        }
        // Those before the first entry are trimmed, as XDEL would leave its mark in the highest deleted id.
        let first = entries.iter().next().map(|entry| entry.id);
        let (trimmed, deleted) = gone.split_at(gone.partition_point(|&id| first.is_none_or(|first| id < first)));
        deleted.iter().try_for_each(|&id| self.request(&[b"XDEL", key, &text(id)]))?;
        if !trimmed.is_empty() {
            self.request(&[b"XTRIM", key, b"MAXLEN", entries.len().to_string().as_bytes()])?;
        }
        let (last, added, highest) = (text(entries.last_id), entries.added.to_string(), text(entries.max_deleted_id));
        self.request(&[b"XSETID", key, &last, b"ENTRIESADDED", added.as_bytes(), b"MAXDELETEDID", &highest])
    }

    /// A replay takes the record of an entry that is gone, so that needs no stand-in.
    fn producers(&mut self, key: &[u8], producers: &Producers) -> io::Result<()> {
        let [seconds, size] = [producers.window().seconds, producers.window().size].map(|it| IntText::new(it.into()));
        self.request(&[b"XCFGSET", key, b"IDMP-DURATION", seconds.as_ref(), b"IDMP-MAXSIZE", size.as_ref()])?;
        for producer in producers.iter() {
            for (message, entry) in producer.records() {
                self.request(&[b"XIDMPRECORD", key, producer.name(), message, entry.to_string().as_bytes()])?;
            }
        }
        Ok(())
    }
}

impl<S: FnMut(&[u8], u64) -> io::Result<()>> Encoder for Writer<S> {
    /// How much of a string has been sent.
    type Open = usize;

    fn entry(&mut self, db: DbIndex, entry: &Entry) -> io::Result<()> {
        self.select(db)?;
        let (key, instant) = (entry.key(), || IntText::new(entry.expiry().map_or(0, |expiry| expiry.0.max(1))));
        match entry.value() {
            value if entry.memory() > LARGE && super::values::tag_of(value) != crate::layout::tag::MODULE => {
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
                // A buffer that doubles can take three times what it ends with.
                let charge = self.charge.another();
                charge.set(3 * entry.memory());
                let payload = crate::dump(value, false)?;
                charge.set(payload.capacity());
                self.request(&[b"RESTORE", key, instant().as_ref(), &payload, b"ABSTTL"])?;
            }
        }
        self.keys += 1;
        Ok(())
    }

    fn begin_huge(&mut self, huge: &HugeValue) -> io::Result<usize> {
        self.close()?;
        self.select(huge.db)?;
        self.prepare(&huge.key, huge.shape).map(|()| 0)
    }

    fn item(&mut self, huge: &HugeValue, offset: &mut usize, item: Item) -> io::Result<()> {
        self.add(&huge.key, offset, item)
    }

    fn interject(&mut self, huge: &HugeValue, _: &mut usize, db: DbIndex, entry: &Entry) -> io::Result<()> {
        self.close()?;
        self.entry(db, entry)?;
        self.close()?;
        self.select(huge.db)
    }

    fn end_huge(&mut self, huge: &HugeValue, _: usize) -> io::Result<()> {
        self.keys += 1;
        self.expire(&huge.key, huge.expiry)
    }
}
