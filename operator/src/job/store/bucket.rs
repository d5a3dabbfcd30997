//! The client of an S3 bucket.

use std::{env, fs, net::Ipv4Addr, path::PathBuf, time::Duration};

use object_store::{
    Certificate, ClientOptions, RetryConfig,
    aws::{AmazonS3, AmazonS3Builder, Checksum},
};

use crate::{
    api::S3,
    job::{Result, S3_FOLDER},
    secrets::AUTHORITIES,
};

const PATIENCE: Duration = Duration::from_secs(120);
const KEY_ID: &str = "AWS_ACCESS_KEY_ID";
const SECRET_KEY: &str = "AWS_SECRET_ACCESS_KEY";
const SESSION_TOKEN: &str = "AWS_SESSION_TOKEN";

/// How a store is reached, apart from what the resource says.
pub struct Connection {
    /// Where `s3.credentialsSecret` is mounted.
    pub folder: PathBuf,
    pub options: ClientOptions,
    pub retry: RetryConfig,
}

impl Connection {
    pub fn of_job() -> Self {
        let public = webpki_root_certs::TLS_SERVER_ROOT_CERTS.iter().filter_map(|der| Certificate::from_der(der).ok());
        let options = ClientOptions::new().with_timeout_disabled().with_read_timeout(PATIENCE);
        Self {
            folder: S3_FOLDER.into(),
            options: public.fold(options, ClientOptions::with_root_certificate),
            retry: RetryConfig { max_retries: 5, retry_timeout: PATIENCE, ..RetryConfig::default() },
        }
    }

    fn read(&self, key: &str) -> Option<String> {
        fs::read_to_string(self.folder.join(key)).ok().map(|text| text.trim().to_owned()).filter(|it| !it.is_empty())
    }

    /// Those that are known before a request is made.
    pub fn credentials(&self) -> impl Iterator<Item = String> {
        [KEY_ID, SECRET_KEY, SESSION_TOKEN].into_iter().filter_map(|key| self.read(key).or_else(|| env::var(key).ok()))
    }

    pub fn bucket(&self, s3: &S3) -> Result<AmazonS3> {
        let private = Certificate::from_pem_bundle(self.read(AUTHORITIES).unwrap_or_default().as_bytes());
        let private = private.map_err(|error| format!("{AUTHORITIES}: {error}"))?;
        let options = private.into_iter().fold(self.options.clone(), ClientOptions::with_root_certificate);
        let mut options = options.with_no_system_certificates(true);

        let mut builder = self.login(s3)?;
        if s3.virtual_hosted == Some(true) {
            builder = builder.with_virtual_hosted_style_request(true);
        }
        if s3.checksums == Some(true) {
            builder = builder.with_checksum_algorithm(Checksum::SHA256);
        }
        if let Some(endpoint) = endpoint(s3)? {
            options = options.with_allow_http(endpoint.starts_with("http:"));
            builder = builder.with_endpoint(endpoint);
        }
        builder = s3.region.iter().fold(builder, AmazonS3Builder::with_region);
        // Not every store has DeleteObjects, and a backup has few files.
        builder = builder.with_bucket_name(&s3.bucket).with_disable_bulk_delete(true);
        builder.with_client_options(options).with_retry(self.retry.clone()).build().map_err(|error| error.to_string())
    }

    fn login(&self, s3: &S3) -> Result<AmazonS3Builder> {
        let Some(secret) = &s3.credentials_secret else { return Ok(AmazonS3Builder::from_env()) };
        let need = |key| self.read(key).ok_or(format!("Secret {secret} has no {key}"));
        let builder =
            AmazonS3Builder::new().with_access_key_id(need(KEY_ID)?).with_secret_access_key(need(SECRET_KEY)?);
        Ok(self.read(SESSION_TOKEN).into_iter().fold(builder, AmazonS3Builder::with_token))
    }
}

/// object_store takes the endpoint of a virtual host as it is, so the bucket must be in it already.
fn endpoint(s3: &S3) -> Result<Option<String>> {
    let parts = s3.endpoint.as_deref().and_then(|endpoint| endpoint.split_once("://"));
    let Some((scheme, rest)) = parts.filter(|_| s3.virtual_hosted == Some(true)) else {
        return Ok(s3.endpoint.clone());
    };
    let host = rest.split([':', '/']).next().unwrap_or_default();
    if host.starts_with('[') || host.parse::<Ipv4Addr>().is_ok() {
        return Err("s3.virtualHosted needs a host name in s3.endpoint, and not an address".to_owned());
    }
    Ok(Some(format!("{scheme}://{}.{}", s3.bucket, rest.trim_end_matches('/'))))
}
