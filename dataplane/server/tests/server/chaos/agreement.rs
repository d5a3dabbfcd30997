//! The end of a round: all copies, and each AOF loaded afresh, have the data of their primary.
//!
//! The primary's last write is a library of functions, which needs no slot. A copy that has that mark has had every
//! write before it, and may differ only for as long as the last keys take to lapse.

use std::{
    collections::{BTreeMap, BTreeSet},
    thread,
    time::{Duration, Instant},
};

use nix::sys::signal::Signal;

use super::{
    Scenario,
    nodes::{Nodes, assert_no_alarm},
};
use crate::harness::{Client, PATIENCE, Program, Server, Value, copy_folder};

const TIME_TO_LAPSE: Duration = Duration::from_secs(5);
const KEYS_SHOWN: usize = 5;

fn has_mark(server: &Server, mark: &str) -> bool {
    server.run("FUNCTION LIST").to_string().contains(mark)
}

/// The digest of each key, by database and name.
fn digests(server: &Server) -> BTreeMap<(u8, Vec<u8>), String> {
    let (mut client, mut digests) = (server.client(), BTreeMap::new());
    for db in 0..16 {
        if client.run(&format!("SELECT {db}")).is_error() {
            break;
        }
        let Value::List(_, keys) = client.run("KEYS *") else { break };
        let words = [&b"DEBUG"[..], b"DIGEST-VALUE"].into_iter().chain(keys.iter().map(Value::bytes));
        let Value::List(_, values) = client.call(&words.collect::<Vec<_>>()) else { break };
        digests.extend(keys.iter().zip(values).map(|(key, value)| ((db, key.bytes().to_vec()), value.to_string())));
    }
    digests
}

fn describe(server: &Server, db: u8, key: &[u8]) -> String {
    let mut client = server.client();
    // A server outside a cluster refuses the first, and needs none.
    client.pipeline(["READONLY".into(), format!("SELECT {db}")]);
    let ask = |client: &mut Client, command: &str, rest: &str| {
        let words =
            command.split(' ').map(str::as_bytes).chain([key]).chain(rest.split_whitespace().map(str::as_bytes));
        client.call(&words.collect::<Vec<_>>())
    };
    let value = match &*ask(&mut client, "TYPE", "").to_string() {
        "string" => ask(&mut client, "GET", ""),
        "list" => ask(&mut client, "LRANGE", "0 -1"),
        "set" => ask(&mut client, "SMEMBERS", ""),
        "zset" => ask(&mut client, "ZRANGE", "0 -1 WITHSCORES"),
        "hash" => ask(&mut client, "HGETALL", ""),
        "array" => ask(&mut client, "ARSCAN", "0 18446744073709551614"),
        "stream" => ask(&mut client, "XINFO STREAM", "FULL COUNT 0"),
        _ => ask(&mut client, "DUMP", ""),
    };
    format!("expiry {}, {:.1500}", ask(&mut client, "PEXPIRETIME", ""), format!("{value:?}"))
}

fn differences(primary: &Server, copy: &Server) -> String {
    let (theirs, ours) = (digests(primary), digests(copy));
    let differing: BTreeSet<_> =
        theirs.keys().chain(ours.keys()).filter(|key| theirs.get(key) != ours.get(key)).collect();
    let mut text = format!("{} keys differ, of {} and {} that KEYS shows", differing.len(), theirs.len(), ours.len());
    for (db, key) in differing.into_iter().take(KEYS_SHOWN) {
        let [first, second] = [primary, copy].map(|server| describe(server, *db, key));
        text += &format!("\n  {} in {db}\n    primary: {first}\n    copy:    {second}", key.escape_ascii());
    }
    let [first, second] = [primary, copy].map(|server| server.run("INFO keyspace"));
    format!("{text}\nprimary: {first}copy: {second}")
}

/// It fails the test if they differ. An error says that they cannot be compared yet, as when the copy `is_stale`.
fn compare(
    primary: &Server,
    copy: &Server,
    whose: &str,
    mark: &str,
    is_stale: impl Fn() -> bool,
) -> Result<(), String> {
    let start = Instant::now();
    loop {
        // Taken before the digests, so that a stall after them does not count as time that they had to agree.
        let waited = start.elapsed();
        let [first, second] = [primary, copy].map(|server| server.run("DEBUG DIGEST"));
        if first.is_error() || second.is_error() || !has_mark(primary, mark) || !has_mark(copy, mark) {
            return Err(format!(
                "{whose} lacks the last write of {}; the digests are {first} and {second}",
                primary.port
            ));
        }
        if first == second {
            return Ok(());
        }
        if waited >= TIME_TO_LAPSE && is_stale() {
            return Err(format!("{whose} has grown since it was copied"));
        }
        assert!(
            waited < TIME_TO_LAPSE + Duration::from_secs(1),
            "{whose} differs from {}: {}",
            primary.port,
            differences(primary, copy)
        );
        thread::sleep(Duration::from_millis(50));
    }
}

/// Another server, on the AOF that a kill would leave now.
fn reload_log(server: &Server) -> Result<Server, String> {
    if ["aof_rewrite_in_progress", "aof_rewrite_scheduled"].iter().any(|field| server.info(field) != "0") {
        return Err(format!("{} rewrites its AOF", server.port));
    }
    let mut reloaded = Program::redshank().prepare(&["--appendonly", "yes", "--threads", "2", "--hz", "100"]);
    server.freeze();
    copy_folder(&server.path("appendonlydir"), &reloaded.path("appendonlydir"));
    server.signal(Signal::SIGCONT);
    reloaded.start();
    assert_no_alarm(&format!("a server on the AOF of {}", server.port), &reloaded.log());
    Ok(reloaded)
}

/// `sound_logs` are the nodes whose AOF has been compared.
fn attempt<S: Scenario>(nodes: &mut Nodes, mark: &str, sound_logs: &mut BTreeSet<usize>) -> Result<(), String> {
    (0..nodes.count()).for_each(|at| nodes.assert_well(at));
    let all_copies = S::settle(nodes)?;
    for primary in all_copies.iter().map(|copies| nodes.server(copies[0])).filter(|it| !has_mark(it, mark)) {
        let library = format!("#!lua name=chaos\nredis.register_function('{mark}', function() end)");
        let reply = primary.client().call(&["FUNCTION", "LOAD", "REPLACE", &library]);
        if reply.is_error() {
            return Err(format!("{} takes no write: {reply}", primary.port));
        }
    }
    for copies in all_copies {
        let primary = nodes.server(copies[0]);
        for replica in copies[1..].iter().map(|&at| nodes.server(at)) {
            compare(primary, replica, &format!("the replica {}", replica.port), mark, || false)?;
        }
        for at in copies {
            let server = nodes.server(at);
            assert_eq!(server.info("unexpected_error_replies"), "0", "commands have failed on {}", server.port);
            if server.info("aof_enabled") == "1" && !sound_logs.contains(&at) {
                // The keys that a slot has left behind may still be being deleted.
                let size = server.info("aof_current_size");
                let has_grown = || server.info("aof_current_size") != size;
                compare(primary, &reload_log(server)?, &format!("the AOF of {}", server.port), mark, has_grown)?;
                sound_logs.insert(at);
            }
        }
    }
    Ok(())
}

pub fn verify<S: Scenario>(nodes: &mut Nodes, round: usize) {
    let (start, mark, mut sound_logs) = (Instant::now(), format!("end_of_round_{round}"), BTreeSet::new());
    while let Err(obstacle) = attempt::<S>(nodes, &mark, &mut sound_logs) {
        assert!(start.elapsed() < PATIENCE, "the nodes do not settle: {obstacle}");
        thread::sleep(Duration::from_millis(100));
    }
}
