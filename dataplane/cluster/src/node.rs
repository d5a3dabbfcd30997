//! What one node knows of another, or of itself.

use std::{collections::BTreeMap, sync::Arc};

use crate::{
    Epoch, LinkId, NodeId, SlotSet, Time,
    message::{Condition, Ports},
};

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Address {
    /// Empty if it is not known.
    pub ip: Arc<str>,
    pub port: u16,
    pub tls_port: u16,
    pub bus_port: u16,
}

impl Address {
    pub(crate) fn new(ip: Arc<str>, ports: Ports, uses_tls: bool) -> Self {
        let (port, tls_port) = if uses_tls { (ports.second, ports.first) } else { (ports.first, ports.second) };
        Self { ip, port, tls_port, bus_port: ports.bus }
    }

    pub(crate) fn ports(&self, uses_tls: bool) -> Ports {
        let (first, second) = if uses_tls { (self.tls_port, self.port) } else { (self.port, self.tls_port) };
        Ports { first, second, bus: self.bus_port }
    }
}

/// What a node announces beside its address. Empty or 0 is unset.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Labels {
    pub hostname: String,
    pub nickname: String,
    pub zone: String,
    pub client_ipv4: String,
    pub client_ipv6: String,
    pub client_port: u16,
    pub client_tls_port: u16,
}

/// Whether a text can be a field of a line of `nodes.conf`.
pub(crate) fn is_field(text: &[u8]) -> bool {
    text.len() <= 255 && text.iter().all(|byte| byte.is_ascii_graphic() && !b",=@\"'\\".contains(byte))
}

impl Labels {
    /// Leaves out those that could not be written to `nodes.conf`.
    pub(crate) fn cleaned(mut self) -> Self {
        let Self { hostname, nickname, zone, client_ipv4, client_ipv6, .. } = &mut self;
        let texts = [hostname, nickname, zone, client_ipv4, client_ipv6];
        texts.into_iter().filter(|text| !is_field(text.as_bytes())).for_each(String::clear);
        self
    }
}

/// How a client is connected, which decides the addresses that it is given.
#[derive(Clone, Copy, Debug, Default)]
pub struct Viewpoint {
    pub is_tls: bool,
    pub is_ipv6: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Primary,
    /// Gossip does not say whose.
    Replica(Option<NodeId>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Liveness {
    Up,
    /// It has not answered this node for the node timeout: PFAIL.
    Suspected,
    /// A majority of the voters has suspected it: FAIL.
    Failed(Time),
}

/// The extensions of a ping that a node can be sent.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Dialect {
    #[default]
    Plain,
    /// Redis 7.0 logs a warning for each extension but the host name.
    Hostname,
    Full,
}

/// The traffic with a node since this one started.
#[derive(Clone, Debug, Default)]
pub(crate) struct Contact {
    pub outbound: Option<LinkId>,
    pub inbound: Option<LinkId>,
    pub next_dial: Time,
    /// Since it last answered.
    pub dials: usize,
    /// When it was sent the oldest ping that it has not answered.
    pub awaited_since: Option<Time>,
    pub last_pong: Option<Time>,
    pub last_heard: Option<Time>,
    /// When it last answered anyone, by gossip.
    pub vouched: Time,
    /// Until then, every ping tells of it.
    pub news_until: Time,
    pub dialect: Dialect,
    pub reads_light: bool,
    /// By its latest gossip.
    pub has_forgotten_its_claim: bool,
}

#[derive(Clone, Debug)]
pub struct Node {
    pub id: NodeId,
    pub shard: NodeId,
    pub address: Address,
    pub labels: Arc<Labels>,
    /// The name of a managed node, by which it is found when its IP changes.
    pub name: Arc<str>,
    pub role: Role,
    /// The epoch of its claim to its slots. It is 0 for a replica.
    pub config_epoch: Epoch,
    /// No slot is in the sets of two nodes.
    pub slots: SlotSet,
    pub offset: u64,
    pub liveness: Liveness,
    pub never_stands: bool,
    /// Of a managed node that has been heard from.
    pub condition: Option<Condition>,
    /// Those of its slots that it has stopped claiming. Clients are still sent to it, but any claim takes them, and
    /// this node tells nobody that they are its: under its latest epoch, that would take them from their new owner.
    pub(crate) disowned: SlotSet,
    pub(crate) epoch_since: Time,
    pub(crate) contact: Contact,
    /// The voters that say that it does not answer, and when they last did.
    pub(crate) reports: BTreeMap<NodeId, Time>,
    /// The replica of it that this node last voted for.
    pub(crate) last_vote: Option<(NodeId, Time)>,
    pub(crate) has_had_replicas: bool,
    pub(crate) orphaned_since: Option<Time>,
}

impl Node {
    pub(crate) fn new(id: NodeId, shard: NodeId, address: Address) -> Self {
        Self {
            id,
            shard,
            address,
            labels: Arc::default(),
            name: Arc::default(),
            role: Role::Primary,
            config_epoch: Epoch(0),
            slots: SlotSet::default(),
            offset: 0,
            liveness: Liveness::Up,
            never_stands: false,
            condition: None,
            disowned: SlotSet::default(),
            epoch_since: Time(0),
            contact: Contact::default(),
            reports: BTreeMap::new(),
            last_vote: None,
            has_had_replicas: false,
            orphaned_since: None,
        }
    }

    pub fn is_primary(&self) -> bool {
        self.role == Role::Primary
    }

    pub fn primary(&self) -> Option<NodeId> {
        if let Role::Replica(primary) = self.role { primary } else { None }
    }

    /// Primaries with slots decide who has failed, and who succeeds them.
    pub fn is_voter(&self) -> bool {
        self.is_primary() && !self.slots.is_empty()
    }

    pub fn is_up(&self) -> bool {
        self.liveness == Liveness::Up
    }

    pub fn has_failed(&self) -> bool {
        matches!(self.liveness, Liveness::Failed(_))
    }

    /// Whether it is a primary, or a replica that has its primary's data.
    pub fn has_data(&self) -> bool {
        self.is_primary() || self.condition.map_or(self.offset > 0, |condition| condition.is_synced)
    }

    /// Whether it is known to be later than Redis 7.0.
    pub fn is_modern(&self) -> bool {
        self.contact.dialect == Dialect::Full
    }

    pub(crate) fn claimed(&self) -> SlotSet {
        self.slots.without(&self.disowned)
    }

    pub fn client_ip(&self, viewpoint: Viewpoint) -> &str {
        let announced = if viewpoint.is_ipv6 { &self.labels.client_ipv6 } else { &self.labels.client_ipv4 };
        if announced.is_empty() { &self.address.ip } else { announced }
    }

    /// It is 0 if the node has no port of that kind.
    pub fn client_port(&self, is_tls: bool) -> u16 {
        let (announced, own) = match is_tls {
            true => (self.labels.client_tls_port, self.address.tls_port),
            false => (self.labels.client_port, self.address.port),
        };
        if announced == 0 { own } else { announced }
    }

    /// The port of the client's own kind, or else the other.
    pub fn port_for(&self, viewpoint: Viewpoint) -> u16 {
        Some(self.client_port(viewpoint.is_tls))
            .filter(|port| *port != 0)
            .unwrap_or(self.client_port(!viewpoint.is_tls))
    }
}

/// As logs name it.
impl std::fmt::Display for Node {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        match [&*self.labels.nickname, &*self.name].into_iter().find(|name| !name.is_empty()) {
            Some(name) => write!(f, "{} ({name})", self.id),
            None => write!(f, "{} ({}:{})", self.id, self.address.ip, self.port_for(Viewpoint::default())),
        }
    }
}
