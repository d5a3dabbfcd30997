//! A request as a list of arguments that point into the buffer where they arrived.

use crate::reply::{write_bulk, write_header};

/// Where an argument lies, counted from the first byte of its request.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Span {
    pub start: usize,
    pub end: usize,
}

/// The arguments of one request, its command name first. Iterating takes them off the front.
#[derive(Clone, Debug, Default)]
pub struct Request<'a> {
    pub(crate) bytes: &'a [u8],
    pub(crate) spans: &'a [Span],
}

impl<'a> Request<'a> {
    /// The argument at `index`, among those that remain.
    #[inline]
    pub fn get(&self, index: usize) -> Option<&'a [u8]> {
        self.spans.get(index).map(|span| &self.bytes[span.start..span.end])
    }

    /// The bytes from the request's start to the end of its last argument's line.
    #[inline]
    pub fn size(&self) -> usize {
        self.spans.last().map_or(0, |span| span.end + 2)
    }

    /// Takes the first `count` arguments as a request of their own, if there are that many.
    pub fn split_off_front(&mut self, count: usize) -> Option<Self> {
        let (front, rest) = self.spans.split_at_checked(count)?;
        self.spans = rest;
        Some(Self { bytes: self.bytes, spans: front })
    }
}

impl<'a> Iterator for Request<'a> {
    type Item = &'a [u8];

    #[inline]
    fn next(&mut self) -> Option<&'a [u8]> {
        let first = self.get(0)?;
        self.spans = &self.spans[1..];
        Some(first)
    }

    #[inline]
    fn size_hint(&self) -> (usize, Option<usize>) {
        (self.spans.len(), Some(self.spans.len()))
    }
}

impl ExactSizeIterator for Request<'_> {}

/// A request that outlives its buffer, as one queued by MULTI does.
#[derive(Clone, Debug, Default)]
pub struct OwnedRequest {
    bytes: Vec<u8>,
    spans: Vec<Span>,
}

impl OwnedRequest {
    pub fn as_request(&self) -> Request<'_> {
        Request { bytes: &self.bytes, spans: &self.spans }
    }

    /// Adds an argument.
    #[inline]
    pub fn push(&mut self, argument: &[u8]) {
        let start = self.bytes.len();
        self.bytes.extend_from_slice(argument);
        self.spans.push(Span { start, end: self.bytes.len() });
    }

    pub fn clear(&mut self) {
        self.bytes.clear();
        self.spans.clear();
    }

    /// The memory that it holds, in bytes.
    pub fn size(&self) -> usize {
        self.bytes.capacity() + self.spans.capacity() * size_of::<Span>()
    }
}

impl<A: AsRef<[u8]>> FromIterator<A> for OwnedRequest {
    fn from_iter<I: IntoIterator<Item = A>>(arguments: I) -> Self {
        let mut owned = Self::default();
        arguments.into_iter().for_each(|argument| owned.push(argument.as_ref()));
        owned
    }
}

/// Appends a request in the form that clients send: an array of bulk strings.
pub fn encode_request<A: AsRef<[u8]>>(out: &mut Vec<u8>, arguments: impl ExactSizeIterator<Item = A>) {
    write_header(out, b'*', arguments.len());
    for argument in arguments {
        write_bulk(out, argument.as_ref());
    }
}
