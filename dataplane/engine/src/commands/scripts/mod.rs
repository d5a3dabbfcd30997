//! EVAL, SCRIPT, FCALL and FUNCTION.

mod eval;
mod functions;

use redshank_lua::Style;

use super::prelude::*;
use crate::{
    command::{Handler, VerbatimHandler},
    scripting::Invocation,
};

const ALL_NODES: &str = "request_policy:all_nodes response_policy:all_succeeded";
const ALL_SHARDS: &str = "request_policy:all_shards response_policy:all_succeeded";
const ANY_SHARD: &str = "request_policy:all_shards response_policy:one_succeeded";

pub fn commands() -> Vec<Command> {
    let running = F::NOSCRIPT | F::STALE | F::SKIP_MONITOR | F::NO_MANDATORY_KEYS | F::SCRIPT;
    let writer = |name, handler: Handler| {
        command(name, -3, running | F::MAY_REPLICATE, handler).counted_keys(2, K::RW | K::ACCESS | K::UPDATE)
    };
    let reader =
        |name, handler: Handler| command(name, -3, running | F::READONLY, handler).counted_keys(2, K::RO | K::ACCESS);
    let calls = [
        writer("eval", eval::eval).takes("<script> <numkeys:int> [<key>]... [<arg>]...").about("Runs a Lua script."),
        reader("eval_ro", eval::eval)
            .takes("<script> <numkeys:int> [<key>]... [<arg>]...")
            .about("Runs a Lua script that does not write."),
        writer("evalsha", eval::evalsha)
            .takes("<sha1> <numkeys:int> [<key>]... [<arg>]...")
            .about("Runs a cached script."),
        reader("evalsha_ro", eval::evalsha)
            .takes("<sha1> <numkeys:int> [<key>]... [<arg>]...")
            .about("Runs a cached script that does not write."),
        writer("fcall", functions::fcall)
            .takes("<function> <numkeys:int> [<key>]... [<arg>]...")
            .about("Runs a function."),
        reader("fcall_ro", functions::fcall)
            .takes("<function> <numkeys:int> [<key>]... [<arg>]...")
            .about("Runs a function that does not write."),
    ];
    family("scripting", Category::SCRIPTING, calls.into_iter().chain(script_commands()).chain(function_commands()))
}

fn script_commands() -> [Command; 8] {
    let cache = F::NOSCRIPT | F::STALE;
    [
        container("script").about("Manages the cache of scripts."),
        command("script|debug", -3, F::NOSCRIPT, eval::debug)
            .takes("(YES | SYNC | NO) [<engine>]")
            .about("Accepts only NO, as there is no debugger."),
        command("script|exists", -3, cache, eval::exists)
            .tips("request_policy:all_shards response_policy:agg_logical_and")
            .takes("<sha1>...")
            .about("Tells which scripts are cached."),
        command("script|flush", -2, cache | F::EVERYTHING, eval::flush)
            .tips(ALL_NODES)
            .takes("[ASYNC | SYNC]")
            .about("Empties the cache."),
        help("script|help"),
        command("script|kill", 2, F::NOSCRIPT | F::ALLOW_BUSY, |cx, _, out| kill(cx, Style::Eval, out))
            .tips(ANY_SHARD)
            .about("Stops a busy script that has not written."),
        command("script|load", 3, cache, eval::load)
            .tips(ALL_NODES)
            .takes("<script>")
            .about("Caches a script until the next flush."),
        command("script|show", 3, cache, eval::show).takes("<sha1>").about("Returns a cached script's source."),
    ]
}

fn function_commands() -> [Command; 10] {
    let change = |name, arity, flags, handler: VerbatimHandler| {
        verbatim(name, arity, flags | F::WRITE | F::NOSCRIPT | F::EVERYTHING, handler).tips(ALL_SHARDS)
    };
    [
        container("function").about("Manages the libraries of functions."),
        change("function|delete", 3, F::DESTRUCTIVE, functions::delete)
            .takes("<library-name>")
            .about("Removes a library."),
        command("function|dump", 2, F::NOSCRIPT, functions::dump).about("Returns all libraries as one payload."),
        change("function|flush", -2, F::DESTRUCTIVE, functions::flush)
            .takes("[ASYNC | SYNC]")
            .about("Removes all libraries."),
        help("function|help"),
        command("function|kill", 2, F::NOSCRIPT | F::ALLOW_BUSY, |cx, _, out| kill(cx, Style::Function, out))
            .tips(ANY_SHARD)
            .about("Stops a busy function that has not written."),
        command("function|list", -2, F::NOSCRIPT, functions::list)
            .tips("nondeterministic_output_order")
            .takes("[LIBRARYNAME <library-name-pattern>] [WITHCODE]")
            .about("Describes the libraries."),
        change("function|load", -3, F::DENYOOM, functions::load)
            .takes("[REPLACE] <function-code>")
            .about("Adds or replaces a library."),
        change("function|restore", -3, F::DENYOOM | F::DESTRUCTIVE, functions::restore)
            .takes("<serialized-value> [FLUSH | APPEND | REPLACE]")
            .about("Adds the libraries of a payload."),
        command("function|stats", 2, F::NOSCRIPT | F::ALLOW_BUSY, functions::stats)
            .tips("nondeterministic_output request_policy:all_shards response_policy:special")
            .about("Describes the busy function, and counts the libraries."),
    ]
}

/// `not_a_count` is the error for a number of keys that is no integer.
#[inline]
fn invocation(all: Args, not_a_count: Error) -> Result<Invocation> {
    let mut arguments = all.clone();
    arguments.next();
    let count = arguments.int().map_err(|_| not_a_count)?;
    let count = usize::try_from(count).map_err(|_| Error::fixed("ERR Number of keys can't be negative"))?;
    let keys =
        arguments.front(count).map_err(|_| Error::fixed("ERR Number of keys can't be greater than number of args"))?;
    Ok(Invocation { all, keys, arguments })
}

fn kill(cx: &mut Context, style: Style, out: &mut Reply) -> Result {
    cx.engine.kill_script(style)?;
    out.ok();
    Ok(())
}

/// Either way, the memory is freed on another thread.
fn is_flush_mode(mut args: Args) -> bool {
    args.is_empty() || ((args.accept("sync") || args.accept("async")) && args.is_empty())
}
