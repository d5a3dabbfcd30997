//! CLUSTER FAILOVER. The primary pauses its writes and names its offset, and the replica stands once it is there.

use super::{Cluster, Refusal};
use crate::{
    Node, NodeId, Time,
    message::{Body, Header, Marks},
};

/// A primary stays paused this much longer than its replica tries, so that news of a late win finds it still paused.
const PAUSE_MARGIN: u64 = 1000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FailoverMode {
    /// Loses no write.
    Coordinated,
    /// Asks the voters, but not the primary.
    Force,
    /// Asks nobody.
    Takeover,
}

/// The replica's side.
pub(super) struct Manual {
    stage: Stage,
    deadline: Time,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    AwaitingPause,
    CatchingUp(u64),
    Standing,
}

/// The primary's side.
pub(super) struct Handover {
    replica: NodeId,
    deadline: Time,
    /// Once the server has paused.
    offset: Option<u64>,
}

impl Cluster {
    pub fn fail_over(&mut self, mode: FailoverMode) -> Result<(), Refusal> {
        if self.myself().is_primary() {
            return Err(Refusal::NotAReplica);
        }
        let primary = self.my_primary().ok_or(Refusal::UnknownPrimary)?;
        let stage = match mode {
            FailoverMode::Coordinated => {
                let link = self.link_to(primary).filter(|_| !primary.has_failed()).ok_or(Refusal::PrimaryIsDown)?;
                self.send(vec![link], Body::PauseRequest);
                Stage::AwaitingPause
            }
            FailoverMode::Force => Stage::Standing,
            FailoverMode::Takeover => {
                self.take_new_epoch();
                self.replace_primary(self.current_epoch);
                return Ok(());
            }
        };
        self.manual = Some(Manual { stage, deadline: self.now + self.settings.manual_failover_timeout });
        self.election = None;
        Ok(())
    }

    pub fn is_failing_over(&self) -> bool {
        self.manual.is_some() || self.election.is_some()
    }

    pub(super) fn is_cleared_to_stand(&self) -> bool {
        self.manual.as_ref().is_some_and(|manual| manual.stage == Stage::Standing)
    }

    pub(super) fn hear_of_pause(&mut self, header: &Header) {
        if header.marks.contains(Marks::PAUSED)
            && self.myself().primary() == Some(header.sender)
            && let Some(manual) = self.manual.as_mut().filter(|manual| manual.stage != Stage::Standing)
        {
            manual.stage = Stage::CatchingUp(header.offset);
        }
    }

    pub(super) fn review_manual_failover(&mut self) {
        let (now, is_linked) = (self.now, self.is_linked());
        if self.manual.take_if(|manual| manual.deadline <= now).is_some() {
            tracing::warn!("Manual failover timed out");
            self.election = None;
        }
        if self.handover.take_if(|handover| handover.deadline <= now).is_some() {
            tracing::warn!("Manual failover timed out");
            self.output.has_news = true;
        }
        if let Some(manual) = &mut self.manual
            && matches!(manual.stage, Stage::CatchingUp(offset) if is_linked && self.local.offset >= offset)
        {
            manual.stage = Stage::Standing;
        }
    }

    pub(super) fn begin_handover(&mut self, request: &Header) {
        if request.primary == Some(self.me) && self.myself().is_primary() {
            tracing::info!("Pausing writes for a manual failover to {}", self.nodes[&request.sender]);
            let deadline = self.now + self.settings.manual_failover_timeout + PAUSE_MARGIN;
            self.handover = Some(Handover { replica: request.sender, deadline, offset: None });
            self.output.has_news = true;
        }
    }

    /// Whether the server is to pause its writes. It then calls [`Self::paused`].
    pub fn wants_pause(&self) -> bool {
        self.handover.is_some()
    }

    /// No write is running, and the stream ends at this offset.
    pub fn paused(&mut self, offset: u64) {
        if let Some(handover) = self.handover.as_mut().filter(|handover| handover.offset.is_none()) {
            handover.offset = Some(offset);
            let replica = handover.replica;
            self.ping(|node| node.id == replica);
        }
    }

    pub(super) fn paused_offset_for(&self, replica: NodeId) -> Option<u64> {
        self.handover.as_ref().filter(|handover| handover.replica == replica)?.offset
    }

    /// The replicas that could take over from this primary as it stops, the best first.
    pub fn heirs(&self) -> Vec<NodeId> {
        let is_fit = |node: &&Node| {
            let is_synced = node.condition.is_none_or(|condition| condition.is_synced);
            node.is_up() && self.is_connected(node) && !node.never_stands && is_synced
        };
        let mut heirs: Vec<_> = self.replicas_of(self.me).filter(is_fit).collect();
        heirs.sort_by_key(|node| std::cmp::Reverse(node.offset));
        heirs.into_iter().map(|node| node.id).filter(|_| self.myself().is_voter()).collect()
    }
}
