//! Merges a user's `podTemplate` over the operator's template. The API server does not check that field, so this does.

use k8s_openapi::{DeepMerge, api::core::v1::PodTemplateSpec};
use serde_json::{Map, Value, json};

use super::pod::{CONFIG_VOLUME, DATA_VOLUME};
use crate::{manifest::is_zero, names::CONTAINER, progress::Progress};

/// What the operator has to control in one kind of pod.
pub struct Reserved {
    pub container: &'static str,
    volumes: &'static [&'static str],
    /// Fields of that container, each with what to do about it.
    fields: &'static [(&'static str, &'static str)],
}

const MANAGED: &str = "is managed by the operator";

pub const MEMBER: Reserved = Reserved {
    container: CONTAINER,
    volumes: &[CONFIG_VOLUME, DATA_VOLUME],
    fields: &[
        ("image", "use spec.image"),
        ("resources", "use spec.resources"),
        ("command", "use spec.settings"),
        ("args", "use spec.settings"),
    ],
};

pub const JOB: Reserved = Reserved {
    container: "job",
    volumes: &[CONFIG_VOLUME, "files", "s3"],
    fields: &[("image", MANAGED), ("command", MANAGED), ("args", MANAGED)],
};

pub fn merge(
    template: Value,
    field: &str,
    patch: Option<&Map<String, Value>>,
    reserved: &Reserved,
) -> Result<Value, Progress> {
    let Some(patch) = patch else { return Ok(template) };
    let patch = Value::Object(patch.clone());
    let typed = parse(field, &patch)?;
    if let Some(path) = unknown_field(&patch, &json!(typed)) {
        return Err(Progress::invalid(&format!("{field}{path}"), "unknown field"));
    }
    if let Some((path, remedy)) = managed_field(&patch, &template, reserved) {
        return Err(Progress::invalid(&format!("{field}.{path}"), remedy));
    }
    let mut merged = parse(field, &template)?;
    merged.merge_from(typed);
    Ok(json!(merged))
}

/// Members know each other by the names of their pods, which these fields would take from them.
pub fn keep_host_name(field: &str, template: &Value) -> Result<(), Progress> {
    const FIELDS: [&str; 5] = ["hostname", "hostnameOverride", "subdomain", "setHostnameAsFQDN", "hostNetwork"];
    match FIELDS.iter().find(|name| !is_zero(&template["spec"][name])) {
        Some(name) => Err(Progress::invalid(&format!("{field}.spec.{name}"), "would change the member's host name")),
        None => Ok(()),
    }
}

fn parse(field: &str, template: &Value) -> Result<PodTemplateSpec, Progress> {
    serde_path_to_error::deserialize(template)
        .map_err(|error| Progress::invalid(&format!("{field}.{}", error.path()), error.inner()))
}

/// The path of a field that was written and that parsing dropped.
fn unknown_field(written: &Value, parsed: &Value) -> Option<String> {
    match written {
        Value::Object(fields) => fields.iter().find_map(|(name, field)| match parsed.get(name) {
            None if !is_zero(field) => Some(format!(".{name}")),
            None => None,
            Some(parsed) => unknown_field(field, parsed).map(|rest| format!(".{name}{rest}")),
        }),
        Value::Array(items) => items
            .iter()
            .enumerate()
            .find_map(|(index, item)| unknown_field(item, &parsed[index]).map(|rest| format!("[{index}]{rest}"))),
        _ => None,
    }
}

/// The path of a field that the operator has to control, and what to do about it.
fn managed_field(patch: &Value, template: &Value, reserved: &Reserved) -> Option<(String, &'static str)> {
    for (group, entries) in patch["metadata"].as_object().into_iter().flatten() {
        if group != "labels" && group != "annotations" {
            return Some((format!("metadata.{group}"), "only labels and annotations can be set"));
        }
        let taken = |key: &&String| {
            key.starts_with("redshank.io/") || (group == "labels" && template["metadata"][group].get(key).is_some())
        };
        if let Some(key) = entries.as_object().and_then(|entries| entries.keys().find(taken)) {
            return Some((format!("metadata.{group}[{key}]"), MANAGED));
        }
    }
    if let Some(field) = ["restartPolicy", "activeDeadlineSeconds"].iter().find(|field| !patch["spec"][field].is_null())
    {
        return Some((format!("spec.{field}"), MANAGED));
    }
    if let Some(volume) = reserved.volumes.iter().find(|name| named(&patch["spec"]["volumes"], name).is_some()) {
        return Some((format!("spec.volumes[{volume}]"), MANAGED));
    }
    let name = reserved.container;
    let server = named(&patch["spec"]["containers"], name)?;
    let mounts = |container: &Value| {
        let mounts = container["volumeMounts"].as_array().into_iter().flatten();
        mounts.map(|mount| mount["mountPath"].clone()).collect::<Vec<_>>()
    };
    if mounts(&template["spec"]["containers"][0]).iter().any(|path| mounts(server).contains(path)) {
        return Some((format!("spec.containers[{name}].volumeMounts"), "cannot replace the operator's mounts"));
    }
    let &(field, remedy) = reserved.fields.iter().find(|(field, _)| !server[field].is_null())?;
    Some((format!("spec.containers[{name}].{field}"), remedy))
}

fn named<'a>(list: &'a Value, name: &str) -> Option<&'a Value> {
    list.as_array()?.iter().find(|item| item["name"] == name)
}
