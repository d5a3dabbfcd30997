//! A Service for each node of a Cluster, through which clients outside Kubernetes follow its redirects.

use std::net::IpAddr;

use serde_json::{Value, json};

use crate::{
    api::ExternalAccess,
    manifest::{Kind, Manifest},
    names::{Names, RESP_PORT, Seat, with},
};

pub fn service(names: &Names, access: &ExternalAccess, seat: Seat) -> Manifest {
    let selector = with(names.server_selector(), "statefulset.kubernetes.io/pod-name", &names.pod(seat));
    let body = json!({
        "metadata": {"annotations": access.annotations},
        "spec": {
            "type": access.type_,
            "loadBalancerSourceRanges": access.load_balancer_source_ranges,
            "selector": selector,
            "ports": [{"name": "redis", "port": RESP_PORT, "targetPort": "redis", "appProtocol": "redis"}],
        },
    });
    Manifest::new(names, Kind::Service, names.external(seat), body)
}

/// The settings with which a node announces its live Service, once that has an address.
pub fn announcement(service: &Value, node_ip: Option<IpAddr>, has_tls: bool) -> Option<String> {
    let by_ip = |ip: IpAddr| format!("cluster-announce-client-ipv{} {ip}\n", if ip.is_ipv4() { 4 } else { 6 });
    if service["spec"]["type"] == "NodePort" {
        let port = service["spec"]["ports"][0]["nodePort"].as_u64()?;
        let setting = if has_tls { "cluster-announce-client-tls-port" } else { "cluster-announce-client-port" };
        return Some(format!("{}{setting} {port}\n", by_ip(node_ip?)));
    }
    let ingress = &service["status"]["loadBalancer"]["ingress"][0];
    let is_name = |name: &&str| name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-.".contains(&byte));
    let by_name = |name| format!("cluster-announce-hostname {name}\ncluster-preferred-endpoint-type hostname\n");
    let ip = ingress["ip"].as_str().and_then(|ip| ip.parse().ok());
    ip.map(by_ip).or_else(|| ingress["hostname"].as_str().filter(is_name).map(by_name))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_load_balancer_is_announced_by_its_address_or_else_by_its_name() {
        let of = |ingress| announcement(&json!({"status": {"loadBalancer": {"ingress": [ingress]}}}), None, false);
        assert_eq!(of(json!({"ip": "2001:db8::1"})).unwrap(), "cluster-announce-client-ipv6 2001:db8::1\n");
        assert!(of(json!({"hostname": "a.example"})).unwrap().starts_with("cluster-announce-hostname a.example\n"));
        assert_eq!((of(json!({})), of(json!({"hostname": "a\nport 1"}))), (None, None));
    }
}
