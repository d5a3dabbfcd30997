//! Finds each pod's zone. Kubernetes 1.35 and later label the pod with it, and otherwise its node is asked.

use std::collections::BTreeMap;

use k8s_openapi::api::core::v1::Node;
use kube::{Api, Client, ResourceExt};

use super::Observed;
use crate::names::ZONE;

/// By the name of the node. One that the operator may not read has none.
pub type Zones = BTreeMap<String, Option<String>>;

/// Returns what is worth remembering for the next time.
pub async fn locate(client: &Client, mut known: Zones, seen: &mut Observed) -> kube::Result<Zones> {
    known.retain(|node, _| seen.pods.values().any(|pod| pod.node.as_ref() == Some(node)));
    for pod in seen.pods.values_mut().filter(|pod| pod.zone.is_none()) {
        let Some(node) = &pod.node else { continue };
        if !known.contains_key(node) {
            let zone = match Api::<Node>::all(client.clone()).get_metadata(node).await {
                Err(kube::Error::Api(status)) if matches!(status.code, 403 | 404) => None,
                found => found?.labels().get(ZONE).cloned(),
            };
            known.insert(node.clone(), zone);
        }
        pod.zone.clone_from(&known[node]);
    }
    Ok(known)
}
