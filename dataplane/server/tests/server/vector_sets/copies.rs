//! Sets on replicas, in files and in payloads, ours and Redis's.

use std::fs;

use fastrand::Rng;

use super::{DIMENSIONS, KINDS, changes, churn, values};
use crate::harness::{Program, Server, redshank, wait_until};

const QUICK_SYNC: [&str; 2] = ["--repl-diskless-sync-delay", "0"];

/// Every name, vector and attribute, bit for bit.
fn contents(server: &Server) -> Vec<String> {
    let (mut client, mut all) = (server.client(), Vec::new());
    for (key, ..) in KINDS {
        let names = client.run(&format!("VRANGE {key} - +"));
        let reads = |name| [format!("VEMB {key} {name} RAW"), format!("VGETATTR {key} {name}")];
        for replies in client.pipeline(names.items().iter().flat_map(reads)).chunks(2) {
            // The servers may spell one number differently.
            let (vector, sizes) = replies[0].items().split_at(2);
            let sizes: Vec<f64> = sizes.iter().map(|size| size.to_string().parse().unwrap()).collect();
            all.push(format!("{vector:?} {sizes:?} {}", replies[1]));
        }
        all.push(names.to_string());
    }
    all
}

/// Shows that the graphs serve: a short walk finds most of what a comparison with all elements does.
#[track_caller]
fn assert_searchable(server: &Server) {
    let (mut client, mut rng) = (server.client(), Rng::with_seed(1));
    for (key, ..) in KINDS {
        let is_hit = |_: &usize| {
            let query = format!("VSIM {key} {} COUNT 1 WITHSCORES", values(&mut rng, DIMENSIONS));
            let replies = client.pipeline([format!("{query} EF 8"), format!("{query} TRUTH")]);
            replies[0].items()[1] == replies[1].items()[1]
        };
        // Redis's graph depends on chance, so this is far from the usual share, and as far from a broken graph's.
        let hits = (0..100).filter(is_hit).count();
        assert!(hits > 30, "{hits} hits in {key}");
    }
}

fn follow(replica: &Server, primary: &Server) {
    replica.run(&format!("REPLICAOF 127.0.0.1 {}", primary.port));
    replica.wait_for_info("master_link_status", "up");
}

fn wait_for_replica(primary: &Server) {
    assert_eq!(primary.client().pipeline(["SET mark 1", "WAIT 1 60000"])[1], "1");
}

#[test]
fn a_replica_the_log_and_a_reload_hold_the_same_sets() {
    let mut primary = redshank(&[&QUICK_SYNC[..], &["--appendonly", "yes", "--threads", "4"]].concat());
    let replica = redshank(&[]);
    churn(&mut primary.client(), 1, 300);
    std::thread::scope(|scope| {
        for seed in 2..4 {
            let mut client = primary.client();
            scope.spawn(move || churn(&mut client, seed, 200));
        }
        primary.run("BGREWRITEAOF");
        follow(&replica, &primary);
    });
    wait_for_replica(&primary);
    let digest = primary.run("DEBUG DIGEST FULL");
    assert_eq!(replica.run("DEBUG DIGEST FULL"), digest);
    wait_until("the rewrite ends", || primary.info("aof_rewrite_in_progress") == "0");
    primary.terminate();
    primary.start();
    assert_eq!(primary.run("DEBUG DIGEST FULL"), digest);
    assert_eq!(primary.client().pipeline(["DEBUG RELOAD", "DEBUG DIGEST FULL"])[1], digest);
    assert_searchable(&primary);
}

#[test]
fn the_digest_sees_each_part_of_a_set() {
    let server = redshank(&[]);
    let variants = ["1 2 a", "1 2 b", "2 4 a", "2 1 a", "1 2 a M 5", "1 2 a NOQUANT", "1 2 a SETATTR {}"];
    let digests = variants.map(|rest| {
        server.client().pipeline(["DEL k", &format!("VADD k VALUES 2 {rest}"), "DEBUG DIGEST-VALUE k"]).remove(2)
    });
    assert_eq!(std::collections::BTreeSet::from(digests).len(), variants.len());
}

#[test]
fn payloads_and_files_move_to_and_from_redis_and_can_be_changed_there() {
    let Some(redis) = Program::redis_8() else { return };
    let programs = [Program::redshank(), redis];
    for (writer, reader) in [(&programs[0], &programs[1]), (&programs[1], &programs[0])] {
        let (source, restored) = (writer.start(&[]), reader.start(&[]));
        churn(&mut source.client(), 1, 600);
        for (key, ..) in KINDS {
            let payload = source.run(&format!("DUMP {key}"));
            assert_eq!(restored.client().call(&[b"RESTORE", key.as_bytes(), b"0", payload.bytes()]), "OK");
        }
        assert_eq!(source.run("SAVE"), "OK");
        let mut loaded = reader.prepare(&[]);
        fs::copy(source.path("dump.rdb"), loaded.path("dump.rdb")).unwrap();
        loaded.start();
        assert!(contents(&loaded) == contents(&source));
        assert_searchable(&loaded);

        [&source, &restored].iter().for_each(|server| churn(&mut server.client(), 2, 300));
        assert!(contents(&restored) == contents(&source));
        assert_searchable(&restored);
    }
}

#[test]
fn either_server_follows_the_other() {
    let Some(redis) = Program::redis_8() else { return };
    let programs = [Program::redshank(), redis];
    for (leader, follower) in [(&programs[0], &programs[1]), (&programs[1], &programs[0])] {
        let (primary, replica) = (leader.start(&QUICK_SYNC), follower.start(&[]));
        churn(&mut primary.client(), 1, 100);
        follow(&replica, &primary);
        // Redis 8.8 does not send its replicas a VADD that replaces a vector.
        let removal = |add: &str| {
            let words: Vec<_> = add.split_whitespace().collect();
            let name = words.iter().position(|&word| word == "VALUES").map(|at| words[at + 2 + DIMENSIONS]);
            name.map(|name| format!("VREM {} {name}", words[1]))
        };
        let removing_first = |change: String| removal(&change).into_iter().chain([change]);
        primary.client().pipeline(changes(2, 100).into_iter().flat_map(removing_first));
        assert_eq!(primary.run(&format!("VADD q8 {} late CAS", values(&mut Rng::with_seed(3), DIMENSIONS))), "1");
        wait_for_replica(&primary);
        assert!(contents(&replica) == contents(&primary));
    }
}
