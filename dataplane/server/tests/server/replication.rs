//! Primaries and replicas, all of them Redshank.

use std::{
    io::{BufRead, Read, Write},
    net::TcpListener,
};

use nix::sys::signal::Signal;

use crate::harness::{Server, redshank, wait_until};

const AT_ONCE: &[&str] = &["--repl-diskless-sync-delay", "0"];

fn server(options: &[&str]) -> Server {
    redshank(&[AT_ONCE, options].concat())
}

fn follow(replica: &Server, primary: &Server) {
    assert_eq!(replica.run(&format!("REPLICAOF 127.0.0.1 {}", primary.port)), "OK");
    replica.wait_for_info("master_link_status", "up");
}

fn pair(primary: &[&str], replica: &[&str]) -> (Server, Server) {
    let (primary, replica) = (server(primary), server(replica));
    follow(&replica, &primary);
    (primary, replica)
}

#[track_caller]
fn assert_same(primary: &Server, replica: &Server) {
    let point = |server: &Server| [server.info("master_replid"), server.info("master_repl_offset")];
    wait_until("the replica has caught up", || point(primary) == point(replica));
    assert_eq!(primary.run("DEBUG DIGEST"), replica.run("DEBUG DIGEST"));
}

fn syncs(primary: &Server) -> [String; 2] {
    [primary.info("sync_full"), primary.info("sync_partial_ok")]
}

#[test]
fn every_way_of_full_sync_replaces_the_replicas_data() {
    let (primary, replica) = (server(&[]), server(&["--appendonly", "yes"]));
    primary.client().pipeline([
        "DEBUG POPULATE 5000",
        "FUNCTION LOAD \"#!lua name=l\\nredis.register_function('f', function() return 7 end)\"",
    ]);
    for (diskless, load) in [("yes", "disabled"), ("no", "disabled"), ("yes", "swapdb"), ("no", "flush-before-load")] {
        primary.run(&format!("CONFIG SET repl-diskless-sync {diskless}"));
        replica.client().pipeline([
            "REPLICAOF NO ONE",
            "SET stale 1",
            &format!("CONFIG SET repl-diskless-load {load}"),
        ]);
        follow(&replica, &primary);
        primary.run("INCR n");
        assert_same(&primary, &replica);
    }
    assert_eq!(primary.client().pipeline(["INCR n", "WAITAOF 0 1 0"])[1], "[0, 1]");
    let mut replica = replica;
    replica.kill();
    replica.start();
    assert_eq!(replica.client().pipeline(["FCALL f 0", "MGET n stale"]), ["7", "[5, nil]"]);
}

#[test]
fn a_broken_link_a_promotion_and_a_restart_each_cost_a_partial_sync() {
    let (mut primary, mut replica) = pair(&["--save", "3600 1"], &["--save", "3600 1"]);
    let mut client = primary.client();
    client.pipeline(["SELECT 5", "INCR n", "CLIENT KILL TYPE replica", "INCR n"]);
    assert_same(&primary, &replica);
    assert_eq!(syncs(&primary), ["1", "1"]);

    replica.terminate();
    client.run("INCR n");
    replica.arguments.extend(["--replicaof".into(), "localhost".into(), primary.port.to_string()]);
    replica.start();
    assert_same(&primary, &replica);
    assert_eq!(syncs(&primary), ["1", "2"]);

    primary.terminate();
    primary.start();
    primary.run("INCR n");
    assert_same(&primary, &replica);
    assert_eq!(syncs(&primary), ["0", "1"]);

    replica.client().pipeline(["REPLICAOF NO ONE", "INCR n"]);
    follow(&primary, &replica);
    assert_same(&replica, &primary);
    assert_eq!(syncs(&replica), ["0", "1"]);
}

#[test]
fn a_chain_passes_the_stream_on_and_keeps_local_writes_out_of_it() {
    let ((primary, middle), last) = (pair(&[], &["--replica-read-only", "no"]), server(&[]));
    let mut client = primary.client();
    client.pipeline(["SELECT 7", "INCR n", "WAIT 1 0"]);
    follow(&last, &middle);
    let mut subscriber = last.client();
    subscriber.run("SUBSCRIBE news");
    middle.run("SET local 1");
    client.pipeline(["INCR n", "PUBLISH news hello"]);
    assert_eq!(subscriber.read(), "[message, news, hello]");
    assert_same(&primary, &last);
}

#[test]
fn a_replica_hides_what_has_expired_and_leaves_its_removal_to_the_primary() {
    let (primary, replica) = pair(&[], &["--maxmemory", "1", "--maxmemory-policy", "allkeys-random"]);
    primary.client().pipeline([
        "DEBUG SET-ACTIVE-EXPIRE 0",
        "SET k v PX 20",
        "HSETEX h PX 20 FIELDS 1 f v",
        "WAIT 1 0",
    ]);
    wait_until("both are hidden", || replica.client().pipeline(["GET k", "HGET h f"]) == ["nil", "nil"]);
    assert_eq!(replica.run("DBSIZE"), "2");
    primary.run("DEBUG SET-ACTIVE-EXPIRE 1");
    wait_until("both are gone", || replica.run("DBSIZE") == "0");
}

#[test]
fn a_replica_refuses_writes_and_if_so_set_stale_reads() {
    let (mut primary, replica) = pair(&[], &["--replica-serve-stale-data", "no"]);
    assert!(replica.run("SET k v").to_string().starts_with("-READONLY"));
    let replies = replica.client().pipeline(["CLIENT CAPA redirect", "GET k", "READONLY", "GET k"]);
    assert_eq!(replies, ["OK", &format!("-REDIRECT 127.0.0.1:{}", primary.port), "OK", "nil"]);
    assert_eq!(replica.run("ROLE").items()[3], "connected");
    primary.kill();
    wait_until("reads are refused", || replica.run("GET k").to_string().starts_with("-MASTERDOWN"));
}

#[test]
fn wait_and_min_replicas_count_only_replicas_that_answer() {
    let (primary, replica) = pair(&["--min-replicas-to-write", "1", "--min-replicas-max-lag", "3600"], &[]);
    let mut client = primary.client();
    wait_until("writes are taken", || client.run("SET k 1") == "OK");
    assert_eq!(client.run("WAIT 1 0"), "1");
    replica.freeze();
    assert_eq!(client.pipeline(["SET k 2", "WAIT 1 50"]), ["OK", "0"]);
    assert_eq!(client.run("CONFIG SET min-replicas-max-lag 1"), "OK");
    wait_until("writes are refused", || client.run("SET k 3").to_string().starts_with("-NOREPLICAS"));
    client.send("WAIT 1 0");
    replica.signal(Signal::SIGCONT);
    assert_eq!(client.read(), "1");
}

#[test]
fn failover_changes_places_and_loses_nothing() {
    let (primary, replica) = pair(&[], &[]);
    let (mut blocked, mut writer) = (primary.client(), primary.client());
    blocked.send("BLPOP queue 0");
    primary.wait_for_info("blocked_clients", "1");
    replica.freeze();
    assert_eq!(writer.pipeline(["INCR n", "FAILOVER TIMEOUT 50", "INCR n"]), ["1", "OK", "2"], "it gives up in time");
    assert_eq!(writer.run("FAILOVER"), "OK");
    writer.send("INCR n");
    // One that came only after the primary has stepped down would be refused before its successor is ready.
    primary.wait_for_info("blocked_clients", "2");
    replica.signal(Signal::SIGCONT);
    assert!(writer.read().to_string().starts_with("-READONLY") && blocked.read().to_string().starts_with("-UNBLOCKED"));
    assert_eq!(replica.run("INCR n"), "3");
    assert_same(&replica, &primary);
    assert_eq!(syncs(&replica), ["0", "1"]);
}

#[test]
fn a_shutdown_waits_for_a_replica_that_is_behind() {
    let (mut primary, replica) = pair(&["--shutdown-timeout", "60"], &[]);
    primary.client().pipeline(["SET k 0", "WAIT 1 0"]);
    replica.freeze();
    primary.run("SETRANGE k 20000000 x");
    primary.signal(Signal::SIGTERM);
    primary.wait_for_info("paused_reason", "shutdown_in_progress");
    replica.signal(Signal::SIGCONT);
    assert!(primary.wait_for_exit().success());
    assert_eq!(replica.run("STRLEN k"), "20000001");
}

#[test]
fn a_failed_full_sync_leaves_the_old_data() {
    let source = server(&[]);
    source.client().pipeline(["DEBUG POPULATE 5000", "SAVE"]);
    let mut damaged = std::fs::read(source.path("dump.rdb")).unwrap();
    *damaged.last_mut().unwrap() ^= 1;
    for (load, sent) in [("disabled", 30_000), ("disabled", damaged.len()), ("swapdb", damaged.len())] {
        let (replica, impostor) = (server(&["--repl-diskless-load", load]), TcpListener::bind("127.0.0.1:0").unwrap());
        replica
            .client()
            .pipeline(["SET old 1", &format!("REPLICAOF 127.0.0.1 {}", impostor.local_addr().unwrap().port())]);
        let (mut socket, _) = impostor.accept().unwrap();
        let replies = format!("+OK\r\n+OK\r\n+OK\r\n+FULLRESYNC {} 0\r\n${}\r\n", "a".repeat(40), damaged.len());
        socket.write_all(&[replies.as_bytes(), &damaged[..sent]].concat()).unwrap();
        socket.shutdown(std::net::Shutdown::Write).unwrap();
        wait_until("the sync has failed", || replica.log().contains("at offset"));
        assert_eq!(replica.client().pipeline(["DBSIZE", "GET old"]), ["1", "1"]);
    }
}

#[test]
fn a_stalled_replica_holds_up_no_writer_and_is_dropped_at_its_limit() {
    let primary = server(&["--rdbcompression", "no"]);
    let (mut writer, mut stalled) = (primary.client(), primary.client());
    writer.run("DEBUG POPULATE 4000 key 10000");
    stalled.pipeline(["REPLCONF capa eof", "PSYNC ? -1"]);
    let (mut header, mut start) = (String::new(), [0; 5]);
    stalled.0.read_line(&mut header).and_then(|_| stalled.0.read_exact(&mut start)).unwrap();
    assert!(header.starts_with("$EOF:") && start == *b"REDIS");
    let mut overwrite_all =
        || (0..4000).for_each(|key| assert_eq!(writer.run(&format!("SET key:{key} {key:0999}")), "OK"));
    overwrite_all();
    primary.run("CONFIG SET repl-backlog-size 1mb client-output-buffer-limit \"replica 2mb 0 0\"");
    primary.wait_for_info("connected_slaves", "0");
}

#[test]
fn the_link_authenticates_and_never_logs_the_password() {
    let (primary, replica) = (server(&["--requirepass", "sesame"]), server(&["--masterauth", "guess"]));
    primary.client().pipeline(["AUTH sesame", "ACL SETUSER copier on >open +psync +replconf +ping", "SET k v"]);
    replica.run(&format!("REPLICAOF 127.0.0.1 {}", primary.port));
    wait_until("it has been refused", || replica.log().contains("WRONGPASS"));
    replica.run("CONFIG SET masteruser copier masterauth open");
    wait_until("it has synced", || replica.run("GET k") == "v");
    assert!(!replica.log().contains("guess"));
}

#[test]
fn in_import_mode_an_expired_key_stays_and_only_the_source_sees_it() {
    let server = redshank(&["--import-mode", "yes"]);
    let replies = server.client().pipeline(["SET a 1 PXAT 1", "GET a", "DBSIZE", "CLIENT IMPORT-SOURCE ON", "INCR a"]);
    assert_eq!(replies, ["OK", "nil", "1", "OK", "2"]);
    server.run("CONFIG SET import-mode no");
    wait_until("it has expired", || server.run("DBSIZE") == "0");
}
