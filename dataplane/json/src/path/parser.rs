//! Reads a path. It takes what RFC 9535 does, and also what Redis adds: `=~`, a dot before a bracket, more characters
//! in bare keys, and arrays and objects as literals.

use super::{
    Path, Segment, Selector,
    filter::{Query, Term, Test},
    pattern::{Pattern, Usage},
};
use crate::{Document, Error, Work};

const MAX_LEN: usize = 1 << 20;
/// Of filters, parentheses and calls.
const MAX_NESTING: usize = 32;
/// An error quotes this many characters on each side.
const QUOTED: usize = 64;
const BLANKS: [char; 4] = [' ', '\t', '\n', '\r'];

pub fn parse(text: &[u8], work: &mut Work) -> Result<Path, Error> {
    if text.len() > MAX_LEN {
        return Err(Error::PathTooComplex);
    }
    work.spend(text.len())?;
    let text = str::from_utf8(text).map_err(|error| {
        let valid = String::from_utf8_lossy(&text[..error.valid_up_to()]);
        Parser { text: &valid, rest: "", nesting: 0, work }.expected("UTF-8")
    })?;
    let is_legacy = !matches!(text.as_bytes(), [b'$'] | [b'$', b'.' | b'[' | b' ' | b'\t' | b'\n' | b'\r', ..]);
    let mut parser = Parser { text, rest: text, nesting: 0, work };
    let mut segments = Vec::new();
    match text.as_bytes() {
        b"." => parser.rest = "",
        _ if !is_legacy => parser.rest = &text[1..],
        [b'.' | b'[', ..] => {}
        _ => segments.push(parser.after_dot(false)?),
    }
    parser.segments(&mut segments)?;
    if parser.rest.is_empty() { Ok(Path { segments, is_legacy }) } else { Err(parser.expected("'.' or '['")) }
}

struct Parser<'a> {
    text: &'a str,
    rest: &'a str,
    nesting: usize,
    work: &'a mut Work,
}

impl<'a> Parser<'a> {
    fn expected(&self, expected: &'static str) -> Error {
        let read = &self.text[..self.text.len() - self.rest.len()];
        let before = read.chars().skip(read.chars().count().saturating_sub(QUOTED)).collect();
        Error::Path { position: read.len() + 1, before, after: self.rest.chars().take(QUOTED).collect(), expected }
    }

    fn eat(&mut self, token: &str) -> bool {
        self.rest.strip_prefix(token).map(|rest| self.rest = rest).is_some()
    }

    fn skip_blanks(&mut self) {
        self.rest = self.rest.trim_start_matches(BLANKS);
    }

    /// Takes a token that may follow blanks.
    fn token(&mut self, token: &str) -> bool {
        self.skip_blanks();
        self.eat(token)
    }

    fn require(&mut self, token: &str, expected: &'static str) -> Result<(), Error> {
        if self.token(token) { Ok(()) } else { Err(self.expected(expected)) }
    }

    fn take_while(&mut self, belongs: impl Fn(char) -> bool) -> &'a str {
        let taken;
        (taken, self.rest) = self.rest.split_at(self.rest.find(|it| !belongs(it)).unwrap_or(self.rest.len()));
        taken
    }

    fn nested<T>(&mut self, read: impl FnOnce(&mut Self) -> Result<T, Error>) -> Result<T, Error> {
        if self.nesting == MAX_NESTING {
            return Err(Error::PathTooComplex);
        }
        self.nesting += 1;
        read(self).inspect(|_| self.nesting -= 1)
    }

    fn segments(&mut self, segments: &mut Vec<Segment>) -> Result<(), Error> {
        while self.rest.trim_start_matches(BLANKS).starts_with(['.', '[']) {
            let descends = self.token("..");
            if !descends {
                self.eat(".");
            }
            segments.push(self.after_dot(descends)?);
        }
        Ok(())
    }

    fn after_dot(&mut self, descends: bool) -> Result<Segment, Error> {
        if self.eat("[") {
            let mut selectors = vec![self.selector()?];
            while self.token(",") {
                selectors.push(self.selector()?);
            }
            return self.require("]", "',' or ']'").map(|()| Segment { descends, selectors });
        }
        let selector = if self.eat("*") { Selector::All } else { Selector::Key(self.bare_key()?.into()) };
        Ok(Segment { descends, selectors: vec![selector] })
    }

    fn bare_key(&mut self) -> Result<&'a str, Error> {
        let is_in_filter = self.nesting > 0;
        let key = self.take_while(|character| match character {
            '\0'..=' ' | '.' | '[' | ']' | '(' | ')' | '*' | ',' | '"' | '\'' => false,
            '=' | '!' | '<' | '>' | '&' | '|' => !is_in_filter,
            _ => true,
        });
        if key.is_empty() { Err(self.expected("a key, '*' or '['")) } else { Ok(key) }
    }

    fn selector(&mut self) -> Result<Selector, Error> {
        if self.token("*") {
            return Ok(Selector::All);
        }
        if self.eat("?") {
            return Ok(Selector::Filter(Box::new(self.nested(Self::any)?)));
        }
        if let Some(key) = self.string()? {
            return Ok(Selector::Key(key.into()));
        }
        let start = self.integer()?;
        if !self.token(":") {
            return start
                .map(Selector::Index)
                .ok_or_else(|| self.expected("a quoted key, an index, a slice, '*' or '?'"));
        }
        let end = self.integer()?;
        let step = if self.token(":") { self.integer()? } else { None };
        Ok(Selector::Slice { start, end, step: step.unwrap_or(1) })
    }

    fn integer(&mut self) -> Result<Option<i64>, Error> {
        self.skip_blanks();
        match self.take_while(|character| character == '-' || character.is_ascii_digit()) {
            "" => Ok(None),
            digits => digits.parse().map(Some).map_err(|_| self.expected("an integer of 64 bits")),
        }
    }

    /// In either kind of quotes. An escape that JSON lacks is kept as it is, for the sake of regular expressions.
    fn string(&mut self) -> Result<Option<String>, Error> {
        let Some(quote) = ['"', '\''].into_iter().find(|&quote| self.rest.starts_with(quote)) else { return Ok(None) };
        self.rest = &self.rest[1..];
        let mut text = String::new();
        loop {
            text.push_str(self.take_while(|character| character != quote && character != '\\'));
            if !self.eat("\\") {
                self.rest = self.rest.strip_prefix(quote).ok_or_else(|| self.expected("a closing quote"))?;
                return Ok(Some(text));
            }
            let mut characters = self.rest.chars();
            let escaped = match characters.next() {
                Some(character @ ('"' | '\'' | '\\' | '/')) => character,
                Some('b') => '\x08',
                Some('f') => '\x0c',
                Some('n') => '\n',
                Some('r') => '\r',
                Some('t') => '\t',
                Some('u') => {
                    text.push(self.code_point()?);
                    continue;
                }
                _ => {
                    text.push('\\');
                    continue;
                }
            };
            text.push(escaped);
            self.rest = characters.as_str();
        }
    }

    /// From the `u` of an escape on.
    fn code_point(&mut self) -> Result<char, Error> {
        let first = self.code_unit("u");
        let second = if matches!(first, Some(0xd800..0xdc00)) { self.code_unit("\\u") } else { None };
        let decoded = char::decode_utf16(first.into_iter().chain(second)).next();
        decoded.and_then(Result::ok).ok_or_else(|| self.expected("the four hex digits of a character"))
    }

    fn code_unit(&mut self, prefix: &str) -> Option<u16> {
        let (digits, rest) = self.rest.strip_prefix(prefix)?.split_at_checked(4)?;
        self.rest = rest;
        u16::from_str_radix(digits, 16).ok().filter(|_| !digits.starts_with('+'))
    }

    fn any(&mut self) -> Result<Test, Error> {
        self.chain("||", Test::Any, |this| this.chain("&&", Test::All, Self::test))
    }

    fn chain(
        &mut self,
        operator: &str,
        join: fn(Vec<Test>) -> Test,
        read: fn(&mut Self) -> Result<Test, Error>,
    ) -> Result<Test, Error> {
        let mut tests = vec![read(self)?];
        while self.token(operator) {
            tests.push(read(self)?);
        }
        Ok(if tests.len() == 1 { tests.remove(0) } else { join(tests) })
    }

    fn test(&mut self) -> Result<Test, Error> {
        if self.token("!") {
            return Ok(Test::Not(Box::new(self.nested(Self::test)?)));
        }
        if self.eat("(") {
            let test = self.nested(Self::any)?;
            return self.require(")", "an operator or ')'").map(|()| test);
        }
        for (call, usage) in [("match(", Usage::Match), ("search(", Usage::Search)] {
            if self.eat(call) {
                let subject = self.term()?;
                self.require(",", "','")?;
                let test = self.pattern(subject, usage)?;
                return self.require(")", "')'").map(|()| test);
            }
        }
        let left = self.term()?;
        let operator = ["==", "!=", "<=", ">=", "<", ">", "=~"].into_iter().find(|operator| self.token(operator));
        Ok(match (operator, left) {
            (None, Term::Query(query)) => Test::Exists(query),
            (None, _) => return Err(self.expected("a comparison")),
            (Some("=~"), left) => self.pattern(left, Usage::Operator)?,
            (Some("=="), left) => Test::Equal(left, self.term()?),
            (Some("!="), left) => Test::Not(Box::new(Test::Equal(left, self.term()?))),
            (Some(operator @ ("<" | "<=")), left) => {
                Test::Less { left, right: self.term()?, or_equal: operator == "<=" }
            }
            (Some(operator), right) => Test::Less { left: self.term()?, right, or_equal: operator == ">=" },
        })
    }

    fn pattern(&mut self, subject: Term, usage: Usage) -> Result<Test, Error> {
        Ok(match self.term()? {
            Term::Literal(source) => {
                let compiled = source.root().as_str().map(|source| Pattern::compile(source, usage, self.work));
                Test::Matches(subject, compiled.transpose()?.flatten())
            }
            pattern => Test::MatchesAny(subject, pattern, usage),
        })
    }

    fn term(&mut self) -> Result<Term, Error> {
        self.skip_blanks();
        if self.rest.starts_with(['@', '$']) {
            return self.query().map(Term::Query);
        }
        if let Some(text) = self.string()? {
            return Ok(Term::Literal(Document::string(&text)));
        }
        let call = if self.eat("length(") {
            Term::Length(Box::new(self.nested(Self::term)?))
        } else if self.eat("count(") {
            Term::Count(self.query()?)
        } else if self.eat("value(") {
            Term::Value(self.query()?)
        } else {
            return self.literal().map(Term::Literal);
        };
        self.require(")", "')'").map(|()| call)
    }

    fn query(&mut self) -> Result<Query, Error> {
        let mut query = Query { is_absolute: self.token("$"), segments: Vec::new() };
        if !query.is_absolute {
            self.require("@", "'@' or '$'")?;
        }
        self.segments(&mut query.segments).map(|()| query)
    }

    fn literal(&mut self) -> Result<Document, Error> {
        let start = self.rest;
        let value = if start.starts_with(['[', '{']) {
            let mut values = serde_json::Deserializer::from_str(start).into_iter::<Document>();
            values.next().and_then(Result::ok).inspect(|_| self.rest = &start[values.byte_offset()..])
        } else {
            let word = self.take_while(|character| character.is_ascii_alphanumeric() || "+-.".contains(character));
            Document::parse(word.as_bytes()).ok()
        };
        value.ok_or_else(|| {
            self.rest = start;
            self.expected("a path, a JSON value, or one of length, count, value, match and search")
        })
    }
}
