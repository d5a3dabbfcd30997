//! The file that is being appended to.

use std::{
    fs::{File, OpenOptions},
    io,
    os::unix::fs::FileExt,
    path::Path,
    sync::Arc,
};

use redshank_config::Config;
use redshank_formats::aof::Part;

use super::{Folder, FolderLock};

pub(super) struct Increment {
    pub file: Arc<File>,
    pub part: Part,
    size: u64,
    /// The manifest names it. Until then it has a temporary name, and no start would load it.
    pub is_listed: bool,
    /// The next increment has its own before this one is dropped.
    _lock: Option<FolderLock>,
}

impl Increment {
    pub fn create(path: &Path, part: Part) -> io::Result<Self> {
        let _lock = path.parent().and_then(FolderLock::shared);
        // A file of this name can be a leftover that an earlier manifest never came to name.
        let file = OpenOptions::new().write(true).create(true).truncate(true).open(path)?;
        Ok(Self { file: Arc::new(file), part, size: 0, is_listed: false, _lock })
    }

    /// After a failure, the same bytes can be tried again.
    pub fn append(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.file.write_all_at(bytes, self.size).map(|()| self.size += bytes.len() as u64)
    }
}

/// A log that has been loaded, ready to go on where it ends.
pub struct Resumed {
    pub(super) folder: Folder,
    pub(super) increment: Increment,
}

impl Resumed {
    pub fn open(config: &Config) -> io::Result<Self> {
        let mut folder = Folder::open(config)?;
        let Some(part) = folder.manifest.increments.last().cloned() else {
            let part = folder.next_increment();
            let increment = Increment::create(&folder.path_of(&part), part.clone())?;
            folder.add_increment(part)?;
            return Ok(Self { folder, increment: Increment { is_listed: true, ..increment } });
        };
        let _lock = folder.lock();
        let file = OpenOptions::new().write(true).open(folder.path_of(&part))?;
        // A server that was killed may have left some of it unsynced, and clients are about to see that data.
        file.sync_data()?;
        let increment = Increment { size: file.metadata()?.len(), file: Arc::new(file), part, is_listed: true, _lock };
        Ok(Self { folder, increment })
    }
}
