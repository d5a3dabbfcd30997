//! Cluster mode: the bus's state machine, with sockets, a file and a clock.
//!
//! It is given the node, the network, persistence and replication. It may install the engine's slot map, lease it writes
//! and pause them for a failover, give replication its role, add to the stream, and empty a replica that leaves its
//! shard. It keeps `nodes.conf` and the bus's port. Of atomic moves it knows only its [`Mover`].

mod addresses;
mod bus;
mod commands;
mod errors;
mod file;
mod lease;
mod links;
mod open_slots;
mod roles;
mod settings;
mod slots;

use std::sync::OnceLock;

pub use bus::Bus;
pub use commands::commands;
pub use errors::{ClaimError, StartError};
use redshank_cluster::{codec, message::Publication};
use redshank_engine::{Engine, Held};
use redshank_store::{Slot, SlotSet};
pub use settings::BUS_PORT_OFFSET;
pub use slots::{bus_slots, engine_slot, write_slots};

use crate::{
    net::Net,
    node::Node,
    persistence::Persistence,
    replication::{Onlooker, Replica, Replication},
    runtime::Runtime,
};

/// What it is given.
#[derive(Clone, Copy)]
struct Parts {
    runtime: Runtime,
    engine: &'static Engine,
    node: &'static Node,
    net: &'static Net,
    disk: &'static Persistence,
    replication: &'static Replication,
}

/// The part above this one that moves slots atomically.
pub trait Mover: Sync {
    fn involves(&self, slot: Slot) -> bool;
    /// Somebody assigns these slots by hand, whatever moves they have had.
    fn waive(&self, held: &mut Held, slots: &SlotSet);
    /// A map in which this node is a primary has been installed, and no command has run by it yet.
    fn lead(&'static self, held: &mut Held);
}

/// Outside cluster mode it has no bus, and does nothing.
pub struct Cluster {
    parts: Parts,
    bus: OnceLock<Bus>,
}

impl Cluster {
    pub fn new(
        node: &'static Node,
        net: &'static Net,
        disk: &'static Persistence,
        replication: &'static Replication,
    ) -> Self {
        let runtime = node.runtime;
        Self { parts: Parts { runtime, engine: runtime.engine, node, net, disk, replication }, bus: OnceLock::new() }
    }

    /// Reads `nodes.conf` and joins the bus. That comes before the data is loaded, which can take long.
    pub fn start(&'static self, mover: &'static dyn Mover) -> Result<(), StartError> {
        let config = self.parts.engine.settings();
        if !config.cluster_enabled {
            return Ok(());
        }
        if config.replicaof.is_some() {
            return Err(StartError::Replicaof);
        }
        let bus = Bus::open(self.parts, mover)?;
        let bus = self.bus.get_or_init(|| bus);
        self.parts.replication.set_onlooker(self);
        bus.start()
    }

    /// Whether a majority has declared this replica down.
    pub fn has_failed(&self, replica: &Replica) -> bool {
        let is_it = |node: &&redshank_cluster::Node| match &replica.greeting.node_id {
            Some(id) => node.id.as_str() == id,
            // Redis 7.0 does not give its id.
            None => {
                *node.address.ip == replica.host()
                    && [node.address.port, node.address.tls_port].contains(&replica.greeting.port)
            }
        };
        self.bus().is_some_and(|bus| bus.look(|machine| machine.nodes().find(is_it).is_some_and(|it| it.has_failed())))
    }

    /// The ids of this node's replicas, connected or not, but for those that a majority has declared down.
    pub fn sound_replicas(&self) -> Vec<String> {
        let Some(bus) = self.bus() else { return Vec::new() };
        bus.look(|machine| {
            let replicas = machine.nodes().filter(|node| node.primary() == Some(machine.myself().id));
            replicas.filter(|node| !node.has_failed()).map(|node| node.id.to_string()).collect()
        })
    }

    pub fn shard_of(&self, id: &str) -> Option<String> {
        self.bus()?.look(|machine| Some(machine.node(redshank_cluster::NodeId::parse(id)?)?.shard.to_string()))
    }

    /// The id of that shard's primary.
    pub fn primary_of(&self, shard: &str) -> Option<String> {
        let shard = redshank_cluster::NodeId::parse(shard)?;
        self.bus()?.look(|machine| {
            let node = machine.nodes().find(|node| node.shard == shard)?;
            let voters = machine.nodes().filter(|it| it.shard == node.shard && it.is_voter());
            Some(voters.max_by_key(|it| it.config_epoch).unwrap_or(machine.leader_of(node)).id.to_string())
        })
    }

    /// Under a quorum, this node has begun a term. It could tell its replicas nothing before.
    pub fn begin_term(&self, held: &mut Held) {
        self.full_sync_began(held);
    }

    pub fn bus(&self) -> Option<&Bus> {
        self.bus.get()
    }

    pub fn reconfigure(&'static self) {
        if let Some(bus) = self.bus() {
            let settings = settings::read(&self.parts.engine.settings(), bus.port);
            bus.with(|machine| machine.configure(settings));
            bus.news.notify_one();
        }
    }

    /// Passes on a message that a client has published.
    pub fn publish(&'static self, channel: &[u8], message: &[u8], is_for_shard: bool) {
        let Some(bus) = self.bus() else { return };
        if channel.len() + message.len() > codec::MAX_PUBLICATION {
            return tracing::warn!("A message of over 1 GB stays on the node where it was published");
        }
        let publication = Publication { channel: channel.into(), message: message.into(), is_for_shard };
        bus.with(|machine| machine.publish(publication));
    }
}

impl Onlooker for Cluster {
    fn full_sync_began(&self, held: &mut Held) {
        if let Some(bus) = self.bus() {
            let state = &mut *bus.state.lock();
            state.open_slots.remind(held.engine, &state.machine);
        }
    }

    /// Slots may have been closed while this replica was away. The primary names those that are open next.
    /// A candidate that has copied a member has nobody to name them, and keeps those that it knows.
    fn full_sync_loaded(&self, _: &mut Held) {
        if let Some(bus) = self.bus().filter(|_| !self.parts.node.status().is_chosen()) {
            let state = &mut *bus.state.lock();
            state.open_slots.forget_deferred();
            state.machine.close_slots();
            bus.news.notify_one();
        }
    }
}
