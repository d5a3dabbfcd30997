//! Commands for keys of any type, and for whole databases.

mod databases;
mod expiry;
mod names;
mod object;
mod payloads;

use redshank_resp::Request;

use super::{deadline::Timing, prelude::*};
use crate::command::{Handler, RewritingHandler};

pub fn commands() -> Vec<Command> {
    let (read, summed) = (F::READONLY | F::FAST, "request_policy:multi_shard response_policy:agg_sum");
    let (source, removed) = (K::RW | K::ACCESS | K::DELETE, K::RM | K::DELETE);
    let on_all_shards = "request_policy:all_shards response_policy:all_succeeded";
    let expire =
        |name, handler: RewritingHandler| rewritten(name, -3, F::WRITE | F::FAST, handler).key(K::RW | K::UPDATE);
    let ttl = |name, handler: Handler| command(name, 2, read, handler).key(K::RO | K::ACCESS);
    let object =
        |name, handler| command(name, 3, F::READONLY, handler).key_at(2, K::RO).tips("nondeterministic_output");
    let commands = [
        verbatim("copy", -3, F::WRITE | F::DENYOOM, names::copy)
            .key(K::RO | K::ACCESS)
            .key_at(2, K::OW | K::UPDATE)
            .databases(database_of_copy)
            .takes("<source:key> <destination:key> [DB <destination-db:int>] [REPLACE]")
            .about("Copies a key, perhaps to another database."),
        command("dbsize", 1, read | F::EVERYTHING | F::UNOBTRUSIVE, databases::dbsize)
            .tips("request_policy:all_shards response_policy:agg_sum")
            .about("Counts the keys in the database."),
        verbatim("del", -2, F::WRITE, names::del)
            .keys(1, -1, 1, removed)
            .tips(summed)
            .takes("<key>...")
            .about("Deletes keys."),
        command("dump", 2, F::READONLY, payloads::dump)
            .key(K::RO | K::ACCESS)
            .tips("nondeterministic_output")
            .takes("<key>")
            .about("Returns a key's value in the form that RESTORE reads."),
        command("exists", -2, read, names::exists)
            .keys(1, -1, 1, K::RO)
            .tips(summed)
            .takes("<key>...")
            .about("Counts the keys that exist."),
        expire("expire", |cx, args, out| expiry::expire(cx, args, out, Timing::Ex))
            .takes("<key> <seconds:int> [NX | XX | GT | LT]")
            .about("Makes a key expire in some seconds."),
        expire("expireat", |cx, args, out| expiry::expire(cx, args, out, Timing::ExAt))
            .takes("<key> <second:time> [NX | XX | GT | LT]")
            .about("Makes a key expire at a Unix time."),
        ttl("expiretime", |cx, args, out| expiry::ttl(cx, args, out, Timing::ExAt))
            .takes("<key>")
            .about("Returns the Unix time at which a key expires."),
        verbatim("flushall", -1, F::WRITE | F::DESTRUCTIVE | F::EVERYTHING | F::ALL_DBS, databases::flushall)
            .category(Category::DANGEROUS)
            .tips(on_all_shards)
            .takes("[ASYNC | SYNC]")
            .about("Deletes all keys of all databases."),
        verbatim("flushdb", -1, F::WRITE | F::DESTRUCTIVE | F::EVERYTHING, databases::flushdb)
            .category(Category::DANGEROUS)
            .tips(on_all_shards)
            .takes("[ASYNC | SYNC]")
            .about("Deletes all keys of the database."),
        command("keys", 2, F::READONLY | F::EVERYTHING, databases::keys)
            .category(Category::DANGEROUS)
            .tips("request_policy:all_shards nondeterministic_output_order")
            .takes("<pattern:pattern>")
            .about("Lists the keys that match a pattern."),
        verbatim("move", 3, F::WRITE | F::FAST, names::move_key)
            .key(K::RW | K::ACCESS | K::UPDATE)
            .databases(|request| request.clone().skip(2).collect())
            .takes("<key> <db:int>")
            .about("Moves a key to another database."),
        container("object").about("Describes how a key is held."),
        object("object|encoding", object::encoding).takes("<key>").about("Returns the name of a value's encoding."),
        object("object|freq", object::freq).takes("<key>").about("Returns a key's logarithmic use counter."),
        help("object|help"),
        object("object|idletime", object::idletime)
            .takes("<key>")
            .about("Returns the seconds since a key was last used."),
        object("object|refcount", object::refcount).takes("<key>").about("Returns 1, as no two keys share a value."),
        verbatim("persist", 2, F::WRITE | F::FAST, expiry::persist)
            .key(K::RW | K::UPDATE)
            .takes("<key>")
            .about("Removes a key's expiry."),
        expire("pexpire", |cx, args, out| expiry::expire(cx, args, out, Timing::Px))
            .takes("<key> <milliseconds:int> [NX | XX | GT | LT]")
            .about("Makes a key expire in some milliseconds."),
        expire("pexpireat", |cx, args, out| expiry::expire(cx, args, out, Timing::PxAt))
            .takes("<key> <millisecond:time> [NX | XX | GT | LT]")
            .about("Makes a key expire at a Unix time in milliseconds."),
        ttl("pexpiretime", |cx, args, out| expiry::ttl(cx, args, out, Timing::PxAt))
            .takes("<key>")
            .about("Returns the Unix time in milliseconds at which a key expires."),
        ttl("pttl", |cx, args, out| expiry::ttl(cx, args, out, Timing::Px))
            .tips("nondeterministic_output")
            .takes("<key>")
            .about("Returns the milliseconds until a key expires."),
        command("randomkey", 1, F::READONLY | F::EVERYTHING | F::UNOBTRUSIVE, databases::randomkey)
            .tips("request_policy:all_shards response_policy:special nondeterministic_output")
            .about("Returns a random key."),
        verbatim("rename", 3, F::WRITE, names::rename)
            .key(source)
            .key_at(2, K::OW | K::UPDATE)
            .takes("<key> <newkey:key>")
            .about("Renames a key."),
        verbatim("renamenx", 3, F::WRITE | F::FAST, names::renamenx)
            .key(source)
            .key_at(2, K::OW | K::INSERT)
            .takes("<key> <newkey:key>")
            .about("Renames a key if the new name is free."),
        rewritten("restore", -4, F::WRITE | F::DENYOOM, payloads::restore)
            .key(K::OW | K::UPDATE)
            .category(Category::DANGEROUS)
            .takes(
                "<key> <ttl:int> <serialized-value> [REPLACE] [ABSTTL] [IDLETIME <seconds:int>] \
                 [FREQ <frequency:int>]",
            )
            .about("Creates a key from what DUMP returned."),
        rewritten("restore-asking", -4, F::WRITE | F::DENYOOM | F::ASKING, payloads::restore)
            .key(K::OW | K::UPDATE)
            .category(Category::DANGEROUS)
            .takes(
                "<key> <ttl:int> <serialized-value> [REPLACE] [ABSTTL] [IDLETIME <seconds:int>] \
                 [FREQ <frequency:int>]",
            )
            .about("Does RESTORE in a slot that this node is importing."),
        command("scan", -2, F::READONLY | F::EVERYTHING | F::UNOBTRUSIVE, databases::scan)
            .tips("nondeterministic_output request_policy:special response_policy:special")
            .takes("<cursor:int> [MATCH <pattern:pattern>] [COUNT <count:int>] [TYPE <type>]")
            .about("Lists the keys a few at a time."),
        verbatim("swapdb", 3, F::WRITE | F::DESTRUCTIVE | F::FAST | F::EVERYTHING, databases::swapdb)
            .category(Category::DANGEROUS)
            .databases(|request| request.clone().skip(1).collect())
            .takes("<index1:int> <index2:int>")
            .about("Exchanges the keys of two databases."),
        command("touch", -2, read, names::touch)
            .keys(1, -1, 1, K::RO)
            .tips(summed)
            .takes("<key>...")
            .about("Marks keys as used."),
        ttl("ttl", |cx, args, out| expiry::ttl(cx, args, out, Timing::Ex))
            .tips("nondeterministic_output")
            .takes("<key>")
            .about("Returns the seconds until a key expires."),
        command("type", 2, read, object::type_of).key(K::RO).takes("<key>").about("Returns the type of a key's value."),
        verbatim("unlink", -2, F::WRITE | F::FAST, names::unlink)
            .keys(1, -1, 1, removed)
            .tips(summed)
            .takes("<key>...")
            .about("Deletes keys, and frees large values in the background."),
    ];
    family("generic", Category::KEYSPACE, commands)
}

fn database_of_copy<'a>(request: &Request<'a>) -> Vec<&'a [u8]> {
    let options = request.clone().skip(3).zip(request.clone().skip(4));
    options.filter(|(word, _)| word.eq_ignore_ascii_case(b"DB")).map(|(_, number)| number).collect()
}

/// Reads a database's number.
pub fn database(cx: &Timeless, args: &mut Args) -> Result<redshank_store::DbIndex> {
    cx.database(args.int_in(i32::MIN.into()..=i32::MAX.into())?)
}
