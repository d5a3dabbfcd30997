//! One folder, or one file, in S3 or on a volume.

use std::{fs, io::ErrorKind, path::PathBuf, sync::Arc, time::Duration};

use futures::{Stream, StreamExt, TryStreamExt};
use object_store::{
    Certificate, ClientOptions, ObjectStore, ObjectStoreExt, RetryConfig, WriteMultipart, aws::AmazonS3Builder,
    local::LocalFileSystem, path::Path,
};

use super::{Result, S3_FOLDER, inventory};
use crate::{
    api::{Place, S3},
    secrets::AUTHORITIES,
};

const PATIENCE: Duration = Duration::from_secs(120);
const MAX_SMALL_FILE: u64 = 8 << 20;

pub struct Store {
    objects: Arc<dyn ObjectStore>,
    place: Place,
    root: Path,
    /// Where the root is mounted, if it is on a volume.
    folder: Option<PathBuf>,
}

impl Store {
    pub fn open(place: &Place, mount: &std::path::Path) -> Result<Self> {
        let failed = |error: &dyn std::fmt::Display| format!("cannot open {place}: {error}");
        place.fault().map_or(Ok(()), |fault| Err(failed(&fault)))?;
        let objects: Arc<dyn ObjectStore> = match &place.s3 {
            Some(s3) => Arc::new(bucket(s3)?.build().map_err(|error| failed(&error))?),
            None => Arc::new(LocalFileSystem::new_with_prefix(mount).map_err(|error| failed(&error))?.with_fsync(true)),
        };
        let root = Path::parse(place.path()).map_err(|error| failed(&error))?;
        Ok(Self {
            objects,
            place: place.clone(),
            root,
            folder: place.volume.as_ref().map(|_| mount.join(place.path())),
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
        // The body of a store's refusal can quote the request, and with it a session token. Its code says enough.
        let text = error.to_string();
        let code = text.split_once("<Code>").and_then(|(_, rest)| rest.split_once('<')).map(|(code, _)| code);
        match (error, code) {
            (_, Some(code)) if code != "NoSuchKey" => format!("cannot {verb} {file}: the store answers {code}"),
            (object_store::Error::NotFound { .. }, _) => format!("{file} does not exist"),
            _ => format!("cannot {verb} {file}: {}", text.split('<').next().unwrap_or_default()),
        }
    }

    pub async fn read(&self, name: &str) -> Result<impl Stream<Item = Result<Vec<u8>>>> {
        let found = self.objects.get(&self.path(name)).await.map_err(|error| self.blame("read", name, &error))?;
        Ok(found.into_stream().map(move |chunk| chunk.map(Vec::from).map_err(|error| self.blame("read", name, &error))))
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

fn bucket(s3: &S3) -> Result<AmazonS3Builder> {
    let read = |key| fs::read_to_string(format!("{S3_FOLDER}/{key}")).ok().map(|text| text.trim().to_owned());
    let mut options =
        ClientOptions::new().with_timeout_disabled().with_read_timeout(PATIENCE).with_no_system_certificates(true);
    let public = webpki_root_certs::TLS_SERVER_ROOT_CERTS.iter().filter_map(|der| Certificate::from_der(der).ok());
    let private = Certificate::from_pem_bundle(read(AUTHORITIES).unwrap_or_default().as_bytes());
    options = public
        .chain(private.map_err(|error| format!("ca.crt: {error}"))?)
        .fold(options, ClientOptions::with_root_certificate);

    let mut builder = AmazonS3Builder::from_env();
    if let Some(secret) = &s3.credentials_secret {
        let need = |key| read(key).filter(|it| !it.is_empty()).ok_or(format!("Secret {secret} has no {key}"));
        builder = AmazonS3Builder::new()
            .with_access_key_id(need("AWS_ACCESS_KEY_ID")?)
            .with_secret_access_key(need("AWS_SECRET_ACCESS_KEY")?);
        builder = read("AWS_SESSION_TOKEN").into_iter().fold(builder, AmazonS3Builder::with_token);
    }
    if let Some(endpoint) = &s3.endpoint {
        options = options.with_allow_http(endpoint.starts_with("http:"));
        builder = builder.with_endpoint(endpoint);
    }
    let retry = RetryConfig { max_retries: 5, retry_timeout: PATIENCE, ..RetryConfig::default() };
    builder = s3.region.iter().fold(builder, AmazonS3Builder::with_region);
    Ok(builder.with_bucket_name(&s3.bucket).with_client_options(options).with_retry(retry))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::api::Volume;

    fn on_volume(path: &str) -> Place {
        Place { s3: None, volume: Some(Volume { claim_name: "backups".into(), path: Some(path.into()) }) }
    }

    #[tokio::test]
    async fn clearing_a_backup_takes_its_half_written_files_and_spares_its_neighbours() {
        let mount = tempfile::tempdir().unwrap();
        let [monday, other] =
            ["shop/monday", "shop/monday-2"].map(|it| Store::open(&on_volume(it), mount.path()).unwrap());
        for store in [&monday, &other] {
            store.write_small(inventory::FILE, b"{}".into()).await.unwrap();
        }
        fs::write(mount.path().join("shop/monday/shard-0.rdb#1"), "half").unwrap();
        monday.clear().await.unwrap();
        monday.clear().await.unwrap();
        assert!(!mount.path().join("shop/monday").exists());
        assert_eq!(other.read_small(inventory::FILE).await.unwrap(), b"{}");
        let missing = monday.read_small(inventory::FILE).await.unwrap_err();
        assert_eq!(missing, "shop/monday/manifest.json on the volume backups does not exist");
    }

    #[tokio::test]
    async fn neither_a_whole_volume_nor_what_is_outside_it_can_be_cleared() {
        let mount = tempfile::tempdir().unwrap();
        assert!(Store::open(&on_volume("/"), mount.path()).unwrap().clear().await.is_err());
        assert!(Store::open(&on_volume("a/../.."), mount.path()).is_err());
    }
}
