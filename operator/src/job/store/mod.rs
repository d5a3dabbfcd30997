//! One folder, or one file, in a cloud's store or on a volume. A name is relative to it, and may have slashes.

mod connection;
mod download;
#[cfg(test)]
mod peer_tests;
mod refusal;
#[cfg(test)]
mod tests;

use std::{fs, io::ErrorKind, path::PathBuf, sync::Arc, time::Duration};

use futures::{Stream, TryStreamExt};
use k8s_openapi::jiff::Timestamp;
use object_store::{
    ObjectStore, ObjectStoreExt, RetryConfig, WriteMultipart,
    local::LocalFileSystem,
    path::{Path, PathPart},
};

use self::{connection::Connection, download::Download, refusal::Redactor};
use super::{Result, inventory};
use crate::api::Place;

const ABANDONED: Duration = Duration::from_secs(3600);
const MAX_SMALL_FILE: usize = 8 << 20;
const MAX_FILE_IN_MEMORY: usize = 64 << 20;

#[derive(Clone, Debug, PartialEq)]
pub struct Listed {
    /// Relative to the store's own folder.
    pub name: String,
    /// By the store's clock.
    pub modified: Timestamp,
}

#[derive(Clone)]
pub struct Store {
    objects: Arc<dyn ObjectStore>,
    place: Place,
    root: Path,
    /// Where its volume is, if it is on one.
    mount: Option<PathBuf>,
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
        let objects: Arc<dyn ObjectStore> = match connection.client(place).map_err(|error| failed(&error))? {
            Some(client) => client,
            None => Arc::new(LocalFileSystem::new_with_prefix(mount).map_err(|error| failed(&error))?.with_fsync(true)),
        };
        let root = Path::parse(place.path()).map_err(|error| failed(&error))?;
        Ok(Self {
            objects,
            place: place.clone(),
            root,
            mount: place.volume.as_ref().map(|_| mount.to_owned()),
            redactor: Redactor::of(connection.credentials()),
            retry: connection.retry,
        })
    }

    /// Another file or folder, by its path from the top of the same bucket or volume.
    pub fn at(&self, path: &str) -> Result<Self> {
        let place = self.place.at(path);
        let failed = |error: &dyn std::fmt::Display| format!("cannot open {place}: {error}");
        place.fault().map_or(Ok(()), |fault| Err(failed(&fault)))?;
        let root = Path::parse(place.path()).map_err(|error| failed(&error))?;
        Ok(Self { root, place, ..self.clone() })
    }

    /// A file or a folder in this one.
    pub fn within(&self, name: &str) -> Self {
        Self { root: self.path(name), place: self.place.join(name), ..self.clone() }
    }

    /// With no name, it is the place itself. A part such as `..` is escaped, so no name leads outside.
    fn path(&self, name: &str) -> Path {
        let parts = name.split('/').filter(|part| !part.is_empty());
        self.root.parts().chain(parts.map(|part| PathPart::parse(part).unwrap_or_else(|_| part.into()))).collect()
    }

    pub fn describe(&self, name: &str) -> String {
        if name.is_empty() { self.place.to_string() } else { self.place.join(name).to_string() }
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
        self.gather(name, self.read(name).await?, MAX_SMALL_FILE).await
    }

    /// Up to 64 MiB. It gives `None` only if the store says that there is no such file.
    pub async fn read_if_present(&self, name: &str) -> Result<Option<Vec<u8>>> {
        let Some(download) = self.begin_if_present(name).await? else { return Ok(None) };
        let chunks = download.chunks().map_err(|error| self.blame("read", name, &error));
        self.gather(name, chunks, MAX_FILE_IN_MEMORY).await.map(Some)
    }

    /// Whether the place itself is a file. It needs no right but to read that.
    pub async fn is_file(&self) -> Result<bool> {
        Ok(!self.root.as_ref().is_empty() && self.begin_if_present("").await?.is_some())
    }

    async fn begin_if_present(&self, name: &str) -> Result<Option<Download<'_>>> {
        self.unless_missing("read", name, Download::begin(&*self.objects, self.path(name), &self.retry).await)
    }

    fn unless_missing<T>(&self, verb: &str, name: &str, outcome: object_store::Result<T>) -> Result<Option<T>> {
        match outcome {
            Err(error) if self.redactor.explain(&error).is_none() => Ok(None),
            outcome => outcome.map(Some).map_err(|error| self.blame(verb, name, &error)),
        }
    }

    async fn gather(&self, name: &str, chunks: impl Stream<Item = Result<Vec<u8>>>, most: usize) -> Result<Vec<u8>> {
        let (mut chunks, mut all) = (std::pin::pin!(chunks), Vec::new());
        while let Some(chunk) = chunks.try_next().await? {
            if all.len() + chunk.len() > most {
                return Err(format!("{} is over {} MiB", self.describe(name), most >> 20));
            }
            if all.is_empty() { all = chunk } else { all.extend(chunk) }
        }
        Ok(all)
    }

    /// The file appears whole or not at all.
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

    /// Every file in the folder, at any depth, in the order of their names. A folder that does not exist has none.
    pub async fn list(&self, folder: &str) -> Result<Vec<Listed>> {
        let listed = self.objects.list(Some(&self.path(folder))).try_filter_map(|object| {
            let modified = Timestamp::from_millisecond(object.last_modified.timestamp_millis()).unwrap_or_default();
            let name = object.location.prefix_match(&self.root).map(|parts| Path::from_iter(parts).to_string());
            std::future::ready(Ok(name.map(|name| Listed { name, modified })))
        });
        let mut files: Vec<_> = listed.try_collect().await.map_err(|error| self.blame("list", folder, &error))?;
        files.sort_by(|a, b| a.name.cmp(&b.name));
        Ok(files)
    }

    /// The names of the folders that are right in this one.
    pub async fn folders(&self, folder: &str) -> Result<Vec<String>> {
        let listed = self.objects.list_with_delimiter(Some(&self.path(folder))).await;
        let found = listed.map_err(|error| self.blame("list", folder, &error))?.common_prefixes;
        Ok(found.iter().filter_map(|path| Some(format!("{folder}/{}", path.filename()?))).collect())
    }

    /// A file that is missing is no error.
    pub async fn delete(&self, name: &str) -> Result<()> {
        let path = self.path(name);
        self.unless_missing("delete", name, self.objects.delete(&path).await)?;
        // As in a bucket, a folder goes with its last file.
        if let Some(mount) = &self.mount {
            let (root, file) = (mount.join(self.root.as_ref()), mount.join(path.as_ref()));
            let mut folders = file.ancestors().skip(1).take_while(|it| it.starts_with(&root) && *it != root);
            let _ = folders.try_for_each(fs::remove_dir);
        }
        Ok(())
    }

    /// A writer that is killed leaves `NAME#1` on a volume, which no listing shows. This removes those in the folder that
    /// have not grown for an hour. In a bucket, a lifecycle rule must do it.
    pub fn discard_unfinished(&self, folder: &str) {
        let Some(folder) = self.mount.as_ref().map(|mount| mount.join(self.path(folder).as_ref())) else { return };
        let is_abandoned = |entry: &fs::DirEntry| {
            let name = entry.file_name().to_string_lossy().into_owned();
            let age = || entry.metadata().ok()?.modified().ok()?.elapsed().ok();
            name.rsplit_once('#').is_some_and(|(_, number)| number.parse::<u32>().is_ok()) && age() > Some(ABANDONED)
        };
        for entry in fs::read_dir(&folder).into_iter().flatten().flatten().filter(is_abandoned) {
            if let Err(error) = fs::remove_file(entry.path()) {
                tracing::warn!("cannot delete {}: {error}", entry.path().display());
            }
        }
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
        match self.mount.as_ref().map(|mount| fs::remove_dir_all(mount.join(self.place.path()))) {
            Some(Err(error)) if error.kind() != ErrorKind::NotFound => {
                Err(format!("cannot delete {}: {error}", self.place))
            }
            _ => Ok(()),
        }
    }
}
