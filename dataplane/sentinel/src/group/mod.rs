//! One monitored group: a primary, its replicas, and the other sentinels that watch them.
//!
//! [`Group::advance`] runs after every input. It takes each step whose time has come, and notes the next deadline.

mod discovery;
mod election;
mod failover;
mod repair;
mod selection;
mod view;
mod watch;

use redshank_config::HostPort;

pub use self::{
    discovery::Roster,
    election::Opinion,
    failover::{Refusal, Request},
    view::{Fields, GroupStatus, MemberStatus, View},
};
use self::{election::Ballot, failover::Failover};
use crate::{
    Action, Epoch, GroupOptions, GroupSetup, Level, Moment, Vote,
    instance::{Instance, Kind},
    link::Purpose,
    local::Local,
};

/// The primary's place among the instances.
const PRIMARY: usize = 0;

pub(crate) struct Group {
    pub name: String,
    pub serial: u64,
    pub options: GroupOptions,
    pub wake: Moment,
    config_epoch: Epoch,
    instances: Vec<Instance>,
    roster: Option<Roster>,
    /// Set while a quorum agrees that the primary is down.
    objectively_down_since: Option<Moment>,
    ballot: Ballot,
    failover: Option<Failover>,
    switched_at: Moment,
    /// Set while this sentinel, as the leader, moves the replicas to the primary that it has promoted.
    is_repointing: bool,
}

impl Group {
    /// `has_memory` is false if the sentinel may have voted before, and does not know.
    pub fn new(local: &mut Local, setup: GroupSetup, has_memory: bool) -> Self {
        let mut group = Self {
            name: setup.name,
            serial: local.next_serial(),
            options: setup.options,
            wake: local.now,
            config_epoch: setup.config_epoch,
            instances: vec![Instance::new(Kind::Primary, setup.primary, local.now)],
            roster: None,
            objectively_down_since: None,
            ballot: Ballot::new(Vote { epoch: setup.voted_in, leader: None }, (!has_memory).then_some(local.now)),
            failover: None,
            switched_at: local.now,
            is_repointing: false,
        };
        let replicas = setup.replicas.into_iter().map(|address| (Kind::Replica, address, None));
        let sentinels = setup.sentinels.into_iter().map(|(address, id)| (Kind::Sentinel, address, id));
        for (kind, address, id) in replicas.chain(sentinels) {
            let is_known = group.instances.iter().any(|it| it.is_at(&address) || (id.is_some() && it.peer.id == id));
            if !is_known && id != Some(local.identity.id) {
                let mut instance = Instance::new(kind, address, local.now);
                instance.peer.id = id;
                group.instances.push(instance);
            }
        }
        group.tell(local, Level::Warning, "+monitor", PRIMARY, &format!(" quorum {}", group.options.quorum));
        group
    }

    pub fn setup(&self) -> GroupSetup {
        GroupSetup {
            name: self.name.clone(),
            primary: self.primary().address.clone(),
            options: self.options.clone(),
            config_epoch: self.config_epoch,
            voted_in: self.ballot.vote.epoch,
            replicas: self.replicas().map(|it| it.address.clone()).collect(),
            sentinels: self.peers().map(|it| (it.address.clone(), it.peer.id)).collect(),
        }
    }

    pub fn advance(&mut self, local: &mut Local) {
        local.wake = Moment(u64::MAX);
        if local.tilted_at.is_none() {
            (0..self.instances.len()).for_each(|index| self.judge_health(local, index));
            self.judge_agreement(local);
            self.recover_memory(local);
            self.stand_if_needed(local);
            self.lead(local);
            self.repair(local);
            self.ask_peers(local);
        }
        (0..self.instances.len()).for_each(|index| self.probe(local, index));
        self.wake = local.wake;
    }

    fn primary(&self) -> &Instance {
        &self.instances[PRIMARY]
    }

    fn replicas(&self) -> impl Iterator<Item = &Instance> {
        self.instances.iter().filter(|it| it.kind == Kind::Replica)
    }

    fn peers(&self) -> impl Iterator<Item = &Instance> {
        self.instances.iter().filter(|it| it.kind == Kind::Sentinel)
    }

    fn find_server(&self, address: &HostPort) -> Option<usize> {
        self.instances.iter().position(|it| it.is_server() && it.is_at(address))
    }

    pub fn has_primary_at(&self, address: &HostPort) -> bool {
        self.primary().is_at(address)
    }

    /// The file of a managed sentinel names any member as the primary. That counts for nothing until one is elected.
    fn has_named_primary(&self, local: &Local) -> bool {
        !local.is_managed() || self.config_epoch > Epoch(0)
    }

    fn majority(&self) -> usize {
        let voters = self.peers().count() + 1;
        voters / 2 + 1
    }

    /// Sends a command to an instance, under the name that the servers have for it.
    fn send(&mut self, local: &mut Local, index: usize, words: &[&str], purpose: Purpose) {
        let words = self.spell(index, words);
        self.instances[index].commands.send(local, words, Some(purpose));
    }

    fn spell(&self, index: usize, words: &[&str]) -> Vec<String> {
        let mut words: Vec<String> = words.iter().map(|&word| word.into()).collect();
        if let Some(name) = self.options.renamed.get(&words[0]).filter(|_| self.instances[index].is_server()) {
            words[0] = String::from_utf8_lossy(name.expose()).into_owned();
        }
        words
    }

    /// Emits an event about an instance. `more` follows its description.
    fn tell(&self, local: &mut Local, level: Level, name: &'static str, index: usize, more: &str) {
        let (instance, primary) = (&self.instances[index], self.primary().announced(local));
        let (HostPort { host, port }, group) =
            (instance.announced(local), format!("{} {} {}", self.name, primary.host, primary.port));
        let text = match instance.kind {
            Kind::Primary => format!("master {group}{more}"),
            Kind::Replica => format!("slave {} {host} {port} @ {group}{more}", view::name_of(instance, local)),
            Kind::Sentinel => format!("sentinel {} {host} {port} @ {group}{more}", view::name_of(instance, local)),
        };
        self.event(local, level, name, text);
    }

    pub fn tell_of_group(&self, local: &mut Local, name: &'static str, more: &str) {
        self.tell(local, Level::Warning, name, PRIMARY, more);
    }

    fn event(&self, local: &mut Local, level: Level, name: &'static str, text: String) {
        if let (Level::Warning, Some(path)) = (level, &self.options.notification_script) {
            local.actions.push(Action::Script { path: path.clone(), arguments: vec![name.into(), text.clone()] });
        }
        local.event(level, name, text);
    }

    fn raise_epoch(&self, local: &mut Local, epoch: Epoch) {
        if epoch > local.epoch {
            (local.epoch, local.is_unsaved) = (epoch, true);
            self.event(local, Level::Warning, "+new-epoch", epoch.to_string());
        }
    }

    /// Has a hello go out on every link at once.
    pub fn announce(&mut self) {
        self.instances.iter_mut().for_each(|it| it.hello_sent_at = None);
    }

    pub fn close_links(&mut self, local: &mut Local) {
        self.instances.iter_mut().for_each(|it| it.close_links(local));
    }
}
