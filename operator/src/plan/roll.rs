//! The roll and the shrink of one shard, under Sentinel and in a Cluster.

use std::ops::ControlFlow::Continue;

use super::{Stage, fleet, hold_for, publish, quorum, quorum::Shard};
use crate::{
    build::{Desired, Fleet},
    names::{Seat, Set},
    observe::Member,
    progress::Progress,
};

/// Those who decide a shard's failovers: the sentinels, or the bus.
pub trait Electors<'a> {
    fn shard(&self, set: Set) -> Shard<'a>;

    /// Why a member cannot be counted on.
    fn trouble(&self, seat: Seat) -> Option<Progress>;

    /// Holds up the restart of this pod while a failover of its shard could not be decided.
    fn await_voters(&self, set: Set, pod: &Member) -> Stage;

    /// Whether the shard's primary has anything to hand over.
    fn holds_elections(&self, set: Set) -> bool;

    /// Has a replica take over with no loss: `to`, or else any that is fit.
    fn switch_over(&self, set: Set, to: Option<Seat>) -> Stage;

    /// The trouble of these members that is most worth reporting.
    fn worst(&self, seats: impl Iterator<Item = Seat>) -> Option<Progress> {
        fleet::worst(seats.filter_map(|seat| self.trouble(seat)))
    }

    fn may_take_over(&self, seat: Seat) -> bool {
        self.trouble(seat).is_none() && self.shard(seat.set).may_take_over(seat)
    }
}

/// Replicas go only when all that stay are in sync and one of those is the primary.
pub fn shrink<'a>(electors: &impl Electors<'a>, desired: &Desired, servers: &Fleet) -> Stage {
    let shard = electors.shard(servers.set);
    let is_large = shard.seats().count() > servers.size as usize;
    let Some(primary) = shard.primary_seat().filter(|_| is_large) else { return Continue(()) };
    let staying = (0..servers.size).map(|ordinal| servers.set.seat(ordinal));
    if electors.worst(staying).is_some() || !quorum::dismiss(shard, desired, servers)? {
        return Continue(());
    }
    if primary.ordinal >= servers.size {
        return electors.switch_over(servers.set, Some(servers.set.seat(0)));
    }
    publish(vec![servers.stateful_set(shard.situation.names, servers.size)])
}

/// Replicas go first. The primary then hands over, and is restarted as the last of them.
pub fn roll<'a>(electors: &impl Electors<'a>, desired: &Desired, servers: &Fleet) -> Stage {
    let shard = electors.shard(servers.set);
    let (situation, primary) = (shard.situation, shard.primary_seat());
    let Some((seat, pod)) = fleet::next_to_roll(situation, servers, primary, |seat| electors.trouble(seat))? else {
        return Continue(());
    };
    if primary.is_none() {
        return hold_for(electors.worst(shard.seats()));
    }
    electors.await_voters(servers.set, pod)?;
    shard.spare(seat)?;
    let is_alone = shard.seats().count() == 1;
    if Some(seat) == primary && !is_alone && electors.holds_elections(servers.set) {
        return electors.switch_over(servers.set, None);
    }
    fleet::restart(situation, servers, pod, is_alone && desired.persistent)
}
