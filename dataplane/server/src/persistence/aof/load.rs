//! Loads the AOF. Nothing on disk changes until all of it has loaded.

use std::{
    fs::{self, File, OpenOptions},
    io::{BufRead, BufReader},
    path::{Path, PathBuf},
    time::Instant,
};

use redshank_engine::{Engine, Origin, Replayer, Session, command::CommandTable, journal::Audience};
use redshank_formats::{
    ModulePolicy, ReadOptions, Reader,
    aof::{CommandReader, Ending, Item, LogError, starts_with_rdb},
};
use redshank_resp::{Batch, Request};

use super::Folder;
use crate::persistence::load::{Duplicate, Expired, Load, LoadError, Records, module_policy, read_options};

/// What takes the contents of a log.
pub trait Sink {
    fn records(&mut self, records: &mut Records) -> Result<(), LoadError>;
    fn commands(&mut self, batch: &Batch, input: &[u8]);
    fn annotation(&mut self, _text: &[u8], _whole_until: u64) {}

    fn modules(&self) -> ModulePolicy {
        ModulePolicy::default()
    }
}

/// Reads one file of a log. The outer error is one that cutting the file short would not mend.
pub fn read_file(
    path: &Path,
    options: ReadOptions,
    table: &CommandTable,
    sink: &mut dyn Sink,
) -> Result<Result<Ending, LogError>, LoadError> {
    let mut file = BufReader::new(File::open(path)?);
    let is_known =
        |request: &Request| table.find_replayed(request).is_some_and(|command| command.accepts(request.len()));
    // A base that has lost all its bytes must not pass for a log of no commands.
    if !starts_with_rdb(file.fill_buf()?) && !path.as_os_str().as_encoded_bytes().ends_with(b".base.rdb") {
        return Ok(CommandReader::new(file, 0).read_annotated(is_known, |item| pass(item, sink)));
    }
    let mut reader = Reader::new(file, options)?.with_modules(sink.modules());
    sink.records(&mut reader)?;
    let offset = reader.offset();
    Ok(CommandReader::new(reader.into_rest(), offset).read_annotated(is_known, |item| pass(item, sink)))
}

fn pass(item: Item, sink: &mut dyn Sink) {
    match item {
        Item::Commands(batch, input) => sink.commands(batch, input),
        Item::Annotation { text, whole_until } => sink.annotation(text, whole_until),
    }
}

struct Loader<'a> {
    engine: &'a Engine,
    load: &'a Load,
    session: Session,
    replayer: Replayer,
}

impl Sink for Loader<'_> {
    fn modules(&self) -> ModulePolicy {
        module_policy(&self.engine.settings())
    }

    fn records(&mut self, records: &mut Records) -> Result<(), LoadError> {
        // The commands that follow were run on these keys before they expired.
        self.load.add(records, Expired::Keep, Duplicate::Refuse).map(drop)
    }

    fn commands(&mut self, batch: &Batch, input: &[u8]) {
        self.replayer.run(self.engine, &mut self.session, (batch, input), || ());
    }
}

/// Loads the log, and tells whether there was one. An error names the file and the offset.
pub fn load(load: &Load) -> Result<bool, LoadError> {
    let engine = load.node.runtime.engine;
    let (settings, started) = (engine.settings(), Instant::now());
    let (mut folder, single_file) = (Folder::open(&settings)?, settings.dir.join(&settings.appendfilename));
    let _lock = folder.lock();
    let paths: Vec<PathBuf> = match folder.orphan() {
        _ if folder.has_log() => folder.manifest.parts().map(|part| folder.path_of(part)).collect(),
        Some(orphan) => return Err(LoadError::NoManifest { orphan, manifest: folder.manifest_path() }),
        None if single_file.exists() => vec![single_file.clone()],
        None => return Ok(false),
    };
    let mut torn = None;
    for (index, path) in paths.iter().enumerate() {
        let mut session = engine.internal_session(None, Origin::Replay);
        session.audience = Audience::empty();
        let mut loader = Loader { engine, load, session, replayer: Replayer::default() };
        let failed = |cause: LoadError| LoadError::InLog(path.clone(), cause.into());
        let ending = read_file(path, read_options(&settings), &engine.commands, &mut loader).map_err(failed)?;
        if loader.session.peer.is_killed() {
            return Err(LoadError::InFile(path.clone(), LoadError::SelectsOutOfRange.into()));
        }
        if let Ending::Torn(offset) = ending.map_err(|error| failed(error.into()))? {
            let is_tail = paths[index + 1..].iter().all(|later| fs::metadata(later).is_ok_and(|it| it.len() == 0));
            if !is_tail || !settings.aof_load_truncated {
                return Err(failed(LoadError::Torn(offset)));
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
        cut.map_err(|error| LoadError::Uncut(path.clone(), error))?;
    }
    if !folder.has_log() {
        folder.adopt(&single_file).map_err(|error| LoadError::Unmoved(single_file.clone(), error))?;
    }
    folder.remove_leftovers();
    tracing::info!("DB loaded from append only file: {:.3} seconds", started.elapsed().as_secs_f64());
    Ok(true)
}
