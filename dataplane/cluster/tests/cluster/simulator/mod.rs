//! Many nodes in one thread, on a made-up network and clock. Each has a disk and a model of its data.

mod checks;
mod network;

use std::{
    cmp::Reverse,
    collections::{BTreeMap, BinaryHeap},
    sync::Arc,
};

use fastrand::Rng;
use redshank_cluster::{message::Standing, *};

use self::{checks::History, network::Connection};

pub const TIMEOUT: u64 = 1000;
const TICK: u64 = 50;

#[derive(Clone, Default, PartialEq, Debug)]
pub struct Data {
    pub era: u64,
    /// Each write has a number of its own.
    pub writes: Vec<u32>,
}

pub struct Host {
    /// While it runs.
    cluster: Option<Cluster>,
    /// How often it has started.
    pub starts: u64,
    pub settings: Settings,
    pub ip: Arc<str>,
    pub nodes_file: Option<String>,
    pub data: Data,
    pub dump: Data,
    local: Local,
    was_primary: bool,
    pub frozen_until: Time,
    last_input: Time,
    /// Hosts reach each other if they are on the same side.
    pub side: u8,
    /// Whether its name leads to it.
    pub resolves: bool,
    /// A connection, and which end of it.
    links: BTreeMap<LinkId, (usize, usize)>,
    pub bytes_sent: u64,
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Event {
    Tick(usize),
    Connect(usize),
    /// To one end of a connection.
    Deliver(usize, usize),
}

pub struct World {
    pub seed: u64,
    pub now: Time,
    pub random: Rng,
    pub hosts: Vec<Host>,
    /// The most milliseconds that a packet usually takes.
    pub delay: u64,
    /// Of 1,000 packets, how many are lost.
    pub loss: u32,
    pub is_writing: bool,
    pub counts_bytes: bool,
    pub history: History,
    /// Files are written only at its end, as that is most of the work of a large run.
    is_forming: bool,
    events: BinaryHeap<Reverse<(Time, Event)>>,
    connections: Vec<Connection>,
    addresses: u32,
    writes: u32,
}

pub fn slots(range: std::ops::Range<usize>) -> SlotSet {
    range.map(|number| Slot::new(number).unwrap()).collect()
}

impl World {
    pub fn new(seed: u64) -> Self {
        Self {
            seed,
            now: Time(1_800_000_000_000),
            random: Rng::with_seed(seed),
            hosts: Vec::new(),
            delay: 3,
            loss: 0,
            is_writing: false,
            counts_bytes: false,
            history: History::default(),
            is_forming: false,
            events: BinaryHeap::new(),
            connections: Vec::new(),
            addresses: 0,
            writes: 0,
        }
    }

    /// Host `i` is in shard `i % shards`, and the first of each shard is its primary. All have some writes.
    pub fn formed(seed: u64, shards: usize, replicas: usize, deployment: Option<&str>) -> Self {
        let mut world = Self::new(seed);
        let members: Vec<_> = (0..shards * (1 + replicas)).map(|_| world.add(deployment, TIMEOUT)).collect();
        world.form(&members, shards);
        world
    }

    pub fn form(&mut self, members: &[usize], shards: usize) {
        self.is_forming = true;
        let gives_epochs = members.len() > 20 || self.random.bool();
        for (at, &host) in members.iter().enumerate() {
            if gives_epochs {
                self.ask(host, |node| node.set_config_epoch(Epoch(at as u64 + 1))).unwrap();
            }
            if at < shards {
                self.ask(host, |node| node.add_slots(&slots(SLOTS * at / shards..SLOTS * (at + 1) / shards))).unwrap();
            }
        }
        members[1..].iter().for_each(|&host| self.meet(host, members[0]));
        for (at, &host) in members.iter().enumerate().skip(shards) {
            let primary = self.id(members[at % shards]);
            self.run_until("a replica knows its primary", |world| world.node(host).node(primary).is_some());
            self.ask(host, |node| node.replicate(primary, false)).unwrap();
        }
        self.run_until("the cluster forms", |world| world.agree(members));
        members.iter().for_each(|&host| self.hosts[host].nodes_file = Some(self.node(host).save()));
        (self.is_forming, self.is_writing) = (false, true);
        self.run(4 * TICK);
        self.history.is_strict = true;
    }

    pub fn add(&mut self, deployment: Option<&str>, node_timeout: u64) -> usize {
        let index = self.hosts.len();
        let settings = Settings {
            address: Address { port: 6379, bus_port: 16379, ..Address::default() },
            membership: deployment.map(|it| Membership { deployment: it.into(), name: format!("pod-{index}").into() }),
            node_timeout,
            ..Settings::default()
        };
        let ip = self.new_ip();
        self.hosts.push(Host {
            cluster: None,
            starts: 0,
            settings,
            ip,
            nodes_file: None,
            data: Data::default(),
            dump: Data::default(),
            local: Local::default(),
            was_primary: true,
            frozen_until: Time(0),
            last_input: self.now,
            side: 0,
            resolves: true,
            links: BTreeMap::new(),
            bytes_sent: 0,
        });
        self.start(index);
        let first_tick = self.random.u64(..TICK);
        self.schedule(first_tick, Event::Tick(index));
        index
    }

    pub fn new_ip(&mut self) -> Arc<str> {
        self.addresses += 1;
        std::net::Ipv4Addr::from_bits(0x0a00_0000 + self.addresses).to_string().into()
    }

    pub fn start(&mut self, index: usize) {
        let (seed, host) = (self.random.u64(..), &mut self.hosts[index]);
        if host.cluster.is_some() {
            return;
        }
        let (settings, mut digits) = (host.settings.clone(), Rng::with_seed(self.seed * 1000 + index as u64));
        let stable_id = NodeId::parse((0..40).map(|_| digits.digit(16)).collect::<String>());
        let cluster = match &host.nodes_file {
            Some(text) => Cluster::restore(text, settings, seed, self.now).unwrap(),
            None => Cluster::new(stable_id.filter(|_| settings.membership.is_some()), settings, seed, self.now),
        };
        (host.data, host.was_primary, host.frozen_until) = (host.dump.clone(), cluster.myself().is_primary(), Time(0));
        host.local = Local { started_with_keys: !host.data.writes.is_empty(), ..Local::default() };
        (host.cluster, host.last_input) = (Some(cluster), self.now);
        host.starts += 1;
        self.ask(index, |_| ());
    }

    pub fn kill(&mut self, index: usize) {
        self.hosts[index].cluster = None;
        std::mem::take(&mut self.hosts[index].links).into_values().for_each(|end| self.hang_up(end));
    }

    pub fn save(&mut self, index: usize) {
        self.hosts[index].dump = self.hosts[index].data.clone();
    }

    pub fn lose_disk(&mut self, index: usize) {
        self.kill(index);
        (self.hosts[index].nodes_file, self.hosts[index].dump) = Default::default();
    }

    pub fn meet(&mut self, host: usize, other: usize) {
        let ip = self.hosts[other].ip.parse().unwrap();
        self.ask(host, |node| node.meet(ip, 6379, 16379)).unwrap();
    }

    pub fn is_running(&self, host: usize) -> bool {
        self.hosts[host].cluster.is_some()
    }

    pub fn is_awake(&self, host: usize) -> bool {
        self.is_running(host) && self.hosts[host].frozen_until <= self.now
    }

    pub fn node(&self, host: usize) -> &Cluster {
        self.hosts[host].cluster.as_ref().expect("it runs")
    }

    pub fn id(&self, host: usize) -> NodeId {
        self.node(host).myself().id
    }

    pub fn all(&self) -> Vec<usize> {
        (0..self.hosts.len()).collect()
    }

    /// Gives a node one input, and does for it what the server would.
    pub fn ask<R>(&mut self, index: usize, input: impl FnOnce(&mut Cluster) -> R) -> R {
        let host = &mut self.hosts[index];
        let cluster = host.cluster.as_mut().expect("it runs");
        let offset = host.data.writes.len() as u64;
        cluster.observe(self.now, Local { offset, era: host.data.era, ..host.local });
        let gap = self.now.since(std::mem::replace(&mut host.last_input, self.now));
        if gap >= host.settings.node_timeout / 2 {
            cluster.stalled(gap);
        }
        let result = input(cluster);
        if cluster.wants_pause() {
            cluster.paused(offset);
        }
        let output = cluster.take_output();
        if output.must_save {
            if !self.is_forming {
                host.nodes_file = Some(cluster.save());
            }
            let is_primary = cluster.myself().is_primary();
            let was_primary = std::mem::replace(&mut host.was_primary, is_primary);
            // One that takes up a forgotten claim was promoted when it first made it.
            let is_promoted = is_primary && !was_primary && cluster.standing() == Standing::Serving;
            host.data.era += u64::from(is_promoted);
            self.check_claim(index, is_promoted);
        }
        output.actions.into_iter().for_each(|action| self.perform(index, action));
        result
    }

    fn schedule(&mut self, after: u64, event: Event) {
        self.events.push(Reverse((self.now + after, event)));
    }

    pub fn run(&mut self, millis: u64) {
        let end = self.now + millis;
        while self.events.peek().is_some_and(|Reverse((at, _))| *at <= end) {
            let Reverse((at, event)) = self.events.pop().unwrap();
            self.now = at;
            match event {
                Event::Tick(host) => self.tick(host),
                Event::Connect(connection) => self.connect(connection),
                Event::Deliver(connection, end) => self.deliver(connection, end),
            }
        }
        self.now = end;
    }

    /// Returns how long it took.
    pub fn run_until(&mut self, what: &str, is_done: impl Fn(&Self) -> bool) -> u64 {
        let (start, limit) = (self.now, 40 * self.hosts[0].settings.node_timeout);
        while !is_done(self) {
            assert!(self.now.since(start) < limit, "seed {}: never: {what}\n{}", self.seed, self.describe());
            self.run(TICK);
        }
        self.now.since(start)
    }

    fn describe(&self) -> String {
        let view = |host: usize| {
            let (node, data) = (self.node(host), &self.hosts[host].data);
            let (state, size) = ((node.standing(), node.is_up()), (data.era, data.writes.len()));
            format!("host {host}: {state:?}, data {size:?}\n{}", node.describe_all(Viewpoint::default()))
        };
        self.all().into_iter().filter(|host| self.is_running(*host)).take(12).map(view).collect()
    }

    fn tick(&mut self, host: usize) {
        self.schedule(TICK.max(self.hosts[host].settings.node_timeout / 150), Event::Tick(host));
        if self.is_awake(host) {
            self.replicate(host);
            self.ask(host, Cluster::tick);
            let node = self.node(host);
            if self.is_writing && node.is_up() && node.myself().is_voter() && !node.wants_pause() && !node.is_in_doubt()
            {
                self.writes += 1;
                self.hosts[host].data.writes.push(self.writes);
            }
        }
    }

    /// A replica takes its primary's data, whatever that is, unless the primary refuses.
    fn replicate(&mut self, host: usize) {
        let source = self.node(host).my_primary().and_then(|primary| {
            let is_it = |other: &usize| self.is_awake(*other) && self.id(*other) == primary.id;
            self.find(&primary.address.ip).filter(is_it)
        });
        let source = source.filter(|&it| self.hosts[it].side == self.hosts[host].side);
        let source = source.filter(|&it| self.node(it).standing() == Standing::Serving && self.hosts[it].was_primary);
        self.hosts[host].local.linked_to = source.map(|source| self.id(source));
        if let Some(source) = source.filter(|&it| self.hosts[it].data != self.hosts[host].data) {
            let is_guarded = self.history.is_strict && self.hosts[host].settings.membership.is_some();
            let is_wiped = self.hosts[source].data.writes.is_empty() && !self.hosts[host].data.writes.is_empty();
            let is_replaced = !self.node(source).myself().is_voter();
            assert!(
                !is_guarded || !is_wiped || is_replaced,
                "seed {}: host {source} wipes {host}\n{}",
                self.seed,
                self.describe()
            );
            self.hosts[host].data = self.hosts[source].data.clone();
        }
    }

    fn find(&self, ip: &str) -> Option<usize> {
        self.hosts.iter().position(|host| *host.ip == *ip)
    }
}
