//! Who is in the group, and which server is its primary: from INFO, from hellos, and from a roster.

use redshank_config::HostPort;

use super::{Group, PRIMARY, Refusal};
use crate::{
    Action, Epoch, Level, Moment,
    hello::Hello,
    instance::{Instance, Kind},
    local::Local,
    report::{MemberState, Report, Role},
};

/// Anyone who may publish on a server can invent sentinels, so a group's size has a limit.
const MAX_INSTANCES: usize = 1024;
const MAX_ALIASES: usize = 8;

/// All who belong to a managed group.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Roster {
    pub servers: Vec<HostPort>,
    /// This one may be among them.
    pub sentinels: Vec<HostPort>,
}

impl Group {
    fn admits(&self, kind: Kind, address: &HostPort) -> bool {
        self.roster.as_ref().is_none_or(|roster| {
            let listed = if kind == Kind::Sentinel { &roster.sentinels } else { &roster.servers };
            listed.iter().any(|it| it.port == address.port && it.host.eq_ignore_ascii_case(&address.host))
        })
    }

    fn add(&mut self, local: &mut Local, instance: Instance) -> Option<usize> {
        let is_welcome = local.accepts(&instance.address) && self.admits(instance.kind, &instance.address);
        (is_welcome && self.instances.len() < MAX_INSTANCES).then(|| {
            let (index, name) = (self.instances.len(), if instance.is_server() { "+slave" } else { "+sentinel" });
            self.instances.push(instance);
            self.tell(local, Level::Notice, name, index, "");
            local.is_unsaved = true;
            index
        })
    }

    fn add_replica(&mut self, local: &mut Local, address: &HostPort) {
        if self.find_server(address).is_none() {
            self.add(local, Instance::new(Kind::Replica, address.clone(), local.now));
        }
    }

    fn remove(&mut self, local: &mut Local, index: usize) -> Instance {
        local.is_unsaved = true;
        let mut instance = self.instances.remove(index);
        instance.close_links(local);
        instance
    }

    pub(super) fn take_report(&mut self, local: &mut Local, index: usize, asked_at: Moment, text: Vec<u8>) {
        let text = String::from_utf8(text).unwrap_or_else(|it| String::from_utf8_lossy(it.as_bytes()).into_owned());
        let Some(mut report) = Report::parse(&text) else { return };
        let old = self.instances[index].server.report.take();
        if let Some(old) = &old {
            self.note_changes(local, index, old, &mut report);
        }
        let is_stranger = old.is_none_or(|old| old.run_id != report.run_id);
        let is_source = index == PRIMARY && report.role == Role::Primary;
        let replicas = if is_source { std::mem::take(&mut report.replicas) } else { Vec::new() };
        let view = &mut self.instances[index].server;
        view.is_deposed &= report.role == Role::Primary;
        (view.report, view.text, view.reported_at, view.is_current) = (Some(report), text, Some(asked_at), true);
        if is_stranger && !local.is_managed() {
            self.merge_twin(local, index);
        }
        replicas.iter().for_each(|address| self.add_replica(local, address));
    }

    fn note_changes(&mut self, local: &mut Local, index: usize, old: &Report, new: &mut Report) {
        let has_restarted = old.run_id != new.run_id;
        let followed_primary = self.is_followed_in(old);
        let instance = &mut self.instances[index];
        new.priority = new.priority.or(old.priority);
        if has_restarted || old.role != new.role || old.follows != new.follows {
            instance.server.settled_at = local.now;
            instance.server.was_promoted =
                !has_restarted && followed_primary && old.state == MemberState::Ready && new.role == Role::Primary;
        }
        if has_restarted {
            instance.aliases.clear();
            instance.health.rebooted_at = (index == PRIMARY).then_some(local.now);
            self.tell(local, Level::Notice, "+reboot", index, "");
        }
        if old.role != new.role {
            let name = if (index == PRIMARY) == (new.role == Role::Primary) { "+role-change" } else { "-role-change" };
            let role = if new.role == Role::Primary { "master" } else { "slave" };
            self.tell(local, Level::Verbose, name, index, &format!(" new reported role is {role}"));
        }
    }

    /// One server can be met under a name and under an address. Taken for two, it could be told to follow itself.
    fn merge_twin(&mut self, local: &mut Local, index: usize) {
        let run_id =
            |index: usize| self.instances[index].current_report().map(|it| &it.run_id).filter(|id| !id.is_empty());
        let is_twin = |&other: &usize| other != index && run_id(other).is_some() && run_id(other) == run_id(index);
        if let Some(twin) = (0..self.instances.len()).find(is_twin) {
            let alias = self.remove(local, twin.max(index)).address;
            let aliases = &mut self.instances[twin.min(index)].aliases;
            aliases.truncate(MAX_ALIASES - 1);
            aliases.insert(0, alias);
        }
    }

    pub fn take_hello(&mut self, local: &mut Local, hello: Hello) {
        let Some(index) = self.find_or_add_peer(local, &hello) else { return };
        self.instances[index].peer.hello_at = Some(local.now);
        self.raise_epoch(local, hello.current_epoch.max(hello.config_epoch));
        let is_elsewhere = !self.has_primary_at(&hello.primary);
        // Managed sentinels that have lost their state can, rarely, use an epoch twice. Any fixed order settles that.
        let wins_tie = local.is_managed()
            && hello.config_epoch == self.config_epoch
            && self.has_named_primary(local)
            && hello.primary.to_string() > self.primary().address.to_string();
        if (hello.config_epoch > self.config_epoch || (is_elsewhere && wins_tie)) && local.accepts(&hello.primary) {
            if is_elsewhere {
                self.tell(local, Level::Warning, "+config-update-from", index, "");
            }
            self.give_up(local, Refusal::Overtaken);
            self.switch(local, &hello.primary, hello.config_epoch, "observer");
        }
    }

    /// A sentinel is known by its id, and an address has one sentinel, so one that is replaced leaves no ghost.
    fn find_or_add_peer(&mut self, local: &mut Local, hello: &Hello) -> Option<usize> {
        let has_id = |it: &Instance| it.peer.id == Some(hello.id);
        let has_address = |it: &Instance| !it.is_server() && it.is_at(&hello.address);
        if let Some(index) = self.instances.iter().position(|it| has_id(it) && has_address(it)) {
            return Some(index);
        }
        if !local.accepts(&hello.address) || !self.admits(Kind::Sentinel, &hello.address) {
            return None;
        }
        // A sentinel with several interfaces announces each, so it has moved only if its known address fails.
        if let Some(index) = self.instances.iter().position(|it| has_id(it) && it.is_reachable()) {
            return Some(index);
        }
        if let Some(index) = self.instances.iter().position(has_id) {
            let more = format!(" ip {} port {} for {}", hello.address.host, hello.address.port, hello.id);
            self.tell(local, Level::Notice, "+sentinel-address-switch", PRIMARY, &more);
            self.remove(local, index);
        }
        if let Some(index) = self.instances.iter().position(has_address) {
            if self.instances[index].peer.id.is_none() {
                (self.instances[index].peer.id, local.is_unsaved) = (Some(hello.id), true);
                return Some(index);
            }
            self.tell(local, Level::Notice, "-dup-sentinel", index, "");
            self.remove(local, index);
        }
        let mut peer = Instance::new(Kind::Sentinel, hello.address.clone(), local.now);
        peer.peer.id = Some(hello.id);
        self.add(local, peer)
    }

    /// Takes up the configuration of an epoch. `part` is this sentinel's in it, as scripts are told.
    pub(super) fn switch(&mut self, local: &mut Local, to: &HostPort, epoch: Epoch, part: &str) {
        let was_named = self.has_named_primary(local);
        (self.config_epoch, self.switched_at, local.is_unsaved) = (epoch, local.now, true);
        (self.objectively_down_since, self.is_repointing) = (None, false);
        self.ballot.settle();
        self.forget_opinions();
        self.announce();
        for instance in &mut self.instances {
            instance.refresh();
            (instance.server.repointing, instance.server.was_promoted) = (None, false);
        }
        let index = self.find_server(to).unwrap_or_else(|| {
            self.instances.push(Instance::new(Kind::Replica, to.clone(), local.now));
            self.instances.len() - 1
        });
        if index == PRIMARY {
            return;
        }
        self.instances.swap(PRIMARY, index);
        (self.instances[PRIMARY].kind, self.instances[index].kind) = (Kind::Primary, Kind::Replica);
        (self.instances[PRIMARY].server.is_deposed, self.instances[index].server.is_deposed) = (false, was_named);
        let (from, to) = (self.instances[index].announced(local), self.primary().announced(local));
        let addresses = [from.host, from.port.to_string(), to.host, to.port.to_string()];
        self.event(local, Level::Warning, "+switch-master", format!("{} {}", self.name, addresses.join(" ")));
        if let Some(path) = self.options.client_reconfig_script.clone() {
            let arguments = [&self.name, part, "start"].map(String::from).into_iter().chain(addresses).collect();
            local.actions.push(Action::Script { path, arguments });
        }
        self.tell(local, Level::Notice, "+slave", index, "");
        self.forget_unlisted(local);
    }

    pub fn set_roster(&mut self, local: &mut Local, roster: Roster) {
        self.roster = Some(roster.clone());
        self.forget_unlisted(local);
        roster.servers.iter().for_each(|address| self.add_replica(local, address));
        for address in roster.sentinels {
            let is_own = local.announced_host().is_some_and(|host| host.eq_ignore_ascii_case(&address.host))
                && local.announced_port() == address.port;
            if !is_own && !self.peers().any(|peer| peer.is_at(&address)) {
                self.add(local, Instance::new(Kind::Sentinel, address, local.now));
            }
        }
    }

    fn forget_unlisted(&mut self, local: &mut Local) {
        for index in (PRIMARY + 1..self.instances.len()).rev() {
            let instance = &self.instances[index];
            if !self.admits(instance.kind, &instance.address) {
                self.tell(local, Level::Notice, if instance.is_server() { "-slave" } else { "-sentinel" }, index, "");
                self.remove(local, index);
            }
        }
    }

    /// Forgets the replicas and the other sentinels, which are then found again if they still exist.
    pub fn reset(&mut self, local: &mut Local) {
        self.give_up(local, Refusal::Reset);
        (PRIMARY + 1..self.instances.len()).rev().for_each(|index| _ = self.remove(local, index));
        (self.is_repointing, local.is_unsaved) = (false, true);
        self.instances[PRIMARY].refresh();
        self.tell_of_group(local, "+reset-master", "");
        if let Some(roster) = self.roster.take() {
            self.set_roster(local, roster);
        }
    }
}
