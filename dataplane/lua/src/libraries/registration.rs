//! `redis.register_function`, by which a library that is being loaded declares its functions.

use bitflags::bitflags;

use super::redis::refusal;
use crate::Handle;
use crate::ffi::{Done, Lua, Outcome, Type};

bitflags! {
    /// What a script declares about itself.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct ScriptFlags: u8 {
        const NO_WRITES = 1;
        const ALLOW_OOM = 1 << 1;
        const ALLOW_STALE = 1 << 2;
        const NO_CLUSTER = 1 << 3;
        const ALLOW_CROSS_SLOT_KEYS = 1 << 4;
    }
}

impl ScriptFlags {
    /// By a name such as `no-writes`.
    pub fn named(name: &[u8]) -> Option<Self> {
        Self::all().iter().find(|flag| flag.names().any(|known| known.as_bytes().eq_ignore_ascii_case(name)))
    }

    pub fn names(self) -> impl Iterator<Item = &'static str> {
        let names = ["no-writes", "allow-oom", "allow-stale", "no-cluster", "allow-cross-slot-keys"];
        Self::all().iter().zip(names).filter(move |(flag, _)| self.contains(*flag)).map(|(_, name)| name)
    }
}

#[derive(Clone, Debug)]
pub struct Registered {
    pub name: String,
    pub description: Option<Vec<u8>>,
    pub flags: ScriptFlags,
    pub handle: Handle,
}

/// Whether a library or a function may have this name.
pub fn is_valid_name(name: &[u8]) -> bool {
    !name.is_empty() && name.iter().all(|byte| byte.is_ascii_alphanumeric() || *byte == b'_')
}

#[derive(Default)]
struct Declaration {
    name: Option<Vec<u8>>,
    description: Option<Vec<u8>>,
    flags: ScriptFlags,
}

pub fn register_function(lua: &mut Lua) -> Outcome {
    register(lua).map_err(|message| refusal(lua, message))?;
    Ok(Done::Values(0))
}

fn register(lua: &mut Lua) -> Result<(), &'static str> {
    let mut functions =
        lua.locals().registered.take().ok_or("server.register_function can only be called on FUNCTION LOAD command")?;
    let result = declare(lua, &functions).map(|function| functions.push(function));
    lua.locals().registered = Some(functions);
    result
}

fn declare(lua: &mut Lua, earlier: &[Registered]) -> Result<Registered, &'static str> {
    let Declaration { name, description, flags } = match lua.count() {
        1 => from_table(lua)?,
        2 => from_arguments(lua)?,
        _ => return Err("wrong number of arguments to server.register_function"),
    };
    let name = name.ok_or("server.register_function must get a function name argument")?;
    if lua.kind(-1) != Type::Function {
        return Err("server.register_function must get a callback argument");
    }
    let name = String::from_utf8(name).ok().filter(|name| is_valid_name(name.as_bytes())).ok_or(
        "Function names can only contain letters, numbers, or underscores(_) and must be at least one character long",
    )?;
    if earlier.iter().any(|function| function.name.eq_ignore_ascii_case(&name)) {
        return Err("Function already exists in the library");
    }
    Ok(Registered { name, description, flags, handle: lua.keep() })
}

/// Pushes the callback.
fn from_arguments(lua: &mut Lua) -> Result<Declaration, &'static str> {
    let name = lua.argument(1).ok_or("first argument to server.register_function must be a string")?;
    if lua.kind(2) != Type::Function {
        return Err("second argument to server.register_function must be a function");
    }
    lua.push_copy(2);
    Ok(Declaration { name: Some(name.into()), ..Declaration::default() })
}

/// Pushes the callback, if there is one.
fn from_table(lua: &mut Lua) -> Result<Declaration, &'static str> {
    if lua.kind(1) != Type::Table {
        return Err("calling server.register_function with a single argument is only applicable to Lua table \
                    (representing named arguments).");
    }
    let mut declaration = Declaration::default();
    lua.push_nil();
    while lua.next(1) {
        let key = (lua.kind(-2) == Type::String).then(|| lua.bytes(-2).map(<[u8]>::to_ascii_lowercase)).flatten();
        let text = |complaint| lua.bytes(-1).map(|text| Some(text.to_vec())).ok_or(complaint);
        match &key.ok_or("named argument key given to server.register_function is not a string")?[..] {
            b"function_name" => {
                declaration.name = text("function_name argument given to server.register_function must be a string")?;
            }
            b"description" => {
                declaration.description =
                    text("description argument given to server.register_function must be a string")?;
            }
            b"flags" => declaration.flags = flags_on_top(lua)?,
            b"callback" if lua.kind(-1) != Type::Function => {
                return Err("callback argument given to server.register_function must be a function");
            }
            b"callback" => {}
            _ => return Err("unknown argument given to server.register_function"),
        }
        lua.pop();
    }
    lua.push_bytes(b"callback");
    lua.get(1);
    Ok(declaration)
}

fn flags_on_top(lua: &mut Lua) -> Result<ScriptFlags, &'static str> {
    if lua.kind(-1) != Type::Table {
        return Err("flags argument to server.register_function must be a table representing function flags");
    }
    let (mut flags, mut index) = (ScriptFlags::empty(), 1);
    while lua.get_item(-1, index) != Type::Nil {
        flags |= lua.bytes(-1).and_then(ScriptFlags::named).ok_or("unknown flag given")?;
        lua.pop();
        index += 1;
    }
    lua.pop();
    Ok(flags)
}
