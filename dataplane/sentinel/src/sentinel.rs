//! The state machine's face: what arrives on links, the time, and what clients ask.

use std::net::IpAddr;

use redshank_config::HostPort;
use redshank_resp::{Answer, glob};

use crate::{
    Action, Crash, Epoch, GroupOptions, GroupSetup, Identity, Level, LinkId, Moment, Opinion, Options, Refusal,
    Request, Roster, SentinelId, Setup, Timing, View, group::Group, hello::Hello, local::Local,
};

pub struct Sentinel {
    local: Local,
    groups: Vec<Group>,
    tilts: u64,
}

impl Sentinel {
    pub fn new(setup: Setup, mut identity: Identity, now: Moment) -> Self {
        // A managed sentinel has the same id after it has lost its state, and so could vote twice.
        let has_memory = setup.id.is_some() || identity.member_name.is_none();
        identity.id = setup.id.unwrap_or(identity.id);
        let mut local = Local {
            epoch: setup.epoch,
            options: setup.options,
            timing: Timing::default(),
            crash: Crash::default(),
            now,
            wake: now,
            tilted_at: None,
            is_unsaved: true,
            random: fastrand::Rng::with_seed(identity.seed),
            serial: 0,
            actions: Vec::new(),
            identity,
        };
        let groups = setup.groups.into_iter().map(|group| Group::new(&mut local, group, has_memory)).collect();
        Self { local, groups, tilts: 0 }
    }

    /// Sets the clock, and does what is due. It comes before every other call that a new moment brings.
    pub fn advance(&mut self, now: Moment) {
        let local = &mut self.local;
        let has_jumped = now < local.now || now.since(local.now) > local.timing.tilt_trigger;
        local.now = now;
        if has_jumped {
            (local.tilted_at, self.tilts) = (Some(now), self.tilts + 1);
            local.event(Level::Warning, "+tilt", "#tilt mode entered".into());
            self.groups.iter_mut().for_each(|group| group.give_up(local, Refusal::Tilted));
        }
        let has_recovered = local.tilted_at.take_if(|since| now.since(*since) >= local.timing.tilt_period).is_some();
        if has_recovered {
            local.event(Level::Warning, "-tilt", "#tilt mode exited".into());
        }
        let is_due = |group: &&mut Group| has_jumped || has_recovered || group.wake <= now;
        self.groups.iter_mut().filter(is_due).for_each(|group| group.advance(local));
    }

    /// When [`Sentinel::advance`] must next be called. A much later call is taken for a stall, and begins TILT mode.
    pub fn next_wake(&self) -> Moment {
        let heartbeat = self.local.now + (self.local.timing.tilt_trigger / 4).max(1);
        self.groups.iter().map(|group| group.wake).fold(heartbeat, Moment::min)
    }

    pub fn take_actions(&mut self) -> Vec<Action> {
        std::mem::take(&mut self.local.actions)
    }

    /// The state to store, if it has changed. No vote is told or counted until [`Sentinel::saved`] follows.
    pub fn unsaved(&self) -> Option<Setup> {
        self.local.is_unsaved.then(|| self.setup())
    }

    fn setup(&self) -> Setup {
        Setup {
            // A state with an id says that its votes are all there.
            id: Some(self.id()).filter(|_| !self.groups.iter().any(Group::is_forgetful)),
            epoch: self.local.epoch,
            options: self.local.options.clone(),
            groups: self.groups.iter().map(Group::setup).collect(),
        }
    }

    /// What [`Sentinel::unsaved`] has just given is on disk.
    pub fn saved(&mut self) {
        self.local.is_unsaved = false;
        self.groups.iter_mut().for_each(Group::begin_save);
        self.finish_save();
    }

    /// Whether the state has changed since the last save began.
    pub fn is_unsaved(&self) -> bool {
        self.local.is_unsaved
    }

    /// The state to store, for a driver that goes on giving inputs while the disk works. If the save fails, the driver
    /// begins another.
    pub fn begin_save(&mut self) -> Setup {
        self.local.is_unsaved = false;
        self.groups.iter_mut().for_each(Group::begin_save);
        self.setup()
    }

    /// What [`Sentinel::begin_save`] last gave is on disk. A vote that was cast since then waits for the next save.
    pub fn finish_save(&mut self) {
        self.groups.iter_mut().for_each(Group::finish_save);
        self.advance_all();
    }

    pub fn save_again(&mut self) {
        self.local.is_unsaved = true;
    }

    fn advance_all(&mut self) {
        self.groups.iter_mut().for_each(|group| group.advance(&mut self.local));
    }

    /// Gives an input to the first group that it is for, and lets that group act on it.
    fn with<R>(&mut self, is_it: impl Fn(&Group) -> bool, work: impl FnOnce(&mut Group, &mut Local) -> R) -> Option<R> {
        let group = self.groups.iter_mut().find(|group| is_it(group))?;
        let outcome = work(group, &mut self.local);
        group.advance(&mut self.local);
        Some(outcome)
    }

    pub fn link_opened(&mut self, link: LinkId, own_ip: IpAddr, remote_ip: IpAddr) {
        self.with(|group| group.serial == link.group, |group, local| group.link_opened(local, link, own_ip, remote_ip));
    }

    pub fn link_closed(&mut self, link: LinkId) {
        self.with(|group| group.serial == link.group, |group, local| group.link_closed(local, link));
    }

    pub fn answered(&mut self, link: LinkId, answer: Answer) {
        let hello = self.with(|group| group.serial == link.group, |group, local| group.answered(local, link, answer));
        hello.flatten().into_iter().for_each(|message| self.hello(&message));
    }

    /// Takes a message of the hello channel. One that is malformed, its own, or about another group is ignored.
    pub fn hello(&mut self, message: &[u8]) {
        if let Some(hello) = Hello::parse(message).filter(|hello| hello.id != self.id()) {
            let name = hello.group;
            self.with(|group| group.name == name, |group, local| group.take_hello(local, hello));
        }
    }

    /// Takes a request for its vote. The answer is its [`Sentinel::opinion`] once the state has been stored.
    pub fn consider(&mut self, primary: &HostPort, epoch: Epoch, candidate: SentinelId) {
        self.with(|group| group.has_primary_at(primary), |group, local| group.consider(local, epoch, candidate));
    }

    pub fn opinion(&self, primary: &HostPort) -> Opinion {
        let group = self.groups.iter().find(|group| group.has_primary_at(primary));
        group.map(|group| group.opinion(&self.local)).unwrap_or_default()
    }

    /// Begins a failover. An [`Action::Ended`] will tell how it went.
    pub fn request(&mut self, name: &str, request: Request) -> Result<(), Refusal> {
        let outcome = self.with(|group| group.name == name, |group, local| group.request(local, request));
        outcome.unwrap_or(Err(Refusal::NoSuchGroup))
    }

    /// Tells whether the name was free.
    pub fn monitor(&mut self, setup: GroupSetup) -> bool {
        let is_free = self.group(&setup.name).is_none();
        if is_free {
            self.groups.push(Group::new(&mut self.local, setup, true));
            self.local.is_unsaved = true;
        }
        is_free
    }

    /// Tells whether there was such a group.
    pub fn remove(&mut self, name: &str) -> bool {
        let Some(mut group) = self.groups.extract_if(.., |group| group.name == name).next() else { return false };
        group.give_up(&mut self.local, Refusal::Reset);
        group.close_links(&mut self.local);
        group.tell_of_group(&mut self.local, "-monitor", "");
        self.local.is_unsaved = true;
        true
    }

    /// Resets the groups whose names match, and counts them.
    pub fn reset(&mut self, pattern: &[u8]) -> usize {
        let matching = self.groups.iter_mut().filter(|group| glob::matches(pattern, group.name.as_bytes()));
        let count = matching.map(|group| group.reset(&mut self.local)).count();
        self.advance_all();
        count
    }

    /// `changes` are for the `+set` events, and must show no secret.
    pub fn set_group_options(&mut self, name: &str, options: GroupOptions, changes: &[String]) {
        let set = |group: &mut Group, local: &mut Local| {
            if std::mem::replace(&mut group.options, options).credentials != group.options.credentials {
                group.close_links(local);
            }
            changes.iter().for_each(|change| group.tell_of_group(local, "+set", &format!(" {change}")));
            local.is_unsaved = true;
        };
        self.with(|group| group.name == name, set);
    }

    pub fn set_options(&mut self, options: Options) {
        if std::mem::replace(&mut self.local.options, options).credentials != self.local.options.credentials {
            self.groups.iter_mut().for_each(|group| group.close_links(&mut self.local));
        }
        self.local.is_unsaved = true;
        self.groups.iter_mut().for_each(Group::announce);
        self.advance_all();
    }

    pub fn set_timing(&mut self, timing: Timing) {
        self.local.timing = timing;
        self.advance_all();
    }

    pub fn set_crash(&mut self, crash: Crash) {
        self.local.crash = crash;
    }

    pub fn set_roster(&mut self, roster: &Roster) {
        self.groups.iter_mut().for_each(|group| group.set_roster(&mut self.local, roster.clone()));
        self.advance_all();
    }

    pub fn id(&self) -> SentinelId {
        self.local.identity.id
    }

    pub fn epoch(&self) -> Epoch {
        self.local.epoch
    }

    pub fn options(&self) -> &Options {
        &self.local.options
    }

    pub fn timing(&self) -> Timing {
        self.local.timing
    }

    pub fn crash(&self) -> Crash {
        self.local.crash
    }

    pub fn accepts(&self, address: &HostPort) -> bool {
        self.local.accepts(address)
    }

    /// For how long it has been in TILT mode, if it is, and how often it has entered that.
    pub fn tilt(&self) -> (Option<u64>, u64) {
        (self.local.tilted_at.map(|since| self.local.now.since(since)), self.tilts)
    }

    pub fn groups(&self) -> impl ExactSizeIterator<Item = View<'_>> {
        self.groups.iter().map(|group| View { group, local: &self.local })
    }

    pub fn group(&self, name: &str) -> Option<View<'_>> {
        self.groups().find(|group| group.name() == name)
    }
}
