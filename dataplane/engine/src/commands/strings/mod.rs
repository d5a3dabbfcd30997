//! Strings.

mod bounded;
mod conditions;
mod counters;
mod ranges;
mod whole;

use super::{deadline::Timing, prelude::*};
use crate::command::{Find, KeySpec, Start};

pub fn commands() -> Vec<Command> {
    let (read, fast_write) = (F::READONLY | F::FAST, F::WRITE | F::DENYOOM | F::FAST);
    let (get, modify, overwrite) = (K::RO | K::ACCESS, K::RW | K::ACCESS | K::UPDATE, K::OW | K::UPDATE);
    let multi_shard = "request_policy:multi_shard response_policy:all_succeeded";
    let commands = [
        verbatim("append", 3, fast_write, ranges::append)
            .key(K::RW | K::INSERT)
            .takes("<key> <value>")
            .about("Adds to the end of a string."),
        verbatim("decr", 2, fast_write, counters::decr)
            .key(modify)
            .takes("<key>")
            .about("Subtracts one from an integer."),
        verbatim("decrby", 3, fast_write, counters::decrby)
            .key(modify)
            .takes("<key> <decrement:int>")
            .about("Subtracts from an integer."),
        rewritten("delex", -2, F::WRITE | F::FAST, conditions::delex)
            .key(K::RW | K::DELETE | K::VARIABLE_FLAGS)
            .find_keys(conditions::key_of_delex)
            .takes("<key> [IFEQ <value> | IFNE <value> | IFDEQ <digest> | IFDNE <digest>]")
            .about("Deletes a key, perhaps on a condition on its value."),
        rewritten("delifeq", 3, F::WRITE | F::FAST, conditions::delifeq)
            .key(K::RM | K::DELETE)
            .takes("<key> <value>")
            .about("Deletes a string if it has a given value."),
        command("digest", 2, read, conditions::digest)
            .key(get)
            .takes("<key>")
            .about("Returns the XXH3 hash of a string."),
        command("get", 2, read, whole::get).key(get).takes("<key>").about("Returns a string."),
        rewritten("getdel", 2, F::WRITE | F::FAST, whole::getdel)
            .key(K::RW | K::ACCESS | K::DELETE)
            .takes("<key>")
            .about("Returns a string and deletes it."),
        rewritten("getex", -2, F::WRITE | F::FAST, whole::getex)
            .key(modify)
            .takes(
                "<key> [EX <seconds:int> | PX <milliseconds:int> | EXAT <second:time> | PXAT <millisecond:time> \
                 | PERSIST]",
            )
            .about("Returns a string and sets its expiry."),
        command("getrange", 4, F::READONLY, ranges::getrange)
            .key(get)
            .takes("<key> <start:int> <end:int>")
            .about("Returns part of a string."),
        rewritten("getset", 3, fast_write, whole::getset)
            .key(modify)
            .takes("<key> <value>")
            .about("Sets a string and returns the old one."),
        verbatim("incr", 2, fast_write, counters::incr).key(modify).takes("<key>").about("Adds one to an integer."),
        verbatim("incrby", 3, fast_write, counters::incrby)
            .key(modify)
            .takes("<key> <increment:int>")
            .about("Adds to an integer."),
        rewritten("incrbyfloat", 3, fast_write, counters::incrbyfloat)
            .key(modify)
            .takes("<key> <increment:float>")
            .about("Adds to a decimal number."),
        rewritten("increx", -2, fast_write, bounded::increx)
            .key(modify)
            .takes(
                "<key> [BYFLOAT <step:float> | BYINT <step:int>] [SATURATE] [LBOUND <least>] [UBOUND <most>] \
                 [EX <seconds:int> | PX <milliseconds:int> | EXAT <second:time> | PXAT <millisecond:time> \
                 | PERSIST] [ENX]",
            )
            .about("Adds to a number within bounds, and sets its expiry."),
        command("mget", -2, read, whole::mget)
            .keys(1, -1, 1, get)
            .tips("request_policy:multi_shard")
            .takes("<key>...")
            .about("Returns several strings."),
        verbatim("mset", -3, F::WRITE | F::DENYOOM, whole::mset)
            .keys(1, -1, 2, overwrite)
            .tips(multi_shard)
            .takes("(<key> <value>)...")
            .about("Sets several strings."),
        rewritten("msetex", -4, F::WRITE | F::DENYOOM, whole::msetex)
            .spec(KeySpec { usage: overwrite, start: Start::Index(1), find: Find::Counted { step: 2 } })
            .tips(multi_shard)
            .takes(
                "<numkeys:int> (<key> <value>)... [NX | XX] [EX <seconds:int> | PX <milliseconds:int> | \
                 EXAT <second:time> | PXAT <millisecond:time> | KEEPTTL]",
            )
            .about("Sets several strings with one expiry."),
        verbatim("msetnx", -3, F::WRITE | F::DENYOOM, whole::msetnx)
            .keys(1, -1, 2, K::OW | K::INSERT)
            .takes("(<key> <value>)...")
            .about("Sets several strings if none of the keys exists."),
        rewritten("psetex", 4, F::WRITE | F::DENYOOM, |cx, args, out| whole::setex(cx, args, out, Timing::Px))
            .key(overwrite)
            .takes("<key> <milliseconds:int> <value>")
            .about("Sets a string that expires in some milliseconds."),
        rewritten("set", -3, F::WRITE | F::DENYOOM, whole::set)
            .key(modify | K::VARIABLE_FLAGS)
            .find_keys(whole::key_of_set)
            .takes(
                "<key> <value> [NX | XX | IFEQ <value> | IFNE <value> | IFDEQ <digest> | IFDNE <digest>] [GET] \
                 [EX <seconds:int> | PX <milliseconds:int> | EXAT <second:time> | PXAT <millisecond:time> \
                 | KEEPTTL]",
            )
            .about("Sets a string, perhaps on a condition or with an expiry."),
        rewritten("setex", 4, F::WRITE | F::DENYOOM, |cx, args, out| whole::setex(cx, args, out, Timing::Ex))
            .key(overwrite)
            .takes("<key> <seconds:int> <value>")
            .about("Sets a string that expires in some seconds."),
        verbatim("setnx", 3, fast_write, whole::msetnx)
            .key(K::OW | K::INSERT)
            .takes("<key> <value>")
            .about("Sets a string if its key is free."),
        verbatim("setrange", 4, F::WRITE | F::DENYOOM, ranges::setrange)
            .key(K::RW | K::UPDATE)
            .takes("<key> <offset:int> <value>")
            .about("Overwrites part of a string."),
        command("strlen", 2, read, ranges::strlen).key(K::RO).takes("<key>").about("Returns the length of a string."),
        command("substr", 4, F::READONLY, ranges::getrange)
            .key(get)
            .takes("<key> <start:int> <end:int>")
            .about("The old name of GETRANGE."),
    ];
    family("string", Category::STRING, commands)
}
