//! The conditions on which a string is set or deleted, and the digest by which a client can name a long value.

use crate::{Origin, commands::prelude::*};

const DIGEST_DIGITS: usize = 16;

fn digest_of(value: &[u8]) -> String {
    format!("{:0DIGEST_DIGITS$x}", xxhash_rust::xxh3::xxh3_64(value))
}

/// The options IFEQ, IFNE, IFDEQ and IFDNE.
#[derive(Clone, Copy, PartialEq)]
pub struct Comparison {
    by_digest: bool,
    wants_equal: bool,
}

impl Comparison {
    const EQUAL: Self = Self { by_digest: false, wants_equal: true };

    pub fn named(word: &[u8]) -> Option<Self> {
        let index =
            ["IFEQ", "IFNE", "IFDEQ", "IFDNE"].iter().position(|it| word.eq_ignore_ascii_case(it.as_bytes()))?;
        Some(Self { by_digest: index >= 2, wants_equal: index % 2 == 0 })
    }

    /// A missing key equals nothing.
    fn holds(self, value: Option<&[u8]>, given: &[u8]) -> Result<bool> {
        let is_equal = match value {
            Some(_) if self.by_digest && given.len() != DIGEST_DIGITS => {
                return Err(Error::fixed("ERR must be exactly 16 hexadecimal characters"));
            }
            Some(value) if self.by_digest => given.eq_ignore_ascii_case(digest_of(value).as_bytes()),
            value => value == Some(given),
        };
        Ok(is_equal == self.wants_equal)
    }
}

/// What SET and MSETEX ask of a key.
#[derive(Clone, Copy, Default)]
pub struct Condition<'a> {
    must_exist: Option<bool>,
    comparison: Option<(Comparison, &'a [u8])>,
}

impl<'a> Condition<'a> {
    /// Valkey lets nothing follow IFEQ. Redis does, and logs such a request as it came.
    fn is_closed(self, cx: &Context) -> bool {
        matches!(self.comparison, Some((Comparison::EQUAL, _))) && cx.session.origin != Origin::Replay
    }

    /// Takes XX or NX.
    pub fn require(&mut self, must_exist: bool, cx: &Context) -> Result {
        let clashes = self.must_exist.replace(must_exist) == Some(!must_exist) || self.is_closed(cx);
        if clashes { Err(Error::SYNTAX) } else { Ok(()) }
    }

    pub fn compare(&mut self, comparison: Comparison, given: &'a [u8], cx: &Context) -> Result {
        let clashes = self.must_exist.is_some()
            || self.comparison.is_some_and(|(earlier, _)| earlier != comparison)
            || self.is_closed(cx);
        self.comparison = Some((comparison, given));
        if clashes { Err(Error::SYNTAX) } else { Ok(()) }
    }

    pub fn holds(self, cx: &mut Context, key: Key) -> Result<bool> {
        if self.must_exist.is_some_and(|must_exist| must_exist != cx.exists(key)) {
            return Ok(false);
        }
        self.comparison.map_or(Ok(true), |(comparison, given)| comparison.holds(cx.string(key)?, given))
    }
}

pub fn digest(cx: &mut Context, mut args: Args, out: &mut Reply) -> Result {
    out.bulk_or_null(cx.string(args.key()?)?.map(digest_of));
    Ok(())
}

pub fn delifeq(mut cx: Rewriter, mut args: Args, out: &mut Reply) -> Result<Effect> {
    let (key, expected) = (args.key()?, args.bytes()?);
    out.flag(cx.string(key)? == Some(expected) && cx.delete(key));
    Ok(cx.log(&[b"DEL", key.bytes()]))
}

pub fn delex(mut cx: Rewriter, mut args: Args, out: &mut Reply) -> Result<Effect> {
    let key = args.key()?;
    if !matches!(args.len(), 0 | 2) {
        return Err(cx.wrong_arity());
    }
    let holds = match (args.next().zip(args.next()), cx.inspect(key)) {
        (Some((word, given)), Some(entry)) => {
            let value = entry.as_string();
            let value = value.ok_or(Error::fixed("ERR Key should be of string type if conditions are specified"))?;
            let invalid = Error::fixed("ERR Invalid condition. Use IFEQ, IFNE, IFDEQ, or IFDNE");
            Comparison::named(word).ok_or(invalid)?.holds(Some(value), given)?
        }
        _ => true,
    };
    let lazily = cx.settings().lazyfree_lazy_user_del;
    out.flag(holds && cx.delete_as(key, Event::DEL, lazily));
    Ok(cx.log(&[b"DEL", key.bytes()]))
}

/// A comparison tells something of the value, so only then does ACL ask for read permission.
pub fn key_of_delex(request: &redshank_resp::Request, report: &mut dyn FnMut(usize, K)) {
    report(1, if request.len() > 2 { K::RW | K::ACCESS | K::DELETE } else { K::RM | K::DELETE });
}
