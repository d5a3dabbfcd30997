//! A run of a stream's entries in one buffer. Numbers are varints, and a string is its length and its bytes.
//!
//! ```text
//! the first entry's names | entries that were trimmed | entries
//! entry: ms after the base | seq | size of the rest | 2 * fields + whether it has those names | [name] value ...
//! ```

use std::ops::Range;

use super::StreamId;
use crate::{memory, value::varint};

#[derive(Clone, Default)]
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
fn put_string(out: &mut Vec<u8>, string: &[u8]) {
    varint::push(out, string.len());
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
        header.into_iter().for_each(|number| varint::push(&mut self.bytes, number));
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

/// Makes one node after another, a string at a time, as a file gives them.
#[derive(Default)]
pub struct NodeBuilder {
    node: Node,
    first: StreamId,
    /// Where the size of the last entry goes.
    size_at: usize,
}

impl NodeBuilder {
    /// Begins a node. The strings that come before its first entry are the names that entries can share.
    pub fn start(&mut self) {
        self.node.bytes.clear();
        self.node.len = 0;
    }

    #[inline]
    pub fn push(&mut self, string: &[u8]) {
        put_string(&mut self.node.bytes, string);
    }

    /// Begins an entry, unless its id is not above the one before. A value must follow for each field, and before each
    /// value its name, unless the entry has exactly the shared names.
    #[inline]
    #[must_use]
    pub fn begin_entry(&mut self, id: StreamId, fields: usize, shares_names: bool) -> bool {
        if self.node.len == 0 {
            (self.first, self.node.base_ms, self.node.names_end) = (id, id.ms, self.node.bytes.len());
        } else if id <= self.node.last {
            return false;
        } else {
            self.end_entry();
        }
        let Node { bytes, base_ms, last, len, .. } = &mut self.node;
        varint::push(bytes, (id.ms - *base_ms) as usize);
        varint::push(bytes, id.seq as usize);
        self.size_at = bytes.len();
        bytes.push(0);
        varint::push(bytes, 2 * fields + usize::from(shares_names));
        (*last, *len) = (id, *len + 1);
        true
    }

    #[inline]
    fn end_entry(&mut self) {
        varint::fill_in_length(&mut self.node.bytes, self.size_at);
    }

    /// The node and its first id, unless it has no entry.
    pub(super) fn finish(&mut self) -> Option<(StreamId, Node)> {
        (self.node.len > 0).then(|| self.end_entry())?;
        let node = Node { start: self.node.names_end, added: self.node.len, ..self.node.clone() };
        self.start();
        Some((self.first, node))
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
