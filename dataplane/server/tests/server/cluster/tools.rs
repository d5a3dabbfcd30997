//! `redis-cli --cluster`.

use std::process::Command;

use super::Cluster;
use crate::harness::{Program, skip, wait_until};

#[track_caller]
fn manage(arguments: &str) -> String {
    let output =
        Command::new("redis-cli").arg("--cluster").args(arguments.split(' ')).arg("--cluster-yes").output().unwrap();
    let text = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    assert!(
        output.status.success(),
        "{arguments}: {}",
        &text[text.floor_char_boundary(text.len().saturating_sub(2000))..]
    );
    text
}

#[test]
fn redis_cli_creates_grows_and_shrinks_a_cluster() {
    if Command::new("redis-cli").arg("--version").output().is_err() {
        return skip("redis-cli is not installed").unwrap_or(());
    }
    let mut cluster = Cluster::new(&[]);
    (0..6).for_each(|_| cluster.prepare(&Program::redshank(), &[]).start());
    let address = |cluster: &Cluster, at: usize| format!("127.0.0.1:{}", cluster.nodes[at].port);
    let (all, first) = ((0..6).map(|at| address(&cluster, at)).collect::<Vec<_>>().join(" "), address(&cluster, 0));
    manage(&format!("create {all} --cluster-replicas 1"));
    cluster.settle();
    cluster.fill();
    assert!(manage(&format!("check {first}")).contains("All 16384 slots covered"));

    cluster.prepare(&Program::redshank(), &[]).start();
    manage(&format!("add-node {} {first}", address(&cluster, 6)));
    cluster.settle();
    let (source, new) = (cluster.id(0), cluster.id(6));
    // Each slot costs every node a write to disk, so few are moved. This key is in the first of them.
    assert_eq!(cluster.nodes[0].run("SET {06S} moved"), "OK");
    manage(&format!("reshard {first} --cluster-from {source} --cluster-to {new} --cluster-slots 20"));
    cluster.settle();
    assert_eq!(cluster.nodes[6].run("GET {06S}"), "moved");

    // redis-cli goes on sending SETSLOT to a node that it has emptied, and fails if that has become a replica.
    assert_eq!(cluster.nodes[6].run("CONFIG SET cluster-allow-replica-migration no"), "OK");
    manage(&format!("rebalance {first} --cluster-weight {new}=0"));
    cluster.settle();
    assert!(cluster.view(0).iter().all(|node| node.id != new || node.slots.is_empty()));
    manage(&format!("del-node {first} {new}"));
    wait_until("it is gone", || (0..6).all(|at| cluster.view(at).len() == 6));
    assert!(manage(&format!("check {first}")).contains("All nodes agree"));
    cluster.assert_filled(0);
    assert_eq!(cluster.run_from(0, "GET {06S}"), "moved");
}
