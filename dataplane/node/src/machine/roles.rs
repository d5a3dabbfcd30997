//! Changes of role, a replica's link, and the histories that follow from them.

use redshank_config::HostPort;

use super::Node;
use crate::{Action, Data, Generation, History, HistoryId, LinkState, Moment, Offset, Refusal, Role, Source, Upstream};

/// How a primary comes to follow another.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Demotion {
    /// It has paused its writes, and its successor has them all.
    Handover,
    /// It may have writes that are now void.
    Ordered,
}

impl Node {
    /// Becomes a replica of `primary`, through a new link.
    pub fn follow(&mut self, primary: HostPort, how: Demotion, _: Moment) -> Result<(), Refusal> {
        self.require_started()?;
        let was_primary = self.is_chosen();
        self.leave_upstream();
        if matches!(self.data, Data::Loading(_, Source::Admin)) {
            self.abandon_load();
        }
        let is_trusted = match &self.role {
            Role::Replica(upstream) => upstream.is_trusted,
            Role::Primary | Role::Candidate(_) | Role::Unassigned => {
                !self.policy.is_managed || (how == Demotion::Handover && self.contents().is_some())
            }
        };
        self.role = Role::Unassigned;
        self.connect(primary, is_trusted);
        if was_primary {
            self.actions.extend(self.policy.has_quorum.then_some(Action::Yield));
            if self.policy.is_managed && !self.policy.is_clustered && how == Demotion::Ordered {
                self.actions.push(Action::DropClients);
            }
            self.actions.push(Action::DismissWaiters);
        }
        Ok(())
    }

    /// Becomes a primary, or under a quorum a candidate, with the data that it has. Data that is half loaded counts as none.
    pub fn promote(&mut self, at: Moment) -> Result<(), Refusal> {
        self.require_started()?;
        // It would write no keys over its files as it goes.
        if self.leaving.is_some() && self.contents().is_none() && !self.is_chosen() {
            return Err(Refusal::Leaving);
        }
        match (self.policy.has_quorum, self.is_chosen()) {
            (false, _) => self.take_office(at),
            (true, false) => self.stand(true),
            (true, true) => {}
        }
        Ok(())
    }

    pub(super) fn take_office(&mut self, at: Moment) {
        self.leave_upstream();
        let was_primary = std::mem::replace(&mut self.role, Role::Primary) == Role::Primary;
        if self.data == Data::Empty {
            self.make_whole(false);
            self.actions.push(Action::RefreshDump);
        }
        if self.policy.is_managed {
            self.begin_era(at);
        } else if !was_primary {
            let id = HistoryId::random(&mut self.rng);
            self.branch(id, at.offset);
            self.actions.push(Action::ReselectDatabase);
        }
    }

    /// The link is down, or on its way up. Only [`Node::resume`] and a full sync bring it up.
    pub fn link_changed(&mut self, link: Generation, state: LinkState) {
        if let (Ok(upstream), false) = (self.upstream_of(link), state == LinkState::Up) {
            upstream.state = state;
        }
    }

    /// The primary goes on from this node's point, under this id if it has named one.
    pub fn resume(&mut self, link: Generation, id: Option<HistoryId>, at: Moment) -> Result<(), Refusal> {
        self.is_streamed().then_some(()).ok_or(Refusal::Stale)?;
        self.bring_up(link)?;
        if let Some(id) = id.filter(|id| *id != self.history.id) {
            self.branch(id, at.offset);
        }
        Ok(())
    }

    /// Keeps the stream from now on, for a replica or a move of slots.
    pub fn keep_stream(&mut self, _: Moment) -> Result<(), Refusal> {
        self.require_whole()?;
        if !self.is_streamed() {
            self.is_primary().then_some(()).ok_or(Refusal::NotPrimary)?;
            // Writes have not been counted, so the old id would name data that no longer exists.
            self.forget_history();
            self.set_streamed(true);
        }
        Ok(())
    }

    /// Nobody has read the stream for a long time. A managed primary or a member keeps it, so that its offset counts.
    pub fn drop_stream(&mut self, at: Moment) {
        if self.is_primary() && !self.policy.is_managed && !self.policy.has_quorum && self.is_streamed() {
            self.forget_history();
            self.set_streamed(false);
            self.actions.push(Action::RestartStream(at.offset, None));
        }
    }

    /// Takes an id that no replica knows, so that the next sync is a full one.
    pub fn disown_history(&mut self, _: Moment) {
        self.history = History { id: HistoryId::random(&mut self.rng), ancestor: None };
    }

    fn require_started(&self) -> Result<(), Refusal> {
        if self.is_starting() { Err(Refusal::Loading) } else { Ok(()) }
    }

    pub(super) fn connect(&mut self, primary: HostPort, is_trusted: bool) {
        let link = self.next_generation();
        self.actions.push(Action::Connect(link, primary.clone()));
        let upstream = Upstream { primary, link, state: LinkState::Down, has_linked: false, is_trusted };
        let is_candidate = matches!(self.role, Role::Candidate(_));
        self.role = if is_candidate { Role::Candidate(Some(upstream)) } else { Role::Replica(upstream) };
    }

    /// Ends the link, and with it any load that it has begun. A member finishes that, as it has given up its log for it.
    pub(super) fn leave_upstream(&mut self) {
        if self.link().is_some() {
            self.actions.push(Action::Disconnect);
        }
        if self.is_loading_sync() && !self.policy.has_quorum {
            self.abandon_load();
        }
    }

    pub(super) fn upstream_of(&mut self, link: Generation) -> Result<&mut Upstream, Refusal> {
        match &mut self.role {
            Role::Replica(upstream) | Role::Candidate(Some(upstream)) if upstream.link == link => Ok(upstream),
            _ => Err(Refusal::Stale),
        }
    }

    pub(super) fn bring_up(&mut self, link: Generation) -> Result<(), Refusal> {
        let upstream = self.upstream_of(link)?;
        (upstream.state, upstream.has_linked, upstream.is_trusted) = (LinkState::Up, true, true);
        Ok(())
    }

    /// Gives a managed primary the history of a new term. If it is loading, the end of the load does that.
    pub(super) fn begin_era(&mut self, at: Moment) {
        if self.contents().is_none() {
            return;
        }
        let era = self.latest_era.next(at.unix_millis);
        let id = HistoryId::of_era(era, &mut self.rng);
        self.branch(id, at.offset);
        self.set_streamed(true);
        self.led = Some(era);
        self.actions.push(Action::ReselectDatabase);
    }

    fn set_streamed(&mut self, is_streamed: bool) {
        self.contents_mut().into_iter().for_each(|contents| contents.is_streamed = is_streamed);
    }

    /// Goes on under a new id. Replicas that were with the old one as far as `offset` need no full sync.
    pub(super) fn branch(&mut self, id: HistoryId, offset: Offset) {
        let ancestor = self.is_streamed().then(|| (self.history.id.clone(), offset));
        self.take_up(id);
        self.history.ancestor = ancestor;
    }

    /// Takes up a history that has nothing to do with the present one.
    pub(super) fn take_up(&mut self, id: HistoryId) {
        self.latest_era = self.latest_era.max(id.era());
        self.history = History { id, ancestor: None };
        self.actions.push(Action::DropReplicas);
    }

    pub(super) fn forget_history(&mut self) {
        let id = HistoryId::random(&mut self.rng);
        self.take_up(id);
    }
}
