//! A cluster's data: how requests are routed, and how slots move.

mod arrays;
mod bystanders;
mod crashes;
mod json;
mod loads;
mod moves;
mod quorum;
mod replicas;
mod routing;
mod scans;
mod search;
mod streams;
mod vector_sets;

use std::{
    collections::HashMap,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    },
    thread::{self, JoinHandle},
    time::Duration,
};

use crate::{
    cluster::Cluster,
    harness::{Client, Program, Server, Value, wait_until},
};

/// Primaries with the slots that a test chooses, and replicas.
struct Shards {
    nodes: Vec<Server>,
    ids: Vec<String>,
}

impl Shards {
    /// Each node is given as a range of slots such as `0 99`, as nothing, or as `of 1` for a replica of node 1.
    fn form(program: &Program, nodes: &[&str], options: &[&str]) -> Self {
        let usual = "--cluster-databases 4 --cluster-allow-replica-migration no --cluster-ping-interval 100 \
                     --cluster-manual-failover-timeout 60000";
        let mut cluster = Cluster::new(&usual.split_whitespace().collect::<Vec<_>>());
        for (at, role) in nodes.iter().enumerate() {
            cluster.prepare(program, options).start();
            assert_eq!(cluster.nodes[at].run(&format!("CLUSTER SET-CONFIG-EPOCH {}", at + 1)), "OK");
            if role.starts_with(char::is_numeric) {
                assert_eq!(cluster.nodes[at].run(&format!("CLUSTER ADDSLOTSRANGE {role}")), "OK");
            }
            (0..at).for_each(|other| cluster.meet(at, other));
        }
        for (node, role) in cluster.nodes.iter().zip(nodes) {
            if let Some(primary) = role.strip_prefix("of ") {
                let replicate = format!("CLUSTER REPLICATE {}", cluster.id(primary.parse().unwrap()));
                wait_until("a replica knows its primary", || node.run(&replicate) == "OK");
            }
        }
        cluster.settle();
        Self { ids: (0..nodes.len()).map(|at| cluster.id(at)).collect(), nodes: cluster.nodes }
    }

    fn ours(nodes: &[&str], options: &[&str]) -> Self {
        Self::form(&Program::redshank(), nodes, options)
    }

    fn wait_until_up(&self) {
        let is_up = |node: &Server| node.run("CLUSTER INFO").to_string().contains("cluster_state:ok");
        wait_until("the cluster is up", || self.nodes.iter().all(is_up));
    }

    fn begin_move(&self, from: usize, range: &str, to: usize) -> Value {
        self.nodes[from].run(&format!("CLUSTER MIGRATESLOTS SLOTSRANGE {range} NODE {}", self.ids[to]))
    }

    /// A field of a node's latest move, or nothing if it has had none.
    fn latest(&self, node: usize, field: &str) -> String {
        let moves = self.nodes[node].run("CLUSTER GETSLOTMIGRATIONS");
        let pairs = moves.items().first().map_or(&[][..], Value::items).chunks(2);
        pairs.filter(|pair| pair[0] == field).map(|pair| pair[1].to_string()).collect()
    }

    /// The final state of a node's latest move, with its message.
    fn outcome(&self, node: usize) -> String {
        wait_until("the move ends", || ["success", "failed", "cancelled", ""].contains(&&*self.latest(node, "state")));
        format!("{} {}", self.latest(node, "state"), self.latest(node, "message")).trim().into()
    }

    /// The keys that a node stores for a slot, hidden or not.
    fn stored(&self, node: usize, slot: u16) -> i64 {
        self.nodes[node].run(&format!("CLUSTER COUNTKEYSINSLOT {slot}")).int()
    }
}

/// Sets `count` keys from `prefix0` on, which must all be the node's.
fn fill(node: &Server, prefix: &str, count: usize) {
    let replies = node.client().pipeline((0..count).map(|number| format!("SET {prefix}{number} {number:0100}")));
    assert!(replies.iter().all(|reply| *reply == "OK"));
}

/// A client that follows MOVED, and tries again after whatever a crash can cause. Any other error fails the test.
struct Router {
    ports: Vec<u16>,
    port: u16,
    clients: HashMap<u16, Client>,
}

impl Router {
    fn new(shards: &Shards) -> Self {
        let ports: Vec<_> = shards.nodes.iter().map(|node| node.port).collect();
        Self { port: ports[0], ports, clients: HashMap::new() }
    }

    /// Gives nothing if it is unknown whether the command ran.
    fn try_run(&mut self, line: &str) -> Option<Value> {
        let client = self.clients.remove(&self.port).or_else(|| Client::try_connect(self.port).ok());
        let answered = client.and_then(|mut client| Some((client.try_run(line).ok()?, client)));
        let reply = answered.map(|(reply, client)| (reply, self.clients.insert(self.port, client)).0);
        let text = reply.as_ref().map_or("-LOADING".into(), Value::to_string);
        match text.split(' ').next().unwrap() {
            "-MOVED" => self.port = text.rsplit(':').next().unwrap().parse().unwrap(),
            "-LOADING" | "-CLUSTERDOWN" => {
                self.port = fastrand::choice(self.ports.clone()).unwrap();
                thread::sleep(Duration::from_millis(5));
            }
            code if code.starts_with('-') => panic!("{line}: {text}"),
            _ => return reply,
        }
        None
    }

    fn run(&mut self, line: &str) -> Value {
        let mut reply = None;
        wait_until("the cluster answers", || {
            reply = self.try_run(line);
            reply.is_some()
        });
        reply.unwrap()
    }
}

/// Appends numbers to lists in many slots, each number at most once, and records which were acknowledged.
struct Writer {
    stops: Arc<AtomicBool>,
    progress: Arc<AtomicU64>,
    thread: JoinHandle<Vec<Vec<i64>>>,
}

impl Writer {
    const LISTS: usize = 24;

    fn start(shards: &Shards) -> Self {
        let (mut router, stops, progress) =
            (Router::new(shards), Arc::<AtomicBool>::default(), Arc::<AtomicU64>::default());
        let (stop, count) = (stops.clone(), progress.clone());
        let thread = thread::spawn(move || {
            let mut acknowledged = vec![Vec::new(); Self::LISTS];
            // It also ends when a failing test drops its handle.
            for number in (0..).take_while(|_| !stop.load(Relaxed) && Arc::strong_count(&stop) > 1) {
                let list = number as usize / 4 % Self::LISTS;
                if router.try_run(&format!("RPUSH list:{list} {number}")).is_some() {
                    acknowledged[list].push(number);
                    count.fetch_add(1, Relaxed);
                }
            }
            acknowledged
        });
        Self { stops, progress, thread }
    }

    fn let_write(&self) {
        let goal = self.progress.load(Relaxed) + 4 * Self::LISTS as u64;
        wait_until("the writer gets on", || self.thread.is_finished() || self.progress.load(Relaxed) >= goal);
    }

    /// Stops, and checks that each list has every acknowledged number, and none twice.
    fn verify(self, shards: &Shards) {
        self.let_write();
        self.stops.store(true, Relaxed);
        let mut router = Router::new(shards);
        for (list, acknowledged) in self.thread.join().unwrap().into_iter().enumerate() {
            let found: Vec<_> =
                router.run(&format!("LRANGE list:{list} 0 -1")).items().iter().map(Value::int).collect();
            assert!(found.is_sorted_by(|a, b| a < b), "list {list} has a write twice");
            let lost = acknowledged.iter().find(|number| found.binary_search(number).is_err());
            assert!(lost.is_none() && !acknowledged.is_empty(), "list {list} has lost {lost:?}");
        }
    }
}
