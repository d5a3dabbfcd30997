//! What lists and sorted sets share for popping from the first of several keys, and for waiting until there is one.

use std::time::Duration;

use redshank_store::value::{End, Stored};

use super::prelude::*;

/// The words for the front and the back.
pub type EndWords = [&'static str; 2];

pub fn end(args: &mut Args, [front, back]: EndWords) -> Result<End> {
    match () {
        () if args.accept(front) => Ok(End::Front),
        () if args.accept(back) => Ok(End::Back),
        () => Err(Error::SYNTAX),
    }
}

pub struct MultiPop<'a> {
    keys: Args<'a>,
    pub end: End,
    pub count: usize,
    /// Whether it waits, and if so for how long.
    wait: Option<Option<Duration>>,
}

impl<'a> MultiPop<'a> {
    /// Reads `key... timeout`.
    pub fn read_plain(cx: &Context, mut args: Args<'a>, end: End) -> Result<Self> {
        Ok(Self { keys: args.front(args.len() - 1)?, end, count: 1, wait: Some(args.timeout_in_seconds(cx)?) })
    }

    /// Reads `[timeout] numkeys key... end [COUNT count]`.
    pub fn read_counted(cx: &Context, mut args: Args<'a>, words: EndWords, blocking: bool) -> Result<Self> {
        let mut timeout = args.front(usize::from(blocking))?;
        let keys = args.int_or(1..=i64::MAX, "ERR numkeys should be greater than 0")?;
        let (keys, end) = (args.front(keys as usize)?, end(&mut args, words)?);
        let count = match args.accept("COUNT") {
            true => args.int_or(1..=i64::MAX, "ERR count should be greater than 0")? as usize,
            false => 1,
        };
        args.end()?;
        Ok(Self { keys, end, count, wait: blocking.then(|| timeout.timeout_in_seconds(cx)).transpose()? })
    }

    /// The first key that exists. If there is none, the client has been answered or is waiting.
    pub fn find<T: Stored>(&self, cx: &mut Context, out: &mut Reply) -> Result<Option<Key<'a>>> {
        for key in self.keys.clone().keys() {
            if cx.read::<T>(key)?.is_some() {
                return Ok(Some(key));
            }
        }
        match self.wait {
            Some(timeout) if cx.can_block() => _ = cx.block(self.keys.clone().keys(), T::KIND, timeout),
            _ => out.null_array(),
        }
        Ok(None)
    }
}
