//! The stack of one running function. A misuse that C would let corrupt memory is a panic here, and no script can
//! cause one.

use std::cell::RefMut;
use std::ffi::{CStr, c_char, c_void};
use std::{mem, ptr, slice};

use mlua_sys as c;

use super::entry::{Source, read_source, trampoline, write_bytes};
use super::state::Shared;
use super::{Native, Outcome};
use crate::Server;
use crate::vm::Locals;

pub const REGISTRY: i32 = c::LUA_REGISTRYINDEX;
const WORK_PER_POLL: usize = 256;
/// The lexer's counters are 32 bits wide.
const MAX_SOURCE: usize = 512 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Type {
    /// An argument that was not given.
    Absent,
    Nil,
    Boolean,
    /// `cjson.null`, the only userdata.
    Null,
    Number,
    String,
    Table,
    Function,
    Thread,
}

impl Type {
    pub fn name(self) -> &'static str {
        ["no value", "nil", "boolean", "userdata", "number", "string", "table", "function", "thread"][self as usize]
    }
}

/// Indexes count from 1, or back from -1. The arguments cannot be removed, so their strings stay borrowed for `'a`.
pub struct Lua<'a> {
    state: *mut c::lua_State,
    pub(super) shared: &'a Shared,
    pub(super) arguments: i32,
    top: i32,
    room: i32,
}

/// Calls the C API on the stack, whose indexes and room the surrounding method has checked.
macro_rules! api {
    ($function:ident($lua:ident $(, $argument:expr)*)) => {
        // SAFETY: as above, and by the rules of this module the call cannot raise an error.
        unsafe { c::$function($lua.state $(, $argument)*) }
    };
}

impl<'a> Lua<'a> {
    /// # Safety
    /// `state` is the running thread for `'a`, and its frame is new.
    #[inline]
    pub(super) unsafe fn new(state: *mut c::lua_State, shared: &'a Shared) -> Self {
        // SAFETY: the caller's promise.
        let top = unsafe { c::lua_gettop(state) };
        Self { state, shared, arguments: top, top, room: top + c::LUA_MINSTACK - 1 }
    }

    /// The number of arguments.
    pub fn count(&self) -> i32 {
        self.arguments
    }

    pub fn top(&self) -> i32 {
        self.top
    }

    #[inline]
    fn existing(&self, index: i32) -> i32 {
        assert!(index == REGISTRY || (1..=self.top).contains(&index.abs()));
        index
    }

    #[inline]
    fn table(&self, index: i32) -> i32 {
        assert!(index == REGISTRY || self.kind(index) == Type::Table);
        index
    }

    /// Accounts for a call that takes some values off the stack and puts some on.
    #[inline]
    fn exchange(&mut self, taken: i32, added: i32) {
        assert!(taken >= 0 && self.top - taken >= self.arguments && self.top - taken + added <= self.room);
        self.top += added - taken;
    }

    /// Makes room for more values, which a frame has for only about 8,000.
    pub fn reserve(&mut self, count: i32) -> bool {
        if self.top + count > self.room && api!(lua_checkstack(self, count)) != 0 {
            self.room = self.top + count;
        }
        self.top + count <= self.room
    }

    #[inline]
    pub fn truncate(&mut self, top: i32) {
        self.exchange(self.top - top, 0);
        api!(lua_settop(self, top));
    }

    #[inline]
    pub fn pop(&mut self) {
        self.truncate(self.top - 1);
    }

    /// Moves the top value down to a positive index.
    pub fn insert(&mut self, index: i32) {
        assert!(index > self.arguments);
        api!(lua_insert(self, self.existing(index)));
    }

    #[inline]
    pub fn kind(&self, index: i32) -> Type {
        if index > self.top {
            return Type::Absent;
        }
        match api!(lua_type(self, self.existing(index))) {
            c::LUA_TNIL => Type::Nil,
            c::LUA_TBOOLEAN => Type::Boolean,
            c::LUA_TNUMBER => Type::Number,
            c::LUA_TSTRING => Type::String,
            c::LUA_TTABLE => Type::Table,
            c::LUA_TFUNCTION => Type::Function,
            c::LUA_TTHREAD => Type::Thread,
            _ => Type::Null,
        }
    }

    pub fn is_true(&self, index: i32) -> bool {
        index <= self.top && api!(lua_toboolean(self, self.existing(index))) != 0
    }

    pub fn is_written_in_c(&self, index: i32) -> bool {
        index <= self.top && api!(lua_iscfunction(self, self.existing(index))) != 0
    }

    /// What `#` gives for a table.
    #[inline]
    pub fn length(&self, table: i32) -> i32 {
        api!(lua_objlen(self, self.table(table))).try_into().unwrap_or(i32::MAX)
    }

    /// A number, or a string that reads as one.
    #[inline]
    pub fn number(&self, index: i32) -> Option<f64> {
        (index <= self.top && api!(lua_isnumber(self, self.existing(index))) != 0)
            .then(|| api!(lua_tonumber(self, index)))
    }

    /// A string. A number is turned into one where it is, so this must not be used on a key during [`Lua::next`].
    #[inline]
    pub fn bytes(&self, index: i32) -> Option<&[u8]> {
        let mut len = 0;
        let start = (index <= self.top).then(|| api!(lua_tolstring(self, self.existing(index), &mut len)))?;
        // SAFETY: a string neither moves nor changes while it is on the stack, and removing it takes `&mut self`.
        (!start.is_null()).then(|| unsafe { slice::from_raw_parts(start.cast(), len) })
    }

    /// Like [`Lua::bytes`], for an argument.
    #[inline]
    pub fn argument(&self, index: i32) -> Option<&'a [u8]> {
        let bytes = (1..=self.arguments).contains(&index).then(|| self.bytes(index))??;
        // SAFETY: arguments stay on the stack until the function has returned.
        Some(unsafe { &*ptr::from_ref(bytes) })
    }

    #[inline]
    pub fn push_nil(&mut self) {
        self.exchange(0, 1);
        api!(lua_pushnil(self));
    }

    pub fn push_null(&mut self) {
        self.exchange(0, 1);
        api!(lua_pushlightuserdata(self, ptr::null_mut()));
    }

    #[inline]
    pub fn push_bool(&mut self, value: bool) {
        self.exchange(0, 1);
        api!(lua_pushboolean(self, value.into()));
    }

    #[inline]
    pub fn push_number(&mut self, value: f64) {
        self.exchange(0, 1);
        api!(lua_pushnumber(self, value));
    }

    #[inline]
    pub fn push_bytes(&mut self, bytes: &[u8]) {
        self.exchange(0, 1);
        api!(lua_pushlstring_(self, bytes.as_ptr().cast(), bytes.len()));
    }

    #[inline]
    pub fn push_copy(&mut self, index: i32) {
        let index = self.existing(index);
        self.exchange(0, 1);
        api!(lua_pushvalue(self, index));
    }

    /// A table with room for this many items in sequence.
    #[inline]
    pub fn push_table(&mut self, items: usize) {
        self.exchange(0, 1);
        api!(lua_createtable(self, items.min(1 << 20) as i32, 0));
    }

    pub fn push_globals(&mut self) {
        self.exchange(0, 1);
        api!(lua_pushvalue(self, c::LUA_GLOBALSINDEX));
    }

    /// Replaces the top value, which is the stock function or nil, with one of ours.
    pub fn push_native(&mut self, native: Native) {
        self.exchange(0, 1);
        api!(lua_pushlightuserdata(self, native as *mut c_void));
        self.insert(self.top - 1);
        self.exchange(2, 1);
        api!(lua_pushcclosure(self, trampoline, 2));
    }

    /// Replaces the key on top with its value in a table, and tells the value's type.
    #[inline]
    pub fn get(&mut self, table: i32) -> Type {
        self.exchange(1, 1);
        api!(lua_rawget_(self, self.table(table)));
        self.kind(-1)
    }

    #[inline]
    pub fn get_item(&mut self, table: i32, index: i32) -> Type {
        let table = self.table(table);
        self.exchange(0, 1);
        api!(lua_rawgeti_(self, table, index));
        self.kind(-1)
    }

    /// Takes a key and a value off the top and into a table. Fails, taking them all the same, for a key of nil or NaN.
    #[inline]
    pub fn set(&mut self, table: i32) -> bool {
        let key = self.kind(-2);
        if key == Type::Nil || (key == Type::Number && self.number(-2).is_some_and(f64::is_nan)) {
            self.truncate(self.top - 2);
            return false;
        }
        let table = self.table(table);
        self.exchange(2, 0);
        api!(lua_rawset(self, table));
        true
    }

    #[inline]
    pub fn set_item(&mut self, table: i32, index: i32) {
        let table = self.table(table);
        self.exchange(1, 0);
        api!(lua_rawseti_(self, table, index));
    }

    /// Replaces the key on top, or nil at first, with the next key and its value. At the end it only takes the key.
    /// The table must not have gained keys since the first call.
    #[inline]
    pub fn next(&mut self, table: i32) -> bool {
        let table = self.table(table);
        self.exchange(1, 2);
        let more = api!(lua_next(self, table)) != 0;
        self.top -= if more { 0 } else { 2 };
        more
    }

    /// Pushes the source as a function, or else the reason why not. Bytecode is refused.
    pub fn compile(&mut self, source: &[u8], name: &CStr) -> bool {
        if source.starts_with(b"\x1b") || source.len() > MAX_SOURCE {
            self.push_bytes(b"only source code of at most 512 MB can be loaded");
            return false;
        }
        // The parser keeps the name without protecting it from collection (CVE-2025-49844), so the stack does.
        self.push_bytes(name.to_bytes());
        self.exchange(0, 1);
        self.shared.in_lua.set(true);
        let mut input = Source { rest: source, shared: self.shared };
        let status = api!(lua_load(self, read_source, ptr::from_mut(&mut input).cast(), name.as_ptr()));
        self.shared.in_lua.set(false);
        self.insert(self.top - 1);
        self.pop();
        // What had been read by then may be valid by itself.
        if !input.rest.is_empty() && self.stopped().is_some() {
            self.pop();
            self.push_bytes(b"the script has been stopped");
            return false;
        }
        status == 0
    }

    /// The bytecode of the Lua function on top.
    pub fn bytecode(&self) -> Vec<u8> {
        assert!(self.kind(-1) == Type::Function);
        let mut bytes = Vec::<u8>::new();
        api!(lua_dump_(self, write_bytes, ptr::from_mut(&mut bytes).cast()));
        bytes
    }

    /// Calls the function that lies under its arguments, and leaves its results or else one error. `handler` is the
    /// index of a function to pass the error through, or 0.
    #[inline]
    pub fn call(&mut self, arguments: i32, results: Option<i32>, handler: i32) -> bool {
        assert!(arguments >= 0 && (0..self.top - arguments).contains(&handler));
        self.exchange(arguments + 1, results.unwrap_or(0).max(1));
        self.shared.in_lua.set(true);
        let status = api!(lua_pcall(self, arguments, results.unwrap_or(c::LUA_MULTRET), handler));
        self.shared.in_lua.set(false);
        self.top = api!(lua_gettop(self));
        self.room = self.room.max(self.top);
        status == 0
    }

    /// `name:line` of the function that is this many calls out, if that is a script's code.
    pub fn position(&self, level: i32) -> Option<String> {
        // SAFETY: all zeros is a valid record, and `lua_getinfo` ends the name with a zero.
        unsafe {
            let mut record: c::lua_Debug = mem::zeroed();
            if c::lua_getstack(self.state, level, &mut record) == 0 {
                return None;
            }
            c::lua_getinfo(self.state, c"Sl".as_ptr(), &mut record);
            let name = CStr::from_ptr(record.short_src.as_ptr().cast::<c_char>()).to_string_lossy();
            (record.currentline > 0 && name != "sandbox").then(|| format!("{name}:{}", record.currentline))
        }
    }

    /// Also undoes whatever a script has done to the collector's settings.
    pub fn collect_garbage(&mut self) {
        const DEFAULT_PERCENT: i32 = 200;
        api!(lua_gc(self, c::LUA_GCSETPAUSE, DEFAULT_PERCENT));
        api!(lua_gc(self, c::LUA_GCSETSTEPMUL, DEFAULT_PERCENT));
        api!(lua_gc(self, c::LUA_GCCOLLECT, 0));
    }

    pub fn locals(&self) -> RefMut<'a, Locals> {
        self.shared.locals.borrow_mut()
    }

    #[inline]
    pub fn server(&mut self) -> &mut dyn Server {
        // SAFETY: it is borrowed for all of `State::enter`, and no other `Lua` can run while this one is borrowed.
        unsafe { self.shared.server.get().expect("Lua runs only within `enter`").as_mut() }
    }

    /// Why the script has been told to end, if it has.
    pub fn stopped(&self) -> Option<&'static str> {
        self.shared.stopped.get()
    }

    pub(super) fn must_stop(&mut self) -> bool {
        // SAFETY: no other `Lua` can run while this one is borrowed, so nothing else has the server.
        unsafe { self.shared.must_stop() }
    }

    /// Counts a step of a loop, and fails if the script must end.
    #[inline]
    pub fn step(&mut self) -> Outcome<()> {
        self.steps(1)
    }

    #[inline]
    pub fn steps(&mut self, count: usize) -> Outcome<()> {
        let work = self.shared.work.get() + count;
        self.shared.work.set(if work < WORK_PER_POLL { work } else { 0 });
        if self.stopped().is_some() || (work >= WORK_PER_POLL && self.must_stop()) {
            return Err("the script has been stopped".into());
        }
        Ok(())
    }

    /// Like [`Lua::step`], and also fails unless the memory limit leaves this many bytes.
    #[inline]
    pub fn afford(&mut self, bytes: usize) -> Outcome<()> {
        if self.shared.used.get().saturating_add(bytes) > self.shared.limit.get() {
            return Err("not enough memory".into());
        }
        self.step()
    }
}
