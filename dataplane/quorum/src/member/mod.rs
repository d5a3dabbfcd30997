//! One member's state machine. Its events are in the modules below, by the part that it plays.

mod candidate;
mod follower;
mod leader;
mod membership;
mod outlook;

use std::collections::{BTreeMap, BTreeSet};

pub use membership::Refusal;
use redshank_node::Offset;

use crate::{Ack, Call, Grants, Identity, Log, MemberId, Name, Position, Purpose, Report, Roster, Term, Time};

/// No more members are admitted, and no more outsiders are remembered.
const MOST_MEMBERS: usize = 32;

/// What a member stores beside its log. If either is lost, or the log is shorter than was stored, both are void.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Saved {
    pub id: MemberId,
    pub promised: Term,
    /// The longest lease that it may have granted.
    pub longest_lease: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Member {
    me: Identity,
    /// How many milliseconds a lease that it grants lasts.
    lease: u64,
    now: Time,
    log: Log,
    /// It acknowledges no earlier term.
    promised: Term,
    saved: Saved,
    loyal_until: Time,
    grants: Grants<Time>,
    /// When the last beat of the promised term was sent.
    last_beat: Option<Time>,
    committed: Position,
    role: Role,
    /// The last report of each other member. A follower keeps none.
    heard: BTreeMap<MemberId, Heard>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
enum Role {
    Following,
    /// Its elector wants it to lead. It has no term to ask for while it is loyal to another.
    Standing(Option<Term>),
    /// In the term that it has promised.
    Leading {
        /// That of the first charter.
        roster: Roster,
        /// Earlier leaders may serve until then.
        rivals: Grants<Time>,
    },
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct Heard {
    at: Time,
    report: Report,
}

impl Member {
    /// One that has no state, or has lost it. Whatever data it has counts for nothing.
    pub fn new(me: Identity, lease: u64, now: Time) -> Self {
        Self::restore(Saved { id: me.id, promised: Term::default(), longest_lease: 0 }, me.name, lease, now)
    }

    pub fn restore(saved: Saved, name: Name, lease: u64, now: Time) -> Self {
        let forgotten = (saved.promised > Term::default()).then_some((None, now + saved.longest_lease));
        Self {
            me: Identity { id: saved.id, name },
            lease,
            now,
            log: Log::default(),
            promised: saved.promised,
            saved,
            loyal_until: Time(0),
            grants: forgotten.into_iter().collect(),
            last_beat: None,
            committed: Position::default(),
            role: Role::Following,
            heard: BTreeMap::new(),
        }
    }

    /// Gives the time and the log. A member whose data is not whole takes no part until it is.
    pub fn observe(&mut self, now: Time, log: Log) {
        (self.now, self.log) = (self.now.max(now), log);
        let (now, lease, roster) = (self.now, self.lease, self.log.charter.as_ref().map(|charter| &charter.roster));
        self.grants.retain(|_, until| *until > now);
        self.heard.retain(|id, heard| now < heard.at + lease || roster.is_some_and(|it| it.members.contains_key(id)));
        self.promise(self.log.position().term);
        self.review();
    }

    /// Changes the length of the leases that it grants from now on.
    pub fn set_lease(&mut self, lease: u64) {
        if std::mem::replace(&mut self.lease, lease) != lease {
            self.last_beat = None;
        }
    }

    pub fn hear_report(&mut self, mut report: Report) {
        let id = report.from.id;
        // A report that has been overtaken takes nothing back.
        let is_of_term = |it: &Report| it.position.term == it.promised;
        if let Some(known) =
            self.report_in(report.promised, id).filter(|known| is_of_term(known) && is_of_term(&report))
        {
            report.stored = report.stored.max(known.stored);
        }
        let has_room =
            self.heard.len() < 2 * MOST_MEMBERS || self.roster().is_some_and(|it| it.members.contains_key(&id));
        if self.role != Role::Following && id != self.me.id && has_room {
            self.heard.insert(id, Heard { at: self.now, report });
            self.review();
        }
    }

    /// It counts as a repeat of that member's last report, with more of the log stored.
    pub fn hear_ack(&mut self, Ack { from, term, stored }: Ack) {
        if let Some(Heard { report, .. }) = self.heard.get_mut(&from).filter(|it| it.report.promised == term) {
            let known = if report.position.term == term { report.stored } else { Offset(0) };
            report.position = report.position.max(Position { term, offset: stored });
            report.stored = known.max(stored);
            self.review();
        }
    }

    /// Draws the conclusions from what is known.
    fn review(&mut self) {
        self.review_leadership();
        self.review_candidacy();
    }

    /// What it has to store. It says nothing to anybody until [`Member::saved`].
    pub fn unsaved(&self) -> Option<Saved> {
        let longest_lease = self.saved.longest_lease.max(self.lease);
        Some(Saved { id: self.me.id, promised: self.promised, longest_lease }).filter(|it| *it != self.saved)
    }

    pub fn saved(&mut self, saved: Saved) {
        self.saved = saved;
    }

    /// What it has to say to its peers, if it leads or stands.
    pub fn call(&self) -> Option<Call> {
        let (term, purpose) = match self.own_charter() {
            _ if self.unsaved().is_some() => return None,
            Some(_) => (self.promised, Purpose::Beat { sent: self.now, committed: self.committed() }),
            None => (self.candidacy()?, Purpose::Fence),
        };
        Some(Call { shard: self.log.shard(), term, purpose })
    }

    /// The members, and the others that have made themselves known.
    pub fn peers(&self) -> BTreeSet<&Name> {
        let members = self.roster().into_iter().flat_map(|roster| roster.members.values());
        members.chain(self.recent().map(|report| &report.from.name)).filter(|name| **name != self.me.name).collect()
    }

    /// How much of its log it knows to be committed. Nothing later may be revealed.
    pub fn committed(&self) -> Offset {
        if self.committed.term == self.log.position().term {
            self.committed.offset.min(self.log.end)
        } else {
            Offset(0)
        }
    }

    pub fn identity(&self) -> &Identity {
        &self.me
    }

    pub fn promised(&self) -> Term {
        self.promised
    }

    pub fn roster(&self) -> Option<&Roster> {
        self.log.charter.as_ref().map(|charter| &charter.roster)
    }

    fn heard(&self) -> impl Iterator<Item = &Heard> {
        self.heard.values().filter(|heard| self.log.concerns(heard.report.shard))
    }

    /// The reports that are younger than a lease.
    fn recent(&self) -> impl Iterator<Item = &Report> {
        self.heard().filter(|heard| self.now < heard.at + self.lease).map(|heard| &heard.report)
    }

    /// A member's last report, if it was made under this term.
    fn report_in(&self, term: Term, id: MemberId) -> Option<&Report> {
        self.heard.get(&id).map(|heard| &heard.report).filter(|it| it.promised == term && self.log.concerns(it.shard))
    }
}
