//! The released server's files open here, and its processes replicate with these. `sentinel` and `cluster` have the rest.
//!
//! The tests that need the released program are ignored, and `make upgrade` runs them.

use std::fs;

use nix::sys::signal::Signal;

use crate::{
    differential::Generator,
    harness::{Program, Server, admin::Managed, copy_folder, free_port, redshank, shared, wait_until},
};

const LIBRARY: &str = "#!lua name=kept\nredis.register_function('answer', function() return 42 end)";

/// Values of every type, small and large, in the slot of `tag`.
pub fn store_every_type(server: &Server, tag: &str) {
    let script = r#"
        for _, size in ipairs{3, 1500} do
            local key, long = KEYS[1] .. size, string.rep('x', 100)
            for n = 1, size do
                redis.call('APPEND', key .. 'string', long .. n)
                redis.call('RPUSH', key .. 'list', long .. n)
                redis.call('SADD', key .. 'set', n)
                redis.call('ZADD', key .. 'zset', n / 7, long .. n)
                redis.call('HSET', key .. 'hash', n, long)
                redis.call('XADD', key .. 'stream', n .. '-1', 'field', long)
                redis.call('PFADD', key .. 'sketch', n)
                redis.call('BF.ADD', key .. 'filter', n)
            end
            redis.call('PEXPIREAT', key .. 'list', 9000000000000)
            redis.call('HPEXPIREAT', key .. 'hash', 9000000000000, 'FIELDS', 1, 2)
            redis.call('XGROUP', 'CREATE', key .. 'stream', 'group', 0)
            redis.call('XREADGROUP', 'GROUP', 'group', 'reader', 'COUNT', 2, 'STREAMS', key .. 'stream', '>')
        end"#;
    assert_eq!(server.client().call(&["EVAL", script, "1", &format!("{{{tag}}}")]), "nil");
}

fn write_at_random(server: &Server, seed: u64) {
    let (mut client, mut generator) = (server.client(), Generator::new(seed).with_chance());
    for request in (0..3000).map(|_| generator.request()).filter(|it| !it.word(0).starts_with("flush")) {
        client.call(&request.0);
    }
}

fn fill(server: &Server, seed: u64) {
    store_every_type(server, &seed.to_string());
    write_at_random(server, seed);
    assert_eq!(server.client().call(&["FUNCTION", "LOAD", "REPLACE", LIBRARY]), "kept");
}

fn contents(server: &Server) -> String {
    format!("{:?}", server.client().pipeline(["DEBUG DIGEST", "FUNCTION LIST WITHCODE"]))
}

pub fn upgrade(server: &mut Server) {
    server.program = Program::redshank();
    server.start();
}

#[test]
fn what_each_release_stored_opens_whole() {
    let Some(folder) = shared("released") else { return };
    let releases: Vec<_> = folder.read_dir().unwrap().map(|it| it.unwrap().path()).filter(|it| it.is_dir()).collect();
    assert!(!releases.is_empty());
    for (release, kind) in releases.iter().flat_map(|it| ["dump", "aof", "cluster"].map(|kind| (it, kind))) {
        let bus_port = free_port().to_string();
        let mut server = Program::redshank().prepare(&match kind {
            "aof" => vec!["--appendonly", "yes"],
            "cluster" => vec!["--cluster-enabled", "yes", "--cluster-port", &bus_port],
            _ => vec![],
        });
        copy_folder(&release.join(kind), server.dir.path());
        server.start();
        wait_until("it serves", || !server.run("GET t").is_error());
        for (line, reply) in [
            ("DBSIZE", "9"),
            ("GETRANGE s 0 3", "éé"),
            ("PEXPIRETIME t", "4000000000000"),
            ("LINDEX l 899", "899"),
            ("SCARD i", "9"),
            ("ZSCORE z 47", "46"),
            ("HPEXPIRETIME h FIELDS 2 a b", "[4000000000000, -1]"),
            ("XPENDING x g", "[1, 1-1, 1-1, [[c, 1]]]"),
            ("TYPE b", "bloomfltr"),
            ("FCALL one 0", "1"),
        ] {
            assert_eq!(server.run(line), reply, "{line}, from {}", release.join(kind).display());
        }
        // As the release itself gives them. Each of its filters has a seed of its own.
        if release.ends_with("37cf3ca") {
            let digest = match kind {
                "dump" => "bfea40dacfe91b275a58d74c1d20226dc4365373",
                "aof" => "a0fff438f573023871d850cd586f9bc541e02796",
                _ => "ecc20b2ab1bcbeed9c3e93805827c5dd217b5e09",
            };
            assert_eq!(server.run("DEBUG DIGEST"), digest, "{kind}");
        }
        if let Ok(table) = fs::read_to_string(release.join(kind).join("nodes.conf")) {
            assert_eq!(server.run("CLUSTER MYID"), &table[..40]);
        }
    }
}

#[test]
#[ignore = "needs the released server"]
fn its_dump_and_its_aof_open_here_and_ours_there() {
    for options in [["--save", "3600 1"], ["--appendonly", "yes"]] {
        let mut server = Program::released().start(&options);
        for (seed, next) in [(1, Program::redshank()), (2, Program::released())] {
            fill(&server, seed);
            // The AOF gets a base and an increment.
            if options[0] == "--appendonly" {
                assert!(!server.run("BGREWRITEAOF").is_error());
                server.wait_for_info("aof_rewrite_in_progress", "0");
            }
            fill(&server, seed + 10);
            let before = contents(&server);
            server.terminate();
            server.program = next;
            server.start();
            assert_eq!(contents(&server), before, "{options:?} in {:?}", server.program);
            assert_eq!(server.info("unexpected_error_replies"), "0");
        }
    }
}

#[test]
#[ignore = "needs the released server"]
fn a_managed_member_keeps_its_era() {
    for (storage, value) in [("--save", "3600 1"), ("--appendonly", "yes")] {
        let mut member = Managed::prepare(&["--deployment-id", "ours", "--member-name", "member", storage, value]);
        member.server.program = Program::released();
        member.server.start();
        assert_eq!(member.server.client().pipeline(["REPLICAOF NO ONE", "SET k v"]), ["OK", "OK"]);
        let era = member.status_now().replication.unwrap().era;
        wait_until("the era is recorded", || {
            fs::read_to_string(member.server.path("redshank.era")).is_ok_and(|text| text.starts_with(&era.to_string()))
        });
        member.server.terminate();
        upgrade(&mut member.server);
        let found = member.status_now().replication.unwrap();
        assert_eq!((found.era, found.was_primary), (era, true), "{storage}");
        assert_eq!(member.server.client().pipeline(["REPLICAOF NO ONE", "GET k"]), ["OK", "v"]);
        assert!(member.status_now().replication.unwrap().era > era);
    }
}

#[track_caller]
fn assert_follows(replica: &Server, primary: &Server, full_and_partial_syncs: [&str; 2]) {
    replica.wait_for_info("master_link_status", "up");
    wait_until("the replica has the primary's data", || contents(replica) == contents(primary));
    assert_eq!(["sync_full", "sync_partial_ok"].map(|field| primary.info(field)), full_and_partial_syncs);
    assert_eq!(replica.info("unexpected_error_replies"), "0");
}

const REPLICATING: &[&str] = &["--repl-diskless-sync-delay", "0", "--repl-backlog-size", "64mb"];

#[test]
#[ignore = "needs the released server"]
fn either_follows_the_other_in_full_across_a_cut_and_after_a_failover() {
    for (is_ours_first, is_diskless) in [(true, "yes"), (true, "no"), (false, "yes"), (false, "no")] {
        let options = [REPLICATING, &["--repl-diskless-sync", is_diskless]].concat();
        let (ours, released) = (redshank(&options), Program::released().start(&options));
        let (first, second) = if is_ours_first { (ours, released) } else { (released, ours) };
        fill(&first, 1);
        assert_eq!(second.run(&format!("REPLICAOF 127.0.0.1 {}", first.port)), "OK");
        assert_follows(&second, &first, ["1", "0"]);

        second.freeze();
        assert_eq!(first.run("CLIENT KILL TYPE replica"), "1");
        fill(&first, 2);
        second.signal(Signal::SIGCONT);
        assert_follows(&second, &first, ["1", "1"]);

        first.wait_for_info("connected_slaves", "1");
        wait_until("it hands over", || first.run("FAILOVER") == "OK");
        second.wait_for_info("role", "master");
        fill(&second, 3);
        assert_follows(&first, &second, ["0", "1"]);
    }
}

#[test]
#[ignore = "needs the released server"]
fn a_replica_that_is_upgraded_from_its_dump_needs_no_full_sync() {
    let primary = Program::released().start(REPLICATING);
    let mut replica =
        Program::released().start(&["--save", "3600 1", "--replicaof", "127.0.0.1", &primary.port.to_string()]);
    fill(&primary, 1);
    assert_follows(&replica, &primary, ["1", "0"]);
    replica.terminate();
    fill(&primary, 2);
    upgrade(&mut replica);
    assert_follows(&replica, &primary, ["1", "1"]);
}
