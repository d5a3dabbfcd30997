//! Regular expressions in filters. Compiling and matching are charged by the size of the compiled form, which is what
//! their worst cases depend on.

use std::collections::HashMap;

use regex::{Regex, RegexBuilder};

use crate::{Error, Work};

const MAX_SOURCE: usize = 4096;
/// A pattern is tried within each of these multiples of [`UNIT`] bytes in turn.
const WEIGHTS: [usize; 4] = [1, 16, 64, 512];
const UNIT: usize = 4096;

/// Where a pattern stands. In the two functions a dot matches no carriage return.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Usage {
    /// `=~`, for which a part of the string must match.
    Operator,
    Search,
    /// The whole string must match.
    Match,
}

#[derive(Clone)]
pub struct Pattern {
    regex: Regex,
    weight: usize,
}

impl Pattern {
    /// None if it is no regular expression. In Redis such a one matches nothing.
    pub fn compile(source: &str, usage: Usage, work: &mut Work) -> Result<Option<Self>, Error> {
        if source.len() > MAX_SOURCE {
            return Err(Error::PatternTooLarge);
        }
        let source = if usage == Usage::Match { &format!(r"\A(?:{source})\z") } else { source };
        for weight in WEIGHTS {
            work.spend(4 * UNIT * weight + 256 * source.len())?;
            let mut builder = RegexBuilder::new(source);
            builder.crlf(usage != Usage::Operator).size_limit(UNIT * weight).dfa_size_limit(64 * UNIT);
            match builder.nest_limit(32).build() {
                Ok(regex) => return Ok(Some(Self { regex, weight })),
                Err(regex::Error::CompiledTooBig(_)) => {}
                Err(_) => return Ok(None),
            }
        }
        Err(Error::PatternTooLarge)
    }

    pub fn matches(&self, text: &str, work: &mut Work) -> Result<bool, Error> {
        work.spend((1 + text.len()).saturating_mul(self.weight))?;
        Ok(self.regex.is_match(text))
    }
}

/// The patterns that one search has taken from its document.
#[derive(Default)]
pub struct Patterns(Option<HashMap<(String, Usage), Option<Pattern>>>);

impl Patterns {
    pub fn get(&mut self, source: &str, usage: Usage, work: &mut Work) -> Result<Option<&Pattern>, Error> {
        work.spend(4 + source.len() / 16)?;
        let (known, key) = (self.0.get_or_insert_default(), (source.to_owned(), usage));
        if !known.contains_key(&key) {
            known.insert(key.clone(), Pattern::compile(source, usage, work)?);
        }
        Ok(known[&key].as_ref())
    }
}
