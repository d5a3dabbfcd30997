//! A command's arguments, taken from the front as the types that the handler wants.

use std::ops::{Deref, RangeInclusive};

use redshank_resp::{
    Request,
    number::{parse_double, parse_int},
};
use redshank_store::Key;

use crate::{Error, Result};

/// The arguments after the command's name. Taking one that is not there is a syntax error.
#[derive(Clone)]
pub struct Args<'a> {
    rest: Request<'a>,
    /// The keys that the dispatcher has hashed and the handler has not yet taken.
    hashed: &'a [Key<'a>],
}

/// An option's name in upper case, to match on: `match &*args.word()? { b"NX" => .. }`.
pub struct Word<'a> {
    upper: [u8; 32],
    /// As the client wrote it.
    pub raw: &'a [u8],
}

impl<'a> Word<'a> {
    pub fn new(raw: &'a [u8]) -> Self {
        let mut upper = [0; 32];
        upper.iter_mut().zip(raw).for_each(|(upper, byte)| *upper = byte.to_ascii_uppercase());
        Self { upper, raw }
    }
}

impl Deref for Word<'_> {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        self.upper.get(..self.raw.len()).unwrap_or(self.raw)
    }
}

impl<'a> Args<'a> {
    pub(crate) fn new(rest: Request<'a>, hashed: &'a [Key<'a>]) -> Self {
        Self { rest, hashed }
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.rest.len() == 0
    }

    /// The argument at `index` among those that remain.
    pub fn peek(&self, index: usize) -> Option<&'a [u8]> {
        self.rest.get(index)
    }

    #[inline]
    pub fn bytes(&mut self) -> Result<&'a [u8]> {
        self.rest.next().ok_or(Error::SYNTAX)
    }

    #[inline]
    pub fn key(&mut self) -> Result<Key<'a>> {
        let bytes = self.bytes()?;
        Ok(match self.hashed {
            [key, later @ ..] if std::ptr::eq(key.bytes(), bytes) => {
                self.hashed = later;
                *key
            }
            _ => Key::new(bytes),
        })
    }

    /// All that remain, as keys.
    pub fn keys(mut self) -> impl ExactSizeIterator<Item = Key<'a>> + Clone {
        (0..self.len()).map(move |_| self.key().expect("there is one for each index"))
    }

    /// All that remain, two at a time. An odd one at the end is dropped.
    pub fn pairs(mut self) -> impl ExactSizeIterator<Item = (&'a [u8], &'a [u8])> + Clone {
        (0..self.len() / 2).map(move |_| (self.next().unwrap_or_default(), self.next().unwrap_or_default()))
    }

    /// The next `count`, as arguments of their own.
    pub fn front(&mut self, count: usize) -> Result<Self> {
        Ok(Self { rest: self.rest.split_off_front(count).ok_or(Error::SYNTAX)?, hashed: self.hashed })
    }

    pub fn word(&mut self) -> Result<Word<'a>> {
        self.bytes().map(Word::new)
    }

    /// The next option, if any remains.
    #[inline]
    pub fn option(&mut self) -> Option<Word<'a>> {
        self.rest.next().map(Word::new)
    }

    /// Takes the next argument if it is `word`, in any case.
    pub fn accept(&mut self, word: &str) -> bool {
        self.peek(0).is_some_and(|next| next.eq_ignore_ascii_case(word.as_bytes())) && self.next().is_some()
    }

    #[inline]
    pub fn int(&mut self) -> Result<i64> {
        parse_int(self.bytes()?).ok_or(Error::NOT_AN_INTEGER)
    }

    /// An integer in a range, with the standard errors.
    pub fn int_in(&mut self, range: RangeInclusive<i64>) -> Result<i64> {
        let (value, min, max) = (self.int()?, range.start(), range.end());
        let outside = || Error::new(format_args!("value is out of range, value must between {min} and {max}"));
        range.contains(&value).then_some(value).ok_or_else(outside)
    }

    /// An integer in a range, with one error for anything else. `error` begins with its code.
    pub fn int_or(&mut self, range: RangeInclusive<i64>, error: &'static str) -> Result<i64> {
        parse_int(self.bytes()?).filter(|value| range.contains(value)).ok_or(Error::fixed(error))
    }

    /// An integer that is not negative.
    pub fn size(&mut self) -> Result<usize> {
        parse_int(self.bytes()?).and_then(|value| usize::try_from(value).ok()).ok_or(Error::NOT_POSITIVE)
    }

    #[inline]
    pub fn double(&mut self) -> Result<f64> {
        parse_double(self.bytes()?).ok_or(Error::NOT_A_FLOAT)
    }

    /// All that remain, as a request of their own.
    pub fn into_request(self) -> Request<'a> {
        self.rest
    }

    /// Fails if any remain.
    pub fn end(&self) -> Result {
        if self.is_empty() { Ok(()) } else { Err(Error::SYNTAX) }
    }
}

impl<'a> Iterator for Args<'a> {
    type Item = &'a [u8];

    #[inline]
    fn next(&mut self) -> Option<&'a [u8]> {
        self.rest.next()
    }

    #[inline]
    fn size_hint(&self) -> (usize, Option<usize>) {
        self.rest.size_hint()
    }
}

impl ExactSizeIterator for Args<'_> {}
