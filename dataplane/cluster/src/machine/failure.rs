//! Who has failed, and whether this node may serve.

use super::Cluster;
use crate::{
    Liveness, Node, NodeId, SLOTS,
    message::{Body, Standing},
};

/// The counts of CLUSTER INFO. Each array is by liveness: up, suspected, failed.
#[derive(Clone, Copy, Debug, Default)]
pub struct Summary {
    pub slots: [usize; 3],
    pub nodes: [usize; 3],
    pub voters: [usize; 3],
    pub handshakes: usize,
}

impl Cluster {
    pub fn summary(&self) -> Summary {
        let mut summary = Summary { handshakes: self.handshakes.len(), ..Summary::default() };
        for node in self.nodes() {
            let at = match node.liveness {
                Liveness::Up => 0,
                Liveness::Suspected => 1,
                Liveness::Failed(_) => 2,
            };
            summary.slots[at] += node.slots.len();
            summary.nodes[at] += 1;
            summary.voters[at] += usize::from(node.is_voter());
        }
        summary
    }

    /// How many voters are a majority. While some slots have no known owner, a primary that has never been heard from
    /// may be one.
    pub(super) fn quorum(&self) -> usize {
        let is_covered = self.nodes().map(|node| node.slots.len()).sum::<usize>() == SLOTS;
        let may_vote = |node: &&Node| {
            let is_unheard = node.id != self.me && node.contact.last_heard.is_none();
            node.is_voter() || (!is_covered && node.is_primary() && is_unheard)
        };
        self.nodes().filter(may_vote).count() / 2 + 1
    }

    pub(super) fn detect_failures(&mut self) {
        let (now, timeout, mut suspects) = (self.now, self.settings.node_timeout, Vec::new());
        for node in self.nodes.values_mut().filter(|node| node.is_up()) {
            let since = node.contact.awaited_since.map(|since| since.max(node.contact.last_heard.unwrap_or_default()));
            if since.is_some_and(|since| now.since(since) > timeout) {
                node.liveness = Liveness::Suspected;
                suspects.push(node.id);
            }
        }
        suspects.iter().for_each(|suspect| self.judge(*suspect));
        // The other voters are told now, so that the verdict waits for no round of pings.
        if self.myself().is_voter()
            && suspects.iter().any(|id| self.nodes[id].is_voter() && !self.nodes[id].has_failed())
        {
            self.pong_to(|node| node.is_voter() && node.is_up());
        }
    }

    pub(super) fn hear_report(&mut self, reporter: NodeId, suspect: NodeId) {
        if self.nodes[&reporter].is_voter() {
            let now = self.now;
            self.known(suspect).reports.insert(reporter, now);
            self.judge(suspect);
        }
    }

    /// How many other voters have lately said that a node does not answer.
    pub fn failure_reports(&self, node: &Node) -> usize {
        let is_recent = |at| self.now.since(at) <= 2 * self.settings.node_timeout;
        node.reports.iter().filter(|(id, at)| is_recent(**at) && self.node(**id).is_some_and(Node::is_voter)).count()
    }

    fn judge(&mut self, id: NodeId) {
        let node = &self.nodes[&id];
        if node.liveness == Liveness::Suspected
            && self.failure_reports(node) + usize::from(self.myself().is_voter()) >= self.quorum()
        {
            self.hear_of_failure(id);
            self.send(self.links_to(|node| node.id != id), Body::Fail(id));
        }
    }

    pub(super) fn hear_of_failure(&mut self, id: NodeId) {
        if let Some(node) = self.nodes.get_mut(&id).filter(|node| node.id != self.me && !node.has_failed()) {
            tracing::warn!("The node {node} has failed, as a majority of the primaries cannot reach it");
            node.liveness = Liveness::Failed(self.now);
            self.output.has_news = true;
        }
    }

    /// A node has answered a ping. A failed primary stays so for a while, if there is an election to finish.
    pub(super) fn hear_answer(&mut self, id: NodeId) {
        let (now, node) = (self.now, &self.nodes[&id]);
        let may_be_replaced =
            || node.is_voter() && self.replicas_of(id).any(|it| it.condition.is_none_or(|it| it.is_synced));
        let is_back = match node.liveness {
            Liveness::Up => false,
            Liveness::Suspected => true,
            Liveness::Failed(at) => now.since(at) > 2 * self.settings.node_timeout || !may_be_replaced(),
        };
        self.output.has_news |= is_back;
        let node = self.known(id);
        (node.contact.awaited_since, node.contact.last_pong, node.contact.dials) = (None, Some(now), 0);
        if is_back && std::mem::replace(&mut node.liveness, Liveness::Up) != Liveness::Suspected {
            tracing::info!("The node {node} answers again");
        }
    }

    pub(super) fn hold(&mut self) {
        self.held_until = self.now + self.hold_span();
    }

    /// Long enough for an election that has begun to end, and for its outcome to arrive.
    pub(super) fn hold_span(&self) -> u64 {
        self.settings.node_timeout.clamp(500, 2000)
    }

    /// Whether this primary may have been replaced without knowing it.
    pub(super) fn is_held(&self) -> bool {
        self.now < self.held_until && self.myself().is_voter()
    }

    pub(super) fn review_health(&mut self) {
        let is_in_touch = |node: &&Node| node.is_up() && (node.id == self.me || node.contact.last_heard.is_some());
        let has_majority = self.nodes().filter(|node| node.is_voter()).filter(is_in_touch).count() >= self.quorum();
        // Nobody can have replaced a primary that has no replica, so it does not wait while a new cluster forms.
        if !has_majority && self.myself().is_voter() && self.myself().has_had_replicas {
            self.hold();
        }
        let [up, suspected, _] = self.summary().slots;
        let cause = if self.settings.requires_full_coverage && up + suspected < SLOTS {
            Some("a slot has no live owner")
        } else if !has_majority {
            Some("this node does not reach a majority of the primaries")
        } else if self.is_held() || self.standing == Standing::Recovering {
            Some("this node may have been replaced")
        } else {
            None
        };
        if std::mem::replace(&mut self.is_up, cause.is_none()) != self.is_up {
            self.output.has_news = true;
            match cause {
                Some(cause) => tracing::warn!("Cluster state changed: fail, as {cause}"),
                None => tracing::info!("Cluster state changed: ok"),
            }
        }
    }
}
