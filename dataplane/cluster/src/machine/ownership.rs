//! Who owns each slot, and who follows whom. A claim takes a slot from any node with an earlier epoch.

use super::{Announcement, Cluster, LinkId};
use crate::{
    Epoch, Node, NodeId, Role, SlotSet,
    message::{Body, Header, Standing},
};

impl Cluster {
    /// Takes a node's word for its own role and slots.
    pub(super) fn hear_role(&mut self, header: &Header, shard: Option<NodeId>) {
        let (id, sender) = (header.sender, &self.nodes[&header.sender]);
        // A node has two links with this one, so a packet from before its promotion can arrive after the news of it.
        let is_outdated = header.config_epoch < sender.config_epoch && sender.is_voter();
        if is_outdated && (header.primary.is_none() || self.now.since(sender.epoch_since) < self.settings.node_timeout)
        {
            return;
        }
        if let Some(primary) = header.primary {
            if sender.is_voter() {
                self.hear_of_claim(primary, header.config_epoch, &header.slots);
            }
            return self.demote(id, primary);
        }
        let is_kin = [Some(sender.shard), shard].contains(&Some(self.myself().shard));
        if let Some(shard) = shard.filter(|shard| *shard != sender.shard) {
            self.move_to_shard(id, shard);
        } else if shard.is_none() && !sender.is_primary() && header.slots.is_empty() {
            // It has been reset, and is too old to name its new shard.
            let shard = NodeId::random(&mut self.random);
            self.move_to_shard(id, shard);
        }
        self.claim(id, header.config_epoch, &header.slots, is_kin);
        self.resolve_collision(header);
    }

    /// Takes another node's word for a claim, if it is news.
    pub(super) fn hear_of_claim(&mut self, owner: NodeId, epoch: Epoch, slots: &SlotSet) {
        if let Some(node) = self.node(owner).filter(|node| node.id != self.me && node.config_epoch < epoch) {
            let is_kin = node.shard == self.myself().shard;
            self.current_epoch = self.current_epoch.max(epoch);
            self.claim(owner, epoch, slots, is_kin);
        }
    }

    /// `is_kin` tells that the claimant has been in this node's shard.
    pub(super) fn claim(&mut self, id: NodeId, epoch: Epoch, claimed: &SlotSet, is_kin: bool) {
        let now = self.now;
        let node = self.known(id);
        if (node.role, node.config_epoch) != (Role::Primary, epoch) {
            node.has_had_replicas |= node.primary().is_some() && !claimed.is_empty();
            (node.role, node.config_epoch, node.epoch_since) = (Role::Primary, epoch, now);
            self.touch();
        }
        let node = self.known(id);
        if node.slots == *claimed && node.disowned.is_empty() {
            return;
        }
        let (disowned, mut won) = (node.slots.without(claimed), claimed.without(&node.slots));
        if std::mem::replace(&mut node.disowned, disowned) != node.disowned {
            self.touch();
        }
        for rival in self.nodes().filter(|rival| rival.config_epoch >= epoch) {
            won = won.without(&rival.claimed());
        }
        if !won.is_empty() {
            self.transfer(&won, id, is_kin);
        }
    }

    /// Gives slots to a primary. If they were the last of this node's shard, it may follow them.
    pub(super) fn transfer(&mut self, slots: &SlotSet, to: NodeId, is_kin: bool) {
        let (leader, shard) = (self.leader_of(self.myself()), self.nodes[&to].shard);
        let is_emptied = leader.id != to && leader.slots.overlaps(slots) && leader.slots.without(slots).is_empty();
        let (leader, mut replaced) = (leader.id, Vec::new());
        for node in self.nodes.values_mut().filter(|node| node.slots.overlaps(slots)) {
            (node.slots, node.disowned) = (node.slots.without(slots), node.disowned.without(slots));
            replaced.extend((node.shard == shard && node.slots.is_empty()).then_some(node.id));
        }
        let owner = self.known(to);
        owner.slots = owner.slots.with(slots);
        // A move that goes key by key carries on with the successor of either side.
        let peers = self.migrating.values_mut().chain(self.importing.values_mut());
        peers.filter(|peer| replaced.contains(peer)).for_each(|peer| *peer = to);
        if to == leader {
            self.importing.retain(|slot, _| !slots.contains(*slot));
        } else if !is_kin {
            self.migrating.retain(|slot, _| !slots.contains(*slot));
        }
        self.touch();
        if is_emptied && to != self.me && (is_kin || self.settings.allows_migration) {
            self.follow(to, is_kin);
        }
    }

    fn demote(&mut self, id: NodeId, primary: NodeId) {
        let node = self.known(id);
        if node.role != Role::Replica(Some(primary)) {
            (node.role, node.config_epoch) = (Role::Replica(Some(primary)), Epoch(0));
            (node.slots, node.disowned) = Default::default();
            self.touch();
        }
        self.join_shard(id, primary);
    }

    pub(super) fn join_shard(&mut self, replica: NodeId, primary: NodeId) {
        let Some(primary) = self.nodes.get_mut(&primary) else { return };
        primary.has_had_replicas = true;
        let shard = primary.shard;
        if std::mem::replace(&mut self.known(replica).shard, shard) != shard {
            self.touch();
        }
    }

    /// With its replicas.
    pub(super) fn move_to_shard(&mut self, id: NodeId, shard: NodeId) {
        let members = self.nodes.values_mut().filter(|node| node.id == id || node.primary() == Some(id));
        members.for_each(|node| node.shard = shard);
        self.touch();
    }

    /// Makes this node a replica. With `is_kin` it stays with the same data, under another primary.
    pub(super) fn follow(&mut self, primary: NodeId, is_kin: bool) {
        tracing::info!("Becoming a replica of {}", self.nodes[&primary]);
        if !is_kin {
            (self.last_linked, self.migrating, self.importing) = Default::default();
        }
        self.demote(self.me, primary);
        self.take_up_role();
    }

    /// Ends all that belonged to the role before.
    pub(super) fn take_up_role(&mut self) {
        (self.election, self.manual, self.handover, self.memory, self.successor) = Default::default();
        (self.standing, self.held_until) = (Standing::Serving, self.now);
        if self.myself().is_primary() {
            self.last_linked = None;
        }
        self.refresh_myself();
        self.touch();
        self.announce(Announcement::AtOnce);
    }

    /// Finds this node its place when its primary follows another, or its shard's slots are with another member.
    pub(super) fn review_role(&mut self) {
        let (leader, shard) = (self.leader_of(self.myself()), self.myself().shard);
        if leader.is_voter() {
            return;
        }
        let heir = self.others().find(|node| node.shard == shard && node.is_voter() && !node.claimed().is_empty());
        let above = || self.node(leader.primary()?).filter(|node| node.is_primary() && node.id != self.me);
        if let Some(next) = heir.or_else(above) {
            self.follow(next.id, heir.is_some());
        }
    }

    /// Sends the claim that supersedes one that the header shows.
    pub(super) fn correct(&mut self, link: LinkId, header: &Header) {
        if self.node(header.primary.unwrap_or(header.sender)).is_some_and(|leader| leader.slots == header.slots) {
            return;
        }
        if let Some(owner) = self.later_owner(header).filter(|owner| owner.id != header.sender) {
            self.send(vec![link], Body::Update { owner: owner.id, epoch: owner.config_epoch, slots: owner.claimed() });
        }
    }

    pub(super) fn later_owner(&self, header: &Header) -> Option<&Node> {
        self.nodes().find(|node| node.config_epoch > header.config_epoch && node.claimed().overlaps(&header.slots))
    }

    /// Of two primaries with one epoch, the one with the lesser id takes a new one. That also renews its claims, which
    /// may be outdated, so one that has slots leaves it to one that has none, and waits while it is in doubt.
    fn resolve_collision(&mut self, header: &Header) {
        let myself = self.myself();
        let is_in_doubt =
            self.is_held() || self.is_in_doubt() || self.standing != Standing::Serving || self.handover.is_some();
        if myself.is_primary()
            && myself.config_epoch == header.config_epoch
            && (myself.is_voter(), self.me) < (!header.slots.is_empty(), header.sender)
            && !is_in_doubt
        {
            self.take_new_epoch();
            self.announce(Announcement::AtTick);
        }
    }

    /// Without asking anyone.
    pub(super) fn take_new_epoch(&mut self) {
        self.current_epoch = self.current_epoch.next();
        self.myself_mut().config_epoch = self.current_epoch;
        tracing::info!("Took the config epoch {}", self.current_epoch);
        self.touch();
    }
}
