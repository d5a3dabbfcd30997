//! The objects that follow from the name and the outline of the spec alone, and so are kept up even while the spec is refused.

use k8s_openapi::{
    api::{
        core::v1::{Service, ServicePort, ServiceSpec},
        policy::v1::{PodDisruptionBudget, PodDisruptionBudgetSpec},
    },
    apimachinery::pkg::{
        apis::meta::v1::{LabelSelector, ObjectMeta},
        util::intstr::IntOrString,
    },
};

use crate::{
    api::{ClientService, Durability, Exposure, Outline, Topology},
    manifest::{Kind, Manifest},
    names::{ADMIN_PORT, BUS_PORT, HTTP_PORT, Labels, Names, Set, owned},
};

pub fn fixed(names: &Names, outline: &Outline) -> Vec<Manifest> {
    let service = |name, mut selector: Labels, set, wishes: &ClientService| {
        // No pod has this label. A Service that was missing instead would stay so in DNS caches.
        selector.extend(outline.closed.then(|| ("redshank.io/restored", "not-yet".to_owned())));
        let spec = ServiceSpec {
            type_: (wishes.type_ != Exposure::ClusterIP).then(|| format!("{:?}", wishes.type_)),
            load_balancer_source_ranges: wishes.load_balancer_source_ranges.clone(),
            selector: Some(owned(selector)),
            ports: Some(vec![resp(set)]),
            ..ServiceSpec::default()
        };
        let metadata = ObjectMeta { annotations: wishes.annotations.clone(), ..ObjectMeta::default() };
        Manifest::new(names, Kind::Service, name, Service { metadata, spec: Some(spec), status: None })
    };
    // Any node of a Cluster tells a client where the others are.
    let has_bus = outline.topology == Topology::Cluster;
    let entry = if has_bus { names.server_selector() } else { names.role_selector("primary") };
    let mut objects = vec![
        service(names.name.clone(), entry, Set::SERVERS, &outline.service),
        headless(names, Set::SERVERS, names.server_selector(), has_bus),
    ];
    objects.extend(outline.shard_sets().map(|set| budget(names, set, outline.durability)));
    if outline.topology == Topology::Sentinel {
        let inside = &ClientService::default();
        objects.extend([
            service(names.replicas_service(), names.role_selector("replica"), Set::SERVERS, inside),
            service(names.set(Set::Sentinels), names.set_selector(Set::Sentinels), Set::Sentinels, inside),
            headless(names, Set::Sentinels, names.set_selector(Set::Sentinels), false),
            budget(names, Set::Sentinels, Durability::Async),
        ]);
    }
    objects
}

/// The kinds and the names of the same objects.
pub fn fixed_keys(names: &Names, outline: &Outline) -> Vec<(Kind, String)> {
    fixed(names, outline).iter().map(Manifest::key).collect()
}

fn port(name: &str, port: u16, protocol: &str) -> ServicePort {
    ServicePort {
        name: Some(name.to_owned()),
        port: port.into(),
        target_port: Some(IntOrString::String(name.to_owned())),
        app_protocol: Some(protocol.to_owned()),
        ..ServicePort::default()
    }
}

fn resp(set: Set) -> ServicePort {
    port("redis", set.port(), "redis")
}

/// Members have to find each other before they are Ready. A mesh protects only the ports that a Service lists.
fn headless(names: &Names, set: Set, selector: Labels, has_bus: bool) -> Manifest {
    let mut ports = vec![resp(set), port("metrics", HTTP_PORT, "http"), port("admin", ADMIN_PORT, "tcp")];
    ports.extend(has_bus.then(|| port("bus", BUS_PORT, "tcp")));
    let spec = ServiceSpec {
        cluster_ip: Some("None".to_owned()),
        publish_not_ready_addresses: Some(true),
        selector: Some(owned(selector)),
        ports: Some(ports),
        ..ServiceSpec::default()
    };
    Manifest::new(names, Kind::Service, names.members(set), Service { spec: Some(spec), ..Service::default() })
}

/// One pod may always go, so a drain is never blocked by a shard of one or by a broken pod. A replica is Ready only
/// once it has synced, so a second pod waits for that.
///
/// In a quorum, a pod that is not Ready may hold the state that a majority needs, so it goes only if the rest are Ready.
fn budget(names: &Names, set: Set, durability: Durability) -> Manifest {
    let policy = if durability == Durability::Quorum { "IfHealthyBudget" } else { "AlwaysAllow" };
    let spec = PodDisruptionBudgetSpec {
        max_unavailable: Some(IntOrString::Int(1)),
        unhealthy_pod_eviction_policy: Some(policy.to_owned()),
        selector: Some(LabelSelector { match_labels: Some(owned(names.set_selector(set))), match_expressions: None }),
        min_available: None,
    };
    let budget = PodDisruptionBudget { spec: Some(spec), ..PodDisruptionBudget::default() };
    Manifest::new(names, Kind::PodDisruptionBudget, names.set(set), budget)
}
