//! A reader of a snapshot holds up no save, no rewrite, no other reader and no shutdown.

use std::time::Duration;

use super::{assert_same, follow, server, wait_for_log};
use crate::harness::{Client, Fault, Server};

const KEYS: i64 = 40_000;

/// A server with far more data than sockets hold.
fn large(options: &[&str]) -> Server {
    let server = server(&[&["--repl-timeout", "600"], options].concat());
    assert_eq!(server.run(&format!("DEBUG POPULATE {KEYS} key 1000")), "OK");
    server
}

/// A replica that asks for a full sync, and reads none of it.
fn stall(server: &Server) -> Client {
    let mut reader = server.client();
    reader.run("REPLCONF capa eof");
    reader.send("PSYNC ? -1");
    reader
}

#[test]
fn saves_and_rewrites_run_beside_a_stalled_reader() {
    let server = large(&["--appendonly", "yes", "--auto-aof-rewrite-min-size", "10kb"]);
    let (rewrites, _reader) = (server.info("aof_rewrites").parse::<u64>().unwrap(), stall(&server));
    wait_for_log(&server, "Starting a snapshot for a full sync", 1);
    server.client().pipeline((0..500).map(|key| format!("SET new:{key} v")));
    server.run("CONFIG SET save \"1 1\"");
    wait_for_log(&server, "DB saved on disk", 1);
    server.wait_for_info("aof_rewrites", &(rewrites + 1).to_string());
    assert_eq!(server.info("connected_slaves"), "1");
}

#[test]
fn a_shutdown_ends_beside_a_stalled_reader_with_the_data_in_a_log_just_turned_on() {
    let mut server = large(&[]);
    let _reader = stall(&server);
    wait_for_log(&server, "Starting a snapshot for a full sync", 1);
    server.client().pipeline(["CONFIG SET appendonly yes", "SET last 1"]);
    server.terminate();
    server.arguments.extend(["--appendonly".into(), "yes".into()]);
    server.start();
    assert_eq!(server.run("DBSIZE").int(), KEYS + 1);
}

#[test]
fn a_replica_is_not_held_up_by_a_stalled_one_that_shares_its_snapshot() {
    let primary = large(&["--repl-diskless-sync-delay", "600", "--repl-diskless-sync-max-replicas", "2"]);
    let (_reader, replica) = (stall(&primary), server(&[]));
    follow(&replica, primary.port);
    assert_same(&primary, &replica);
    assert_eq!(primary.log().matches("Starting a snapshot").count(), 1);
}

#[test]
fn a_stalled_reader_is_dropped_if_no_file_can_take_its_share() {
    let server = large(&[]);
    let Some(_fault) = Fault::inject(&server, "pwrite64", "ENOSPC") else { return };
    let mut reader = stall(&server);
    wait_for_log(&server, "Starting a snapshot for a full sync", 1);
    assert_eq!(server.run("SAVE"), "OK");
    assert!(reader.is_closed());
}

#[test]
fn info_counts_the_snapshots_that_wait() {
    let server = server(&[]);
    let Some(fault) = Fault::delay(&server, "fsync", Duration::from_secs(3600)) else { return };
    assert_eq!(server.run("BGSAVE"), "Background saving started");
    let _reader = stall(&server);
    server.wait_for_info("snapshots_waiting", "1");
    drop(fault);
    server.wait_for_info("snapshots_waiting", "0");
}
