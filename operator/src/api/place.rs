//! Where files are kept.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::rules;

#[derive(Clone, Debug, Default, Deserialize, JsonSchema, PartialEq, Serialize)]
#[schemars(extend("x-kubernetes-validations" = rules::one_of(&["s3", "volume"])))]
pub struct Place {
    /// In S3, or in a store that is compatible with it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub s3: Option<S3>,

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
    #[schemars(length(max = 512), pattern(r"^https?://[-.:\[\]a-zA-Z0-9]+(/[-._/a-zA-Z0-9]*)?$"))]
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
        let path = self.s3.as_ref().map(|it| &it.path).or(self.volume.as_ref().map(|it| &it.path));
        path.and_then(Option::as_deref).unwrap_or_default().trim_matches('/')
    }

    pub fn join(&self, folder: &str) -> Self {
        let (mut place, path) = (self.clone(), format!("{}/{folder}", self.path()));
        let paths = place.s3.iter_mut().map(|it| &mut it.path).chain(place.volume.iter_mut().map(|it| &mut it.path));
        paths.for_each(|it| *it = Some(path.trim_start_matches('/').to_owned()));
        place
    }

    /// Why no Job could use it.
    pub fn fault(&self) -> Option<&'static str> {
        let lacks_login = |s3: &S3| s3.credentials_secret.is_none() && s3.service_account_name.is_none();
        if self.s3.is_some() == self.volume.is_some() {
            Some("needs exactly one of s3 and volume")
        } else if self.s3.as_ref().is_some_and(lacks_login) {
            Some("needs s3.credentialsSecret or s3.serviceAccountName")
        } else {
            self.path().split('/').any(|part| part == "." || part == "..").then_some("has . or .. in its path")
        }
    }
}

impl std::fmt::Display for Place {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        match (&self.s3, &self.volume) {
            (Some(s3), _) => write!(f, "s3://{}/{}", s3.bucket, self.path()),
            (None, Some(volume)) => write!(f, "{} on the volume {}", self.path(), volume.claim_name),
            (None, None) => f.write_str("nowhere"),
        }
    }
}
