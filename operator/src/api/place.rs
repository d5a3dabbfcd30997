//! Where files are kept.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::rules;

const URL: &str = r"^https?://[-.:\[\]a-zA-Z0-9]+(/[-._/a-zA-Z0-9]*)?$";

#[derive(Clone, Debug, Default, Deserialize, JsonSchema, PartialEq, Serialize)]
#[schemars(extend("x-kubernetes-validations" = rules::one_of(&["s3", "gcs", "azure", "volume"])))]
pub struct Place {
    /// In S3, or in a store that is compatible with it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub s3: Option<S3>,

    /// In Google Cloud Storage.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub gcs: Option<Gcs>,

    /// In Azure Blob Storage.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub azure: Option<Azure>,

    /// On a volume.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub volume: Option<Volume>,
}

#[derive(Clone, Debug, Default, Deserialize, JsonSchema, PartialEq, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct S3 {
    /// The bucket, which must exist.
    #[schemars(length(max = 255), pattern(r"^[-._a-zA-Z0-9]+$"))]
    pub bucket: String,

    /// A folder or a file in the bucket.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 512), pattern(rules::PATH))]
    pub path: Option<String>,

    /// The URL of a store other than AWS, such as https://s3.example.com.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 512), pattern(URL))]
    pub endpoint: Option<String>,

    /// Left out, it is us-east-1.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 64), pattern(r"^[-a-zA-Z0-9]+$"))]
    pub region: Option<String>,

    /// The bucket is part of the host name, and not of the path. An endpoint is still given without it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub virtual_hosted: Option<bool>,

    /// Each upload carries a SHA-256 checksum, which a bucket with Object Lock needs and some stores refuse.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub checksums: Option<bool>,

    /// How the store encrypts what is written. Left out, the bucket decides.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub encryption: Option<Encryption>,

    /// A Secret with AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY. It may also have AWS_SESSION_TOKEN, and in ca.crt the
    /// authority of a private store.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 253), pattern(rules::OBJECT_NAME))]
    pub credentials_secret: Option<String>,

    /// In place of that Secret, a ServiceAccount to which the cloud gives credentials.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 253), pattern(rules::OBJECT_NAME))]
    pub service_account_name: Option<String>,
}

#[derive(Clone, Debug, Deserialize, JsonSchema, PartialEq, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Encryption {
    /// AES256 is with the store's own keys, and KMS with a key of AWS KMS. CustomerKey is with AWS_SSE_CUSTOMER_KEY of
    /// credentialsSecret, 32 bytes in base64, without which the files cannot be read.
    #[serde(rename = "type")]
    pub type_: EncryptionType,

    /// For KMS, the key's id, alias or ARN. Left out, it is the account's key for S3.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 2048), pattern(r"^[-:/_a-zA-Z0-9]+$"))]
    pub kms_key_id: Option<String>,

    /// For KMS, whether to use an S3 Bucket Key, which saves calls to KMS. Left out, the bucket decides.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub bucket_key: Option<bool>,
}

#[derive(Clone, Copy, Debug, Deserialize, JsonSchema, PartialEq, Serialize)]
pub enum EncryptionType {
    #[serde(rename = "AES256")]
    Aes256,
    #[serde(rename = "KMS")]
    Kms,
    CustomerKey,
}

#[derive(Clone, Debug, Default, Deserialize, JsonSchema, PartialEq, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Gcs {
    /// The bucket, which must exist.
    #[schemars(length(max = 222), pattern(r"^[-._a-z0-9]+$"))]
    pub bucket: String,

    /// A folder or a file in the bucket.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 512), pattern(rules::PATH))]
    pub path: Option<String>,

    /// A URL in place of https://storage.googleapis.com.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 512), pattern(URL))]
    pub endpoint: Option<String>,

    /// A Secret with GOOGLE_SERVICE_ACCOUNT_KEY, the JSON key of a service account.
    /// It may also have in ca.crt the authority of a private endpoint.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 253), pattern(rules::OBJECT_NAME))]
    pub credentials_secret: Option<String>,

    /// In place of that Secret, a ServiceAccount to which the cloud gives credentials.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 253), pattern(rules::OBJECT_NAME))]
    pub service_account_name: Option<String>,
}

#[derive(Clone, Debug, Default, Deserialize, JsonSchema, PartialEq, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Azure {
    /// The storage account.
    #[schemars(length(max = 24), pattern(r"^[a-z0-9]+$"))]
    pub account: String,

    /// The container, which must exist.
    #[schemars(length(max = 63), pattern(r"^[-a-z0-9]+$"))]
    pub container: String,

    /// A folder or a file in the container.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 512), pattern(rules::PATH))]
    pub path: Option<String>,

    /// A URL in place of https://ACCOUNT.blob.core.windows.net.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 512), pattern(URL))]
    pub endpoint: Option<String>,

    /// A Secret with AZURE_STORAGE_KEY or AZURE_STORAGE_SAS_TOKEN.
    /// It may also have in ca.crt the authority of a private endpoint.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 253), pattern(rules::OBJECT_NAME))]
    pub credentials_secret: Option<String>,

    /// In place of that Secret, a ServiceAccount to which the cloud gives credentials.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 253), pattern(rules::OBJECT_NAME))]
    pub service_account_name: Option<String>,
}

#[derive(Clone, Debug, Default, Deserialize, JsonSchema, PartialEq, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Volume {
    /// A PersistentVolumeClaim in this namespace.
    #[schemars(length(max = 253), pattern(rules::OBJECT_NAME))]
    pub claim_name: String,

    /// A folder or a file on the volume.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 512), pattern(rules::PATH))]
    pub path: Option<String>,
}

impl Place {
    /// With no slash at either end.
    pub fn path(&self) -> &str {
        let path = match self {
            Self { s3: Some(S3 { path, .. }), .. }
            | Self { gcs: Some(Gcs { path, .. }), .. }
            | Self { azure: Some(Azure { path, .. }), .. }
            | Self { volume: Some(Volume { path, .. }), .. } => path.as_deref(),
            _ => None,
        };
        path.unwrap_or_default().trim_matches('/')
    }

    /// Another path in the same bucket or volume.
    pub fn at(&self, path: &str) -> Self {
        let mut place = self.clone();
        let paths = [
            place.s3.as_mut().map(|it| &mut it.path),
            place.gcs.as_mut().map(|it| &mut it.path),
            place.azure.as_mut().map(|it| &mut it.path),
            place.volume.as_mut().map(|it| &mut it.path),
        ];
        paths.into_iter().flatten().for_each(|it| *it = Some(path.trim_start_matches('/').to_owned()));
        place
    }

    pub fn join(&self, folder: &str) -> Self {
        self.at(&format!("{}/{folder}", self.path()))
    }

    pub fn credentials_secret(&self) -> Option<&str> {
        self.login().0
    }

    pub fn service_account_name(&self) -> Option<&str> {
        self.login().1
    }

    fn login(&self) -> (Option<&str>, Option<&str>) {
        match self {
            Self { s3: Some(S3 { credentials_secret, service_account_name, .. }), .. }
            | Self { gcs: Some(Gcs { credentials_secret, service_account_name, .. }), .. }
            | Self { azure: Some(Azure { credentials_secret, service_account_name, .. }), .. } => {
                (credentials_secret.as_deref(), service_account_name.as_deref())
            }
            _ => (None, None),
        }
    }

    /// Why no Job could use it.
    pub fn fault(&self) -> Option<&'static str> {
        let kinds = [self.s3.is_some(), self.gcs.is_some(), self.azure.is_some(), self.volume.is_some()];
        let lacks_login = self.login() == (None, None);
        match kinds {
            _ if kinds.iter().filter(|is_set| **is_set).count() != 1 => {
                Some("needs exactly one of s3, gcs, azure and volume")
            }
            [true, ..] if lacks_login => Some("needs s3.credentialsSecret or s3.serviceAccountName"),
            [_, true, ..] if lacks_login => Some("needs gcs.credentialsSecret or gcs.serviceAccountName"),
            [_, _, true, _] if lacks_login => Some("needs azure.credentialsSecret or azure.serviceAccountName"),
            _ if self.path().split('/').any(|part| part == "." || part == "..") => Some("has . or .. in its path"),
            _ => self.s3.as_ref().and_then(S3::fault_of_encryption),
        }
    }
}

impl S3 {
    fn fault_of_encryption(&self) -> Option<&'static str> {
        let Encryption { type_, kms_key_id, bucket_key } = self.encryption.as_ref()?;
        match type_ {
            EncryptionType::Kms => None,
            _ if kms_key_id.is_some() || bucket_key.is_some() => {
                Some("needs s3.encryption.type KMS for kmsKeyId and bucketKey")
            }
            EncryptionType::Aes256 => None,
            _ if self.credentials_secret.is_none() => Some("needs s3.credentialsSecret, which holds the customer key"),
            EncryptionType::CustomerKey => {
                let is_plain = self.endpoint.as_ref().is_some_and(|it| it.starts_with("http:"));
                is_plain.then_some("needs https in s3.endpoint, as each request carries the customer key")
            }
        }
    }
}

impl std::fmt::Display for Place {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        let path = self.path();
        match self {
            Self { s3: Some(s3), .. } => write!(f, "s3://{}/{path}", s3.bucket),
            Self { gcs: Some(gcs), .. } => write!(f, "gs://{}/{path}", gcs.bucket),
            Self { azure: Some(azure), .. } => write!(f, "azure://{}/{}/{path}", azure.account, azure.container),
            Self { volume: Some(volume), .. } => write!(f, "{path} on the volume {}", volume.claim_name),
            _ => f.write_str("nowhere"),
        }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    fn place(place: Value) -> Place {
        serde_json::from_value(place).unwrap()
    }

    #[test]
    fn every_kind_has_a_path_and_a_login() {
        let gcs = place(json!({"gcs": {"bucket": "b", "path": "/a/", "credentialsSecret": "s"}}));
        assert_eq!((gcs.join("c").to_string(), gcs.credentials_secret()), ("gs://b/a/c".into(), Some("s")));
        let azure = place(json!({"azure": {"account": "a", "container": "c", "serviceAccountName": "s"}}));
        assert_eq!((azure.join("d").to_string(), azure.service_account_name()), ("azure://a/c/d".into(), Some("s")));
        assert_eq!((gcs.fault(), azure.fault()), (None, None));
    }

    #[test]
    fn a_place_that_no_job_could_use_says_why() {
        let customer = json!({"type": "CustomerKey"});
        for (wrong, cause) in [
            (json!({"gcs": {"bucket": "b"}, "volume": {"claimName": "c"}}), "exactly one"),
            (json!({"gcs": {"bucket": "b"}}), "gcs.credentialsSecret"),
            (json!({"azure": {"account": "a", "container": "c"}}), "azure.credentialsSecret"),
            (
                json!({"s3": {"bucket": "b", "serviceAccountName": "s", "encryption": customer}}),
                "holds the customer key",
            ),
            (
                json!({"s3": {"bucket": "b", "credentialsSecret": "s", "endpoint": "http://a", "encryption": customer}}),
                "https",
            ),
            (
                json!({"s3": {"bucket": "b", "credentialsSecret": "s", "encryption": {"type": "AES256", "bucketKey": true}}}),
                "KMS",
            ),
        ] {
            assert!(place(wrong).fault().unwrap().contains(cause), "{cause}");
        }
    }
}
