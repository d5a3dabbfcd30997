//! A connection's input and output. It has buffers only while they hold something, and otherwise lends them to the
//! next connection of its worker, so an idle one costs little and a busy one finds them in the cache.

use std::{
    cell::Cell,
    io::{self, IoSlice},
    pin::Pin,
    task::{Context, Poll, ready},
};

use redshank_resp::{Batch, Limits, Parser, ProtocolError, Reply};
use tokio::io::AsyncWrite;

use super::{Stream, queue::Queue};

const READ_SIZE: usize = 32 * 1024;
/// After a read that filled the buffer.
const LARGE_READ_SIZE: usize = 256 * 1024;
/// A buffer that has grown past this is freed once it is empty.
const KEPT: usize = 1024 * 1024;
/// How many requests are parsed ahead of running them.
const PARSED_AHEAD: usize = 128;

thread_local! {
    static SPARE_INPUT: Cell<Option<Box<Requests>>> = const { Cell::new(None) };
    static SPARE_OUTPUT: Cell<Vec<u8>> = const { Cell::new(Vec::new()) };
}

/// Bytes that have been read, and the requests found in them.
#[derive(Default)]
pub struct Requests {
    bytes: Vec<u8>,
    /// Where the input of `batch` begins.
    start: usize,
    batch: Batch,
    /// The first request of the batch that has not run.
    next: usize,
    /// Parsing has stopped at an unfinished request, and nothing has been read since.
    is_starved: bool,
    /// The last read took all the room that there was.
    was_filled: bool,
    /// What follows the batch.
    error: Option<ProtocolError>,
}

impl Requests {
    /// The batch, its input and the index of its next request.
    #[inline]
    pub fn parts(&mut self) -> (&Batch, &[u8], &mut usize) {
        (&self.batch, &self.bytes[self.start..], &mut self.next)
    }
}

#[derive(Default)]
pub struct Input {
    parser: Parser,
    requests: Option<Box<Requests>>,
}

impl Input {
    /// The bytes that it holds for requests which have not run.
    #[inline]
    pub fn size(&self) -> usize {
        self.requests.as_ref().map_or(0, |it| it.bytes.len() - it.start - it.batch.start_of(it.next))
            + self.parser.size()
    }

    /// Reads once. No bytes means that the peer has closed its side.
    #[inline]
    pub fn poll_read(&mut self, cx: &mut Context, stream: &mut Stream) -> Poll<io::Result<usize>> {
        let it = self.requests.get_or_insert_with(|| SPARE_INPUT.take().unwrap_or_default());
        if it.next == it.batch.len() {
            it.bytes.drain(..it.start + it.batch.consumed());
            it.batch.clear();
            (it.start, it.next) = (0, 0);
        }
        let size = if it.was_filled { LARGE_READ_SIZE } else { READ_SIZE };
        if it.bytes.capacity() - it.bytes.len() < size / 2 {
            it.bytes.reserve_exact(size.max(it.bytes.len()));
        }
        let read = ready!(tokio_util::io::poll_read_buf(Pin::new(stream), cx, &mut it.bytes));
        (it.is_starved, it.was_filled) = (false, it.bytes.len() == it.bytes.capacity());
        Poll::Ready(read)
    }

    /// Some requests that have not run, if there are any. An error comes after the requests before it.
    #[inline]
    pub fn ready(&mut self, limits: impl FnOnce() -> Limits) -> Result<Option<&mut Requests>, ProtocolError> {
        let Some(it) = self.requests.as_deref_mut() else { return Ok(None) };
        if it.next == it.batch.len() && it.error.is_none() && !it.is_starved {
            let limits = limits();
            // The next request may be an AUTH, which lifts the limits on the one after it.
            let most = if limits.authenticated { PARSED_AHEAD } else { 1 };
            (it.start, it.next) = (it.start + it.batch.consumed(), 0);
            it.error = self.parser.parse(&mut it.bytes[it.start..], limits, most, &mut it.batch).err();
            it.is_starved = it.batch.len() < most;
        }
        if it.next < it.batch.len() { Ok(Some(it)) } else { it.error.map_or(Ok(None), Err) }
    }

    /// Lends the buffers to the worker, if they are empty.
    #[inline]
    pub fn release(&mut self) {
        if self.size() == 0
            && let Some(mut spare) = self.requests.take_if(|it| it.error.is_none())
            && spare.bytes.capacity() <= KEPT
        {
            spare.bytes.clear();
            spare.batch.clear();
            (spare.start, spare.next) = (0, 0);
            SPARE_INPUT.set(Some(spare));
        }
    }
}

#[derive(Default)]
pub struct Output {
    /// Replies from before those in `reply`.
    queue: Queue,
    reply: Reply,
    has_buffer: bool,
}

impl Output {
    #[inline]
    pub fn reply(&mut self) -> &mut Reply {
        if !std::mem::replace(&mut self.has_buffer, true) {
            self.reply.swap_buffer(&mut SPARE_OUTPUT.take());
            self.reply.allow_borrowing();
        }
        &mut self.reply
    }

    #[inline]
    pub fn unsent(&self) -> usize {
        self.queue.len() + self.reply.len()
    }

    /// How much of that is values which the keyspace has lent.
    #[inline]
    pub fn lent(&self) -> usize {
        self.queue.lent()
    }

    /// Writes until nothing is left or the socket is full. `wrote` is told the size of each write.
    #[inline]
    pub fn poll_flush(
        &mut self,
        cx: &mut Context,
        stream: &mut Stream,
        mut wrote: impl FnMut(usize),
    ) -> Poll<io::Result<()>> {
        if self.queue.len() > 0 || self.reply.has_borrowed() {
            return self.poll_flush_parts(cx, stream, &mut wrote);
        }
        let mut sent = 0;
        while sent < self.reply.len() {
            let Poll::Ready(written) = Pin::new(&mut *stream).poll_write(cx, &self.reply.as_bytes()[sent..])? else {
                self.queue.take(&mut self.reply, sent);
                return Poll::Pending;
            };
            wrote(written);
            sent += written;
        }
        self.reply.truncate(0);
        Pin::new(stream).poll_flush(cx)
    }

    /// The socket takes large values from where they lie.
    fn poll_flush_parts(
        &mut self,
        cx: &mut Context,
        stream: &mut Stream,
        wrote: &mut dyn FnMut(usize),
    ) -> Poll<io::Result<()>> {
        let mut sent = 0;
        if self.queue.len() == 0 {
            let parts = Vec::from_iter(self.reply.parts().map(IoSlice::new));
            if let Poll::Ready(written) = Pin::new(&mut *stream).poll_write_vectored(cx, &parts)? {
                wrote(written);
                sent = written;
            }
        }
        self.queue.take(&mut self.reply, sent);
        while self.queue.len() > 0 {
            let written = ready!(Pin::new(&mut *stream).poll_write_vectored(cx, &self.queue.front()))?;
            wrote(written);
            self.queue.advance(written);
        }
        Pin::new(stream).poll_flush(cx)
    }

    /// Lends the buffer to the worker, if it is empty.
    #[inline]
    pub fn release(&mut self) {
        if self.has_buffer && self.reply.is_empty() {
            let mut spare = Vec::new();
            self.reply.swap_buffer(&mut spare);
            self.has_buffer = false;
            if spare.capacity() <= KEPT {
                SPARE_OUTPUT.set(spare);
            }
        }
    }
}
