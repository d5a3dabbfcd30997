//! Promises, leases and acknowledgements, which every member gives.
//!
//! *Loyalty* keeps a primary that has come back from unseating its successor. Nothing that is committed depends on it.

use super::{Member, Role};
use crate::{Ack, Call, Log, Position, Purpose, Report, ShardId, Term};

/// A leader counts on this many tenths of a lease, which allows for clocks that are each 5% off.
const RELIABLE_TENTHS: u64 = 9;

impl Member {
    /// The elector wants another to lead.
    pub fn follow(&mut self) {
        if self.is_leading() {
            self.loyal_until = self.now;
        }
        self.role = Role::Following;
        self.heard.clear();
    }

    pub fn hear_call(&mut self, call: &Call) {
        if !self.log.concerns(call.shard) || call.term < self.promised || call.term.leader == self.me.id {
            return;
        }
        match call.purpose {
            Purpose::Fence if !self.would_promise(call.term) || self.candidacy() > Some(call.term) => {}
            Purpose::Fence => self.pledge(call.term),
            Purpose::Beat { sent, committed } => {
                self.pledge(call.term);
                let grant = self.grants.entry(Some(call.term.leader)).or_default();
                *grant = (self.now + self.lease).max(*grant);
                self.last_beat = self.last_beat.max(Some(sent));
                self.committed = self.committed.max(Position { term: call.term, offset: committed });
            }
        }
        self.review();
    }

    pub fn report(&self) -> Option<Report> {
        self.unsaved().is_none().then(|| Report {
            from: self.me.clone(),
            shard: self.log.shard(),
            promised: self.promised,
            is_loyal: self.is_loyal(),
            position: self.log.position(),
            stored: self.log.stored,
            lease: self.last_beat.map(|sent| sent + self.lease / 10 * RELIABLE_TENTHS),
            grants: self.grants.iter().map(|(holder, until)| (*holder, until.0 - self.now.0)).collect(),
        })
    }

    pub fn ack(&self) -> Option<Ack> {
        let is_due = self.unsaved().is_none() && self.log.charter.as_ref().is_some_and(|it| it.term == self.promised);
        is_due.then_some(Ack { from: self.me.id, term: self.promised, stored: self.log.stored })
    }

    /// As [`Member::admits`], for a driver that may have to copy the very log that it has.
    pub fn admits_at(&self, shard: Option<ShardId>, position: Position) -> bool {
        !self.is_leading()
            && (self.log.charter.is_none() || (shard == self.log.shard() && position >= self.log.position()))
    }

    /// Whether it may extend its log to this one, or replace it, whoever that comes from. So an empty primary wipes nobody.
    pub fn admits(&self, offered: &Log) -> bool {
        let is_higher = offered.shard() == self.log.shard() && offered.position() > self.log.position();
        !self.is_leading() && (is_higher || self.log.charter.is_none())
    }

    pub(super) fn is_loyal(&self) -> bool {
        self.now < self.loyal_until || self.roster().is_some_and(|roster| self.backing_of(roster).is_some())
    }

    pub(super) fn would_promise(&self, term: Term) -> bool {
        let is_no_rival = term.leader == self.promised.leader || term.epoch > self.promised.epoch;
        term > self.promised && (is_no_rival || !self.is_loyal())
    }

    /// Promises the term, and is loyal to its leader for a lease's time.
    pub(super) fn pledge(&mut self, term: Term) {
        self.promise(term);
        self.loyal_until = self.now + self.lease;
    }

    pub(super) fn promise(&mut self, term: Term) {
        if term > self.promised {
            (self.promised, self.last_beat) = (term, None);
            if self.is_leading() {
                self.role = Role::Standing(None);
            }
        }
    }
}
