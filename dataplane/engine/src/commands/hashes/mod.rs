//! Hashes.
//!
//! A field past its deadline stays stored for a while. Reads pass over it, and the context removes it before a write
//! that sets it.

mod deadlines;
mod read;
mod write;

use redshank_store::{
    Millis,
    value::{FieldRef, Hash},
};

use super::{deadline::Timing, prelude::*};
use crate::command::{Handler, RewritingHandler};

pub fn commands() -> Vec<Command> {
    let (fast_read, fast_write) = (F::READONLY | F::FAST, F::WRITE | F::FAST);
    let (read, grow) = (fast_read | F::MEMBER_AT_2, fast_write | F::DENYOOM | F::MEMBER_AT_2);
    let (get, set, modify) = (K::RO | K::ACCESS, K::RW | K::UPDATE, K::RW | K::ACCESS | K::UPDATE);
    let list =
        |name, handler: Handler| command(name, 2, F::READONLY, handler).key(get).tips("nondeterministic_output_order");
    let expire = |name, handler: RewritingHandler| rewritten(name, -6, fast_write, handler).key(set);
    let ttl = |name, handler: Handler| command(name, -5, fast_read, handler).key(get);
    let commands = [
        rewritten("hdel", -3, fast_write | F::MEMBER_AT_2, write::hdel)
            .key(K::RW | K::DELETE)
            .takes("<key> <field>...")
            .about("Deletes fields."),
        command("hexists", 3, read, read::hexists)
            .key(K::RO)
            .takes("<key> <field>")
            .about("Tells whether a field exists."),
        expire("hexpire", |cx, args, out| deadlines::hexpire(cx, args, out, Timing::Ex))
            .takes("<key> <seconds:int> [NX | XX | GT | LT] FIELDS (<numfields:int> <field>...)")
            .about("Makes fields expire in some seconds."),
        expire("hexpireat", |cx, args, out| deadlines::hexpire(cx, args, out, Timing::ExAt))
            .takes("<key> <second:int> [NX | XX | GT | LT] FIELDS (<numfields:int> <field>...)")
            .about("Makes fields expire at a Unix time."),
        ttl("hexpiretime", |cx, args, out| deadlines::httl(cx, args, out, Timing::ExAt))
            .takes("<key> FIELDS (<numfields:int> <field>...)")
            .about("Returns the Unix times at which fields expire."),
        command("hget", 3, read, read::hget).key(get).takes("<key> <field>").about("Returns a field's value."),
        list("hgetall", read::hgetall).takes("<key>").about("Returns all fields with their values."),
        rewritten("hgetdel", -5, fast_write, write::hgetdel)
            .key(K::RW | K::ACCESS | K::DELETE)
            .takes("<key> FIELDS (<numfields:int> <field>...)")
            .about("Returns the values of fields and deletes them."),
        rewritten("hgetex", -5, fast_write, deadlines::hgetex)
            .key(modify)
            .takes(
                "<key> [EX <seconds:int> | PX <milliseconds:int> | EXAT <second:time> | PXAT <millisecond:time> \
                 | PERSIST] FIELDS (<numfields:int> <field>...)",
            )
            .about("Returns the values of fields and sets their expiry."),
        verbatim("hincrby", 4, grow, write::hincrby)
            .key(modify)
            .takes("<key> <field> <increment:int>")
            .about("Adds to the integer in a field."),
        rewritten("hincrbyfloat", 4, grow, write::hincrbyfloat)
            .key(modify)
            .takes("<key> <field> <increment:float>")
            .about("Adds to the decimal number in a field."),
        list("hkeys", |cx, args, out| read::list(cx, args, out, |field| field.name))
            .takes("<key>")
            .about("Returns all field names."),
        command("hlen", 2, fast_read, read::hlen).key(K::RO).takes("<key>").about("Counts the fields."),
        command("hmget", -3, read, read::hmget)
            .key(get)
            .takes("<key> <field>...")
            .about("Returns the values of several fields."),
        verbatim("hmset", -4, grow, write::hmset)
            .key(set)
            .takes("<key> (<field> <value>)...")
            .about("The old form of HSET."),
        rewritten("hpersist", -5, fast_write, deadlines::hpersist)
            .key(set)
            .takes("<key> FIELDS (<numfields:int> <field>...)")
            .about("Removes the expiry of fields."),
        expire("hpexpire", |cx, args, out| deadlines::hexpire(cx, args, out, Timing::Px))
            .takes("<key> <milliseconds:int> [NX | XX | GT | LT] FIELDS (<numfields:int> <field>...)")
            .about("Makes fields expire in some milliseconds."),
        expire("hpexpireat", |cx, args, out| deadlines::hexpire(cx, args, out, Timing::PxAt))
            .takes("<key> <millisecond:int> [NX | XX | GT | LT] FIELDS (<numfields:int> <field>...)")
            .about("Makes fields expire at a Unix time in milliseconds."),
        ttl("hpexpiretime", |cx, args, out| deadlines::httl(cx, args, out, Timing::PxAt))
            .takes("<key> FIELDS (<numfields:int> <field>...)")
            .about("Returns the Unix times in milliseconds at which fields expire."),
        ttl("hpttl", |cx, args, out| deadlines::httl(cx, args, out, Timing::Px))
            .takes("<key> FIELDS (<numfields:int> <field>...)")
            .about("Returns the milliseconds until fields expire."),
        command("hrandfield", -2, F::READONLY, read::hrandfield)
            .key(get)
            .tips("nondeterministic_output")
            .takes("<key> [<count:int> [WITHVALUES]]")
            .about("Returns random fields."),
        command("hscan", -3, F::READONLY, read::hscan)
            .key(get)
            .tips("nondeterministic_output")
            .takes("<key> <cursor:int> [MATCH <pattern:pattern>] [COUNT <count:int>] [NOVALUES]")
            .about("Lists the fields a few at a time."),
        verbatim("hset", -4, grow, write::hset).key(set).takes("<key> (<field> <value>)...").about("Sets fields."),
        rewritten("hsetex", -6, fast_write | F::DENYOOM, deadlines::hsetex)
            .key(K::RW | K::INSERT)
            .takes(
                "<key> [NX | XX] [FNX | FXX] [EX <seconds:int> | PX <milliseconds:int> | EXAT <second:time> | \
                 PXAT <millisecond:time> | KEEPTTL] FIELDS (<numfields:int> (<field> <value>)...)",
            )
            .about("Sets fields, perhaps on a condition or with an expiry."),
        verbatim("hsetnx", 4, grow, write::hsetnx)
            .key(K::RW | K::INSERT)
            .takes("<key> <field> <value>")
            .about("Sets a field if it does not exist."),
        command("hstrlen", 3, read, read::hstrlen)
            .key(K::RO)
            .takes("<key> <field>")
            .about("Returns the length of a field's value."),
        ttl("httl", |cx, args, out| deadlines::httl(cx, args, out, Timing::Ex))
            .takes("<key> FIELDS (<numfields:int> <field>...)")
            .about("Returns the seconds until fields expire."),
        list("hvals", |cx, args, out| read::list(cx, args, out, |field| field.value))
            .takes("<key>")
            .about("Returns all values."),
    ];
    family("hash", Category::HASH, commands)
}

/// A hash, or a missing key, without the fields that are past their deadlines.
#[derive(Clone, Copy)]
struct Live<'a> {
    hash: Option<&'a Hash>,
    horizon: Millis,
}

impl<'a> Live<'a> {
    #[inline]
    fn read(cx: &'a mut Context, key: Key) -> Result<Self> {
        let horizon = cx.horizon();
        Ok(Self { hash: cx.read(key)?, horizon })
    }

    #[inline]
    fn keeps(self, deadline: Option<Millis>) -> bool {
        deadline.is_none_or(|deadline| !deadline.has_passed(self.horizon))
    }

    #[inline]
    fn get(self, name: &[u8]) -> Option<&'a [u8]> {
        self.hash.filter(|hash| self.keeps(hash.deadline(name)))?.get(name)
    }

    /// `None` for a missing field, and `Some(None)` for one with no deadline.
    fn deadline(self, name: &[u8]) -> Option<Option<Millis>> {
        self.get(name).and(self.hash).map(|hash| hash.deadline(name))
    }

    fn len(self) -> usize {
        self.hash.map_or(0, |hash| hash.len() - hash.expired(self.horizon).count())
    }

    fn iter(self) -> impl Iterator<Item = FieldRef<'a>> {
        self.hash.into_iter().flat_map(Hash::iter).filter(move |field| self.keeps(field.deadline))
    }
}

/// Reads `FIELDS count`, after which must come exactly that many fields of `width` arguments each.
fn counted_fields(mut args: Args, width: usize) -> Result<Args> {
    if !args.accept("FIELDS") {
        return Err(Error::SYNTAX);
    }
    let count = usize::try_from(args.int()?).unwrap_or(0);
    (count > 0 && count.checked_mul(width) == Some(args.len())).then_some(args).ok_or(WRONG_COUNT)
}

const WRONG_COUNT: Error =
    Error::fixed("ERR numfields should be greater than 0 and match the provided number of fields");
