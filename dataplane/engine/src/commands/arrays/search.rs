//! ARSCAN and ARGREP, which list the elements of a range.

use std::rc::Rc;

use memchr::memmem::Finder;
use redshank_resp::glob;
use redshank_store::value::Array;
use regex::bytes::Regex;

use super::{
    indexes::{self, Span},
    posix,
};
use crate::commands::prelude::*;

const MAX_PREDICATES: usize = 250;

fn limit(args: &mut Args) -> Result<usize> {
    usize::try_from(args.int()?).ok().filter(|limit| *limit > 0).ok_or(Error::fixed("ERR LIMIT must be positive"))
}

fn list<'a>(elements: impl Iterator<Item = (u64, &'a [u8])>, with_values: bool, out: &mut Reply) {
    let (start, mut count) = (out.defer(), 0);
    for (index, value) in elements {
        if with_values {
            out.array(2);
            indexes::write(out, index);
            out.bulk(value);
        } else {
            indexes::write(out, index);
        }
        count += 1;
    }
    out.finish_array(start, count);
}

pub fn arscan(cx: &mut Context, mut args: Args, out: &mut Reply) -> Result {
    let (key, span) = (args.key()?, Span::read(&mut args)?);
    let limit = match args.len() {
        0 => usize::MAX,
        2 if args.accept("LIMIT") => limit(&mut args)?,
        2 => return Err(Error::SYNTAX),
        _ => return Err(cx.wrong_arity()),
    };
    list(span.elements(cx.read::<Array>(key)?).take(limit), true, out);
    Ok(())
}

pub fn argrep(cx: &mut Context, mut args: Args, out: &mut Reply) -> Result {
    let (key, first, last) = (args.key()?, bound(args.bytes()?)?, bound(args.bytes()?)?);
    let mut search = Search::read(args)?;
    let array = cx.read::<Array>(key)?;
    let highest = array.map_or(0, |array| array.end() - 1);
    let (limit, with_values) = (search.limit, search.with_values);
    let elements = Span::between(first.unwrap_or(highest), last.unwrap_or(highest)).elements(array);
    list(elements.filter(|(_, value)| search.accepts(value)).take(limit), with_values, out);
    Ok(())
}

/// `None` is the array's highest index.
fn bound(text: &[u8]) -> Result<Option<u64>> {
    match text {
        b"-" => Ok(Some(0)),
        b"+" => Ok(None),
        _ => indexes::index(text).map(Some),
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Test {
    Exact,
    Contains,
    Glob,
    Regex,
}

enum Predicate {
    Exact(Vec<u8>),
    Contains(Box<Finder<'static>>),
    Glob(Vec<u8>),
    Regex(Rc<Regex>),
}

impl Predicate {
    /// With NOCASE, `folded` is the value in lower case, as the patterns are. Otherwise it is the value.
    fn holds(&self, value: &[u8], folded: &[u8]) -> bool {
        match self {
            Self::Exact(text) => text == folded,
            Self::Contains(finder) => finder.find(folded).is_some(),
            // In Redis not even `*` matches an empty element.
            Self::Glob(pattern) if value.is_empty() => pattern.is_empty(),
            Self::Glob(pattern) => glob::matches(pattern, folded),
            Self::Regex(regex) => regex.is_match(value),
        }
    }
}

#[derive(Default)]
struct Search {
    predicates: Vec<Predicate>,
    needs_all: bool,
    ignores_case: bool,
    with_values: bool,
    limit: usize,
    /// Room for an element in lower case.
    folded: Vec<u8>,
}

impl Search {
    fn read(mut args: Args) -> Result<Self> {
        let (mut search, mut tests) = (Self { limit: usize::MAX, ..Self::default() }, Vec::new());
        while let Some(word) = args.option() {
            match &*word {
                b"EXACT" => tests.push((Test::Exact, args.bytes()?)),
                b"MATCH" => tests.push((Test::Contains, args.bytes()?)),
                b"GLOB" => tests.push((Test::Glob, args.bytes()?)),
                b"RE" => tests.push((Test::Regex, args.bytes()?)),
                b"AND" => search.needs_all = true,
                b"OR" => search.needs_all = false,
                b"LIMIT" => search.limit = limit(&mut args)?,
                b"WITHVALUES" => search.with_values = true,
                b"NOCASE" => search.ignores_case = true,
                _ => return Err(Error::SYNTAX),
            }
            if tests.len() > MAX_PREDICATES {
                return Err(Error::new(format_args!("too many predicates, maximum is {MAX_PREDICATES}")));
            }
        }
        let regexes = tests.iter().filter(|(test, _)| *test == Test::Regex).count();
        for (test, text) in tests {
            let folded = || if search.ignores_case { text.to_ascii_lowercase() } else { text.to_vec() };
            search.predicates.push(match test {
                Test::Exact => Predicate::Exact(folded()),
                Test::Contains => Predicate::Contains(Box::new(Finder::new(&folded()).into_owned())),
                Test::Glob => Predicate::Glob(folded()),
                Test::Regex => Predicate::Regex(posix::compile_or_reuse(text, search.ignores_case, regexes)?),
            });
        }
        if search.predicates.is_empty() { Err(Error::SYNTAX) } else { Ok(search) }
    }

    fn accepts(&mut self, value: &[u8]) -> bool {
        if self.ignores_case {
            self.folded.clear();
            self.folded.extend(value.iter().map(u8::to_ascii_lowercase));
        }
        let folded = if self.ignores_case { &self.folded } else { value };
        let holds = |predicate: &Predicate| predicate.holds(value, folded);
        if self.needs_all { self.predicates.iter().all(holds) } else { self.predicates.iter().any(holds) }
    }
}
