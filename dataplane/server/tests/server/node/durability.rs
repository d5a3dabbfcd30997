//! Nobody learns of a write before a file has it.

use std::{
    thread,
    time::{Duration, Instant},
};

use super::{assert_same, follow, server};
use crate::{
    cluster::Cluster,
    harness::{Client, Fault, Server, wait_until},
};

const ALWAYS: &[&str] = &["--appendonly", "yes", "--appendfsync", "always"];
const SYNC: Duration = Duration::from_millis(1500);

fn listening(server: &Server, requests: &[&str]) -> Client {
    let mut client = server.client();
    client.pipeline(requests);
    client
}

#[test]
fn a_replica_promoted_just_after_its_full_sync_answers_no_write_before_it_has_a_base() {
    let primary = server(&[]);
    primary.run("DEBUG POPULATE 1000");
    for policy in ["always", "everysec"] {
        let mut replica = server(&["--appendonly", "yes", "--appendfsync", policy]);
        let Some(fault) = Fault::delay(&replica, "fsync", Duration::from_millis(400)) else { return };
        follow(&replica, primary.port);
        replica.wait_for_info("master_link_status", "up");
        assert_eq!(replica.client().pipeline(["REPLICAOF NO ONE", "SET k v"]), ["OK", "OK"]);
        replica.kill();
        drop(fault);
        replica.start();
        assert_eq!(replica.client().pipeline(["GET k", "DBSIZE"]), ["v", "1001"], "with {policy}");
    }
}

#[test]
fn nobody_learns_of_a_write_before_it_is_synced() {
    let (primary, replica) = (server(&[ALWAYS, &["--notify-keyspace-events", "KEA"]].concat()), server(&[]));
    follow(&replica, primary.port);
    primary.run("SET other 1");
    assert_same(&primary, &replica);
    let mut blocked = primary.client();
    blocked.send("XREAD BLOCK 0 STREAMS stream 0");
    primary.wait_for_info("blocked_clients", "1");
    let listeners = [
        ("a subscriber", listening(&primary, &["SUBSCRIBE news"])),
        ("a keyspace event", listening(&primary, &["SUBSCRIBE __keyspace@0__:k"])),
        ("an invalidation", listening(&primary, &["HELLO 3", "CLIENT TRACKING on", "GET k"])),
        ("a replica's subscriber", listening(&replica, &["SUBSCRIBE news"])),
        ("a woken client", blocked),
    ];
    let script = "EVAL_RO \"return redis.call('GET', 'k')\" 0";
    let readers =
        [(&primary, "GET k", "v"), (&primary, "KEYS k", "[k]"), (&primary, script, "v"), (&replica, "GET k", "v")];
    let Some(_fault) = Fault::delay(&primary, "fdatasync", SYNC) else { return };
    let started = Instant::now();
    let assert_late = |who: &str| assert!(started.elapsed() >= SYNC, "{who} knew after {:?}", started.elapsed());
    thread::scope(|scope| {
        for (who, mut client) in listeners {
            scope.spawn(move || {
                client.read();
                assert_late(who);
            });
        }
        for (server, request, reply) in readers {
            scope.spawn(move || {
                let mut client = server.client();
                wait_until("the write shows", || client.run(request) == reply);
                assert_late(request);
            });
        }
        primary.client().pipeline(["MULTI", "PUBLISH news 1", "SET k v", "XADD stream * a b", "EXEC"]);
        assert_late("the writer");
    });
}

#[test]
fn a_broken_watch_and_an_eviction_tell_of_no_write_early() {
    let server =
        server(&[ALWAYS, &["--notify-keyspace-events", "Ee", "--maxmemory-policy", "allkeys-random"]].concat());
    let mut watcher = listening(&server, &["WATCH k", "MULTI", "EVAL \"return 1\" 0"]);
    let (mut subscriber, mut writer) = (listening(&server, &["SUBSCRIBE __keyevent@0__:evicted"]), server.client());
    let Some(_fault) = Fault::delay(&server, "fdatasync", SYNC) else { return };
    let started = Instant::now();
    writer.send("SET k v");
    wait_until("the write has run", || server.info("db0").starts_with("keys=1"));
    thread::scope(|scope| {
        scope.spawn(|| assert!(watcher.run("EXEC").is_null() && started.elapsed() >= SYNC));
        wait_until("EXEC has run", || server.run("INFO commandstats").to_string().contains("cmdstat_exec"));
        writer = server.client();
        writer.send_raw(b"CONFIG SET maxmemory 1\r\nPING\r\n");
        assert!(subscriber.read().to_string().ends_with("k]") && started.elapsed() >= SYNC);
    });
}

#[test]
fn another_nodes_subscriber_learns_nothing_early_either() {
    let cluster = Cluster::form(1, 1, &[ALWAYS, &["--cluster-node-timeout", "15000"]].concat());
    let [primary, other] = &cluster.nodes[..] else { unreachable!() };
    let mut subscriber = listening(other, &["SUBSCRIBE news"]);
    let Some(_fault) = Fault::delay(primary, "fdatasync", SYNC) else { return };
    let (started, mut writer) = (Instant::now(), primary.client());
    ["MULTI", "SET k v", "PUBLISH news 1", "EXEC"].into_iter().for_each(|request| writer.send(request));
    assert_eq!(subscriber.read(), "[message, news, 1]");
    assert!(started.elapsed() >= SYNC);
}

#[test]
fn the_flush_of_a_slot_waits_for_the_log() {
    let cluster = Cluster::form(1, 0, &[ALWAYS, &["--cluster-node-timeout", "15000"]].concat());
    assert_eq!(cluster.nodes[0].run("SET a 1"), "OK");
    let Some(_fault) = Fault::delay(&cluster.nodes[0], "fdatasync", SYNC) else { return };
    let started = Instant::now();
    assert_eq!(cluster.nodes[0].run("CLUSTER FLUSHSLOT 15495"), "OK");
    assert!(started.elapsed() >= SYNC);
}

#[test]
fn a_read_waits_only_for_writes_to_what_it_reads() {
    let server = server(ALWAYS);
    // Keys can share a stamp, and two do so far too rarely to matter.
    server.run("MSET one 1 other 1");
    let Some(_fault) = Fault::delay(&server, "fdatasync", Duration::from_secs(3600)) else { return };
    let mut writer = server.client();
    writer.send("SET k v");
    wait_until("the write has run", || server.info("db0").starts_with("keys=3"));
    let mut readers = ["GET one", "GET other"].map(|request| (server.client(), request));
    assert!(readers.iter_mut().any(|(client, request)| client.try_run(request).is_ok_and(|reply| reply == "1")));
}

#[test]
fn a_write_that_meets_a_full_disk_is_not_acknowledged_under_any_policy() {
    for policy in ["everysec", "no", "always"] {
        let server = server(&["--appendonly", "yes", "--appendfsync", policy]);
        assert_eq!(server.run("PFADD sketch a b"), "1");
        let Some(fault) = Fault::inject(&server, "pwrite64", "ENOSPC") else { return };
        let reply = server.client().try_run("SET k v");
        assert!(reply.as_ref().ok().is_none_or(|reply| reply.is_error()), "with {policy} it answered {reply:?}");
        server.wait_for_info("aof_last_write_status", "err");
        assert_eq!(server.run("GET k").to_string().starts_with("-MISCONF"), policy == "always");
        assert_eq!(server.client().pipeline(["PFCOUNT sketch"; 2]), ["2"; 2]);
        if policy != "always" {
            let mut reader = server.client();
            assert_eq!(["GET k", "DBSIZE", "ECHO on"].map(|request| reader.run(request)), ["v", "2", "on"]);
        }
        drop(fault);
        server.wait_for_info("aof_last_write_status", "ok");
        assert_eq!(server.client().pipeline(["SET next 1", "GET k"]), ["OK", "v"]);
    }
}

#[test]
fn a_write_that_a_full_sync_discards_before_it_is_safe_is_never_acknowledged() {
    let (old, new) = (server(ALWAYS), server(&[]));
    let Some(fault) = Fault::delay(&old, "fdatasync", Duration::from_secs(3600)) else { return };
    let mut writer = old.client();
    writer.send("SET k v");
    wait_until("the write has run", || !old.info("db0").is_empty());
    follow(&old, new.port);
    old.wait_for_info("master_link_status", "up");
    drop(fault);
    assert!(writer.try_read().is_err());
}
