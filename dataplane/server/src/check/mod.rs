//! `redshank check`: verifies and describes an RDB or an AOF, and can cut off its damaged end, or what came after a time.

mod identity;
mod truncation;

use std::{
    collections::BTreeMap,
    ffi::OsString,
    fs::{self, File, OpenOptions, TryLockError},
    io::{self, Write},
    path::{Path, PathBuf},
    sync::Arc,
};

use redshank_config::Config;
use redshank_engine::{Engine, command::CommandTable};
use redshank_formats::{Cause, ReadOptions, Reader, Record, aof::Ending};
use redshank_resp::Batch;

use crate::{
    persistence::{
        aof::{Folder, FolderLock, Sink, read_file},
        load::{LoadError, Records},
    },
    server,
};

const USAGE: &str = "Usage: redshank check [--fix | --truncate-to-timestamp UNIX-SECONDS] FILE\nFILE is a dump, a file of an AOF, or an AOF's manifest or folder.";
/// An RDB's end mark, and a checksum that says there is none.
const RDB_END: &[u8] = b"\xff\0\0\0\0\0\0\0\0";

#[derive(Default)]
struct Summary {
    facts: Vec<String>,
    /// By database and type, the keys and those of them that expire.
    keys: BTreeMap<(u32, &'static str), (u64, u64)>,
    libraries: u64,
    commands: u64,
}

impl Sink for Summary {
    fn records(&mut self, records: &mut Records) -> Result<(), LoadError> {
        for record in records {
            match record? {
                Record::Aux { name, value } if value.len() <= 64 => {
                    self.facts.push(format!("{}: {}", name.escape_ascii(), value.escape_ascii()));
                }
                Record::Aux { .. } => {}
                Record::Functions(_) => self.libraries += 1,
                Record::Key { db, entry, .. } => {
                    let (keys, expiring) = self.keys.entry((db.0, entry.kind().name())).or_default();
                    (*keys, *expiring) = (*keys + 1, *expiring + u64::from(entry.expiry().is_some()));
                }
            }
        }
        Ok(())
    }

    fn commands(&mut self, batch: &Batch, _: &[u8]) {
        self.commands += batch.len() as u64;
    }
}

impl Summary {
    fn print(&self) {
        self.facts.iter().for_each(|fact| println!("  {fact}"));
        for ((db, kind), (keys, expiring)) in &self.keys {
            println!("  database {db}: {keys} {kind} keys, {expiring} with an expiry");
        }
        for (count, what) in [(self.libraries, "libraries of functions"), (self.commands, "commands")] {
            (count > 0).then(|| println!("  {count} {what}"));
        }
    }
}

/// What is wrong with a file, and if cutting it would mend that, where, and what must then be added.
struct Fault {
    cause: String,
    cut: Option<(u64, &'static [u8])>,
}

#[derive(Clone, Copy, PartialEq)]
enum Mode {
    Check,
    Fix,
    /// To the end of this second.
    Truncate(i64),
}

fn parse(arguments: Vec<OsString>) -> Option<(Mode, PathBuf)> {
    let (mut mode, mut path, mut arguments) = (Mode::Check, None, arguments.into_iter());
    while let Some(argument) = arguments.next() {
        match (&*argument.to_string_lossy(), mode) {
            ("--fix", Mode::Check | Mode::Fix) => mode = Mode::Fix,
            ("--truncate-to-timestamp", Mode::Check) => {
                mode = Mode::Truncate(arguments.next()?.to_str()?.parse().ok()?)
            }
            (word, _) if word.starts_with("--") || path.is_some() => return None,
            _ => path = Some(PathBuf::from(&argument)),
        }
    }
    Some((mode, path?))
}

pub fn run(arguments: Vec<OsString>) -> Result<(), String> {
    let (mode, path) = parse(arguments).ok_or(USAGE)?;
    let engine = Engine::new(Config::default(), None, 1, Arc::new(()), server::commands(&Config::default()))?;
    let _lock = if mode == Mode::Check { None } else { lock(&path)? };
    let files = files_of(&path)?;
    files.iter().try_for_each(|file| identity::confirm(file, *file != path))?;
    if let Mode::Truncate(until) = mode {
        return truncation::run(&path, &files, until, &engine.commands);
    }
    for (index, file) in files.iter().enumerate() {
        println!("{}", file.display());
        let Some(Fault { cause, cut }) = examine(file, &engine.commands) else { continue };
        let is_last = files[index + 1..].iter().all(|later| fs::metadata(later).is_ok_and(|it| it.len() == 0));
        let problem = format!("{} is not valid: {cause}.", file.display());
        let size = fs::metadata(file).map_or(0, |it| it.len());
        match (cut.filter(|_| is_last), mode == Mode::Check) {
            (None, _) => return Err(format!("{problem} Cutting it short would not mend that.")),
            (Some((offset, _)), true) => {
                return Err(format!("{problem} --fix would cut off its last {} bytes.", size - offset));
            }
            (Some((offset, ending)), false) => {
                let fixed = keep_copy(file, "fix").and_then(|copy| cut_off(file, offset, ending).map(|()| copy));
                let copy = fixed.map_err(|error| format!("Cannot fix {}: {error}", file.display()))?;
                println!(
                    "{problem} Its last {} bytes are cut off. The original is kept as {}.",
                    size - offset,
                    copy.display()
                );
            }
        }
    }
    println!("{} is valid.", path.display());
    Ok(())
}

fn is_manifest(path: &Path) -> bool {
    path.extension().is_some_and(|extension| extension == "manifest")
}

/// Locks the folder of the log that the path names or is a part of. A server appends to no file outside such a folder.
fn lock(path: &Path) -> Result<Option<FolderLock>, String> {
    let real = fs::canonicalize(path).unwrap_or_else(|_| path.into());
    let folder = real.parent().filter(|_| !real.is_dir()).unwrap_or(&real);
    if !fs::read_dir(folder).into_iter().flatten().flatten().any(|entry| is_manifest(&entry.path())) {
        return Ok(None);
    }
    let cause = match FolderLock::exclusive(folder) {
        Ok(lock) => return Ok(Some(lock)),
        Err(TryLockError::WouldBlock) => "is in use by a server or another check. Stop that first".to_owned(),
        Err(TryLockError::Error(error)) => format!("cannot be locked: {error}. Work on a copy on another file system"),
    };
    Err(format!("{} {cause}. Nothing has been changed.", folder.display()))
}

fn files_of(path: &Path) -> Result<Vec<PathBuf>, String> {
    let manifest = match fs::read_dir(path) {
        Ok(entries) => {
            match &entries.flatten().map(|entry| entry.path()).filter(|it| is_manifest(it)).collect::<Vec<_>>()[..] {
                [only] => only.clone(),
                _ => return Err(format!("{} does not hold exactly one manifest; name the file", path.display())),
            }
        }
        Err(_) if is_manifest(path) && path.exists() => path.into(),
        Err(_) => return Ok(vec![path.into()]),
    };
    let stem = manifest.file_stem().unwrap_or_default().to_string_lossy().into_owned();
    let folder = Folder::at(manifest.parent().unwrap_or(path).into(), stem).map_err(|error| error.to_string())?;
    Ok(folder.manifest.parts().map(|part| folder.path_of(part)).collect())
}

fn examine(file: &Path, table: &CommandTable) -> Option<Fault> {
    let mut summary = Summary::default();
    if let Some(reader) = File::open(file).ok().and_then(|file| Reader::new(file, ReadOptions::default()).ok()) {
        summary.facts.push(format!("format: {}", reader.version()));
    }
    let outcome = read_file(file, ReadOptions::default(), table, &mut summary);
    summary.print();
    match outcome {
        Ok(Ok(Ending::Whole)) => None,
        Ok(Ok(Ending::Torn(offset))) => Some(Fault {
            cause: format!("at offset {offset}: it ends inside a command or a transaction"),
            cut: Some((offset, b"")),
        }),
        Ok(Err(error)) => {
            // With no whole command, only its name says that the file is a log.
            let is_log = error.whole_until > 0 || file.extension().is_some_and(|extension| extension == "aof");
            Some(Fault { cause: error.to_string(), cut: is_log.then_some((error.whole_until, b"")) })
        }
        Err(cause) => {
            Some(Fault { cause: cause.to_string(), cut: last_whole_record(file).map(|offset| (offset, RDB_END)) })
        }
    }
}

/// Where the records of an RDB that was cut short are still whole. Any other fault may lie anywhere before its sign.
fn last_whole_record(file: &Path) -> Option<u64> {
    let mut reader = Reader::new(File::open(file).ok()?, ReadOptions::default()).ok()?;
    loop {
        let offset = reader.offset();
        if let Err(error) = reader.next()? {
            return matches!(error.cause, Cause::Truncated).then_some(offset);
        }
    }
}

/// Returns the name of the copy.
fn keep_copy(path: &Path, occasion: &str) -> io::Result<PathBuf> {
    let names = (1..).map(|number| path.with_added_extension(format!("before-{occasion}-{number}")));
    let copy = names.into_iter().find(|name| !name.exists()).unwrap_or_default();
    fs::copy(path, &copy)?;
    File::open(&copy)?.sync_all()?;
    File::open(std::path::absolute(&copy)?.parent().unwrap_or(&copy))?.sync_all().map(|()| copy)
}

fn cut_off(path: &Path, offset: u64, ending: &[u8]) -> io::Result<()> {
    let mut file = OpenOptions::new().append(true).open(path)?;
    file.set_len(offset)?;
    file.write_all(ending)?;
    file.sync_all()
}
