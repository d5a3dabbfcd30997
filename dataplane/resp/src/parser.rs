//! Finds requests in a connection's input without copying them.
//!
//! Memory grows only with the bytes that have arrived, never with a declared length, and an argument is parsed once
//! however many reads its request takes.

use std::ops::Range;

use crate::{
    number::parse_int,
    request::{Request, Span},
    words,
};

/// The longest inline request, and the longest line that may declare a length.
const MAX_LINE: usize = 64 * 1024;
const MAX_ARGUMENTS: i64 = i32::MAX as i64;
const MAX_ARGUMENTS_BEFORE_AUTH: usize = 10;
const MAX_BULK_BEFORE_AUTH: usize = 16 * 1024;
/// A batch that has held more arguments than this gives the memory back.
const KEPT_SPANS: usize = 8192;

/// Input after which the next request cannot be found. The connection gets this error and is closed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ProtocolError {
    #[error("too big inline request")]
    InlineTooLong,
    #[error("unbalanced quotes in request")]
    UnbalancedQuotes,
    #[error("too big mbulk count string")]
    CountLineTooLong,
    #[error("invalid multibulk length")]
    InvalidCount,
    #[error("unauthenticated multibulk length")]
    CountBeforeAuth,
    #[error("too big bulk count string")]
    LengthLineTooLong,
    #[error("expected '$', got '{}'", char::from(*.0))]
    ExpectedBulk(u8),
    #[error("invalid bulk length")]
    InvalidLength,
    #[error("unauthenticated bulk length")]
    LengthBeforeAuth,
    #[error("invalid CRLF in request")]
    InvalidCrlf,
}

/// What one connection may send.
#[derive(Clone, Copy, Debug)]
pub struct Limits {
    /// The longest argument, in bytes.
    pub max_bulk: usize,
    /// Without this, only requests about the size of an AUTH are read.
    pub authenticated: bool,
    /// Without this, parsing stops at anything that is not an array.
    pub inline: bool,
}

/// Parsed requests. They refer to the input that they were found in.
#[derive(Debug, Default)]
pub struct Batch {
    spans: Vec<Span>,
    frames: Vec<Frame>,
    consumed: usize,
}

#[derive(Debug)]
struct Frame {
    start: usize,
    spans: Range<usize>,
}

impl Batch {
    pub fn len(&self) -> usize {
        self.frames.len()
    }

    pub fn is_empty(&self) -> bool {
        self.frames.is_empty()
    }

    /// How much of the input the requests took, with any blank lines around them.
    pub fn consumed(&self) -> usize {
        self.consumed
    }

    /// The offset in the input at which the request at `index` begins.
    pub fn start_of(&self, index: usize) -> usize {
        self.frames.get(index).map_or(self.consumed, |frame| frame.start)
    }

    /// The request at `index`. It has at least one argument.
    #[inline]
    pub fn request<'a>(&'a self, index: usize, input: &'a [u8]) -> Request<'a> {
        let frame = &self.frames[index];
        Request { bytes: &input[frame.start..], spans: &self.spans[frame.spans.clone()] }
    }

    pub fn clear(&mut self) {
        self.spans.clear();
        self.spans.shrink_to(KEPT_SPANS);
        self.frames.clear();
        self.consumed = 0;
    }
}

/// One connection's place in a request that has not fully arrived.
#[derive(Debug, Default)]
pub struct Parser {
    partial: Option<Partial>,
}

#[derive(Debug)]
struct Partial {
    spans: Vec<Span>,
    progress: Progress,
}

#[derive(Clone, Copy, Debug)]
struct Progress {
    offset: usize,
    missing: usize,
}

impl Parser {
    /// Fills `batch` with up to `most` requests from the start of `input`. The next call's input must begin
    /// [`Batch::consumed`] bytes further on.
    ///
    /// On an error, `batch` holds the requests that came before it. Inline requests are unquoted in place.
    pub fn parse(
        &mut self,
        input: &mut [u8],
        limits: Limits,
        most: usize,
        batch: &mut Batch,
    ) -> Result<(), ProtocolError> {
        batch.clear();
        while batch.len() < most {
            let (start, first_span) = (batch.consumed, batch.spans.len());
            let rest = &mut input[start..];
            let length = match rest.first() {
                Some(b'*')
                    if self.partial.is_none()
                        && let Some(length) = usual_array(rest, limits, &mut batch.spans) =>
                {
                    Some(length)
                }
                Some(b'*') => self.array(rest, limits, &mut batch.spans)?,
                Some(_) if limits.inline => inline(rest, &mut batch.spans)?,
                Some(_) | None => None,
            };
            let Some(length) = length else { break };
            batch.consumed += length;
            if batch.spans.len() > first_span {
                batch.frames.push(Frame { start, spans: first_span..batch.spans.len() });
            }
        }
        Ok(())
    }

    /// The memory held for the arguments of an unfinished request, in bytes.
    pub fn size(&self) -> usize {
        self.partial.as_ref().map_or(0, |partial| partial.spans.capacity() * size_of::<Span>())
    }

    #[inline(never)]
    fn array(&mut self, input: &[u8], limits: Limits, spans: &mut Vec<Span>) -> Result<Option<usize>, ProtocolError> {
        if let Some(partial) = &mut self.partial {
            if !arguments(input, limits, &mut partial.progress, &mut partial.spans)? {
                return Ok(None);
            }
            spans.append(&mut partial.spans);
            return Ok(self.partial.take().map(|partial| partial.progress.offset));
        }
        let Some(mut progress) = count(input, limits)? else { return Ok(None) };
        let first_span = spans.len();
        if arguments(input, limits, &mut progress, spans)? {
            return Ok(Some(progress.offset));
        }
        self.partial = Some(Partial { spans: spans.split_off(first_span), progress });
        Ok(None)
    }
}

/// Reads a request that is whole and well formed, and has no length of over three digits. It leaves any other alone.
#[inline(always)]
fn usual_array(input: &[u8], limits: Limits, spans: &mut Vec<Span>) -> Option<usize> {
    let (count, mut offset) = short_length(input, b'*').filter(|_| limits.authenticated)?;
    let first_span = spans.len();
    for _ in 0..count {
        let argument = input.get(offset..).and_then(|rest| short_length(rest, b'$')).and_then(|(length, line)| {
            let (start, end) = (offset + line, offset + line + length);
            (length <= limits.max_bulk && input.get(end..end + 2)? == b"\r\n").then_some(Span { start, end })
        });
        let Some(span) = argument else {
            spans.truncate(first_span);
            return None;
        };
        spans.push(span);
        offset = span.end + 2;
    }
    Some(offset)
}

/// The number on a line such as `$12`, and the line's length.
#[inline(always)]
fn short_length(input: &[u8], marker: u8) -> Option<(usize, usize)> {
    let digit = |byte: u8| usize::from(byte - b'0');
    match *input.first_chunk().filter(|line| line[0] == marker)? {
        [_, ones @ b'0'..=b'9', b'\r', b'\n', _, _] => Some((digit(ones), 4)),
        [_, tens @ b'1'..=b'9', ones @ b'0'..=b'9', b'\r', b'\n', _] => Some((digit(tens) * 10 + digit(ones), 5)),
        [_, hundreds @ b'1'..=b'9', tens @ b'0'..=b'9', ones @ b'0'..=b'9', b'\r', b'\n'] => {
            Some((digit(hundreds) * 100 + digit(tens) * 10 + digit(ones), 6))
        }
        _ => None,
    }
}

#[inline]
fn count(input: &[u8], limits: Limits) -> Result<Option<Progress>, ProtocolError> {
    let Some((count, offset)) = length_line(input, ProtocolError::CountLineTooLong)? else { return Ok(None) };
    let count = count.filter(|&count| count <= MAX_ARGUMENTS).ok_or(ProtocolError::InvalidCount)?;
    let missing = usize::try_from(count).unwrap_or(0);
    if !limits.authenticated && missing > MAX_ARGUMENTS_BEFORE_AUTH {
        return Err(ProtocolError::CountBeforeAuth);
    }
    Ok(Some(Progress { offset, missing }))
}

/// Reads as many of the missing arguments as have arrived, and tells whether that was all of them.
#[inline]
fn arguments(
    input: &[u8],
    limits: Limits,
    progress: &mut Progress,
    spans: &mut Vec<Span>,
) -> Result<bool, ProtocolError> {
    while progress.missing > 0 {
        let rest = &input[progress.offset..];
        let Some((length, line)) = length_line(rest, ProtocolError::LengthLineTooLong)? else { return Ok(false) };
        if rest[0] != b'$' {
            return Err(ProtocolError::ExpectedBulk(rest[0]));
        }
        let length = length.and_then(|length| usize::try_from(length).ok());
        let length = length.filter(|&length| length <= limits.max_bulk).ok_or(ProtocolError::InvalidLength)?;
        if !limits.authenticated && length > MAX_BULK_BEFORE_AUTH {
            return Err(ProtocolError::LengthBeforeAuth);
        }
        match rest[line..].get(length..length + 2) {
            None => return Ok(false),
            Some(b"\r\n") => {}
            Some(_) => return Err(ProtocolError::InvalidCrlf),
        }
        let start = progress.offset + line;
        spans.push(Span { start, end: start + length });
        *progress = Progress { offset: start + length + 2, missing: progress.missing - 1 };
    }
    Ok(true)
}

/// Reads a line such as `$12`, if it is whole. Gives its number, if it has one, and its length.
#[inline]
fn length_line(input: &[u8], too_long: ProtocolError) -> Result<Option<(Option<i64>, usize)>, ProtocolError> {
    let digit = |byte: u8| i64::from(byte - b'0');
    match *input {
        [b'$' | b'*', ones @ b'0'..=b'9', b'\r', b'\n', ..] => return Ok(Some((Some(digit(ones)), 4))),
        [b'$' | b'*', tens @ b'1'..=b'9', ones @ b'0'..=b'9', b'\r', b'\n', ..] => {
            return Ok(Some((Some(digit(tens) * 10 + digit(ones)), 5)));
        }
        _ => {}
    }
    let Some(end) = memchr::memchr(b'\r', input) else {
        return if input.len() > MAX_LINE { Err(too_long) } else { Ok(None) };
    };
    match input.get(end + 1) {
        None => Ok(None),
        Some(b'\n') => Ok(Some((input.get(1..end).and_then(parse_int), end + 2))),
        Some(_) => Err(ProtocolError::InvalidCrlf),
    }
}

fn inline(input: &mut [u8], spans: &mut Vec<Span>) -> Result<Option<usize>, ProtocolError> {
    let Some(end) = memchr::memchr(b'\n', input) else {
        return if input.len() > MAX_LINE { Err(ProtocolError::InlineTooLong) } else { Ok(None) };
    };
    let mut start = 0;
    for word in words::split(&input[..end]).map_err(|_| ProtocolError::UnbalancedQuotes)? {
        // Unquoting never lengthens a word, so the words fit in their line.
        let span = Span { start, end: start + word.len() };
        input[span.start..span.end].copy_from_slice(&word);
        spans.push(span);
        start = span.end;
    }
    Ok(Some(end + 1))
}
