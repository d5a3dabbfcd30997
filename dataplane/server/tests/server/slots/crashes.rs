//! Atomic moves in which a side is killed. Afterwards each slot has one owner, which has all the data.

use std::{fs, time::Duration};

use super::{Router, Shards, Writer, fill};
use crate::harness::{Fault, wait_until};

const DURABLE: [&str; 4] = ["--appendonly", "yes", "--cluster-node-timeout", "1000"];

#[test]
fn either_side_is_killed_at_any_step_under_a_writer() {
    const KEYS: i64 = 4000;
    let mut shards = Shards::ours(&["0 16383", ""], &DURABLE);
    fill(&shards.nodes[0], "key", KEYS as usize);
    let (writer, mut owner) = (Writer::start(&shards), 0);
    let stages = ["connecting", "snapshotting", "replicating", "failover-paused", "failover-granted"];
    for (stage, kills_source) in [1, 3, 4].into_iter().flat_map(|stage| [(stage, true), (stage, false)]) {
        writer.let_write();
        assert_eq!(shards.begin_move(owner, "0 16383", 1 - owner), "OK");
        let mut watcher = shards.nodes[owner].client();
        let mut is_earlier = || {
            let latest = watcher.run("CLUSTER GETSLOTMIGRATIONS").items()[0].to_string();
            stages[..stage].iter().any(|state| latest.contains(&format!("state, {state}")))
        };
        while is_earlier() {}
        let victim = &mut shards.nodes[if kills_source { owner } else { 1 - owner }];
        victim.kill();
        victim.start();
        wait_until("one node has the slots and the other no key", || {
            let views = [0, 1].map(|node| (shards.outcome(node), shards.nodes[node].run("CLUSTER SLOTS")).1);
            owner = usize::from(views[0].to_string().contains(&shards.ids[1]));
            views[0] == views[1] && shards.nodes[1 - owner].run("DBSIZE") == "0"
        });
        shards.wait_until_up();
        assert_eq!(shards.nodes[owner].run("DBSIZE").int(), KEYS + Writer::LISTS as i64);
    }
    assert_eq!(shards.begin_move(owner, "0 16383", 1 - owner), "OK");
    assert_eq!(shards.outcome(owner), "success");
    writer.verify(&shards);
}

#[test]
fn a_source_that_restarts_in_doubt_waits_and_then_overrules_a_dead_target() {
    let options = [&DURABLE[..], &["--cluster-require-full-coverage", "no"]].concat();
    let mut shards = Shards::ours(&["0 5000", "5001 10000", "10001 16383"], &options);
    shards.nodes[0].run("SET b old");

    // The test plays the source up to the commit, which the target makes durable and can tell to nobody.
    let (name, mut link) = ("c".repeat(40), shards.nodes[1].client());
    assert_eq!(
        link.run(&format!("CLUSTER SYNCSLOTS BEGIN {name} {} {} 3300-3300", shards.ids[0], shards.ids[1])),
        "READY"
    );
    link.send("SET b old");
    assert!(link.run("CLUSTER SYNCSLOTS SYNC").to_string().starts_with("SYNCED"));
    let record = shards.nodes[0].path(&format!("nodes.conf.handover-{name}"));
    fs::write(&record, format!("{} 50 3300-3300\n", shards.ids[1])).unwrap();
    let told = [0, 2].map(|node| fs::read(shards.nodes[node].path("nodes.conf")).unwrap());
    assert_eq!(link.run("CLUSTER SYNCSLOTS COMMIT 50"), "TAKEN");
    shards.nodes.iter_mut().for_each(|node| node.kill());
    let log = fs::read_dir(shards.nodes[0].path("appendonlydir")).unwrap().flatten().map(|file| file.path());
    for file in log.filter(|file| file.to_string_lossy().ends_with("incr.aof")) {
        fs::write(file, "*3\r\n$3\r\nSET\r\n$1\r\nb\r\n$3\r\nold\r\n").unwrap();
    }
    for (node, config) in [0, 2].into_iter().zip(told) {
        fs::write(shards.nodes[node].path("nodes.conf"), config).unwrap();
        shards.nodes[node].start();
    }

    wait_until("the source takes a write", || shards.nodes[0].run("APPEND b er") == "5");
    assert_eq!(shards.outcome(0), "failed The source restarted");
    assert!(!record.exists());
    shards.nodes[1].start();
    let moved = format!("-MOVED 3300 127.0.0.1:{}", shards.nodes[0].port);
    wait_until("the target gives the slot up", || {
        shards.nodes[1].run("GET b") == &*moved && shards.stored(1, 3300) == 0
    });
    assert_eq!(shards.nodes[0].run("GET b"), "older");
}

#[test]
fn the_replica_of_a_target_that_dies_discards_the_copies_and_takes_the_move_again() {
    let options = ["--cluster-slot-migration-max-rate", "100kb"];
    let mut shards = Shards::ours(&["0 5000", "5001 10000", "10001 16383", "of 1"], &options);
    fill(&shards.nodes[0], "{b}", 30_000);
    assert_eq!(shards.begin_move(0, "3000 4000", 1), "OK");
    wait_until("the replica has some keys", || shards.stored(3, 3300) > 0);
    shards.nodes[1].kill();
    // The timeout is short only while the target is replaced, so that a stall fails no other node.
    let set_timeout = |millis: u32| {
        for node in [0, 2, 3] {
            assert_eq!(shards.nodes[node].run(&format!("CONFIG SET cluster-node-timeout {millis}")), "OK");
        }
    };
    set_timeout(1500);
    assert!(shards.outcome(0).starts_with("failed"));
    shards.nodes[3].wait_for_info("role", "master");
    set_timeout(15_000);
    wait_until("the copies are gone", || shards.stored(3, 3300) == 0);
    shards.nodes[0].run("CONFIG SET cluster-slot-migration-max-rate 0");
    wait_until("the move succeeds", || shards.begin_move(0, "3000 4000", 3) == "OK" && shards.outcome(0) == "success");
    assert_eq!([0, 3].map(|node| shards.nodes[node].run("DBSIZE").int()), [0, 30_000]);
}

#[test]
fn the_successor_of_a_source_takes_no_write_that_a_late_claim_would_wipe_out() {
    let shards = Shards::ours(&["0 5000", "5001 10000", "10001 16383", "of 0"], &[]);
    let [source, target, _, successor] = &shards.nodes[..] else { unreachable!() };
    assert_eq!(source.client().pipeline(["SET b old", "WAIT 1 0"]), ["OK", "1"]);
    let Some(fault) = Fault::delay(target, "fsync", Duration::from_secs(3600)) else { return };
    assert_eq!(shards.begin_move(0, "3300 3300", 1), "OK");
    wait_until("the target has claimed the slot", || shards.latest(1, "state") == "failover-granted");
    source.freeze();
    assert_eq!(successor.run("CLUSTER FAILOVER TAKEOVER"), "OK");
    wait_until("it serves its other slots", || successor.run("SET f 1") == "OK");
    assert_eq!(shards.latest(3, "state"), "failover-granted");
    let mut writer = successor.client();
    writer.send("APPEND b er");
    drop(fault);
    // Either claim can win, as they have the same epoch.
    let reply = writer.read().to_string();
    assert!(reply == "5" || reply.starts_with("-MOVED"), "{reply}");
    source.signal(nix::sys::signal::Signal::SIGCONT);
    wait_until("all agree", || {
        let owners = |node: &crate::harness::Server| node.run("CLUSTER SLOTS").items().len();
        shards.nodes.iter().all(|node| owners(node) == owners(target)) && source.info("role") == "slave"
    });
    assert_eq!(Router::new(&shards).run("GET b"), if reply == "5" { "older" } else { "old" });
}

#[test]
fn a_target_that_could_not_save_its_claim_makes_none() {
    let shards = Shards::ours(&["0 16383", ""], &["--cluster-config-save-behavior", "best-effort"]);
    fill(&shards.nodes[0], "{b}", 100);
    let Some(_fault) = Fault::inject(&shards.nodes[1], "fsync", "EIO") else { return };
    assert_eq!(shards.begin_move(0, "3300 3300", 1), "OK");
    assert!(shards.outcome(0).starts_with("failed The target refused"), "{}", shards.outcome(0));
    assert_eq!([0, 1].map(|node| shards.nodes[node].run("DBSIZE").int()), [100, 0]);
}
