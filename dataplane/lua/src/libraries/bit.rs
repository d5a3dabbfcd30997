//! `bit`: operations on 32-bit integers, with signed results.

use super::Library;
use crate::ffi::{Lua, Outcome};

pub const LIBRARY: Library = &[
    ("tobit", |lua| unary(lua, |bits| bits)),
    ("bnot", |lua| unary(lua, |bits| !bits)),
    ("bswap", |lua| unary(lua, u32::swap_bytes)),
    ("band", |lua| fold(lua, |one, other| one & other)),
    ("bor", |lua| fold(lua, |one, other| one | other)),
    ("bxor", |lua| fold(lua, |one, other| one ^ other)),
    ("lshift", |lua| shift(lua, u32::wrapping_shl)),
    ("rshift", |lua| shift(lua, u32::wrapping_shr)),
    ("arshift", |lua| shift(lua, |bits, by| (bits as i32).wrapping_shr(by) as u32)),
    ("rol", |lua| shift(lua, u32::rotate_left)),
    ("ror", |lua| shift(lua, u32::rotate_right)),
    ("tohex", tohex),
];

fn bits(lua: &Lua, index: i32) -> Outcome<u32> {
    Ok(lua.number_argument(index)?.round_ties_even() as i64 as u32)
}

fn unary(lua: &mut Lua, operation: fn(u32) -> u32) -> Outcome {
    lua.return_number(operation(bits(lua, 1)?) as i32)
}

fn fold(lua: &mut Lua, operation: fn(u32, u32) -> u32) -> Outcome {
    let result =
        (2..=lua.count()).try_fold(bits(lua, 1)?, |result, index| bits(lua, index).map(|next| operation(result, next)));
    lua.return_number(result? as i32)
}

fn shift(lua: &mut Lua, operation: fn(u32, u32) -> u32) -> Outcome {
    lua.return_number(operation(bits(lua, 1)?, bits(lua, 2)?) as i32)
}

/// A negative width asks for capitals.
fn tohex(lua: &mut Lua) -> Outcome {
    let (value, width) = (bits(lua, 1)?, if lua.count() < 2 { 8 } else { bits(lua, 2)? as i32 });
    let digits = if width < 0 { format!("{value:08X}") } else { format!("{value:08x}") };
    lua.return_bytes(&digits.as_bytes()[8 - width.unsigned_abs().min(8) as usize..])
}
