//! `redis`, also known as `server`.

use redshank_resp::Protocol;
use redshank_resp::number::DoubleText;

use super::Library;
use crate::convert::{self, Name};
use crate::ffi::{Done, Lua, Outcome, Raise, Type};
use crate::sha1_hex;

pub const LIBRARY: Library = &[
    ("acl_check_cmd", acl_check_cmd),
    ("call", call),
    ("error_reply", error_reply),
    ("log", log),
    ("pcall", pcall),
    ("set_repl", set_repl),
    ("setresp", setresp),
    ("sha1hex", sha1hex),
    ("status_reply", status_reply),
];

/// An error in the form of a reply.
pub fn refusal(lua: &mut Lua, message: &str) -> Raise {
    convert::push_error(lua, format!("ERR {message}").as_bytes());
    Raise::Top
}

/// Makes a request of the arguments.
#[inline]
fn gather(lua: &mut Lua) -> Outcome<()> {
    if lua.count() == 0 {
        return Err(refusal(lua, "Please specify at least one argument for this call"));
    }
    let request = &mut lua.locals().request;
    request.clear();
    for index in 1..=lua.count() {
        match lua.kind(index) {
            Type::String => {
                // One large string can be passed many times.
                let argument = lua.string_argument(index)?;
                lua.afford(request.as_request().size() + argument.len())?;
                request.push(argument);
            }
            Type::Number => request.push(DoubleText::new(lua.number_argument(index)?).as_bytes()),
            _ => return Err(refusal(lua, "Command arguments must be strings or integers")),
        }
    }
    Ok(())
}

#[inline]
fn call(lua: &mut Lua) -> Outcome {
    gather(lua)?;
    let locals = &mut *lua.locals();
    locals.reply.truncate(0);
    lua.server().call(locals.request.as_request(), &mut locals.reply);
    // Nothing tells how long a command took, so a few of them count for a poll.
    lua.steps(32)?;
    let mut reply = locals.reply.as_bytes();
    let failed = reply.starts_with(b"-");
    if reply.is_empty() {
        lua.push_bool(false)
    } else {
        convert::push_reply(lua, &mut reply)?
    }
    if failed { Err(Raise::Top) } else { Ok(Done::Values(1)) }
}

fn pcall(lua: &mut Lua) -> Outcome {
    match call(lua) {
        Err(Raise::Top) => Ok(Done::Values(1)),
        other => other,
    }
}

fn acl_check_cmd(lua: &mut Lua) -> Outcome {
    gather(lua)?;
    let locals = lua.locals();
    match lua.server().permits(locals.request.as_request()) {
        Some(permitted) => lua.return_bool(permitted),
        None => Err(refusal(lua, "Invalid command passed to server.acl_check_cmd()")),
    }
}

fn only_string<'a>(lua: &mut Lua<'a>) -> Option<&'a [u8]> {
    if lua.count() == 1 && lua.kind(1) == Type::String {
        return lua.argument(1);
    }
    convert::push_error(lua, b"ERR wrong number or type of arguments");
    None
}

/// A single word is taken for a message that lacks a code.
fn error_reply(lua: &mut Lua) -> Outcome {
    if let Some(text) = only_string(lua) {
        let text = text.strip_prefix(b"-").unwrap_or(text);
        let code: &[u8] = if text.contains(&b' ') { b"" } else { b"ERR " };
        let mut message = [code, text].concat();
        while message.pop_if(|last| matches!(last, b'\r' | b'\n')).is_some() {}
        convert::push_error(lua, if text.is_empty() { b"ERR" } else { &message });
    }
    Ok(Done::Values(1))
}

fn status_reply(lua: &mut Lua) -> Outcome {
    if only_string(lua).is_some() {
        lua.push_copy(1);
        Name::Ok.wrap(lua);
    }
    Ok(Done::Values(1))
}

fn sha1hex(lua: &mut Lua) -> Outcome {
    if lua.count() != 1 {
        return Err(refusal(lua, "wrong number of arguments"));
    }
    lua.return_bytes(&sha1_hex(lua.argument(1).unwrap_or_default()))
}

fn only_number(lua: &mut Lua, function: &str) -> Outcome<f64> {
    if lua.count() != 1 {
        return Err(refusal(lua, &format!("server.{function}() requires one argument.")));
    }
    Ok(lua.number(1).unwrap_or_default())
}

fn setresp(lua: &mut Lua) -> Outcome {
    let protocol = match only_number(lua, "setresp")? {
        2.0 => Protocol::Resp2,
        3.0 => Protocol::Resp3,
        _ => return Err(refusal(lua, "RESP version must be 2 or 3.")),
    };
    lua.locals().reply.set_protocol(protocol);
    Ok(Done::Values(0))
}

fn set_repl(lua: &mut Lua) -> Outcome {
    let (to_file, to_replicas) = match only_number(lua, "set_repl")? {
        0.0 => (false, false),
        1.0 => (true, false),
        2.0 => (false, true),
        3.0 => (true, true),
        _ => return Err(refusal(lua, "Invalid replication flags. Use REPL_AOF, REPL_REPLICA, REPL_ALL or REPL_NONE.")),
    };
    lua.server().replicate(to_file, to_replicas);
    Ok(Done::Values(0))
}

fn log(lua: &mut Lua) -> Outcome {
    const MAX_LINE: usize = 1024;
    if lua.count() < 2 {
        return Err(refusal(lua, "server.log() requires two arguments or more."));
    }
    let level = lua.number(1).ok_or_else(|| refusal(lua, "First argument must be a number (log level)."))?;
    let words = (2..=lua.count()).filter_map(|index| lua.argument(index));
    let line: Vec<u8> = words.flat_map(|word| b" ".iter().chain(word)).skip(1).take(MAX_LINE).copied().collect();
    let line = String::from_utf8_lossy(&line).replace(char::is_control, " ");
    match level as i64 {
        0 => tracing::trace!("{line}"),
        1 => tracing::debug!("{line}"),
        2 => tracing::info!("{line}"),
        3 => tracing::warn!("{line}"),
        _ => return Err(refusal(lua, "Invalid log level.")),
    }
    Ok(Done::Values(0))
}
