//! Turns a spec into Kubernetes objects. Pure.

pub mod config;
mod overrides;
mod pod;
#[cfg(test)]
mod tests;

use serde_json::{Value, json};

pub use pod::{rehearsal, trial};

use crate::{
    api::{RedshankSpec, SecretKey},
    manifest::{Kind, Manifest, digest},
    names::{HTTP_PORT, Names, RESP_PORT},
    progress::Progress,
    quantity,
};

const MIN_MEMORY: u64 = 32 << 20;

/// All that follows from a valid spec.
#[derive(Clone, Debug)]
pub struct Desired {
    pub image: String,
    pub image_is_default: bool,
    /// A pod with another revision has to be replaced.
    pub revision: String,
    pub config: config::Config,
    pub memory_limit: Option<u64>,
    /// Whether the data is meant to outlive the pod.
    pub persistent: bool,
    pub password: Credential,
    pub token: Credential,
    pub config_map: Manifest,
    pub stateful_set: Manifest,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Credential {
    pub source: SecretKey,
    /// Whether the operator makes the Secret, as opposed to the user.
    pub generated: bool,
}

impl Credential {
    pub fn password(names: &Names, spec: &RedshankSpec) -> Self {
        match spec.auth.as_ref().and_then(|auth| auth.password_secret.clone()) {
            Some(source) => Self { source, generated: false },
            None => Self { source: SecretKey { name: names.auth_secret(), key: "password".into() }, generated: true },
        }
    }

    pub fn token(names: &Names) -> Self {
        Self { source: SecretKey { name: names.admin_secret(), key: "token".into() }, generated: true }
    }
}

/// Builds the objects that depend on the spec, or says which field is wrong.
pub fn desired(names: &Names, spec: &RedshankSpec, default_image: &str) -> Result<Desired, Progress> {
    let image = spec.image.as_deref().unwrap_or(default_image);
    let memory_limit = memory_limit(spec)?;
    let config = config::render(spec, memory_limit)?;
    let revision = revision(spec, image);
    let template = overrides::merge(pod::template(names, spec, image, &revision), spec)?;
    let data = json!({"data": {config::FILE: config.text}});
    Ok(Desired {
        image: image.to_owned(),
        image_is_default: spec.image.is_none(),
        revision,
        memory_limit,
        persistent: is_persistent(spec),
        password: Credential::password(names, spec),
        token: Credential::token(names),
        config_map: Manifest::new(names, Kind::ConfigMap, names.config(), data),
        stateful_set: stateful_set(names, spec, template),
        config,
    })
}

/// Digests what the user asked for, never what is built from it: an operator that builds pods differently must still
/// find the running ones up to date. A field that is not set adds nothing, so fields can be added.
fn revision(spec: &RedshankSpec, image: &str) -> String {
    digest(json!({
        "image": image,
        "imagePullPolicy": spec.image_pull_policy,
        "imagePullSecrets": spec.image_pull_secrets,
        "resources": spec.resources,
        "auth": spec.auth,
        "settings": spec.settings,
        "scheduling": spec.scheduling,
        "podTemplate": spec.pod_template,
    }))
}

fn is_persistent(spec: &RedshankSpec) -> bool {
    let saves = config::setting(spec, "save").is_none_or(|save| !save.is_empty());
    let logs = config::setting(spec, "appendonly").is_some_and(|value| value.eq_ignore_ascii_case("yes"));
    spec.storage.is_some() && (saves || logs)
}

fn memory_limit(spec: &RedshankSpec) -> Result<Option<u64>, Progress> {
    let Some(limit) = spec.resources.as_ref().and_then(|resources| resources.limits.as_ref()?.get("memory")) else {
        return Ok(None);
    };
    match quantity::parse(&limit.0).map(|bytes| bytes as u64) {
        Some(bytes) if bytes >= MIN_MEMORY => Ok(Some(bytes)),
        _ => Err(Progress::invalid("spec.resources.limits.memory", format_args!("{} is less than 32Mi", limit.0))),
    }
}

fn stateful_set(names: &Names, spec: &RedshankSpec, template: Value) -> Manifest {
    let claims = spec.storage.as_ref().map(|storage| {
        json!([{
            "metadata": {"name": pod::DATA_VOLUME},
            "spec": {
                "accessModes": ["ReadWriteOnce"],
                "storageClassName": storage.storage_class_name,
                "resources": {"requests": {"storage": storage.size}},
            },
        }])
    });
    let body = json!({"spec": {
        "replicas": 1,
        "serviceName": names.members(),
        "selector": {"matchLabels": names.shard_selector()},
        "podManagementPolicy": "Parallel",
        "updateStrategy": {"type": "OnDelete"},
        "persistentVolumeClaimRetentionPolicy": {"whenDeleted": "Retain", "whenScaled": "Retain"},
        "template": template,
        "volumeClaimTemplates": claims,
    }});
    Manifest::new(names, Kind::StatefulSet, names.shard(), body)
}

/// The objects that follow from the name alone, and so are kept up even while the spec is refused.
pub fn fixed(names: &Names) -> [Manifest; 3] {
    let resp = json!({"name": "redis", "port": RESP_PORT, "targetPort": "redis", "appProtocol": "redis"});
    let metrics = json!({"name": "metrics", "port": HTTP_PORT, "targetPort": "metrics", "appProtocol": "http"});
    let primary = json!({"spec": {"selector": names.primary_selector(), "ports": [resp]}});
    let members = json!({"spec": {
        "clusterIP": "None",
        "publishNotReadyAddresses": true,
        "selector": names.server_selector(),
        "ports": [resp, metrics],
    }});
    // One pod may always go, so a drain is never blocked by a shard of one or by a broken pod.
    let budget = json!({"spec": {
        "maxUnavailable": 1,
        "unhealthyPodEvictionPolicy": "AlwaysAllow",
        "selector": {"matchLabels": names.shard_selector()},
    }});
    [
        Manifest::new(names, Kind::Service, names.name.clone(), primary),
        Manifest::new(names, Kind::Service, names.members(), members),
        Manifest::new(names, Kind::PodDisruptionBudget, names.shard(), budget),
    ]
}

pub fn secret(names: &Names, source: &SecretKey, value: &str) -> Manifest {
    Manifest::new(names, Kind::Secret, source.name.clone(), json!({"stringData": {&source.key: value}}))
}
