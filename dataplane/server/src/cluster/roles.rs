//! Makes the engine and replication follow the state machine: the slot map, the role, and the pause of a failover.

use std::{collections::BTreeMap, time::Duration};

use redshank_cluster::{Cluster as Machine, Epoch, Local, Node, NodeId, Slot, Viewpoint, message::Standing};
use redshank_config::{Config, ConfigSaving, EndpointType, HostPort, ShutdownFlags};
use redshank_engine::{
    Held, PauseMode, PauseReason,
    cluster::{Health, Member, SlotMap},
};
use redshank_node::{Found, Refusal};
use redshank_store::{Millis, SlotSet};

use super::{Bus, ClaimError, Cluster, bus::State, bus_slots, engine_slot};

/// After a handover, for the clients that were paused to be sent to the new primary.
const REDIRECT_GRACE: Duration = Duration::from_millis(100);
const ROLE_RETRY: Duration = Duration::from_millis(100);

/// What replication has been told.
#[derive(Clone, Copy, Default)]
pub struct Applied {
    has_loaded: bool,
    started_with_keys: bool,
    primary: Option<NodeId>,
}

/// What a client is told to reach a node by, unless that is left to the client.
pub fn endpoint<'a>(config: &Config, node: &'a Node, viewpoint: Viewpoint) -> Option<&'a str> {
    match config.cluster_preferred_endpoint_type {
        EndpointType::Ip => Some(node.client_ip(viewpoint)),
        EndpointType::Hostname => Some(if node.labels.hostname.is_empty() { "?" } else { &node.labels.hostname }),
        EndpointType::Unknown => None,
    }
}

/// Where this node reaches another's client port. While that is not known, it is an address that refuses at once.
fn address_of(config: &Config, node: Option<&Node>) -> HostPort {
    let known = node.and_then(|Node { name, address, .. }| {
        let port = if config.tls_replication { address.tls_port } else { address.port };
        HostPort::new(if name.is_empty() { &address.ip } else { name }.as_bytes(), port)
    });
    known.unwrap_or(HostPort { host: "127.0.0.1".into(), port: 0 })
}

fn wanted_primary(config: &Config, machine: &Machine) -> Option<HostPort> {
    (!machine.myself().is_primary()).then(|| address_of(config, machine.my_primary()))
}

fn slot_map(config: &Config, machine: &Machine) -> SlotMap {
    let ids: Vec<_> = machine.nodes().map(|node| node.id).collect();
    let index = |id: NodeId| ids.binary_search(&id).ok().map(|index| index as u16);
    let open = |slots: &BTreeMap<Slot, NodeId>| {
        slots.iter().filter_map(|(slot, peer)| Some((engine_slot(*slot), index(*peer)?))).collect()
    };
    let member = |node: &Node| Member {
        id: node.id.to_string(),
        endpoint: endpoint(config, node, Viewpoint::default()).unwrap_or_default().into(),
        port: node.client_port(false),
        tls_port: node.client_port(true),
        address: Some(address_of(config, Some(node))).map(|it| (it.host, it.port)).unwrap_or_default(),
        is_primary: node.is_primary(),
        has_failed: node.has_failed(),
    };
    let allows_reads = config.cluster_allow_reads_when_down && machine.standing() == Standing::Serving;
    let mut map = SlotMap {
        health: if machine.is_up() {
            Health::Up
        } else if allows_reads {
            Health::ReadsOnly
        } else {
            Health::Down
        },
        members: machine.nodes().map(member).collect(),
        myself: index(machine.myself().id).unwrap_or_default(),
        primary: machine.myself().primary().and_then(index),
        migrating: open(machine.migrating()),
        importing: open(machine.importing()),
        current_epoch: machine.current_epoch().0,
        ..SlotMap::default()
    };
    for (at, node) in machine.nodes().enumerate() {
        node.slots.iter().for_each(|slot| map.owners[usize::from(slot.number())] = Some(at as u16));
    }
    map
}

/// What the engine and replication are to follow, as of one instant.
struct View {
    map: SlotMap,
    primary: Option<NodeId>,
    address: Option<HostPort>,
    standing: Standing,
    wants_pause: bool,
    epoch: Epoch,
    /// How many stalls there have been, unless the last has left a doubt.
    settled_stalls: Option<u64>,
}

impl Bus {
    pub(super) fn local(&self) -> Local {
        let applied = self.applied.lock();
        let (progress, status) = (self.parts.replication.progress(), self.parts.node.status());
        Local {
            offset: progress.offset.0,
            era: progress.era.0,
            started_with_keys: applied.started_with_keys,
            linked_to: applied.primary.filter(|_| progress.is_linked),
            is_loading: !applied.has_loaded || status.load().is_some(),
            is_stopping: status.leaving().is_some(),
        }
    }

    /// Everything must be held.
    fn view(&self, state: &mut State, config: &Config) -> View {
        let State { machine, lease, open_slots, .. } = state;
        let engine = self.parts.engine;
        if self.applied.lock().primary != machine.myself().primary() {
            open_slots.forget_deferred();
        }
        open_slots.review(engine, machine);
        let (old, map) = (engine.slot_map(), slot_map(config, machine));
        if machine.myself().slots.iter().any(|slot| !old.is_mine(engine_slot(slot))) {
            lease.await_claim(self.saver.latest());
        }
        View {
            map,
            primary: machine.myself().primary(),
            address: wanted_primary(config, machine),
            standing: machine.standing(),
            wants_pause: machine.wants_pause(),
            epoch: machine.myself().config_epoch,
            settled_stalls: (!machine.is_in_doubt()).then(|| lease.stalls()),
        }
    }

    /// A demoted primary's paused clients go on only when the map sends them away.
    pub fn sync(&'static self, held: &mut Held) {
        let config = held.engine.settings();
        let View { map, primary, address, standing, wants_pause, epoch, settled_stalls } =
            self.with_state(|state| self.view(state, &config));
        let applied = *self.applied.lock();
        if applied.has_loaded && standing == Standing::Serving {
            // The old link's state must not pass for the new one's.
            self.applied.lock().primary.take_if(|old| Some(*old) != primary);
            self.parts.replication.quorum.set_epoch(epoch.0);
            match self.parts.replication.assume(held, address, applied.primary != primary) {
                Ok(()) => self.applied.lock().primary = primary,
                Err(refusal) => self.sync_again_soon(refusal),
            }
        }
        held.install_slot_map(map);
        if primary.is_none() {
            self.mover.lead(held);
        }
        self.with_state(|state| settled_stalls.map(|stalls| state.lease.settle(stalls)));
        if !wants_pause {
            held.engine.unpause(PauseReason::Failover);
        }
        self.synced.send_replace(());
    }

    /// Leaves slots that have been assigned by hand to the bus.
    pub fn waive(&self, held: &mut Held, slots: &redshank_cluster::SlotSet) {
        self.mover.waive(held, &slots.iter().map(engine_slot).collect());
    }

    /// Makes this node a replica. One that goes to another shard leaves its quorum.
    pub fn replicate(&'static self, held: &mut Held, id: NodeId) -> Result<(), redshank_cluster::Refusal> {
        let (shard, has_keys) = (|| self.look(|machine| machine.myself().shard), held.key_count() > 0);
        let before = shard();
        self.with(|machine| machine.replicate(id, has_keys))?;
        if shard() != before {
            self.parts.replication.quorum.forget(held);
        }
        Ok(())
    }

    fn sync_again_soon(&'static self, refusal: Refusal) {
        tracing::debug!("The role that the bus gives must wait, as {refusal}");
        self.thread.spawn(async {
            tokio::time::sleep(ROLE_RETRY).await;
            self.news.notify_one();
        });
    }

    /// For a caller that is in no command, so that no write can follow the offset.
    pub(super) fn sync_and_pause(&'static self, held: &mut Held) {
        self.sync(held);
        if self.look(Machine::wants_pause) {
            held.engine.pause(PauseReason::Failover, PauseMode::Writes, Millis::NEVER);
            self.with(|machine| machine.paused(held.engine.journal.end().stream));
        }
    }

    /// Has a replica take over, which is asked through the stream so that it has every write first. Valkey knows only
    /// the forced form. Managed nodes use the coordinated one, which loses nothing even if the request is read late.
    async fn hand_over(&'static self) {
        let patience = Duration::from_millis(self.parts.engine.settings().cluster_manual_failover_timeout);
        for heir in self.look(Machine::heirs) {
            let is_possible = |machine: &Machine| machine.is_up() && machine.heirs().contains(&heir);
            if self.look(is_possible) {
                tracing::info!("Handing over to {heir}");
                let mode = ["FORCE"].into_iter().filter(|_| !self.parts.engine.settings().is_managed());
                let request: Vec<_> =
                    ["CLUSTER", "FAILOVER"].into_iter().chain(mode).chain(["REPLICAID", heir.as_str()]).collect();
                self.parts.engine.journal.tell_replicas(&request);
                let _ = tokio::time::timeout(patience, self.until(|it| (!is_possible(it)).then_some(()))).await;
            }
        }
    }
}

impl Cluster {
    /// Starts the node with the data that it has loaded, in the role that the bus or else the settings give it by now.
    pub fn start_replication(&'static self, held: &mut Held, found: Found) {
        let (replication, config) = (self.parts.replication, held.engine.settings());
        let Some(bus) = self.bus() else { return replication.start(held, found, config.replicaof.clone()) };
        let (primary, address) = bus.look(|machine| (machine.myself().primary(), wanted_primary(&config, machine)));
        replication.start(held, found, address);
        *bus.applied.lock() = Applied { has_loaded: true, started_with_keys: held.key_count() > 0, primary };
        // Keys in a slot that nobody owns would be out of reach. A managed node leaves that to its operator.
        let (map, is_free) = (held.engine.slot_map(), !config.is_managed());
        let is_adopted = |slot: &_| is_free && map.owner(*slot).is_none() && held.keys_in_slot(*slot) > 0;
        let adopted = bus_slots(redshank_store::Slot::all().filter(is_adopted));
        if !adopted.is_empty() && bus.with(|machine| machine.add_slots(&adopted)).is_ok() {
            tracing::warn!("Took {} slots that have keys here and no owner", adopted.len());
        }
        bus.sync(held);
    }

    /// Takes slots under a new epoch that is later than `above`, and tells everyone once that is on disk. The caller
    /// must [`Self::flush`] before it tells anyone itself.
    pub fn claim(&'static self, held: &mut Held, slots: &[redshank_store::Slot], above: u64) -> Result<(), ClaimError> {
        let bus = self.bus().ok_or(ClaimError::NoCluster)?;
        let outcome = bus.with_state(|state| {
            (!bus.saver.is_failing()).then_some(()).ok_or(ClaimError::Unwritable)?;
            state.machine.seize_slots(&bus_slots(slots.iter().copied()), Epoch(above)).map_err(ClaimError::Refused)?;
            state.has_new_claim = true;
            Ok(())
        });
        bus.sync(held);
        outcome
    }

    /// The epoch of a primary, and all the slots that it claims.
    pub fn claim_of(&self, id: &str) -> Option<(u64, SlotSet)> {
        let (epoch, slots) = self.bus()?.look(|machine| machine.claim_of(NodeId::parse(id)?))?;
        Some((epoch.0, slots.iter().map(engine_slot).collect()))
    }

    /// Takes the word of this replica's primary for such a claim.
    pub fn learn_claim(&'static self, id: &str, epoch: u64, slots: &SlotSet) {
        if let Some((bus, id)) = self.bus().zip(NodeId::parse(id)) {
            bus.with(|machine| machine.learn_claim(id, Epoch(epoch), &bus_slots(slots.iter())));
        }
    }

    /// Waits until `nodes.conf` has all that this node knows now. It is false if, with `best-effort`, that has failed.
    pub async fn flush(&self) -> bool {
        match self.bus() {
            Some(bus) => bus.flush().await,
            None => true,
        }
    }

    /// With `best-effort`, finds out whether a claim could be saved, so that it is refused and does not end the process.
    pub async fn try_disk(&self) {
        let goes_on = self.parts.engine.settings().cluster_config_save_behavior != ConfigSaving::Sync;
        if let Some(bus) = self.bus().filter(|_| goes_on) {
            bus.saver.note_change();
            bus.flush().await;
        }
    }

    /// For a node that is stopping, with its writes paused.
    pub async fn leave(&'static self, flags: ShutdownFlags) {
        let Some(bus) = self.bus() else { return };
        self.pass_slots_on(flags).await;
        let patience = Duration::from_secs(bus.parts.engine.settings().shutdown_timeout.max(1));
        let _ = tokio::time::timeout(patience, bus.flush()).await;
    }

    /// A primary does so if it is managed or `flags` ask.
    async fn pass_slots_on(&'static self, flags: ShutdownFlags) {
        let Some(bus) = self.bus().filter(|bus| bus.look(|machine| machine.myself().is_voter())) else { return };
        let (engine, config) = (bus.parts.engine, bus.parts.engine.settings());
        if !(flags.contains(ShutdownFlags::FAILOVER) || (config.is_managed() && !flags.contains(ShutdownFlags::NOW))) {
            return;
        }
        let _ = tokio::time::timeout(Duration::from_secs(config.shutdown_timeout), bus.hand_over()).await;
        if engine.slot_map().primary.is_some() {
            engine.unpause(PauseReason::Shutdown);
            tokio::time::sleep(REDIRECT_GRACE).await;
            engine.pause(PauseReason::Shutdown, PauseMode::Writes, Millis::NEVER);
            bus.parts.runtime.exclusively(|_| ());
        } else {
            tracing::warn!("No replica has taken over");
        }
    }
}
