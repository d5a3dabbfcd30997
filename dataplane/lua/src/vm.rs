//! Compiles and runs scripts in one interpreter.

use std::ffi::CStr;
use std::time::{Duration, Instant};

use redshank_resp::{OwnedRequest, Protocol, Reply};

use crate::convert::{self, Name};
use crate::ffi::{Done, Lua, Outcome, REGISTRY, State, Type};
use crate::libraries::{self, json::JsonOptions};
use crate::server::Detached;
use crate::{REDIS_VERSION, Registered, Server, Survey};

/// Buffers up to this size are kept for the next command.
const KEPT_BUFFER: usize = 64 * 1024;

/// What is kept in Lua's registry. The [`Name`]s follow.
#[derive(Clone, Copy)]
pub(crate) enum Slot {
    /// The functions that [`Handle`]s stand for.
    Handles = 1,
    /// The real table behind each read-only view.
    Behind,
    Globals,
    LoadingGlobals,
    GlobalsMetatable,
    /// A function that indexes a table with its metatable.
    Index,
    /// A function that gives a Lua function which calls its argument, or for nil compares two values.
    Relay,
    StockNext,
    OurNext,
    ErrorHandler,
    End,
}

impl Lua<'_> {
    #[inline]
    pub(crate) fn push_slot(&mut self, slot: Slot) {
        self.get_item(REGISTRY, slot as i32);
    }

    pub(crate) fn set_slot(&mut self, slot: Slot) {
        self.set_item(REGISTRY, slot as i32);
    }

    /// Takes the function on top of the stack into keeping.
    pub(crate) fn keep(&mut self) -> Handle {
        let mut locals = self.locals();
        let handle = locals.free_handles.pop().unwrap_or_else(|| {
            locals.handles += 1;
            locals.handles
        });
        self.push_slot(Slot::Handles);
        self.insert(self.top() - 1);
        self.set_item(-2, handle);
        self.pop();
        Handle(handle)
    }

    fn release(&mut self, handle: Handle) {
        self.push_slot(Slot::Handles);
        self.push_nil();
        self.set_item(-2, handle.0);
        self.pop();
        self.locals().free_handles.push(handle.0);
    }
}

/// The state of our own functions.
#[derive(Default)]
pub(crate) struct Locals {
    pub request: OwnedRequest,
    /// Its protocol is the one that the script has chosen.
    pub reply: Reply,
    pub json: JsonOptions,
    pub random: fastrand::Rng,
    /// The script has chosen the random numbers, which must not outlast it.
    pub is_seeded: bool,
    /// The script has tuned the collector or run out of memory.
    pub needs_collection: bool,
    /// The functions of the library that is being loaded.
    pub registered: Option<Vec<Registered>>,
    failed_at: Option<String>,
    handles: i32,
    free_handles: Vec<i32>,
}

/// A compiled script or function. It is only good for the [`Vm`] that made it, until it is released.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Handle(i32);

/// How a script gets its keys and arguments.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Style {
    /// As the globals `KEYS` and `ARGV`.
    Eval,
    /// As two parameters.
    Function,
}

/// An error that a script raised or returned.
#[derive(Debug, PartialEq, Eq)]
pub struct Failure {
    /// From its code on.
    pub message: Vec<u8>,
    /// It is the error of a command that the script ran, and has been counted as such.
    pub is_from_command: bool,
}

pub struct Vm(State);

impl Default for Vm {
    fn default() -> Self {
        let mut vm = Self(State::new());
        vm.set_memory_limit(0);
        vm.0.enter(&mut Detached(None), |lua| {
            Name::install(lua);
            lua.push_table(0);
            lua.set_slot(Slot::Handles);
            lua.push_nil();
            lua.push_native(note_position);
            lua.set_slot(Slot::ErrorHandler);
            build_sandbox(lua);
            lua.collect_garbage();
        });
        vm
    }
}

fn build_sandbox(lua: &mut Lua) {
    assert!(lua.compile(include_bytes!("sandbox.lua"), c"=sandbox"));
    libraries::install(lua);
    lua.push_bytes(b"version");
    lua.push_bytes(REDIS_VERSION.as_bytes());
    lua.set(-3);
    lua.push_table(0);
    lua.push_copy(-1);
    lua.set_slot(Slot::Behind);
    assert!(lua.call(2, Some(5), 0), "{:?}", lua.bytes(-1).map(String::from_utf8_lossy));
    [Slot::Relay, Slot::Index, Slot::GlobalsMetatable, Slot::LoadingGlobals, Slot::Globals]
        .into_iter()
        .for_each(|slot| lua.set_slot(slot));
}

impl Vm {
    /// The bytes that the interpreter has allocated.
    pub fn memory(&self) -> usize {
        self.0.memory()
    }

    /// Zero is no limit.
    pub fn set_memory_limit(&mut self, bytes: usize) {
        self.0.set_memory_limit(if bytes == 0 { usize::MAX } else { bytes });
    }

    pub fn collect_garbage(&mut self) {
        self.0.enter(&mut Detached(None), |lua| lua.collect_garbage());
    }

    /// Compiles a script for [`Style::Eval`]. An error is the reply to give.
    pub fn compile(&mut self, source: &[u8]) -> Result<Handle, Vec<u8>> {
        self.0.enter(&mut Detached(None), |lua| {
            compile(lua, source, c"@user_script", "ERR Error compiling script (new function): ")?;
            Ok(lua.keep())
        })
    }

    /// Reads a script, or for [`Style::Function`] a library, without running it.
    pub fn survey(&mut self, source: &[u8], style: Style) -> Survey {
        if source.len() > Survey::MAX_SOURCE {
            return Survey::default();
        }
        let dump = |lua: &mut Lua| compile(lua, source, c"@survey", "").map(|()| lua.bytecode());
        self.0.enter(&mut Detached(None), dump).map_or(Survey::default(), |bytecode| Survey::of(&bytecode, style))
    }

    /// Runs a library's code, and returns the functions that it registered, for [`Style::Function`].
    pub fn load_library(&mut self, source: &[u8], patience: Duration) -> Result<Vec<Registered>, Vec<u8>> {
        self.0.enter(&mut Detached(Some(Instant::now() + patience)), |lua| {
            compile(lua, source, c"@user_function", "ERR Error compiling function: ")?;
            lua.locals().registered = Some(Vec::new());
            show_globals(lua, Slot::LoadingGlobals);
            let succeeded = lua.call(0, Some(0), 0);
            show_globals(lua, Slot::Globals);
            let functions = lua.locals().registered.take().unwrap_or_default();
            if succeeded {
                return Ok(functions);
            }
            functions.iter().for_each(|function| lua.release(function.handle));
            let message = [b"ERR Error registering functions: ", &failure(lua).message[..]].concat();
            tidy(lua);
            Err(message)
        })
    }

    pub fn release(&mut self, handle: Handle) {
        self.0.enter(&mut Detached(None), |lua| lua.release(handle));
    }

    /// Runs a script on its keys and arguments, and writes what it returns. If it fails, `out` may hold part of a reply.
    pub fn run<'a>(
        &mut self,
        (handle, style): (Handle, Style),
        [keys, arguments]: [impl ExactSizeIterator<Item = &'a [u8]>; 2],
        server: &mut dyn Server,
        out: &mut Reply,
    ) -> Result<(), Failure> {
        const HANDLER: i32 = 1;
        const GLOBALS: i32 = 2;
        self.0.enter(server, |lua| {
            lua.push_slot(Slot::ErrorHandler);
            lua.push_slot(Slot::Globals);
            lua.push_slot(Slot::Handles);
            lua.get_item(-1, handle.0);
            for (name, values) in [(Name::Keys, keys), (Name::Argv, arguments)] {
                if style == Style::Eval {
                    name.push(lua);
                    convert::push_strings(lua, values);
                    lua.set(GLOBALS);
                } else {
                    convert::push_strings(lua, values);
                }
            }
            lua.locals().reply.set_protocol(Protocol::Resp2);
            let succeeded = lua.call(if style == Style::Eval { 0 } else { 2 }, Some(1), HANDLER);
            let result =
                if succeeded && lua.stopped().is_none() { convert::write_result(lua, out) } else { Err(failure(lua)) };
            tidy(lua);
            result
        })
    }
}

fn compile(lua: &mut Lua, source: &[u8], name: &CStr, context: &str) -> Result<(), Vec<u8>> {
    if lua.compile(source, name) {
        return Ok(());
    }
    let message = [context.as_bytes(), lua.bytes(-1).unwrap_or_default()].concat();
    lua.locals().needs_collection = message.ends_with(b"not enough memory");
    tidy(lua);
    Err(message)
}

fn show_globals(lua: &mut Lua, globals: Slot) {
    lua.push_slot(Slot::GlobalsMetatable);
    lua.push_bytes(b"__index");
    lua.push_slot(globals);
    lua.set(-3);
    lua.pop();
}

/// Sees an error before the stack is unwound.
fn note_position(lua: &mut Lua) -> Outcome {
    lua.locals().failed_at = (1..6).find_map(|level| lua.position(level));
    Ok(Done::Values(1))
}

/// Describes the error on top of the stack.
#[cold]
fn failure(lua: &mut Lua) -> Failure {
    let plain = |text: &[u8]| Failure { message: [b"ERR ", text].concat(), is_from_command: false };
    let mut failure = match (lua.stopped(), lua.kind(-1)) {
        (Some(reason), _) => Failure { message: reason.into(), is_from_command: false },
        (_, Type::Table) => convert::error_in_table(lua).unwrap_or_else(|| plain(b"unknown error")),
        (_, Type::Boolean) => plain(lua.is_true(-1).to_string().as_bytes()),
        (_, kind) => plain(lua.bytes(-1).unwrap_or(kind.name().as_bytes())),
    };
    if failure.message.ends_with(b"not enough memory") {
        failure.message.extend(b" (lua-memory-limit)");
        lua.locals().needs_collection = true;
    }
    if let Some(position) = lua.locals().failed_at.take() {
        failure.message.extend(format!(" script: on @{position}.").bytes());
    }
    failure
}

/// Leaves nothing of one script for the next to find.
#[inline]
fn tidy(lua: &mut Lua) {
    let mut locals = lua.locals();
    if locals.reply.capacity().max(locals.request.size()) > KEPT_BUFFER {
        (locals.reply, locals.request) = Default::default();
    }
    let needs_collection = std::mem::take(&mut locals.needs_collection);
    if std::mem::take(&mut locals.is_seeded) {
        locals.random = fastrand::Rng::new();
    }
    drop(locals);
    // Lua 5.1 does not collect by itself when memory runs out.
    if needs_collection {
        lua.truncate(0);
        lua.collect_garbage();
    }
}
