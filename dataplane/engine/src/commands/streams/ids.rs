//! Entry ids as clients write and read them.

use redshank_store::value::stream::StreamId;

use crate::commands::prelude::*;

const INVALID: Error = Error::fixed("ERR Invalid stream ID specified as stream command argument");
const MAX_TEXT: usize = 127;

/// An id as `ms-seq`.
pub struct Text {
    bytes: [u8; 41],
    len: usize,
}

impl Text {
    #[inline]
    pub fn of(id: StreamId) -> Self {
        let (mut text, mut ms, mut seq) =
            (Self { bytes: [b'-'; 41], len: 0 }, itoa::Buffer::new(), itoa::Buffer::new());
        let (ms, seq) = (ms.format(id.ms).as_bytes(), seq.format(id.seq).as_bytes());
        text.len = ms.len() + 1 + seq.len();
        text.bytes[..ms.len()].copy_from_slice(ms);
        text.bytes[ms.len() + 1..text.len].copy_from_slice(seq);
        text
    }
}

impl AsRef<[u8]> for Text {
    #[inline]
    fn as_ref(&self) -> &[u8] {
        &self.bytes[..self.len]
    }
}

fn number(text: &[u8]) -> Result<u64> {
    std::str::from_utf8(text).ok().and_then(|text| text.trim_ascii_start().parse().ok()).ok_or(INVALID)
}

fn with_default_seq(text: &[u8], seq: u64) -> Result<StreamId> {
    match text.iter().position(|byte| *byte == b'-') {
        _ if text.len() > MAX_TEXT => Err(INVALID),
        Some(dash) => Ok(StreamId { ms: number(&text[..dash])?, seq: number(&text[dash + 1..])? }),
        None => Ok(StreamId { ms: number(text)?, seq }),
    }
}

/// `ms-seq`, or `ms` for the first id of that millisecond.
pub fn exact(text: &[u8]) -> Result<StreamId> {
    with_default_seq(text, 0)
}

/// Also `-` and `+` for the lowest and highest id.
pub fn or_extreme(text: &[u8], seq: u64) -> Result<StreamId> {
    match text {
        b"-" => Ok(StreamId::MIN),
        b"+" => Ok(StreamId::MAX),
        _ => with_default_seq(text, seq),
    }
}

/// The first id of a range. After `(` the given one is left out.
pub fn range_start(text: &[u8]) -> Result<StreamId> {
    match text.strip_prefix(b"(") {
        Some(text) => exact(text)?.next().ok_or(Error::fixed("ERR invalid start ID for the interval")),
        None => or_extreme(text, 0),
    }
}

pub fn range_end(text: &[u8]) -> Result<StreamId> {
    match text.strip_prefix(b"(") {
        Some(text) => {
            with_default_seq(text, u64::MAX)?.previous().ok_or(Error::fixed("ERR invalid end ID for the interval"))
        }
        None => or_extreme(text, u64::MAX),
    }
}

/// The id that XADD is asked for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum NewId {
    Automatic,
    InMillisecond(u64),
    Exact(StreamId),
}

impl NewId {
    #[inline]
    pub fn parse(text: &[u8]) -> Result<Self> {
        match text {
            b"*" => Ok(Self::Automatic),
            [ms @ .., b'-', b'*'] => number(ms).map(Self::InMillisecond),
            _ => exact(text).map(Self::Exact),
        }
    }

    /// An id above `last`.
    #[inline]
    pub fn after(self, last: StreamId, now: u64) -> Result<StreamId> {
        const EXHAUSTED: Error =
            Error::fixed("ERR The stream has exhausted the last possible ID, unable to add more items");
        let next = last.next().ok_or(EXHAUSTED)?;
        let id = match self {
            Self::Automatic => next.max(StreamId { ms: now, seq: 0 }),
            Self::InMillisecond(ms) if ms == next.ms => next,
            Self::InMillisecond(ms) => StreamId { ms, seq: 0 },
            Self::Exact(id) => id,
        };
        (id > last).then_some(id).ok_or(TOO_LOW)
    }
}

pub const TOO_LOW: Error =
    Error::fixed("ERR The ID specified in XADD is equal or smaller than the target stream top item");
