//! A replica's side of a full sync. Its old data is given up only once the new has arrived whole and has been checked.

use std::{
    io::{self, BufReader, Read, Seek, Write},
    time::Instant,
};

use redshank_config::DisklessLoad;
use redshank_engine::State;
use redshank_formats::{ReadError, Reader, Record};
use redshank_store::memory;

use super::{
    HistoryId, Point, Standing,
    link::Link,
    wire::{self, Wire},
};
use crate::{
    persistence::load::{self, Duplicate, Expired, Loaded},
    server::Server,
};

type Records<'a> = dyn Iterator<Item = Result<Record, ReadError>> + 'a;

/// A reader that shows `observe` all that passes through it.
struct Observed<R, F>(R, F);

impl<R: Read, F: FnMut(&[u8]) -> io::Result<()>> Read for Observed<R, F> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let read = self.0.read(buffer)?;
        self.1(&buffer[..read]).map(|()| read)
    }
}

pub fn full_sync(
    server: &Server,
    link: &Link,
    wire: &mut BufReader<Wire>,
    id: HistoryId,
    offset: u64,
) -> io::Result<()> {
    let (settings, header, started) = (server.engine.settings(), wire::line(wire)?, Instant::now());
    tracing::info!("Receiving a full sync from the primary {}", link.primary);
    let install = |records: &mut Records| install(server, link, records, &id, offset);
    let is_empty = link.exclusively(server, |cx| cx.census().is_empty() && cx.engine.function_sources().is_empty())?;
    let keys = match settings.repl_diskless_load {
        mode if is_empty || mode == DisklessLoad::FlushBeforeLoad => {
            receive(server, wire, &header, io::sink(), install)?
        }
        DisklessLoad::SwapDb => {
            let mut staged = Vec::new();
            receive(server, wire, &header, io::sink(), |records| vet(server, records, |record| staged.push(record)))?;
            install(&mut staged.into_iter().map(Ok).inspect(|_| wire.get_mut().keep_alive()))?
        }
        _ => {
            let mut file = tempfile::tempfile_in(&settings.dir)?;
            receive(server, wire, &header, &mut file, |records| vet(server, records, drop))?;
            file.rewind()?;
            let file = Observed(file, |_: &[u8]| {
                wire.get_mut().keep_alive();
                Ok(())
            });
            install(&mut Reader::new(file, load::read_options(&settings)).map_err(io::Error::other)?)?
        }
    };
    tracing::info!(
        "The full sync finished with success: {keys} keys in {:.3} seconds",
        started.elapsed().as_secs_f64()
    );
    Ok(())
}

/// Reads the RDB that `header` announces, gives its records to `take`, and copies its bytes to `copy`.
fn receive<T>(
    server: &Server,
    wire: &mut BufReader<Wire>,
    header: &str,
    mut copy: impl Write,
    take: impl FnOnce(&mut Records) -> io::Result<T>,
) -> io::Result<T> {
    let (length, mark) =
        match (header.strip_prefix("$EOF:"), header.strip_prefix('$').and_then(|length| length.parse().ok())) {
            (Some(mark), _) => (u64::MAX, mark),
            (None, Some(length)) => (length, ""),
            (None, None) => return Err(io::Error::other(format!("it began the full sync with {header}"))),
        };
    let source = Observed(wire.take(length), |bytes: &[u8]| copy.write_all(bytes));
    let mut reader = Reader::new(source, load::read_options(&server.engine.settings())).map_err(io::Error::other)?;
    let outcome = take(&mut reader)?;
    let mut rest = Vec::new();
    reader.into_rest().take(mark.len().max(1) as u64).read_to_end(&mut rest)?;
    if rest == mark.as_bytes() {
        Ok(outcome)
    } else {
        Err(io::Error::other("the full sync did not end where it should"))
    }
}

/// Checks that all the records would load.
fn vet(server: &Server, records: &mut Records, mut keep: impl FnMut(Record)) -> io::Result<()> {
    let settings = server.engine.settings();
    for record in records {
        let record = record.map_err(io::Error::other)?;
        load::check_database(&record, &settings).map_err(io::Error::other)?;
        keep(record);
    }
    Ok(())
}

/// Replaces the data, and returns the number of keys. After a failure there is none.
fn install(server: &Server, link: &Link, records: &mut Records, id: &HistoryId, offset: u64) -> io::Result<u64> {
    let (engine, replication) = (server.engine, &server.replication);
    link.exclusively(server, |cx| {
        engine.set_state(State::LOADING, true);
        if cx.settings().is_managed() {
            replication.roles.lock().standing = Standing::Syncing;
        }
        server.announce_status();
        server.aof.suspend(cx);
        server.snapshots.cancel(None);
        replication.forget_history(cx);
        load::clear(cx);
    })?;
    let loaded = load::load_records(server, records, Expired::Keep, Duplicate::Refuse);
    server.blocking_exclusively(|cx| {
        match &loaded {
            Ok(Loaded { stream_db, .. }) => replication.adopt(cx, Point { id: id.clone(), offset, db: *stream_db }),
            Err(_) => load::clear(cx),
        }
        engine.set_state(State::LOADING, false);
        server.announce_status();
        cx.wake_waiters();
    });
    memory::settle();
    let keys = loaded.map_err(io::Error::other)?.keys;
    // Until a sync has succeeded, the files keep the old data.
    server.aof.resume(engine);
    server.dumps.catch_up(server);
    Ok(keys)
}
