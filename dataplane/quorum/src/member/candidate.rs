//! From an elector's choice to the lead. A candidate promises its own term last, so one that cannot win goes on following.

use super::{Member, Role};
use crate::{Epoch, Grants, Name, Report, Roster, Term, Time};

/// A shard is founded by this many that have no state. Fewer may be a minority that has lost its own.
const FOUNDERS: usize = 3;

impl Member {
    /// An elector has chosen it in this epoch. One that names none gives 0.
    pub fn elect(&mut self, epoch: Epoch) {
        if !self.is_leading() {
            self.role = Role::Standing(Some(self.latest_term().next_epoch(epoch, self.me.id)));
            self.review();
        }
    }

    /// It has started as the primary that it was. It leads only if no other does.
    pub fn resume(&mut self) {
        if self.role == Role::Following {
            self.role = Role::Standing(None);
            self.review();
        }
    }

    /// Takes the lead as the only member, whatever it lacks. **This can lose committed writes.**
    /// It serves once a follower has synced.
    pub fn force(&mut self, epoch: Epoch) {
        let barred = self.roster().map(|roster| roster.barred.clone()).unwrap_or_default();
        let roster = Roster { barred, ..Roster::default() }.with(&self.me);
        self.lead(self.latest_term().next_epoch(epoch, self.me.id), roster);
    }

    /// The peer whose log a candidate is to copy.
    pub fn source(&self) -> Option<&Name> {
        let highest = self.recent().max_by_key(|report| report.position).filter(|_| !self.is_leading());
        highest.filter(|report| report.position > self.log.position()).map(|report| &report.from.name)
    }

    /// The term that it asks for now.
    pub(super) fn candidacy(&self) -> Option<Term> {
        if let Role::Standing(term) = self.role { term.filter(|term| self.would_promise(*term)) } else { None }
    }

    fn latest_term(&self) -> Term {
        self.recent().map(|report| report.promised).fold(self.promised, Term::max)
    }

    /// The latest term of a peer that would leave it for one of this member's.
    pub(super) fn latest_open_term(&self) -> Option<Term> {
        let is_open = |report: &&Report| !report.is_loyal || report.promised.leader == self.me.id;
        self.recent().filter(is_open).map(|report| report.promised).max()
    }

    pub(super) fn review_candidacy(&mut self) {
        let Role::Standing(term) = self.role else { return };
        let open = self.latest_open_term();
        if term.is_none_or(|term| term <= self.promised || Some(term) < open) {
            let next = open.unwrap_or_default().max(self.promised).next_round(self.me.id);
            self.role = Role::Standing(Some(next).filter(|next| self.would_promise(*next)));
        }
        if let Some(term) = self.candidacy()
            && let Some(roster) = self.roster_won_in(term)
        {
            self.lead(term, roster);
        }
    }

    /// A majority must have promised the term, and have nothing that this log lacks.
    fn roster_won_in(&self, term: Term) -> Option<Roster> {
        let Some(roster) = self.roster() else { return self.founders_in(term) };
        let supports =
            |id| id == self.me.id || self.report_in(term, id).is_some_and(|it| it.position <= self.log.position());
        roster.reached(|id| supports(id).then_some(())).map(|()| roster.clone())
    }

    fn founders_in(&self, term: Term) -> Option<Roster> {
        let others = self.recent().filter(|report| report.promised == term).map(|report| &report.from);
        let roster = others.chain([&self.me]).fold(Roster::default(), |roster, it| roster.without(&it.name).with(it));
        let is_new = self.recent().all(|report| report.shard.is_none());
        Some(roster).filter(|roster| is_new && roster.members.len() >= FOUNDERS)
    }

    fn lead(&mut self, term: Term, roster: Roster) {
        let mut rivals: Grants<Time> = self.grants.clone();
        for heard in self.heard().filter(|heard| heard.report.promised == term) {
            for (holder, left) in &heard.report.grants {
                let until = rivals.entry(*holder).or_default();
                *until = (heard.at + *left).max(*until);
            }
        }
        self.pledge(term);
        self.role = Role::Leading { roster, rivals };
        self.review_leadership();
    }
}
