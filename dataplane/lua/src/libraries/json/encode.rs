//! `cjson.encode`.

use std::io::Write;

use super::{JsonOptions, MAX_DEPTH};
use crate::ffi::{Lua, Outcome, Raise, Type};
use crate::libraries::arguments::require;

pub fn encode(lua: &mut Lua) -> Outcome {
    require(lua.count() == 1, 1, "expected 1 argument")?;
    let mut encoder = Encoder { out: Vec::with_capacity(256), options: lua.locals().json };
    lua.push_copy(1);
    encoder.value(lua, 1)?;
    lua.return_bytes(&encoder.out)
}

struct Encoder {
    out: Vec<u8>,
    options: JsonOptions,
}

fn unfit(kind: Type, reason: &str) -> Raise {
    format!("Cannot serialise {}: {reason}", kind.name()).into()
}

impl Encoder {
    /// Writes the value on top and takes it off.
    fn value(&mut self, lua: &mut Lua, depth: usize) -> Outcome<()> {
        match lua.kind(-1) {
            Type::Nil | Type::Null => self.out.extend(b"null"),
            Type::Boolean => self.out.extend(if lua.is_true(-1) { "true" } else { "false" }.bytes()),
            Type::Number => self.number(lua.number(-1).unwrap_or_default())?,
            Type::String => self.string(lua.bytes(-1).unwrap_or_default()),
            Type::Table if depth > self.options.encode_depth.min(MAX_DEPTH) || !lua.reserve(3) => {
                return Err(format!("Cannot serialise, excessive nesting ({depth})").into());
            }
            Type::Table => match self.array_len(lua)? {
                0 => self.object(lua, depth + 1)?,
                len => self.array(lua, len, depth + 1)?,
            },
            kind => return Err(unfit(kind, "type not supported")),
        }
        lua.pop();
        lua.afford(self.out.len())
    }

    /// The highest key of the table on top, or 0 if it is to be an object.
    fn array_len(&self, lua: &mut Lua) -> Outcome<usize> {
        let (table, mut highest, mut items) = (lua.top(), 0, 0);
        lua.push_nil();
        while lua.next(table) {
            let key = (lua.kind(-2) == Type::Number).then(|| lua.number(-2)).flatten();
            let Some(key) = key.filter(|key| *key >= 1.0 && key.fract() == 0.0) else {
                lua.truncate(table);
                return Ok(0);
            };
            (highest, items) = (highest.max(key as usize), items + 1);
            lua.pop();
        }
        let JsonOptions { sparse_ratio: ratio, sparse_safe: safe, converts_sparse, .. } = self.options;
        match (ratio > 0 && highest > items * ratio && highest > safe) || highest > i32::MAX as usize {
            false => Ok(highest),
            true if converts_sparse => Ok(0),
            true => Err(unfit(Type::Table, "excessively sparse array")),
        }
    }

    fn array(&mut self, lua: &mut Lua, len: usize, depth: usize) -> Outcome<()> {
        for index in 1..=len as i32 {
            self.out.push(if index == 1 { b'[' } else { b',' });
            lua.get_item(-1, index);
            self.value(lua, depth)?;
        }
        self.out.push(b']');
        Ok(())
    }

    fn object(&mut self, lua: &mut Lua, depth: usize) -> Outcome<()> {
        let table = lua.top();
        self.out.push(b'{');
        lua.push_nil();
        while lua.next(table) {
            match lua.kind(-2) {
                Type::String => self.string(lua.bytes(-2).unwrap_or_default()),
                Type::Number => {
                    self.out.push(b'"');
                    self.number(lua.number(-2).unwrap_or_default())?;
                    self.out.push(b'"');
                }
                kind => return Err(unfit(kind, "table key must be a number or string")),
            }
            self.out.push(b':');
            self.value(lua, depth)?;
            self.out.push(b',');
        }
        self.out.pop_if(|last| *last == b',');
        self.out.push(b'}');
        Ok(())
    }

    fn string(&mut self, bytes: &[u8]) {
        self.out.reserve(bytes.len() + 2);
        self.out.push(b'"');
        for &byte in bytes {
            match byte {
                b'"' | b'\\' | b'/' => self.out.extend([b'\\', byte]),
                8..=10 | 12 | 13 => self.out.extend([b'\\', b"btn_fr"[usize::from(byte - 8)]]),
                ..32 | 127 => _ = write!(self.out, "\\u{byte:04x}"),
                _ => self.out.push(byte),
            }
        }
        self.out.push(b'"');
    }

    fn number(&mut self, number: f64) -> Outcome<()> {
        match self.options {
            _ if number.is_finite() => write_general(&mut self.out, number, self.options.precision),
            JsonOptions { invalid_numbers_are_null: true, .. } => self.out.extend(b"null"),
            JsonOptions { encodes_invalid_numbers: true, .. } => {
                self.out.extend(number.to_string().to_lowercase().bytes())
            }
            _ => return Err(unfit(Type::Number, "must not be NaN or Inf")),
        }
        Ok(())
    }
}

/// As C's `%g` with this precision.
fn write_general(out: &mut Vec<u8>, number: f64, precision: usize) {
    if number != 0.0 && number.fract() == 0.0 && number.abs() < 10f64.powi(precision as i32) {
        return out.extend(itoa::Buffer::new().format(number as i64).bytes());
    }
    fn trimmed(digits: &str) -> &str {
        if digits.contains('.') { digits.trim_end_matches('0').trim_end_matches('.') } else { digits }
    }
    let scientific = format!("{number:.*e}", precision - 1);
    let (digits, exponent) = scientific.split_once('e').unwrap_or_default();
    let exponent: i32 = exponent.parse().unwrap_or_default();
    if (-4..precision as i32).contains(&exponent) {
        out.extend(trimmed(&format!("{number:.*}", (precision as i32 - 1 - exponent) as usize)).bytes());
    } else {
        out.extend(format!("{}e{exponent:+03}", trimmed(digits)).bytes());
    }
}
