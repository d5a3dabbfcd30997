//! How a managed node comes back from a restart without wiping a better copy of its data.
//!
//! One that has lost its `nodes.conf` has the same id as before, and its peers remind it of its role. One that finds
//! itself a primary serves nothing until it has compared its data with its replicas'. It alone then decides whether it
//! resumes or one of them takes over, so the two cannot both happen.
//!
//! The peers that it reaches first may not know of its last claim. Those that do keep the claim and go on reminding it,
//! since the old owner may have given way by now, and nobody else would claim the slots.

use super::{Announcement, Cluster, FailoverMode};
use crate::{
    Node, NodeId, Role,
    message::{Condition, Header, Presence, Recency, Reminder, Standing},
};

enum Decision {
    Wait,
    Resume,
    YieldTo(NodeId),
}

impl Cluster {
    pub(super) fn begin_recovery(&mut self, standing: Standing) {
        if self.is_managed() && self.myself().is_primary() {
            self.standing = standing;
        }
    }

    pub(super) fn condition(&self) -> Condition {
        let crate::Local { era, offset, started_with_keys: has_keys, is_loading, is_stopping, .. } = self.local;
        let data = Recency { era, offset, has_keys };
        Condition { standing: self.standing, is_synced: self.is_synced(), is_loading, is_stopping, data }
    }

    pub(super) fn presence(&self) -> Option<Presence> {
        let membership = self.settings.membership.clone()?;
        Some(Presence { membership, condition: self.condition(), successor: self.successor })
    }

    /// A primary's replicas, and any primary that it has replaced and that has yet to learn so.
    fn copies_of<'a>(&'a self, primary: &'a Node) -> impl Iterator<Item = &'a Node> {
        self.nodes().filter(|node| node.shard == primary.shard && node.id != primary.id && !node.is_voter())
    }

    /// Whether the sender leads, or follows a member of its own shard, under an earlier epoch than that of its own claim.
    pub(super) fn has_forgotten_its_claim(&self, header: &Header) -> bool {
        let sender = &self.nodes[&header.sender];
        let follows_kin = header.primary.and_then(|id| self.node(id)).is_some_and(|it| it.shard == sender.shard);
        (header.primary.is_none() || follows_kin) && header.config_epoch < sender.config_epoch
    }

    /// If the node is blank or has forgotten its claim, and this one knows it as more than that.
    pub(super) fn reminder_for(&self, node: &Node) -> Option<Reminder> {
        let lacks_claim = node.contact.has_forgotten_its_claim && !node.claimed().is_empty();
        node.condition.filter(|condition| condition.standing == Standing::Blank || lacks_claim)?;
        let replicas: Vec<_> = self.copies_of(node).map(|replica| replica.id).collect();
        let (primary, slots, epoch) = (node.primary(), node.claimed(), self.leader_of(node).config_epoch);
        let has_company = self.nodes().any(|it| it.shard == node.shard && it.id != node.id);
        let has_past = primary.is_some() || node.is_voter() || has_company;
        has_past.then_some(Reminder { shard: node.shard, epoch, primary, slots, replicas })
    }

    pub(super) fn hear_of_recovery(&mut self, sender: NodeId, successor: Option<NodeId>, reminder: Option<Reminder>) {
        // This node may have restarted since it was chosen, and lost what it was chosen for.
        let is_fit = |primary: Condition| self.is_synced() || supersedes(self.condition().data, primary.data);
        let is_chosen = successor == Some(self.me) && self.myself().primary() == Some(sender);
        if is_chosen && self.manual.is_none() && self.nodes[&sender].condition.is_some_and(is_fit) {
            tracing::info!("Standing for election, as the primary has restarted with older data");
            let _ = self.fail_over(FailoverMode::Force);
        }
        let weight = |it: &Reminder| (it.epoch, it.slots.len(), it.replicas.len());
        if self.standing == Standing::Blank && reminder.as_ref().map(weight) > self.memory.as_ref().map(weight) {
            self.memory = reminder;
        } else if let Some(reminder) = reminder.filter(|it| self.is_forgotten_claim(it)) {
            tracing::warn!("Taking up a claim of epoch {}, which was lost with the disk", reminder.epoch);
            (self.election, self.manual, self.last_linked) = Default::default();
            // What its copies last said of their data may be old.
            self.hold();
            self.recall(reminder);
        }
        if self.standing != Standing::Serving {
            self.review_recovery();
        }
    }

    /// Whether it tells this node of a later claim than it knows of, to slots that are still its own.
    fn is_forgotten_claim(&self, reminder: &Reminder) -> bool {
        let later = self.others().filter(|node| node.config_epoch >= reminder.epoch);
        let left = later.fold(reminder.slots.clone(), |left, node| left.without(&node.claimed()));
        self.standing != Standing::Blank
            && self.leader_of(self.myself()).config_epoch < reminder.epoch
            && !left.is_empty()
    }

    pub(super) fn review_recovery(&mut self) {
        if self.standing == Standing::Blank && self.memory.is_some() && self.others().all(has_answered_or_is_down) {
            self.memory.take().into_iter().for_each(|memory| self.recall(memory));
        }
        if self.standing != Standing::Recovering {
            return;
        }
        match self.decide() {
            Decision::Wait => self.successor = None,
            Decision::Resume => {
                tracing::info!("Resuming as a primary, as no replica has newer data");
                self.take_up_role();
            }
            Decision::YieldTo(replica) if self.successor != Some(replica) => {
                tracing::warn!("Yielding to {}, which has kept the data over this restart", self.nodes[&replica]);
                self.successor = Some(replica);
                self.announce(Announcement::AtOnce);
            }
            Decision::YieldTo(_) => {}
        }
    }

    fn recall(&mut self, memory: Reminder) {
        // It may have voted in any epoch so far.
        self.current_epoch = self.current_epoch.max(memory.epoch);
        self.last_vote_epoch = self.current_epoch;
        if let Some(primary) = memory.primary {
            if primary != self.me && self.nodes.contains_key(&primary) {
                self.follow(primary, false);
            }
            return;
        }
        for id in memory.replicas.into_iter().filter(|id| *id != self.me) {
            let has_not_spoken = |node: &&mut Node| node.condition.is_none_or(|it| it.standing == Standing::Blank);
            self.nodes
                .get_mut(&id)
                .filter(has_not_spoken)
                .into_iter()
                .for_each(|node| node.role = Role::Replica(Some(self.me)));
        }
        self.move_to_shard(self.me, memory.shard);
        self.claim(self.me, memory.epoch, &memory.slots, true);
        let has_replicas = self.replicas_of(self.me).next().is_some();
        self.myself_mut().has_had_replicas = has_replicas;
        self.standing = Standing::Recovering;
        self.touch();
        self.announce(Announcement::AtOnce);
        self.review_role();
    }

    fn decide(&self) -> Decision {
        let replicas = || self.copies_of(self.myself());
        if !self.myself().is_voter() {
            return Decision::Resume;
        }
        if !replicas().all(has_answered_or_is_down) {
            return Decision::Wait;
        }
        let is_present = |node: &&Node| node.is_up() && node.condition.is_some_and(|it| !it.is_stopping);
        let present = || replicas().filter(is_present).filter_map(|node| Some((node.id, node.condition?)));
        let newest = |(id, condition): &(NodeId, Condition)| (condition.data, self.successor == Some(*id));
        if let Some((id, _)) = present().filter(|(_, condition)| condition.is_synced).max_by_key(newest) {
            return Decision::YieldTo(id);
        }
        if self.local.is_loading || self.is_held() || present().any(|(_, condition)| condition.is_loading) {
            return Decision::Wait;
        }
        let own = self.condition().data;
        match present().max_by_key(newest).filter(|(_, condition)| supersedes(condition.data, own)) {
            Some((_, condition)) if condition.standing == Standing::Blank => Decision::Wait,
            Some((id, _)) => Decision::YieldTo(id),
            // Any data that is left is with a replica that is away.
            None if !own.has_keys && own.offset == 0 && present().count() < replicas().count() => Decision::Wait,
            None => Decision::Resume,
        }
    }

    /// Whether this is a blank node that has been told of a past, and is yet to take it up.
    pub fn is_recalling(&self) -> bool {
        self.memory.is_some()
    }

    /// Makes a blank node a primary in its own right.
    pub(super) fn leave_blank(&mut self) {
        if self.standing == Standing::Blank {
            self.take_up_role();
        }
    }
}

/// Whether a replica's copy is to be preferred to that of a primary that has restarted.
fn supersedes(copy: Recency, primary: Recency) -> bool {
    // An append-only file gives no offset, but lacks at most the last moment.
    let is_from_log = primary.has_keys && primary.offset == 0;
    copy > primary && !is_from_log
}

fn has_answered_or_is_down(node: &Node) -> bool {
    node.contact.last_pong.is_some() || !node.is_up()
}
