//! A sentinel's process: its state machine, its disk and its clock.

use std::collections::BTreeMap;

use redshank_config::HostPort;
use redshank_resp::Answer;
use redshank_sentinel::{Epoch, LinkId, Moment, Sentinel, SentinelId, Setup, Vote};

pub struct Watcher {
    pub machine: Option<Sentinel>,
    /// The lines of its file.
    pub disk: Vec<Vec<Vec<u8>>>,
    pub is_disk_full: bool,
    /// Added to the true time.
    pub clock_offset: u64,
    pub frozen_until: u64,
    pub wake: u64,
    pub connections: BTreeMap<LinkId, usize>,
}

impl Watcher {
    pub fn new(disk: Vec<Vec<Vec<u8>>>) -> Self {
        let connections = BTreeMap::new();
        Self {
            machine: None,
            disk,
            is_disk_full: false,
            clock_offset: 1_000_000,
            frozen_until: 0,
            wake: 0,
            connections,
        }
    }

    pub fn moment(&self, now: u64) -> Moment {
        Moment(now + self.clock_offset)
    }

    pub fn stored(&self) -> Setup {
        Setup::parse(&self.disk, true).unwrap()
    }

    pub fn store(&mut self) {
        while let Some(machine) = self.machine.as_mut().filter(|_| !self.is_disk_full)
            && let Some(setup) = machine.unsaved()
        {
            self.disk = setup.lines();
            machine.saved();
        }
    }

    /// Answers another sentinel. A `fickle` one has a broken rule: its vote goes to whoever has asked last.
    pub fn serve(&mut self, words: &[&str], is_fickle: bool) -> Answer {
        let machine = self.machine.as_mut().unwrap();
        let ["SENTINEL", _, host, port, epoch, candidate] = words else {
            if let ["PUBLISH", _, message] = words {
                machine.hello(message.as_bytes());
            }
            return Answer::Status("PONG".into());
        };
        let primary = HostPort::new(host.as_bytes(), port.parse().unwrap()).unwrap();
        let (epoch, candidate) = (Epoch::parse(epoch.as_bytes()).unwrap(), SentinelId::parse(candidate.as_bytes()));
        candidate.into_iter().for_each(|candidate| machine.consider(&primary, epoch, candidate));
        self.store();
        let opinion = self.machine.as_ref().unwrap().opinion(&primary);
        let vote = if is_fickle { Vote { epoch, leader: candidate } } else { opinion.vote };
        let leader = vote.leader.filter(|_| candidate.is_some()).map_or("*".into(), |id| id.to_string());
        Answer::Array(vec![
            Answer::Int(opinion.is_down.into()),
            Answer::Bulk(leader.into()),
            Answer::Int(vote.epoch.0 as i64),
        ])
    }
}
