//! An interpreter, with the allocator that counts its memory.

use std::alloc::{self, Layout};
use std::cell::{Cell, RefCell};
use std::ffi::c_void;
use std::ptr::{self, NonNull};

use mlua_sys as c;

use super::Lua;
use super::entry::hook;
use crate::Server;
use crate::vm::Locals;

const INSTRUCTIONS_PER_POLL: i32 = 1000;
const ALIGNMENT: usize = 8;

/// What every thread of an interpreter can reach, through its allocator's argument.
#[derive(Default)]
pub(super) struct Shared {
    pub used: Cell<usize>,
    pub limit: Cell<usize>,
    /// Whether the interpreter is in control, and can therefore take a refusal of memory.
    pub in_lua: Cell<bool>,
    /// Set for the length of [`State::enter`].
    pub server: Cell<Option<NonNull<dyn Server>>>,
    pub work: Cell<usize>,
    /// Why the script must end.
    pub stopped: Cell<Option<&'static str>>,
    pub locals: RefCell<Locals>,
}

impl Shared {
    /// # Safety
    /// `state` is a thread of a [`State`] that outlives `'a`.
    #[inline]
    pub unsafe fn of<'a>(state: *mut c::lua_State) -> &'a Self {
        let mut shared = ptr::null_mut();
        // SAFETY: the state was made with its `Shared` as the allocator's argument.
        unsafe {
            c::lua_getallocf(state, &mut shared);
            &*shared.cast()
        }
    }

    /// Asks the server, unless it has already stopped the script.
    ///
    /// # Safety
    /// Nothing else has borrowed the server.
    pub unsafe fn must_stop(&self) -> bool {
        if let (None, Some(mut server)) = (self.stopped.get(), self.server.get()) {
            // SAFETY: it is set only while `State::enter` has borrowed it, and by the caller's promise.
            self.stopped.set(unsafe { server.as_mut() }.poll().err());
        }
        self.stopped.get().is_some()
    }
}

pub struct State {
    main: *mut c::lua_State,
    shared: NonNull<Shared>,
}

// SAFETY: it owns all that it points to, Lua keeps nothing in the thread, and the server is only set during `enter`.
unsafe impl Send for State {}

impl State {
    /// An interpreter with the base, table, string and math libraries.
    pub fn new() -> Self {
        let shared = NonNull::from(Box::leak(Box::<Shared>::default()));
        // SAFETY: `shared` lives until after the state is closed. Allocation cannot fail outside Lua code, and opening
        // a library raises no other error.
        let main = unsafe {
            let main = c::lua_newstate(allocate, shared.as_ptr().cast());
            for open in [c::luaopen_base, c::luaopen_table, c::luaopen_string, c::luaopen_math] {
                c::lua_pushcfunction(main, open);
                c::lua_call(main, 0, 0);
            }
            main
        };
        Self { main, shared }
    }

    fn shared(&self) -> &Shared {
        // SAFETY: it lives as long as `self`, and is never borrowed mutably.
        unsafe { self.shared.as_ref() }
    }

    pub fn memory(&self) -> usize {
        self.shared().used.get()
    }

    pub fn set_memory_limit(&mut self, limit: usize) {
        self.shared().limit.set(limit);
    }

    /// Gives `work` the main thread, with an empty stack.
    pub fn enter<R>(&mut self, server: &mut dyn Server, work: impl FnOnce(&mut Lua) -> R) -> R {
        let shared = self.shared();
        // SAFETY: only the lifetime changes. The pointer is used only through a `Lua`, none of which outlives this call.
        let server = unsafe { std::mem::transmute::<NonNull<dyn Server + '_>, NonNull<dyn Server>>(server.into()) };
        shared.server.set(Some(server));
        shared.stopped.set(None);
        // SAFETY: no function is running, so the whole stack is ours. Without a frame it has the usual room.
        unsafe {
            c::lua_sethook(self.main, Some(hook), c::LUA_MASKCOUNT, INSTRUCTIONS_PER_POLL);
            let result = work(&mut Lua::new(self.main, shared));
            c::lua_settop(self.main, 0);
            shared.server.set(None);
            result
        }
    }
}

impl Drop for State {
    fn drop(&mut self) {
        // SAFETY: both were made in `new`, and closing the state is the last use of `shared`.
        unsafe {
            c::lua_close(self.main);
            drop(Box::from_raw(self.shared.as_ptr()));
        }
    }
}

unsafe extern "C" fn allocate(shared: *mut c_void, block: *mut c_void, old: usize, new: usize) -> *mut c_void {
    // SAFETY: this is the argument that the state was made with.
    let shared = unsafe { &*shared.cast::<Shared>() };
    let used = (shared.used.get() - old).saturating_add(new);
    // Lua counts on shrinking to succeed.
    let may_refuse = new > old && shared.in_lua.get();
    if may_refuse && used > shared.limit.get() {
        return ptr::null_mut();
    }
    let (Ok(before), Ok(after)) = (Layout::from_size_align(old, ALIGNMENT), Layout::from_size_align(new, ALIGNMENT))
    else {
        return ptr::null_mut();
    };
    // SAFETY: Lua gives each block back with the size that it asked for, and a size of zero means no block.
    let block = unsafe {
        match (old, new) {
            (0, 0) => ptr::null_mut(),
            (_, 0) => {
                alloc::dealloc(block.cast(), before);
                ptr::null_mut()
            }
            (0, _) => alloc::alloc(after),
            _ => alloc::realloc(block.cast(), before, new),
        }
    };
    if !block.is_null() || new == 0 {
        shared.used.set(used);
    } else if !may_refuse {
        alloc::handle_alloc_error(after);
    }
    block.cast()
}
