//! `cjson`.

mod decode;
mod encode;

use super::Library;
use super::arguments::require;
use crate::ffi::{Lua, Outcome, Raise, Type};

/// Each option lasts for as long as the interpreter. Its function sets it if given a value, and returns it.
pub const LIBRARY: Library = &[
    ("decode", decode::decode),
    ("encode", encode::encode),
    ("decode_invalid_numbers", |lua| set(lua, &[Switch(|options| &mut options.decodes_invalid_numbers)])),
    ("decode_max_depth", |lua| set(lua, &[Number(1, ANY, |options| &mut options.decode_depth)])),
    ("encode_invalid_numbers", encode_invalid_numbers),
    ("encode_keep_buffer", |lua| set(lua, &[Switch(|options| &mut options.keeps_buffer)])),
    ("encode_max_depth", |lua| set(lua, &[Number(1, ANY, |options| &mut options.encode_depth)])),
    ("encode_number_precision", |lua| set(lua, &[Number(1, 14, |options| &mut options.precision)])),
    ("encode_sparse_array", |lua| set(lua, SPARSE)),
];

/// Whether this names the function of an option.
pub fn is_option(name: &[u8]) -> bool {
    name.contains(&b'_') && LIBRARY.iter().any(|(own, _)| own.as_bytes() == name)
}

const ANY: usize = i32::MAX as usize;
/// Whatever the options say.
const MAX_DEPTH: usize = 2000;

const SPARSE: &[Setting] = &[
    Switch(|options| &mut options.converts_sparse),
    Number(0, ANY, |options| &mut options.sparse_ratio),
    Number(0, ANY, |options| &mut options.sparse_safe),
];

#[derive(Clone, Copy)]
pub struct JsonOptions {
    decode_depth: usize,
    encode_depth: usize,
    decodes_invalid_numbers: bool,
    encodes_invalid_numbers: bool,
    invalid_numbers_are_null: bool,
    /// It has no effect, as no buffer is kept.
    keeps_buffer: bool,
    precision: usize,
    converts_sparse: bool,
    sparse_ratio: usize,
    sparse_safe: usize,
}

impl Default for JsonOptions {
    fn default() -> Self {
        Self {
            decode_depth: 1000,
            encode_depth: 1000,
            decodes_invalid_numbers: true,
            encodes_invalid_numbers: false,
            invalid_numbers_are_null: false,
            keeps_buffer: true,
            precision: 14,
            converts_sparse: false,
            sparse_ratio: 2,
            sparse_safe: 10,
        }
    }
}

enum Setting {
    Switch(fn(&mut JsonOptions) -> &mut bool),
    Number(usize, usize, fn(&mut JsonOptions) -> &mut usize),
}

use Setting::{Number, Switch};

fn switch_argument(lua: &Lua, index: i32) -> Outcome<bool> {
    match lua.argument(index) {
        None if lua.kind(index) == Type::Boolean => Ok(lua.is_true(index)),
        Some(word @ (b"on" | b"off")) => Ok(word == b"on"),
        Some(word) => Err(Raise::Argument(index, format!("invalid option '{}'", word.escape_ascii()))),
        None => Err(lua.mismatch(index, "string")),
    }
}

fn set(lua: &mut Lua, settings: &[Setting]) -> Outcome {
    require(lua.count() as usize <= settings.len(), settings.len() as i32 + 1, "found too many arguments")?;
    let options = &mut lua.locals().json;
    for (index, setting) in (1..).zip(settings) {
        match *setting {
            Switch(field) => {
                if lua.is_given(index) {
                    *field(options) = switch_argument(lua, index)?;
                }
                lua.push_bool(*field(options));
            }
            Number(min, max, field) => {
                let value = lua.int_argument_or(index, *field(options) as i64)? as usize;
                require((min..=max).contains(&value), index, &format!("expected integer between {min} and {max}"))?;
                *field(options) = value;
                lua.push_number(value as f64);
            }
        }
    }
    lua.return_pushed()
}

/// A switch with a third position, `"null"`.
fn encode_invalid_numbers(lua: &mut Lua) -> Outcome {
    if lua.is_given(1) {
        lua.locals().json.invalid_numbers_are_null = lua.argument(1) == Some(b"null");
    }
    if lua.locals().json.invalid_numbers_are_null {
        return lua.return_bytes(b"null");
    }
    set(lua, &[Switch(|options| &mut options.encodes_invalid_numbers)])
}
