//! Loads the AOF. Nothing on disk changes until all of it has loaded.

use std::{
    fs::{self, File, OpenOptions},
    io::{BufRead, BufReader},
    path::{Path, PathBuf},
    time::Instant,
};

use redshank_engine::{Flow, Origin, Session, command::CommandTable, journal::Audience};
use redshank_formats::{
    ReadError, ReadOptions, Reader, Record,
    aof::{CommandReader, Ending, LogError, starts_with_rdb},
};
use redshank_resp::{Batch, Reply, Request};

use super::Folder;
use crate::{
    persistence::load::{Duplicate, Expired, load_records, read_options},
    server::Server,
};

/// What takes the contents of a log.
pub trait Sink {
    fn records(&mut self, records: &mut dyn Iterator<Item = Result<Record, ReadError>>) -> Result<(), String>;
    fn commands(&mut self, batch: &Batch, input: &[u8]);
}

/// Reads one file of a log. The outer error is one that cutting the file short would not mend.
pub fn read_file(
    path: &Path,
    options: ReadOptions,
    table: &CommandTable,
    sink: &mut dyn Sink,
) -> Result<Result<Ending, LogError>, String> {
    let mut file = BufReader::new(File::open(path).map_err(|error| error.to_string())?);
    let is_known =
        |request: &Request| table.find_replayed(request).is_some_and(|command| command.accepts(request.len()));
    if !starts_with_rdb(file.fill_buf().map_err(|error| error.to_string())?) {
        return Ok(CommandReader::new(file, 0).read(is_known, |batch, input| sink.commands(batch, input)));
    }
    let mut reader = Reader::new(file, options).map_err(|error| error.to_string())?;
    sink.records(&mut reader)?;
    let offset = reader.offset();
    Ok(CommandReader::new(reader.into_rest(), offset).read(is_known, |batch, input| sink.commands(batch, input)))
}

struct Loader<'a> {
    server: &'a Server,
    session: Session,
    replies: Reply,
}

impl Sink for Loader<'_> {
    fn records(&mut self, records: &mut dyn Iterator<Item = Result<Record, ReadError>>) -> Result<(), String> {
        // The commands that follow were run on these keys before they expired.
        load_records(self.server, records, Expired::Keep, Duplicate::Refuse).map(drop)
    }

    fn commands(&mut self, batch: &Batch, input: &[u8]) {
        let mut next = 0;
        while next < batch.len() && !self.session.peer.is_killed() {
            let _: Flow = self.server.engine.run(&mut self.session, batch, input, &mut next, &mut self.replies);
            self.replies.truncate(0);
        }
    }
}

/// Loads the log, and tells whether there was one. An error names the file and the offset.
pub fn load(server: &Server) -> Result<bool, String> {
    let (settings, started) = (server.engine.settings(), Instant::now());
    let (mut folder, single_file) = (Folder::open(&settings)?, settings.dir.join(&settings.appendfilename));
    let paths: Vec<PathBuf> = match folder.orphan() {
        _ if folder.has_log() => folder.manifest.parts().map(|part| folder.path_of(part)).collect(),
        Some(orphan) => {
            let (orphan, manifest) = (orphan.display(), folder.manifest_path());
            return Err(format!(
                "{orphan} holds writes, but {} is missing. Restore it, or move the folder away.",
                manifest.display()
            ));
        }
        None if single_file.exists() => vec![single_file.clone()],
        None => return Ok(false),
    };
    let mut torn = None;
    for (index, path) in paths.iter().enumerate() {
        let mut session = server.engine.internal_session(None, Origin::Replay);
        session.audience = Audience::empty();
        let mut loader = Loader { server, session, replies: Reply::default() };
        let failed = |cause| format!("Cannot load {0}: {cause}. `redshank check {0}` tells more.", path.display());
        let ending = read_file(path, read_options(&settings), &server.engine.commands, &mut loader).map_err(failed)?;
        if loader.session.peer.is_killed() {
            return Err(format!(
                "Cannot load {}: it selects a database that does not exist; raise `databases`",
                path.display()
            ));
        }
        if let Ending::Torn(offset) = ending.map_err(|error| failed(error.to_string()))? {
            let is_tail = paths[index + 1..].iter().all(|later| fs::metadata(later).is_ok_and(|it| it.len() == 0));
            if !is_tail || !settings.aof_load_truncated {
                return Err(failed(format!("at offset {offset}: it ends inside a command or a transaction")));
            }
            torn = Some((path, offset));
        }
    }
    if let Some((path, offset)) = torn {
        tracing::warn!("{} ends inside a command or a transaction. It is cut at offset {offset}.", path.display());
        let cut = OpenOptions::new()
            .write(true)
            .open(path)
            .and_then(|file| file.set_len(offset).and_then(|()| file.sync_all()));
        cut.map_err(|error| format!("Cannot cut {}: {error}", path.display()))?;
    }
    if !folder.has_log() {
        folder
            .adopt(&single_file)
            .map_err(|error| format!("Cannot move {} into its folder: {error}", single_file.display()))?;
    }
    folder.remove_leftovers();
    server.dumps.mark_saved(server.engine);
    tracing::info!("DB loaded from append only file: {:.3} seconds", started.elapsed().as_secs_f64());
    Ok(true)
}
