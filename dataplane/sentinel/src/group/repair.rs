//! Making the servers match the configuration: moving replicas after a failover, and correcting strays at any time.

use redshank_config::HostPort;

use super::{Group, PRIMARY};
use crate::{
    Level, Moment,
    instance::{Instance, Kind, Repointing},
    link::Purpose,
    local::Local,
    report::{MemberState, Report, Role, Uplink},
};

/// A server that has not done as it was told is told again after this long.
const REPEAT_AFTER: u64 = 1000;

impl Group {
    /// Tells a server to follow a primary, or with `None` to be one.
    pub(super) fn assign(&mut self, local: &mut Local, index: usize, primary: Option<HostPort>) {
        // DNS may still have the primary's old address.
        if let (true, Some(name), Some(ip)) = (local.is_managed(), &primary, self.primary().remote_ip) {
            self.send(local, index, &["MEMBER", "AT", &name.host, &ip.to_string()], Purpose::Other);
        }
        let [host, port] = primary.map_or(["NO".into(), "ONE".into()], |it| [it.host, it.port.to_string()]);
        // The old name is the one that existing ACL users of sentinels are allowed.
        self.send(local, index, &["SLAVEOF", &host, &port], Purpose::Other);
        // A managed member keeps no role in a file, and drops its clients itself.
        if !local.is_managed() {
            self.drop_clients(local, index);
            self.send(local, index, &["CONFIG", "REWRITE"], Purpose::Other);
        }
        self.instances[index].server.told_at = Some(local.now);
        self.instances[index].refresh();
    }

    /// Makes a server's clients ask a sentinel again.
    pub(super) fn drop_clients(&mut self, local: &mut Local, index: usize) {
        for class in ["normal", "pubsub"] {
            self.send(local, index, &["CLIENT", "KILL", "TYPE", class], Purpose::Other);
        }
    }

    pub(super) fn has_sound_primary(&self, local: &Local) -> bool {
        let primary = self.primary();
        let is_recent = primary.server.reported_at.is_some_and(|at| local.now.since(at) < 2 * local.timing.info_period);
        primary.is_reachable() && primary.acts_as_primary() && is_recent
    }

    pub(super) fn repair(&mut self, local: &mut Local) {
        if self.failover.is_some() || !self.has_named_primary(local) {
            return;
        }
        // The leader stops if the primary that it promoted fails, or if a later leader may be at work.
        if self.is_repointing && (self.primary().is_down() || self.ballot.vote.epoch > self.config_epoch) {
            self.finish_repointing(local);
        }
        if !self.has_sound_primary(local) {
            return;
        }
        if self.is_repointing {
            self.repoint(local);
        }
        for index in PRIMARY + 1..self.instances.len() {
            if let Some((moment, event)) = self.correction(local, index)
                && local.has_reached(moment)
                && local.is_due(self.instances[index].server.told_at, REPEAT_AFTER)
            {
                self.tell(local, Level::Notice, event, index, "");
                self.assign(local, index, Some(self.primary().announced(local)));
            }
        }
    }

    /// When a server that strays is to be corrected. Until then a hello may show that it is this sentinel which is wrong.
    fn correction(&self, local: &Local, index: usize) -> Option<(Moment, &'static str)> {
        let instance = &self.instances[index];
        let report = instance.report_since(self.switched_at).filter(|_| instance.is_reachable())?;
        let since = instance.server.settled_at.max(instance.health.up_since).max(self.switched_at);
        let (hello_wait, recently) =
            (4 * local.timing.publish_period, local.now.0.saturating_sub(2 * local.timing.publish_period));
        let wait = |is_sure: bool| since + if is_sure || self.is_repointing { 0 } else { hello_wait };
        match report.role {
            _ if report.state == MemberState::Unassigned => {
                Some((wait(self.has_heard_majority(Moment(recently))), "+fix-slave-config"))
            }
            // It takes writes that will be lost. Had it been chosen again, a majority would know of a later epoch.
            Role::Primary => {
                let is_sure =
                    instance.server.is_deposed && local.epoch == self.config_epoch && self.has_heard_majority(since);
                Some((wait(is_sure), "+convert-to-slave"))
            }
            Role::Replica if self.is_repointing || self.is_followed_in(report) => None,
            // The leader may be moving replicas a few at a time.
            Role::Replica if local.is_managed() => Some((since + hello_wait, "+fix-slave-config")),
            Role::Replica => Some((since + self.options.failover_timeout, "+fix-slave-config")),
        }
    }

    fn has_heard_majority(&self, since: Moment) -> bool {
        1 + self.peers().filter(|it| it.peer.hello_at >= Some(since)).count() >= self.majority()
    }

    pub(super) fn is_followed_in(&self, report: &Report) -> bool {
        report.follows.as_ref().is_some_and(|address| self.has_primary_at(address))
    }

    /// Moves the replicas to the new primary, `parallel-syncs` at a time.
    fn repoint(&mut self, local: &mut Local) {
        (PRIMARY + 1..self.instances.len()).for_each(|index| self.track_repointing(local, index));
        let is_late = local.has_reached(self.switched_at + self.options.failover_timeout);
        let is_busy =
            |it: &Instance| !it.is_down() && it.server.repointing.is_some_and(|stage| stage != Repointing::Done);
        for index in PRIMARY + 1..self.instances.len() {
            let replica = &self.instances[index];
            let is_waiting = replica.server.repointing.is_none()
                && replica.is_reachable()
                && replica.report_since(self.switched_at).is_some();
            // An old primary takes no turn. It may be paused or about to stop, and would keep the others from moving.
            if is_waiting && replica.acts_as_primary() {
                self.instances[index].server.repointing = Some(Repointing::Done);
                self.tell(local, Level::Notice, "+convert-to-slave", index, "");
                self.assign(local, index, Some(self.primary().announced(local)));
            } else if is_waiting
                && (is_late || self.replicas().filter(|it| is_busy(it)).count() < self.options.parallel_syncs)
            {
                self.instances[index].server.repointing = Some(Repointing::Told);
                self.tell(local, Level::Notice, "+slave-reconf-sent", index, "");
                self.assign(local, index, Some(self.primary().announced(local)));
            }
        }
        if is_late {
            self.tell_of_group(local, "+failover-end-for-timeout", "");
        }
        if is_late || self.replicas().all(|it| it.is_down() || it.server.repointing == Some(Repointing::Done)) {
            self.finish_repointing(local);
        }
    }

    fn track_repointing(&mut self, local: &mut Local, index: usize) {
        let replica = &self.instances[index];
        let Some(report) = replica.report_since(self.switched_at).filter(|_| replica.kind == Kind::Replica) else {
            return;
        };
        let (follows, is_linked) = (self.is_followed_in(report), report.uplink == Uplink::Up);
        let given_up_at = replica.server.told_at.unwrap_or_default() + local.timing.replica_reconf_timeout;
        let (stage, event) = match replica.server.repointing {
            // After a switchover, the old primary is there already.
            None if follows => return self.instances[index].server.repointing = Some(Repointing::Done),
            Some(Repointing::Told) if follows => (Repointing::Syncing, "+slave-reconf-inprog"),
            Some(Repointing::Told) if local.has_reached(given_up_at) => {
                (Repointing::Done, "-slave-reconf-sent-timeout")
            }
            Some(Repointing::Syncing) if is_linked => (Repointing::Done, "+slave-reconf-done"),
            _ => return,
        };
        self.instances[index].server.repointing = Some(stage);
        self.tell(local, Level::Notice, event, index, "");
        self.track_repointing(local, index);
    }

    fn finish_repointing(&mut self, local: &mut Local) {
        self.is_repointing = false;
        self.instances.iter_mut().for_each(|it| it.server.repointing = None);
        self.tell_of_group(local, "+failover-end", "");
    }
}
