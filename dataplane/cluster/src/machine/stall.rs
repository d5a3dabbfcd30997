//! A primary whose process has stood still may have been replaced meanwhile, and is in doubt until it has asked around.

use super::Cluster;
use crate::{Node, Time};

pub(super) struct Doubt {
    /// Only an answer from then on counts.
    since: Time,
    /// Until then a silent replica is waited for.
    patient_until: Time,
    /// The stall was long enough for an election, which may still be going on. The doubt outlasts that.
    may_be_failed: bool,
}

impl Cluster {
    /// The driver has not run for this many milliseconds. It comes before any packet that has arrived meanwhile.
    pub fn stalled(&mut self, millis: u64) {
        self.output.has_news = true;
        if !self.myself().is_voter() || self.successors().next().is_none() {
            return;
        }
        let (now, timeout) = (self.now, self.settings.node_timeout);
        let may_be_failed = millis >= timeout || self.doubt.as_ref().is_some_and(|it| it.may_be_failed);
        if self.doubt.replace(Doubt { since: now, patient_until: now + self.hold_span(), may_be_failed }).is_none() {
            tracing::warn!("This node stood still for {millis} ms, so writes wait until it has heard from the others");
        }
        let witnesses = self.others().filter(|node| node.is_voter()).chain(self.successors());
        for id in witnesses.filter(|node| node.is_up()).map(|node| node.id).collect::<Vec<_>>() {
            let contact = &mut self.known(id).contact;
            // An answer to an earlier ping may be waiting on the link, and would tell of the time before.
            let is_awaited = contact.awaited_since.take().is_some();
            match contact.outbound {
                Some(link) if !is_awaited => self.greet(link, crate::message::Greeting::Ping),
                link => {
                    link.into_iter().for_each(|link| self.close(link));
                    self.dial(id);
                }
            }
        }
    }

    /// Whether the server is to make its writes wait, as this primary may have been replaced during a stall.
    pub fn is_in_doubt(&self) -> bool {
        self.doubt.is_some()
    }

    fn successors(&self) -> impl Iterator<Item = &Node> {
        self.others().filter(|node| node.primary() == Some(self.me))
    }

    pub(super) fn review_doubt(&mut self) {
        let Some(doubt) = &self.doubt else { return };
        let has_answered = |node: &Node| node.id == self.me || node.contact.last_pong >= Some(doubt.since);
        let has_majority = self.nodes().filter(|node| node.is_voter() && has_answered(node)).count() >= self.quorum();
        let knows_replicas = !doubt.may_be_failed && self.successors().all(|it| has_answered(it) || !it.is_up());
        if !self.myself().is_voter() || (has_majority && (knows_replicas || self.now >= doubt.patient_until)) {
            self.doubt = None;
            self.output.has_news = true;
        }
    }
}
