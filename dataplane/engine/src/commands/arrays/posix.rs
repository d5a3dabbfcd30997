//! ARGREP's regular expressions: POSIX's extended ones on bytes, with the escapes that Redis adds.
//!
//! They are respelled for the `regex` crate, which matches in linear time. Every literal goes out as `\xNN`, so nothing
//! that a client writes can mean something else there.

use std::{cell::RefCell, rc::Rc};

use regex::bytes::{Regex, RegexBuilder};

use crate::{Error, Result};

const MAX_PATTERN: usize = 2048;
const MAX_REPETITION: u32 = 255;
/// The bytes that the compiled expressions of one request share, and the least that each gets. So do their caches.
const BUDGET: usize = 1 << 20;
const LEAST_BUDGET: usize = 32 << 10;
const CLASSES: [&str; 12] =
    ["alnum", "alpha", "blank", "cntrl", "digit", "graph", "lower", "print", "punct", "space", "upper", "xdigit"];

fn invalid(reason: &str) -> Error {
    Error::new(format_args!("invalid regular expression: {reason}"))
}

/// The arguments of [`compile`], and what it gave.
type Compiled = ((Vec<u8>, bool, usize), Rc<Regex>);

/// Compiling costs more than searching a small array, and clients repeat themselves. So a thread keeps its last one.
pub fn compile_or_reuse(pattern: &[u8], ignores_case: bool, among: usize) -> Result<Rc<Regex>> {
    thread_local!(static LAST: RefCell<Option<Compiled>> = const { RefCell::new(None) });
    LAST.with_borrow_mut(|last| match last {
        Some((was, regex)) if (&was.0[..], was.1, was.2) == (pattern, ignores_case, among) => Ok(regex.clone()),
        _ => {
            let regex = Rc::new(compile(pattern, ignores_case, among)?);
            *last = Some(((pattern.into(), ignores_case, among), regex.clone()));
            Ok(regex)
        }
    })
}

/// `among` is the number of expressions in the request.
fn compile(pattern: &[u8], ignores_case: bool, among: usize) -> Result<Regex> {
    if pattern.is_empty() {
        return Err(Error::fixed("ERR regular expression is empty"));
    }
    if pattern.len() > MAX_PATTERN {
        return Err(Error::new(format_args!("regular expression is too long, maximum is {MAX_PATTERN} bytes")));
    }
    let budget = (BUDGET / among).max(LEAST_BUDGET);
    RegexBuilder::new(&Respeller { rest: pattern, out: String::new(), depth: 0 }.run()?)
        .unicode(false)
        .dot_matches_new_line(true)
        .case_insensitive(ignores_case)
        .size_limit(budget)
        .dfa_size_limit(budget)
        .nest_limit(100)
        .build()
        .map_err(|_| invalid("It repeats or nests too much"))
}

struct Respeller<'a> {
    rest: &'a [u8],
    out: String,
    /// How many groups are open.
    depth: usize,
}

impl<'a> Respeller<'a> {
    fn byte(&mut self) -> Option<u8> {
        self.rest.split_off_first().copied()
    }

    fn accept(&mut self, start: &[u8]) -> bool {
        self.rest.strip_prefix(start).map(|rest| self.rest = rest).is_some()
    }

    /// Takes the bytes up to `end`, and that too.
    fn until(&mut self, end: &[u8]) -> Option<&'a [u8]> {
        let (before, after) = self.rest.split_at(memchr::memmem::find(self.rest, end)?);
        self.rest = &after[end.len()..];
        Some(before)
    }

    fn literal(&mut self, byte: u8) {
        self.out += &format!(r"\x{byte:02x}");
    }

    fn run(mut self) -> Result<String> {
        // Where there is nothing to repeat, POSIX leaves the meaning open, and Redis repeats the empty string.
        let mut has_operand = false;
        while let Some(byte) = self.byte() {
            match byte {
                b'*' | b'+' | b'?' | b'{' => self.repetition(byte, has_operand)?,
                b'(' => self.group()?,
                b')' if self.depth > 0 => {
                    self.depth -= 1;
                    self.out.push(')');
                }
                b'|' | b'.' | b'^' | b'$' => self.out.push(byte.into()),
                b'[' => self.bracket()?,
                b'\\' => self.escape()?,
                _ => self.literal(byte),
            }
            has_operand = !matches!(byte, b'(' | b'|');
        }
        if self.depth > 0 { Err(invalid("Missing ')'")) } else { Ok(self.out) }
    }

    fn repetition(&mut self, operator: u8, has_operand: bool) -> Result {
        if !has_operand {
            self.out += "(?:)";
        }
        if operator == b'{' {
            self.counts()?;
        } else {
            self.out.push(operator.into());
        }
        // Laziness does not change whether there is a match. With it spelled out, a further `?` is an operator.
        self.out.push('?');
        if !self.accept(b"?") && matches!(self.rest, [b'*' | b'+', ..]) {
            return Err(invalid("Invalid use of repetition operators"));
        }
        Ok(())
    }

    fn number(&mut self) -> Option<u32> {
        let digits = self.rest.split_off(..self.rest.iter().take_while(|byte| byte.is_ascii_digit()).count())?;
        let digits = digits.iter().map(|digit| u32::from(digit - b'0'));
        digits.reduce(|number, digit| number.saturating_mul(10).saturating_add(digit))
    }

    fn counts(&mut self) -> Result {
        let least = self.number();
        let is_range = self.accept(b",");
        let most = if is_range { self.number() } else { least };
        if self.rest.is_empty() {
            return Err(invalid("Missing '}'"));
        }
        if !self.accept(b"}") || (least.is_none() && !is_range) || most.is_some_and(|most| Some(most) < least) {
            return Err(invalid("Invalid contents of {}"));
        }
        if least.max(most) > Some(MAX_REPETITION) {
            return Err(invalid(&format!("Maximum repetition in {{}} larger than {MAX_REPETITION}")));
        }
        self.out += &format!("{{{},{}}}", least.unwrap_or(0), most.map(|most| most.to_string()).unwrap_or_default());
        Ok(())
    }

    fn group(&mut self) -> Result {
        const FORMS: [&str; 5] = ["?:", "?i:", "?-i:", "?i)", "?-i)"];
        if self.accept(b"?#") {
            return self.until(b")").map(drop).ok_or_else(|| invalid("Invalid regexp"));
        }
        let form = match FORMS.into_iter().find(|form| self.accept(form.as_bytes())) {
            Some(form) => form,
            None if self.rest.starts_with(b"?") => return Err(invalid("Invalid regexp")),
            None => "?:",
        };
        self.depth += usize::from(form.ends_with(':'));
        self.out.extend(["(", form]);
        Ok(())
    }

    fn escape(&mut self) -> Result {
        match self.byte().ok_or_else(|| invalid("Trailing backslash"))? {
            b'0'..=b'9' => return Err(Error::fixed("ERR regular expression backreferences are not supported")),
            letter if b"tnrfawWsSdDbB<>".contains(&letter) => self.out.extend(['\\', letter.into()]),
            b'e' => self.literal(0x1b),
            b'x' => self.hexadecimal()?,
            b'Q' => {
                let quoted = self.until(br"\E").unwrap_or_else(|| std::mem::take(&mut self.rest));
                if quoted.is_empty() {
                    self.out += "(?:)";
                }
                quoted.iter().for_each(|byte| self.literal(*byte));
            }
            byte => self.literal(byte),
        }
        Ok(())
    }

    fn hexadecimal(&mut self) -> Result {
        let is_braced = self.accept(b"{");
        let digits = self.rest.iter().map_while(|byte| char::from(*byte).to_digit(16));
        let digits = digits.take(if is_braced { usize::MAX } else { 2 });
        let (len, code) = digits.fold((0, 0), |(len, code), digit| (len + 1, (code * 16 + digit).min(0x100)));
        self.rest = &self.rest[len..];
        if is_braced && !self.accept(b"}") {
            return Err(invalid("Missing '}'"));
        }
        match u8::try_from(code) {
            Ok(byte) => self.literal(byte),
            Err(_) => self.out += r"[^\x00-\xff]",
        }
        Ok(())
    }

    /// In brackets a backslash is itself, and so is a `]` that comes first or a `-` at either end.
    fn bracket(&mut self) -> Result {
        let opening = if self.accept(b"^") { "[^" } else { "[" };
        self.out += opening;
        let mut is_first = true;
        while is_first || !self.accept(b"]") {
            match *self.rest {
                [] => return Err(invalid("Missing ']'")),
                [low, b'-', high, ..] if high != b']' => {
                    if low > high {
                        return Err(invalid("Invalid character range"));
                    }
                    self.out += &format!(r"\x{low:02x}-\x{high:02x}");
                    self.rest = &self.rest[3..];
                }
                [b'[', b'.' | b'=', ..] => return Err(invalid("Unknown collating element")),
                [b'[', b':', ..] => {
                    let name = CLASSES.into_iter().find(|name| self.accept(format!("[:{name}:]").as_bytes()));
                    self.out.extend(["[:", name.ok_or_else(|| invalid("Unknown character class name"))?, ":]"]);
                }
                [b'-', next, ..] if next != b']' && !is_first => return Err(invalid("Invalid character range")),
                [byte, ..] => {
                    self.literal(byte);
                    self.rest = &self.rest[1..];
                }
            }
            is_first = false;
        }
        self.out.push(']');
        Ok(())
    }
}
