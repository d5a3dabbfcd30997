//! The pods: the server's, which meets the restricted Pod Security profile, and the two that vet a change to it.

use k8s_openapi::DeepMerge;
use serde_json::{Value, json};

use super::{
    Credential, Desired,
    config::{DATA_FOLDER, FILE, FOLDER, PASSWORD_FILE, TOKEN_FILE},
};
use crate::{
    api::RedshankSpec,
    manifest::{Kind, Manifest, without_nulls},
    names::{
        ADMIN_PORT, COMPONENT, CONTAINER, DEFAULT_IMAGE, HTTP_PORT, MANAGED_BY, Names, OPERATOR, RESP_PORT, REVISION,
        ROLE, with,
    },
};

pub const DATA_VOLUME: &str = "data";
pub const CONFIG_VOLUME: &str = "config";
/// The user and group of the images.
const USER: u32 = 65532;

pub fn template(names: &Names, spec: &RedshankSpec, image: &str, revision: &str) -> Value {
    // The role is in the template so that a pod which returns while the operator is down joins its Service.
    let labels = with(with(names.shard_selector(), ROLE, "primary"), MANAGED_BY, OPERATOR);
    let config = json!({"configMap": {"name": names.config()}});
    let mut volumes = vec![config_volume(config, &Credential::password(names, spec), &Credential::token(names))];
    volumes.extend(spec.storage.is_none().then(scratch_volume));
    let mut server = container(image);
    server["imagePullPolicy"] = json!(spec.image_pull_policy);
    server["resources"] = json!(spec.resources);
    let mut template = json!({
        "metadata": {
            "labels": labels,
            "annotations": {
                REVISION: revision,
                DEFAULT_IMAGE: spec.image.is_none().then_some(image),
                "kubectl.kubernetes.io/default-container": CONTAINER,
            },
        },
        "spec": {
            "automountServiceAccountToken": false,
            "enableServiceLinks": false,
            "terminationGracePeriodSeconds": 120,
            "imagePullSecrets": spec.image_pull_secrets,
            "securityContext": {
                "runAsNonRoot": true,
                "runAsUser": USER,
                "runAsGroup": USER,
                "fsGroup": USER,
                "fsGroupChangePolicy": "OnRootMismatch",
                "seccompProfile": {"type": "RuntimeDefault"},
            },
            "containers": [server],
            "volumes": volumes,
        },
    });
    if let Some(scheduling) = &spec.scheduling {
        template["spec"].merge_from(json!(scheduling));
    }
    without_nulls(template)
}

fn container(image: &str) -> Value {
    let probe = |path, period, failures| {
        json!({
            "httpGet": {"path": path, "port": "metrics"},
            "periodSeconds": period,
            "timeoutSeconds": 5,
            "failureThreshold": failures,
        })
    };
    json!({
        "name": CONTAINER,
        "image": image,
        "args": [format!("{FOLDER}/{FILE}")],
        "ports": [
            {"name": "redis", "containerPort": RESP_PORT},
            {"name": "metrics", "containerPort": HTTP_PORT},
            {"name": "admin", "containerPort": ADMIN_PORT},
        ],
        // The server is live while it loads, so no load is too long.
        "livenessProbe": probe("/livez", 10, 6),
        "readinessProbe": probe("/readyz", 2, 3),
        "terminationMessagePolicy": "FallbackToLogsOnError",
        "securityContext": {
            "allowPrivilegeEscalation": false,
            "readOnlyRootFilesystem": true,
            "capabilities": {"drop": ["ALL"]},
        },
        "volumeMounts": [
            {"name": CONFIG_VOLUME, "mountPath": FOLDER, "readOnly": true},
            {"name": DATA_VOLUME, "mountPath": DATA_FOLDER},
        ],
    })
}

fn config_volume(config: Value, password: &Credential, token: &Credential) -> Value {
    let secret = |credential: &Credential, path| json!({"secret": {"name": credential.source.name, "items": [{"key": credential.source.key, "path": path}]}});
    let sources = [config, secret(password, PASSWORD_FILE), secret(token, TOKEN_FILE)];
    json!({"name": CONFIG_VOLUME, "projected": {"defaultMode": 0o440, "sources": sources}})
}

fn scratch_volume() -> Value {
    json!({"name": DATA_VOLUME, "emptyDir": {}})
}

/// The pod that a StatefulSet would make, for a dry run. Admission judges pods, and lets any template through.
pub fn rehearsal(names: &Names, stateful_set: &Manifest) -> Manifest {
    let spec = &stateful_set.body["spec"];
    let mut pod = spec["template"].clone();
    if let (true, Some(volumes)) = (spec["volumeClaimTemplates"].is_array(), pod["spec"]["volumes"].as_array_mut()) {
        let claim = format!("{DATA_VOLUME}-{}", names.pod());
        volumes.push(json!({"name": DATA_VOLUME, "persistentVolumeClaim": {"claimName": claim}}));
    }
    Manifest::new(names, Kind::Pod, names.pod(), pod)
}

/// A small, empty server with the new image and configuration, on the real one's node. It shows that the image
/// works, and leaves it pulled. The configuration is not published yet, so it travels in an annotation.
pub fn trial(names: &Names, desired: &Desired, node: Option<&str>) -> Manifest {
    const CONFIG: &str = "redshank.io/config";
    let pod = &desired.stateful_set.body["spec"]["template"]["spec"];
    let mut server = container(&desired.image);
    server["imagePullPolicy"] = pod["containers"][0]["imagePullPolicy"].clone();
    server["resources"] = json!({"requests": {"cpu": "10m"}, "limits": {"cpu": "200m", "memory": "64Mi"}});
    let item = json!({"path": FILE, "fieldRef": {"fieldPath": format!("metadata.annotations['{CONFIG}']")}});
    let config = config_volume(json!({"downwardAPI": {"items": [item]}}), &desired.password, &desired.token);
    let body = json!({
        "metadata": {
            "labels": {COMPONENT: "trial"},
            "annotations": {REVISION: desired.revision, CONFIG: desired.config.text},
        },
        "spec": {
            "nodeName": node,
            "restartPolicy": "Never",
            "automountServiceAccountToken": false,
            "terminationGracePeriodSeconds": 0,
            "serviceAccountName": pod["serviceAccountName"],
            "imagePullSecrets": pod["imagePullSecrets"],
            "securityContext": pod["securityContext"],
            "tolerations": pod["tolerations"],
            "containers": [server],
            "volumes": [config, scratch_volume()],
        },
    });
    Manifest::new(names, Kind::Pod, names.trial_pod(), body)
}
