//! Replaces a file so that a crash or a failure at any point leaves the old one or the new one, whole.

use std::{
    fs::{self, File},
    io::{self, Write},
    os::unix::fs::PermissionsExt,
    path::{Path, PathBuf},
};

use tempfile::NamedTempFile;

/// Data goes to disk in steps of this size. Dirty pages count against a container's memory, and one large flush at the
/// end would hold up other writers to the disk.
const SYNC_EVERY: usize = 8 << 20;

pub struct Replacement {
    file: NamedTempFile,
    target: PathBuf,
    unsynced: usize,
}

pub fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

fn prefix(target: &Path) -> String {
    format!("temp-{}-", target.file_name().unwrap_or_default().to_string_lossy())
}

/// Makes the creation, renaming and removal of a folder's files durable.
pub fn sync_folder(folder: &Path) -> io::Result<()> {
    File::open(folder)?.sync_all()
}

/// Removes the unfinished replacements of a file that a dead server left. A live server has a lock on its own.
pub fn remove_leftovers(target: &Path) {
    remove_leftovers_in(folder_of(target), &prefix(target));
}

pub fn remove_leftovers_in(folder: &Path, prefix: &str) {
    for entry in fs::read_dir(folder).into_iter().flatten().flatten() {
        let is_leftover = entry.file_name().to_string_lossy().starts_with(prefix)
            && File::open(entry.path()).is_ok_and(|file| file.try_lock().is_ok());
        if is_leftover && fs::remove_file(entry.path()).is_ok() {
            tracing::info!("Removed {}, which an unfinished save left", entry.path().display());
        }
    }
}

impl Replacement {
    /// The new file gets the old one's permissions. It is removed unless it is committed.
    pub fn begin(target: &Path) -> io::Result<Self> {
        let permissions = fs::metadata(target).map_or(fs::Permissions::from_mode(0o666), |old| old.permissions());
        let file =
            tempfile::Builder::new().prefix(&prefix(target)).permissions(permissions).tempfile_in(folder_of(target))?;
        // Not every file system has locks. Without one, the worst is a failed save.
        let _ = file.as_file().try_lock();
        Ok(Self { file, target: target.into(), unsynced: 0 })
    }

    pub fn commit(self) -> io::Result<()> {
        self.file.as_file().sync_all()?;
        self.file.persist(&self.target)?;
        sync_folder(folder_of(&self.target))
    }
}

impl Write for Replacement {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.unsynced >= SYNC_EVERY {
            self.file.as_file().sync_data()?;
            self.unsynced = 0;
        }
        let written = self.file.as_file_mut().write(bytes)?;
        self.unsynced += written;
        Ok(written)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
