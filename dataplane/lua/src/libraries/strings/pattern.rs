//! Lua's patterns. The stock matcher cannot be stopped, and recurses without limit.

use std::ops::Range;

use crate::ffi::{Lua, Outcome};

const MAX_CAPTURES: usize = 32;
const MAX_DEPTH: usize = 200;

#[derive(Clone, Copy)]
pub enum Capture {
    Open(usize),
    Text(usize, usize),
    Position(usize),
}

pub struct Matcher<'a> {
    pub subject: &'a [u8],
    pattern: &'a [u8],
    captures: [Capture; MAX_CAPTURES],
    count: usize,
}

impl<'a> Matcher<'a> {
    pub fn new(subject: &'a [u8], pattern: &'a [u8]) -> Self {
        Self { subject, pattern, captures: [Capture::Open(0); _], count: 0 }
    }

    /// The first match from `start` on, or only at `start` if it is anchored.
    pub fn search(&mut self, lua: &mut Lua, start: usize, is_anchored: bool) -> Outcome<Option<Range<usize>>> {
        for at in start..=if is_anchored { start } else { self.subject.len() } {
            self.count = 0;
            if let Some(end) = self.rest(lua, at, self.pattern, 0)? {
                return Ok(Some(at..end));
            }
        }
        Ok(None)
    }

    /// Those of the last match.
    pub fn captures(&self) -> &[Capture] {
        &self.captures[..self.count]
    }

    /// Matches all of `pattern` at an offset, and tells where the match ends.
    fn rest(&mut self, lua: &mut Lua, mut at: usize, mut pattern: &[u8], depth: usize) -> Outcome<Option<usize>> {
        if depth > MAX_DEPTH {
            return Err("pattern too complex".into());
        }
        loop {
            lua.step()?;
            let (end, after) = match pattern {
                [] => return Ok(Some(at)),
                [b'$'] => return Ok((at == self.subject.len()).then_some(at)),
                [b'(', b')', after @ ..] => return self.open(lua, Capture::Position(at), at, after, depth),
                [b'(', after @ ..] => return self.open(lua, Capture::Open(at), at, after, depth),
                [b')', after @ ..] => return self.close(lua, at, after, depth),
                [b'%', b'b', open, close, after @ ..] => (self.balanced(lua, at, *open, *close)?, after),
                [b'%', b'b', ..] => return Err("unbalanced pattern".into()),
                [b'%', b'f', after @ ..] => self.frontier(at, after)?,
                [b'%', digit @ b'0'..=b'9', after @ ..] => (self.repeated(lua, at, *digit)?, after),
                _ => {
                    let (class, after) = split_class(pattern)?;
                    let matches_here = self.subject.get(at).is_some_and(|&byte| is_in(byte, class));
                    match after {
                        [b'?', after @ ..] if !matches_here => (Some(at), after),
                        [b'?', after @ ..] => match self.rest(lua, at + 1, after, depth + 1)? {
                            None => (Some(at), after),
                            end => return Ok(end),
                        },
                        [b'*', after @ ..] => return self.longest(lua, at, class, after, depth),
                        [b'+', after @ ..] if matches_here => return self.longest(lua, at + 1, class, after, depth),
                        [b'-', after @ ..] => return self.shortest(lua, at, class, after, depth),
                        _ => (matches_here.then_some(at + 1), after),
                    }
                }
            };
            let Some(end) = end else { return Ok(None) };
            (at, pattern) = (end, after);
        }
    }

    fn longest(
        &mut self,
        lua: &mut Lua,
        at: usize,
        class: &[u8],
        after: &[u8],
        depth: usize,
    ) -> Outcome<Option<usize>> {
        let mut last = at;
        while self.subject.get(last).is_some_and(|&byte| is_in(byte, class)) {
            lua.step()?;
            last += 1;
        }
        (at..=last).rev().find_map(|at| self.rest(lua, at, after, depth + 1).transpose()).transpose()
    }

    fn shortest(
        &mut self,
        lua: &mut Lua,
        mut at: usize,
        class: &[u8],
        after: &[u8],
        depth: usize,
    ) -> Outcome<Option<usize>> {
        loop {
            match self.rest(lua, at, after, depth + 1)? {
                None if self.subject.get(at).is_some_and(|&byte| is_in(byte, class)) => at += 1,
                end => return Ok(end),
            }
        }
    }

    fn open(
        &mut self,
        lua: &mut Lua,
        capture: Capture,
        at: usize,
        after: &[u8],
        depth: usize,
    ) -> Outcome<Option<usize>> {
        *self.captures.get_mut(self.count).ok_or("too many captures")? = capture;
        self.count += 1;
        let end = self.rest(lua, at, after, depth + 1)?;
        self.count -= usize::from(end.is_none());
        Ok(end)
    }

    fn close(&mut self, lua: &mut Lua, at: usize, after: &[u8], depth: usize) -> Outcome<Option<usize>> {
        let start_of = |(index, capture): (usize, &Capture)| match capture {
            Capture::Open(start) => Some((index, *start)),
            _ => None,
        };
        let (index, start) =
            self.captures().iter().enumerate().rev().find_map(start_of).ok_or("invalid pattern capture")?;
        self.captures[index] = Capture::Text(start, at);
        let end = self.rest(lua, at, after, depth + 1)?;
        if end.is_none() {
            self.captures[index] = Capture::Open(start);
        }
        Ok(end)
    }

    fn balanced(&self, lua: &mut Lua, at: usize, open: u8, close: u8) -> Outcome<Option<usize>> {
        let mut unclosed = 1;
        for (offset, &byte) in self.subject[at..].strip_prefix(&[open]).unwrap_or_default().iter().enumerate() {
            lua.step()?;
            match byte {
                _ if byte == close && unclosed == 1 => return Ok(Some(at + offset + 2)),
                _ if byte == close => unclosed -= 1,
                _ => unclosed += usize::from(byte == open),
            }
        }
        Ok(None)
    }

    fn frontier<'p>(&self, at: usize, pattern: &'p [u8]) -> Outcome<(Option<usize>, &'p [u8])> {
        if !pattern.starts_with(b"[") {
            return Err("missing '[' after '%f' in pattern".into());
        }
        let (class, after) = split_class(pattern)?;
        let is_inside = |at: usize| is_in(self.subject.get(at).copied().unwrap_or(0), class);
        Ok(((is_inside(at) && !is_inside(at.wrapping_sub(1))).then_some(at), after))
    }

    fn repeated(&self, lua: &mut Lua, at: usize, digit: u8) -> Outcome<Option<usize>> {
        match self.captures().get(usize::from(digit.wrapping_sub(b'1'))) {
            Some(&Capture::Text(start, end)) => {
                lua.steps((end - start) / 64)?;
                Ok(self.subject[at..].starts_with(&self.subject[start..end]).then_some(at + end - start))
            }
            Some(Capture::Position(_)) => Ok(None),
            _ => Err("invalid capture index".into()),
        }
    }
}

/// Splits off the item that matches one byte.
fn split_class(pattern: &[u8]) -> Outcome<(&[u8], &[u8])> {
    let len = match pattern {
        [b'%'] => return Err("malformed pattern (ends with '%')".into()),
        [b'%', ..] => 2,
        [b'[', ..] => {
            // The first member may be `]`.
            let mut at = if pattern.get(1) == Some(&b'^') { 2 } else { 1 };
            loop {
                at += if *pattern.get(at).ok_or("malformed pattern (missing ']')")? == b'%' { 2 } else { 1 };
                if pattern.get(at) == Some(&b']') {
                    break at + 1;
                }
            }
        }
        _ => 1,
    };
    Ok(pattern.split_at(len))
}

#[inline]
fn is_in(byte: u8, class: &[u8]) -> bool {
    match class {
        [b'.'] => true,
        [b'%', letter] => is_in_named(byte, *letter),
        [b'[', b'^', members @ .., b']'] => !is_in_set(byte, members),
        [b'[', members @ .., b']'] => is_in_set(byte, members),
        _ => class == [byte],
    }
}

fn is_in_set(byte: u8, mut members: &[u8]) -> bool {
    loop {
        let is_member;
        (is_member, members) = match members {
            [] => return false,
            [b'%', letter, rest @ ..] => (is_in_named(byte, *letter), rest),
            [low, b'-', high, rest @ ..] => ((*low..=*high).contains(&byte), rest),
            [one, rest @ ..] => (*one == byte, rest),
        };
        if is_member {
            return true;
        }
    }
}

/// A capital stands for the opposite class.
fn is_in_named(byte: u8, letter: u8) -> bool {
    let is_member = match letter.to_ascii_lowercase() {
        b'a' => byte.is_ascii_alphabetic(),
        b'c' => byte.is_ascii_control(),
        b'd' => byte.is_ascii_digit(),
        b'l' => byte.is_ascii_lowercase(),
        b'p' => byte.is_ascii_punctuation(),
        b's' => matches!(byte, b'\t'..=b'\r' | b' '),
        b'u' => byte.is_ascii_uppercase(),
        b'w' => byte.is_ascii_alphanumeric(),
        b'x' => byte.is_ascii_hexdigit(),
        b'z' => byte == 0,
        _ => return byte == letter,
    };
    is_member != letter.is_ascii_uppercase()
}
