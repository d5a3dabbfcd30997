//! A primary whose whole process stands still, and then goes on.

use std::{
    sync::atomic::{AtomicBool, Ordering::SeqCst},
    thread,
    time::Instant,
};

use nix::sys::signal::Signal;

use super::Cluster;
use crate::harness::{Client, PATIENCE, encode, wait_until};

/// The hash tag's slot is the first shard's.
const KEY: &str = "{b}count";

fn set_timeout_of_others(cluster: &Cluster, millis: u32) {
    let set = format!("CONFIG SET cluster-node-timeout {millis}");
    cluster.nodes[1..].iter().for_each(|node| assert_eq!(node.run(&set), "OK"));
}

fn writers(cluster: &Cluster) -> Vec<Client> {
    let mut writers: Vec<_> = (0..8).map(|_| cluster.nodes[0].client()).collect();
    writers.iter_mut().for_each(|writer| assert_eq!(writer.run("PING"), "PONG"));
    writers
}

#[test]
fn a_primary_that_was_replaced_while_frozen_takes_no_write_when_it_thaws() {
    let cluster = Cluster::form(3, 1, &[]);
    let mut writers = writers(&cluster);
    cluster.nodes[0].freeze();
    set_timeout_of_others(&cluster, 1500);
    cluster.wait_for_promotion(3);
    set_timeout_of_others(&cluster, 15_000);
    let script = ["EVAL", "return redis.call('INCR', KEYS[1])", "1", KEY];
    for (at, writer) in writers.iter_mut().enumerate() {
        let request: &[&str] = if at % 4 == 0 { &script } else { &["INCR", KEY] };
        writer.send_raw(&encode(vec![request; 200]));
    }
    cluster.nodes[0].signal(Signal::SIGCONT);
    let replies: Vec<_> = writers.iter_mut().flat_map(|writer| (0..200).map(|_| writer.read())).collect();
    assert_eq!(replies.iter().filter(|reply| !reply.is_error()).count(), 0, "writes were acknowledged and lost");
    wait_until("it redirects", || cluster.nodes[0].run(&format!("INCR {KEY}")).to_string().starts_with("-MOVED"));
}

#[test]
fn a_primary_that_froze_under_load_answers_only_the_writes_that_it_had_begun() {
    let cluster = Cluster::form(3, 1, &[]);
    let is_thawed = AtomicBool::new(false);
    let write = |mut writer: Client| {
        let (start, mut late) = (Instant::now(), 0);
        while start.elapsed() < PATIENCE && writer.try_run(&format!("INCR {KEY}")).is_ok_and(|it| !it.is_error()) {
            late += usize::from(is_thawed.load(SeqCst));
        }
        late
    };
    let late = thread::scope(|scope| {
        let writing: Vec<_> = writers(&cluster).into_iter().map(|writer| scope.spawn(|| write(writer))).collect();
        wait_until("the replica has some writes", || cluster.nodes[3].run("DBSIZE") == "1");
        cluster.nodes[0].freeze();
        set_timeout_of_others(&cluster, 1500);
        cluster.wait_for_promotion(3);
        set_timeout_of_others(&cluster, 15_000);
        is_thawed.store(true, SeqCst);
        cluster.nodes[0].signal(Signal::SIGCONT);
        writing.into_iter().map(|writer| writer.join().unwrap()).collect::<Vec<_>>()
    });
    assert!(late.iter().all(|count| *count <= 1), "each writer has lost this many writes: {late:?}");
}

#[test]
fn a_primary_that_was_not_replaced_runs_the_writes_that_waited() {
    let cluster = Cluster::form(3, 1, &["--cluster-replica-no-failover", "yes"]);
    let (mut writers, id) = (writers(&cluster), cluster.id(0));
    cluster.nodes[0].freeze();
    set_timeout_of_others(&cluster, 1500);
    wait_until("it is missed", || cluster.view(1).iter().any(|it| it.id == id && it.flags.contains(&"fail".into())));
    set_timeout_of_others(&cluster, 15_000);
    writers.iter_mut().for_each(|writer| writer.send(&format!("INCR {KEY}")));
    cluster.nodes[0].signal(Signal::SIGCONT);
    assert_eq!(writers.iter_mut().map(|writer| writer.read().int()).max(), Some(8));
}
