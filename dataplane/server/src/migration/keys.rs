//! MIGRATE: moves keys to another server, one RESTORE for each.
//!
//! The keys stay locked from their dump to their deletion, so nothing can change them in between, and the command is
//! the same inside a transaction or a script. A key is deleted only once the target has answered for it.

use std::{
    collections::HashMap,
    io,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use redshank_engine::{
    Args, Context, Error, Result,
    command::{Category, Command, Find, Flags as F, KeySpec, KeyUse as K, Start, command},
};
use redshank_resp::{Reply, Request, encode_request, number::IntText};
use redshank_store::Key;

use super::Migration;
use crate::net::Line;

const MOVED: K = K::RW.union(K::ACCESS).union(K::DELETE);
const FIRST_OPTION: usize = 6;
const MAX_IDLE_LINES: usize = 64;
const IDLE_LIFETIME: Duration = Duration::from_secs(10);
/// The target's answers are read after this many keys or bytes, so that neither side buffers much.
const KEYS_IN_ROUND: usize = 1000;
const BYTES_IN_ROUND: usize = 1 << 20;

pub fn declare() -> Command {
    let rest = Find::Range { last: -1, step: 1, limit: 0 };
    command("migrate", -6, F::WRITE, migrate)
        .key_at(3, MOVED)
        .spec(KeySpec { usage: MOVED | K::INCOMPLETE, start: Start::Keyword { word: "KEYS", from: -2 }, find: rest })
        .find_keys(find_keys)
        .secrets(|request, index| options(request).any(|(at, count)| (at + 1..=at + count).contains(&index)))
        .category(Category::KEYSPACE | Category::DANGEROUS)
        .tips("nondeterministic_output")
        .takes(
            "<host> <port:int> (<key> | \"\") <destination-db:int> <timeout:int> [COPY] [REPLACE] \
                 [AUTH <password> | AUTH2 (<username> <password>)] [KEYS <key>...]",
        )
        .about("Moves keys to another server.")
}

/// The index of each option as far as KEYS, and how many credentials follow it.
fn options<'r>(request: &'r Request) -> impl Iterator<Item = (usize, usize)> + 'r {
    let at = |index: usize| {
        let word = request.get(index)?;
        let is = |name: &str| word.eq_ignore_ascii_case(name.as_bytes());
        Some((index, usize::from(is("AUTH")) + 2 * usize::from(is("AUTH2"))))
    };
    std::iter::successors(at(FIRST_OPTION), move |&(index, count)| {
        at(index + 1 + count).filter(|_| !is_keys(request, index))
    })
}

fn is_keys(request: &Request, index: usize) -> bool {
    request.get(index).is_some_and(|word| word.eq_ignore_ascii_case(b"KEYS"))
}

fn find_keys(request: &Request, report: &mut dyn FnMut(usize, K)) {
    match options(request).find(|&(index, _)| is_keys(request, index)) {
        None => report(3, MOVED),
        Some((at, _)) if request.get(3) == Some(b"") => (at + 1..request.len()).for_each(|index| report(index, MOVED)),
        Some(_) => {}
    }
}

/// The connections that MIGRATE has used lately, by their targets.
#[derive(Default)]
pub struct IdleLines(Mutex<HashMap<(String, u16), (Line, Instant)>>);

impl IdleLines {
    pub fn count(&self) -> usize {
        self.0.lock().len()
    }

    pub fn close_old(&self) {
        self.0.lock().retain(|_, (_, used)| used.elapsed() < IDLE_LIFETIME);
    }

    fn take(&self, target: &(String, u16)) -> Option<Line> {
        self.0.lock().remove(target).map(|(line, _)| line)
    }

    fn put(&self, target: (String, u16), line: Line) {
        let mut lines = self.0.lock();
        if lines.len() < MAX_IDLE_LINES {
            lines.insert(target, (line, Instant::now()));
        }
    }
}

struct Order<'a> {
    target: (String, u16),
    db: i64,
    patience: Duration,
    keys: Vec<Key<'a>>,
    copies: bool,
    replaces: bool,
    credentials: Vec<&'a [u8]>,
}

impl<'a> Order<'a> {
    fn read(mut args: Args<'a>) -> Result<Self> {
        let (host, mut port, key, mut numbers) = (args.bytes()?, args.front(1)?, args.key()?, args.front(2)?);
        let (mut keys, mut copies, mut replaces, mut credentials) = (vec![key], false, false, Vec::new());
        while let Some(word) = args.option() {
            match &*word {
                b"COPY" => copies = true,
                b"REPLACE" => replaces = true,
                b"AUTH" => credentials = args.front(1)?.collect(),
                b"AUTH2" => credentials = args.front(2)?.collect(),
                b"KEYS" if key.bytes().is_empty() => keys = args.front(args.len())?.keys().collect(),
                b"KEYS" => {
                    return Err(Error::fixed(
                        "ERR When using MIGRATE KEYS option, the key argument must be set to the empty string",
                    ));
                }
                _ => return Err(Error::SYNTAX),
            }
        }
        let (db, millis) = (numbers.int()?, numbers.int()?);
        let patience = Duration::from_millis(if millis > 0 { millis as u64 } else { 1000 });
        let target = (String::from_utf8_lossy(host).into_owned(), port.int_in(0..=u16::MAX.into())? as u16);
        keys.sort_unstable_by_key(|key| key.bytes());
        keys.dedup();
        Ok(Self { target, db, patience, keys, copies, replaces, credentials })
    }
}

fn io_error(doing: &'static str) -> impl Fn(io::Error) -> Error {
    move |_| Error::coded(format!("IOERR error or timeout {doing} to target instance"))
}

fn refusal(text: &[u8]) -> Error {
    Error::quoting("ERR Target instance replied with error: ", text, "")
}

fn migrate(cx: &mut Context, args: Args, out: &mut Reply) -> Result {
    let (migration, mut order) = (cx.owner::<Migration>(), Order::read(args)?);
    order.keys.retain(|&key| cx.exists(key));
    if order.keys.is_empty() {
        out.status("NOKEY");
        return Ok(());
    }
    let (idle, mut arrived) = (&migration.idle_lines, Vec::new());
    let (mut line, refused) = connect(migration, &order)?;
    let outcome = if refused.is_some() { Ok(refused) } else { transfer(cx, &order, &mut line, &mut arrived) };
    if !order.copies && !arrived.is_empty() {
        arrived.iter().for_each(|&key| _ = cx.delete(key));
        cx.log_as(&[&b"DEL"[..]].into_iter().chain(arrived.iter().map(|key| key.bytes())).collect::<Vec<_>>());
    }
    // After an error of the line, an answer may yet come that would be taken for that of a later key.
    let refused = outcome?;
    idle.put(order.target, line);
    out.ok();
    refused.map_or(Ok(()), Err)
}

/// Gives a line that has been greeted, and the target's reason if it refused that.
fn connect(migration: &Migration, order: &Order) -> Result<(Line, Option<Error>)> {
    if let Some(mut line) = migration.idle_lines.take(&order.target) {
        match greet(order, &mut line) {
            Ok(refused) => return Ok((line, refused)),
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => return Err(io_error("reading")(error)),
            // The target has closed it since its last use.
            Err(_) => {}
        }
    }
    let opened = migration.net.to_stranger(&order.target.0, order.target.1, order.patience).open_line();
    let mut line = opened.map_err(|_| Error::fixed("IOERR error or timeout connecting to the client"))?;
    let refused = greet(order, &mut line).map_err(io_error("reading"))?;
    Ok((line, refused))
}

/// The target answers this before any key is sent, or a refusal would leave copies in the wrong database.
fn greet(order: &Order, line: &mut Line) -> io::Result<Option<Error>> {
    let (mut bytes, mut refused) = (Vec::new(), None);
    if !order.credentials.is_empty() {
        encode_request(&mut bytes, [&[&b"AUTH"[..]], &order.credentials[..]].concat().into_iter());
    }
    encode_request(&mut bytes, [b"SELECT", IntText::new(order.db).as_ref()].into_iter());
    line.set_patience(order.patience).and_then(|()| line.send(&bytes))?;
    for _ in 0..1 + usize::from(!order.credentials.is_empty()) {
        refused = refused.or(line.reply()?.err().map(|text| refusal(&text)));
    }
    Ok(refused)
}

/// Adds the keys that the target has taken to `arrived`, and gives the first reason for which it did not take one.
fn transfer<'a>(
    cx: &mut Context,
    order: &Order<'a>,
    line: &mut Line,
    arrived: &mut Vec<Key<'a>>,
) -> Result<Option<Error>> {
    let (mut bytes, mut refused, mut remaining) = (Vec::new(), None, &order.keys[..]);
    while !remaining.is_empty() {
        bytes.clear();
        let mut count = 0;
        while count < remaining.len().min(KEYS_IN_ROUND) && bytes.len() < BYTES_IN_ROUND {
            encode_restore(cx, remaining[count], order.replaces, &mut bytes)?;
            count += 1;
        }
        line.send(&bytes).map_err(io_error("writing"))?;
        for &key in remaining.split_off(..count).unwrap_or_default() {
            match line.reply().map_err(io_error("reading"))? {
                Ok(_) => arrived.push(key),
                Err(text) => _ = refused.get_or_insert_with(|| refusal(&text)),
            }
        }
    }
    Ok(refused)
}

fn encode_restore(cx: &Context, key: Key, replaces: bool, bytes: &mut Vec<u8>) -> Result {
    let entry = cx.raw_entry(cx.session.db, key).ok_or(Error::NO_SUCH_KEY)?;
    let payload = redshank_formats::dump_for(entry.value(), cx.settings().rdbcompression, cx.settings().rdb_version())
        .map_err(Error::new)?;
    let lifetime = IntText::new(entry.expiry().map_or(0, |expiry| expiry.0.saturating_sub(cx.now().0).max(1)));
    let name: &[u8] = if cx.engine.is_clustered() { b"RESTORE-ASKING" } else { b"RESTORE" };
    let request = [name, key.bytes(), lifetime.as_ref(), &payload, b"REPLACE"];
    encode_request(bytes, request[..if replaces { 5 } else { 4 }].iter());
    Ok(())
}
