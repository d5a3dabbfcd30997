//! Replaces a primary's data with files that a caller of the admin API sends. It ends with all of them or with nothing.

use std::{
    io::{self, Cursor, Read},
    time::Duration,
};

use redshank_engine::{Context, State};
use redshank_formats::{Reader, Record};
use redshank_proto::v1 as api;
use redshank_store::{Slot, memory};
use tokio::{sync::mpsc, time::timeout};
use tonic::{Status, Streaming};

use super::{may_load, on_control, secure};
use crate::{
    persistence::load::{self, Duplicate, Expired},
    server::Server,
};

/// Clients get LOADING meanwhile, so a caller that has stalled is given up.
const PATIENCE: Duration = Duration::from_secs(300);

pub async fn load(server: &'static Server, mut requests: Streaming<api::LoadRequest>) -> Result<u64, Status> {
    let (parts, receiver) = mpsc::channel(4);
    let forward = async move {
        while let Ok(Ok(Some(part))) = timeout(PATIENCE, requests.message()).await
            && parts.send(part).await.is_ok()
        {}
    };
    let work = on_control(server, async move {
        let loading = tokio::task::spawn_blocking(move || replace(server, Input::new(receiver)));
        let keys = loading.await.map_err(|error| Status::internal(error.to_string()))??;
        secure(server).await.map(|()| keys)
    });
    let mut work = std::pin::pin!(work);
    tokio::select! {
        outcome = &mut work => outcome,
        () = forward => work.await,
    }
}

fn replace(server: &'static Server, mut input: Input) -> Result<u64, Status> {
    server.blocking_exclusively(begin)?;
    let loaded = load_files(server, &mut input);
    server.blocking_exclusively(|cx| {
        if loaded.is_err() {
            load::clear(cx);
        }
        server.engine.set_state(State::LOADING, false);
        server.replication.begin_anew(cx);
        cx.wake_waiters();
    });
    server.announce_status();
    server.aof.resume(server.engine);
    memory::settle();
    match &loaded {
        Ok(keys) => tracing::info!("Loaded {keys} keys from the admin API"),
        Err(cause) => {
            tracing::warn!("A load from the admin API failed, and there is no data: {cause}");
            server.dumps.catch_up(server);
        }
    }
    loaded.map_err(Status::data_loss)
}

fn begin(cx: &mut Context) -> Result<(), Status> {
    let (server, engine) = (Server::of(cx.engine), cx.engine);
    may_load(server)?;
    if engine.state().intersects(State::REPLICA | State::LOADING) {
        return Err(Status::failed_precondition("it is not a primary, or is loading already"));
    }
    engine.set_state(State::LOADING, true);
    server.announce_status();
    server.aof.suspend(cx);
    server.snapshots.cancel(None);
    server.replication.forget_history(cx);
    load::clear(cx);
    Ok(())
}

fn load_files(server: &Server, input: &mut Input) -> Result<u64, String> {
    let (engine, settings, map) = (server.engine, server.engine.settings(), server.engine.slot_map());
    let is_wanted = |record: &Record| match record {
        Record::Key { entry, .. } => !engine.is_clustered() || map.is_mine(Slot::of(entry.key())),
        Record::Functions(_) => true,
        // It would name a history that these keys are no longer part of.
        Record::Aux { .. } => false,
    };
    let mut keys = 0;
    while input.next_file().map_err(|error| error.to_string())? {
        let reader = Reader::new(&mut *input, load::read_options(&settings)).map_err(|error| error.to_string())?;
        let mut fits = true;
        let mut records = reader.filter(|record| record.as_ref().map_or(true, is_wanted)).take_while(|_| {
            fits = settings.maxmemory == 0 || memory::used() as u64 <= settings.maxmemory;
            fits
        });
        // Every shard's file has the same functions.
        keys += load::load_records(server, &mut records, Expired::Drop, Duplicate::Replace)?.keys;
        drop(records);
        if !fits {
            return Err("the data does not fit in maxmemory".into());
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
}

impl Input {
    fn new(parts: mpsc::Receiver<api::LoadRequest>) -> Self {
        Self { parts, data: Cursor::default(), ends_file: true, ends_load: false }
    }

    fn receive(&mut self) -> io::Result<()> {
        let part = self.parts.blocking_recv().ok_or(io::Error::other("the sender stopped before the end"))?;
        (self.data, self.ends_load) = (Cursor::new(part.data), part.ends_load);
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
