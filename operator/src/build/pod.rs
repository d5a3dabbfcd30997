//! The pods: a member's, which meets the restricted Pod Security profile, and the two that vet a change to it.

use k8s_openapi::DeepMerge;
use serde_json::{Value, json};

use super::{
    Credential, Desired, Revision,
    config::{self, DATA_FOLDER, FOLDER, TOKEN_FILE},
};
use crate::{
    api::{Durability, RedshankSpec, Topology},
    manifest::{Kind, Manifest, without_nulls},
    names::{
        ADMIN_PORT, BUS_PORT, COMPONENT, CONTAINER, DEFAULT_IMAGE, HTTP_PORT, MANAGED_BY, Names, OPERATOR,
        POD_REVISION, REVISION, ROLE, Set, with,
    },
    secrets::{AUTHORITIES, CERTIFICATE, PRIVATE_KEY, users},
};

pub const DATA_VOLUME: &str = "data";
pub const CONFIG_VOLUME: &str = "config";
/// The user and group of the images.
const USER: u32 = 65532;

pub fn template(names: &Names, spec: &RedshankSpec, set: Set, image: &str, revision: &Revision) -> Value {
    let is_sentinel = set == Set::Sentinels;
    let mut labels = with(names.set_selector(set), MANAGED_BY, OPERATOR);
    // A role that cannot change is in the template, so that a pod which returns while the operator is down has it.
    if is_sentinel || spec.topology == Topology::Standalone {
        labels = with(labels, ROLE, if is_sentinel { "sentinel" } else { "primary" });
    }
    let config = json!({"configMap": {"name": names.config()}});
    let mut volumes = vec![config_volume(names, set, config, spec.tls.is_some())];
    volumes.extend((is_sentinel || spec.storage.is_none()).then(scratch_volume));
    let mut server = container(set, image);
    if let (Topology::Cluster, Some(ports)) = (spec.topology, server["ports"].as_array_mut()) {
        ports.push(json!({"name": "bus", "containerPort": BUS_PORT}));
    }
    server["imagePullPolicy"] = json!(spec.image_pull_policy);
    server["resources"] = if is_sentinel { sentinel_resources(spec) } else { json!(spec.resources) };
    let has_quorum =
        !is_sentinel && spec.topology != Topology::Standalone && spec.durability == Some(Durability::Quorum);
    let mut template = json!({
        "metadata": {
            "labels": labels,
            "annotations": {
                REVISION: revision.whole,
                POD_REVISION: revision.pod,
                DEFAULT_IMAGE: spec.image.is_none().then_some(image),
                "kubectl.kubernetes.io/default-container": CONTAINER,
            },
        },
        "spec": {
            "automountServiceAccountToken": false,
            "enableServiceLinks": false,
            "terminationGracePeriodSeconds": if is_sentinel { 10 } else { 120 },
            "affinity": (spec.topology != Topology::Standalone).then(|| spread(names, spec, set)),
            "topologySpreadConstraints": has_quorum.then(|| spread_quorum(names, spec, set)),
            "imagePullSecrets": spec.image_pull_secrets,
            "securityContext": pod_security(),
            "containers": [server],
            "volumes": volumes,
        },
    });
    if let Some(scheduling) = &spec.scheduling {
        template["spec"].merge_from(without_nulls(json!(scheduling)));
    }
    without_nulls(template)
}

fn sentinel_resources(spec: &RedshankSpec) -> Value {
    match spec.sentinel.as_ref().and_then(|sentinel| sentinel.resources.as_ref()) {
        Some(resources) => json!(resources),
        None => json!({"requests": {"cpu": "10m", "memory": "32Mi"}, "limits": {"memory": "128Mi"}}),
    }
}

/// Keeps a set's pods on different nodes and in different zones where there are enough. Topology spread constraints
/// would not do: with one for zones, the scheduler ignores the one for nodes on a node that has no zone.
fn spread(names: &Names, spec: &RedshankSpec, set: Set) -> Value {
    const PLACES: [&str; 2] = ["kubernetes.io/hostname", "topology.kubernetes.io/zone"];
    const POD_INDEX: &str = "apps.kubernetes.io/pod-index";
    let apart = |key, weight| {
        let selector = json!({"matchLabels": names.set_selector(set)});
        json!({"weight": weight, "podAffinityTerm": {"topologyKey": key, "labelSelector": selector}})
    };
    let mut terms = Vec::from(PLACES.map(|key| apart(key, 100)));
    if spec.topology == Topology::Cluster {
        // The first pod of each shard starts as its primary, and the primaries are the voters.
        terms.extend(PLACES.map(|key| {
            let selector = json!({"matchLabels": names.server_selector()});
            let term = json!({"topologyKey": key, "labelSelector": selector, "matchLabelKeys": [POD_INDEX]});
            json!({"weight": 20, "podAffinityTerm": term})
        }));
    }
    json!({"podAntiAffinity": {"preferredDuringSchedulingIgnoredDuringExecution": terms}})
}

/// Two copies in one node's memory are lost together, so a pod with no disk shares a node only when every node that it
/// could use has one already. A pod with a volume may be tied to its node, and the same rule could strand it.
fn spread_quorum(names: &Names, spec: &RedshankSpec, set: Set) -> Value {
    json!([{
        "topologyKey": "kubernetes.io/hostname",
        "maxSkew": 1,
        "whenUnsatisfiable": if spec.storage.is_some() { "ScheduleAnyway" } else { "DoNotSchedule" },
        // Otherwise a control plane, or a node that is drained or dead, would pass for an empty one.
        "nodeTaintsPolicy": "Honor",
        "labelSelector": {"matchLabels": names.set_selector(set)},
    }])
}

fn container(set: Set, image: &str) -> Value {
    let mut args = vec![format!("{FOLDER}/{}", config::file(set))];
    args.extend((set == Set::Sentinels).then(|| "--sentinel".to_owned()));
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
        "args": args,
        "ports": [
            {"name": "redis", "containerPort": set.port()},
            {"name": "metrics", "containerPort": HTTP_PORT},
            {"name": "admin", "containerPort": ADMIN_PORT},
        ],
        // The server is live while it loads, so no load is too long.
        "livenessProbe": probe("/livez", 10, 6),
        "readinessProbe": probe("/readyz", 2, 3),
        "terminationMessagePolicy": "FallbackToLogsOnError",
        "securityContext": container_security(),
        "volumeMounts": [
            {"name": CONFIG_VOLUME, "mountPath": FOLDER, "readOnly": true},
            {"name": DATA_VOLUME, "mountPath": DATA_FOLDER},
        ],
    })
}

fn config_volume(names: &Names, set: Set, config: Value, has_tls: bool) -> Value {
    let tls = [CERTIFICATE, PRIVATE_KEY, AUTHORITIES].into_iter().filter(|_| has_tls);
    credentials_volume(names, Some(config), [users::acl_file(set), users::password_file(set)].into_iter().chain(tls))
}

/// The admin token, and these files of the members' credentials.
pub fn credentials_volume<'a>(names: &Names, more: Option<Value>, files: impl Iterator<Item = &'a str>) -> Value {
    let token = Credential::token(names).source;
    let token = json!({"secret": {"name": token.name, "items": [{"key": token.key, "path": TOKEN_FILE}]}});
    let items: Vec<_> = files.map(|file| json!({"key": file, "path": file})).collect();
    // With no items, a source gives all its keys.
    let credentials =
        (!items.is_empty()).then(|| json!({"secret": {"name": names.credentials_secret(), "items": items}}));
    let sources: Vec<_> = more.into_iter().chain([token]).chain(credentials).collect();
    json!({"name": CONFIG_VOLUME, "projected": {"defaultMode": 0o440, "sources": sources}})
}

pub fn pod_security() -> Value {
    json!({
        "runAsNonRoot": true,
        "runAsUser": USER,
        "runAsGroup": USER,
        "fsGroup": USER,
        "fsGroupChangePolicy": "OnRootMismatch",
        "seccompProfile": {"type": "RuntimeDefault"},
    })
}

pub fn container_security() -> Value {
    json!({"allowPrivilegeEscalation": false, "readOnlyRootFilesystem": true, "capabilities": {"drop": ["ALL"]}})
}

fn scratch_volume() -> Value {
    json!({"name": DATA_VOLUME, "emptyDir": {}})
}

/// The pod that a StatefulSet would make, for a dry run. Admission judges pods, and lets any template through.
pub fn rehearsal(names: &Names, stateful_set: &Manifest) -> Manifest {
    let spec = &stateful_set.body["spec"];
    let (mut pod, name) = (spec["template"].clone(), format!("{}-0", stateful_set.name));
    if let (true, Some(volumes)) = (spec["volumeClaimTemplates"].is_array(), pod["spec"]["volumes"].as_array_mut()) {
        let claim = format!("{DATA_VOLUME}-{name}");
        volumes.push(json!({"name": DATA_VOLUME, "persistentVolumeClaim": {"claimName": claim}}));
    }
    Manifest::new(names, Kind::Pod, name, pod)
}

/// A small, empty server with the new image and configuration, on the real one's node. It shows that the image
/// works, and leaves it pulled. The configuration is not published yet, so it travels in an annotation.
pub fn trial(names: &Names, desired: &Desired, node: Option<&str>) -> Manifest {
    const CONFIG: &str = "redshank.io/config";
    let pod = &desired.servers.template["spec"];
    // As a member it would wait for a role, and never be ready.
    let text = config::alone(names, &desired.servers.config.text);
    let mut server = container(Set::SERVERS, &desired.image);
    server["imagePullPolicy"] = pod["containers"][0]["imagePullPolicy"].clone();
    server["resources"] = json!({"requests": {"cpu": "10m"}, "limits": {"cpu": "200m", "memory": "64Mi"}});
    let item = json!({"path": config::file(Set::SERVERS), "fieldRef": {"fieldPath": format!("metadata.annotations['{CONFIG}']")}});
    let config =
        config_volume(names, Set::SERVERS, json!({"downwardAPI": {"items": [item]}}), desired.access.tls.is_some());
    let body = json!({
        "metadata": {
            "labels": {COMPONENT: "trial"},
            "annotations": {REVISION: desired.servers.revision.whole, CONFIG: text},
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
