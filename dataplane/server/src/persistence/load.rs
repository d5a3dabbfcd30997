//! Replaces the data: for a start, a full sync, the admin API and DEBUG RELOAD alike. It runs on a thread that is no
//! worker, while clients are told LOADING. Each of its steps checks that the node still wants this load.

use std::{io, path::PathBuf};

use redshank_engine::{Context, Held, INDEXES_AUX, Origin, Settings, journal::Notes, now};
use redshank_formats::{Cause, Foreign, ModulePolicy, ReadError, ReadOptions, Reader, Record, aof::LogError};
use redshank_node::{Generation, HistoryId, Offset, Point, Refusal, Source};
use redshank_resp::number::parse_int;
use redshank_store::{Entry, Millis, memory, value::Hash};

use crate::node::Node;

/// The gate is given up after this many keys, so that INFO is answered meanwhile.
const KEYS_IN_STEP: usize = 256;

pub type Records<'a> = dyn Iterator<Item = Result<Record, ReadError>> + 'a;

#[derive(Debug, thiserror::Error)]
pub enum LoadError {
    #[error(transparent)]
    Refused(#[from] Refusal),
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error(transparent)]
    Read(#[from] ReadError),
    #[error(transparent)]
    Log(#[from] LogError),
    #[error("it has keys in database {0}; raise `databases` above that")]
    KeysOutOfRange(u32),
    #[error("it selects a database that does not exist; raise `databases`")]
    SelectsOutOfRange,
    #[error("a key appears twice")]
    Duplicate,
    #[error("file {0} has a key that an earlier file has too; give one file for each shard")]
    InTwoFiles(usize),
    #[error("the definitions of its indexes cannot be read: {}", .0.message().escape_ascii())]
    Indexes(redshank_engine::Error),
    /// What the interpreter says of a library.
    #[error("{0}")]
    Functions(String),
    #[error("the data does not fit in maxmemory")]
    OverMemory,
    #[error("at offset {0}: it ends inside a command or a transaction")]
    Torn(u64),
    #[error("Cannot load {path}: {1}", path = .0.display())]
    InFile(PathBuf, Box<LoadError>),
    #[error("Cannot load {path}: {1}. `redshank check {path}` tells more.", path = .0.display())]
    InLog(PathBuf, Box<LoadError>),
    #[error("{} holds writes, but {} is missing. Restore it, or move the folder away.", .orphan.display(), .manifest.display())]
    NoManifest { orphan: PathBuf, manifest: PathBuf },
    #[error("Cannot cut {path}: {1}", path = .0.display())]
    Uncut(PathBuf, io::Error),
    #[error("Cannot move {path}: {1}", path = .0.display())]
    Unmoved(PathBuf, io::Error),
    #[error("Cannot open the append-only file: {0}")]
    LogUnopened(io::Error),
}

impl LoadError {
    /// Whether the same data would fail again under the same settings.
    pub fn is_lasting(&self) -> bool {
        match self {
            Self::Read(error) => !matches!(error.cause, Cause::Io(_) | Cause::Truncated),
            Self::KeysOutOfRange(_) | Self::Duplicate | Self::Functions(_) => true,
            _ => false,
        }
    }
}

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
    /// A library is replaced.
    RefuseKey,
    Replace,
}

#[derive(Default)]
pub struct Loaded {
    pub keys: u64,
    pub expired: u64,
    id: Option<HistoryId>,
    offset: Option<Offset>,
    pub stream_db: u32,
}

impl Loaded {
    /// The point that the file names.
    pub fn point(&self) -> Option<Point> {
        Some(Point { id: self.id.clone()?, offset: self.offset?, db: self.stream_db })
    }

    fn note(&mut self, name: &[u8], value: &[u8], settings: &Settings) {
        match (name, parse_int(value).and_then(|number| u64::try_from(number).ok())) {
            (b"repl-id", _) => self.id = HistoryId::parse(value),
            (b"repl-offset", offset) => self.offset = offset.map(Offset),
            (b"repl-stream-db", Some(db)) if db < settings.databases as u64 => self.stream_db = db as u32,
            _ => {}
        }
    }
}

pub struct Load {
    pub(super) node: &'static Node,
    generation: Generation,
}

pub fn read_options(settings: &Settings) -> ReadOptions {
    ReadOptions { thresholds: settings.thresholds, verify_checksum: settings.rdbchecksum, ..ReadOptions::default() }
}

pub fn module_policy(settings: &Settings) -> ModulePolicy {
    let report = |foreign: &Foreign| tracing::warn!("The load leaves out {foreign}");
    ModulePolicy { skips_keys: settings.rdb_skip_module_keys, report }
}

/// Reads the header of an RDB that is to be loaded.
pub fn open<R: io::Read>(source: R, settings: &Settings) -> Result<Reader<R>, ReadError> {
    Ok(Reader::new(source, read_options(settings))?.with_modules(module_policy(settings)))
}

pub fn check_database(record: &Record, settings: &Settings) -> Result<(), LoadError> {
    match record {
        Record::Key { db, .. } if db.0 as usize >= settings.databases => Err(LoadError::KeysOutOfRange(db.0)),
        _ => Ok(()),
    }
}

/// Whether the key, or every field of its hash, is past its time.
fn has_expired(entry: &Entry, now: Millis) -> bool {
    entry.expiry().is_some_and(|it| it.has_passed(now))
        || entry.get::<Hash>().is_some_and(|hash| hash.expired(now).count() == hash.len())
}

impl Load {
    pub fn begin(node: &'static Node, held: &mut Held, source: Source) -> Result<Self, Refusal> {
        node.change(held, |machine, at| machine.begin_load(source, at)).map(|generation| Self { node, generation })
    }

    /// Makes the data whole, at the point that a full sync gives. After a failure there is none.
    pub fn end(self, outcome: Result<Option<Point>, LoadError>) -> Result<(), LoadError> {
        self.end_with(outcome, |_| ())
    }

    /// The same. If the data is whole, `then` runs before any command does.
    pub fn end_with(
        self,
        outcome: Result<Option<Point>, LoadError>,
        then: impl Fn(&mut Held),
    ) -> Result<(), LoadError> {
        let (node, load) = (self.node, self.generation);
        let ended = node.runtime.blocking_exclusively(|held| match &outcome {
            Ok(point) => {
                node.change(held, |machine, at| machine.end_load(load, point.clone(), at)).map(|()| then(held))
            }
            Err(cause) => {
                tracing::warn!("A load has broken off: {cause}");
                node.change(held, |machine, at| machine.fail_load(load, at));
                Ok(())
            }
        });
        memory::settle();
        outcome.and(ended.map_err(LoadError::from))
    }

    /// The answer holds for as long as `cx` lasts.
    fn require_current(&self, cx: &mut Context) -> Result<(), Refusal> {
        cx.take_gate();
        (self.node.status().load() == Some(self.generation)).then_some(()).ok_or(Refusal::Stale)
    }

    pub fn add(&self, records: &mut Records, expired: Expired, duplicate: Duplicate) -> Result<Loaded, LoadError> {
        let (runtime, status, now) = (self.node.runtime, self.node.status(), now());
        let (engine, settings) = (runtime.engine, runtime.engine.settings());
        let mut session = engine.internal_session(None, Origin::Replay);
        let mut add_keys = |keys: &mut Vec<_>| {
            let mut cx = Context::new(engine, &mut session);
            self.require_current(&mut cx)?;
            (duplicate == Duplicate::Replace).then(|| cx.make_way_for(keys));
            cx.load_all(keys).then_some(()).ok_or(LoadError::Duplicate)
        };
        let (mut keys, mut loaded, mut noting) =
            (Vec::new(), Loaded::default(), engine.internal_session(None, Origin::Replay));
        let is_logged = status.is_streamed() || status.log().id().is_some();
        for record in records {
            let record = record?;
            check_database(&record, &settings)?;
            let drops = expired == Expired::Drop && !(status.is_starting() && loaded.id.is_some());
            match record {
                Record::Key { db, entry, .. } if drops && has_expired(&entry, now) => {
                    loaded.expired += 1;
                    is_logged.then(|| runtime.blocking_exclusively(|held| held.log_omission(db, entry.key())));
                }
                Record::Key { db, entry, usage } => {
                    loaded.keys += 1;
                    keys.push((db, entry, usage));
                }
                Record::Functions(source) => runtime.blocking_exclusively(|held| {
                    self.require_current(held)?;
                    engine.load_functions(&source, duplicate != Duplicate::Refuse).map_err(LoadError::Functions)
                })?,
                Record::Aux { name, value } if name == INDEXES_AUX.as_bytes() => {
                    runtime.blocking_exclusively(|held| {
                        self.require_current(held)?;
                        held.load_indexes(&value).map_err(LoadError::Indexes)
                    })?
                }
                Record::Aux { name, value } if name == Notes::AUX.as_bytes() => {
                    let mut cx = Context::new(engine, &mut noting);
                    self.require_current(&mut cx)?;
                    status.policy().has_quorum.then(|| engine.journal.load_note(&value));
                }
                Record::Aux { name, value } => loaded.note(&name, &value, &settings),
            }
            if keys.len() == KEYS_IN_STEP {
                add_keys(&mut keys)?;
            }
        }
        add_keys(&mut keys).map(|()| loaded)
    }
}
