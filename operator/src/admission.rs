//! What the API server and its admission rules have against an object.

use k8s_openapi::api::core::v1::Pod;
use kube::{
    Api, Client,
    api::{ApiResource, DynamicObject, PostParams},
    core::Status,
};
use serde_json::Value;

use crate::{manifest::Kind, names::Names};

/// Whether validation or admission turned an object down, so that sending it again is of no use.
pub fn is_refusal(status: &Status) -> bool {
    matches!(status.code, 400 | 403 | 422)
}

/// Why this pod could not be created, by a dry run.
pub async fn refusal(client: &Client, namespace: &str, pod: Value) -> Option<String> {
    let pods = Api::<DynamicObject>::namespaced_with(client.clone(), namespace, &ApiResource::erase::<Pod>(&()));
    let params = PostParams { dry_run: true, field_manager: None };
    match pods.create(&params, &serde_json::from_value(pod).ok()?).await {
        Err(kube::Error::Api(status)) if is_refusal(&status) => Some(status.message),
        _ => None,
    }
}

/// The field of the spec that a refusal of a member's pod, or of its StatefulSet, is about.
pub fn field_of_pod(refusal: &str, is_sentinel: bool) -> &'static str {
    const SOURCES: &[(&str, &str)] = &[
        ("spec.containers[0].resources", "spec.resources"),
        ("exceeded quota", "spec.resources"),
        ("failed quota", "spec.resources"),
        ("usage per", "spec.resources"),
        ("spec.containers[0].image", "spec.image"),
        ("spec.imagePullSecrets", "spec.imagePullSecrets"),
        ("spec.nodeSelector", "spec.scheduling.nodeSelector"),
        ("spec.tolerations", "spec.scheduling.tolerations"),
        ("spec.affinity", "spec.scheduling.affinity"),
        ("spec.topologySpreadConstraints", "spec.scheduling.topologySpreadConstraints"),
        ("spec.priorityClassName", "spec.scheduling.priorityClassName"),
        ("no PriorityClass", "spec.scheduling.priorityClassName"),
        ("volumeClaimTemplates", "spec.storage"),
        ("updates to statefulset spec", "spec.storage"),
    ];
    let source = SOURCES.iter().find(|(sign, _)| refusal.contains(sign));
    match source.map_or("spec.podTemplate", |(_, field)| field) {
        "spec.resources" if is_sentinel => "spec.sentinel.resources",
        "spec.podTemplate" if is_sentinel => "spec.sentinel.podTemplate",
        field => field,
    }
}

/// The same for any other object, if the spec has a part in it.
pub fn field_of(names: &Names, (kind, name): (Kind, &str), refusal: &str) -> Option<&'static str> {
    match kind {
        _ if refusal.contains(" label") || refusal.contains("metadata.labels") => Some("spec.inheritedMetadata"),
        Kind::Service if names.seat_of_external(name).is_some() => Some("spec.externalAccess"),
        Kind::Service if name == names.name && !refusal.contains("metadata.annotations") => Some("spec.service"),
        _ if refusal.contains("annotation") => Some("spec.inheritedMetadata"),
        Kind::Deployment => Some("spec.archive"),
        Kind::NetworkPolicy => Some("spec.networkPolicy"),
        Kind::PersistentVolumeClaim => Some("spec.storage"),
        _ => None,
    }
}
