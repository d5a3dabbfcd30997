//! The pods: a member's, which meets the restricted Pod Security profile, and the two that vet a change to it.

use k8s_openapi::{
    DeepMerge,
    api::core::v1::{
        Capabilities, ConfigMapProjection, DownwardAPIProjection, DownwardAPIVolumeFile, KeyToPath,
        ObjectFieldSelector, PodSecurityContext, ProjectedVolumeSource, SeccompProfile, SecretProjection,
        SecurityContext, Volume, VolumeProjection,
    },
};
use serde_json::{Value, json};

use super::{
    Credential, Desired, Mould, Platform, Revision,
    config::{self, DATA_FOLDER, FOLDER, TOKEN_FILE},
};
use crate::{
    api::{Durability, RedshankSpec, Topology},
    manifest::{Kind, Manifest, without_nulls},
    marks::Marks,
    names::{
        ADMIN_PORT, BUS_PORT, COMPONENT, CONTAINER, DEFAULT_IMAGE, HTTP_PORT, MANAGED_BY, MOUNTS_TLS, Names, OPERATOR,
        POD_REVISION, REVISION, ROLE, SHAPE, Set, ZONE, with,
    },
    secrets::{MEMBER_FILES, TLS_FILES, users},
};

pub const DATA_VOLUME: &str = "data";
pub const CONFIG_VOLUME: &str = "config";
/// The user and group of the images.
const USER: i64 = 65532;

pub(super) fn template(mould: &Mould, set: Set, revision: &Revision, marks: &Marks) -> Value {
    let Mould { names, spec, image, stance } = *mould;
    let is_sentinel = set == Set::Sentinels;
    let mut labels = with(names.set_selector(set), MANAGED_BY, OPERATOR);
    // A role that cannot change is in the template, so that a pod which returns while the operator is down has it.
    if is_sentinel || spec.topology == Topology::Standalone {
        labels = with(labels, ROLE, if is_sentinel { "sentinel" } else { "primary" });
    }
    let config_map = Some(ConfigMapProjection { name: names.config(), ..ConfigMapProjection::default() });
    let mut volumes = vec![config_volume(names, set, VolumeProjection { config_map, ..VolumeProjection::default() })];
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
                SHAPE: revision.shape,
                MOUNTS_TLS: "true",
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
            "securityContext": pod_security(stance.platform),
            "containers": [server],
            "volumes": volumes,
        },
    });
    template["metadata"].merge_from(json!(marks.clone().stamped().metadata()));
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
    const PLACES: [&str; 2] = ["kubernetes.io/hostname", ZONE];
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

/// The TLS files are there once they exist, so that a running pod can take TLS up.
fn config_volume(names: &Names, set: Set, config: VolumeProjection) -> Value {
    let credentials = names.credentials_secret();
    let users = secret_files(&credentials, [users::acl_file(set), users::password_file(set)], None);
    let tls = secret_files(&credentials, TLS_FILES.into_iter().chain(MEMBER_FILES), Some(true));
    json!(credentials_volume(names, [config, users, tls]))
}

pub fn secret_files<'a>(
    secret: &str,
    keys: impl IntoIterator<Item = &'a str>,
    optional: Option<bool>,
) -> VolumeProjection {
    let item = |key: &str| KeyToPath { key: key.to_owned(), path: key.to_owned(), ..KeyToPath::default() };
    let secret =
        SecretProjection { name: secret.to_owned(), items: Some(keys.into_iter().map(item).collect()), optional };
    VolumeProjection { secret: Some(secret), ..VolumeProjection::default() }
}

/// The admin token, and these files.
pub fn credentials_volume(names: &Names, more: impl IntoIterator<Item = VolumeProjection>) -> Volume {
    let token = Credential::token(names).source;
    let items = Some(vec![KeyToPath { key: token.key, path: TOKEN_FILE.to_owned(), ..KeyToPath::default() }]);
    let secret = Some(SecretProjection { name: token.name, items, optional: None });
    let sources = Some(more.into_iter().chain([VolumeProjection { secret, ..VolumeProjection::default() }]).collect());
    let projected = ProjectedVolumeSource { default_mode: Some(0o440), sources, ..ProjectedVolumeSource::default() };
    Volume { name: CONFIG_VOLUME.to_owned(), projected: Some(projected), ..Volume::default() }
}

pub fn annotation_field(key: &str) -> ObjectFieldSelector {
    ObjectFieldSelector { field_path: format!("metadata.annotations['{key}']"), api_version: None }
}

pub fn pod_security(platform: &Platform) -> PodSecurityContext {
    let user = (!platform.assigns_users).then_some(USER);
    PodSecurityContext {
        run_as_non_root: Some(true),
        run_as_user: user,
        run_as_group: user,
        fs_group: user,
        fs_group_change_policy: Some("OnRootMismatch".to_owned()),
        seccomp_profile: Some(SeccompProfile { type_: "RuntimeDefault".to_owned(), localhost_profile: None }),
        ..PodSecurityContext::default()
    }
}

pub fn container_security() -> SecurityContext {
    SecurityContext {
        allow_privilege_escalation: Some(false),
        read_only_root_filesystem: Some(true),
        capabilities: Some(Capabilities { drop: Some(vec!["ALL".to_owned()]), add: None }),
        ..SecurityContext::default()
    }
}

fn scratch_volume() -> Value {
    json!({"name": DATA_VOLUME, "emptyDir": {}})
}

/// The pod that a StatefulSet would make, for a dry run. Admission judges pods, and lets any template through.
pub fn rehearsal(names: &Names, stateful_set: &Value, name: String) -> Manifest {
    let spec = &stateful_set["spec"];
    let mut pod = spec["template"].clone();
    if let (true, Some(volumes)) = (spec["volumeClaimTemplates"].is_array(), pod["spec"]["volumes"].as_array_mut()) {
        let claim = format!("{DATA_VOLUME}-{name}");
        volumes.push(json!({"name": DATA_VOLUME, "persistentVolumeClaim": {"claimName": claim}}));
    }
    Manifest::new(names, Kind::Pod, name, pod)
}

/// A small, empty server with the new image and configuration, on the real one's node if there is one. It shows that they
/// work, and leaves the image pulled. The configuration is not published yet, so it travels in an annotation.
pub fn trial(names: &Names, desired: &Desired, node: Option<&str>) -> Manifest {
    const CONFIG: &str = "redshank.io/config";
    let pod = &desired.servers.template["spec"];
    // As a member it would wait for a role, and never be ready.
    let text = config::alone(names, &desired.servers.config.text);
    let mut server = container(Set::SERVERS, &desired.image);
    server["imagePullPolicy"] = pod["containers"][0]["imagePullPolicy"].clone();
    server["resources"] = json!({"requests": {"cpu": "10m"}, "limits": {"cpu": "200m", "memory": "64Mi"}});
    let (path, field_ref) = (config::file(Set::SERVERS).to_owned(), Some(annotation_field(CONFIG)));
    let items = Some(vec![DownwardAPIVolumeFile { path, field_ref, ..DownwardAPIVolumeFile::default() }]);
    let file = VolumeProjection { downward_api: Some(DownwardAPIProjection { items }), ..VolumeProjection::default() };
    let config = config_volume(names, Set::SERVERS, file);
    let body = json!({
        "metadata": {
            "labels": {COMPONENT: "trial"},
            "annotations": {REVISION: desired.servers.revision.whole, CONFIG: text},
        },
        "spec": {
            "nodeName": node,
            "nodeSelector": pod["nodeSelector"],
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
