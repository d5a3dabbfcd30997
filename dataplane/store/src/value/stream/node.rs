//! A run of a stream's entries in one buffer. Numbers are varints, and a string is its length and its bytes.
//!
//! ```text
//! the first entry's names | entries that were trimmed | entries
//! entry: ms after the base | seq | size of the rest | 2 * fields + whether it has those names | [name] value ...
//! ```

use std::ops::Range;

use super::StreamId;
use crate::{memory, value::varint};

#[derive(Clone)]
pub struct Node {
    bytes: Vec<u8>,
    names_end: usize,
    start: usize,
    base_ms: u64,
    /// The last id that was added, even if it has been removed.
    pub last: StreamId,
    pub len: usize,
    /// How many entries it has ever had.
    pub added: usize,
}

#[inline]
fn put_number(out: &mut Vec<u8>, number: usize) {
    let mut bytes = [0; 10];
    let len = varint::write(&mut bytes, number);
    out.extend_from_slice(&bytes[..len]);
}

#[inline]
fn put_string(out: &mut Vec<u8>, string: &[u8]) {
    put_number(out, string.len());
    out.extend_from_slice(string);
}

#[inline]
fn take_number(bytes: &mut &[u8]) -> Option<usize> {
    let (number, len) = varint::read(bytes.iter())?;
    *bytes = &bytes[len..];
    Some(number)
}

#[inline]
fn take_string<'a>(bytes: &mut &'a [u8]) -> Option<&'a [u8]> {
    let len = take_number(bytes)?;
    bytes.split_off(..len)
}

impl Node {
    /// A node that is ready for this entry, with room for `capacity` bytes.
    pub fn new<'a>(id: StreamId, names: impl Iterator<Item = &'a [u8]>, capacity: usize) -> Self {
        let mut bytes = Vec::with_capacity(capacity);
        names.for_each(|name| put_string(&mut bytes, name));
        Self { names_end: bytes.len(), start: bytes.len(), bytes, base_ms: id.ms, last: id, len: 0, added: 0 }
    }

    pub fn size(&self) -> usize {
        self.bytes.len()
    }

    pub fn memory(&self) -> usize {
        /// The node, its reference counts and its place in the deque.
        const OVERHEAD: usize = size_of::<Node>() + 24;
        OVERHEAD + self.bytes.capacity()
    }

    /// Gives back the room for more entries.
    pub fn seal(&mut self) {
        if memory::rounded(self.bytes.len()) < self.bytes.capacity() {
            self.bytes = self.bytes.clone();
        }
    }

    pub fn push<'a>(&mut self, id: StreamId, fields: impl Iterator<Item = (&'a [u8], &'a [u8])> + Clone) {
        let mut names = &self.bytes[..self.names_end];
        let shares_names = fields.clone().all(|(name, _)| take_string(&mut names) == Some(name)) && names.is_empty();
        let size_of = |string: &[u8]| varint::len(string.len()) + string.len();
        let (count, size) = fields.clone().fold((0, 0), |(count, size), (name, value)| {
            (count + 1, size + size_of(value) + if shares_names { 0 } else { size_of(name) })
        });
        let shape = 2 * count + usize::from(shares_names);
        let header = [(id.ms - self.base_ms) as usize, id.seq as usize, varint::len(shape) + size, shape];
        self.bytes.reserve(header.iter().map(|number| varint::len(*number)).sum::<usize>() + size);
        header.into_iter().for_each(|number| put_number(&mut self.bytes, number));
        for (name, value) in fields {
            if !shares_names {
                put_string(&mut self.bytes, name);
            }
            put_string(&mut self.bytes, value);
        }
        (self.last, self.len, self.added) = (id, self.len + 1, self.added + 1);
    }

    #[inline]
    pub fn iter(&self) -> NodeEntries<'_> {
        NodeEntries { names: &self.bytes[..self.names_end], rest: &self.bytes[self.start..], base_ms: self.base_ms }
    }

    /// Removes the entries at these indexes, which must exist.
    pub fn remove(&mut self, indexes: Range<usize>) {
        let mut entries = self.iter();
        let mut skip = |count| {
            entries.by_ref().take(count).for_each(drop);
            self.bytes.len() - entries.rest.len()
        };
        let (start, end) = (skip(indexes.start), skip(indexes.len()));
        self.len -= indexes.len();
        if indexes.start > 0 {
            self.bytes.drain(start..end);
        } else if end - self.names_end > self.bytes.len() / 2 {
            self.bytes.drain(self.names_end..end);
            self.start = self.names_end;
        } else {
            self.start = end;
        }
    }
}

#[derive(Clone, Default)]
pub struct NodeEntries<'a> {
    names: &'a [u8],
    rest: &'a [u8],
    base_ms: u64,
}

impl<'a> Iterator for NodeEntries<'a> {
    type Item = StreamEntry<'a>;

    #[inline]
    fn next(&mut self) -> Option<StreamEntry<'a>> {
        let (ms, seq) = (take_number(&mut self.rest)? as u64, take_number(&mut self.rest)? as u64);
        let id = StreamId { ms: self.base_ms + ms, seq };
        Some(StreamEntry { id, names: self.names, body: take_string(&mut self.rest)? })
    }
}

#[derive(Clone, Copy)]
pub struct StreamEntry<'a> {
    pub id: StreamId,
    names: &'a [u8],
    body: &'a [u8],
}

impl<'a> StreamEntry<'a> {
    /// The names and values, as they were given.
    #[inline]
    pub fn fields(self) -> impl ExactSizeIterator<Item = (&'a [u8], &'a [u8])> + Clone {
        let Self { mut names, mut body, .. } = self;
        let shape = take_number(&mut body).unwrap_or_default();
        (0..shape / 2).map(move |_| {
            let name = take_string(if shape % 2 == 1 { &mut names } else { &mut body });
            (name.unwrap_or_default(), take_string(&mut body).unwrap_or_default())
        })
    }
}
