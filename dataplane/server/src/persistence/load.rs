//! Loads data into the keyspace. It runs on a thread that is no worker, while clients are told LOADING.

use std::{fs::File, io::ErrorKind, time::Instant};

use redshank_engine::{Context, Origin, Settings, State, now};
use redshank_formats::{ReadError, ReadOptions, Reader, Record};
use redshank_resp::number::parse_int;
use redshank_store::{DbIndex, Entry, Millis, memory, value::Hash};

use super::{aof, files};
use crate::{
    replication::{HistoryId, Point},
    server::Server,
};

/// The gate is given up after this many keys, so that INFO is answered meanwhile.
const KEYS_IN_STEP: usize = 256;

/// What becomes of a key whose time has passed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Expired {
    /// It is left out. In a replication history its removal must be an event, so there it stays until that can be logged.
    Drop,
    Keep,
}

/// What becomes of a key or a library that is there already.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Duplicate {
    Refuse,
    Replace,
}

#[derive(Default)]
pub struct Loaded {
    pub keys: u64,
    expired: u64,
    id: Option<HistoryId>,
    offset: Option<u64>,
    pub stream_db: DbIndex,
}

/// Where the data came from at start.
pub enum Source {
    Aof,
    /// With its place in a replication history, if it has one.
    Dump(Option<Point>),
}

/// With `appendonly` and no AOF yet, the dump is loaded: to start empty would lose a restore.
pub fn load_at_start(server: &Server) -> Result<Source, String> {
    let settings = server.engine.settings();
    let is_outdated = settings.appendonly && aof::outdated::is_outdated(&settings);
    let uses_aof = settings.appendonly && !is_outdated && aof::load(server)?;
    let source = if uses_aof { Source::Aof } else { Source::Dump(load_dump_file(server, Duplicate::Refuse)?) };
    if is_outdated {
        aof::outdated::set_aside(&settings)?;
    }
    files::remove_leftovers(&settings.dbfilename);
    memory::settle();
    Ok(source)
}

pub fn read_options(settings: &Settings) -> ReadOptions {
    ReadOptions { thresholds: settings.thresholds, verify_checksum: settings.rdbchecksum, ..ReadOptions::default() }
}

/// Removes all that a dump holds, to make room for one. Nothing is logged. Everything must be held.
pub fn clear(cx: &mut Context) {
    cx.flush(None, false);
    cx.engine.flush_functions();
}

/// A missing file is an empty one. An error names the file.
pub fn load_dump_file(server: &Server, duplicate: Duplicate) -> Result<Option<Point>, String> {
    let (settings, started) = (server.engine.settings(), Instant::now());
    let path = settings.dir.join(&settings.dbfilename);
    let failed = |cause: String| format!("Cannot load {}: {cause}", path.display());
    let file = match File::open(&path) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
        opened => opened.map_err(|error| failed(error.to_string()))?,
    };
    let mut reader = Reader::new(file, read_options(&settings)).map_err(|error| failed(error.to_string()))?;
    let expired = if settings.replicaof.is_some() || settings.is_managed() { Expired::Keep } else { Expired::Drop };
    let loaded = load_records(server, &mut reader, expired, duplicate).map_err(failed)?;
    tracing::info!("DB loaded from disk: {} keys in {:.3} seconds", loaded.keys, started.elapsed().as_secs_f64());
    server.dumps.0.lock().loaded = (loaded.keys, loaded.expired);
    server.dumps.mark_saved(server.engine);
    Ok(loaded.id.zip(loaded.offset).map(|(id, offset)| Point { id, offset, db: loaded.stream_db }))
}

pub fn check_database(record: &Record, settings: &Settings) -> Result<(), String> {
    match record {
        Record::Key { db, .. } if db.0 as usize >= settings.databases => {
            Err(format!("it has keys in database {}; raise `databases` above that", db.0))
        }
        _ => Ok(()),
    }
}

/// Whether the key, or every field of its hash, is past its time.
fn has_expired(entry: &Entry, now: Millis) -> bool {
    entry.expiry().is_some_and(|it| it.has_passed(now))
        || entry.get::<Hash>().is_some_and(|hash| hash.expired(now).count() == hash.len())
}

pub fn load_records(
    server: &Server,
    records: &mut dyn Iterator<Item = Result<Record, ReadError>>,
    expired: Expired,
    duplicate: Duplicate,
) -> Result<Loaded, String> {
    let (engine, settings, now) = (server.engine, server.engine.settings(), now());
    let (mut session, mut keys, mut loaded) =
        (engine.internal_session(None, Origin::Replay), Vec::new(), Loaded::default());
    let mut add = |keys: &mut Vec<_>| {
        let mut cx = Context::new(engine, &mut session);
        (duplicate == Duplicate::Replace).then(|| cx.make_way_for(keys));
        cx.load_all(keys).then_some(()).ok_or("a key appears twice")
    };
    for record in records {
        let record = record.map_err(|error| error.to_string())?;
        check_database(&record, &settings)?;
        let can_log = engine.state().contains(State::STREAMING) && duplicate == Duplicate::Refuse;
        let drops = expired == Expired::Drop && (loaded.id.is_none() || can_log);
        match record {
            Record::Key { db, entry, .. } if drops && has_expired(&entry, now) => {
                loaded.expired += 1;
                can_log.then(|| server.blocking_exclusively(|cx| cx.log_omission(db, entry.key())));
            }
            Record::Key { db, entry, usage } => {
                loaded.keys += 1;
                keys.push((db, entry, usage));
            }
            Record::Functions(source) => engine.load_functions(&source, duplicate == Duplicate::Replace)?,
            Record::Aux { name, value } => {
                match (&name[..], parse_int(&value).and_then(|number| u64::try_from(number).ok())) {
                    (b"repl-id", _) => loaded.id = HistoryId::parse(&value),
                    (b"repl-offset", offset) => loaded.offset = offset,
                    (b"repl-stream-db", Some(db)) if db < settings.databases as u64 => {
                        loaded.stream_db = DbIndex(db as u32)
                    }
                    _ => {}
                }
            }
        }
        if keys.len() == KEYS_IN_STEP {
            add(&mut keys)?;
        }
    }
    add(&mut keys)?;
    Ok(loaded)
}
