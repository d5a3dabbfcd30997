//! What an administrator can ask of a node. The checks that need its keys are the server's.

use std::net::IpAddr;

use super::{Announcement, Cluster, Handshake, MAX_NODES};
use crate::{Address, Epoch, Node, NodeId, Role, Slot, SlotSet, message::Standing};

/// Each text is that of Redis and Valkey, which tools match.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Refusal {
    #[error("Unknown node {0}")]
    UnknownNode(NodeId),
    #[error("I don't know about node {0}")]
    UnknownPeer(NodeId),
    #[error("Slot {0} is already busy")]
    Busy(Slot),
    #[error("Slot {0} is already unassigned")]
    Unassigned(Slot),
    #[error("A replica cannot own slots")]
    ReplicaWithSlots,
    #[error("This node has restarted or stood still, and may have to yield to a replica")]
    Recovering,
    #[error("This node knows too many others")]
    TooManyNodes,
    #[error("I tried hard but I can't forget myself...")]
    ForgetMyself,
    #[error("Can't forget my master!")]
    ForgetPrimary,
    #[error("Can't replicate myself")]
    ReplicateMyself,
    #[error("I can only replicate a master, not a replica.")]
    ReplicateReplica,
    #[error("To set a master the node must be empty and without assigned slots.")]
    NotEmpty,
    #[error("You should send CLUSTER FAILOVER to a replica")]
    NotAReplica,
    #[error("I'm a replica but my master is unknown to me")]
    UnknownPrimary,
    #[error("Master is down or failed, please use CLUSTER FAILOVER FORCE")]
    PrimaryIsDown,
    #[error("The user can assign a config epoch only when the node does not know any other node.")]
    NotAlone,
    #[error("Node config epoch is already non-zero")]
    HasEpoch,
    #[error("I'm not the owner of hash slot {0}")]
    NotOwner(Slot),
    #[error("I'm already the owner of hash slot {0}")]
    AlreadyOwner(Slot),
    #[error("Target node is not a master")]
    TargetIsReplica,
    #[error("Target node is myself")]
    TargetIsMyself,
}

/// The forms of CLUSTER SETSLOT.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SlotChange {
    Migrating(NodeId),
    Importing(NodeId),
    Stable,
    Owner(NodeId),
}

type Outcome<T = ()> = Result<T, Refusal>;

fn refuse_if(applies: bool, refusal: Refusal) -> Outcome {
    if applies { Err(refusal) } else { Ok(()) }
}

impl Cluster {
    pub fn meet(&mut self, ip: IpAddr, port: u16, bus_port: u16) -> Outcome {
        refuse_if(self.nodes.len() + self.handshakes.len() >= MAX_NODES, Refusal::TooManyNodes)?;
        let address = Address { ip: ip.to_canonical().to_string().into(), port, tls_port: 0, bus_port };
        if self.handshakes.values().all(|handshake| handshake.address != address) {
            let deadline = self.now + self.settings.node_timeout.max(3000);
            let handshake = Handshake { address, link: None, next_dial: self.now, deadline };
            self.handshakes.insert(NodeId::random(&mut self.random), handshake);
            self.dial_handshakes();
        }
        Ok(())
    }

    /// Takes slots that have no owner.
    pub fn add_slots(&mut self, slots: &SlotSet) -> Outcome {
        let taken = self.nodes().fold(SlotSet::default(), |taken, node| taken.with(&node.slots));
        slots.iter().try_for_each(|slot| refuse_if(taken.contains(slot), Refusal::Busy(slot)))?;
        self.take_slots(slots)
    }

    /// Takes slots from anyone, under a new epoch that is later than `above`.
    pub fn seize_slots(&mut self, slots: &SlotSet, above: Epoch) -> Outcome {
        refuse_if(self.standing == Standing::Recovering || self.may_be_replaced(), Refusal::Recovering)?;
        self.take_slots(slots)?;
        self.current_epoch = self.current_epoch.max(above);
        self.take_new_epoch();
        Ok(())
    }

    /// A primary's epoch and all the slots that it claims, for [`Self::learn_claim`] on another node.
    pub fn claim_of(&self, id: NodeId) -> Option<(Epoch, SlotSet)> {
        self.node(id).filter(|node| node.is_primary()).map(|node| (node.config_epoch, node.claimed()))
    }

    /// Takes another node's word for a claim, which has come by another way than the bus.
    pub fn learn_claim(&mut self, owner: NodeId, epoch: Epoch, slots: &SlotSet) {
        self.hear_of_claim(owner, epoch, slots);
    }

    /// A new epoch would then take all its slots back from its successor, with the writes that they have had since.
    fn may_be_replaced(&self) -> bool {
        self.is_in_doubt() || self.is_held()
    }

    fn take_slots(&mut self, slots: &SlotSet) -> Outcome {
        refuse_if(!self.myself().is_primary(), Refusal::ReplicaWithSlots)?;
        self.transfer(slots, self.me, false);
        self.leave_blank();
        self.announce(Announcement::AtOnce);
        Ok(())
    }

    /// Forgets who owns the slots. Another node's are its again as soon as it is heard from.
    pub fn delete_slots(&mut self, slots: &SlotSet) -> Outcome {
        let unowned = self.nodes().fold(slots.clone(), |left, node| left.without(&node.slots));
        unowned.iter().try_for_each(|slot| Err(Refusal::Unassigned(slot)))?;
        for node in self.nodes.values_mut() {
            (node.slots, node.disowned) = (node.slots.without(slots), node.disowned.without(slots));
        }
        self.migrating.retain(|slot, _| !slots.contains(*slot));
        self.touch();
        self.announce(Announcement::AtOnce);
        Ok(())
    }

    pub fn check_slot_change(&self, slot: Slot, change: SlotChange) -> Outcome {
        let leader = self.leader_of(self.myself());
        let target = match change {
            SlotChange::Stable => return Ok(()),
            SlotChange::Owner(id) => {
                let ends_import = id == self.me && self.importing.contains_key(&slot);
                refuse_if(ends_import && self.may_be_replaced(), Refusal::Recovering)?;
                self.node(id).ok_or(Refusal::UnknownNode(id))?
            }
            SlotChange::Migrating(id) | SlotChange::Importing(id) => {
                match (change, leader.slots.contains(slot)) {
                    (SlotChange::Migrating(_), false) => return Err(Refusal::NotOwner(slot)),
                    (SlotChange::Importing(_), true) => return Err(Refusal::AlreadyOwner(slot)),
                    _ => refuse_if(id == leader.id, Refusal::TargetIsMyself)?,
                }
                self.node(id).ok_or(Refusal::UnknownPeer(id))?
            }
        };
        refuse_if(!target.is_primary(), Refusal::TargetIsReplica)
    }

    /// On a replica, it repeats what the primary has done.
    pub fn change_slot(&mut self, slot: Slot, change: SlotChange) -> Outcome {
        self.check_slot_change(slot, change)?;
        match change {
            SlotChange::Migrating(target) => _ = self.migrating.insert(slot, target),
            SlotChange::Importing(source) => {
                self.importing.insert(slot, source);
                self.leave_blank();
            }
            SlotChange::Stable => _ = (self.migrating.remove(&slot), self.importing.remove(&slot)),
            SlotChange::Owner(owner) => {
                let ends_import = owner == self.me && self.importing.contains_key(&slot);
                self.migrating.remove(&slot);
                self.transfer(&[slot].into_iter().collect(), owner, false);
                if ends_import {
                    self.bump_epoch();
                }
                if owner == self.me {
                    self.leave_blank();
                    self.announce(Announcement::AtOnce);
                }
            }
        }
        self.touch();
        Ok(())
    }

    /// Forgets which slots are moving key by key, as a replica does when it gets a new copy of the data.
    pub fn close_slots(&mut self) {
        if !(self.migrating.is_empty() && self.importing.is_empty()) {
            (self.migrating, self.importing) = Default::default();
            self.touch();
        }
    }

    /// Takes a new epoch unless this node alone has the latest or may have been replaced, and tells whether it did.
    pub fn bump_epoch(&mut self) -> bool {
        let own = self.myself().config_epoch;
        let is_behind = own == Epoch(0) || own < self.current_epoch || self.others().any(|it| it.config_epoch >= own);
        let bumps = is_behind && !self.may_be_replaced();
        if bumps {
            self.take_new_epoch();
            self.announce(Announcement::AtOnce);
        }
        bumps
    }

    pub fn set_config_epoch(&mut self, epoch: Epoch) -> Outcome {
        refuse_if(self.nodes.len() > 1 || !self.handshakes.is_empty(), Refusal::NotAlone)?;
        refuse_if(self.myself().config_epoch != Epoch(0), Refusal::HasEpoch)?;
        self.myself_mut().config_epoch = epoch;
        self.current_epoch = self.current_epoch.max(epoch);
        self.touch();
        Ok(())
    }

    /// Removes a node, and has the others do so too.
    pub fn forget(&mut self, id: NodeId) -> Outcome {
        refuse_if(id == self.me, Refusal::ForgetMyself)?;
        refuse_if(Some(id) == self.myself().primary(), Refusal::ForgetPrimary)?;
        if let Some(handshake) = self.handshakes.remove(&id) {
            handshake.link.into_iter().for_each(|link| self.close(link));
        } else if self.nodes.contains_key(&id) {
            self.remove(id, self.settings.ban);
            self.announce(Announcement::AtOnce);
        } else {
            // The ban may have come by gossip, ahead of a tool that tells each node in turn.
            refuse_if(!self.bans.contains_key(&id), Refusal::UnknownNode(id))?;
        }
        Ok(())
    }

    pub fn replicate(&mut self, id: NodeId, has_keys: bool) -> Outcome {
        let (primary, myself) = (self.node(id).ok_or(Refusal::UnknownNode(id))?, self.myself());
        refuse_if(id == self.me, Refusal::ReplicateMyself)?;
        refuse_if(!primary.is_primary(), Refusal::ReplicateReplica)?;
        refuse_if(myself.is_voter() || (myself.is_primary() && has_keys), Refusal::NotEmpty)?;
        if myself.primary() != Some(id) {
            self.follow(id, primary.shard == myself.shard);
        }
        Ok(())
    }

    /// Makes this node a primary with no slots, in a shard of its own.
    pub fn detach(&mut self) {
        let shard = NodeId::random(&mut self.random);
        let myself = self.myself_mut();
        (myself.role, myself.shard, myself.has_had_replicas) = (Role::Primary, shard, false);
        (myself.slots, self.migrating, self.importing) = Default::default();
        self.take_up_role();
    }

    /// Forgets every node and slot. A hard reset also forgets the epochs, and the id unless the node is managed.
    pub fn reset(&mut self, is_hard: bool) {
        self.close_links(|_| true);
        let me = self.me;
        self.nodes.retain(|id, _| *id == me);
        (self.handshakes, self.bans) = Default::default();
        self.detach();
        if is_hard {
            let id = if self.is_managed() { me } else { NodeId::random(&mut self.random) };
            self.nodes = [(id, Node { id, config_epoch: Epoch(0), ..self.myself().clone() })].into();
            (self.me, self.current_epoch, self.last_vote_epoch) = (id, Epoch(0), Epoch(0));
        }
    }
}
