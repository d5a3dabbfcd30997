//! `nodes.conf` on disk. It is replaced whole, and a lock beside it keeps a second node from taking the same id.

use std::{
    fs::{self, File, TryLockError},
    io::{self, ErrorKind, Write},
    path::PathBuf,
    time::{Duration, Instant},
};

use redshank_cluster::{Cluster as Machine, Settings, Time, message::Standing};
use redshank_config::Config;
use redshank_engine::random_hex;

use super::settings::stable_id;
use crate::persistence::files::{Replacement, remove_leftovers};

const RETRY: Duration = Duration::from_secs(1);

pub struct NodesFile {
    path: PathBuf,
    _lock: File,
    /// Of the last save, if it failed.
    failed_at: Option<Instant>,
}

impl NodesFile {
    /// Gives the node that the file describes, or a new one if there is none.
    pub fn open(config: &Config, settings: Settings, now: Time) -> Result<(Self, Machine), String> {
        let path = config.dir.join(config.cluster_config_file.as_ref().ok_or("it cannot be empty")?);
        let (name, lock_path) = (path.display().to_string(), path.with_added_extension("lock"));
        let lock =
            File::create(&lock_path).map_err(|error| format!("cannot create {}: {error}", lock_path.display()))?;
        if matches!(lock.try_lock(), Err(TryLockError::WouldBlock)) {
            return Err(format!("another node uses {name}; give each a file of its own"));
        }
        remove_leftovers(&path);
        let text = match fs::read(&path) {
            Err(error) if error.kind() != ErrorKind::NotFound => return Err(format!("cannot read {name}: {error}")),
            read => String::from_utf8_lossy(&read.unwrap_or_default()).into_owned(),
        };
        let seed = u64::from_str_radix(&random_hex(16), 16).expect("they are hexadecimal digits");
        let machine = match text.trim() {
            "" => Machine::new(stable_id(config), settings, seed, now),
            _ => Machine::restore(&text, settings, seed, now)
                .map_err(|cause| format!("{name} is damaged, at {cause}"))?,
        };
        let mut file = Self { path, _lock: lock, failed_at: None };
        file.save(&machine).map(|()| (file, machine))
    }

    pub fn save(&mut self, machine: &Machine) -> Result<(), String> {
        let write = || -> io::Result<()> {
            let mut file = Replacement::begin(&self.path)?;
            file.write_all(machine.save().as_bytes())?;
            file.commit()
        };
        let outcome = if machine.standing() == Standing::Blank { Ok(()) } else { write() };
        self.failed_at = outcome.is_err().then(Instant::now);
        outcome.map_err(|error| format!("cannot write {}: {error}", self.path.display()))
    }

    pub fn is_current(&self) -> bool {
        self.failed_at.is_none()
    }

    pub fn is_due_a_retry(&self) -> bool {
        self.failed_at.is_some_and(|at| at.elapsed() >= RETRY)
    }
}
