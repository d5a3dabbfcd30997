//! An object as the operator wants it.

use k8s_openapi::{
    DeepMerge,
    api::{
        apps::v1::{Deployment, StatefulSet},
        batch::v1::Job,
        core::v1::{ConfigMap, PersistentVolumeClaim, Pod, Secret, Service},
        networking::v1::NetworkPolicy,
        policy::v1::PodDisruptionBudget,
    },
};
use kube::{
    Api, Client,
    api::{ApiResource, DynamicObject, TypeMeta},
};
use ring::digest::{SHA256, digest as sha256};
use serde::Serialize;
use serde_json::{Value, json};

use crate::{api::RedshankBackup, names::Names};

/// A digest of the manifest that was last applied.
pub const DIGEST: &str = "redshank.io/digest";

/// The names of the variants are Kubernetes kinds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    ConfigMap,
    Deployment,
    Job,
    NetworkPolicy,
    PersistentVolumeClaim,
    Pod,
    PodDisruptionBudget,
    RedshankBackup,
    Secret,
    Service,
    StatefulSet,
}

impl Kind {
    fn resource(self) -> ApiResource {
        match self {
            Self::ConfigMap => ApiResource::erase::<ConfigMap>(&()),
            Self::Deployment => ApiResource::erase::<Deployment>(&()),
            Self::Job => ApiResource::erase::<Job>(&()),
            Self::NetworkPolicy => ApiResource::erase::<NetworkPolicy>(&()),
            Self::PersistentVolumeClaim => ApiResource::erase::<PersistentVolumeClaim>(&()),
            Self::Pod => ApiResource::erase::<Pod>(&()),
            Self::PodDisruptionBudget => ApiResource::erase::<PodDisruptionBudget>(&()),
            Self::RedshankBackup => ApiResource::erase::<RedshankBackup>(&()),
            Self::Secret => ApiResource::erase::<Secret>(&()),
            Self::Service => ApiResource::erase::<Service>(&()),
            Self::StatefulSet => ApiResource::erase::<StatefulSet>(&()),
        }
    }

    /// The items of a list come without it.
    pub fn type_meta(self) -> TypeMeta {
        let ApiResource { api_version, kind, .. } = self.resource();
        TypeMeta { api_version, kind }
    }

    pub fn api(self, client: &Client, names: &Names) -> Api<DynamicObject> {
        Api::namespaced_with(client.clone(), &names.namespace, &self.resource())
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Manifest {
    pub kind: Kind,
    pub name: String,
    pub body: Value,
}

impl Manifest {
    /// An object that the resource owns. `object` has its `spec` or `data`, and any metadata beyond the usual.
    pub fn new(names: &Names, kind: Kind, name: String, object: impl Serialize) -> Self {
        let (resource, mut body) = (kind.resource(), json!(object));
        drop_nulls(&mut body);
        let mut metadata = json!(names.metadata(&name));
        if kind == Kind::Secret {
            metadata.merge_from(json!(names.inherited.clone().stamped().metadata()));
        }
        body.get_mut("metadata").map(Value::take).into_iter().for_each(|own| metadata.merge_from(own));
        (body["apiVersion"], body["kind"], body["metadata"]) =
            (resource.api_version.into(), resource.kind.into(), metadata);
        if kind != Kind::Secret {
            let text = serde_json::to_vec(&body).unwrap_or_default();
            body["metadata"]["annotations"][DIGEST] = text_digest(text)[..16].into();
        }
        Self { kind, name, body }
    }

    pub fn key(&self) -> (Kind, String) {
        (self.kind, self.name.clone())
    }

    /// A Secret has none, as it would help to guess the values.
    pub fn digest(&self) -> Option<&str> {
        self.body["metadata"]["annotations"][DIGEST].as_str()
    }
}

/// The values that Kubernetes leaves out when it writes an object.
pub fn is_zero(value: &Value) -> bool {
    [Value::Null, json!(false), json!(0), json!(""), json!([]), json!({})].contains(value)
}

pub fn without_nulls(mut value: Value) -> Value {
    drop_nulls(&mut value);
    value
}

fn drop_nulls(value: &mut Value) {
    match value {
        Value::Object(fields) => {
            fields.retain(|_, field| !field.is_null());
            fields.values_mut().for_each(drop_nulls);
        }
        Value::Array(items) => items.iter_mut().for_each(drop_nulls),
        _ => {}
    }
}

/// A short digest that ignores the order of fields and those that are not set.
pub fn digest(value: Value) -> String {
    let mut value = without_nulls(value);
    value.sort_all_objects();
    text_digest(value.to_string())[..16].to_owned()
}

/// The digest by which a server names a file or a password.
pub fn text_digest(text: impl AsRef<[u8]>) -> String {
    hex(sha256(&SHA256, text.as_ref()).as_ref())
}

pub fn hex(bytes: &[u8]) -> String {
    bytes
        .iter()
        .flat_map(|byte| [byte >> 4, byte & 15])
        .filter_map(|digit| char::from_digit(digit.into(), 16))
        .collect()
}
