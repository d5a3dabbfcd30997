//! Managed nodes, as an operator runs them. Each has an address of its own on loopback, as a pod has.
//!
//! A node's name is `127.0.1.N`, which needs no resolver, and which leads nowhere until the node moves there.

use std::{fs, net::TcpStream};

use redshank_proto::v1::{self as api, admin_client::AdminClient, cluster_client::ClusterClient};
use tokio::runtime::Runtime;
use tonic::{Code, Response, Status, transport::Channel};

use super::{Cluster, bus::count_during};
use crate::harness::{
    PATIENCE, Program,
    admin::{TOKEN, signed},
    free_port, wait_until,
};

struct Deployment {
    cluster: Cluster,
    /// For each node, its HTTP port and its admin port.
    ports: Vec<(u16, u16)>,
    runtime: Runtime,
}

fn range(first: usize, last: usize) -> Vec<api::SlotRange> {
    vec![api::SlotRange { first: first as u32, last: last as u32 }]
}

macro_rules! call {
    ($deployment:expr, $at:expr, $method:ident, $request:expr) => {
        $deployment.call($at, async |channel| ClusterClient::new(channel).$method(signed($request)).await)
    };
}

impl Deployment {
    fn new(name: &str) -> Self {
        let patient = ["--cluster-manual-failover-timeout", "30000", "--shutdown-timeout", "30"];
        let cluster = Cluster::new(&[&["--deployment-id", name, "--admin-token-file", "token"], &patient[..]].concat());
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        Self { cluster, ports: Vec::new(), runtime }
    }

    fn add(&mut self) -> usize {
        let (at, http, admin) = (self.ports.len(), free_port(), free_port());
        let options = format!("--http-port {http} --admin-port {admin} --member-name 127.0.1.{}", at + 10);
        let node = self.cluster.prepare(&Program::redshank(), &options.split(' ').collect::<Vec<_>>());
        fs::write(node.path("token"), TOKEN).unwrap();
        self.ports.push((http, admin));
        self.start_in(at, 0);
        at
    }

    fn start_in(&mut self, at: usize, subnet: u8) {
        let node = &mut self.cluster.nodes[at];
        node.arguments.extend(["--bind".into(), format!("127.0.{subnet}.{}", at + 10), "127.0.0.1".into()]);
        node.start();
    }

    fn call<T>(&self, at: usize, call: impl AsyncFnOnce(Channel) -> Result<Response<T>, Status>) -> Result<T, Status> {
        let endpoint =
            Channel::from_shared(format!("http://127.0.0.1:{}", self.ports[at].1)).unwrap().timeout(PATIENCE);
        self.runtime.block_on(async { call(endpoint.connect_lazy()).await.map(Response::into_inner) })
    }

    fn meet(&self, at: usize) {
        let request = api::MeetRequest { ip: "127.0.0.10".into(), bus_port: self.cluster.bus_ports[0].into() };
        // It refuses while it loads a full sync.
        wait_until("it is introduced", || call!(self, at, meet, request.clone()).is_ok());
    }

    /// Every call is made twice, as by an operator that died before it noted the first.
    fn form(shards: usize, replicas: usize) -> Self {
        let mut it = Self::new("test/cache");
        let nodes: Vec<_> = (0..shards * (1 + replicas)).map(|_| it.add()).collect();
        assert!(!it.is_ready(0));
        for &at in nodes.iter().chain(&nodes) {
            it.meet(at);
            let slots = range(16384 * at / shards, 16384 * (at + 1) / shards - 1);
            if at < shards {
                call!(it, at, assign_slots, api::AssignSlotsRequest { slots }).unwrap();
            } else {
                let request = api::ReplicateRequest { primary_id: it.cluster.id(at % shards) };
                wait_until("it is attached", || call!(it, at, replicate, request.clone()).is_ok());
            }
        }
        it.settle();
        it.cluster.fill();
        it
    }

    fn settle(&self) {
        self.cluster.settle();
        wait_until("all are ready, and known as synced", || {
            let is_known = |at| {
                call!(self, at, get_cluster, api::GetClusterRequest {})
                    .unwrap()
                    .nodes
                    .iter()
                    .all(|it| it.is_primary || it.synced)
            };
            (0..self.ports.len()).all(|at| self.is_ready(at) && is_known(at))
        });
    }

    fn is_ready(&self, at: usize) -> bool {
        use std::io::{Read, Write};
        let (mut stream, mut answer) = (TcpStream::connect(("127.0.0.1", self.ports[at].0)).unwrap(), [0; 12]);
        stream.write_all(b"GET /readyz HTTP/1.1\r\nHost: test\r\n\r\n").unwrap();
        stream.read_exact(&mut answer).is_ok() && answer.ends_with(b"200")
    }

    fn lose_disk(&mut self, at: usize) {
        self.cluster.nodes[at].kill();
        for file in ["nodes.conf", "dump.rdb", "redshank.era"] {
            let _ = fs::remove_file(self.cluster.nodes[at].path(file));
        }
    }
}

#[test]
fn a_primary_that_restarts_empty_yields_to_its_replica() {
    let mut it = Deployment::form(2, 1);
    let ids = [it.cluster.id(0), it.cluster.id(1)];
    it.lose_disk(0);
    it.start_in(0, 1);
    it.cluster.wait_for_promotion(2);
    it.cluster.nodes[1].kill();
    it.cluster.nodes[1].start();
    it.cluster.wait_for_promotion(3);
    it.settle();
    it.cluster.assert_filled(0);
    assert_eq!([it.cluster.id(0), it.cluster.id(1)], ids);
    assert_eq!(it.cluster.nodes[0].run("DBSIZE"), it.cluster.nodes[2].run("DBSIZE"));
}

#[test]
fn after_every_ip_changes_the_nodes_meet_again_and_the_newest_copy_wins() {
    let mut it = Deployment::form(2, 1);
    let view = it.cluster.view(0);
    it.cluster.nodes.iter().for_each(|node| assert_eq!(node.run("SAVE"), "OK"));
    it.cluster.nodes.iter_mut().for_each(|node| node.kill());
    (0..4).for_each(|at| it.start_in(at, 1));
    it.settle();
    it.cluster.assert_filled(0);
    assert_eq!(
        it.cluster.view(0).iter().map(|node| &node.id).collect::<Vec<_>>(),
        view.iter().map(|node| &node.id).collect::<Vec<_>>()
    );

    // This time the names are stale, and only a replica has saved the last write.
    let (primary, replica) = if it.cluster.is_primary(0) { (0, 2) } else { (2, 0) };
    it.cluster.nodes.iter().for_each(|node| assert_eq!(node.run("SAVE"), "OK"));
    assert_eq!(it.cluster.nodes[primary].client().pipeline(["SET b last", "WAIT 1 0"])[1], "1");
    assert_eq!(it.cluster.nodes[replica].run("SAVE"), "OK");
    it.cluster.nodes.iter_mut().for_each(|node| node.kill());
    (0..4).for_each(|at| it.start_in(at, 2));
    assert!(!it.is_ready(primary) && !it.is_ready(replica));
    let member = |at: usize| api::Member {
        host: format!("127.0.1.{}", at + 10),
        ip: format!("127.0.2.{}", at + 10),
        port: it.cluster.nodes[at].port.into(),
    };
    let roster = api::SetRosterRequest { servers: (0..4).map(member).collect(), ..Default::default() };
    for at in 0..4 {
        it.call(at, async |channel| AdminClient::new(channel).set_roster(signed(roster.clone())).await).unwrap();
    }
    it.settle();
    assert_eq!(it.cluster.nodes[replica].run("GET b"), "last");
    it.cluster.assert_filled(0);
}

#[test]
fn nothing_crosses_to_a_stranger_at_a_members_address() {
    let mut it = Deployment::form(1, 1);
    it.cluster.nodes[0].kill();
    for deployment in ["test/other", ""] {
        let mut stranger = Program::redshank().prepare(&[]);
        stranger.arguments =
            [it.cluster.nodes[0].arguments.clone(), vec!["--deployment-id".into(), deployment.into()]].concat();
        fs::write(stranger.path("token"), TOKEN).unwrap();
        stranger.start();
        let ask = |line: &str| it.cluster.nodes[0].run(line).to_string();
        ask("CLUSTER ADDSLOTSRANGE 0 16383");
        ask(&format!("CLUSTER MEET 127.0.0.11 1 {}", it.cluster.bus_ports[1]));
        wait_until("both have tried", || {
            let counts = ask("CLUSTER INFO");
            counts.contains("ping_received")
                && counts.contains("meet_sent")
                && ask("INFO errorstats").contains("WRONGMEMBER")
        });
        wait_until("its meeting has come", || {
            it.cluster.nodes[1].run("CLUSTER INFO").to_string().contains("meet_received")
        });
        assert!(!ask("CLUSTER NODES").contains(&it.cluster.id(1)) && it.cluster.view(1).len() == 2);
        assert_eq!((it.cluster.nodes[0].info("sync_full"), it.cluster.nodes[1].run("DBSIZE").int()), ("0".into(), 30));
    }
}

#[test]
fn a_switchover_and_a_sigterm_lose_no_write() {
    let mut it = Deployment::form(1, 1);
    let last = count_during([it.cluster.nodes[0].port, it.cluster.nodes[1].port], || {
        let request = api::FailoverRequest { from_id: it.cluster.id(0), ..Default::default() };
        let epochs = [0, 1].map(|_| call!(it, 1, failover, request.clone()).unwrap().config_epoch);
        assert!(it.cluster.is_primary(1) && epochs[0] == epochs[1]);
        it.settle();
        it.cluster.nodes[1].terminate();
        assert!(it.cluster.is_primary(0));
    });
    assert!(it.cluster.nodes[0].run("GET b").int() >= last);
}

#[test]
fn the_admin_calls_add_and_remove_a_shard_and_delete_no_data() {
    let mut it = Deployment::form(1, 1);
    let new = it.add();
    it.meet(new);
    call!(it, new, assign_slots, api::AssignSlotsRequest::default()).unwrap();
    it.settle();
    let [first, new_id] = [0, new].map(|at| it.cluster.id(at));
    let refusals = [
        call!(it, new, assign_slots, api::AssignSlotsRequest { slots: range(0, 0) }).err(),
        call!(it, new, forget, api::ForgetRequest { node_id: first.clone() }).err(),
        call!(it, 0, replicate, api::ReplicateRequest { primary_id: new_id.clone() }).err(),
        call!(it, 1, replicate, api::ReplicateRequest { primary_id: new_id.clone() }).err(),
        call!(it, 1, failover, api::FailoverRequest { from_id: new_id.clone(), ..Default::default() }).err(),
    ];
    assert_eq!(refusals.map(|refusal| refusal.map(|it| it.code())), [Some(Code::FailedPrecondition); 5]);
    let backwards = call!(it, new, assign_slots, api::AssignSlotsRequest { slots: range(1, 0) });
    assert_eq!(backwards.unwrap_err().code(), Code::InvalidArgument);
    assert_eq!(call!(it, 0, measure_slots, api::MeasureSlotsRequest {}).unwrap().bytes.len(), 30);

    for (source, target_id) in [(0, &new_id), (new, &first)] {
        let request = api::MoveSlotsRequest { slots: range(0, 8191), target_id: target_id.clone() };
        wait_until("the slots have moved", || {
            // The target refuses while it still deletes the keys that it gave away.
            let _ = call!(it, source, move_slots, request.clone());
            let view = call!(it, source, get_cluster, api::GetClusterRequest {}).unwrap();
            view.moves.first().is_some_and(|it| it.state == "success" && it.target_id == *target_id)
        });
        it.settle();
        call!(it, source, move_slots, request.clone()).unwrap();
        it.cluster.assert_filled(0);
    }
    it.cluster.nodes[new].kill();
    (0..2).for_each(|_| _ = call!(it, 0, forget, api::ForgetRequest { node_id: new_id.clone() }).unwrap());
    wait_until("all have forgotten it", || it.cluster.view(1).len() == 2);
}
