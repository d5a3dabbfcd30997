//! Keeps an AOF that was turned off from later being loaded in place of a newer dump.
//!
//! A dump that is saved while no AOF is written notes which one lay beside it, if the data has moved on since that was
//! last used. If that AOF is still unchanged when the server starts with `appendonly yes`, the dump is the later state.

use std::{
    fs::{self, File},
    io,
};

use redshank_config::Config;
use redshank_formats::{ReadOptions, Reader, Record, aof::Manifest};

use super::Folder;
use crate::persistence::{files, load::LoadError};

const NOTE: &str = "redshank-outdates-aof";

fn fingerprint(config: &Config) -> Option<Vec<u8>> {
    let folder = Folder::open(config).ok().filter(Folder::has_log)?;
    Some(format!("{}{} bytes", folder.manifest.to_text(), folder.size()).into())
}

/// The aux field for a dump that is later than any AOF in `dir`.
pub fn note_for_dump(config: &Config) -> Option<(&'static str, Vec<u8>)> {
    fingerprint(config).map(|fingerprint| (NOTE, fingerprint))
}

fn noted_in_dump(config: &Config) -> Option<Vec<u8>> {
    let reader = Reader::new(File::open(config.dir.join(&config.dbfilename)).ok()?, ReadOptions::default()).ok()?;
    let mut facts = reader
        .map_while(|record| if let Ok(Record::Aux { name, value }) = record { Some((name, value)) } else { None });
    facts.find(|(name, _)| name == NOTE.as_bytes()).map(|(_, value)| value)
}

/// Opens the folder for a new log, which must never look like the one that the dump names.
pub(super) fn open_folder(config: &Config) -> io::Result<Folder> {
    let (mut folder, note) = (Folder::open(config)?, noted_in_dump(config).unwrap_or_default());
    let manifest = &note[..note.iter().rposition(|&byte| byte == b'\n').map_or(0, |end| end + 1)];
    Manifest::parse(manifest).into_iter().filter_map(|noted| noted.base).for_each(|base| folder.skip_base(&base));
    Ok(folder)
}

pub fn is_outdated(config: &Config) -> bool {
    fingerprint(config).is_some_and(|present| noted_in_dump(config) == Some(present))
}

/// For a server that starts with `appendonly no`.
pub fn warn_if_unused(config: &Config) {
    if fingerprint(config).is_some() {
        let folder = config.appenddirname.display();
        tracing::warn!("{folder} is not loaded, as appendonly is off. After any write here, the dump counts as later.");
    }
}

/// Renames the folder, so that nothing is lost if it was the one that was wanted.
pub fn set_aside(config: &Config) -> Result<(), LoadError> {
    let folder = config.dir.join(&config.appenddirname);
    let kept = folder.with_added_extension(format!("outdated-{}", redshank_engine::now().0));
    let moved = fs::rename(&folder, &kept).and_then(|()| files::sync_folder(&config.dir));
    moved.map_err(|error| LoadError::Unmoved(folder, error))?;
    tracing::warn!(
        "The dump was loaded, as it was saved after the AOF was turned off. The AOF is kept as {}",
        kept.display()
    );
    Ok(())
}
