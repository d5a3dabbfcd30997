//! What the server tells the state machine about itself.

use std::sync::Arc;

use crate::{Address, Labels, NodeId};

/// Spans of time are in milliseconds.
#[derive(Clone, Debug, PartialEq)]
pub struct Settings {
    /// With no IP, the node learns it from the links of its peers.
    pub address: Address,
    pub labels: Labels,
    /// The bus uses TLS, which makes the TLS port the first of a node's two.
    pub uses_tls: bool,
    pub membership: Option<Membership>,
    pub node_timeout: u64,
    pub ping_interval: Option<u64>,
    pub gossip_percent: usize,
    pub requires_full_coverage: bool,
    pub never_stands: bool,
    /// A replica does not stand if its link to the primary has been down for longer.
    pub max_unlinked: Option<u64>,
    pub manual_failover_timeout: u64,
    pub allows_migration: bool,
    pub migration_barrier: usize,
    pub ban: u64,
}

/// Makes a node *managed*: it talks only to its own deployment, and guards its replicas when it restarts.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Membership {
    pub deployment: Arc<str>,
    pub name: Arc<str>,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            address: Address::default(),
            labels: Labels::default(),
            uses_tls: false,
            membership: None,
            node_timeout: 15_000,
            ping_interval: None,
            gossip_percent: 10,
            requires_full_coverage: true,
            never_stands: false,
            max_unlinked: Some(175_000),
            manual_failover_timeout: 5000,
            allows_migration: true,
            migration_barrier: 1,
            ban: 60_000,
        }
    }
}

/// The state of the server's data.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Local {
    /// How far it is in the replication stream.
    pub offset: u64,
    /// Counts the promotions in its history.
    pub era: u64,
    /// It had keys when it had loaded its files.
    pub started_with_keys: bool,
    /// The primary whose data it has and whose writes it is receiving.
    pub linked_to: Option<NodeId>,
    pub is_loading: bool,
    pub is_stopping: bool,
}
