//! Where Lua calls Rust: the only places that raise errors.

use std::ffi::{c_char, c_int, c_void};

use mlua_sys as c;

use super::Lua;
use super::state::Shared;

/// A function that Lua can call.
pub type Native = fn(&mut Lua) -> Outcome;
pub type Outcome<T = Done> = Result<T, Raise>;

pub enum Done {
    /// This many values on top of the stack are the results.
    Values(i32),
    /// The stock function that this one replaced takes over. It must be one that has no upvalues.
    Stock,
    /// The same, with the value on top of the stack in place of the first argument.
    StockOnTop,
    /// The same, with that value as the second argument.
    StockWithSecond,
    /// This one takes over, with the arguments as plain values that it may remove.
    Consume(Native),
}

pub enum Raise {
    /// A message, which gets the caller's position in front.
    Message(String),
    /// What is wrong with an argument.
    Argument(i32, String),
    /// The value on top of the stack.
    Top,
}

impl<T: Into<String>> From<T> for Raise {
    fn from(message: T) -> Self {
        Self::Message(message.into())
    }
}

/// What is left to do once nothing needs to be dropped.
enum Exit {
    Return(c_int),
    Stock,
    RaiseTop,
    BlameArgument(c_int),
}

/// The first upvalue is the [`Native`], and the second the function that it replaced.
pub(super) unsafe extern "C-unwind" fn trampoline(state: *mut c::lua_State) -> c_int {
    // SAFETY: Lua calls this with a running thread, and this frame holds nothing to drop.
    unsafe {
        match run_native(state) {
            Exit::Return(count) => count,
            Exit::Stock => c::lua_tocfunction(state, c::lua_upvalueindex(2)).map_or(0, |stock| stock(state)),
            Exit::RaiseTop => c::lua_error(state),
            Exit::BlameArgument(index) => c::luaL_argerror(state, index, c::lua_tostring(state, -1)),
        }
    }
}

#[inline]
unsafe fn run_native(state: *mut c::lua_State) -> Exit {
    // SAFETY: `Lua::push_native` made the closure, and Lua has just made the frame.
    let (native, mut lua) = unsafe {
        let native = c::lua_touserdata(state, c::lua_upvalueindex(1));
        (std::mem::transmute::<*mut c_void, Native>(native), Lua::new(state, Shared::of(state)))
    };
    let shared = lua.shared;
    shared.in_lua.set(false);
    let mut outcome = lua.step().and_then(|()| native(&mut lua));
    while let Ok(Done::Consume(next)) = outcome {
        lua.arguments = 0;
        outcome = next(&mut lua);
    }
    let arguments = lua.count();
    let exit = match outcome {
        Ok(Done::Consume(_)) => unreachable!(),
        Ok(Done::Values(count)) => Exit::Return(count.clamp(0, lua.top())),
        Ok(Done::Stock) => {
            lua.truncate(arguments);
            Exit::Stock
        }
        Ok(Done::StockOnTop) => {
            assert!(arguments > 0 && lua.top() == arguments + 1);
            // SAFETY: both places exist, and no borrowed argument is still in use.
            unsafe { c::lua_replace(state, 1) };
            Exit::Stock
        }
        Ok(Done::StockWithSecond) => {
            assert!(arguments > 0 && lua.top() == arguments + 1);
            if arguments > 1 {
                // SAFETY: as above.
                unsafe { c::lua_replace(state, 2) };
            }
            Exit::Stock
        }
        Err(Raise::Top) => {
            assert!(lua.top() > 0);
            Exit::RaiseTop
        }
        Err(Raise::Message(message)) => {
            lua.truncate(arguments);
            lua.push_bytes((lua.position(1).map(|at| at + ": ").unwrap_or_default() + &message).as_bytes());
            Exit::RaiseTop
        }
        Err(Raise::Argument(index, message)) => {
            lua.truncate(arguments);
            lua.push_bytes(message.as_bytes());
            Exit::BlameArgument(index)
        }
    };
    shared.in_lua.set(true);
    exit
}

/// Code that is being compiled.
pub(super) struct Source<'a> {
    pub rest: &'a [u8],
    pub shared: &'a Shared,
}

/// The parser takes quadratic time for some code, so it gets a piece at a time, and none once the script must end.
pub(super) unsafe extern "C-unwind" fn read_source(
    _: *mut c::lua_State,
    source: *mut c_void,
    size: *mut usize,
) -> *const c_char {
    const PIECE: usize = 4096;
    // SAFETY: `Lua::compile` passes a `Source` that outlives the parse, and borrows nothing of the server meanwhile.
    unsafe {
        let source = &mut *source.cast::<Source>();
        let length =
            if source.rest.len() > PIECE && source.shared.must_stop() { 0 } else { source.rest.len().min(PIECE) };
        let (piece, rest) = source.rest.split_at(length);
        (source.rest, *size) = (rest, length);
        piece.as_ptr().cast()
    }
}

/// Once the script must end, this raises an error at every instruction, so that catching one gains nothing.
pub(super) unsafe extern "C-unwind" fn hook(state: *mut c::lua_State, _: *mut c::lua_Debug) {
    // SAFETY: Lua calls this with a running thread that has room for a value, and this frame holds nothing to drop.
    unsafe {
        if Lua::new(state, Shared::of(state)).must_stop() {
            c::lua_sethook(state, Some(hook), c::LUA_MASKCOUNT, 1);
            c::lua_pushnil(state);
            c::lua_error(state);
        }
    }
}

/// # Safety
/// `out` points to a `Vec<u8>`, and `bytes` to `len` bytes.
pub(super) unsafe extern "C-unwind" fn write_bytes(
    _: *mut c::lua_State,
    bytes: *const c_void,
    len: usize,
    out: *mut c_void,
) -> c_int {
    if len > 0 {
        // SAFETY: the caller's promise.
        unsafe { (*out.cast::<Vec<u8>>()).extend_from_slice(std::slice::from_raw_parts(bytes.cast(), len)) }
    }
    0
}
