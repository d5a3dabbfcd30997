//! A place for files, as options name it.

use clap::{ArgGroup, Args, ValueEnum};

use super::Result;
use crate::api::{Azure, Encryption, EncryptionType, Gcs, Place, S3, Volume};

#[derive(Args, Default)]
#[command(next_help_heading = "Where the files are")]
#[command(group(ArgGroup::new("place").args(["volume", "s3", "gcs", "azure"])))]
#[command(group(ArgGroup::new("cloud").args(["s3", "gcs", "azure"]).requires("login")))]
#[command(group(ArgGroup::new("login").args(["credentials_secret", "service_account"]).requires("cloud")))]
pub struct Location {
    /// On this PersistentVolumeClaim.
    #[arg(long, value_name = "CLAIM[/PATH]")]
    volume: Option<String>,
    /// In this bucket of S3.
    #[arg(long, value_name = "BUCKET[/PATH]")]
    s3: Option<String>,
    /// In this bucket of Google Cloud Storage.
    #[arg(long, value_name = "BUCKET[/PATH]")]
    gcs: Option<String>,
    /// In this container of Azure Blob Storage.
    #[arg(long, value_name = "ACCOUNT/CONTAINER[/PATH]")]
    azure: Option<String>,
    /// The Secret with the store's credentials, such as AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY.
    #[arg(long, value_name = "SECRET")]
    credentials_secret: Option<String>,
    /// In place of that, a ServiceAccount to which the cloud gives credentials.
    #[arg(long, value_name = "NAME")]
    service_account: Option<String>,
    /// The URL of a store other than the cloud's own.
    #[arg(long, value_name = "URL", requires = "cloud")]
    endpoint: Option<String>,
    #[command(flatten)]
    s3_only: S3Options,
}

#[derive(Args, Default)]
#[group(requires = "s3", conflicts_with_all = ["volume", "gcs", "azure"])]
struct S3Options {
    /// The S3 bucket's region.
    #[arg(long)]
    region: Option<String>,
    /// Put the S3 bucket in the host name, and not in the path.
    #[arg(long)]
    virtual_hosted: bool,
    /// Send a SHA-256 checksum with each upload, as an S3 bucket with Object Lock needs.
    #[arg(long)]
    checksums: bool,
    /// How S3 encrypts the files.
    #[arg(long, value_name = "TYPE", ignore_case = true)]
    encryption: Option<Cipher>,
    /// The key, for kms.
    #[arg(long, value_name = "KEY", requires = "encryption")]
    kms_key_id: Option<String>,
}

#[derive(Clone, Copy, ValueEnum)]
enum Cipher {
    Aes256,
    Kms,
    CustomerKey,
}

fn split(place: &str) -> (String, Option<String>) {
    place.split_once('/').map_or((place.to_owned(), None), |(name, path)| (name.to_owned(), Some(path.to_owned())))
}

impl Location {
    /// It gives `None` if no place is named.
    pub(super) fn place(&self) -> Result<Option<Place>> {
        let (endpoint, credentials_secret) = (self.endpoint.clone(), self.credentials_secret.clone());
        let (service_account_name, mut place) = (self.service_account.clone(), Place::default());
        if let Some(text) = &self.s3 {
            let (bucket, path) = split(text.trim_start_matches("s3://"));
            place.s3 =
                Some(S3 { bucket, path, endpoint, credentials_secret, service_account_name, ..self.s3_only.s3() });
        } else if let Some(text) = &self.gcs {
            let (bucket, path) = split(text.trim_start_matches("gs://"));
            place.gcs = Some(Gcs { bucket, path, endpoint, credentials_secret, service_account_name });
        } else if let Some(text) = &self.azure {
            let (account, rest) = split(text.trim_start_matches("azure://"));
            let (container, path) = split(&rest.ok_or("--azure needs ACCOUNT/CONTAINER".to_owned())?);
            place.azure = Some(Azure { account, container, path, endpoint, credentials_secret, service_account_name });
        } else if let Some((claim_name, path)) = self.volume.as_deref().map(split) {
            place.volume = Some(Volume { claim_name, path });
        } else {
            return Ok(None);
        }
        match place.fault() {
            Some(fault) => Err(format!("{place} {fault}").into()),
            None => Ok(Some(place)),
        }
    }
}

impl S3Options {
    fn s3(&self) -> S3 {
        let type_ = self.encryption.map(|cipher| match cipher {
            Cipher::Aes256 => EncryptionType::Aes256,
            Cipher::Kms => EncryptionType::Kms,
            Cipher::CustomerKey => EncryptionType::CustomerKey,
        });
        S3 {
            region: self.region.clone(),
            virtual_hosted: self.virtual_hosted.then_some(true),
            checksums: self.checksums.then_some(true),
            encryption: type_.map(|type_| Encryption { type_, kms_key_id: self.kms_key_id.clone(), bucket_key: None }),
            ..S3::default()
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_place_is_taken_as_it_is_shown() {
        let login = || Location { credentials_secret: Some("login".into()), ..Location::default() };
        let shown = |location: Location| location.place().map(|place| place.unwrap().to_string());
        assert_eq!(shown(Location { gcs: Some("gs://b/a/c".into()), ..login() }).unwrap(), "gs://b/a/c");
        assert_eq!(shown(Location { azure: Some("azure://a/c/d/e".into()), ..login() }).unwrap(), "azure://a/c/d/e");
        assert!(shown(Location { azure: Some("container".into()), ..login() }).is_err());
        assert!(shown(Location { s3: Some("b/../a".into()), ..login() }).is_err());
    }
}
