//! The choice of the replica to promote.

use std::cmp::Reverse;

use super::{Group, Request, failover::Cause};
use crate::{
    instance::{Instance, Kind},
    local::Local,
    report::{MemberState, Role, Uplink},
};

pub(super) const DEFAULT_PRIORITY: u64 = 100;

/// What is known of a candidate's data, from the best to the worst.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Lineage {
    /// It came from the present primary.
    Current,
    /// It came from an earlier one, so its offset may count writes that the present one never had.
    Earlier,
    /// It has been a primary on its own.
    Apart,
}

impl Group {
    /// Gives nothing for a replica that must not be promoted.
    fn lineage(&self, local: &Local, replica: &Instance) -> Option<Lineage> {
        let report = replica.current_report().filter(|_| replica.kind == Kind::Replica && replica.is_reachable())?;
        if report.priority == Some(0) || report.state != MemberState::Ready {
            return None;
        }
        // A replica that lost its primary long before the sentinels did is too far behind.
        let primary_down_for = self.primary().health.down_since.map_or(0, |since| local.now.since(since));
        // If the primary has stepped down there is nothing better to wait for.
        let has_abdicated = self.primary().current_report().is_some_and(|it| it.follows.is_some());
        let longest_break = if has_abdicated { u64::MAX } else { primary_down_for + 10 * self.options.down_after };
        match (report.role, report.uplink) {
            // An earlier leader got this far and no further.
            (Role::Primary, _) if replica.server.was_promoted => Some(Lineage::Current),
            (Role::Primary, _) => (!local.is_managed()).then_some(Lineage::Apart),
            (Role::Replica, Uplink::Down(millis)) if millis > longest_break => None,
            (Role::Replica, Uplink::NeverUp) => (report.offset > 1).then_some(Lineage::Earlier),
            (Role::Replica, _) => Some(if self.is_followed_in(report) { Lineage::Current } else { Lineage::Earlier }),
        }
    }

    pub(super) fn is_promotable(&self, local: &Local, replica: &Instance) -> bool {
        self.lineage(local, replica).is_some()
    }

    /// The best candidate: by lineage, then by the lowest priority, the highest offset and the lowest run id.
    pub(super) fn choose(&self, local: &Local, cause: &Cause) -> Option<usize> {
        if let Cause::Asked(Request::Appoint { primary, run_id, .. }) = cause {
            let is_as_judged = |it: &Instance| it.current_report().is_some_and(|report| report.run_id == *run_id);
            return self.find_server(primary).filter(|&index| is_as_judged(&self.instances[index]));
        }
        let rank = |index: usize| {
            let replica = &self.instances[index];
            let (lineage, report) = (self.lineage(local, replica)?, replica.current_report()?);
            let suits = match cause {
                Cause::Asked(Request::Switchover { to }) => {
                    let is_linked = report.uplink == Uplink::Up && self.is_followed_in(report);
                    is_linked && to.as_ref().is_none_or(|to| replica.is_at(to))
                }
                _ => true,
            };
            let (priority, is_still_replica) =
                (report.priority.unwrap_or(DEFAULT_PRIORITY), report.role == Role::Replica);
            suits.then_some((lineage, priority, Reverse(report.offset), is_still_replica, &report.run_id, index))
        };
        (0..self.instances.len()).filter_map(rank).min().map(|(.., index)| index)
    }
}
