//! A group as clients and the admin API see it.

use redshank_config::HostPort;

use super::{Group, PRIMARY, failover::Stage};
use crate::{
    Epoch, GroupOptions, Moment,
    instance::{Instance, Kind, Repointing},
    local::Local,
    report::{Role, Uplink},
};

/// The reply to `SENTINEL MASTER` and its kin, with the names and in the order that clients know.
pub type Fields = Vec<(&'static str, String)>;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct GroupStatus {
    pub name: String,
    /// A managed sentinel knows none at first.
    pub primary: Option<HostPort>,
    pub config_epoch: Epoch,
    pub is_subjectively_down: bool,
    pub is_objectively_down: bool,
    pub is_failing_over: bool,
    pub has_quorum: bool,
    pub replicas: Vec<MemberStatus>,
    pub sentinels: Vec<MemberStatus>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct MemberStatus {
    pub address: HostPort,
    pub is_up: bool,
    pub is_promotable: bool,
}

#[derive(Clone, Copy)]
pub struct View<'a> {
    pub(crate) group: &'a Group,
    pub(crate) local: &'a Local,
}

pub(super) fn name_of(instance: &Instance, local: &Local) -> String {
    match (instance.peer.id, instance.announced(local)) {
        (Some(id), _) => id.to_string(),
        (None, HostPort { host, port }) if host.contains(':') => format!("[{host}]:{port}"),
        (None, address) => address.to_string(),
    }
}

impl<'a> View<'a> {
    pub fn name(self) -> &'a str {
        &self.group.name
    }

    pub fn options(self) -> &'a GroupOptions {
        &self.group.options
    }

    pub fn primary_address(self) -> Option<HostPort> {
        self.group.has_named_primary(self.local).then(|| self.group.primary().announced(self.local))
    }

    pub fn server_named(self, host: &str) -> Option<HostPort> {
        let is_it = |it: &&Instance| it.is_server() && it.address.host.eq_ignore_ascii_case(host);
        self.group.instances.iter().find(is_it).map(|it| it.address.clone())
    }

    pub fn status(self) -> GroupStatus {
        let Self { group, local } = self;
        let member = |it: &Instance| MemberStatus {
            address: it.announced(local),
            is_up: it.is_reachable() && (!it.is_server() || it.current_report().is_some()),
            is_promotable: group.is_promotable(local, it),
        };
        GroupStatus {
            name: group.name.clone(),
            primary: self.primary_address(),
            config_epoch: group.config_epoch,
            is_subjectively_down: group.primary().is_down(),
            is_objectively_down: group.objectively_down_since.is_some(),
            is_failing_over: group.failover.is_some(),
            has_quorum: group.has_quorum() && !group.is_forgetful(),
            replicas: group.replicas().map(member).collect(),
            sentinels: group.peers().map(member).collect(),
        }
    }

    /// How many sentinels are not down, this one included, and how many make a majority.
    pub fn usable_sentinels(self) -> (usize, usize) {
        (1 + self.group.peers().filter(|peer| !peer.is_down()).count(), self.group.majority())
    }

    /// Each server's last INFO, and its age.
    pub fn cached_info(self) -> Vec<(u64, Option<&'a str>)> {
        let cached = |it: &'a Instance| match it.server.reported_at {
            Some(at) => (self.age(at), Some(it.server.text.as_str())),
            None => (0, None),
        };
        self.group.instances.iter().filter(|it| it.is_server()).map(cached).collect()
    }

    pub fn primary(self) -> Option<Fields> {
        self.primary_address().map(|_| self.describe(&self.group.instances[PRIMARY]))
    }

    pub fn replicas(self) -> Vec<Fields> {
        let is_announced = |it: &&Instance| it.server.report.as_ref().is_none_or(|report| !report.is_hidden);
        self.group.replicas().filter(is_announced).map(|it| self.describe(it)).collect()
    }

    pub fn sentinels(self) -> Vec<Fields> {
        self.group.peers().map(|it| self.describe(it)).collect()
    }

    fn age(self, moment: Moment) -> u64 {
        self.local.now.since(moment)
    }

    fn flags(self, instance: &Instance) -> String {
        let (group, kind, repointing) = (self.group, instance.kind, instance.server.repointing);
        let is_chosen = group.failover.as_ref().is_some_and(|failover| {
            matches!(&failover.stage, Stage::Promoting { address, .. } if instance.is_server() && instance.is_at(address))
        });
        let flags = [
            ("s_down", instance.is_down()),
            ("o_down", kind == Kind::Primary && group.objectively_down_since.is_some()),
            ("master", kind == Kind::Primary),
            ("slave", kind == Kind::Replica),
            ("sentinel", kind == Kind::Sentinel),
            ("disconnected", !instance.commands.is_open()),
            ("master_down", instance.peer.agreed_at.is_some()),
            ("failover_in_progress", kind == Kind::Primary && group.failover.is_some()),
            ("promoted", is_chosen),
            ("reconf_sent", repointing == Some(Repointing::Told)),
            ("reconf_inprog", repointing == Some(Repointing::Syncing)),
            ("reconf_done", repointing == Some(Repointing::Done)),
        ];
        flags.into_iter().filter_map(|(name, is_set)| is_set.then_some(name)).collect::<Vec<_>>().join(",")
    }

    fn describe(self, instance: &Instance) -> Fields {
        let (Self { group, local }, Instance { health, server, peer, kind, .. }) = (self, instance);
        let (address, is_primary) = (instance.announced(local), *kind == Kind::Primary);
        let run_id = server.report.as_ref().map(|it| it.run_id.clone()).or(peer.id.map(|id| id.to_string()));
        let age = |moment: Option<Moment>| moment.map_or(0, |moment| self.age(moment)).to_string();
        let mut fields = vec![
            ("name", if is_primary { group.name.clone() } else { name_of(instance, local) }),
            ("ip", address.host),
            ("port", address.port.to_string()),
            ("runid", run_id.unwrap_or_default()),
            ("flags", self.flags(instance)),
            ("link-pending-commands", instance.commands.pending().to_string()),
            ("link-refcount", "1".into()),
        ];
        let stage = group.failover.as_ref().filter(|_| is_primary).map(|failover| match failover.stage {
            Stage::Electing => "wait_start",
            Stage::Selecting => "select_slave",
            Stage::Promoting { .. } => "wait_promotion",
        });
        fields.extend(stage.map(|stage| ("failover-state", stage.into())));
        fields.extend([
            ("last-ping-sent", age(health.silent_since)),
            ("last-ok-ping-reply", age(Some(health.replied_well_at))),
            ("last-ping-reply", age(Some(health.replied_at))),
        ]);
        fields.extend(health.down_since.map(|since| ("s-down-time", age(Some(since)))));
        fields
            .extend(group.objectively_down_since.filter(|_| is_primary).map(|since| ("o-down-time", age(Some(since)))));
        fields.push(("down-after-milliseconds", group.options.down_after.to_string()));
        if instance.is_server() {
            let reports_primary = server.report.as_ref().map_or(is_primary, |report| report.role == Role::Primary);
            fields.extend([
                ("info-refresh", age(server.reported_at)),
                ("role-reported", if reports_primary { "master" } else { "slave" }.into()),
                ("role-reported-time", age(Some(server.settled_at))),
            ]);
        }
        fields.extend(match kind {
            Kind::Primary => primary_fields(group),
            Kind::Replica => replica_fields(instance),
            Kind::Sentinel => vec![
                ("last-hello-message", age(peer.hello_at)),
                ("voted-leader", peer.vote.leader.map_or("?".into(), |id| id.to_string())),
                ("voted-leader-epoch", peer.vote.epoch.to_string()),
            ],
        });
        fields
    }
}

fn primary_fields(group: &Group) -> Fields {
    let options = &group.options;
    let mut fields = vec![
        ("config-epoch", group.config_epoch.to_string()),
        ("num-slaves", group.replicas().count().to_string()),
        ("num-other-sentinels", group.peers().count().to_string()),
        ("quorum", options.quorum.to_string()),
        ("failover-timeout", options.failover_timeout.to_string()),
        ("parallel-syncs", options.parallel_syncs.to_string()),
    ];
    let scripts = [
        ("notification-script", &options.notification_script),
        ("client-reconfig-script", &options.client_reconfig_script),
    ];
    fields.extend(scripts.into_iter().filter_map(|(name, path)| Some((name, path.as_ref()?.display().to_string()))));
    fields
}

fn replica_fields(replica: &Instance) -> Fields {
    let report = replica.server.report.clone().unwrap_or_default();
    let down_for = if let Uplink::Down(millis) = report.uplink { millis } else { 0 };
    let (host, port) = report.follows.map_or(("?".into(), 0), |it| (it.host, it.port));
    vec![
        ("master-link-down-time", down_for.to_string()),
        ("master-link-status", if report.uplink == Uplink::Up { "ok" } else { "err" }.into()),
        ("master-host", host),
        ("master-port", port.to_string()),
        ("slave-priority", report.priority.unwrap_or(super::selection::DEFAULT_PRIORITY).to_string()),
        ("slave-repl-offset", report.offset.to_string()),
        ("replica-announced", u8::from(!report.is_hidden).to_string()),
    ]
}
