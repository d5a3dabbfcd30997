//! Stock functions that must respect read-only views, or keep within limits, or behave as scripts expect.

use std::ffi::CString;
use std::sync::LazyLock;
use std::time::Instant;

use super::Library;
use super::arguments::require;
use crate::convert::Name;
use crate::ffi::{Done, Lua, Outcome, Type};
use crate::vm::Slot;

pub const BASE: Library = &[
    ("collectgarbage", collectgarbage),
    ("loadstring", loadstring),
    ("next", reads_table),
    ("pairs", pairs),
    ("pcall", pcall),
    ("rawget", reads_table),
    ("rawset", changes_table),
    ("setmetatable", changes_table),
    ("unpack", unpack),
];

/// A new coroutine counts its instructions afresh, so making one must count as a step, as each call of ours does.
pub const COROUTINE: Library = &[("create", |_| Ok(Done::Stock)), ("wrap", |_| Ok(Done::Stock))];

pub const MATH: Library = &[("random", random), ("randomseed", randomseed)];

pub const OS: Library = &[("clock", clock)];

/// The steps that a call counts as, if it can take long.
pub const SLOW_CALL: usize = 32;

/// If the first argument is a read-only view, pushes the table behind it.
#[inline]
pub fn push_behind(lua: &mut Lua) -> bool {
    if lua.count() == 0 {
        return false;
    }
    lua.push_slot(Slot::Behind);
    lua.push_copy(1);
    let is_view = lua.get(-2) == Type::Table;
    lua.insert(lua.count() + 1);
    lua.truncate(lua.count() + i32::from(is_view));
    is_view
}

/// For a stock function that takes as long as its argument is large. A loop of them is stopped within a few calls.
pub fn slow(lua: &mut Lua) -> Outcome {
    lua.steps(SLOW_CALL).map(|()| Done::Stock)
}

fn reads_table(lua: &mut Lua) -> Outcome {
    Ok(if push_behind(lua) { Done::StockOnTop } else { Done::Stock })
}

pub fn changes_table(lua: &mut Lua) -> Outcome {
    if push_behind(lua) { Err("Attempt to modify a readonly table".into()) } else { Ok(Done::Stock) }
}

fn pairs(lua: &mut Lua) -> Outcome {
    if lua.kind(1) != Type::Table {
        return Err(lua.mismatch(1, "table"));
    }
    let next = if push_behind(lua) { Slot::OurNext } else { Slot::StockNext };
    lua.push_slot(next);
    lua.push_copy(1);
    lua.push_nil();
    Ok(Done::Values(3))
}

/// An error that is a reply reaches the script as its text.
fn pcall(lua: &mut Lua) -> Outcome {
    require(lua.count() > 0, 1, "value expected")?;
    Ok(Done::Consume(call_protected))
}

fn call_protected(lua: &mut Lua) -> Outcome {
    lua.push_bool(true);
    lua.insert(1);
    if lua.call(lua.top() - 2, None, 0) {
        return lua.return_pushed();
    }
    if lua.kind(-1) == Type::Table {
        Name::Err.get(lua, Type::String);
    }
    lua.push_bool(false);
    lua.insert(lua.top() - 1);
    Ok(Done::Values(2))
}

/// The stock function overflows on a wide range (CVE-2025-46817).
fn unpack(lua: &mut Lua) -> Outcome {
    let (first, last) = (lua.int_argument_or(2, 1)?, lua.int_argument_or(3, 0)?);
    let fits = |index| i32::try_from(index).is_ok();
    if fits(first) && fits(last) && last - first < 1 << 20 {
        Ok(Done::Stock)
    } else {
        Err("too many results to unpack".into())
    }
}

fn loadstring(lua: &mut Lua) -> Outcome {
    let source = lua.string_argument(1)?;
    let name = if lua.is_given(2) { lua.string_argument(2)? } else { source };
    let name = CString::new(name.iter().copied().take(256).take_while(|&byte| byte != 0).collect::<Vec<_>>());
    if lua.compile(source, &name.unwrap_or_default()) {
        return Ok(Done::Values(1));
    }
    lua.step()?;
    lua.push_nil();
    lua.insert(lua.top() - 1);
    Ok(Done::Values(2))
}

fn collectgarbage(lua: &mut Lua) -> Outcome {
    lua.locals().needs_collection |= matches!(lua.argument(1), Some([b's', b't', b'o', ..] | [b's', b'e', ..]));
    slow(lua)
}

fn random(lua: &mut Lua) -> Outcome {
    let (low, high) = match lua.count() {
        0 => {
            let fraction = lua.locals().random.f64();
            return lua.return_number(fraction);
        }
        1 => (1, lua.number_argument(1)? as i64),
        2 => (lua.number_argument(1)? as i64, lua.number_argument(2)? as i64),
        _ => return Err("wrong number of arguments".into()),
    };
    require(low <= high, lua.count(), "interval is empty")?;
    let number = lua.locals().random.i64(low..=high);
    lua.return_number(number as f64)
}

fn randomseed(lua: &mut Lua) -> Outcome {
    let mut locals = lua.locals();
    locals.random.seed(lua.number_argument(1)?.to_bits());
    locals.is_seeded = true;
    Ok(Done::Values(0))
}

/// Seconds from the first use. A script never waits, so for it this is also CPU time.
fn clock(lua: &mut Lua) -> Outcome {
    static START: LazyLock<Instant> = LazyLock::new(Instant::now);
    lua.return_number(START.elapsed().as_secs_f64())
}
