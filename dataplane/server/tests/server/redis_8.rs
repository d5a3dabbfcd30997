//! Data moves in from Redis 8 and back out to it.

use std::{fs, process::Command};

use crate::{
    differential::{Generator, compare_all},
    harness::{ForeignModule, Program, Server, copy_folder, encode, redshank, wait_until},
};

const LIBRARY: &str = "#!lua name=shop\nredis.register_function('one', function() return 1 end)";

fn write_at_random(server: &Server, seed: u64) {
    let (mut client, mut generator) = (server.client(), Generator::new(seed).with_chance().with_redis_8());
    for _ in 0..1500 {
        client.send_raw(&encode([generator.request()]));
        client.read();
    }
}

#[track_caller]
fn assert_same(servers: [&Server; 2]) {
    let mut clients = servers.map(Server::client);
    if let Err(it) = compare_all(&mut |request| clients.each_mut().map(|client| client.call(&request.0))) {
        panic!("{:?}: {:?}", it.request, it.replies);
    }
}

/// Random data, with the new types and with fields that expire, opens in the other server.
fn open_each_others_files(options: &[&str], last_word: &str) {
    let Some(redis) = Program::redis_8() else { return };
    let programs = [(Program::redshank(), &["--rdb-format", "redis-8.8"][..]), (redis, &[])];
    for seed in 0..6 {
        let [(writer, its_options), (reader, _)] = [&programs[seed % 2], &programs[1 - seed % 2]];
        let mut source = writer.start(&[options, its_options].concat());
        write_at_random(&source, 100 + seed as u64);
        source.run(last_word);
        wait_until("a rewrite ends", || {
            source.info("aof_rewrite_in_progress") == "0" && source.info("aof_rewrite_scheduled") == "0"
        });
        write_at_random(&source, 200 + seed as u64);
        source.run("SAVE");
        source.terminate();
        // The same files are loaded by both, as a server leaves a few counts out of its own log.
        let [again, other] = [writer, reader].map(|program| {
            let mut server = program.prepare(options);
            copy_folder(&source.path(""), &server.path(""));
            server.start();
            server
        });
        assert_same(if seed % 2 == 0 { [&again, &other] } else { [&other, &again] });
    }
}

#[test]
fn dumps_open_in_both_directions() {
    open_each_others_files(&[], "PING");
}

#[test]
fn append_only_folders_open_in_both_directions() {
    open_each_others_files(&["--appendonly", "yes"], "BGREWRITEAOF");
}

#[test]
fn redis_and_valkey_each_get_a_full_sync_that_they_can_read() {
    let (Some(redis), Some(valkey)) = (Program::redis_8(), Program::valkey()) else { return };
    let ours = redshank(&["--repl-diskless-sync-delay", "2", "--repl-diskless-sync-max-replicas", "2"]);
    ours.run("HSETEX hash PXAT 99999999999999 FIELDS 1 f v");
    let replicas = [redis, valkey].map(|peer| peer.start(&["--replicaof", "127.0.0.1", &ours.port.to_string()]));
    for replica in &replicas {
        replica.wait_for_info("master_link_status", "up");
        assert_same([&ours, replica]);
    }
    assert_eq!(ours.info("sync_full"), "2");
}

#[test]
fn a_hash_whose_fields_expire_migrates_out_and_back() {
    let Some(redis) = Program::redis_8() else { return };
    let (ours, theirs) = (redshank(&["--rdb-format", "redis-8.8"]), redis.start(&[]));
    ours.client().pipeline(["HSETEX hash PXAT 99999999999999 FIELDS 1 f v", "HSET hash lasting v"]);
    for (from, to) in [(&ours, &theirs), (&theirs, &ours)] {
        assert_eq!(from.run(&format!("MIGRATE 127.0.0.1 {} hash 0 60000", to.port)), "OK");
        assert_eq!(to.run("HPEXPIRETIME hash FIELDS 2 f lasting"), "[99999999999999, -1]");
    }
}

#[test]
fn a_dump_with_a_modules_key_is_refused_by_name_or_loaded_without_it() {
    let Some(redis) = Program::redis_8() else { return };
    let theirs = ForeignModule::on(&redis);
    let prepare = |options: &[&str]| {
        let ours = Program::redshank().prepare(options);
        fs::write(ours.path("dump.rdb"), theirs.dump()).unwrap();
        ours
    };
    let named = ForeignModule::NAMED;
    let log = prepare(&[]).fail_to_start();
    assert!(log.contains(named) && log.contains("rdb-skip-module-keys"), "{log}");
    let mut ours = prepare(&["--rdb-skip-module-keys", "yes"]);
    ours.start();
    assert_eq!(ours.run("KEYS *").to_string(), "[plain]");
    assert!(ours.log().contains(&format!("leaves out {named}")));
}

#[test]
fn a_replica_that_cannot_load_its_primarys_data_keeps_its_own_and_backs_off() {
    let Some(redis) = Program::redis_8() else { return };
    let (theirs, ours) = (ForeignModule::on(&redis), redshank(&[]));
    ours.client().pipeline(["SET own v", &format!("REPLICAOF 127.0.0.1 {}", theirs.port)]);
    wait_until("the pause has doubled", || ours.log().contains("The next attempt is in 10 s"));
    assert_eq!((theirs.server.info("sync_full"), ours.run("KEYS *").to_string()), ("2".into(), "[own]".into()));
    assert!(ours.info("master_link_down_reason").contains("'foreign'"));
    ours.run("CONFIG SET rdb-skip-module-keys yes");
    ours.wait_for_info("master_link_status", "up");
    assert_eq!(ours.run("KEYS *").to_string(), "[plain]");
}

#[test]
fn redis_cli_fetches_the_functions_alone() {
    let Some(redis) = Program::redis_8() else { return };
    let (ours, mut theirs) = (redshank(&[]), redis.prepare(&[]));
    ours.client().call(&["FUNCTION", "LOAD", LIBRARY]);
    ours.run("SET key value");
    let port = ours.port.to_string();
    let fetch = Command::new("redis-cli").args(["-p", &port, "--functions-rdb"]).arg(theirs.path("dump.rdb")).output();
    assert!(fetch.as_ref().is_ok_and(|it| it.status.success()), "{fetch:?}");
    theirs.start();
    assert_eq!(theirs.client().pipeline(["FCALL one 0", "DBSIZE"]), ["1", "0"]);
}
