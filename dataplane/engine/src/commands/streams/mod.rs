//! Streams and their consumer groups.
//!
//! What depends on the clock or on the sizes of nodes is logged as its outcome: an id, an exact trim, or an XCLAIM
//! that forces one delivery.

mod claims;
mod entries;
mod groups;
mod idempotence;
mod ids;
mod info;
mod reading;
mod references;
mod visit;

use redshank_store::value::{End, stream::StreamEntry};

use super::prelude::*;
use crate::command::{Find, Handler, KeySpec, Start, VerbatimHandler};

const GET: K = K::RO.union(K::ACCESS);
const VARIES: &str = "nondeterministic_output";

pub fn commands() -> Vec<Command> {
    let (write, update, delete) = (F::WRITE | F::FAST, K::RW | K::UPDATE, K::RW | K::DELETE);
    let read = |command: Command, from| {
        let (start, find) = (Start::Keyword { word: "STREAMS", from }, Find::Range { last: -1, step: 1, limit: 2 });
        command.spec(KeySpec { usage: GET, start, find }).find_keys(reading::find_keys)
    };
    let commands = [
        verbatim("xack", -4, write, claims::xack)
            .key(update)
            .takes("<key> <group> <id>...")
            .about("Acknowledges entries, which stop being pending."),
        verbatim("xackdel", -6, write, references::xackdel)
            .key(update | K::DELETE)
            .takes("<key> <group> [KEEPREF | DELREF | ACKED] IDS (<numids:int> <id>...)")
            .about("Acknowledges entries and deletes them."),
        rewritten("xadd", -5, write | F::DENYOOM, entries::xadd)
            .key(update)
            .tips(VARIES)
            .takes(
                "<key> [NOMKSTREAM] [KEEPREF | DELREF | ACKED] [IDMPAUTO <pid> | IDMP (<pid> <iid>)] \
                 [(MAXLEN | MINID) [= | ~] <threshold> [LIMIT <count:int>]] (* | <id>) (<field> <value>)...",
            )
            .about("Appends an entry."),
        rewritten("xautoclaim", -6, write, claims::xautoclaim)
            .key(delete)
            .tips(VARIES)
            .takes("<key> <group> <consumer> <min-idle-time> <start> [COUNT <count:int>] [JUSTID]")
            .about("Gives a consumer the entries that have been pending for too long."),
        rewritten("xcfgset", -2, write, idempotence::xcfgset)
            .key(update)
            .takes("<key> [IDMP-DURATION <idmp-duration:int>] [IDMP-MAXSIZE <idmp-maxsize:int>]")
            .about("Sets for how long, and how many, idempotent messages are remembered."),
        rewritten("xclaim", -6, write, claims::xclaim)
            .key(update)
            .tips(VARIES)
            .takes(
                "<key> <group> <consumer> <min-idle-time> <id>... [IDLE <ms:int>] \
                 [TIME <unix-time-milliseconds:time>] [RETRYCOUNT <count:int>] [FORCE] [JUSTID] [LASTID <lastid>]",
            )
            .about("Gives a consumer pending entries."),
        verbatim("xdel", -3, write, entries::xdel).key(delete).takes("<key> <id>...").about("Deletes entries."),
        verbatim("xdelex", -5, write, references::xdelex)
            .key(delete)
            .takes("<key> [KEEPREF | DELREF | ACKED] IDS (<numids:int> <id>...)")
            .about("Deletes entries, with regard to the groups that refer to them."),
        rewritten("xidmprecord", 5, write | F::DENYOOM, idempotence::xidmprecord)
            .key(update)
            .takes("<key> <pid> <iid> <stream-id>")
            .about("Records which entry an idempotent message became. It is meant for logs."),
        command("xlen", 2, F::READONLY | F::FAST, entries::xlen).key(K::RO).takes("<key>").about("Counts the entries."),
        verbatim("xnack", -7, write, claims::xnack)
            .key(update)
            .takes("<key> <group> (SILENT | FAIL | FATAL) IDS (<numids:int> <id>...) [RETRYCOUNT <count:int>] [FORCE]")
            .about("Releases pending entries for any consumer to claim."),
        command("xpending", -3, F::READONLY, info::xpending)
            .key(GET)
            .tips(VARIES)
            .takes("<key> <group> [[IDLE <min-idle-time:int>] <start> <end> <count:int> [<consumer>]]")
            .about("Lists a group's pending entries."),
        command("xrange", -4, F::READONLY, |cx, args, out| entries::xrange(cx, args, out, End::Front))
            .key(GET)
            .takes("<key> <start> <end> [COUNT <count:int>]")
            .about("Returns the entries between two ids."),
        read(command("xread", -4, F::READONLY | F::BLOCKING, reading::xread), 1)
            .takes("[COUNT <count:int>] [BLOCK <milliseconds:int>] STREAMS (<key>... <id>...)")
            .about("Returns the entries after an id, and can wait for some."),
        read(rewritten("xreadgroup", -7, F::WRITE | F::BLOCKING, reading::xreadgroup), 4)
            .takes(
                "GROUP (<group> <consumer>) [COUNT <count:int>] [BLOCK <milliseconds:int>] \
                 [CLAIM <min-idle-time:int>] [NOACK] STREAMS (<key>... <id>...)",
            )
            .about("Delivers entries to a consumer of a group, and can wait for some."),
        command("xrevrange", -4, F::READONLY, |cx, args, out| entries::xrange(cx, args, out, End::Back))
            .key(GET)
            .takes("<key> <end> <start> [COUNT <count:int>]")
            .about("Returns the entries between two ids, newest first."),
        verbatim("xsetid", -3, write | F::DENYOOM, entries::xsetid)
            .key(update)
            .takes("<key> <last-id> [ENTRIESADDED <entries-added:int>] [MAXDELETEDID <max-deleted-id>]")
            .about("Sets the last id and the counters."),
        rewritten("xtrim", -4, F::WRITE, entries::xtrim)
            .key(delete)
            .tips(VARIES)
            .takes("<key> (MAXLEN | MINID) [= | ~] <threshold> [LIMIT <count:int>] [KEEPREF | DELREF | ACKED]")
            .about("Deletes the oldest entries."),
    ];
    family("stream", Category::STREAM, commands.into_iter().chain(subcommands()))
}

fn subcommands() -> impl Iterator<Item = Command> {
    let (add, insert) = (F::WRITE | F::DENYOOM, K::RW | K::INSERT);
    let change = |name, arity, usage, handler: VerbatimHandler| {
        verbatim(name, arity, F::WRITE, handler).key_at(2, K::RW | usage)
    };
    let show = |name, arity, handler: Handler| command(name, arity, F::READONLY, handler).key_at(2, GET);
    [
        container("xgroup").about("Manages consumer groups."),
        rewritten("xgroup|create", -5, add, groups::create)
            .key_at(2, insert)
            .takes("<key> <group> (<id> | $) [MKSTREAM] [ENTRIESREAD <entries-read:int>]")
            .about("Creates a group."),
        rewritten("xgroup|createconsumer", 5, add, groups::createconsumer)
            .key_at(2, insert)
            .takes("<key> <group> <consumer>")
            .about("Creates a consumer."),
        change("xgroup|delconsumer", 5, K::DELETE, groups::delconsumer)
            .takes("<key> <group> <consumer>")
            .about("Deletes a consumer and its pending entries."),
        change("xgroup|destroy", 4, K::DELETE, groups::destroy).takes("<key> <group>").about("Deletes a group."),
        help("xgroup|help"),
        change("xgroup|setid", -5, K::UPDATE, groups::setid)
            .takes("<key> <group> (<id> | $) [ENTRIESREAD <entries-read:int>]")
            .about("Sets the id after which a group reads."),
        container("xinfo").about("Describes streams."),
        show("xinfo|consumers", 4, info::consumers)
            .tips(VARIES)
            .takes("<key> <group>")
            .about("Describes the consumers of a group."),
        show("xinfo|groups", 3, info::groups).takes("<key>").about("Describes the groups of a stream."),
        help("xinfo|help"),
        show("xinfo|stream", -3, info::stream).takes("<key> [FULL [COUNT <count:int>]]").about("Describes a stream."),
    ]
    .into_iter()
}

#[inline]
fn write_entry(out: &mut Reply, entry: StreamEntry) {
    out.array(2);
    write_id_and_fields(out, entry);
}

#[inline]
fn write_id_and_fields(out: &mut Reply, entry: StreamEntry) {
    let fields = entry.fields();
    out.bulk(ids::Text::of(entry.id));
    out.array(2 * fields.len());
    for (name, value) in fields {
        out.bulk(name);
        out.bulk(value);
    }
}

/// Writes an array whose length is not known beforehand.
#[inline]
fn write_all<T>(out: &mut Reply, items: impl Iterator<Item = T>, mut write: impl FnMut(&mut Reply, T)) {
    let array = out.defer();
    let len = items.map(|item| write(out, item)).count();
    out.finish_array(array, len);
}

/// A COUNT for which 0 means no limit.
fn count_or_all(count: i64) -> usize {
    if count > 0 { count as usize } else { usize::MAX }
}

fn no_such_group(key: Key, group: &[u8]) -> Error {
    Error::coded([b"NOGROUP No such consumer group '", group, b"' for key name '", key.bytes(), b"'"].concat())
}

fn no_such_key_or_group(key: Key, group: &[u8], context: &str) -> Error {
    let parts = [b"NOGROUP No such key '", key.bytes(), b"' or consumer group '", group, b"'", context.as_bytes()];
    Error::coded(parts.concat())
}
