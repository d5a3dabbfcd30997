//! A cluster as the source.

use redshank_proto::v1::CutOverMode;

use super::{
    Destination, cluster_of,
    contents::{assert_same, contents, primaries},
    full_syncs,
    load::{Load, Roaming, fill},
};
use crate::{
    cluster::Cluster,
    harness::{Program, wait_until},
};

const LIBRARY: &str = r##""#!lua name=NAME\nredis.register_function('NAME', function() return 42 end)""##;

fn moves_under_load(program: &Program, destination: &Destination) {
    let source = cluster_of(program, 3, 0);
    fill(source.nodes[0].port);
    let load = Load::start(source.nodes[0].port);
    destination.follow(&source.nodes[1]);
    wait_until("the lag is known", || destination.copy().lag_bytes.is_some());
    assert!(destination.copy().source.starts_with("the 3 shards of 127.0.0.1"));
    assert!(destination.cluster.run_from(0, "SET own write").to_string().starts_with("-READONLY"));
    load.goes_on();
    destination.try_cut_over(CutOverMode::StopWrites).unwrap();
    assert!(destination.copy().cut_over && destination.try_cut_over(CutOverMode::StopWrites).is_ok());

    let (acknowledged, found) = (load.stop(), contents(primaries(&destination.cluster.nodes)));
    assert_eq!(acknowledged.iter().find(|key| !found.contains_key(*key)), None);
    assert_same(&source.nodes, &destination.cluster.nodes);
    assert!(source.nodes.iter().all(|node| full_syncs(node) == 1 && node.run("FLUSHALL").is_error()));
    assert_eq!(destination.cluster.run_from(0, "SET own write"), "OK");
}

#[test]
fn three_shards_of_valkey_under_load_move_into_two_and_onto_their_disks_and_replicas() {
    let Some(valkey) = Program::valkey() else { return };
    let mut destination = Destination::sharded(2, 1, &["--appendonly", "yes"]);
    moves_under_load(&valkey, &destination);
    let nodes = &mut destination.cluster.nodes;
    let moved = contents(&nodes[..2]);
    wait_until("the replicas are the same", || contents(&nodes[2..]) == moved);
    let digest = nodes[1].run("DEBUG DIGEST");
    nodes.iter_mut().for_each(|node| node.kill());
    nodes[1].start();
    assert_eq!(nodes[1].run("DEBUG DIGEST"), digest);
}

#[test]
fn three_shards_of_valkey_under_load_move_into_one_server() {
    Program::valkey().into_iter().for_each(|valkey| moves_under_load(&valkey, &Destination::lone(&[])));
}

#[test]
fn three_shards_of_redis_or_redshank_under_load_move_into_other_counts() {
    for (program, shards) in [(Program::redis(), 4), (Program::redis_8(), 2), (Some(Program::redshank()), 1)] {
        program.into_iter().for_each(|program| moves_under_load(&program, &Destination::sharded(shards, 0, &[])));
    }
}

#[test]
fn a_failover_of_the_source_is_followed_with_no_new_snapshot() {
    let Some(valkey) = Program::valkey() else { return };
    let (mut source, destination) = (cluster_of(&valkey, 3, 1), Destination::sharded(2, 0, &[]));
    fill(source.nodes[0].port);
    destination.follow(&source.nodes[0]);
    destination.wait_for_link();
    let load = Load::start(source.nodes[2].port);
    load.goes_on();
    for at in [1, 4] {
        assert_eq!(source.nodes[at].run("CONFIG SET cluster-manual-failover-timeout 30000"), "OK");
    }
    assert_eq!(source.nodes[4].run("CLUSTER FAILOVER"), "OK");
    source.wait_for_promotion(4);
    wait_until("the old primary and the copier follow it", || source.nodes[4].info("connected_slaves") == "2");
    load.goes_on();
    assert_eq!(full_syncs(&source.nodes[4]), 0);

    // The seed dies. The copy may be ahead of its successor, and must then forget the difference.
    source.kill_and_replace(0, 3);
    load.goes_on();
    destination.cut_over_when_possible();
    load.stop();
    assert_same(&source.nodes[1..], &destination.cluster.nodes);
    assert_eq!(full_syncs(&source.nodes[2]), 2, "its replica and the copier each had one");
    assert_eq!(source.nodes[5].run("CONFIG GET min-replicas-to-write"), "[min-replicas-to-write, 1000000]");
}

#[test]
fn a_flush_or_a_new_sync_of_one_shard_leaves_the_others_keys_and_functions() {
    let Some(valkey) = Program::valkey() else { return };
    for destination in [Destination::lone(&[]), Destination::sharded(2, 0, &[])] {
        let source = cluster_of(&valkey, 3, 0);
        let load = |at: usize, name| source.nodes[at].run(&format!("FUNCTION LOAD {}", LIBRARY.replace("NAME", name)));
        fill(source.nodes[0].port);
        (0..3).for_each(|at| assert_eq!(load(at, "shared"), "shared"));
        assert_eq!(load(1, "doomed"), "doomed");
        destination.follow(&source.nodes[0]);
        destination.wait_for_link();

        assert_eq!(source.nodes[1].client().pipeline(["FLUSHALL", "FUNCTION FLUSH"]), ["OK", "OK"]);
        assert_eq!(load(2, "later"), "later");
        // The copier hears nothing of this removal, and cannot resume.
        let unheard = ["MULTI", "CLIENT KILL TYPE replica", "DEBUG CHANGE-REPL-ID", "DEL {3}a {3}b", "EXEC"];
        let owner = source.nodes.iter().position(|node| node.run("EXISTS {3}a") == "1").unwrap();
        let replies = source.nodes[owner].client().pipeline(unheard);
        assert_eq!(replies[4], "[1, OK, 2]");
        destination.cut_over_when_possible();

        assert_same(&source.nodes, &destination.cluster.nodes);
        assert_eq!(source.nodes.iter().map(full_syncs).sum::<u32>(), 4);
        for node in &destination.cluster.nodes {
            let calls = node.client().pipeline(["shared", "later", "doomed"].map(|name| format!("FCALL {name} 0")));
            assert_eq!(calls, ["42", "42", "-ERR Function not found"]);
        }
    }
}

/// The slot of the tag `{b}`, which is the first shard's.
const SLOT: u16 = 3300;

fn open_slot(source: &Cluster, from: usize, to: usize) {
    assert_eq!(source.nodes[to].run(&format!("CLUSTER SETSLOT {SLOT} IMPORTING {}", source.id(from))), "OK");
    assert_eq!(source.nodes[from].run(&format!("CLUSTER SETSLOT {SLOT} MIGRATING {}", source.id(to))), "OK");
}

fn finish_move(source: &Cluster, from: usize, to: usize) {
    for key in source.nodes[from].run(&format!("CLUSTER GETKEYSINSLOT {SLOT} 100")).items() {
        assert_eq!(source.nodes[from].run(&format!("MIGRATE 127.0.0.1 {} {key} 0 60000", source.nodes[to].port)), "OK");
    }
    for at in [to, from] {
        assert_eq!(source.nodes[at].run(&format!("CLUSTER SETSLOT {SLOT} NODE {}", source.id(to))), "OK");
    }
    source.settle();
}

#[test]
fn an_open_slot_stops_the_copy_and_a_slot_that_went_away_and_came_back_loses_nothing() {
    let Some(redis) = Program::redis() else { return };
    let (source, destination) = (cluster_of(&redis, 3, 0), Destination::sharded(2, 0, &[]));
    let mut client = Roaming::new(source.nodes[0].port);
    source.fill();
    client.run("MSET {b}kept 1 {b}changed 1 {b}removed 1");
    destination.follow(&source.nodes[0]);
    destination.wait_for_link();

    open_slot(&source, 0, 1);
    assert!(destination.try_cut_over(CutOverMode::StopWrites).is_err());
    destination.wait_for_error("the source is being resharded: slot 3300 is open");
    finish_move(&source, 0, 1);
    destination.wait_for_link();

    // It is all over before the copier can look.
    destination.cluster.nodes[0].freeze();
    open_slot(&source, 1, 2);
    finish_move(&source, 1, 2);
    client.run("INCR {b}changed");
    client.run("DEL {b}removed");
    open_slot(&source, 2, 1);
    finish_move(&source, 2, 1);
    destination.cluster.nodes[0].signal(nix::sys::signal::Signal::SIGCONT);
    destination.cut_over_when_possible();
    assert_same(&source.nodes, &destination.cluster.nodes);
}

#[test]
fn an_atomic_move_of_slots_begins_the_copy_anew() {
    for program in [Program::valkey(), Some(Program::redshank())].into_iter().flatten() {
        let (source, destination) = (cluster_of(&program, 2, 0), Destination::lone(&[]));
        fill(source.nodes[0].port);
        destination.follow(&source.nodes[0]);
        destination.wait_for_link();
        let load = Load::start(source.nodes[0].port);
        assert_eq!(source.nodes[0].run(&format!("CLUSTER MIGRATESLOTS SLOTSRANGE 0 4000 NODE {}", source.id(1))), "OK");
        wait_until("the slots have moved", || source.nodes[0].run("GET b").to_string().starts_with("-MOVED"));
        load.goes_on();
        destination.cut_over_when_possible();
        load.stop();
        assert!(destination.cluster.nodes[0].log().contains("the source is being resharded"));
        assert_same(&source.nodes, &destination.cluster.nodes);
    }
}

#[test]
fn a_cut_over_that_cannot_fence_one_shard_lets_all_take_writes_again() {
    let Some(valkey) = Program::valkey() else { return };
    let (source, destination) = (cluster_of(&valkey, 3, 0), Destination::lone(&[]));
    destination.follow(&source.nodes[0]);
    destination.wait_for_link();
    assert_eq!(source.nodes[0].run("CONFIG SET min-replicas-max-lag 7"), "OK");
    assert_eq!(source.nodes[2].run("ACL SETUSER default -config"), "OK");
    assert!(destination.try_cut_over(CutOverMode::StopWrites).unwrap_err().contains("answered CONFIG with NOPERM"));
    assert_eq!(source.nodes[0].run("CONFIG GET min-replicas-max-lag"), "[min-replicas-max-lag, 7]");
    source.fill();
    destination.try_cut_over(CutOverMode::CatchUp).unwrap();
    assert_same(&source.nodes, &destination.cluster.nodes);
}

#[test]
fn a_source_that_is_gone_is_left_only_by_force() {
    let (mut source, destination) = (cluster_of(&Program::redshank(), 2, 0), Destination::lone(&[]));
    source.fill();
    destination.follow(&source.nodes[0]);
    destination.wait_for_link();
    source.nodes.clear();
    wait_until("the link is down", || !destination.copy().linked);
    assert!(destination.try_cut_over(CutOverMode::StopWrites).unwrap_err().contains("there is no link"));
    destination.try_cut_over(CutOverMode::Force).unwrap();
    destination.cluster.assert_filled(0);
}
