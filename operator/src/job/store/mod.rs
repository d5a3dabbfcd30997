//! One folder, or one file, in S3 or on a volume.

mod bucket;
mod download;
mod refusal;
#[cfg(test)]
mod tests;

use std::{fs, io::ErrorKind, path::PathBuf, sync::Arc};

use futures::{Stream, TryStreamExt};
use object_store::{ObjectStore, ObjectStoreExt, RetryConfig, WriteMultipart, local::LocalFileSystem, path::Path};

use self::{bucket::Connection, download::Download, refusal::Redactor};
use super::{Result, inventory};
use crate::api::Place;

const MAX_SMALL_FILE: u64 = 8 << 20;

pub struct Store {
    objects: Arc<dyn ObjectStore>,
    place: Place,
    root: Path,
    /// Where the root is mounted, if it is on a volume.
    folder: Option<PathBuf>,
    retry: RetryConfig,
    redactor: Redactor,
}

impl Store {
    pub fn open(place: &Place, mount: &std::path::Path) -> Result<Self> {
        Self::open_with(place, mount, Connection::of_job())
    }

    fn open_with(place: &Place, mount: &std::path::Path, connection: Connection) -> Result<Self> {
        let failed = |error: &dyn std::fmt::Display| format!("cannot open {place}: {error}");
        place.fault().map_or(Ok(()), |fault| Err(failed(&fault)))?;
        let objects: Arc<dyn ObjectStore> = match &place.s3 {
            Some(s3) => Arc::new(connection.bucket(s3).map_err(|error| failed(&error))?),
            None => Arc::new(LocalFileSystem::new_with_prefix(mount).map_err(|error| failed(&error))?.with_fsync(true)),
        };
        let root = Path::parse(place.path()).map_err(|error| failed(&error))?;
        Ok(Self {
            objects,
            place: place.clone(),
            root,
            folder: place.volume.as_ref().map(|_| mount.join(place.path())),
            redactor: Redactor::of(connection.credentials()),
            retry: connection.retry,
        })
    }

    /// With no name, it is the place itself.
    fn path(&self, name: &str) -> Path {
        self.root.parts().chain(Some(name).filter(|name| !name.is_empty()).map(Into::into)).collect()
    }

    pub fn describe(&self, name: &str) -> String {
        self.place.join(name).to_string()
    }

    pub fn blame(&self, verb: &str, name: &str, error: &object_store::Error) -> String {
        let file = self.describe(name);
        match self.redactor.explain(error) {
            Some(cause) => format!("cannot {verb} {file}: {cause}"),
            None => format!("{file} does not exist"),
        }
    }

    pub async fn read(&self, name: &str) -> Result<impl Stream<Item = Result<Vec<u8>>>> {
        let failed = move |error| self.blame("read", name, &error);
        let download = Download::begin(&*self.objects, self.path(name), &self.retry).await.map_err(failed)?;
        Ok(download.chunks().map_err(failed))
    }

    pub async fn read_small(&self, name: &str) -> Result<Vec<u8>> {
        let add = async |mut all: Vec<u8>, chunk: Vec<u8>| {
            all.extend(chunk);
            if all.len() as u64 > MAX_SMALL_FILE {
                Err(format!("{} is over 8 MiB", self.describe(name)))
            } else {
                Ok(all)
            }
        };
        self.read(name).await?.try_fold(Vec::new(), add).await
    }

    pub async fn write_small(&self, name: &str, bytes: Vec<u8>) -> Result<()> {
        self.objects
            .put(&self.path(name), bytes.into())
            .await
            .map(drop)
            .map_err(|error| self.blame("write", name, &error))
    }

    /// The file appears only when the writer is finished.
    pub async fn write(&self, name: &str, part_size: usize) -> Result<WriteMultipart> {
        let upload = self.objects.put_multipart(&self.path(name)).await;
        Ok(WriteMultipart::new_with_chunk_size(upload.map_err(|error| self.blame("write", name, &error))?, part_size))
    }

    /// Removes a backup's folder. The manifest goes first, so what a failure leaves never looks complete.
    pub async fn clear(&self) -> Result<()> {
        if self.root.as_ref().is_empty() {
            return Err(format!("{} is no backup's folder", self.place));
        }
        let listed = self.objects.list(Some(&self.root)).map_ok(|object| object.location).try_collect::<Vec<_>>().await;
        let mut paths = listed.map_err(|error| self.blame("list", "", &error))?;
        paths.sort_by_key(|path| path.filename() != Some(inventory::FILE));
        for path in paths {
            let name = path.filename().unwrap_or_default();
            self.objects.delete(&path).await.map_err(|error| self.blame("delete", name, &error))?;
        }
        // No listing shows the half-written files of an attempt that was killed.
        match self.folder.as_ref().map(fs::remove_dir_all) {
            Some(Err(error)) if error.kind() != ErrorKind::NotFound => {
                Err(format!("cannot delete {}: {error}", self.place))
            }
            _ => Ok(()),
        }
    }
}
