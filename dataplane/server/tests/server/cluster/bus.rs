//! Clusters of Redshank alone.

use std::{
    fs,
    io::{Read, Write},
    net::TcpStream,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    thread,
};

use nix::sys::signal::Signal;

use super::Cluster;
use crate::{
    harness::{Client, PATIENCE, Program, free_port, wait_until},
    tls::Authority,
};

/// Its slot, 3300, is the first shard's.
const KEY: &str = "b";

/// Counts on a key from node 0 on while `work` runs, and returns the last count that was acknowledged.
pub fn count_during(ports: [u16; 2], work: impl FnOnce()) -> i64 {
    let (is_over, has_begun) = (AtomicBool::new(false), AtomicBool::new(false));
    let count = || {
        let (mut client, mut at, mut last) = (Some(Client::connect(ports[0])), 0, 0);
        while !is_over.load(Relaxed) {
            match client.as_mut().and_then(|client| client.try_run(&format!("INCR {KEY}")).ok()) {
                Some(reply) if !reply.is_error() => {
                    assert!(reply.int() > last, "the count went back from {last} to {reply}");
                    last = reply.int();
                    has_begun.store(true, Relaxed);
                }
                _ => (at, client) = (1 - at, Client::try_connect(ports[1 - at]).ok()),
            }
        }
        last
    };
    thread::scope(|scope| {
        let counter = scope.spawn(count);
        wait_until("it counts", || has_begun.load(Relaxed));
        let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(work));
        is_over.store(true, Relaxed);
        outcome.unwrap_or_else(|panic| std::panic::resume_unwind(panic));
        counter.join().unwrap()
    })
}

#[test]
fn a_replica_replaces_a_dead_primary_which_returns_as_its_replica() {
    let mut cluster = Cluster::form(3, 1, &[]);
    cluster.fill();
    let id = cluster.id(0);
    cluster.kill_and_replace(0, 3);
    assert_eq!(cluster.nodes[3].run(&format!("SET {KEY} newer")), "OK");
    cluster.nodes[0].start();
    cluster.settle();
    cluster.assert_filled(0);
    assert_eq!((cluster.id(0), cluster.is_primary(0)), (id, false));
    assert_eq!(cluster.nodes[0].client().pipeline(["READONLY".into(), format!("GET {KEY}")])[1], "newer");
    let voted =
        |at: usize| !fs::read_to_string(cluster.nodes[at].path("nodes.conf")).unwrap().ends_with("lastVoteEpoch 0\n");
    assert!(voted(1) && voted(2));
}

#[test]
fn failovers_on_request_lose_no_write() {
    let mut cluster = Cluster::form(1, 1, &["--cluster-manual-failover-timeout", "30000"]);
    let last = count_during([cluster.nodes[0].port, cluster.nodes[1].port], || {
        for at in [1, 0] {
            assert_eq!(cluster.nodes[at].run("CLUSTER FAILOVER"), "OK");
            cluster.wait_for_promotion(at);
            cluster.settle();
        }
        assert_eq!(cluster.nodes[1].info("sync_full"), "0");
        assert!(cluster.nodes[0].client().try_run("SHUTDOWN FAILOVER").is_err());
        assert!(cluster.nodes[0].wait_for_exit().success() && cluster.is_primary(1));
    });
    assert!(cluster.nodes[1].run(&format!("GET {KEY}")).int() >= last);
}

#[test]
fn a_primary_without_a_majority_stops_and_a_takeover_needs_none() {
    let cluster = Cluster::form(2, 1, &[]);
    cluster.nodes[1].freeze();
    assert_eq!(cluster.nodes[0].run("CONFIG SET cluster-node-timeout 300"), "OK");
    wait_until("it stops", || cluster.nodes[0].run(&format!("SET {KEY} 1")) == "-CLUSTERDOWN The cluster is down");
    assert_eq!(cluster.nodes[0].run("CONFIG SET cluster-node-timeout 15000"), "OK");
    assert_eq!(cluster.nodes[3].run("CLUSTER FAILOVER TAKEOVER"), "OK");
    cluster.wait_for_promotion(3);
    cluster.nodes[1].signal(Signal::SIGCONT);
    cluster.settle();
    assert!(!cluster.is_primary(1));
}

#[test]
fn a_restarted_replica_resumes_from_its_dump_and_a_reset_one_is_empty_for_good() {
    let mut cluster = Cluster::form(1, 1, &[]);
    cluster.fill();
    assert_eq!(cluster.nodes[1].run("SAVE"), "OK");
    cluster.nodes[1].kill();
    cluster.nodes[1].start();
    cluster.settle();
    assert_eq!(cluster.nodes[0].info("sync_partial_ok"), "1");

    assert_eq!(
        cluster.nodes[0].run("CLUSTER RESET"),
        "-ERR CLUSTER RESET can't be called with master nodes containing keys"
    );
    assert_eq!(cluster.nodes[1].run("CONFIG SET appendonly yes"), "OK");
    cluster.nodes[1].wait_for_info("aof_rewrites", "1");
    cluster.nodes[1].wait_for_info("aof_rewrite_in_progress", "0");
    let id = cluster.id(1);
    assert_eq!(cluster.nodes[1].run("CLUSTER RESET HARD"), "OK");
    cluster.nodes[1].terminate();
    cluster.nodes[1].arguments.extend(["--appendonly".into(), "yes".into()]);
    cluster.nodes[1].start();
    assert!(cluster.is_primary(1) && cluster.id(1) != id && cluster.view(1).len() == 1);
    assert_eq!(cluster.nodes[1].run("DBSIZE"), "0");
}

#[test]
fn a_malformed_packet_closes_its_link_alone() {
    let mut cluster = Cluster::form(1, 0, &[]);
    cluster.add(&[]);
    let links =
        || cluster.nodes[0].run("CLUSTER LINKS").items().iter().map(|link| link.items()[5].int()).collect::<Vec<_>>();
    wait_until("both links are known", || links().len() == 2);
    let (before, ping) =
        (links(), |length: u32| [&b"RCmb"[..], &length.to_be_bytes(), &[0, 1, 0, 0, 0, 0, 0, 0]].concat());
    for bytes in
        [b"GET / HTTP/1.1\r\n\r\n".to_vec(), ping(16), ping(u32::MAX), [ping(2256), vec![b'\n'; 2240]].concat()]
    {
        let mut stream = TcpStream::connect(("127.0.0.1", cluster.bus_ports[0])).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        stream.write_all(&bytes).unwrap();
        assert_eq!(stream.read(&mut [0]).unwrap(), 0);
    }
    wait_until("it says why", || cluster.nodes[0].log().contains("a packet is malformed"));
    assert_eq!((links(), cluster.is_ok(0)), (before, true));
}

#[test]
fn a_peer_that_does_not_read_loses_its_link_at_the_limit() {
    let cluster = Cluster::form(2, 0, &["--cluster-link-sendbuf-limit", "1mb"]);
    cluster.nodes[1].freeze();
    let (mut client, message) = (cluster.nodes[0].client(), vec![b'x'; 1 << 20]);
    wait_until("the limit is met", || {
        client.call(&[b"PUBLISH", &b"channel"[..], &message]);
        !client.run("CLUSTER INFO").to_string().contains("total_cluster_links_buffer_limit_exceeded:0")
    });
    cluster.nodes[1].signal(Signal::SIGCONT);
    cluster.settle();
}

#[test]
fn a_node_refuses_to_start_on_a_file_that_is_taken_or_damaged() {
    let mut cluster = Cluster::form(1, 0, &[]);
    let path = cluster.nodes[0].path("nodes.conf");
    let second = cluster.prepare(&Program::redshank(), &["--cluster-config-file", path.to_str().unwrap()]);
    assert!(second.fail_to_start().contains("another node uses"));
    cluster.nodes[0].kill();
    fs::write(&path, "nonsense\n").unwrap();
    assert!(cluster.nodes[0].fail_to_start().contains("is damaged, at line 1"));
    assert_eq!(fs::read_to_string(&path).unwrap(), "nonsense\n");
    let follower = cluster.prepare(&Program::redshank(), &["--replicaof", "127.0.0.1", "1"]);
    assert!(follower.fail_to_start().contains("not allowed in cluster mode"));
}

#[test]
fn a_node_that_cannot_write_its_file_exits_or_gives_no_vote() {
    let mut cluster = Cluster::form(1, 1, &["--cluster-config-save-behavior", "best-effort"]);
    let path = cluster.nodes[0].path("nodes.conf");
    wait_until("a folder is in the file's place", || {
        fs::remove_file(&path).and_then(|()| fs::create_dir(&path)).is_ok()
    });
    assert_eq!(cluster.nodes[1].run("CONFIG SET cluster-manual-failover-timeout 1000"), "OK");
    assert_eq!(cluster.nodes[1].run("CLUSTER FAILOVER FORCE"), "OK");
    wait_until("it gives up", || cluster.nodes[1].log().contains("Manual failover timed out"));
    wait_until("the vote is withheld", || cluster.nodes[0].log().contains("does not vote for now"));
    assert!(cluster.is_primary(0));
    let _ = cluster.nodes[0].client().try_run("CONFIG SET cluster-config-save-behavior sync");
    assert_eq!(cluster.nodes[0].wait_for_exit().code(), Some(1));
}

#[test]
fn the_bus_speaks_tls_and_admits_only_its_authority() {
    let files = ["--tls-cert-file", "tls.crt", "--tls-key-file", "tls.key", "--tls-ca-cert-file", "ca.crt"];
    let options = ["--tls-cluster", "yes", "--tls-replication", "yes", "--tls-auth-clients", "no"];
    let (mut cluster, ours) = (Cluster::new(&[&files[..], &options].concat()), Authority::new());
    let add = |cluster: &mut Cluster, program: &Program, issuer: &Authority| {
        let node = cluster.prepare(program, &["--tls-port", &free_port().to_string()]);
        ours.equip(node);
        let trusted = fs::read(node.path("ca.crt")).unwrap();
        issuer.equip(node);
        fs::write(node.path("ca.crt"), trusted).unwrap();
        node.start();
    };
    let programs: Vec<_> = [Program::redshank(), Program::redshank()].into_iter().chain(Program::redis()).collect();
    programs.iter().for_each(|program| add(&mut cluster, program, &ours));
    cluster.join(1);
    let moved = format!("-MOVED 3300 127.0.0.1:{}", cluster.nodes[0].port);
    cluster.nodes[1..].iter().for_each(|node| assert_eq!(node.run(&format!("GET {KEY}")), &*moved));
    add(&mut cluster, &programs[0], &Authority::new());
    cluster.meet(programs.len(), 0);
    wait_until("the stranger is refused", || cluster.nodes[0].log().contains("invalid peer certificate"));
    assert_eq!(cluster.view(0).len(), programs.len());
}
