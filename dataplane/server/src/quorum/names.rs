//! A member's name is `HOST:PORT`, at which the others reach it.

use std::net::IpAddr;

use redshank_config::{Config, HostPort};
use redshank_quorum::Name;

use crate::net::own_name;

pub fn name_of(address: &HostPort) -> Name {
    Name(address.to_string().to_ascii_lowercase().into())
}

pub fn address_of(name: &str) -> Option<HostPort> {
    let (host, port) = name.rsplit_once(':')?;
    HostPort::new(host.as_bytes(), port.parse().ok()?)
}

/// By the settings, or else by this server's address in a connection with another member.
pub fn own(config: &Config, seen_at: Option<IpAddr>) -> Option<Name> {
    let uses_tls = config.tls_replication && config.tls_port != 0;
    let (real, in_cluster) = if uses_tls {
        (config.tls_port, config.cluster_announce_tls_port)
    } else {
        (config.port, config.cluster_announce_port)
    };
    if let Some(host) = own_name(config) {
        return Some(name_of(&HostPort { host, port: real }));
    }
    let port = [config.replica_announce_port, in_cluster].into_iter().find(|port| *port != 0).unwrap_or(real);
    let announced = [&config.replica_announce_ip, &config.cluster_announce_ip].into_iter().find(|it| !it.is_empty());
    let host = announced.cloned().or_else(|| seen_at.map(|ip| listening_at(config, ip.to_canonical()).to_string()))?;
    Some(name_of(&HostPort::new(host.as_bytes(), port)?))
}

/// An outgoing connection can come from an address at which the server does not listen.
fn listening_at(config: &Config, ip: IpAddr) -> IpAddr {
    let bound = config.bind.iter().filter_map(|bind| bind.resolvable_host().parse::<IpAddr>().ok());
    let bound: Vec<_> = bound.filter(|it| it.is_ipv4() == ip.is_ipv4()).collect();
    match bound.iter().any(|it| it.is_unspecified() || *it == ip) {
        true => ip,
        false => bound.into_iter().find(|it| it.is_loopback() == ip.is_loopback()).unwrap_or(ip),
    }
}
