//! The functions of `table` whose stock forms can run for long with no look at the clock. A table of 30 items can have
//! a length of 2^29, so not even the memory limit bounds them.

use super::Library;
use super::base::{changes_table, push_behind, slow};
use crate::ffi::{Done, Lua, Outcome, Raise, Type};
use crate::vm::Slot;

pub const LIBRARY: Library = &[
    ("concat", slow),
    ("foreach", |lua| if push_behind(lua) { Ok(Done::StockOnTop) } else { calls_second(lua) }),
    ("foreachi", calls_second),
    ("insert", insert),
    ("maxn", slow),
    ("remove", remove),
    ("sort", sort),
];

/// Stock code may move this many items in one go.
const MAX_STOCK_MOVES: i64 = 1 << 16;
const MOVES_PER_STEP: i32 = 16;
/// It may sort this many items, none of them a longer string than this. Its worst case is quadratic.
const MAX_STOCK_SORT: i32 = 10_000;
const MAX_STOCK_SORTED_STRING: usize = 1024;

/// The second argument, narrowed as stock code does it.
fn position(lua: &Lua) -> Option<i32> {
    (lua.kind(1) == Type::Table).then(|| lua.number(2))?.map(|number| number as i64 as i32)
}

/// Tells whether stock code may move the items between two positions, and counts that as work.
fn is_short_move(lua: &mut Lua, from: i32, to: i32) -> Outcome<bool> {
    let moves = (i64::from(to) - i64::from(from)).max(0);
    lua.steps((moves / i64::from(MOVES_PER_STEP)) as usize).map(|()| moves <= MAX_STOCK_MOVES)
}

fn copy_item(lua: &mut Lua, from: i32, to: i32) -> Outcome<()> {
    lua.get_item(1, from);
    lua.set_item(1, to);
    if to % MOVES_PER_STEP == 0 { lua.step() } else { Ok(()) }
}

fn insert(lua: &mut Lua) -> Outcome {
    let stock = changes_table(lua)?;
    let Some(at) = position(lua).filter(|_| lua.count() == 3) else { return Ok(stock) };
    let end = lua.length(1).saturating_add(1);
    if is_short_move(lua, at, end)? {
        return Ok(stock);
    }
    (at..end).rev().try_for_each(|index| copy_item(lua, index, index + 1))?;
    lua.push_copy(3);
    lua.set_item(1, at);
    Ok(Done::Values(0))
}

fn remove(lua: &mut Lua) -> Outcome {
    let Some(at @ 1..) = position(lua) else { return Ok(Done::Stock) };
    let last = lua.length(1);
    if is_short_move(lua, at, last)? {
        return Ok(Done::Stock);
    }
    lua.get_item(1, at);
    (at..last).try_for_each(|index| copy_item(lua, index + 1, index))?;
    lua.push_nil();
    lua.set_item(1, last);
    Ok(Done::Values(1))
}

/// The instruction hook runs only in Lua code, so a second argument that is written in C is called from some.
fn calls_second(lua: &mut Lua) -> Outcome {
    if lua.is_written_in_c(2) { through_lua(lua) } else { slow(lua) }
}

fn through_lua(lua: &mut Lua) -> Outcome {
    lua.push_slot(Slot::Relay);
    if lua.count() > 1 {
        lua.push_copy(2)
    } else {
        lua.push_nil()
    }
    if lua.call(1, Some(1), 0) { Ok(Done::StockWithSecond) } else { Err(Raise::Top) }
}

fn sort(lua: &mut Lua) -> Outcome {
    if lua.is_given(2) || lua.kind(1) != Type::Table {
        return calls_second(lua);
    }
    let length = lua.length(1);
    let mut is_long_string = |index| {
        let is_long = lua.get_item(1, index) == Type::String
            && lua.bytes(-1).is_some_and(|it| it.len() > MAX_STOCK_SORTED_STRING);
        lua.pop();
        is_long
    };
    if length > MAX_STOCK_SORT || (1..=length).any(&mut is_long_string) {
        return through_lua(lua);
    }
    lua.steps(length as usize).map(|()| Done::Stock)
}
