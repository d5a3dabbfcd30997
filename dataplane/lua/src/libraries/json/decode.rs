//! `cjson.decode`. Strings are bytes, and need not be UTF-8.

use std::borrow::Cow;

use super::{JsonOptions, MAX_DEPTH};
use crate::ffi::{Done, Lua, Outcome, Raise};
use crate::libraries::arguments::require;

pub fn decode(lua: &mut Lua) -> Outcome {
    require(lua.count() == 1, 1, "expected 1 argument")?;
    let text = lua.string_argument(1)?;
    if text.len() >= 2 && text[..2].contains(&0) {
        return Err("JSON parser does not support UTF-16 or UTF-32".into());
    }
    let mut decoder = Decoder { text, at: 0, token_start: 0, options: lua.locals().json };
    let first = decoder.token();
    decoder.value(lua, first, 1)?;
    match decoder.token() {
        Token::End => Ok(Done::Values(1)),
        other => Err(decoder.unexpected("the end", &other)),
    }
}

enum Token<'a> {
    Mark(u8),
    String(Cow<'a, [u8]>),
    Number(f64),
    Boolean(bool),
    Null,
    End,
    Invalid(&'static str),
}

struct Decoder<'a> {
    text: &'a [u8],
    at: usize,
    token_start: usize,
    options: JsonOptions,
}

impl<'a> Decoder<'a> {
    fn unexpected(&self, wanted: &str, token: &Token) -> Raise {
        let found = match token {
            Token::Mark(b'{') => "T_OBJ_BEGIN",
            Token::Mark(b'}') => "T_OBJ_END",
            Token::Mark(b'[') => "T_ARR_BEGIN",
            Token::Mark(b']') => "T_ARR_END",
            Token::Mark(b':') => "T_COLON",
            Token::Mark(_) => "T_COMMA",
            Token::String(_) => "T_STRING",
            Token::Number(_) => "T_NUMBER",
            Token::Boolean(_) => "T_BOOLEAN",
            Token::Null => "T_NULL",
            Token::End => "T_END",
            Token::Invalid(fault) => fault,
        };
        format!("Expected {wanted} but found {found} at character {}", self.token_start + 1).into()
    }

    fn value(&mut self, lua: &mut Lua, token: Token, depth: usize) -> Outcome<()> {
        match token {
            Token::String(bytes) => lua.push_bytes(&bytes),
            Token::Number(number) => lua.push_number(number),
            Token::Boolean(value) => lua.push_bool(value),
            Token::Null => lua.push_null(),
            Token::Mark(b'{' | b'[') if depth > self.options.decode_depth.min(MAX_DEPTH) || !lua.reserve(3) => {
                return Err(format!("Found too many nested data structures ({depth}) at character {}", self.at).into());
            }
            Token::Mark(b'{') => self.table(lua, b'}', depth + 1)?,
            Token::Mark(b'[') => self.table(lua, b']', depth + 1)?,
            other => return Err(self.unexpected("value", &other)),
        }
        lua.afford(0)
    }

    fn table(&mut self, lua: &mut Lua, close: u8, depth: usize) -> Outcome<()> {
        lua.push_table(0);
        let mut token = self.token();
        if matches!(token, Token::Mark(mark) if mark == close) {
            return Ok(());
        }
        for index in 1.. {
            if close == b']' {
                self.value(lua, token, depth)?;
                lua.set_item(-2, index);
            } else {
                self.member(lua, token, depth)?;
            }
            token = match self.token() {
                Token::Mark(b',') => self.token(),
                Token::Mark(mark) if mark == close => break,
                other if close == b']' => return Err(self.unexpected("comma or array end", &other)),
                other => return Err(self.unexpected("comma or object end", &other)),
            };
        }
        Ok(())
    }

    fn member(&mut self, lua: &mut Lua, key: Token, depth: usize) -> Outcome<()> {
        let Token::String(name) = key else { return Err(self.unexpected("object key string", &key)) };
        lua.push_bytes(&name);
        let value = match self.token() {
            Token::Mark(b':') => self.token(),
            other => return Err(self.unexpected("colon", &other)),
        };
        self.value(lua, value, depth)?;
        lua.set(-3);
        Ok(())
    }

    fn token(&mut self) -> Token<'a> {
        self.at += self.text[self.at..].iter().take_while(|byte| b" \t\r\n".contains(byte)).count();
        self.token_start = self.at;
        let (token, len) = match &self.text[self.at..] {
            [] | [0, ..] => (Token::End, 0),
            [mark @ (b'{' | b'}' | b'[' | b']' | b':' | b','), ..] => (Token::Mark(*mark), 1),
            [b'"', ..] => return self.string().map_or_else(Token::Invalid, Token::String),
            rest if rest.starts_with(b"true") => (Token::Boolean(true), 4),
            rest if rest.starts_with(b"false") => (Token::Boolean(false), 5),
            rest if rest.starts_with(b"null") => (Token::Null, 4),
            rest => number(rest, self.options.decodes_invalid_numbers),
        };
        self.at += len;
        token
    }

    fn string(&mut self) -> Result<Cow<'a, [u8]>, &'static str> {
        let (start, mut unescaped) = (self.at + 1, Vec::new());
        self.at = start;
        loop {
            let rest = &self.text[self.at..];
            let (plain, rest) = rest.split_at(memchr::memchr3(b'"', b'\\', 0, rest).unwrap_or(rest.len()));
            if self.at == start && rest.starts_with(b"\"") {
                self.at += plain.len() + 1;
                return Ok(plain.into());
            }
            unescaped.extend_from_slice(plain);
            self.at += plain.len();
            if rest.starts_with(b"\"") {
                self.at += 1;
                return Ok(unescaped.into());
            }
            let (letter, len) = unescape(rest).inspect_err(|_| self.token_start = self.at)?;
            unescaped.extend(letter.encode_utf8(&mut [0; 4]).bytes());
            self.at += len;
        }
    }
}

/// The character that an escape stands for, and the escape's length.
fn unescape(text: &[u8]) -> Result<(char, usize), &'static str> {
    let unit = |at: usize| {
        let digits = text.get(at..at + 6)?.strip_prefix(b"\\u")?;
        digits.iter().try_fold(0, |unit, &digit| Some(unit << 4 | char::from(digit).to_digit(16)? as u16))
    };
    match text {
        [b'\\', b'u', ..] => {
            let letter = char::decode_utf16([0, 6].into_iter().map_while(unit)).next().and_then(Result::ok);
            letter.map(|letter| (letter, 6 * letter.len_utf16())).ok_or("invalid unicode escape code")
        }
        [b'\\', rest @ ..] => {
            let index = b"\"\\/bfnrt".iter().position(|letter| Some(letter) == rest.first());
            Ok((b"\"\\/\x08\x0c\n\r\t"[index.ok_or("invalid escape code")?].into(), 2))
        }
        _ => Err("unexpected end of string"),
    }
}

/// A lenient decoder also takes a plus sign, leading zeros, hexadecimal, `inf` and `nan`.
fn number<'a>(text: &[u8], is_lenient: bool) -> (Token<'a>, usize) {
    let len = text.iter().take_while(|byte| byte.is_ascii_alphanumeric() || b"+-.".contains(byte)).count();
    let word = str::from_utf8(&text[..len]).unwrap_or_default();
    let unsigned = word.strip_prefix(['-', '+']).unwrap_or(word);
    let value = match unsigned.get(..2) {
        Some("0x" | "0X") => u64::from_str_radix(&unsigned[2..], 16)
            .ok()
            .map(|size| if text[0] == b'-' { -(size as f64) } else { size as f64 }),
        _ => word.parse().ok().filter(|_| !word.starts_with('.')),
    };
    let is_strict = !word.starts_with('+')
        && matches!(unsigned.as_bytes(), [b'0'] | [b'0', b'.' | b'e' | b'E', ..] | [b'1'..=b'9', ..]);
    match value.filter(|_| is_strict || is_lenient) {
        Some(value) => (Token::Number(value), len),
        None if matches!(text[0], b'-' | b'0'..=b'9') => (Token::Invalid("invalid number"), 0),
        None => (Token::Invalid("invalid token"), 0),
    }
}
