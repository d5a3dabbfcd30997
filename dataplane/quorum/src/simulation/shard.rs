//! A shard of hosts under a steady load, with slow disks, clocks that drift, and packets that are late, lost or doubled.
//!
//! Its [`Setting`] says who runs, who reaches whom and who is to lead. A host that restarts has lost what it had not
//! stored, and often everything, as long as a majority keeps its state.

use std::{collections::BTreeSet, ops::AddAssign};

use fastrand::Rng;
use redshank_node::Offset;

use super::{Flaw, History, Host, LEASE, Referee};
use crate::{Call, Charter, Epoch, MemberId, Name, Report, Term, Time};

/// What an elector wants of a server.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Order {
    Lead(Epoch),
    Follow(usize),
    Wait,
}

/// The world around a shard, as it is now.
pub trait Setting {
    /// Another number after each start, and nothing while the server is down.
    fn run_of(&self, host: usize) -> Option<u64>;
    fn is_frozen(&self, host: usize) -> bool;
    fn order_of(&self, host: usize) -> Order;
    fn reaches(&self, from: usize, to: usize) -> bool;
}

/// What the runs must come to now and then, or they show nothing.
#[derive(Clone, Copy, Debug, Default)]
pub struct Tally {
    pub writes: usize,
    /// Those in which a leader came to serve.
    pub terms: usize,
    /// A candidate has copied a higher log.
    pub catch_ups: usize,
    /// A host has given up writes that were never committed.
    pub truncations: usize,
    pub lost_states: usize,
}

impl Tally {
    pub fn is_eventful(&self, runs: u64) -> bool {
        [self.terms, self.catch_ups, self.truncations, self.lost_states].iter().all(|count| *count as u64 >= runs / 20)
    }
}

impl AddAssign for Tally {
    fn add_assign(&mut self, other: Self) {
        self.writes += other.writes;
        self.terms += other.terms;
        self.catch_ups += other.catch_ups;
        self.truncations += other.truncations;
        self.lost_states += other.lost_states;
    }
}

#[derive(Clone)]
enum Packet {
    Call(Call),
    Report(Report),
    Log(History),
}

struct Flight {
    arrival: u64,
    from: usize,
    to: usize,
    packet: Packet,
}

struct Process {
    run: Option<u64>,
    order: Order,
    /// Its clock's milliseconds in a true second.
    pace: u64,
    started: u64,
}

pub struct Shard {
    pub hosts: Vec<Host>,
    pub referee: Referee,
    /// Packets are prompt and disks quick, and no state is lost.
    is_calm: bool,
    processes: Vec<Process>,
    now: u64,
    random: Rng,
    flights: Vec<Flight>,
    writes: u32,
    terms: BTreeSet<Term>,
    /// The last charter that is known to be committed, and all that have been appended in its term or a later one.
    charters: Vec<Charter>,
    tally: Tally,
}

impl Shard {
    pub fn new(size: usize, seed: u64, flaw: Option<Flaw>) -> Self {
        let mut random = Rng::with_seed(seed);
        let host = |index| Host::new(MemberId(random.u64(..)), Self::name_of(index), flaw, Time(0));
        Self {
            hosts: (0..size).map(host).collect(),
            referee: Referee::default(),
            is_calm: false,
            processes: (0..size).map(|_| Process { run: None, order: Order::Wait, pace: 1000, started: 0 }).collect(),
            now: 0,
            random,
            flights: Vec::new(),
            writes: 0,
            terms: BTreeSet::new(),
            charters: Vec::new(),
            tally: Tally::default(),
        }
    }

    pub fn name_of(host: usize) -> Name {
        Name(host.to_string().into())
    }

    pub fn tally(&self) -> Tally {
        Tally { writes: self.referee.revealed.len(), terms: self.terms.len(), ..self.tally }
    }

    /// Runs in peace until this host serves, and every host counts and backs it. Tells whether that came soon.
    pub fn settle(&mut self, leader: usize, step: u64, setting: &impl Setting) -> bool {
        self.is_calm = true;
        let has_settled = (0..10 * LEASE / step).any(|_| {
            self.step(step, setting);
            self.is_whole_under(leader)
        });
        self.is_calm = false;
        has_settled
    }

    fn is_whole_under(&self, leader: usize) -> bool {
        self.hosts[leader].member.margin() == Some((self.hosts.len() - 1) / 2)
            && (0..self.hosts.len()).all(|host| self.is_counted(host))
    }

    /// Lets this many milliseconds pass, in which each host that is awake takes one turn.
    pub fn step(&mut self, millis: u64, setting: &impl Setting) {
        self.now += millis;
        let mut awake: Vec<_> = (0..self.hosts.len()).collect();
        awake.retain(|&host| self.follow_setting(host, setting));
        self.random.shuffle(&mut awake);
        let (now, runs) = (self.now, &self.processes);
        let is_due = |it: &mut Flight| runs[it.to].run.is_none() || (it.arrival <= now && awake.contains(&it.to));
        for flight in self.flights.extract_if(.., is_due).collect::<Vec<_>>() {
            if awake.contains(&flight.to) && setting.reaches(flight.from, flight.to) {
                self.deliver(flight);
            }
        }
        awake.iter().for_each(|&host| self.take_turn(host, setting));
        // A frozen primary could wake at any instant.
        for host in (0..self.hosts.len()).filter(|&host| self.processes[host].run.is_some()) {
            self.referee.inspect(&self.hosts[host]);
        }
    }

    /// Tells whether the host is awake.
    fn follow_setting(&mut self, host: usize, setting: &impl Setting) -> bool {
        let (run, order) = (setting.run_of(host), setting.order_of(host));
        let is_new = std::mem::replace(&mut self.processes[host].run, run) != run;
        if run.is_none() {
            return false;
        }
        if is_new {
            self.start(host, order);
        }
        let process = &mut self.processes[host];
        self.hosts[host].advance(Time((self.now - process.started) * process.pace / 1000));
        if setting.is_frozen(host) {
            return false;
        }
        if std::mem::replace(&mut process.order, order) != order {
            self.hosts[host]
                .with(|member| if let Order::Lead(epoch) = order { member.elect(epoch) } else { member.follow() });
        }
        true
    }

    fn start(&mut self, host: usize, order: Order) {
        self.processes[host] =
            Process { order, pace: self.random.u64(950..=1050), started: self.now, ..self.processes[host] };
        let keepers = (0..self.hosts.len()).filter(|&other| other != host && self.is_counted(other)).count();
        if !self.is_calm && keepers > self.hosts.len() / 2 && self.random.bool() {
            self.tally.lost_states += 1;
            self.hosts[host].lose_state(MemberId(self.random.u64(..)), Time(0));
        } else {
            self.hosts[host].restart(Time(0));
        }
        if let Order::Lead(_) = order {
            self.hosts[host].with(|member| member.resume());
        }
    }

    /// Whether it has state, and is in every roster that may yet hold.
    fn is_counted(&self, host: usize) -> bool {
        let id = self.hosts[host].member.identity().id;
        !self.hosts[host].disk.charters.is_empty() && self.charters.iter().all(|it| it.roster.members.contains_key(&id))
    }

    fn take_turn(&mut self, index: usize, setting: &impl Setting) {
        let host = &mut self.hosts[index];
        if host.is_serving() && self.random.u8(..4) == 0 {
            self.writes += 1;
            host.write(self.writes);
            self.terms.insert(host.member.promised());
        }
        match self.random.u8(..4) {
            _ if self.is_calm => host.sync(),
            0 => {}
            1 => host.save(),
            _ => host.sync(),
        }
        self.note_charters(index);
        let (host, index_of) = (&self.hosts[index], |name: &Name| name.0.parse::<usize>().expect("it is a number"));
        let primary = if let Order::Follow(primary) = self.processes[index].order { Some(primary) } else { None };
        let mut packets = Vec::new();
        if let Some(call) = host.member.call() {
            packets.extend(
                host.member.peers().into_iter().map(|peer| (index, index_of(peer), Packet::Call(call.clone()))),
            );
        }
        if let Some((primary, report)) = primary.zip(host.report()) {
            packets.push((index, primary, Packet::Report(report)));
        }
        let source = primary.or(host.member.source().map(index_of));
        let answers =
            |&it: &usize| setting.reaches(index, it) && setting.run_of(it).is_some() && !setting.is_frozen(it);
        if let Some(source) = source.filter(answers).filter(|&it| self.hosts[it].history != host.history) {
            let history = &self.hosts[source].history;
            let unsent = if self.is_calm { 0 } else { self.random.u64(..3) };
            packets.push((source, index, Packet::Log(history.before(Offset(history.end().0.saturating_sub(unsent))))));
        }
        packets.into_iter().for_each(|(from, to, packet)| self.send(from, to, packet));
    }

    fn note_charters(&mut self, index: usize) {
        let host = &self.hosts[index];
        let Some(last) = host.history.charters.last().filter(|_| host.member.is_leading()) else { return };
        if !self.charters.contains(last) {
            self.charters.push(last.clone());
        }
        if host.member.committed() > last.at {
            self.charters.retain(|other| (other.term, other.at) >= (last.term, last.at));
        }
    }

    fn send(&mut self, from: usize, to: usize, packet: Packet) {
        let fate = if self.is_calm { u8::MAX } else { self.random.u8(..) };
        if fate < 4 {
            self.flights.push(Flight {
                arrival: self.now + self.random.u64(..4 * LEASE),
                from,
                to,
                packet: packet.clone(),
            });
        }
        if !(2..24).contains(&fate) {
            let delay = if fate < 80 { self.random.u64(..LEASE / 4) } else { 0 };
            self.flights.push(Flight { arrival: self.now + delay, from, to, packet });
        }
    }

    fn deliver(&mut self, Flight { from, to, packet, .. }: Flight) {
        let host = &mut self.hosts[to];
        match packet {
            Packet::Call(call) => {
                if let Some(report) = host.answer(&call, self.is_calm || self.random.bool()) {
                    self.send(to, from, Packet::Report(report));
                }
            }
            Packet::Report(report) => host.with(|member| member.hear_report(report)),
            Packet::Log(history) => {
                let (is_candidate, drops) =
                    (host.member.source().is_some(), !history.writes.starts_with(&host.history.writes));
                if host.copy(&history) {
                    self.tally.catch_ups += usize::from(is_candidate);
                    self.tally.truncations += usize::from(drops);
                }
            }
        }
        self.note_charters(to);
    }
}
