//! Replaces a primary's data with files that a caller of the admin API sends. It ends with all of them or with nothing.

use std::{
    io::{self, Cursor, Read},
    time::Duration,
};

use parking_lot::Mutex;
use redshank_engine::{Engine, Held, INDEXES_AUX};
use redshank_formats::Record;
use redshank_node::Source;
use redshank_proto::v1 as api;
use redshank_store::{Slot, memory};
use tokio::{sync::mpsc, time::timeout};
use tonic::{Status, Streaming};

use super::{Transfer, may_load};
use crate::persistence::load::{self, Duplicate, Expired, Load, LoadError};

/// Clients get LOADING meanwhile, so a caller that has stalled is given up.
const PATIENCE: Duration = Duration::from_secs(300);
/// Data may exceed `maxmemory` by a tenth and this much. A full server is at its limit before the load's own buffers
/// are counted, and the same keys never take quite the same room twice.
const SLACK_BYTES: u64 = 4 << 20;

/// The load that began last, by which a caller can tell that no other has followed its own.
#[derive(Default)]
pub struct LastLoad(Mutex<Option<(Turn, api::LastLoad)>>);

/// Counts the loads that have begun.
#[derive(Clone, Copy, PartialEq)]
struct Turn(u64);

impl LastLoad {
    pub fn describe(&self) -> Option<api::LastLoad> {
        self.0.lock().as_ref().map(|(_, load)| load.clone())
    }

    fn begin(&self) -> Turn {
        let mut last = self.0.lock();
        let turn = Turn(last.as_ref().map_or(0, |(turn, _)| turn.0 + 1));
        *last = Some((turn, api::LastLoad::default()));
        turn
    }

    /// Another load can begin while this one's data is put on disk.
    fn end(&self, turn: Turn, outcome: api::LastLoad) {
        if let Some((_, load)) = self.0.lock().as_mut().filter(|(last, _)| *last == turn) {
            *load = outcome;
        }
    }
}

/// A load that has touched the data.
struct Attempt {
    turn: Turn,
    token: String,
    keys: Result<u64, LoadError>,
}

pub async fn load(transfer: &'static Transfer, mut requests: Streaming<api::LoadRequest>) -> Result<u64, Status> {
    let (parts, receiver) = mpsc::channel(4);
    let forward = async move {
        while let Ok(Ok(Some(part))) = timeout(PATIENCE, requests.message()).await
            && parts.send(part).await.is_ok()
        {}
    };
    let work = transfer.on_control(async move {
        let loading = tokio::task::spawn_blocking(move || replace(transfer, Input::new(receiver)));
        let Attempt { turn, token, keys } = loading.await.map_err(|error| Status::internal(error.to_string()))??;
        let outcome = match keys {
            Ok(keys) => transfer.secure().await.map(|()| keys),
            Err(cause) => Err(Status::data_loss(cause.to_string())),
        };
        transfer.last_load.end(turn, api::LastLoad { token, is_whole: outcome.is_ok() });
        outcome
    });
    let mut work = std::pin::pin!(work);
    tokio::select! {
        outcome = &mut work => outcome,
        () = forward => work.await,
    }
}

fn replace(transfer: &Transfer, mut input: Input) -> Result<Attempt, Status> {
    let node = transfer.node;
    let begin = |held: &mut Held| {
        may_load(node)?;
        transfer.intake.end(held);
        let load = Load::begin(node, held, Source::Admin);
        load.map(|load| (load, transfer.last_load.begin()))
            .map_err(|refusal| Status::failed_precondition(refusal.to_string()))
    };
    let (load, turn) = node.runtime.blocking_exclusively(begin)?;
    let loaded = load_files(node.runtime.engine, &load, &mut input);
    let count = *loaded.as_ref().unwrap_or(&0);
    let keys = load.end(loaded.map(|_| None)).map(|()| count);
    match &keys {
        Ok(keys) => tracing::info!("Loaded {keys} keys from the admin API"),
        Err(cause) => tracing::warn!("A load from the admin API failed, and none of it is kept: {cause}"),
    }
    Ok(Attempt { turn, token: input.token, keys })
}

/// By the memory that eviction counts. The raw figure is cheaper to read, and never less.
fn is_within(engine: &Engine, maxmemory: u64) -> bool {
    let most = maxmemory.saturating_add(maxmemory / 10 + SLACK_BYTES);
    maxmemory == 0 || memory::used() as u64 <= most || engine.memory_counted() as u64 <= most
}

fn load_files(engine: &Engine, load: &Load, input: &mut Input) -> Result<u64, LoadError> {
    let (settings, map) = (engine.settings(), engine.slot_map());
    let is_wanted = |record: &Record| match record {
        Record::Key { entry, .. } => !engine.is_clustered() || map.is_mine(Slot::of(entry.key())),
        Record::Functions(_) => true,
        // Any other would name a history that these keys are no longer part of.
        Record::Aux { name, .. } => name == INDEXES_AUX.as_bytes(),
    };
    let (mut keys, mut files) = (0, 0);
    while input.next_file()? {
        files += 1;
        let duplicate = if input.refuses_duplicates { Duplicate::RefuseKey } else { Duplicate::Replace };
        let maxmemory = if input.ignores_maxmemory { 0 } else { settings.maxmemory };
        let reader = load::open(&mut *input, &settings)?;
        let mut fits = true;
        let mut records = reader.filter(|record| record.as_ref().map_or(true, is_wanted)).take_while(|_| {
            fits = is_within(engine, maxmemory);
            fits
        });
        // Every shard's file has the same functions.
        keys += match load.add(&mut records, Expired::Drop, duplicate) {
            Err(LoadError::Duplicate) if files > 1 => return Err(LoadError::InTwoFiles(files)),
            loaded => loaded?.keys,
        };
        drop(records);
        if !fits {
            return Err(LoadError::OverMemory);
        }
    }
    Ok(keys)
}

/// Reads as one file at a time.
struct Input {
    parts: mpsc::Receiver<api::LoadRequest>,
    data: Cursor<Vec<u8>>,
    ends_file: bool,
    ends_load: bool,
    refuses_duplicates: bool,
    ignores_maxmemory: bool,
    token: String,
}

impl Input {
    fn new(parts: mpsc::Receiver<api::LoadRequest>) -> Self {
        Self {
            parts,
            data: Cursor::default(),
            ends_file: true,
            ends_load: false,
            refuses_duplicates: false,
            ignores_maxmemory: false,
            token: String::new(),
        }
    }

    fn receive(&mut self) -> io::Result<()> {
        let part = self.parts.blocking_recv().ok_or(io::Error::other("the sender stopped before the end"))?;
        (self.data, self.ends_load) = (Cursor::new(part.data), part.ends_load);
        self.refuses_duplicates = part.refuses_duplicates;
        self.ignores_maxmemory = part.ignores_maxmemory;
        if !part.token.is_empty() {
            self.token = part.token;
        }
        self.ends_file = part.ends_file || part.ends_load;
        Ok(())
    }

    /// Skips what is left of a file, and tells whether another follows.
    fn next_file(&mut self) -> io::Result<bool> {
        io::copy(self, &mut io::sink())?;
        if self.ends_load {
            return Ok(false);
        }
        self.receive()?;
        Ok(!(self.ends_load && self.data.get_ref().is_empty()))
    }
}

impl Read for Input {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            match self.data.read(buffer)? {
                0 if !self.ends_file && !buffer.is_empty() => self.receive()?,
                read => return Ok(read),
            }
        }
    }
}
