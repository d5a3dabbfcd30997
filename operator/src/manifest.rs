//! An object as the operator wants it, and whether the live one already agrees.

use k8s_openapi::api::{
    apps::v1::StatefulSet,
    batch::v1::Job,
    core::v1::{ConfigMap, PersistentVolumeClaim, Pod, Secret, Service},
    networking::v1::NetworkPolicy,
    policy::v1::PodDisruptionBudget,
};
use kube::{
    Api, Client,
    api::{ApiResource, DynamicObject, TypeMeta},
};
use ring::digest::{SHA256, digest as sha256};
use serde_json::{Value, json};

use crate::{names::Names, quantity};

/// A digest of the manifest. It shows that a field was dropped, which comparing fields cannot.
const DIGEST: &str = "redshank.io/digest";

/// The names of the variants are Kubernetes kinds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    ConfigMap,
    Job,
    NetworkPolicy,
    PersistentVolumeClaim,
    Pod,
    PodDisruptionBudget,
    Secret,
    Service,
    StatefulSet,
}

impl Kind {
    fn resource(self) -> ApiResource {
        match self {
            Self::ConfigMap => ApiResource::erase::<ConfigMap>(&()),
            Self::Job => ApiResource::erase::<Job>(&()),
            Self::NetworkPolicy => ApiResource::erase::<NetworkPolicy>(&()),
            Self::PersistentVolumeClaim => ApiResource::erase::<PersistentVolumeClaim>(&()),
            Self::Pod => ApiResource::erase::<Pod>(&()),
            Self::PodDisruptionBudget => ApiResource::erase::<PodDisruptionBudget>(&()),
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
    /// An object that the resource owns. `body` has its `spec` or `data`, and any metadata beyond the usual.
    pub fn new(names: &Names, kind: Kind, name: String, body: Value) -> Self {
        let resource = kind.resource();
        let mut whole =
            json!({"apiVersion": resource.api_version, "kind": resource.kind, "metadata": names.metadata(&name)});
        k8s_openapi::DeepMerge::merge_from(&mut whole, without_nulls(body));
        if kind != Kind::Secret {
            whole["metadata"]["annotations"][DIGEST] = digest(whole.clone()).into();
        }
        Self { kind, name, body: whole }
    }

    /// Whether applying this would leave `live` as it is.
    pub fn is_met_by(&self, live: &Value) -> bool {
        contains(live, &self.body)
    }
}

/// Whether `live` has all that `wanted` has, allowing for the API server's defaults and its way of writing values.
fn contains(live: &Value, wanted: &Value) -> bool {
    match (live, wanted) {
        (_, Value::Object(fields)) => fields.iter().all(|(name, field)| contains(&live[name], field)),
        (Value::Array(live), Value::Array(items)) => items.iter().all(|item| live.iter().any(|it| contains(it, item))),
        (Value::String(live), Value::String(wanted)) => {
            live == wanted || quantity::parse(live).is_some_and(|live| Some(live) == quantity::parse(wanted))
        }
        (Value::Null, _) => is_zero(wanted),
        _ => live == wanted,
    }
}

/// The values that Kubernetes leaves out when it writes an object.
pub fn is_zero(value: &Value) -> bool {
    [Value::Null, json!(false), json!(0), json!(""), json!([]), json!({})].contains(value)
}

pub fn without_nulls(value: Value) -> Value {
    match value {
        Value::Object(fields) => {
            fields.into_iter().filter(|(_, field)| !field.is_null()).map(|(k, v)| (k, without_nulls(v))).collect()
        }
        Value::Array(items) => items.into_iter().map(without_nulls).collect(),
        other => other,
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
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixtures::names;

    fn service(spec: Value) -> Manifest {
        Manifest::new(&names(), Kind::Service, "cache".to_owned(), json!({"spec": spec}))
    }

    #[test]
    fn defaults_and_rewritten_values_are_no_drift() {
        let wanted = service(json!({"ports": [{"port": 1}], "memory": "1024Mi", "off": false}));
        let mut live = wanted.body.clone();
        live["spec"] = json!({"ports": [{"port": 1, "protocol": "TCP"}], "memory": "1Gi", "type": "ClusterIP"});
        assert!(wanted.is_met_by(&live));
    }

    #[test]
    fn an_edited_field_is_drift() {
        let wanted = service(json!({"ports": [{"port": 1}]}));
        let mut live = wanted.body.clone();
        live["spec"]["ports"][0]["port"] = json!(2);
        assert!(!wanted.is_met_by(&live));
    }

    #[test]
    fn a_field_that_is_no_longer_wanted_is_drift() {
        assert!(!service(json!({"a": 1})).is_met_by(&service(json!({"a": 1, "b": 2})).body));
    }
}
