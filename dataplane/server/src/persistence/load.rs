//! Loads an RDB into the keyspace. It runs on a thread that is no worker, while clients are told LOADING.

use std::{
    fs::File,
    io::{ErrorKind, Read},
    time::Instant,
};

use redshank_engine::{Context, Origin, now};
use redshank_formats::{ReadOptions, Reader, Record};
use redshank_store::memory;

use super::files;
use crate::server::Server;

/// The gate is given up after this many keys, so that INFO is answered meanwhile.
const KEYS_IN_STEP: usize = 256;

pub fn load_at_start(server: &Server) -> Result<(), String> {
    files::remove_leftovers(&server.engine.settings().dbfilename);
    load_dump_file(server)
}

/// A missing file is an empty one. An error names the file.
pub fn load_dump_file(server: &Server) -> Result<(), String> {
    let (settings, started) = (server.engine.settings(), Instant::now());
    let path = settings.dir.join(&settings.dbfilename);
    let loaded = match File::open(&path) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(()),
        opened => opened.map_err(|error| error.to_string()).and_then(|file| load(server, file)),
    };
    memory::settle();
    let (kept, expired) = loaded.map_err(|cause| format!("Cannot load {}: {cause}", path.display()))?;
    tracing::info!("DB loaded from disk: {kept} keys in {:.3} seconds", started.elapsed().as_secs_f64());
    server.dumps.0.lock().loaded = (kept, expired);
    server.dumps.mark_saved(&server.engine);
    Ok(())
}

/// Returns how many keys were kept, and how many had expired.
fn load(server: &Server, source: impl Read) -> Result<(u64, u64), String> {
    let (engine, settings, now) = (&server.engine, server.engine.settings(), now());
    let options =
        ReadOptions { thresholds: settings.thresholds, verify_checksum: settings.rdbchecksum, ..<_>::default() };
    let mut reader = Reader::new(source, options).map_err(|error| error.to_string())?;
    let (mut session, mut keys, mut kept, mut expired) =
        (engine.internal_session(None, Origin::Replay), Vec::new(), 0, 0);
    loop {
        let record = reader.next().transpose().map_err(|error| error.to_string())?;
        let has_ended = record.is_none();
        match record {
            Some(Record::Key { db, .. }) if db.0 as usize >= settings.databases => {
                return Err(format!("it has keys in database {}; raise `databases` above that", db.0));
            }
            Some(Record::Key { entry, .. }) if entry.expiry().is_some_and(|expiry| expiry.has_passed(now)) => {
                expired += 1
            }
            Some(Record::Key { db, entry, usage }) => keys.push((db, entry, usage)),
            Some(Record::Functions(source)) => engine.load_functions(&source)?,
            Some(Record::Aux { .. }) | None => {}
        }
        if has_ended || keys.len() == KEYS_IN_STEP {
            kept += keys.len() as u64;
            if !Context::new(engine, &mut session).load_all(&mut keys) {
                return Err(format!("before offset {}: a key appears twice", reader.offset()));
            }
        }
        if has_ended {
            return Ok((kept, expired));
        }
    }
}
