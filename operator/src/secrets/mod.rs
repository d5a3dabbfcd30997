//! Secrets as the operator has read them, and the ones that it writes. None shows a value in debug output.

pub mod certificates;
pub mod lookout;
pub mod users;

use std::{collections::BTreeMap, fmt};

use k8s_openapi::{ByteString, api::core::v1::Secret, apimachinery::pkg::apis::meta::v1::ObjectMeta};
use serde_json::json;

use crate::{
    api::SecretKey,
    manifest::{Kind, Manifest},
    names::{KEYS, Names, annotation},
};

pub const CERTIFICATE: &str = "tls.crt";
pub const PRIVATE_KEY: &str = "tls.key";
pub const AUTHORITIES: &str = "ca.crt";
pub const TLS_FILES: [&str; 3] = [CERTIFICATE, PRIVATE_KEY, AUTHORITIES];
/// The operator's certificate and its key, where the user's would not do among the members.
pub const MEMBER_FILES: [&str; 2] = ["member.crt", "member.key"];
/// The user's authorities alone, where `ca.crt` has the operator's too. It is blank if there are none.
pub const CLIENT_AUTHORITIES: &str = "client-ca.crt";

/// Something that holds a password.
#[derive(Clone, PartialEq)]
pub struct Hidden<T>(pub T);

impl<T> fmt::Debug for Hidden<T> {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("(hidden)")
    }
}

/// The data of a Secret.
#[derive(Clone, Default, PartialEq)]
pub struct Values(BTreeMap<String, Vec<u8>>);

impl fmt::Debug for Values {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.debug_set().entries(self.0.keys()).finish()
    }
}

impl Values {
    pub fn with(mut self, key: &str, value: impl Into<Vec<u8>>) -> Self {
        self.0.insert(key.to_owned(), value.into());
        self
    }

    /// A blank value does not count, since an empty password would let everyone in.
    pub fn get(&self, key: &str) -> Option<&[u8]> {
        self.0.get(key).map(Vec::as_slice).filter(|value| !value.trim_ascii().is_empty())
    }

    /// Adds those of these keys that `source` has.
    pub fn with_those_of(mut self, source: &Self, keys: impl IntoIterator<Item = &'static str>) -> Self {
        self.0.extend(keys.into_iter().filter_map(|key| Some((key.to_owned(), source.0.get(key)?.clone()))));
        self
    }

    fn keys(&self) -> String {
        Vec::from_iter(self.0.keys().map(String::as_str)).join(" ")
    }

    pub fn manifest(&self, names: &Names, name: &str) -> Manifest {
        let data: BTreeMap<_, _> = self.0.iter().map(|(key, value)| (key, ByteString(value.clone()))).collect();
        Manifest::new(
            names,
            Kind::Secret,
            name.to_owned(),
            json!({"metadata": {"annotations": {KEYS: self.keys()}}, "data": data}),
        )
    }
}

/// By name. One that does not exist is absent.
#[derive(Clone, Debug, Default)]
pub struct Secrets(pub BTreeMap<String, (ObjectMeta, Values)>);

impl Secrets {
    pub fn insert(&mut self, Secret { metadata, data, .. }: Secret) {
        let values = Values(data.into_iter().flatten().map(|(key, value)| (key, value.0)).collect());
        self.0.insert(metadata.name.clone().unwrap_or_default(), (metadata, values));
    }

    pub fn metadata(&self, name: &str) -> Option<&ObjectMeta> {
        self.0.get(name).map(|(metadata, _)| metadata)
    }

    pub fn values(&self, name: &str) -> Option<&Values> {
        self.0.get(name).map(|(_, values)| values)
    }

    /// Whether applying these values would change nothing. Keys that somebody else has added stay in any case.
    pub fn holds(&self, name: &str, values: &Values) -> bool {
        self.0.get(name).is_some_and(|(metadata, live)| {
            let has_them = values.0.iter().all(|(key, value)| live.0.get(key) == Some(value));
            has_them && (live.0.len() == values.0.len() || annotation(metadata, KEYS) == Some(&values.keys()))
        })
    }

    pub fn get(&self, name: &str, key: &str) -> Option<&[u8]> {
        self.values(name)?.get(key)
    }

    /// Without one final newline, which `echo` and editors add.
    pub fn password(&self, source: &SecretKey) -> Option<&[u8]> {
        let value = self.get(&source.name, &source.key)?;
        value.strip_suffix(b"\r\n").or(value.strip_suffix(b"\n")).or(Some(value))
    }
}
