//! Commits and the lease.

use redshank_node::Offset;

use super::{Member, Role};
use crate::{Charter, MemberId, Position, Roster, ShardId, Time};

/// With fewer, a write would be committed by one copy.
pub(super) const FEWEST_MEMBERS: usize = 2;

impl Member {
    /// Until when it may run reads and writes as the primary.
    pub fn lease(&self) -> Option<Time> {
        let roster = &self.established_charter()?.roster;
        self.backing_of(roster).filter(|_| roster.members.len() >= FEWEST_MEMBERS)
    }

    /// How many more members can fail while it goes on serving.
    pub fn margin(&self) -> Option<usize> {
        let roster = self.lease().and(self.roster())?;
        Some(roster.members.keys().filter_map(|id| self.lease_from(*id)).count() - roster.majority())
    }

    /// It has won its term. That alone does not let it serve.
    pub fn is_leading(&self) -> bool {
        matches!(self.role, Role::Leading { .. })
    }

    /// The entry that it must append now, at the end that it last observed.
    pub fn next_charter(&self) -> Option<Charter> {
        let Role::Leading { roster, .. } = &self.role else { return None };
        if self.own_charter().is_some() {
            return self.admission();
        }
        let (term, at) = (self.promised, self.log.end);
        let shard = self.log.shard().unwrap_or(ShardId(term));
        self.unsaved().is_none().then(|| Charter { shard, term, term_at: at, at, roster: roster.clone() })
    }

    pub(super) fn own_charter(&self) -> Option<&Charter> {
        self.log.charter.as_ref().filter(|charter| self.is_leading() && charter.term == self.promised)
    }

    /// The same, once an entry of the term is committed and no earlier leader can be serving.
    pub(super) fn established_charter(&self) -> Option<&Charter> {
        let has_rivals = matches!(&self.role, Role::Leading { rivals, .. } if !rivals.is_empty());
        self.own_charter().filter(|charter| !has_rivals && self.committed() > charter.term_at)
    }

    /// Until when a majority of this roster has granted it a lease.
    pub(super) fn backing_of(&self, roster: &Roster) -> Option<Time> {
        self.own_charter().and_then(|_| roster.reached(|id| self.lease_from(id)))
    }

    pub(super) fn lease_from(&self, id: MemberId) -> Option<Time> {
        if id == self.me.id {
            return Some(Time(u64::MAX));
        }
        self.report_in(self.promised, id)?.lease.filter(|until| *until > self.now)
    }

    /// How much of the leader's own log a member has stored.
    pub(super) fn stored_by(&self, id: MemberId) -> Option<Offset> {
        if id == self.me.id {
            return Some(self.log.stored);
        }
        self.report_in(self.promised, id).filter(|it| it.position.term == self.promised).map(|it| it.stored)
    }

    pub(super) fn review_leadership(&mut self) {
        // A follower that has promised a later term to no purpose can count again only in a later one still.
        if self.is_leading() && self.latest_open_term() > Some(self.promised) {
            self.role = Role::Standing(None);
        }
        let Role::Leading { rivals, .. } = &mut self.role else { return };
        let has_yielded =
            |id| id == self.me.id || self.heard.get(&id).is_some_and(|it| it.report.promised == self.promised);
        rivals.retain(|holder, until| *until > self.now && !holder.is_some_and(has_yielded));
        // Copies of an earlier term's entries do not commit them: a log that lacks them can still be the higher.
        if let Some(charter) = self.own_charter()
            && let Some(offset) = charter.roster.reached(|id| self.stored_by(id)).filter(|it| *it > charter.term_at)
        {
            self.committed = self.committed.max(Position { term: self.promised, offset });
        }
    }
}
