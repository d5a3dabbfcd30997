//! `cmsgpack`: MessagePack without its binary and extension types.

use super::Library;
use super::arguments::require;
use crate::ffi::{Lua, Outcome, Type};

pub const LIBRARY: Library = &[
    ("pack", pack),
    ("unpack", unpack),
    ("unpack_one", |lua| unpack_some(lua, 1, 2)),
    ("unpack_limit", |lua| unpack_some(lua, lua.number_argument(2)? as i64, 3)),
];

/// A table that is nested deeper is written as nil, which also ends cycles.
const PACK_DEPTH: usize = 16;
const UNPACK_DEPTH: usize = 1000;

const NIL: u8 = 0xc0;
const FALSE: u8 = 0xc2;
const TRUE: u8 = 0xc3;
const FLOAT: u8 = 0xca;
const DOUBLE: u8 = 0xcb;
/// Each of these is the first of a run, in which the width doubles.
const UNSIGNED_8: u8 = 0xcc;
const SIGNED_8: u8 = 0xd0;
const STRING_8: u8 = 0xd9;
const ARRAY_16: u8 = 0xdc;
const MAP_16: u8 = 0xde;

fn pack(lua: &mut Lua) -> Outcome {
    require(lua.count() > 0, 0, "MessagePack pack needs input.")?;
    let mut out = Vec::new();
    for index in 1..=lua.count() {
        lua.push_copy(index);
        write_value(lua, 0, &mut out)?;
    }
    lua.return_bytes(&out)
}

/// Writes a marker from the run that starts at `first` with `width` bytes, and then the number.
fn write_sized(out: &mut Vec<u8>, first: u8, width: u32, number: u64, bits: u32) {
    let needed = bits.div_ceil(8).next_power_of_two().max(width);
    out.push(first + (needed / width).ilog2() as u8);
    out.extend_from_slice(&number.to_be_bytes()[8 - needed as usize..]);
}

/// Writes a length, within the marker `short` if it is below `limit`.
fn write_length(out: &mut Vec<u8>, len: u64, (short, limit): (u8, u64), first: u8, width: u32) {
    if len < limit { out.push(short | len as u8) } else { write_sized(out, first, width, len, len.ilog2() + 1) }
}

fn write_number(out: &mut Vec<u8>, number: f64) {
    let whole = number as i64;
    match whole {
        _ if whole as f64 != number || whole == i64::MAX => match number as f32 {
            single if f64::from(single) == number => out.extend([FLOAT].into_iter().chain(single.to_be_bytes())),
            _ => out.extend([DOUBLE].into_iter().chain(number.to_be_bytes())),
        },
        -32..0 => out.push(whole as u8),
        0.. => write_length(out, whole as u64, (0, 128), UNSIGNED_8, 1),
        _ => write_sized(out, SIGNED_8, 1, whole as u64, 65 - whole.leading_ones()),
    }
}

/// Writes the value on top and takes it off.
fn write_value(lua: &mut Lua, depth: usize, out: &mut Vec<u8>) -> Outcome<()> {
    match lua.kind(-1) {
        Type::Boolean => out.push(if lua.is_true(-1) { TRUE } else { FALSE }),
        Type::Number => write_number(out, lua.number(-1).unwrap_or_default()),
        Type::String => {
            let bytes = lua.bytes(-1).unwrap_or_default();
            write_length(out, bytes.len() as u64, (0xa0, 32), STRING_8, 1);
            out.extend_from_slice(bytes);
        }
        Type::Table if depth < PACK_DEPTH => write_table(lua, depth + 1, out)?,
        _ => out.push(NIL),
    }
    lua.pop();
    lua.afford(out.len())
}

fn write_table(lua: &mut Lua, depth: usize, out: &mut Vec<u8>) -> Outcome<()> {
    if !lua.reserve(4) {
        return Err("stack overflow".into());
    }
    let (table, mut len, mut highest) = (lua.top(), 0, 0);
    lua.push_nil();
    while lua.next(table) {
        let index = (lua.kind(-2) == Type::Number).then(|| lua.number(-2)).flatten();
        let index = index.filter(|index| *index >= 1.0 && index.fract() == 0.0).map_or(u64::MAX, |index| index as u64);
        (len, highest) = (len + 1, highest.max(index));
        lua.pop();
    }
    if len == highest {
        write_length(out, len, (0x90, 16), ARRAY_16, 2);
        return (1..=len as i32).try_for_each(|index| {
            lua.get_item(table, index);
            write_value(lua, depth, out)
        });
    }
    write_length(out, len, (0x80, 16), MAP_16, 2);
    lua.push_nil();
    while lua.next(table) {
        lua.push_copy(-2);
        write_value(lua, depth, out)?;
        write_value(lua, depth, out)?;
    }
    Ok(())
}

fn unpack(lua: &mut Lua) -> Outcome {
    let mut input = Input(lua.string_argument(1)?);
    while !input.0.is_empty() {
        input.push_value(lua, 0)?;
    }
    lua.return_pushed()
}

/// Returns the next offset, or -1 at the end, and up to `limit` values.
fn unpack_some(lua: &mut Lua, limit: i64, offset_index: i32) -> Outcome {
    let (bytes, offset) = (lua.string_argument(1)?, lua.int_argument_or(offset_index, 0)?);
    if offset < 0 || limit < 0 {
        return Err(format!("Invalid request to unpack with offset of {offset} and limit of {limit}.").into());
    }
    let too_far = || format!("Start offset {offset} greater than input length {}.", bytes.len());
    let mut input = Input(bytes.get(offset as usize..).ok_or_else(too_far)?);
    if (limit, offset) == (0, 0) {
        return unpack(lua);
    }
    while !input.0.is_empty() && i64::from(lua.top() - lua.count()) < limit {
        input.push_value(lua, 0)?;
    }
    lua.push_number(if input.0.is_empty() { -1.0 } else { (bytes.len() - input.0.len()) as f64 });
    lua.insert(lua.count() + 1);
    lua.return_pushed()
}

struct Input<'a>(&'a [u8]);

impl<'a> Input<'a> {
    fn take(&mut self, len: u64) -> Outcome<&'a [u8]> {
        Ok(self.0.split_off(..len as usize).ok_or("Missing bytes in input.")?)
    }

    fn unsigned(&mut self, width: u64) -> Outcome<u64> {
        Ok(self.take(width)?.iter().fold(0, |number, &byte| number << 8 | u64::from(byte)))
    }

    fn push_value(&mut self, lua: &mut Lua, depth: usize) -> Outcome<()> {
        if depth > UNPACK_DEPTH || !lua.reserve(3) {
            return Err("too many return values at once; use unpack_one or unpack_limit instead.".into());
        }
        match self.unsigned(1)? as u8 {
            small @ (..0x80 | 0xe0..) => lua.push_number((small as i8).into()),
            short @ 0x80..0xa0 => self.push_table(lua, (short & 15).into(), short < 0x90, depth)?,
            short @ 0xa0..0xc0 => lua.push_bytes(self.take((short & 31).into())?),
            NIL => lua.push_nil(),
            marker @ (FALSE | TRUE) => lua.push_bool(marker == TRUE),
            FLOAT => lua.push_number(f32::from_bits(self.unsigned(4)? as u32).into()),
            DOUBLE => lua.push_number(f64::from_bits(self.unsigned(8)?)),
            marker @ UNSIGNED_8..SIGNED_8 => lua.push_number(self.unsigned(1 << (marker - UNSIGNED_8))? as f64),
            marker @ SIGNED_8..=0xd3 => {
                let width = 1 << (marker - SIGNED_8);
                lua.push_number(((self.unsigned(width)? << (64 - 8 * width)) as i64 >> (64 - 8 * width)) as f64);
            }
            marker @ STRING_8..ARRAY_16 => {
                let len = self.unsigned(1 << (marker - STRING_8))?;
                lua.push_bytes(self.take(len)?);
            }
            marker @ ARRAY_16..0xe0 => {
                let len = self.unsigned(2 << (marker & 1))?;
                self.push_table(lua, len, marker >= MAP_16, depth)?;
            }
            _ => return Err("Bad data format in input.".into()),
        }
        lua.afford(0)
    }

    fn push_table(&mut self, lua: &mut Lua, len: u64, is_map: bool, depth: usize) -> Outcome<()> {
        lua.push_table(0);
        for index in 1..=len {
            if is_map {
                self.push_value(lua, depth + 1)?
            } else {
                lua.push_number(index as f64)
            }
            self.push_value(lua, depth + 1)?;
            if !lua.set(-3) {
                return Err("table index is nil or NaN".into());
            }
        }
        Ok(())
    }
}
