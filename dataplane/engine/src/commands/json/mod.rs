//! JSON documents, with the commands and replies of Redis 8.8.
//!
//! A JSONPath gets one answer for each match, and a legacy path one answer in all. A write plans all of its changes
//! before it makes the first, so one that fails has changed nothing.

mod arrays;
mod describe;
mod errors;
mod get;
mod scalars;
mod set;
mod target;

use super::prelude::*;
use crate::command::{Handler, VerbatimHandler};

pub fn commands() -> Vec<Command> {
    let read = |name, arity, handler: Handler| command(name, arity, F::READONLY, handler).key(K::RO | K::ACCESS);
    let grow = |name, arity, handler: VerbatimHandler| verbatim(name, arity, F::WRITE | F::DENYOOM, handler);
    let shrink = |name, arity, handler: VerbatimHandler| verbatim(name, arity, F::WRITE, handler);
    let number =
        |name, handler| shrink(name, 4, handler).key(K::RW | K::ACCESS | K::UPDATE).takes("<key> <path> <value:float>");
    let commands = [
        grow("json.arrappend", -4, arrays::append)
            .key(K::RW | K::ACCESS | K::INSERT)
            .takes("<key> <path> <value>...")
            .about("Appends values to the JSON arrays at a path."),
        read("json.arrindex", -4, arrays::index)
            .takes("<key> <path> <value> [<start:int> [<stop:int>]]")
            .about("Finds a value in the JSON arrays at a path."),
        grow("json.arrinsert", -5, arrays::insert)
            .key(K::RW | K::ACCESS | K::INSERT)
            .takes("<key> <path> <index:int> <value>...")
            .about("Inserts values into the JSON arrays at a path."),
        read("json.arrlen", -2, describe::array_len)
            .takes("<key> [<path>]")
            .about("Returns the lengths of the JSON arrays at a path."),
        shrink("json.arrpop", -2, arrays::pop)
            .key(K::RW | K::ACCESS | K::DELETE)
            .takes("<key> [<path> [<index:int>]]")
            .about("Removes and returns an element of the JSON arrays at a path."),
        shrink("json.arrtrim", 5, arrays::trim)
            .key(K::RW | K::ACCESS | K::DELETE)
            .takes("<key> <path> <start:int> <stop:int>")
            .about("Cuts the JSON arrays at a path down to a range."),
        shrink("json.clear", -2, set::clear)
            .key(K::RW | K::ACCESS | K::UPDATE)
            .takes("<key> [<path>]")
            .about("Empties the JSON containers at a path, and sets the numbers there to zero."),
        container("json.debug").about("Inspects JSON documents."),
        help("json.debug|help"),
        command("json.debug|memory", -3, F::READONLY, describe::memory)
            .key_at(2, K::RO | K::ACCESS)
            .takes("<key> [<path>]")
            .about("Returns the bytes that the JSON values at a path take."),
        shrink("json.del", -2, set::delete)
            .key(K::RW | K::ACCESS | K::DELETE)
            .takes("<key> [<path>]")
            .about("Deletes the JSON values at a path."),
        shrink("json.forget", -2, set::delete)
            .key(K::RW | K::ACCESS | K::DELETE)
            .takes("<key> [<path>]")
            .about("Deletes the JSON values at a path, as JSON.DEL does."),
        read("json.get", -2, get::get)
            .takes("<key> [INDENT <indent>] [NEWLINE <newline>] [SPACE <space>] [<path>...]")
            .about("Returns the values at paths as JSON."),
        grow("json.merge", 4, set::merge)
            .key(K::RW | K::ACCESS | K::UPDATE)
            .takes("<key> <path> <value>")
            .about("Applies a merge patch to the JSON values at a path."),
        command("json.mget", -3, F::READONLY, get::get_many)
            .keys(1, -2, 1, K::RO | K::ACCESS)
            .takes("<key>... <path>")
            .about("Returns the values at a path in several documents as JSON."),
        grow("json.mset", -4, set::set_many)
            .keys(1, -1, 3, K::RW | K::ACCESS | K::UPDATE)
            .takes("(<key> <path> <value>)...")
            .about("Sets JSON values in several documents, all or none."),
        number("json.numincrby", scalars::add).about("Adds to the JSON numbers at a path."),
        number("json.nummultby", scalars::multiply).about("Multiplies the JSON numbers at a path."),
        number("json.numpowby", scalars::raise).about("Raises the JSON numbers at a path to a power."),
        read("json.objkeys", -2, describe::object_keys)
            .takes("<key> [<path>]")
            .about("Returns the keys of the JSON objects at a path."),
        read("json.objlen", -2, describe::object_len)
            .takes("<key> [<path>]")
            .about("Counts the members of the JSON objects at a path."),
        read("json.resp", -2, get::resp)
            .takes("<key> [<path>]")
            .about("Returns the JSON values at a path as nested replies."),
        grow("json.set", -4, set::set)
            .key(K::RW | K::ACCESS | K::UPDATE)
            .takes("<key> <path> <value> [NX | XX] [FPHA (FP16 | BF16 | FP32 | FP64)]")
            .about("Sets the JSON values at a path."),
        grow("json.strappend", -3, scalars::append)
            .key(K::RW | K::ACCESS | K::INSERT)
            .takes("<key> [<path>] <value>")
            .about("Appends to the JSON strings at a path."),
        read("json.strlen", -2, describe::string_len)
            .takes("<key> [<path>]")
            .about("Returns the lengths of the JSON strings at a path."),
        shrink("json.toggle", -2, scalars::toggle)
            .key(K::RW | K::ACCESS | K::UPDATE)
            .takes("<key> [<path>]")
            .about("Inverts the JSON booleans at a path."),
        read("json.type", -2, describe::kind)
            .takes("<key> [<path>]")
            .about("Returns the types of the JSON values at a path."),
    ];
    family("json", Category::JSON, commands)
}
