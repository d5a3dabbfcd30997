//! `nodes.conf` on disk. It is replaced whole, and a lock beside it keeps a second node from taking the same id.

use std::{
    fs::{File, TryLockError},
    io::{ErrorKind, Write},
    path::PathBuf,
};

use redshank_cluster::{Cluster as Machine, Settings, Time, message::Standing};
use redshank_config::Config;
use redshank_engine::random_hex;

use super::{errors::FileError, settings::stable_id};
use crate::{
    persistence::files::{Replacement, remove_leftovers},
    saving::{SaveError, Saved},
};

pub struct NodesFile {
    path: PathBuf,
    _lock: File,
}

impl NodesFile {
    /// Gives the node that the file describes, or a new one if there is none.
    pub fn open(config: &Config, settings: Settings, now: Time) -> Result<(Self, Machine), FileError> {
        let path = config.dir.join(config.cluster_config_file.as_ref().ok_or(FileError::Unnamed)?);
        let lock_path = path.with_added_extension("lock");
        let lock = File::create(&lock_path).map_err(|error| FileError::Lock(lock_path, error))?;
        if matches!(lock.try_lock(), Err(TryLockError::WouldBlock)) {
            return Err(FileError::InUse(path));
        }
        remove_leftovers(&path);
        let text = match redshank_config::read_lines(&path) {
            Err(error) if error.kind() != ErrorKind::NotFound => return Err(FileError::Unreadable(path, error)),
            read => String::from_utf8_lossy(&read.unwrap_or_default()).into_owned(),
        };
        let seed = u64::from_str_radix(&random_hex(16), 16).expect("they are hexadecimal digits");
        let machine = match text.trim() {
            "" => Machine::new(stable_id(config), settings, seed, now),
            _ => {
                Machine::restore(&text, settings, seed, now).map_err(|cause| FileError::Damaged(path.clone(), cause))?
            }
        };
        let file = Self { path, _lock: lock };
        file.write(content(&machine).as_deref())?;
        Ok((file, machine))
    }

    /// Returns once it is on disk.
    pub fn write(&self, content: Option<&str>) -> Saved {
        let write = |text: &str| {
            let mut file = Replacement::begin(&self.path)?;
            file.write_all(text.as_bytes())?;
            file.commit()
        };
        content.map_or(Ok(()), write).map_err(|error| SaveError::new(&self.path, error))
    }
}

/// A blank node keeps no file.
pub fn content(machine: &Machine) -> Option<String> {
    (machine.standing() != Standing::Blank).then(|| machine.save())
}
