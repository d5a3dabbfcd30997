//! The file by which a source remembers, through a crash, that the target may have claimed some slots.

use std::{
    fs,
    io::{self, Write},
    path::{Path, PathBuf},
};

use redshank_config::Config;
use redshank_store::SlotSet;

use crate::persistence::files::{Replacement, folder_of};

#[derive(Debug, thiserror::Error)]
pub enum RecordError {
    #[error("Cannot list {}: {}", .0.display(), .1)]
    Unlisted(PathBuf, io::Error),
    #[error("Cannot read {}", .0.display())]
    Unreadable(PathBuf),
}

#[derive(Clone, PartialEq)]
pub struct Record {
    pub name: String,
    pub target: String,
    /// The highest epoch that the claim can have.
    pub limit: u64,
    pub slots: SlotSet,
}

/// It lies beside the node's `cluster-config-file`.
fn path(config: &Config, name: &str) -> PathBuf {
    let mut path = config.cluster_config_file.clone().unwrap_or_default().into_os_string();
    path.push(format!(".handover-{name}"));
    path.into()
}

impl Record {
    pub fn write(&self, config: &Config) -> io::Result<()> {
        let mut file = Replacement::begin(&path(config, &self.name))?;
        file.write_all(format!("{} {} {}\n", self.target, self.limit, self.slots).as_bytes())?;
        file.commit()
    }

    /// If a record comes back after a loss of power, its question is only asked again.
    pub fn remove(config: &Config, name: &str) {
        let _ = fs::remove_file(path(config, name));
    }

    pub fn read_all(config: &Config) -> Result<Vec<Self>, RecordError> {
        let start = path(config, "");
        let (folder, prefix) = (folder_of(&start), start.file_name().unwrap_or_default().to_string_lossy());
        let files = fs::read_dir(folder).map_err(|error| RecordError::Unlisted(folder.into(), error))?;
        let read = |file: fs::DirEntry| {
            let name = file.file_name().to_string_lossy().strip_prefix(&*prefix)?.to_owned();
            Some(Self::read(&file.path(), name).ok_or_else(|| RecordError::Unreadable(file.path())))
        };
        files.flatten().filter_map(read).collect()
    }

    fn read(path: &Path, name: String) -> Option<Self> {
        let text = fs::read_to_string(path).ok()?;
        let mut words = text.splitn(3, ' ');
        let (target, limit) = (words.next()?.into(), words.next()?.parse().ok()?);
        Some(Self { name, target, limit, slots: SlotSet::parse(words.next()?)? })
    }
}
