//! The roles under a quorum. An elector makes a candidate, and only the shard's protocol makes that a primary.

use redshank_config::HostPort;

use super::Node;
use crate::{Action, Data, Moment, Refusal, Role};

impl Node {
    /// A candidate copies this member's log, through a new link.
    pub fn catch_up(&mut self, source: HostPort, _: Moment) -> Result<(), Refusal> {
        matches!(self.role, Role::Candidate(_)).then_some(()).ok_or(Refusal::Stale)?;
        self.leave_upstream();
        self.actions.push(Action::DismissWaiters);
        self.connect(source, true);
        Ok(())
    }

    /// A candidate has won its majority, with the data that it has now.
    pub fn lead(&mut self, at: Moment) -> Result<(), Refusal> {
        matches!(self.role, Role::Candidate(_)).then_some(()).ok_or(Refusal::Stale)?;
        self.require_whole()?;
        self.take_office(at);
        self.keep_stream(at)
    }

    /// A primary's term is over, and no elector has said so yet.
    pub fn step_back(&mut self, _: Moment) {
        if self.is_primary() {
            self.role = Role::Candidate(None);
        }
    }

    /// A candidate whose load has broken off goes on with no keys, and in no log. It exits if its files have a member's.
    pub fn start_afresh(&mut self, was_member: bool, _: Moment) {
        match self.role {
            Role::Candidate(_) if self.data != Data::Empty => {}
            Role::Candidate(_) if was_member && self.policy.keeps_log => self.actions.push(Action::Abort),
            Role::Candidate(_) => self.make_whole(false),
            Role::Primary | Role::Replica(_) | Role::Unassigned => {}
        }
    }

    /// The data is no longer that of its shard's log, so what no majority has yet will never be committed.
    pub fn leave_quorum(&mut self, at: Moment) {
        self.actions.push(Action::VoidWrites);
        if self.is_loading_sync() {
            self.abandon_load();
        }
        self.step_back(at);
        self.disown_history(at);
        self.reconnect(at);
    }

    /// Makes its link anew, if it has one.
    fn reconnect(&mut self, _: Moment) {
        if let Some(link) = self.link().cloned() {
            self.leave_upstream();
            self.connect(link.primary, link.is_trusted);
        }
    }

    pub(super) fn stand(&mut self, is_elected: bool) {
        self.leave_upstream();
        self.role = Role::Candidate(None);
        self.actions.push(Action::Stand { is_elected });
    }

    /// The quorum has been turned on or off. Members are fed in another way than other replicas.
    pub(super) fn follow_quorum_policy(&mut self, at: Moment) {
        match self.role {
            Role::Primary if self.policy.has_quorum => self.stand(true),
            Role::Primary => {}
            Role::Candidate(_) => self.take_office(at),
            Role::Replica(_) | Role::Unassigned => self.reconnect(at),
        }
    }
}
