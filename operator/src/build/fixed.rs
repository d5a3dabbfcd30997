//! The objects that follow from the name and the outline of the spec alone, and so are kept up even while the spec is refused.

use serde_json::{Value, json};

use crate::{
    api::{Durability, Outline, Topology},
    manifest::{Kind, Manifest},
    names::{HTTP_PORT, Labels, Names, Set},
};

pub fn fixed(names: &Names, outline: Outline) -> Vec<Manifest> {
    let service = |name, mut selector: Labels, set| {
        // No pod has this label. A Service that was missing instead would stay so in DNS caches.
        selector.extend(outline.closed.then(|| ("redshank.io/restored", "not-yet".to_owned())));
        Manifest::new(names, Kind::Service, name, json!({"spec": {"selector": selector, "ports": [resp(set)]}}))
    };
    // Any node of a Cluster tells a client where the others are.
    let entry =
        if outline.topology == Topology::Cluster { names.server_selector() } else { names.role_selector("primary") };
    let mut objects =
        vec![service(names.name.clone(), entry, Set::SERVERS), headless(names, Set::SERVERS, names.server_selector())];
    objects.extend(outline.shard_sets().map(|set| budget(names, set, outline.durability)));
    if outline.topology == Topology::Sentinel {
        objects.extend([
            service(names.replicas_service(), names.role_selector("replica"), Set::SERVERS),
            service(names.set(Set::Sentinels), names.set_selector(Set::Sentinels), Set::Sentinels),
            headless(names, Set::Sentinels, names.set_selector(Set::Sentinels)),
            budget(names, Set::Sentinels, Durability::Async),
        ]);
    }
    objects
}

fn resp(set: Set) -> Value {
    json!({"name": "redis", "port": set.port(), "targetPort": "redis", "appProtocol": "redis"})
}

/// Members have to find each other before they are Ready.
fn headless(names: &Names, set: Set, selector: Labels) -> Manifest {
    let metrics = json!({"name": "metrics", "port": HTTP_PORT, "targetPort": "metrics", "appProtocol": "http"});
    let body = json!({"spec": {
        "clusterIP": "None",
        "publishNotReadyAddresses": true,
        "selector": selector,
        "ports": [resp(set), metrics],
    }});
    Manifest::new(names, Kind::Service, names.members(set), body)
}

/// One pod may always go, so a drain is never blocked by a shard of one or by a broken pod. A replica is Ready only
/// once it has synced, so a second pod waits for that.
///
/// In a quorum, a pod that is not Ready may hold the state that a majority needs, so it goes only if the rest are Ready.
fn budget(names: &Names, set: Set, durability: Durability) -> Manifest {
    let body = json!({"spec": {
        "maxUnavailable": 1,
        "unhealthyPodEvictionPolicy": if durability == Durability::Quorum { "IfHealthyBudget" } else { "AlwaysAllow" },
        "selector": {"matchLabels": names.set_selector(set)},
    }});
    Manifest::new(names, Kind::PodDisruptionBudget, names.set(set), body)
}
