//! What a member can tell of its shard, for the driver's choices and for people. Nothing that is committed depends on it.

use redshank_node::Offset;

use super::Member;
use crate::{Log, MemberId, Name};

impl Member {
    /// As it was last observed.
    pub fn log(&self) -> &Log {
        &self.log
    }

    /// It leads, and its log has a charter of its term.
    pub fn has_opened_term(&self) -> bool {
        self.own_charter().is_some()
    }

    /// Whether it is a member by its own log.
    pub fn counts(&self) -> bool {
        self.roster().is_some_and(|roster| roster.members.contains_key(&self.me.id))
    }

    /// Whether a member backs this leader, and has stored its log this far.
    pub fn is_current(&self, id: MemberId, offset: Offset) -> bool {
        self.has_opened_term() && self.lease_from(id).is_some() && self.stored_by(id) >= Some(offset)
    }

    /// Whether this peer has lately reported a higher log.
    pub fn is_behind(&self, peer: &Name) -> bool {
        self.recent().any(|report| report.from.name == *peer && report.position > self.log.position())
    }

    /// Every member's name answers, too few of them have kept their state, and none has a higher log.
    /// Only [`Member::force`] can then make the shard serve.
    pub fn is_lost(&self) -> bool {
        let Some(roster) = self.roster() else { return false };
        let present = || self.recent().map(|report| &report.from).chain([&self.me]);
        present().filter(|it| roster.members.contains_key(&it.id)).count() < roster.majority()
            && roster.members.values().all(|name| present().any(|it| it.name == *name))
            && self.source().is_none()
    }
}
