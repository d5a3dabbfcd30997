//! The DEBUG subcommands that test suites need. It runs with the whole keyspace held.

use std::time::Duration;

use redshank_store::Entry;

use super::digest::{Digest, Times};
use crate::{State, commands::prelude::*, eviction::usage};

const HELP: &[&str] = &[
    "DEBUG <subcommand> [<arg> [value] [opt] ...]. Subcommands are:",
    "CHANGE-REPL-ID: starts a new replication history.",
    "DIGEST, DIGEST-VALUE <key>...: digests of all data, or of some values.",
    "DIGEST FULL: the digest of all data, with the instants of expiries and deliveries.",
    "ERROR <text>: replies with that error.",
    "LOADAOF: replaces the data with that of the append-only file.",
    "LOG <text>: writes to the server's log.",
    "OBJECT <key>: describes how a key is held.",
    "POPULATE <count> [<prefix> [<size>]]: creates strings, which are not replicated.",
    "PROTOCOL <type>: replies with a value of that RESP type.",
    "RELOAD [NOSAVE]: saves the dump and loads it again.",
    "REPLICATE <argument>...: adds a request to the replication stream.",
    "SET-ACTIVE-EXPIRE <0|1>: turns the background removal of expired keys off or on.",
    "SLEEP <seconds>: holds up every client.",
];

pub fn debug(cx: &mut Context, mut args: Args, out: &mut Reply) -> Result {
    let word = args.word()?;
    match (&*word, args.len()) {
        (b"HELP", 0) => {
            out.array(HELP.len());
            HELP.iter().for_each(|line| out.status(line));
        }
        (b"DIGEST", 0) => out.status(&Digest::of_keyspace(cx, Times::Vague).hex()),
        (b"DIGEST", 1) if args.accept("FULL") => out.status(&Digest::of_keyspace(cx, Times::Exact).hex()),
        (b"DIGEST-VALUE", count) => {
            out.array(count);
            let digest = |key| {
                cx.raw_entry(cx.session.db, key)
                    .map(|entry| Digest::of_value(entry, Times::Vague, cx.now()))
                    .unwrap_or_default()
            };
            args.keys().for_each(|key| out.status(&digest(key).hex()));
        }
        (b"ERROR", 1) => return Err(Error::coded(args.bytes()?)),
        (b"OBJECT", 1 | 2) => {
            out.status(&describe(cx, cx.raw_entry(cx.session.db, args.key()?).ok_or(Error::NO_SUCH_KEY)?))
        }
        (b"PROTOCOL", 1) => protocol(&args.word()?, out)?,
        _ => match act(cx, &word.raw.to_ascii_uppercase(), args.clone())? {
            true => out.ok(),
            false => {
                let text = "ERR unknown subcommand or wrong number of arguments for '";
                let unknown = || Err(Error::quoting(text, word.raw, "'. Try DEBUG HELP."));
                cx.engine.host.debug(cx, &word, args, out).unwrap_or_else(unknown)?;
            }
        },
    }
    Ok(())
}

/// Runs a subcommand whose reply is OK, and tells whether it was one.
fn act(cx: &mut Context, word: &[u8], mut args: Args) -> Result<bool> {
    match (word, args.len()) {
        (b"SLEEP", 1) => std::thread::sleep(Duration::try_from_secs_f64(args.double()?).unwrap_or_default()),
        (b"SET-ACTIVE-EXPIRE", 1) => cx.engine.set_state(State::NO_ACTIVE_EXPIRY, args.bytes()? == b"0"),
        (b"SET-DISABLE-DENY-SCRIPTS", 1) => {
            cx.engine.scripting.allows_any_command.store(args.bytes()? != b"0", std::sync::atomic::Ordering::Relaxed);
        }
        (b"SET-SKIP-CHECKSUM-VALIDATION", 1) => cx.engine.set_state(State::NO_PAYLOAD_CHECKSUMS, args.bytes()? != b"0"),
        (b"LOG", 1) => tracing::warn!("DEBUG LOG: {}", String::from_utf8_lossy(args.bytes()?)),
        (b"REPLICATE", 1..) => cx.log_as(&args.collect::<Vec<_>>()),
        (b"POPULATE", 1..=3) => populate(cx, args)?,
        // These tune structures that Redshank does not have. Suites set them around tests that mean something here.
        (b"QUICKLIST-PACKED-THRESHOLD" | b"DICT-RESIZING" | b"HASHTABLE-CAN-ABORT-SHRINK", 1) => {}
        (b"CLIENT-ENFORCE-REPLY-LIST" | b"PAUSE-CRON", 1) | (b"REPLYBUFFER", 2) => {}
        _ => return Ok(false),
    }
    Ok(true)
}

fn describe(cx: &Context, entry: &Entry) -> String {
    /// A payload has a type before the value, and a version and a checksum after it.
    const FRAME: usize = 11;
    let length = redshank_formats::dump(entry.value(), cx.settings().rdbcompression).map_or(0, |it| it.len() - FRAME);
    let (encoding, stamp) = (entry.encoding(), entry.stamp());
    let usage = if cx.settings().counts_frequency {
        format!("lfu_freq:{} lfu_access_time_minutes:{}", usage::frequency(stamp, cx.now(), cx.settings()), stamp >> 8)
    } else {
        format!("lru:{stamp} lru_seconds_idle:{}", usage::idle_seconds(stamp, cx.now()))
    };
    format!("Value at:0x0 refcount:1 encoding:{encoding} serializedlength:{length} {usage}")
}

fn populate(cx: &mut Context, mut args: Args) -> Result {
    let (count, prefix) = (args.size()?, args.next().unwrap_or(b"key"));
    let size = if args.is_empty() { 0 } else { args.size()? };
    if size > cx.max_string_len() {
        return Err(Error::STRING_TOO_LONG);
    }
    for number in 0..count {
        let (key, mut value) =
            ([prefix, format!(":{number}").as_bytes()].concat(), format!("value:{number}").into_bytes());
        value.resize(if size == 0 { value.len() } else { size }, 0);
        cx.load(cx.session.db, Entry::string(&key, &value, None), None);
    }
    Ok(())
}

fn protocol(kind: &[u8], out: &mut Reply) -> Result {
    const BIG: &str = "1234567999999999999999999999999999999";
    let boolean = |out: &mut Reply, value: bool| match out.is_resp3() {
        true => out.raw(if value { b"#t\r\n" } else { b"#f\r\n" }),
        false => out.flag(value),
    };
    match kind {
        b"STRING" => out.bulk("Hello World"),
        b"INTEGER" => out.int(12345),
        b"DOUBLE" => out.double(3141.0 / 1000.0),
        b"BIGNUM" if out.is_resp3() => out.raw(format!("({BIG}\r\n").as_bytes()),
        b"BIGNUM" => out.bulk(BIG),
        b"NULL" => out.null(),
        b"ARRAY" | b"SET" | b"MAP" => {
            (if kind == b"ARRAY" {
                Reply::array
            } else if kind == b"SET" {
                Reply::set
            } else {
                Reply::map
            })(out, 3);
            for number in 0..3 {
                out.int(number);
                if kind == b"MAP" {
                    boolean(out, number == 1);
                }
            }
        }
        b"ATTRIB" => {
            if out.is_resp3() {
                out.raw(b"|1\r\n$14\r\nkey-popularity\r\n*2\r\n$7\r\nkey:123\r\n:90\r\n");
            }
            out.bulk("Some real reply following the attribute");
        }
        b"PUSH" if out.is_resp3() => {
            out.bulk("Some real reply following the push reply");
            out.raw(b">2\r\n$16\r\nserver-cpu-usage\r\n:42\r\n");
        }
        b"PUSH" => return Err(Error::fixed("ERR RESP2 is not supported by this command")),
        b"VERBATIM" => out.verbatim(b"This is a verbatim\nstring"),
        b"TRUE" | b"FALSE" => boolean(out, kind == b"TRUE"),
        _ => {
            return Err(Error::fixed(
                "ERR Wrong protocol type name. Please use one of the following: \
                 string|integer|double|bignum|null|array|set|map|attrib|push|verbatim|true|false",
            ));
        }
    }
    Ok(())
}
