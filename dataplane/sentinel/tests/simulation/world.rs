//! The simulated deployment: a queue of timed events, and the driver of each sentinel.

use std::{cmp::Reverse, collections::BinaryHeap, env, net::IpAddr};

use redshank_config::HostPort;
use redshank_quorum::simulation::Shard;
use redshank_resp::Answer;
use redshank_sentinel::{Action, CHANGE_CHANNEL, HELLO_CHANNEL, Identity, Roster, Sentinel, SentinelId, Setup, Timing};

use crate::{
    network::{Connection, GIVE_UP, Message, Network, Node, RETRANSMIT},
    referee::Referee,
    server::{Role, Server},
    watcher::Watcher,
};

pub const GROUP: &str = "group";
const REPLICATION_STEP: u64 = 250;
const CONNECT_TIMEOUT: u64 = 2000;
const OUT: usize = 0;
const BACK: usize = 1;

#[derive(Clone, Copy)]
pub struct Plan {
    pub servers: usize,
    pub sentinels: usize,
    pub quorum: usize,
    pub down_after: u64,
    pub is_managed: bool,
    pub is_fickle: bool,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Event {
    Deliver { connection: usize, direction: usize },
    Wake(usize),
    Replicate,
}

pub struct World {
    pub plan: Plan,
    pub now: u64,
    pub random: fastrand::Rng,
    pub network: Network,
    pub servers: Vec<Server>,
    pub watchers: Vec<Watcher>,
    pub referee: Referee,
    /// The same servers as members of a quorum, if a test has added that.
    pub shard: Option<Shard>,
    /// When each event was told, by whom, its name and its text.
    pub log: Vec<(u64, usize, &'static str, String)>,
    connections: Vec<Connection>,
    /// The connections that servers and sentinels have accepted.
    accepted: Vec<usize>,
    events: BinaryHeap<Reverse<(u64, Event)>>,
    is_verbose: bool,
}

pub fn ip(node: Node) -> IpAddr {
    match node {
        Node::Server(index) => [10, 0, 0, index as u8].into(),
        Node::Sentinel(index) => [10, 0, 1, index as u8].into(),
    }
}

fn node_at(host: &str) -> Node {
    let index = host.rsplit(['.', '-']).next().unwrap().parse().unwrap();
    if host.starts_with("10.0.1.") || host.starts_with("sentinel") {
        Node::Sentinel(index)
    } else {
        Node::Server(index)
    }
}

fn server_at(host: &str) -> usize {
    let Node::Server(index) = node_at(host) else { panic!("{host} is no server") };
    index
}

impl World {
    /// Server 0 is the primary, unless they are managed and so wait for roles.
    pub fn new(seed: u64, plan: Plan) -> Self {
        let mut world = Self {
            plan,
            now: 0,
            random: fastrand::Rng::with_seed(seed),
            network: Network::default(),
            servers: Vec::new(),
            watchers: Vec::new(),
            referee: Referee::default(),
            shard: None,
            log: Vec::new(),
            connections: Vec::new(),
            accepted: Vec::new(),
            events: [Reverse((0, Event::Replicate))].into(),
            is_verbose: env::var_os("REDSHANK_SEED").is_some(),
        };
        world.network.longest_delay = 2;
        (0..plan.servers).for_each(|_| world.add_server());
        (0..plan.sentinels).for_each(|_| world.add_sentinel());
        world
    }

    pub fn add_server(&mut self) {
        let usual = if self.servers.is_empty() { Role::Primary } else { Role::Replica(0) };
        self.servers
            .push(Server::new(if self.plan.is_managed { Role::Unassigned } else { usual }, self.random.u64(..)));
    }

    pub fn add_sentinel(&mut self) {
        self.watchers.push(Watcher::new(self.first_file()));
        self.start_sentinel(self.watchers.len() - 1);
    }

    pub fn first_file(&self) -> Vec<Vec<Vec<u8>>> {
        let Plan { quorum, down_after, .. } = self.plan;
        let lines = [
            format!("monitor {GROUP} {} 6379 {quorum}", self.address(Node::Server(0)).host),
            format!("down-after-milliseconds {GROUP} {down_after}"),
            format!("failover-timeout {GROUP} 10000"),
        ];
        lines.iter().map(|line| line.split(' ').map(Vec::from).collect()).collect()
    }

    pub fn address(&self, node: Node) -> HostPort {
        let (name, port) = match node {
            Node::Server(index) => (format!("server-{index}"), 6379),
            Node::Sentinel(index) => (format!("sentinel-{index}"), 26379),
        };
        HostPort { host: if self.plan.is_managed { name } else { ip(node).to_string() }, port }
    }

    pub fn roster(&self, servers: &[usize], sentinels: &[usize]) -> Roster {
        let list =
            |indexes: &[usize], node: fn(usize) -> Node| indexes.iter().map(|&it| self.address(node(it))).collect();
        Roster { servers: list(servers, Node::Server), sentinels: list(sentinels, Node::Sentinel) }
    }

    pub fn note(&self, what: std::fmt::Arguments) {
        self.is_verbose.then(|| println!("{:7} {what}", self.now));
    }

    pub fn start_sentinel(&mut self, index: usize) {
        let member_name = self.plan.is_managed.then(|| self.address(Node::Sentinel(index)).host);
        let number = if self.plan.is_managed { index as u64 } else { self.random.u64(..) };
        let id = SentinelId::parse(format!("{number:040}").as_bytes()).unwrap();
        let (identity, watcher) =
            (Identity { id, port: 26379, member_name, seed: self.random.u64(..) }, &mut self.watchers[index]);
        let setup = Setup::parse(&watcher.disk, self.plan.is_managed).unwrap();
        let mut machine = Sentinel::new(setup, identity, watcher.moment(self.now));
        machine.set_timing(Timing { tilt_period: 6000, ..Timing::default() });
        (watcher.machine, watcher.frozen_until) = (Some(machine), 0);
        self.with(index, |_| ());
    }

    pub fn stop(&mut self, node: Node) {
        match node {
            Node::Server(index) => (self.servers[index].is_running, self.servers[index].is_linked) = (false, false),
            Node::Sentinel(index) => {
                self.watchers[index].machine = None;
                std::mem::take(&mut self.watchers[index].connections).into_values().for_each(|it| self.hang_up(it));
            }
        }
        self.reset_where(|connection, _| connection.to == node);
    }

    /// A managed one has lost its role. Without a disk, any has lost its data.
    pub fn start_server(&mut self, index: usize, has_disk: bool) {
        let (old, run) = (&self.servers[index], self.random.u64(..));
        let mut new = Server { priority: old.priority, ..Server::new(old.configured, run) };
        if has_disk {
            (new.offset, new.keys) = (old.offset, old.keys.clone());
        }
        self.servers[index] = new;
    }

    /// Gives a running sentinel an input, as its driver would.
    pub fn with<R>(&mut self, index: usize, input: impl FnOnce(&mut Sentinel) -> R) -> Option<R> {
        let moment = self.watchers[index].moment(self.now);
        let machine = self.watchers[index].machine.as_mut()?;
        machine.advance(moment);
        let outcome = input(machine);
        self.settle(index);
        Some(outcome)
    }

    fn settle(&mut self, index: usize) {
        let watcher = &mut self.watchers[index];
        watcher.store();
        let moment = watcher.moment(self.now);
        let machine = watcher.machine.as_mut().unwrap();
        let (actions, wake) = (machine.take_actions(), self.now + machine.next_wake().since(moment).max(1));
        if wake < watcher.wake || watcher.wake <= self.now {
            watcher.wake = wake;
            self.events.push(Reverse((wake, Event::Wake(index))));
        }
        let crashes = actions.iter().position(|action| matches!(action, Action::Crash));
        actions.into_iter().take(crashes.unwrap_or(usize::MAX)).for_each(|action| self.perform(index, action));
        crashes.into_iter().for_each(|_| self.stop(Node::Sentinel(index)));
    }

    fn perform(&mut self, from: usize, action: Action) {
        match action {
            Action::Open { link, address, .. } => {
                let (to, queues) = (node_at(&address.host), Default::default());
                self.watchers[from].connections.insert(link, self.connections.len());
                self.connections.push(Connection {
                    from,
                    link,
                    to,
                    is_wanted: true,
                    is_accepted: false,
                    is_subscribed: false,
                    queues,
                });
                self.send(self.connections.len() - 1, OUT, Message::Connect);
            }
            Action::Close(link) => {
                self.watchers[from].connections.remove(&link).into_iter().for_each(|it| self.hang_up(it))
            }
            Action::Send { link, words } => {
                if words[0] == "FAILOVER" && words[1] == "TO" || words[0] == "SLAVEOF" && words[1] == "NO" {
                    self.referee.promotion_sent(from);
                }
                self.send(self.watchers[from].connections[&link], OUT, Message::Request(words));
            }
            Action::Event { name, text, .. } => {
                self.note(format_args!("sentinel {from}: {name} {text}"));
                let joined =
                    (0..self.watchers.len()).filter(|&it| self.network.joins(Node::Sentinel(from), Node::Sentinel(it)));
                let majority = self.plan.sentinels / 2 + 1;
                self.referee.event(from, name, &text, majority, joined.count() >= majority);
                self.log.push((self.now, from, name, text));
            }
            Action::Script { .. } | Action::Ended { .. } | Action::Crash => {}
        }
    }

    fn hang_up(&mut self, connection: usize) {
        self.connections[connection].is_wanted = false;
        self.send(connection, OUT, Message::Reset);
    }

    fn reset_where(&mut self, is_it: impl Fn(&Connection, usize) -> bool) {
        for index in self.accepted.extract_if(.., |&mut it| is_it(&self.connections[it], it)).collect::<Vec<_>>() {
            self.connections[index].is_accepted = false;
            self.send(index, BACK, Message::Reset);
        }
    }

    fn send(&mut self, connection: usize, direction: usize, message: Message) {
        let queue = &mut self.connections[connection].queues[direction];
        queue.push_back((self.now, message));
        if queue.len() == 1 {
            let arrival = self.now + self.network.delay(&mut self.random);
            self.events.push(Reverse((arrival, Event::Deliver { connection, direction })));
        }
    }

    pub fn run(&mut self, millis: u64) {
        match self.shard.take() {
            Some(shard) => self.run_beside(shard, millis),
            None => self.run_alone(millis),
        }
    }

    pub fn run_alone(&mut self, millis: u64) {
        let end = self.now + millis;
        while let Some(&Reverse((time, event))) = self.events.peek().filter(|it| it.0.0 <= end) {
            self.events.pop();
            self.now = time;
            match event {
                Event::Deliver { connection, direction } => self.deliver(connection, direction),
                Event::Wake(index) if self.watchers[index].wake != time => {}
                Event::Wake(index) if self.watchers[index].frozen_until > time => {
                    self.watchers[index].wake = self.watchers[index].frozen_until;
                    self.events.push(Reverse((self.watchers[index].wake, event)));
                }
                Event::Wake(index) => _ = self.with(index, |_| ()),
                Event::Replicate => {
                    self.replicate();
                    self.events.push(Reverse((time + REPLICATION_STEP, event)));
                }
            }
        }
        self.now = end;
    }

    /// Tells whether the condition came to hold in time.
    pub fn run_until(&mut self, limit: u64, holds: impl Fn(&Self) -> bool) -> bool {
        let end = self.now + limit;
        while !holds(self) && self.now < end {
            self.run(10);
        }
        holds(self)
    }

    fn deliver(&mut self, index: usize, direction: usize) {
        let connection = &mut self.connections[index];
        let (from, to) = (Node::Sentinel(connection.from), connection.to);
        let Some((sent_at, first)) = connection.queues[direction].front() else { return };
        let is_frozen =
            matches!([to, from][direction], Node::Sentinel(it) if self.watchers[it].frozen_until > self.now);
        let is_cut = !self.network.joins(from, to);
        let patience = if matches!(first, Message::Connect | Message::Accepted) { CONNECT_TIMEOUT } else { GIVE_UP };
        if is_cut && self.now - sent_at > patience && self.watchers[connection.from].frozen_until <= self.now {
            (connection.queues, connection.is_accepted) = (Default::default(), false);
            self.accepted.retain(|&it| it != index);
            return self.arrive_back(index, Message::Reset);
        }
        if is_cut || is_frozen {
            return self.events.push(Reverse((self.now + RETRANSMIT, Event::Deliver { connection: index, direction })));
        }
        for (_, message) in std::mem::take(&mut connection.queues[direction]) {
            if direction == OUT { self.arrive(index, message) } else { self.arrive_back(index, message) }
        }
    }

    fn arrive_back(&mut self, index: usize, message: Message) {
        let Connection { from, link, to, is_wanted: true, .. } = self.connections[index] else { return };
        if let (Node::Sentinel(voter), Message::Answer(Answer::Array(parts))) = (to, &message)
            && let [_, Answer::Bulk(leader), Answer::Int(epoch)] = &parts[..]
            && self.watchers[from].machine.as_ref().is_some_and(|it| it.id().as_str().as_bytes() == leader)
        {
            self.referee.vote_arrived(from, *epoch as u64, voter);
        }
        self.with(from, |machine| match message {
            Message::Accepted => machine.link_opened(link, ip(Node::Sentinel(from)), ip(to)),
            Message::Answer(answer) => machine.answered(link, answer),
            _ => machine.link_closed(link),
        });
    }

    fn arrive(&mut self, index: usize, message: Message) {
        let Connection { to, is_accepted, .. } = self.connections[index];
        let is_running = match to {
            Node::Server(server) => self.servers[server].is_running,
            Node::Sentinel(sentinel) => self.watchers[sentinel].machine.is_some(),
        };
        match message {
            Message::Connect if is_running => {
                self.connections[index].is_accepted = true;
                self.accepted.push(index);
                self.send(index, BACK, Message::Accepted);
            }
            Message::Connect => self.send(index, BACK, Message::Reset),
            Message::Request(words) if is_accepted => {
                let words: Vec<_> = words.iter().map(String::as_str).collect();
                let answer = match to {
                    Node::Server(server) => self.serve(server, index, &words),
                    Node::Sentinel(sentinel) => self.serve_peer(sentinel, &words),
                };
                self.send(index, BACK, Message::Answer(answer));
            }
            _ => self.reset_where(|_, it| it == index),
        }
    }

    fn serve_peer(&mut self, index: usize, words: &[&str]) -> Answer {
        let watcher = &mut self.watchers[index];
        let moment = watcher.moment(self.now);
        watcher.machine.as_mut().unwrap().advance(moment);
        let answer = watcher.serve(words, self.plan.is_fickle);
        if let Answer::Array(parts) = &answer
            && let [_, Answer::Bulk(leader), Answer::Int(epoch)] = &parts[..]
            && leader != b"*"
            && !self.plan.is_fickle
        {
            self.referee.vote_sent(index, *epoch as u64, watcher.stored().groups[0].voted_in.0);
        }
        self.settle(index);
        answer
    }

    fn serve(&mut self, index: usize, connection: usize, words: &[&str]) -> Answer {
        match words {
            ["PING"] => return Answer::Status("PONG".into()),
            ["INFO"] => {
                let is_fed = |it: &usize| self.servers[*it].role == Role::Replica(index) && self.servers[*it].is_linked;
                let (replicas, host) = ((0..self.servers.len()).filter(is_fed).collect::<Vec<_>>(), |it| {
                    self.address(Node::Server(it)).host
                });
                return Answer::Bulk(self.servers[index].info(self.now, &replicas, self.plan.is_managed, host).into());
            }
            ["SUBSCRIBE", ..] => {
                self.connections[connection].is_subscribed = true;
                let channel = Answer::Bulk(words[words.len() - 1].into());
                return Answer::Array(vec![Answer::Bulk(b"subscribe".into()), channel, Answer::Int(1)]);
            }
            ["PUBLISH", _, message] => self.publish(index, HELLO_CHANNEL, message),
            ["SLAVEOF", "NO", "ONE"] => self.set_role(index, Role::Primary),
            ["SLAVEOF", host, _] => self.set_role(index, Role::Replica(server_at(host))),
            ["CONFIG", "REWRITE"] => self.servers[index].configured = self.servers[index].role,
            ["CLIENT", "KILL", "TYPE", class] => self.reset_where(|it, other| {
                it.to == Node::Server(index) && other != connection && it.is_subscribed == (*class == "pubsub")
            }),
            ["FAILOVER", "TO", host, ..] => {
                self.replicate();
                let (target, is_primary) = (server_at(host), self.servers[index].role == Role::Primary);
                if !(is_primary && self.servers[target].role == Role::Replica(index) && self.servers[target].is_linked)
                {
                    return Answer::Error("ERR FAILOVER target HOST and PORT is not a replica.".into());
                }
                self.set_role(target, Role::Primary);
                self.set_role(index, Role::Replica(target));
            }
            _ => {}
        }
        Answer::Status("OK".into())
    }

    fn set_role(&mut self, index: usize, role: Role) {
        self.note(format_args!("server {index}: {role:?}"));
        self.servers[index].take_role(role);
        self.tell_of_change(index);
    }

    pub fn tell_of_change(&mut self, server: usize) {
        self.plan.is_managed.then(|| self.publish(server, CHANGE_CHANNEL, ""));
    }

    fn publish(&mut self, server: usize, channel: &str, message: &str) {
        let is_listening =
            |it: &usize| self.connections[*it].to == Node::Server(server) && self.connections[*it].is_subscribed;
        for connection in self.accepted.iter().copied().filter(is_listening).collect::<Vec<_>>() {
            let parts = ["message", channel, message].map(|part| Answer::Bulk(part.into()));
            self.send(connection, BACK, Message::Answer(Answer::Array(parts.into())));
        }
    }

    /// Primaries take writes, and each replica that reaches its primary becomes a copy of it.
    fn replicate(&mut self) {
        self.servers.iter_mut().filter(|it| it.is_running && it.role == Role::Primary).for_each(|it| it.offset += 100);
        for index in 0..self.servers.len() {
            let (Role::Replica(primary), true) = (self.servers[index].role, self.servers[index].is_running) else {
                continue;
            };
            let is_circular = self.servers[primary].role == Role::Replica(index);
            let is_joined = self.network.joins(Node::Server(index), Node::Server(primary)) && !is_circular;
            let source = Some(&self.servers[primary]).filter(|it| is_joined && it.feeds_replicas());
            let (copy, replica) = (source.map(|it| (it.offset, it.keys.clone())), &mut self.servers[index]);
            let was_linked = std::mem::replace(&mut replica.is_linked, copy.is_some());
            match copy {
                Some(copy) => ((replica.offset, replica.keys), replica.has_synced) = (copy, true),
                None if was_linked => replica.unlinked_at = Some(self.now),
                None => {}
            }
            if was_linked != replica.is_linked {
                self.tell_of_change(index);
            }
        }
    }

    pub fn primaries(&self) -> Vec<usize> {
        (0..self.servers.len())
            .filter(|&it| self.servers[it].is_running && self.servers[it].role == Role::Primary)
            .collect()
    }

    /// The server that a running sentinel names.
    pub fn named_by(&self, sentinel: usize) -> Option<usize> {
        Some(server_at(&self.watchers[sentinel].machine.as_ref()?.group(GROUP)?.primary_address()?.host))
    }

    /// The only primary, if every running server follows it and every running sentinel names it.
    pub fn agreed_primary(&self) -> Option<usize> {
        let [primary] = self.primaries()[..] else { return None };
        let is_in_place = |it: &Server| it.role == Role::Primary || (it.role == Role::Replica(primary) && it.is_linked);
        let names_it = |it: usize| self.watchers[it].machine.is_none() || self.named_by(it) == Some(primary);
        (self.servers.iter().filter(|it| it.is_running).all(is_in_place) && (0..self.watchers.len()).all(names_it))
            .then_some(primary)
    }

    pub fn nodes(&self) -> Vec<Node> {
        (0..self.servers.len()).map(Node::Server).chain((0..self.watchers.len()).map(Node::Sentinel)).collect()
    }

    pub fn isolate(&mut self, side: &[Node]) {
        for other in self.nodes().into_iter().filter(|node| !side.contains(node)) {
            side.iter().for_each(|&node| self.network.cut(node, other));
        }
    }

    pub fn heal(&mut self) {
        self.network.heal();
        self.referee.network_healed();
    }
}
