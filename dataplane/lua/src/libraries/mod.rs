//! The functions that are ours: the server's API, the libraries that Redis scripts expect, and safe forms of stock ones.

mod arguments;
mod base;
mod bit;
pub mod json;
mod msgpack;
mod redis;
pub mod registration;
mod strings;
mod structs;
mod tables;

use crate::ffi::{Done, Lua, Native, Type};
use crate::vm::Slot;

type Library = &'static [(&'static str, Native)];

const GLOBAL: &[(&str, Library)] = &[
    ("_G", base::BASE),
    ("bit", bit::LIBRARY),
    ("cjson", json::LIBRARY),
    ("cmsgpack", msgpack::LIBRARY),
    ("coroutine", base::COROUTINE),
    ("math", base::MATH),
    ("os", base::OS),
    ("redis", redis::LIBRARY),
    ("string", strings::LIBRARY),
    ("struct", structs::LIBRARY),
    ("table", tables::LIBRARY),
];

/// For `sandbox.lua` alone. Like all of our functions, `step` fails once the script has been stopped.
const PRIVATE: Library = &[
    ("step", |_| Ok(Done::Values(0))),
    ("register_function", registration::register_function),
    ("scan", strings::scan),
];

/// Puts our functions among the globals, and pushes a table of the private ones.
pub fn install(lua: &mut Lua) {
    lua.push_globals();
    let globals = lua.top();
    let remember_next = |lua: &mut Lua, slot| {
        lua.push_bytes(b"next");
        lua.get(globals);
        lua.set_slot(slot);
    };
    remember_next(lua, Slot::StockNext);
    for (name, library) in GLOBAL {
        lua.push_bytes(name.as_bytes());
        lua.push_copy(-1);
        if lua.get(globals) == Type::Nil {
            lua.pop();
            lua.push_table(0);
        }
        add(lua, library);
        if *name == "cjson" {
            lua.push_bytes(b"null");
            lua.push_null();
            lua.set(-3);
        }
        lua.set(globals);
    }
    remember_next(lua, Slot::OurNext);
    lua.pop();
    lua.push_table(0);
    add(lua, PRIVATE);
}

fn add(lua: &mut Lua, library: Library) {
    let table = lua.top();
    for (name, native) in library {
        lua.push_bytes(name.as_bytes());
        lua.push_copy(-1);
        lua.get(table);
        lua.push_native(*native);
        lua.set(table);
    }
}
