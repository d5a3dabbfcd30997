//! The server's settings, as the state machine takes them.

use redshank_cluster::{Address, Labels, Membership, NodeId, Settings};
use redshank_config::Config;
use ring::digest::{SHA256, digest};

use super::errors::StartError;
use crate::net::own_name;

/// How far above its client port a node's bus port is, unless it says otherwise.
pub const BUS_PORT_OFFSET: u16 = 10_000;

pub fn bus_port(config: &Config) -> Result<u16, StartError> {
    let (name, port) = if config.tls_cluster { ("tls-port", config.tls_port) } else { ("port", config.port) };
    match (config.cluster_port, port) {
        (0, 0) => Err(StartError::NoPort(name)),
        (0, _) => port.checked_add(BUS_PORT_OFFSET).ok_or(StartError::PortTooHigh(name)),
        (port, _) => Ok(port),
    }
}

/// A managed node's id follows from its name, so it outlasts its disk.
pub fn stable_id(config: &Config) -> Option<NodeId> {
    let hash =
        digest(&SHA256, format!("{} {}", config.deployment_id, own_name(config)?.to_ascii_lowercase()).as_bytes());
    NodeId::parse(hash.as_ref()[..NodeId::LEN / 2].iter().map(|byte| format!("{byte:02x}")).collect::<String>())
}

pub fn read(config: &Config, bus_port: u16) -> Settings {
    let (name, timeout) = (own_name(config), config.cluster_node_timeout);
    let or = |announced: u16, real: u16| if announced == 0 { real } else { announced };
    let hostname = Some(config.cluster_announce_hostname.clone()).filter(|it| !it.is_empty()).or(name.clone());
    // One node timeout passes before any failure is known, and a link may be idle for the time between pings.
    let max_unlinked = timeout.saturating_mul(config.cluster_replica_validity_factor + 1);
    Settings {
        address: Address {
            ip: config.cluster_announce_ip.as_str().into(),
            port: or(config.cluster_announce_port, config.port),
            tls_port: or(config.cluster_announce_tls_port, config.tls_port),
            bus_port: or(config.cluster_announce_bus_port, bus_port),
        },
        labels: Labels {
            hostname: hostname.unwrap_or_default(),
            nickname: config.cluster_announce_human_nodename.clone(),
            zone: config.availability_zone.clone(),
            client_ipv4: config.cluster_announce_client_ipv4.clone(),
            client_ipv6: config.cluster_announce_client_ipv6.clone(),
            client_port: config.cluster_announce_client_port,
            client_tls_port: config.cluster_announce_client_tls_port,
        },
        uses_tls: config.tls_cluster,
        membership: name.map(|name| Membership { deployment: config.deployment_id.as_str().into(), name: name.into() }),
        node_timeout: timeout,
        ping_interval: Some(config.cluster_ping_interval).filter(|interval| *interval > 0),
        gossip_percent: config.cluster_message_gossip_perc,
        requires_full_coverage: config.cluster_require_full_coverage,
        never_stands: config.cluster_replica_no_failover,
        max_unlinked: (config.cluster_replica_validity_factor > 0)
            .then(|| max_unlinked.saturating_add(config.repl_ping_replica_period * 1000)),
        manual_failover_timeout: config.cluster_manual_failover_timeout,
        allows_migration: config.cluster_allow_replica_migration && !config.has_quorum(),
        migration_barrier: config.cluster_migration_barrier,
        ban: u64::try_from(config.cluster_blacklist_ttl).unwrap_or(u64::MAX).saturating_mul(1000),
    }
}
