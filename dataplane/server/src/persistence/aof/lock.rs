//! An advisory lock on the AOF's folder, which keeps `redshank check` from cutting a log that a server is using.

use std::{
    fs::{File, TryLockError},
    path::Path,
};

/// It lasts until it is dropped, or the process ends.
pub struct FolderLock {
    _folder: File,
}

impl FolderLock {
    /// For a server, which goes on without it where the file system has no locks.
    pub(super) fn shared(folder: &Path) -> Option<Self> {
        let folder = File::open(folder).ok()?;
        folder.try_lock_shared().ok().map(|()| Self { _folder: folder })
    }

    pub fn exclusive(folder: &Path) -> Result<Self, TryLockError> {
        let folder = File::open(folder).map_err(TryLockError::Error)?;
        folder.try_lock().map(|()| Self { _folder: folder })
    }
}
