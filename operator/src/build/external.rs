//! A Service for each member, through which clients outside Kubernetes follow redirects and the answers of sentinels.

use std::net::IpAddr;

use serde_json::{Value, json};

use crate::{
    api::{ExternalAccess, TlsMode},
    manifest::{Kind, Manifest},
    names::{Names, RESP_PORT, Seat, with},
};

pub fn service(names: &Names, access: &ExternalAccess, seat: Seat) -> Manifest {
    let selector = with(names.set_selector(seat.set), "statefulset.kubernetes.io/pod-name", &names.pod(seat));
    let body = json!({
        "metadata": {"annotations": access.annotations},
        "spec": {
            "type": access.type_,
            "loadBalancerSourceRanges": access.load_balancer_source_ranges,
            "selector": selector,
            "ports": [{"name": "redis", "port": seat.set.port(), "targetPort": "redis", "appProtocol": "redis"}],
        },
    });
    Manifest::new(names, Kind::Service, names.external(seat), body)
}

/// Where a live Service is reached, once it has an address. The host is an IP address or a name.
pub fn address(service: &Value, node_ip: Option<IpAddr>) -> Option<(String, u64)> {
    let port = &service["spec"]["ports"][0];
    if service["spec"]["type"] == "NodePort" {
        return Some((node_ip?.to_string(), port["nodePort"].as_u64()?));
    }
    let ingress = &service["status"]["loadBalancer"]["ingress"][0];
    let is_name = |name: &&str| name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-.".contains(&byte));
    let ip = ingress["ip"].as_str().filter(|ip| ip.parse::<IpAddr>().is_ok());
    Some((ip.or_else(|| ingress["hostname"].as_str().filter(is_name))?.to_owned(), port["port"].as_u64()?))
}

/// The settings with which a node of a Cluster announces that address.
pub fn announcement((host, port): (String, u64), tls: TlsMode) -> String {
    let mut text = match host.parse::<IpAddr>() {
        Ok(ip) => format!("cluster-announce-client-ipv{} {ip}\n", if ip.is_ipv4() { 4 } else { 6 }),
        Err(_) => format!("cluster-announce-hostname {host}\ncluster-preferred-endpoint-type hostname\n"),
    };
    for (kind, is_open) in [("port", tls != TlsMode::Required), ("tls-port", tls != TlsMode::None)] {
        text.extend(
            (is_open && port != u64::from(RESP_PORT)).then(|| format!("cluster-announce-client-{kind} {port}\n")),
        );
    }
    text
}

/// The setting with which a sentinel gives these addresses for the members.
pub fn client_addresses(names: &Names, addresses: impl Iterator<Item = (Seat, (String, u64))>) -> String {
    let pair = |(seat, (host, port)): (Seat, _)| format!(" {} {} {host} {port}", names.host(seat), seat.set.port());
    let pairs: String = addresses.map(pair).collect();
    if pairs.is_empty() { pairs } else { format!("sentinel-client-addresses{pairs}\n") }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_load_balancer_is_announced_by_its_address_or_else_by_its_name() {
        let of = |ingress| {
            let service =
                json!({"spec": {"ports": [{"port": 6379}]}, "status": {"loadBalancer": {"ingress": [ingress]}}});
            address(&service, None).map(|address| announcement(address, TlsMode::None))
        };
        assert_eq!(of(json!({"ip": "2001:db8::1"})).unwrap(), "cluster-announce-client-ipv6 2001:db8::1\n");
        assert!(of(json!({"hostname": "a.example"})).unwrap().starts_with("cluster-announce-hostname a.example\n"));
        assert_eq!((of(json!({})), of(json!({"hostname": "a\nport 1"}))), (None, None));
    }
}
