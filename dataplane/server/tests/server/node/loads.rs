//! Nothing reads data that is half loaded, and stale work changes nothing.

use std::{
    fs,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    thread,
    time::{Duration, Instant},
};

use super::{StallingPrimary, assert_same, follow, server, wait_for_log};
use crate::{
    cluster::Cluster,
    harness::{Client, Fault, PATIENCE, Server, wait_until},
};

const KEYS: i64 = 60_000;

/// Makes a load from a file take seconds.
fn slow_files(server: &Server) -> Option<Fault> {
    Fault::delay(server, "read", Duration::from_millis(100))
}

fn filled(options: &[&str]) -> Server {
    let server = server(options);
    assert_eq!(server.run(&format!("DEBUG POPULATE {KEYS}")), "OK");
    server
}

#[test]
fn a_server_starts_while_clients_poll_info() {
    let mut server = server(&["--appendonly", "yes"]);
    server.client().pipeline((0..30_000).map(|key| format!("SET {key} v")));
    for _ in 0..3 {
        server.kill();
        let (is_over, port, started) = (AtomicBool::new(false), server.port, Instant::now());
        let goes_on = || !is_over.load(Relaxed) && started.elapsed() < PATIENCE;
        thread::scope(|scope| {
            for _ in 0..2 {
                scope.spawn(|| {
                    while goes_on() {
                        let Ok(mut client) = Client::try_connect(port) else { continue };
                        while goes_on() && client.try_run("INFO").is_ok() {}
                    }
                });
            }
            server.start();
            is_over.store(true, Relaxed);
        });
        assert_eq!(server.run("DBSIZE").int(), 30_000);
    }
}

#[test]
fn a_replica_that_gets_another_primary_in_mid_load_ends_with_all_its_keys() {
    let cluster = Cluster::form(1, 2, &["--rdbcompression", "no", "--cluster-node-timeout", "15000"]);
    let [primary, heir, loading] = &cluster.nodes[..] else { unreachable!() };
    assert_eq!(primary.client().pipeline(["SET old 1", "WAIT 2 0"])[1], "2");
    let Some(fault) = slow_files(loading) else { return };
    // The load would take half a minute. A whole INFO reads files too, and so is too slow to follow it.
    primary.client().pipeline(["DEBUG POPULATE 20000 key 2000", "DEBUG CHANGE-REPL-ID", "CLIENT KILL TYPE replica"]);
    wait_until("it is loading", || loading.run("DBSIZE").to_string().starts_with("-LOADING"));
    assert_same(primary, heir);
    assert_eq!(heir.run("CLUSTER FAILOVER"), "OK");
    wait_until("it follows the heir", || loading.run("ROLE").items()[2].int() == i64::from(heir.port));
    drop(fault);
    assert_same(heir, loading);
    assert_eq!(heir.run("SET new 1"), "OK");
    assert_same(heir, loading);
    assert!(!loading.log().contains("appears twice"), "two loads ran at once");
    assert_eq!(loading.log().matches("full sync finished with success").count(), 2, "the old load went on");
}

#[test]
fn a_link_that_is_killed_during_a_transaction_applies_it_once() {
    let (primary, replica) = (server(&[]), server(&[]));
    follow(&replica, primary.port);
    primary.run("EVAL \"for i = 1, 30000 do redis.call('SADD', KEYS[1], 'm' .. i) end\" 1 big");
    for _ in 0..3 {
        assert_same(&primary, &replica);
        let (mut killer, slow) = (replica.client(), ["SUNIONSTORE copy big"; 12]);
        replica.freeze();
        let started = Instant::now();
        primary.client().pipeline([&["MULTI", "INCR n"], &slow[..], &["EXEC"]].concat());
        replica.signal(nix::sys::signal::Signal::SIGCONT);
        // This picks the moment: the replica takes about as long as the primary did.
        thread::sleep(started.elapsed() / 4);
        killer.run("CLIENT KILL TYPE master");
    }
    assert_same(&primary, &replica);
    assert_eq!(replica.run("GET n"), "3");
}

#[test]
fn a_save_point_waits_for_a_reload() {
    let server = filled(&[]);
    assert_eq!(server.run("SAVE"), "OK");
    let size = || fs::metadata(server.path("dump.rdb")).unwrap().len();
    let (whole, mut client) = (size(), server.client());
    let Some(_fault) = slow_files(&server) else { return };
    server.run("CONFIG SET save \"1 0\"");
    client.send("DEBUG RELOAD");
    wait_until("the reload has ended", || {
        assert!(size() + 100 > whole, "the dump has {} of {whole} bytes", size());
        server.log().contains("DB loaded from disk")
    });
    assert_eq!(client.read(), "OK");
}

#[test]
fn a_shutdown_during_a_reload_leaves_the_whole_dump() {
    let mut server = filled(&["--save", "3600 1"]);
    let Some(fault) = slow_files(&server) else { return };
    let mut client = server.client();
    client.send("DEBUG RELOAD");
    wait_for_log(&server, "DB saved on disk", 1);
    // This picks the moment, which is early in the load.
    thread::sleep(Duration::from_millis(400));
    server.terminate();
    drop(fault);
    server.start();
    assert_eq!(server.run("DBSIZE").int(), KEYS);
}

#[test]
fn a_full_sync_waits_for_a_reload() {
    let (primary, replica) = (filled(&["--repl-diskless-sync-delay", "2"]), server(&[]));
    let Some(_fault) = Fault::delay(&primary, "read", Duration::from_millis(200)) else { return };
    follow(&replica, primary.port);
    wait_for_log(&primary, "needs a full sync", 1);
    assert_eq!(primary.run("DEBUG RELOAD"), "OK");
    assert_eq!(primary.client().pipeline(["SET last 1", "WAIT 1 0"])[1], "1");
    assert_eq!(replica.run("DBSIZE").int(), KEYS + 1);
}

#[test]
fn a_replica_that_reloads_under_writes_misses_none() {
    let (primary, replica) = (filled(&[]), server(&[]));
    follow(&replica, primary.port);
    assert_same(&primary, &replica);
    thread::scope(|scope| {
        let (reload, mut writer) = (scope.spawn(|| replica.run("DEBUG RELOAD")), primary.client());
        while !reload.is_finished() {
            writer.run("INCR n");
        }
        assert_eq!(reload.join().unwrap(), "OK");
    });
    assert_same(&primary, &replica);
    assert_eq!(primary.info("sync_full"), "1");
}

#[test]
fn a_replica_whose_load_broke_off_claims_nothing_and_keeps_its_files() {
    let primary = filled(&[]);
    let mut replica = server(&["--repl-diskless-load", "flush-before-load", "--save", "3600 1"]);
    follow(&replica, primary.port);
    assert_same(&primary, &replica);
    primary.client().pipeline(["SET k v", "WAIT 1 0"]);
    wait_until("it has saved", || replica.run("SAVE") == "OK");
    let stalling = StallingPrimary::new();
    follow(&replica, stalling.port);
    drop(stalling.send_half(&replica));
    drop(stalling);
    replica.wait_for_info("loading", "0");
    assert_eq!([replica.info("db0"), replica.info("slave_repl_offset")], ["", "0"]);
    replica.terminate();
    replica.start();
    assert_eq!(replica.run("DBSIZE").int(), KEYS + 1);
}

#[test]
fn a_run_that_ignored_the_log_and_wrote_nothing_does_not_outdate_it() {
    let mut server = server(&["--appendonly", "yes"]);
    server.client().pipeline((0..100).map(|key| format!("SET {key} v")));
    server.terminate();
    let usual = server.arguments.clone();
    server.arguments.extend(["--appendonly", "no", "--save", "3600 1"].map(String::from));
    for _ in 0..2 {
        server.start();
        server.terminate();
    }
    server.arguments = usual;
    server.start();
    assert_eq!(server.run("DBSIZE").int(), 100);
}

#[test]
fn a_replay_of_the_log_serves_no_blocked_client() {
    let server = server(&["--appendonly", "yes"]);
    server.client().pipeline(["RPUSH jobs done", "LPOP jobs"]);
    let mut worker = server.client();
    worker.send("BLPOP jobs 0");
    server.wait_for_info("blocked_clients", "1");
    assert_eq!(server.client().pipeline(["DEBUG LOADAOF", "RPUSH jobs next"]), ["OK", "1"]);
    assert_eq!(worker.read(), "[jobs, next]");
}

#[test]
fn a_transaction_that_demotes_a_primary_and_writes_leaves_no_key_behind() {
    let (old, new) = (server(&["--repl-ping-replica-period", "3600"]), server(&[]));
    follow(&new, old.port);
    old.run("SET shared 1");
    assert_same(&old, &new);
    assert_eq!(new.run("REPLICAOF NO ONE"), "OK");
    let demotion = format!("REPLICAOF 127.0.0.1 {}", new.port);
    assert_eq!(old.client().pipeline(["MULTI", &demotion, "SET stray 1", "EXEC"])[3], "[OK, OK]");
    assert_same(&new, &old);
}

#[test]
fn a_replica_stops_before_a_database_that_it_lacks_and_says_so() {
    let requests: [&[&str]; 3] =
        [&["SELECT 20", "SET k other"], &["MULTI", "INCR n", "SELECT 20", "SET k other", "EXEC"], &["MOVE k 20"]];
    for requests in requests {
        let (primary, replica) = (server(&["--databases", "32"]), server(&[]));
        follow(&replica, primary.port);
        primary.run("SET k first");
        assert_same(&primary, &replica);
        primary.client().pipeline(requests);
        wait_for_log(&replica, "raise `databases`", 1);
        wait_for_log(&replica, "Successful partial resynchronization", 2);
        assert_eq!(replica.client().pipeline(["GET k", "EXISTS n"]), ["first", "0"]);
        assert_ne!(replica.info("master_repl_offset"), primary.info("master_repl_offset"));
    }
}
