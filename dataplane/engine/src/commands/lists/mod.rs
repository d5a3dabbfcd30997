//! Lists.

mod ends;
mod middle;

use redshank_store::value::End::{Back, Front};

use super::prelude::*;
use crate::command::{RewritingHandler, VerbatimHandler};

pub fn commands() -> Vec<Command> {
    let (grow, blocking) = (F::WRITE | F::DENYOOM, F::WRITE | F::BLOCKING);
    let (get, take, put) = (K::RO | K::ACCESS, K::RW | K::ACCESS | K::DELETE, K::RW | K::INSERT);
    let push = |name, handler: VerbatimHandler| verbatim(name, -3, grow | F::FAST, handler).key(put);
    let pop = |name, handler: VerbatimHandler| verbatim(name, -2, F::WRITE | F::FAST, handler).key(take);
    let wait = |name, handler: RewritingHandler| rewritten(name, -3, blocking, handler).keys(1, -2, 1, take);
    let shift = |name, arity, flags, handler: RewritingHandler| {
        rewritten(name, arity, grow | flags, handler).key(take).key_at(2, put)
    };
    let commands = [
        shift("blmove", 6, blocking, ends::lmove)
            .takes("<source:key> <destination:key> (LEFT | RIGHT) (LEFT | RIGHT) <timeout:float>")
            .about("Moves an element to another list, and waits for one if need be."),
        rewritten("blmpop", -5, blocking, |cx, args, out| ends::lmpop(cx, args, out, true))
            .counted_keys(2, take)
            .takes("<timeout:float> <numkeys:int> <key>... (LEFT | RIGHT) [COUNT <count:int>]")
            .about("Pops elements from the first list that has any, and waits for some if need be."),
        wait("blpop", |cx, args, out| ends::blocking_pop(cx, args, out, Front))
            .takes("<key>... <timeout:float>")
            .about("Pops the first element of the first list that has any, and waits for one if need be."),
        wait("brpop", |cx, args, out| ends::blocking_pop(cx, args, out, Back))
            .takes("<key>... <timeout:float>")
            .about("Pops the last element of the first list that has any, and waits for one if need be."),
        shift("brpoplpush", 4, blocking, ends::rpoplpush)
            .takes("<source:key> <destination:key> <timeout:float>")
            .about("The old form of BLMOVE with RIGHT LEFT."),
        command("lindex", 3, F::READONLY, middle::lindex)
            .key(get)
            .takes("<key> <index:int>")
            .about("Returns the element at an index."),
        verbatim("linsert", 5, grow, middle::linsert)
            .key(put)
            .takes("<key> (BEFORE | AFTER) <pivot> <element>")
            .about("Inserts an element before or after another."),
        command("llen", 2, F::READONLY | F::FAST, middle::llen).key(K::RO).takes("<key>").about("Counts the elements."),
        shift("lmove", 5, grow, ends::lmove)
            .takes("<source:key> <destination:key> (LEFT | RIGHT) (LEFT | RIGHT)")
            .about("Moves an element from an end of one list to an end of another."),
        rewritten("lmpop", -4, F::WRITE, |cx, args, out| ends::lmpop(cx, args, out, false))
            .counted_keys(1, take)
            .takes("<numkeys:int> <key>... (LEFT | RIGHT) [COUNT <count:int>]")
            .about("Pops elements from the first list that has any."),
        pop("lpop", |cx, args, out| ends::pop(cx, args, out, Front))
            .takes("<key> [<count:int>]")
            .about("Removes and returns the first elements."),
        command("lpos", -3, F::READONLY, middle::lpos)
            .key(get)
            .takes("<key> <element> [RANK <rank:int>] [COUNT <num-matches:int>] [MAXLEN <len:int>]")
            .about("Returns the indexes of an element."),
        push("lpush", |cx, args, out| ends::push(cx, args, out, Front))
            .takes("<key> <element>...")
            .about("Adds elements at the front."),
        push("lpushx", |cx, args, out| ends::pushx(cx, args, out, Front))
            .takes("<key> <element>...")
            .about("Adds elements at the front of a list that exists."),
        command("lrange", 4, F::READONLY, middle::lrange)
            .key(get)
            .takes("<key> <start:int> <stop:int>")
            .about("Returns the elements between two indexes."),
        verbatim("lrem", 4, F::WRITE, middle::lrem)
            .key(K::RW | K::DELETE)
            .takes("<key> <count:int> <element>")
            .about("Removes copies of an element."),
        verbatim("lset", 4, grow, middle::lset)
            .key(K::RW | K::UPDATE)
            .takes("<key> <index:int> <element>")
            .about("Replaces the element at an index."),
        verbatim("ltrim", 4, F::WRITE, middle::ltrim)
            .key(K::RW | K::DELETE)
            .takes("<key> <start:int> <stop:int>")
            .about("Keeps only the elements between two indexes."),
        pop("rpop", |cx, args, out| ends::pop(cx, args, out, Back))
            .takes("<key> [<count:int>]")
            .about("Removes and returns the last elements."),
        shift("rpoplpush", 3, grow, ends::rpoplpush)
            .takes("<source:key> <destination:key>")
            .about("The old form of LMOVE with RIGHT LEFT."),
        push("rpush", |cx, args, out| ends::push(cx, args, out, Back))
            .takes("<key> <element>...")
            .about("Adds elements at the back."),
        push("rpushx", |cx, args, out| ends::pushx(cx, args, out, Back))
            .takes("<key> <element>...")
            .about("Adds elements at the back of a list that exists."),
    ];
    family("list", Category::LIST, commands)
}
