//! The spec as a backup or an archive records it, where more people can read it than the resource.
//!
//! References to Secrets stay. Free text in which people put passwords does not, and is named in [`OMITTED`], so that
//! whoever restores can be told what is missing.

use serde_json::{Value, json};

use super::{RedshankSpec, rules::is_reserved_setting};
use crate::manifest::without_nulls;

/// The one field of a recorded spec that a spec does not have: the paths of what was left out, if anything was.
pub const OMITTED: &str = "omitted";

const TEMPLATES: [&str; 3] = ["/podTemplate", "/jobPodTemplate", "/sentinel/podTemplate"];
const ANNOTATED: [&str; 3] = ["/inheritedMetadata", "/service", "/externalAccess"];
/// Fields of a container, at any depth, that hold free text. `value` is that of a variable or of a probe's header.
const FREE_TEXT: [&str; 3] = ["args", "command", "value"];

/// The spec without its secrets, and without `restore`, which says nothing of the deployment.
pub fn without_secrets(spec: &RedshankSpec) -> Value {
    let mut record =
        Record { spec: without_nulls(json!(RedshankSpec { restore: None, ..spec.clone() })), omitted: Vec::new() };
    record.drop_fields("/settings", |name, _| is_reserved_setting(name) || name == "rename-command");
    // The API server refuses these, unless its CRD is older than the rule.
    record.drop_items("/auth/users", |user| {
        user["rules"].as_str().unwrap_or_default().split(' ').any(|rule| rule.starts_with(['>', '<', '#', '!']))
    });
    for owner in ANNOTATED.map(String::from).into_iter().chain(TEMPLATES.map(|it| format!("{it}/metadata"))) {
        record.drop_fields(&owner, |name, _| name == "annotations");
    }
    for template in TEMPLATES {
        record.clean_containers(&format!("{template}/spec/containers"));
        record.clean_containers(&format!("{template}/spec/initContainers"));
    }
    if !record.omitted.is_empty() {
        record.spec[OMITTED] = json!(record.omitted);
    }
    record.spec
}

fn has_free_text(value: &Value) -> bool {
    match value {
        Value::Object(fields) => fields.iter().any(|(name, it)| FREE_TEXT.contains(&&**name) || has_free_text(it)),
        Value::Array(items) => items.iter().any(has_free_text),
        _ => false,
    }
}

struct Record {
    spec: Value,
    omitted: Vec<String>,
}

impl Record {
    fn clean_containers(&mut self, pointer: &str) {
        // One with an image is the user's own, and would not work with a part missing.
        self.drop_items(pointer, |container| container.get("image").is_some() && has_free_text(container));
        for index in 0..self.spec.pointer(pointer).and_then(Value::as_array).map_or(0, Vec::len) {
            self.drop_items(&format!("{pointer}/{index}/env"), has_free_text);
            self.drop_fields(&format!("{pointer}/{index}"), |name, it| FREE_TEXT.contains(&name) || has_free_text(it));
        }
    }

    /// As in `spec.podTemplate.spec.containers[server].env`.
    fn path(&self, pointer: &str) -> String {
        let (mut path, mut at) = ("spec".to_owned(), &self.spec);
        for part in pointer.split('/').skip(1) {
            at = part.parse::<usize>().map_or(&at[part], |index| &at[index]);
            path += &part.parse::<usize>().map_or(format!(".{part}"), |_| subscript(at));
        }
        path
    }

    fn drop_fields(&mut self, pointer: &str, is_unsafe: impl Fn(&str, &Value) -> bool) {
        let path = self.path(pointer);
        let Some(Value::Object(fields)) = self.spec.pointer_mut(pointer) else { return };
        self.omitted
            .extend(fields.iter().filter(|(name, it)| is_unsafe(name, it)).map(|it| format!("{path}.{}", it.0)));
        fields.retain(|name, field| !is_unsafe(name, field));
    }

    fn drop_items(&mut self, pointer: &str, is_unsafe: impl Fn(&Value) -> bool) {
        let path = self.path(pointer);
        let Some(Value::Array(items)) = self.spec.pointer_mut(pointer) else { return };
        self.omitted.extend(items.iter().filter(|it| is_unsafe(it)).map(|it| format!("{path}{}", subscript(it))));
        items.retain(|item| !is_unsafe(item));
    }
}

fn subscript(item: &Value) -> String {
    format!("[{}]", item["name"].as_str().unwrap_or_default())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn recorded(spec: Value) -> Value {
        without_secrets(&serde_json::from_value(spec).unwrap())
    }

    #[test]
    fn tls_users_limits_and_references_to_secrets_are_kept() {
        let spec = json!({
            "topology": "Sentinel", "tls": {"secretName": "public"}, "resources": {"limits": {"memory": "1Gi"}},
            "auth": {"users": [{"name": "app", "rules": "~a:* +@read", "passwordSecret": {"name": "a", "key": "b"}}]},
            "settings": {"maxmemory-policy": "allkeys-lru"},
        });
        let mut restored = spec.clone();
        restored["restore"] = json!({"backup": "monday"});
        assert_eq!(recorded(restored), spec);
    }

    #[test]
    fn free_text_is_left_out_and_named() {
        let reference = json!({"name": "KEPT", "valueFrom": {"secretKeyRef": {"name": "a", "key": "b"}}});
        let server = json!({
            "name": "server", "env": [{"name": "TOKEN", "value": "hunter2"}, reference],
            "lifecycle": {"preStop": {"exec": {"command": ["notify", "hunter2"]}}},
        });
        let exporter = json!({"name": "exporter", "image": "exporter", "args": ["--password=hunter2"]});
        let record = recorded(json!({
            "settings": {"masterauth": "hunter2", "rename-command": "FLUSHALL hunter2"},
            "auth": {"users": [{"name": "old", "rules": "on >hunter2", "passwordSecret": {"name": "a"}}]},
            "inheritedMetadata": {"labels": {"team": "shop"}, "annotations": {"check": "hunter2"}},
            "podTemplate": {"metadata": {"annotations": {"a": "hunter2"}}, "spec": {"containers": [exporter, server]}},
            "sentinel": {"podTemplate": {"spec": {"initContainers": [exporter]}}},
            "jobPodTemplate": {"spec": {"containers": [{"name": "job", "env": [{"name": "PROXY", "value": "hunter2"}]}]}},
        }));
        assert!(!record.to_string().contains("hunter2"), "{record}");
        assert_eq!(record["podTemplate"]["spec"]["containers"], json!([{"name": "server", "env": [reference]}]));
        let omitted = [
            "spec.settings.masterauth",
            "spec.settings.rename-command",
            "spec.auth.users[old]",
            "spec.inheritedMetadata.annotations",
            "spec.podTemplate.metadata.annotations",
            "spec.podTemplate.spec.containers[exporter]",
            "spec.podTemplate.spec.containers[server].env[TOKEN]",
            "spec.podTemplate.spec.containers[server].lifecycle",
            "spec.jobPodTemplate.spec.containers[job].env[PROXY]",
            "spec.sentinel.podTemplate.spec.initContainers[exporter]",
        ];
        assert_eq!(record[OMITTED], json!(omitted));
        assert!(serde_json::from_value::<RedshankSpec>(record).is_ok());
    }
}
