//! Replaces a primary's data with files that a caller of the admin API sends. It ends with all of them or with nothing.

use std::{
    io::{self, Cursor, Read},
    time::Duration,
};

use redshank_engine::{Engine, Held};
use redshank_formats::{Reader, Record};
use redshank_node::Source;
use redshank_proto::v1 as api;
use redshank_store::{Slot, memory};
use tokio::{sync::mpsc, time::timeout};
use tonic::{Status, Streaming};

use super::{Transfer, may_load};
use crate::persistence::load::{self, Duplicate, Expired, Load, LoadError};

/// Clients get LOADING meanwhile, so a caller that has stalled is given up.
const PATIENCE: Duration = Duration::from_secs(300);

pub async fn load(transfer: &'static Transfer, mut requests: Streaming<api::LoadRequest>) -> Result<u64, Status> {
    let (parts, receiver) = mpsc::channel(4);
    let forward = async move {
        while let Ok(Ok(Some(part))) = timeout(PATIENCE, requests.message()).await
            && parts.send(part).await.is_ok()
        {}
    };
    let work = transfer.on_control(async move {
        let loading = tokio::task::spawn_blocking(move || replace(transfer, Input::new(receiver)));
        let keys = loading.await.map_err(|error| Status::internal(error.to_string()))??;
        transfer.secure().await.map(|()| keys)
    });
    let mut work = std::pin::pin!(work);
    tokio::select! {
        outcome = &mut work => outcome,
        () = forward => work.await,
    }
}

fn replace(transfer: &Transfer, mut input: Input) -> Result<u64, Status> {
    let node = transfer.node;
    let begin = |held: &mut Held| {
        may_load(node)?;
        transfer.intake.end(held);
        Load::begin(node, held, Source::Admin).map_err(|refusal| Status::failed_precondition(refusal.to_string()))
    };
    let load = node.runtime.blocking_exclusively(begin)?;
    let loaded = load_files(node.runtime.engine, &load, &mut input);
    let keys = *loaded.as_ref().unwrap_or(&0);
    load.end(loaded.map(|_| None)).map_err(|cause| {
        tracing::warn!("A load from the admin API failed, and none of it is kept: {cause}");
        Status::data_loss(cause.to_string())
    })?;
    tracing::info!("Loaded {keys} keys from the admin API");
    Ok(keys)
}

fn load_files(engine: &Engine, load: &Load, input: &mut Input) -> Result<u64, LoadError> {
    let (settings, map) = (engine.settings(), engine.slot_map());
    let is_wanted = |record: &Record| match record {
        Record::Key { entry, .. } => !engine.is_clustered() || map.is_mine(Slot::of(entry.key())),
        Record::Functions(_) => true,
        // It would name a history that these keys are no longer part of.
        Record::Aux { .. } => false,
    };
    let (mut keys, mut files) = (0, 0);
    while input.next_file()? {
        files += 1;
        let duplicate = if input.refuses_duplicates { Duplicate::RefuseKey } else { Duplicate::Replace };
        let reader = Reader::new(&mut *input, load::read_options(&settings))?;
        let mut fits = true;
        let mut records = reader.filter(|record| record.as_ref().map_or(true, is_wanted)).take_while(|_| {
            fits = settings.maxmemory == 0 || memory::used() as u64 <= settings.maxmemory;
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
}

impl Input {
    fn new(parts: mpsc::Receiver<api::LoadRequest>) -> Self {
        Self { parts, data: Cursor::default(), ends_file: true, ends_load: false, refuses_duplicates: false }
    }

    fn receive(&mut self) -> io::Result<()> {
        let part = self.parts.blocking_recv().ok_or(io::Error::other("the sender stopped before the end"))?;
        (self.data, self.ends_load) = (Cursor::new(part.data), part.ends_load);
        self.refuses_duplicates = part.refuses_duplicates;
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
