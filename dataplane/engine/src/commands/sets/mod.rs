//! Sets.

mod algebra;
mod members;

use algebra::Operation::{Difference, Intersection, Union};

use super::prelude::*;
use crate::command::{Handler, VerbatimHandler};

pub fn commands() -> Vec<Command> {
    const UNORDERED: &str = "nondeterministic_output_order";
    const RANDOM: &str = "nondeterministic_output";
    let (read, write) = (F::READONLY | F::FAST, F::WRITE | F::FAST);
    let (get, take, put) = (K::RO | K::ACCESS, K::RW | K::ACCESS | K::DELETE, K::RW | K::INSERT);
    let combine = |name, handler: Handler| command(name, -2, F::READONLY, handler).keys(1, -1, 1, get).tips(UNORDERED);
    let store = |name, handler: VerbatimHandler| {
        verbatim(name, -3, F::WRITE | F::DENYOOM, handler).key(K::OW | K::UPDATE).keys(2, -1, 1, get)
    };
    let commands = [
        verbatim("sadd", -3, write | F::DENYOOM | F::MEMBER_AT_2, members::sadd)
            .key(put)
            .takes("<key> <member>...")
            .about("Adds members."),
        command("scard", 2, read, members::scard).key(K::RO).takes("<key>").about("Counts the members."),
        combine("sdiff", |cx, args, out| algebra::list(cx, args, out, Difference))
            .takes("<key>...")
            .about("Returns the members of the first set that no other has."),
        store("sdiffstore", |cx, args, out| algebra::store(cx, args, out, Difference))
            .takes("<destination:key> <key>...")
            .about("Stores the members of the first set that no other has."),
        combine("sinter", |cx, args, out| algebra::list(cx, args, out, Intersection))
            .takes("<key>...")
            .about("Returns the members that all the sets have."),
        command("sintercard", -3, F::READONLY, algebra::sintercard)
            .counted_keys(1, get)
            .takes("<numkeys:int> <key>... [LIMIT <limit:int>]")
            .about("Counts the members that all the sets have."),
        store("sinterstore", |cx, args, out| algebra::store(cx, args, out, Intersection))
            .takes("<destination:key> <key>...")
            .about("Stores the members that all the sets have."),
        command("sismember", 3, read | F::MEMBER_AT_2, members::sismember)
            .key(K::RO)
            .takes("<key> <member>")
            .about("Tells whether a member exists."),
        command("smembers", 2, F::READONLY, members::smembers)
            .key(get)
            .tips(UNORDERED)
            .takes("<key>")
            .about("Returns all members."),
        command("smismember", -3, read | F::MEMBER_AT_2, members::smismember)
            .key(get)
            .takes("<key> <member>...")
            .about("Tells which of several members exist."),
        verbatim("smove", 4, write, members::smove)
            .key(take)
            .key_at(2, put)
            .takes("<source:key> <destination:key> <member>")
            .about("Moves a member to another set."),
        rewritten("spop", -2, write, members::spop)
            .key(take)
            .tips(RANDOM)
            .takes("<key> [<count:int>]")
            .about("Removes and returns random members."),
        command("srandmember", -2, F::READONLY, members::srandmember)
            .key(get)
            .tips(RANDOM)
            .takes("<key> [<count:int>]")
            .about("Returns random members."),
        verbatim("srem", -3, write | F::MEMBER_AT_2, members::srem)
            .key(K::RW | K::DELETE)
            .takes("<key> <member>...")
            .about("Removes members."),
        command("sscan", -3, F::READONLY, members::sscan)
            .key(get)
            .tips(RANDOM)
            .takes("<key> <cursor:int> [MATCH <pattern:pattern>] [COUNT <count:int>]")
            .about("Lists the members a few at a time."),
        combine("sunion", |cx, args, out| algebra::list(cx, args, out, Union))
            .takes("<key>...")
            .about("Returns the members that any of the sets has."),
        store("sunionstore", |cx, args, out| algebra::store(cx, args, out, Union))
            .takes("<destination:key> <key>...")
            .about("Stores the members that any of the sets has."),
    ];
    family("set", Category::SET, commands)
}
