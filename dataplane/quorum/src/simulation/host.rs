//! A model server: it does for its member what the crate asks of a driver, unless it has a flaw.

use redshank_node::Offset;

use super::History;
use crate::{Call, Charter, Identity, Member, MemberId, Name, Purpose, Report, Saved, Time};

pub const LEASE: u64 = 1000;

/// A rule that a host can be told to break.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Flaw {
    /// It answers a fence, and goes on acknowledging the old term.
    NoFence,
    /// A leader that has begun to serve goes on until it hears of a later term.
    NoLease,
    /// A successor is not told of the leases that it must wait out.
    NoWait,
    /// It keeps its id when it loses its state.
    EmptyMemberCounts,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Host {
    pub member: Member,
    pub history: History,
    saved: Option<Saved>,
    pub disk: History,
    stored: Offset,
    now: Time,
    flaw: Option<Flaw>,
    /// It has served since it last won a term.
    has_served: bool,
}

impl Host {
    pub fn new(id: MemberId, name: Name, flaw: Option<Flaw>, now: Time) -> Self {
        let (member, history, disk) =
            (Member::new(Identity { id, name }, LEASE, now), History::default(), History::default());
        Self { member, history, saved: None, disk, stored: Offset(0), now, flaw, has_served: false }
    }

    /// Starts again from what it has stored.
    pub fn restart(&mut self, now: Time) {
        let Identity { id, name } = self.member.identity().clone();
        self.member = match self.saved {
            Some(saved) => Member::restore(saved, name, LEASE, now),
            None => Member::new(Identity { id, name }, LEASE, now),
        };
        (self.history, self.stored, self.now) = (self.disk.clone(), self.disk.end(), now);
        self.settle();
    }

    pub fn lose_state(&mut self, fresh: MemberId, now: Time) {
        let Identity { id, name } = self.member.identity().clone();
        *self = Self::new(if self.flaw == Some(Flaw::EmptyMemberCounts) { id } else { fresh }, name, self.flaw, now);
    }

    pub fn advance(&mut self, now: Time) {
        self.now = now;
        self.settle();
    }

    pub fn with<R>(&mut self, input: impl FnOnce(&mut Member) -> R) -> R {
        let result = input(&mut self.member);
        self.settle();
        result
    }

    fn settle(&mut self) {
        self.member.observe(self.now, self.history.log(self.stored));
        self.has_served = self.member.is_leading() && (self.has_served || self.member.lease().is_some());
        if let Some(charter) = self.member.next_charter() {
            self.append(charter);
        }
    }

    pub fn append(&mut self, charter: Charter) {
        self.history.charters.push(charter);
        self.settle();
    }

    /// Stores its promise.
    pub fn save(&mut self) {
        if let Some(saved) = self.member.unsaved() {
            self.saved = Some(saved);
            self.with(|member| member.saved(saved));
        }
    }

    /// Stores its promise and all its log.
    pub fn sync(&mut self) {
        self.save();
        while self.stored < self.history.end() {
            self.disk.clone_from(&self.history);
            self.stored = self.history.end();
            self.settle();
        }
    }

    /// With `is_prompt`, its disk takes no time. Otherwise a new promise is reported only after [`Host::save`].
    pub fn answer(&mut self, call: &Call, is_prompt: bool) -> Option<Report> {
        if self.flaw == Some(Flaw::NoFence) && call.purpose == Purpose::Fence {
            return Self { flaw: None, ..self.clone() }.answer(call, true);
        }
        self.with(|member| member.hear_call(call));
        is_prompt.then(|| self.save());
        self.report()
    }

    pub fn report(&self) -> Option<Report> {
        let mut report = self.member.report()?;
        report.grants.retain(|_, _| self.flaw != Some(Flaw::NoWait));
        Some(report)
    }

    /// Takes another's log if it may, and tells whether it has.
    pub fn copy(&mut self, offered: &History) -> bool {
        let is_admitted = self.member.admits(&offered.log(Offset(0)));
        if is_admitted {
            self.stored = if offered.extends(&self.history) { self.stored } else { Offset(0) };
            self.history.clone_from(offered);
            self.settle();
        }
        is_admitted
    }

    pub fn is_serving(&self) -> bool {
        self.member.lease().is_some() || (self.has_served && self.flaw == Some(Flaw::NoLease))
    }

    /// It must be serving.
    pub fn write(&mut self, number: u32) {
        self.history.writes.push(number);
        self.settle();
    }

    /// The writes of which its clients may learn.
    pub fn revealed(&self) -> &[u32] {
        self.history.writes_before(self.member.committed())
    }
}
