//! Clusters of real processes.

mod bus;
mod managed;
mod mixed;
mod replicas;
mod slow_disk;
mod stalls;
mod tools;
mod upgrade;

use std::collections::BTreeSet;

use crate::harness::{Program, Server, Value, free_port, wait_until};

pub struct Cluster {
    pub nodes: Vec<Server>,
    pub bus_ports: Vec<u16>,
    options: Vec<String>,
}

/// A line of CLUSTER NODES.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Listed {
    pub id: String,
    pub port: String,
    pub flags: Vec<String>,
    pub primary: String,
    pub is_connected: bool,
    pub slots: Vec<String>,
}

impl Listed {
    pub fn all(text: &str) -> BTreeSet<Self> {
        let list = |line: &str| {
            let words: Vec<_> = line.split(' ').map(String::from).collect();
            let port = words[1].split('@').next().and_then(|address| address.rsplit(':').next());
            Self {
                id: words[0].clone(),
                port: port.unwrap_or_default().into(),
                flags: words[2].split(',').filter(|flag| *flag != "myself").map(String::from).collect(),
                primary: words[3].clone(),
                is_connected: words[7] == "connected",
                slots: words[8..].iter().filter(|word| !word.starts_with('[')).cloned().collect(),
            }
        };
        text.lines().map(list).collect()
    }
}

impl Cluster {
    /// With no nodes yet. All get these options.
    pub fn new(options: &[&str]) -> Self {
        Self { nodes: Vec::new(), bus_ports: Vec::new(), options: options.iter().map(|it| it.to_string()).collect() }
    }

    /// Node `i` is in shard `i % shards`, and the first of each shard is its primary.
    pub fn form(shards: usize, replicas: usize, options: &[&str]) -> Self {
        Self::form_of(&vec![Program::redshank(); shards * (1 + replicas)], shards, options)
    }

    pub fn form_of(programs: &[Program], shards: usize, options: &[&str]) -> Self {
        let mut cluster = Self::new(options);
        programs.iter().for_each(|program| cluster.prepare(program, &[]).start());
        cluster.join(shards);
        cluster
    }

    /// Adds a node that is not running yet.
    pub fn prepare(&mut self, program: &Program, options: &[&str]) -> &mut Server {
        let bus_port = free_port();
        let port = bus_port.to_string();
        let mut all = vec!["--cluster-enabled", "yes", "--cluster-port", &port, "--repl-diskless-sync-delay", "0"];
        all.extend(["--threads", "2"].into_iter().filter(|_| program.0 == Program::redshank().0));
        all.extend(self.options.iter().map(String::as_str).chain(options.iter().copied()));
        self.bus_ports.push(bus_port);
        self.nodes.push_mut(program.prepare(&all))
    }

    /// Makes a cluster of the nodes, which all run and know no other.
    pub fn join(&self, shards: usize) {
        for (at, node) in self.nodes.iter().enumerate() {
            assert_eq!(node.run(&format!("CLUSTER SET-CONFIG-EPOCH {}", at + 1)), "OK");
            if at < shards {
                let (first, last) = (16384 * at / shards, 16384 * (at + 1) / shards - 1);
                assert_eq!(node.run(&format!("CLUSTER ADDSLOTSRANGE {first} {last}")), "OK");
            }
        }
        (0..self.nodes.len()).for_each(|at| (0..at).for_each(|other| self.meet(at, other)));
        // Valkey can ignore a replica for good if it hears of it before it knows its primary.
        self.settle();
        for (at, node) in self.nodes.iter().enumerate().skip(shards) {
            assert_eq!(node.run(&format!("CLUSTER REPLICATE {}", self.id(at % shards))), "OK");
        }
        self.settle();
    }

    /// Starts a Redshank with no slots, has it join, and returns its index.
    pub fn add(&mut self, options: &[&str]) -> usize {
        self.prepare(&Program::redshank(), options).start();
        let at = self.nodes.len() - 1;
        (0..at).for_each(|other| self.meet(at, other));
        self.settle();
        at
    }

    pub fn meet(&self, at: usize, other: usize) {
        let meet = format!("CLUSTER MEET 127.0.0.1 {} {}", self.nodes[other].port, self.bus_ports[other]);
        assert_eq!(self.nodes[at].run(&meet), "OK");
    }

    pub fn id(&self, at: usize) -> String {
        self.nodes[at].run("CLUSTER MYID").to_string()
    }

    pub fn view(&self, at: usize) -> BTreeSet<Listed> {
        Listed::all(&self.nodes[at].run("CLUSTER NODES").to_string())
    }

    pub fn is_ok(&self, at: usize) -> bool {
        self.nodes[at].run("CLUSTER INFO").to_string().contains("cluster_state:ok")
    }

    /// Waits until all the nodes, which must all run, serve and see the same, and every replica has synced.
    #[track_caller]
    pub fn settle(&self) {
        wait_until("the cluster settles", || {
            let view = self.view(0);
            let is_well = |node: &Listed| {
                node.is_connected && node.flags.iter().all(|flag| !flag.starts_with("fail") && flag != "handshake")
            };
            let agrees = |at: usize| {
                let is_primary = self.nodes[at].run("CLUSTER NODES").to_string().contains("myself,master");
                let is_synced =
                    if is_primary { self.is_primary(at) } else { self.nodes[at].info("master_link_status") == "up" };
                self.view(at) == view && self.is_ok(at) && is_synced
            };
            view.len() == self.nodes.len() && view.iter().all(is_well) && (0..self.nodes.len()).all(agrees)
        });
    }

    pub fn is_primary(&self, at: usize) -> bool {
        self.nodes[at].info("role") == "master"
    }

    #[track_caller]
    pub fn wait_for_promotion(&self, at: usize) {
        wait_until(&format!("node {at} serves as a primary"), || self.is_primary(at) && self.is_ok(at));
    }

    /// Kills a primary and waits for its replica, with a short node timeout only for that long.
    pub fn kill_and_replace(&mut self, primary: usize, replica: usize) {
        self.nodes[primary].kill();
        let set_timeout = |millis: u32| {
            let others = self.nodes.iter().enumerate().filter(|(at, _)| *at != primary);
            others
                .for_each(|(_, node)| assert_eq!(node.run(&format!("CONFIG SET cluster-node-timeout {millis}")), "OK"));
        };
        set_timeout(1500);
        self.wait_for_promotion(replica);
        set_timeout(15_000);
    }

    /// Runs a command at a node, or where that sends it.
    pub fn run_from(&self, at: usize, line: &str) -> Value {
        let mut reply = self.nodes[at].run(line);
        wait_until("the redirections end", || {
            let text = reply.to_string();
            let port = text.strip_prefix("-MOVED ").and_then(|rest| rest.rsplit(':').next()?.parse().ok());
            port.map(|port| reply = crate::harness::Client::connect(port).run(line)).is_none()
        });
        reply
    }

    /// Writes keys to every shard, and waits until the replicas have them.
    pub fn fill(&self) {
        (0..30).for_each(|key| assert_eq!(self.run_from(0, &format!("SET key:{key} {key}")), "OK"));
        for node in self.nodes.iter().filter(|node| node.info("role") == "slave") {
            let primary = self.nodes.iter().find(|it| it.port.to_string() == node.info("master_port")).unwrap();
            wait_until("a replica has the keys", || node.run("DBSIZE") == primary.run("DBSIZE"));
        }
    }

    #[track_caller]
    pub fn assert_filled(&self, at: usize) {
        (0..30).for_each(|key| assert_eq!(self.run_from(at, &format!("GET key:{key}")).int(), key));
    }
}
