//! A shard's quorum as its primary sees it: who counts, and who can be spared. Where the primary runs `async`, nobody is
//! in trouble and everybody can be spared.

use std::ops::ControlFlow::Continue;

use redshank_proto::v1::{Quorum, QuorumMember, QuorumState};

use crate::{
    names::{Seat, Set},
    observe::Member,
    plan::{Situation, Stage, hold},
    progress::{Progress, Reason},
};

#[derive(Clone, Copy)]
pub struct Shard<'a> {
    pub situation: &'a Situation<'a>,
    pub set: Set,
    /// By the word of the sentinels or the bus.
    pub primary: Option<&'a Member>,
}

impl<'a> Shard<'a> {
    pub fn quorum(&self) -> Option<&'a Quorum> {
        self.primary?.quorum()
    }

    /// The primary and its quorum, while that serves.
    pub fn serving(&self) -> Option<(&'a Member, &'a Quorum)> {
        self.primary.zip(self.quorum()).filter(|(_, quorum)| quorum.state() == QuorumState::Serving)
    }

    pub fn seats(&self) -> impl Iterator<Item = Seat> + use<> {
        self.situation.seen.seats(self.situation.names, self.set)
    }

    pub fn seat_of(&self, member: &QuorumMember) -> Option<Seat> {
        self.situation.names.seat(&member.host).filter(|seat| seat.set == self.set)
    }

    pub fn primary_seat(&self) -> Option<Seat> {
        self.situation.names.seat(self.primary?.name())
    }

    pub fn is_primary(&self, seat: Seat) -> bool {
        self.primary.is_some_and(|pod| pod.name() == self.situation.names.pod(seat))
    }

    /// Whether it acknowledges writes now.
    pub fn is_current(&self, seat: Seat) -> bool {
        let mut members = self.quorum().into_iter().flat_map(|quorum| &quorum.members);
        members.any(|member| member.current && self.seat_of(member) == Some(seat))
    }

    fn has_margin(&self) -> bool {
        self.serving().is_some_and(|(_, quorum)| quorum.margin() >= 1)
    }

    /// Why its primary refuses clients.
    pub fn outage(&self) -> Option<Progress> {
        let cause = match self.quorum()?.state() {
            QuorumState::Serving => return None,
            QuorumState::Unfounded => "two replicas follow it",
            QuorumState::Lost => "it is forced to go on, as too few members have kept their state",
            _ => "a majority of its shard answers",
        };
        let message = format_args!("Pod {} refuses reads and writes until {cause}", self.primary?.name());
        Some(Progress::new(Reason::WaitingForQuorum, message))
    }

    /// Adds to what the topology has against a member.
    pub fn trouble(&self, seat: Seat, usual: Option<Progress>) -> Option<Progress> {
        let own = self.situation.seen.pods.get(&seat).filter(|_| seat.set == self.set).and_then(Member::quorum);
        let (Some((primary, quorum)), Some(own)) = (self.serving(), own) else { return usual };
        let name = self.situation.names.pod(seat);
        if !own.shard.is_empty() && own.shard != quorum.shard {
            let message = format!(
                "Pod {name} holds the data of another quorum, and will never sync with {}. To give up that data, send \
                 it QUORUM FORGET: kubectl redshank cli {} --pod {name} QUORUM FORGET",
                primary.name(),
                self.situation.names.name,
            );
            return Some(Progress::new(Reason::ForeignData, message));
        }
        let is_removed = quorum.removed.iter().any(|member| self.seat_of(member) == Some(seat));
        usual.or_else(|| (!is_removed && !self.is_current(seat)).then(|| self.uncounted(seat)))
    }

    pub fn uncounted(&self, seat: Seat) -> Progress {
        let name = self.situation.names.pod(seat);
        Progress::new(Reason::WaitingForQuorum, format_args!("Waiting for pod {name} to count in its quorum"))
    }

    /// Whether this replica can be handed the primary's role now.
    pub fn may_take_over(&self, seat: Seat) -> bool {
        self.quorum().is_none() || (self.has_margin() && self.is_current(seat))
    }

    /// Holds up the restart of a member that the majority needs.
    pub fn spare(&self, seat: Seat) -> Stage {
        let pod = self.situation.seen.pods.get(&seat);
        let is_needed = match self.quorum().map(Quorum::state) {
            None => false,
            Some(QuorumState::Serving) => self.is_current(seat) && !self.has_margin(),
            // What it has may be what the primary is waiting for.
            Some(_) => pod.is_some_and(|pod| pod.answer.is_err() || pod.quorum().is_some_and(|own| own.counts)),
        };
        if !is_needed {
            return Continue(());
        }
        let name = self.situation.names.pod(seat);
        hold(Reason::WaitingForQuorum, format_args!("Waiting until the quorum can do without pod {name}"))
    }
}
