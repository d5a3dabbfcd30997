//! Reads the text of a query piece by piece. What a piece means depends on where it is, so the parser asks for each.

use std::{borrow::Cow, collections::BTreeMap};

use super::parser::too_much;
use crate::{
    Error, Result,
    error::shown,
    text::{self, is_word_byte},
};

const MOST_SUBSTITUTED: usize = 8 << 20;

/// The names and values of PARAMS.
pub type Parameters<'a> = BTreeMap<&'a [u8], &'a [u8]>;

pub struct Scanner<'a> {
    text: &'a [u8],
    pub at: usize,
    /// The first dialect has none.
    parameters: Option<&'a Parameters<'a>>,
    /// The bytes of their values, counted at each use.
    substituted: usize,
}

impl<'a> Scanner<'a> {
    pub fn new(text: &'a [u8], parameters: Option<&'a Parameters<'a>>) -> Self {
        Self { text, at: 0, parameters, substituted: 0 }
    }

    pub fn rest(&self) -> &'a [u8] {
        &self.text[self.at..]
    }

    pub fn error(&self) -> Error {
        let near = if self.rest().is_empty() { &self.text[self.at.saturating_sub(16)..] } else { self.rest() };
        Error::new(format_args!("Syntax error at offset {} near {}", self.at, shown(&near[..near.len().min(16)])))
    }

    fn skip_spaces(&mut self) {
        self.at = self.text.len() - self.rest().trim_ascii_start().len();
    }

    /// Passes over spaces and the punctuation that means nothing, and gives the next byte.
    pub fn peek(&mut self) -> Option<u8> {
        loop {
            match *self.rest() {
                [] => return None,
                [byte @ b'\\', _, ..] | [byte @ b'=', b'>', ..] => return Some(byte),
                [b'\'', ..] if self.parameters.is_some() && self.closing_quote().is_some() => return Some(b'\''),
                [byte, ..] if is_word_byte(byte) || b"()|-~*%@:{}[]\"$;".contains(&byte) => return Some(byte),
                _ => self.at += 1,
            }
        }
    }

    /// Takes a symbol that comes after any spaces.
    pub fn accept(&mut self, symbol: &str) -> bool {
        let start = self.at;
        self.skip_spaces();
        self.accept_here(symbol) || {
            self.at = start;
            false
        }
    }

    /// Takes a symbol that comes at once.
    pub fn accept_here(&mut self, symbol: &str) -> bool {
        let is_there = self.rest().starts_with(symbol.as_bytes());
        self.at += if is_there { symbol.len() } else { 0 };
        is_there
    }

    pub fn expect(&mut self, symbol: &str) -> Result {
        if self.accept(symbol) { Ok(()) } else { Err(self.error()) }
    }

    /// Takes a whole word in any case.
    pub fn accept_word(&mut self, word: &str) -> bool {
        let start = self.at;
        self.skip_spaces();
        self.word().is_ok_and(|it| it.eq_ignore_ascii_case(word.as_bytes())) || {
            self.at = start;
            false
        }
    }

    pub fn is_at_term(&self) -> bool {
        matches!(self.rest(), [b'$', ..]) || text::word_end(self.text, self.at) > self.at
    }

    /// Without its escapes.
    pub fn word(&mut self) -> Result<Cow<'a, [u8]>> {
        let (start, end) = (self.at, text::word_end(self.text, self.at));
        self.at = end;
        if start < end { Ok(text::unescaped(&self.text[start..end])) } else { Err(self.error()) }
    }

    /// The value of a `$name`, if one comes at once.
    pub fn parameter(&mut self) -> Result<Option<&'a [u8]>> {
        if !self.accept_here("$") {
            return Ok(None);
        }
        let (parameters, name) = (self.parameters.ok_or_else(|| self.error())?, self.word()?);
        let value =
            parameters.get(&*name).ok_or_else(|| Error::new(format_args!("No such parameter `{}`", shown(&name))))?;
        self.count_substitution(value.len()).map(|()| Some(*value))
    }

    fn count_substitution(&mut self, bytes: usize) -> Result {
        self.substituted += bytes;
        (self.substituted <= MOST_SUBSTITUTED)
            .then_some(())
            .ok_or_else(|| too_much(MOST_SUBSTITUTED, "bytes of parameters"))
    }

    pub fn word_or_parameter(&mut self) -> Result<Cow<'a, [u8]>> {
        self.parameter()?.map_or_else(|| self.word(), |value| Ok(value.into()))
    }

    /// A number or a name, as far as a space or a bracket, or a parameter's value.
    pub fn value(&mut self) -> Result<Cow<'a, [u8]>> {
        self.skip_spaces();
        let sign = [&b"-$"[..], b"+$"].into_iter().find(|it| self.rest().starts_with(it)).map(|it| it[0]);
        self.at += usize::from(sign.is_some());
        match (self.parameter()?, sign) {
            (Some([b'-', rest @ ..]), Some(b'-')) => return Ok(rest.into()),
            (Some(value), Some(b'-')) => return Ok([b"-", value].concat().into()),
            (Some(value), _) => return Ok(value.into()),
            (None, _) => {}
        }
        let text = self.until(b" \t\r\n,;|()[]{}");
        if text.is_empty() { Err(self.error()) } else { Ok(text::unescaped(text)) }
    }

    /// With its escapes, as far as one of these bytes that has none.
    pub fn until(&mut self, ends: &[u8]) -> &'a [u8] {
        let start = self.at;
        self.at = self.find(start, ends).unwrap_or(self.text.len());
        &self.text[start..self.at]
    }

    fn find(&self, mut at: usize, ends: &[u8]) -> Option<usize> {
        while !ends.contains(self.text.get(at)?) {
            at += if self.text[at] == b'\\' { 2 } else { 1 };
        }
        Some(at)
    }

    fn closing_quote(&self) -> Option<usize> {
        let quote = self.rest().first().filter(|byte| b"\"'".contains(byte))?;
        self.find(self.at + 1, &[*quote])
    }

    /// What lies between quotes that begin at once, with its escapes.
    pub fn quoted(&mut self) -> Option<&'a [u8]> {
        let (start, end) = (self.at + 1, self.closing_quote()?);
        self.at = end + 1;
        Some(&self.text[start..end])
    }

    /// What a `w'…'` that begins at once has, in the form that KEYS takes.
    pub fn wildcard(&mut self) -> Result<Option<Vec<u8>>> {
        let start = self.at;
        let is_there = self.parameters.is_some() && self.rest().starts_with(b"w'") && self.accept_here("w");
        let Some(text) = is_there.then(|| self.quoted()).flatten() else {
            self.at = start;
            return Ok(None);
        };
        let text = Self::new(text, self.parameters).parameter()?.unwrap_or(text);
        self.count_substitution(text.len())?;
        let (mut pattern, mut is_escaped) = (Vec::new(), false);
        for &byte in text {
            pattern.extend((byte == b'[' && !is_escaped).then_some(b'\\'));
            pattern.push(byte);
            is_escaped = byte == b'\\' && !is_escaped;
        }
        Ok(Some(pattern))
    }
}
