//! Replicas that come, go or fail while a slot moves.

use std::{
    io::{BufRead, BufReader, Write},
    net::TcpStream,
};

use nix::sys::signal::Signal;

use super::Shards;
use crate::harness::{PATIENCE, Server, wait_until};

/// Of the hash tag `b`.
const SLOT: u16 = 3300;

fn read_from_replica(replica: &Server, key: &str) -> String {
    replica.client().pipeline(["READONLY", &format!("GET {key}")])[1].to_string()
}

/// Waits until the replica has all that is in its primary's stream.
fn catch_up(primary: &Server, replica: &Server) {
    replica.wait_for_info("master_link_status", "up");
    let offset = |node: &Server| node.info("master_repl_offset").parse::<u64>().unwrap();
    let end = offset(primary);
    wait_until("the replica catches up", || offset(replica) >= end);
}

/// Node 0 has begun to give the slot to node 1: `{b}moved` has gone, and `{b}kept` has not.
fn begin_moving_keys(shards: &Shards) {
    let (source, target) = (&shards.nodes[0], &shards.nodes[1]);
    assert_eq!(source.run("MSET {b}moved 1 {b}kept 2"), "OK");
    assert_eq!(target.run(&format!("CLUSTER SETSLOT {SLOT} IMPORTING {}", shards.ids[0])), "OK");
    assert_eq!(source.run(&format!("CLUSTER SETSLOT {SLOT} MIGRATING {}", shards.ids[1])), "OK");
    assert_eq!(source.run(&format!("MIGRATE 127.0.0.1 {} {{b}}moved 0 60000", target.port)), "OK");
}

fn promote(replica: &Server) {
    assert_eq!(replica.run("CLUSTER FAILOVER"), "OK");
    replica.wait_for_info("role", "master");
}

#[test]
fn replicas_that_join_while_a_slot_moves_key_by_key_carry_the_move_on() {
    let shards = Shards::ours(&["0 8191", "8192 16383", "", ""], &[]);
    begin_moving_keys(&shards);
    for (primary, replica) in [(0, 2), (1, 3)] {
        assert_eq!(shards.nodes[replica].run(&format!("CLUSTER REPLICATE {}", shards.ids[primary])), "OK");
        let replicas = format!("CLUSTER REPLICAS {}", shards.ids[primary]);
        wait_until("the primary knows it", || shards.nodes[primary].run(&replicas).items().len() == 1);
        catch_up(&shards.nodes[primary], &shards.nodes[replica]);
    }
    let ask = format!("-ASK {SLOT} 127.0.0.1:{}", shards.nodes[1].port);
    assert_eq!(["{b}moved", "{b}kept"].map(|key| read_from_replica(&shards.nodes[2], key)), [&ask, "2"]);
    promote(&shards.nodes[2]);
    assert_eq!(shards.nodes[2].run("GET {b}moved"), ask.as_str());
    wait_until("the target knows of it", || {
        shards.nodes[1].run("GET {b}kept").to_string().ends_with(&format!(":{}", shards.nodes[2].port))
    });
    promote(&shards.nodes[3]);
    assert_eq!(shards.nodes[3].client().pipeline(["ASKING", "GET {b}moved"]), ["OK", "1"]);
}

#[test]
fn a_full_sync_tells_a_replica_of_the_slots_that_were_opened_and_closed_while_it_was_away() {
    let mut shards = Shards::ours(&["0 8191", "8192 16383", "of 0"], &[]);
    let open = format!("CLUSTER SETSLOT 0 MIGRATING {}", shards.ids[1]);
    assert_eq!(shards.nodes[0].run(&open), "OK");
    shards.nodes[2].terminate();
    shards.nodes[0].wait_for_info("connected_slaves", "0");
    assert_eq!(shards.nodes[0].run("CLUSTER SETSLOT 0 STABLE"), "OK");
    begin_moving_keys(&shards);
    assert_eq!(shards.nodes[0].run("DEBUG CHANGE-REPL-ID"), "OK");
    shards.nodes[2].start();
    catch_up(&shards.nodes[0], &shards.nodes[2]);
    let nodes = shards.nodes[2].run("CLUSTER NODES").to_string();
    let open: Vec<_> = nodes.split_whitespace().filter(|word| word.starts_with('[')).collect();
    assert_eq!(open, [format!("[{SLOT}->-{}]", shards.ids[1])]);
}

#[test]
fn an_atomic_move_does_not_wait_for_a_failed_replica_of_the_target() {
    let shards = Shards::ours(&["0 8191", "8192 16383", "of 1"], &["--repl-timeout", "3600"]);
    let set_timeout = |millis: u32| {
        let set = format!("CONFIG SET cluster-node-timeout {millis}");
        shards.nodes[..2].iter().for_each(|node| assert_eq!(node.run(&set), "OK"));
    };
    assert_eq!(shards.nodes[0].run("SET {b}key 1"), "OK");
    catch_up(&shards.nodes[1], &shards.nodes[2]);
    shards.nodes[2].freeze();
    set_timeout(1500);
    wait_until("it has failed", || shards.nodes[1].run("CLUSTER NODES").to_string().contains("slave,fail "));
    set_timeout(15_000);
    assert_eq!(shards.begin_move(0, &format!("{SLOT} {SLOT}"), 1), "OK");
    assert_eq!(shards.outcome(0), "success");
    shards.nodes[2].signal(Signal::SIGCONT);
    wait_until("the replica has the key", || read_from_replica(&shards.nodes[2], "{b}key") == "1");
}

#[test]
fn a_sources_replicas_hear_of_the_claim_before_they_delete_a_key() {
    let shards = Shards::ours(&["0 16383", "", "of 0"], &[]);
    shards.nodes[0].run("SET b old");
    let mut link = TcpStream::connect(("127.0.0.1", shards.nodes[0].port)).unwrap();
    link.set_read_timeout(Some(PATIENCE)).unwrap();
    link.write_all(b"SYNC\r\n").unwrap();
    wait_until("it is fed", || shards.nodes[0].info("slave1").contains("online"));
    assert_eq!(shards.begin_move(0, "3300 3300", 1), "OK");
    let words = BufReader::new(link).split(b'\n').map(Result::unwrap);
    assert!(words.take_while(|word| word != b"UNLINK\r").any(|word| word == b"CLAIM\r"));
    wait_until("the replica has deleted the key", || shards.stored(2, 3300) == 0);
    assert_eq!(shards.nodes[2].info("unexpected_error_replies"), "0");
}
