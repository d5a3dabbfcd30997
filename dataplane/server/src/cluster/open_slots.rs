//! Tells replicas which slots are moving key by key, so that they answer ASK and can finish the move if promoted.
//!
//! It goes through the replication stream, as CLUSTER SETSLOT, so a replica learns of it before any key leaves.

use std::collections::BTreeMap;

use redshank_cluster::{Cluster as Machine, NodeId, Refusal, Slot, SlotChange};
use redshank_engine::{Engine, State};

/// Redis 7.0 takes CLUSTER SETSLOT from no primary.
pub fn has_listeners(machine: &Machine) -> bool {
    let replicas = || machine.replicas_of(machine.myself().id);
    machine.myself().is_primary() && replicas().next().is_some() && replicas().all(|node| node.is_modern())
}

pub fn tell(engine: &Engine, slot: Slot, change: SlotChange) {
    let action = match &change {
        SlotChange::Migrating(id) => vec!["MIGRATING", id.as_str()],
        SlotChange::Importing(id) => vec!["IMPORTING", id.as_str()],
        SlotChange::Owner(id) => vec!["NODE", id.as_str()],
        SlotChange::Stable => vec!["STABLE"],
    };
    engine.journal.tell_replicas(&[&["CLUSTER", "SETSLOT", &slot.to_string()], &action[..]].concat());
}

#[derive(Default)]
pub struct OpenSlots {
    /// A primary's replicas as it last knew them, and whether each takes CLUSTER SETSLOT.
    listeners: Vec<(NodeId, bool)>,
    reminders: u64,
    /// The openings that a replica has been told of and cannot follow yet. The stream can outrun the bus, so that a new
    /// replica hears of a move before it knows the other side.
    early: BTreeMap<Slot, SlotChange>,
}

fn is_early(machine: &Machine, slot: Slot, change: SlotChange) -> bool {
    let is_opening = matches!(change, SlotChange::Migrating(_) | SlotChange::Importing(_));
    match machine.check_slot_change(slot, change) {
        Err(Refusal::UnknownPeer(_) | Refusal::TargetIsReplica) => is_opening,
        Err(Refusal::NotOwner(_)) => machine.owner(slot).is_none(),
        _ => false,
    }
}

impl OpenSlots {
    /// Repeats every opening that still stands, for a replica that was not there to hear it.
    pub fn remind(&mut self, engine: &Engine, machine: &Machine) {
        self.reminders += 1;
        if has_listeners(machine) && engine.state().contains(State::STREAMING) {
            machine.migrating().iter().for_each(|(slot, peer)| tell(engine, *slot, SlotChange::Migrating(*peer)));
            machine.importing().iter().for_each(|(slot, peer)| tell(engine, *slot, SlotChange::Importing(*peer)));
        }
    }

    /// A change that was told before a reminder, and made after it, must be told again.
    pub fn reminders(&self) -> u64 {
        self.reminders
    }

    /// Follows what the bus has learnt.
    pub fn review(&mut self, engine: &Engine, machine: &mut Machine) {
        for (slot, change) in self.early.extract_if(.., |slot, it| !is_early(machine, *slot, *it)).collect::<Vec<_>>() {
            // A refusal that is left means that the move has ended meanwhile.
            let _ = machine.change_slot(slot, change);
        }
        // A replica can sync before the bus has told of it.
        let replicas: Vec<_> = machine.replicas_of(machine.myself().id).map(|it| (it.id, it.is_modern())).collect();
        if std::mem::replace(&mut self.listeners, replicas) != self.listeners {
            self.remind(engine, machine);
        }
    }

    /// Takes the primary's word on a slot in place of any earlier one, and tells whether it is kept for later.
    pub fn defer(&mut self, machine: &Machine, slot: Slot, change: SlotChange) -> bool {
        self.early.remove(&slot);
        let is_early = is_early(machine, slot, change);
        self.early.extend(is_early.then_some((slot, change)));
        is_early
    }

    pub fn forget_deferred(&mut self) {
        self.early.clear();
    }
}
