//! `redshank.quorum`: the shard that the data beside it is in, and the member that this server is after a restart.

use std::{
    fs,
    io::{self, ErrorKind, Write},
    path::PathBuf,
};

use redshank_config::Config;
use redshank_quorum::{Name, Position, Saved, ShardId, Text, Words};

use crate::persistence::files::{self, Replacement};

pub const FILE: &str = "redshank.quorum";
const FIRST_LINE: &str = "redshank-quorum 1\n";

#[derive(Debug, thiserror::Error)]
pub enum RecordError {
    #[error("Cannot use {path}: {1}", path = .0.display())]
    Io(PathBuf, io::Error),
    #[error("Cannot read {}. Without it this server starts as a new member, which must sync.", .0.display())]
    Damaged(PathBuf),
}

/// Where all that a member has acknowledged is. Each outlasts more than the one before.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Keeping {
    #[default]
    Memory,
    /// In the AOF, for as long as the machine is not restarted.
    Written,
    Synced,
    /// The member has stopped, and has acknowledged nothing beyond its floor.
    Closed,
}

const KEEPINGS: [(Keeping, &str); 3] =
    [(Keeping::Written, "written"), (Keeping::Synced, "synced"), (Keeping::Closed, "closed")];

/// What lets a server be the same member after a restart.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Pledge {
    pub keeping: Keeping,
    /// Names the run of the system, if that can be known.
    pub boot: Option<Name>,
    pub name: Name,
    pub saved: Saved,
    /// Files that end before this are not those that it had.
    pub floor: Position,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Record {
    pub shard: Option<ShardId>,
    pub pledge: Option<Pledge>,
}

pub fn boot() -> Option<Name> {
    Name::from_text(&fs::read("/proc/sys/kernel/random/boot_id").ok()?)
}

impl Text for Pledge {
    fn write(&self, out: &mut String) {
        let keeping = KEEPINGS.iter().find(|(keeping, _)| *keeping == self.keeping).expect("memory is no pledge");
        Name(keeping.1.into()).write(out);
        self.boot.write(out);
        self.name.write(out);
        self.saved.write(out);
        self.floor.write(out);
    }

    fn read(words: &mut Words) -> Option<Self> {
        let word = words.next()?;
        let keeping = KEEPINGS.iter().find(|(_, name)| *name == word)?.0;
        let (boot, name) = Text::read(words)?;
        Some(Self { keeping, boot, name, saved: Text::read(words)?, floor: Text::read(words)? })
    }
}

impl Record {
    pub fn keeping(&self) -> Keeping {
        self.pledge.as_ref().map(|pledge| pledge.keeping).unwrap_or_default()
    }

    pub fn path(config: &Config) -> PathBuf {
        config.dir.join(FILE)
    }

    pub fn read(config: &Config) -> Result<Option<Self>, RecordError> {
        match fs::read(Self::path(config)) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            Err(error) => Err(RecordError::Io(Self::path(config), error)),
            Ok(bytes) => Self::parse(&bytes).map(Some).ok_or(RecordError::Damaged(Self::path(config))),
        }
    }

    fn parse(bytes: &[u8]) -> Option<Self> {
        let (shard, pledge) = Text::from_text(bytes.strip_prefix(FIRST_LINE.as_bytes())?.strip_suffix(b"\n")?)?;
        Some(Self { shard, pledge })
    }

    pub fn write(&self, config: &Config) -> io::Result<()> {
        let mut file = Replacement::begin(&Self::path(config))?;
        file.write_all(format!("{FIRST_LINE}{}\n", (self.shard, self.pledge.clone()).to_text()).as_bytes())?;
        file.commit()
    }

    pub fn remove(config: &Config) -> Result<(), RecordError> {
        let path = Self::path(config);
        let removed =
            if path.exists() { fs::remove_file(&path).and_then(|()| files::sync_folder(&config.dir)) } else { Ok(()) };
        removed.map_err(|error| RecordError::Io(path, error))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_first_format_is_read_and_a_cut_file_is_not() {
        let text = b"redshank-quorum 1\n1.0.a written 5f-0e db-0:6379 77 3.1.4d 1000 3.1.4d 52000\n";
        let pledge = Record::parse(text).unwrap().pledge.unwrap();
        assert_eq!((pledge.keeping, pledge.saved.id.0, pledge.floor.offset.0), (Keeping::Written, 77, 52000));
        assert!((0..text.len()).all(|end| Record::parse(&text[..end]).is_none()));
        assert_eq!(Record::parse(b"redshank-quorum 1\n- -\n"), Some(Record::default()));
    }
}
