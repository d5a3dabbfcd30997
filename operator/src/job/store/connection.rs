//! The clients of the clouds' stores. One that is given a Secret uses nothing else: it reads no credentials from the
//! environment, and never asks a metadata address.

use std::{env, fs, net::Ipv4Addr, path::PathBuf, sync::Arc, time::Duration};

use base64::{Engine, prelude::BASE64_STANDARD};
use object_store::{
    Certificate, ClientOptions, ObjectStore, RetryConfig,
    aws::{AmazonS3, AmazonS3Builder, AmazonS3ConfigKey, Checksum},
    azure::{MicrosoftAzure, MicrosoftAzureBuilder, split_sas},
    gcp::{GoogleCloudStorage, GoogleCloudStorageBuilder},
};
use serde_json::Value;

use crate::{
    api::{Azure, Encryption, EncryptionType, Gcs, Place, S3},
    job::{Result, S3_FOLDER, mounted},
    secrets::AUTHORITIES,
};

const PATIENCE: Duration = Duration::from_secs(120);

const KEY_ID: &str = "AWS_ACCESS_KEY_ID";
const SECRET_KEY: &str = "AWS_SECRET_ACCESS_KEY";
const SESSION_TOKEN: &str = "AWS_SESSION_TOKEN";
const CUSTOMER_KEY: &str = "AWS_SSE_CUSTOMER_KEY";
const GOOGLE_KEY: &str = "GOOGLE_SERVICE_ACCOUNT_KEY";
const AZURE_KEY: &str = "AZURE_STORAGE_KEY";
const AZURE_SAS: &str = "AZURE_STORAGE_SAS_TOKEN";

/// How a store is reached, apart from what the resource says.
pub struct Connection {
    /// Where the place's `credentialsSecret` is mounted.
    pub folder: PathBuf,
    pub options: ClientOptions,
    pub retry: RetryConfig,
}

impl Connection {
    pub fn of_job() -> Self {
        let public = webpki_root_certs::TLS_SERVER_ROOT_CERTS.iter().filter_map(|der| Certificate::from_der(der).ok());
        let options = ClientOptions::new().with_timeout_disabled().with_read_timeout(PATIENCE);
        Self {
            folder: mounted(S3_FOLDER),
            options: public.fold(options, ClientOptions::with_root_certificate),
            retry: RetryConfig { max_retries: 5, retry_timeout: PATIENCE, ..RetryConfig::default() },
        }
    }

    fn read(&self, key: &str) -> Option<String> {
        fs::read_to_string(self.folder.join(key)).ok().map(|text| text.trim().to_owned()).filter(|it| !it.is_empty())
    }

    /// Those that are known before a request is made.
    pub fn credentials(&self) -> impl Iterator<Item = String> {
        let keys = [KEY_ID, SECRET_KEY, SESSION_TOKEN, CUSTOMER_KEY, AZURE_KEY, AZURE_SAS];
        keys.into_iter().filter_map(|key| self.read(key).or_else(|| env::var(key).ok()))
    }

    /// It gives `None` for a volume.
    pub fn client(&self, place: &Place) -> Result<Option<Arc<dyn ObjectStore>>> {
        Ok(Some(match place {
            Place { s3: Some(s3), .. } => Arc::new(self.s3(s3)?),
            Place { gcs: Some(gcs), .. } => Arc::new(self.gcs(gcs)?),
            Place { azure: Some(azure), .. } => Arc::new(self.azure(azure)?),
            _ => return Ok(None),
        }))
    }

    fn options(&self, endpoint: Option<&str>) -> Result<ClientOptions> {
        let private = Certificate::from_pem_bundle(self.read(AUTHORITIES).unwrap_or_default().as_bytes());
        let private = private.map_err(|error| format!("{AUTHORITIES}: {error}"))?;
        let options = private.into_iter().fold(self.options.clone(), ClientOptions::with_root_certificate);
        Ok(options
            .with_no_system_certificates(true)
            .with_allow_http(endpoint.is_some_and(|it| it.starts_with("http:"))))
    }

    fn need(&self, secret: &str, key: &str) -> Result<String> {
        self.read(key).ok_or(format!("Secret {secret} has no {key}"))
    }

    fn s3(&self, s3: &S3) -> Result<AmazonS3> {
        let mut builder = match &s3.credentials_secret {
            Some(secret) => {
                let builder = AmazonS3Builder::new()
                    .with_access_key_id(self.need(secret, KEY_ID)?)
                    .with_secret_access_key(self.need(secret, SECRET_KEY)?);
                self.read(SESSION_TOKEN).into_iter().fold(builder, AmazonS3Builder::with_token)
            }
            None => AmazonS3Builder::from_env(),
        };
        if s3.virtual_hosted == Some(true) {
            builder = builder.with_virtual_hosted_style_request(true);
        }
        if s3.checksums == Some(true) {
            builder = builder.with_checksum_algorithm(Checksum::SHA256);
        }
        if let Some(encryption) = &s3.encryption {
            builder = self.encrypting(builder, encryption, s3.credentials_secret.as_deref().unwrap_or_default())?;
        }
        builder = endpoint(s3)?.into_iter().fold(builder, AmazonS3Builder::with_endpoint);
        builder = s3.region.iter().fold(builder, AmazonS3Builder::with_region);
        // Not every store has DeleteObjects.
        builder = builder.with_bucket_name(&s3.bucket).with_disable_bulk_delete(true);
        builder = builder.with_client_options(self.options(s3.endpoint.as_deref())?).with_retry(self.retry.clone());
        builder.build().map_err(|error| error.to_string())
    }

    fn encrypting(&self, builder: AmazonS3Builder, encryption: &Encryption, secret: &str) -> Result<AmazonS3Builder> {
        // object_store exports this key only by its name.
        let kind = "aws_server_side_encryption".parse::<AmazonS3ConfigKey>().map_err(|error| error.to_string())?;
        match encryption.type_ {
            EncryptionType::Aes256 => Ok(builder.with_config(kind, "AES256")),
            EncryptionType::Kms => {
                let builder = builder.with_config(kind, "aws:kms");
                let builder = encryption.kms_key_id.iter().fold(builder, AmazonS3Builder::with_sse_kms_encryption);
                Ok(encryption.bucket_key.into_iter().fold(builder, AmazonS3Builder::with_bucket_key))
            }
            EncryptionType::CustomerKey => match self.need(secret, CUSTOMER_KEY)? {
                key if BASE64_STANDARD.decode(&key).is_ok_and(|it| it.len() == 32) => {
                    Ok(builder.with_ssec_encryption(key))
                }
                _ => Err(format!("{CUSTOMER_KEY} of Secret {secret} is not 32 bytes in base64")),
            },
        }
    }

    fn gcs(&self, gcs: &Gcs) -> Result<GoogleCloudStorage> {
        let mut builder = match &gcs.credentials_secret {
            Some(secret) => {
                let text = self.need(secret, GOOGLE_KEY)?;
                // A parser's own words could quote the key.
                let key: Value = serde_json::from_str(&text).unwrap_or_default();
                if !["private_key", "private_key_id", "client_email"].iter().all(|field| key[field].is_string()) {
                    return Err(format!("{GOOGLE_KEY} of Secret {secret} is not the JSON key of a service account"));
                }
                GoogleCloudStorageBuilder::new().with_service_account_key(text)
            }
            None => GoogleCloudStorageBuilder::from_env(),
        };
        if let Some(endpoint) = &gcs.endpoint {
            builder = builder.with_base_url(endpoint.trim_end_matches('/'));
        }
        builder = builder.with_client_options(self.options(gcs.endpoint.as_deref())?).with_retry(self.retry.clone());
        builder.with_bucket_name(&gcs.bucket).build().map_err(|error| error.to_string())
    }

    fn azure(&self, azure: &Azure) -> Result<MicrosoftAzure> {
        let mut builder = match (&azure.credentials_secret, self.read(AZURE_KEY), self.read(AZURE_SAS)) {
            (None, ..) => MicrosoftAzureBuilder::from_env(),
            (Some(_), Some(key), _) if BASE64_STANDARD.decode(&key).is_ok() => {
                MicrosoftAzureBuilder::new().with_access_key(key)
            }
            (Some(secret), Some(_), _) => return Err(format!("{AZURE_KEY} of Secret {secret} is not in base64")),
            (Some(secret), None, Some(token)) => {
                let pairs = split_sas(&token).ok().filter(|pairs| pairs.iter().any(|(name, _)| name == "sig"));
                let pairs = pairs.ok_or(format!("{AZURE_SAS} of Secret {secret} is no shared access signature"))?;
                MicrosoftAzureBuilder::new().with_sas_authorization(pairs)
            }
            (Some(secret), None, None) => {
                return Err(format!("Secret {secret} has neither {AZURE_KEY} nor {AZURE_SAS}"));
            }
        };
        if let Some(endpoint) = &azure.endpoint {
            builder = builder.with_endpoint(endpoint.trim_end_matches('/').to_owned());
        }
        builder = builder.with_client_options(self.options(azure.endpoint.as_deref())?).with_retry(self.retry.clone());
        builder.with_account(&azure.account).with_container_name(&azure.container).build().map_err(|it| it.to_string())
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
