//! Every copy of a document is the same: in a replica, in the log, in a snapshot and under another key.

use std::{fs, thread};

use fastrand::Rng;

use super::{check_on, run, wide};
use crate::harness::{Program, Server, encode, redshank, wait_until};

fn digest(server: &Server) -> String {
    server.run("DEBUG DIGEST FULL").to_string()
}

fn random_write(rng: &mut Rng) -> String {
    let (key, other, n) = (rng.u8(..4), rng.u8(..4), rng.u16(..700));
    match rng.u8(..14) {
        0 => format!(r#"JSON.SET {key} $.object.k{n} {{"n":0.1,"v":[0.3,{n}]}} FPHA BF16"#),
        1 => format!("JSON.DEL {key} $.object[?@.n=={n}]"),
        2 => format!(r#"JSON.MERGE {key} $.object {{"k{n}":{{"s":null,"b":true}}}}"#),
        3 => format!("JSON.MSET {key} $.array[{n}] [] {other} $.n{n} 1"),
        4 => format!("JSON.ARRINSERT {key} $.array -{n} 1 [2] {n}"),
        5 => format!("JSON.ARRPOP {key} $..[?@[0]] {n}"),
        6 => format!("JSON.ARRTRIM {key} array 1 -2"),
        7 => format!("JSON.NUMPOWBY {key} $.array[{n}:] 1.01"),
        8 => format!("JSON.NUMINCRBY {key} $.object.k{n}.n {n}"),
        9 => format!(r#"JSON.STRAPPEND {key} $..s "{n}""#),
        10 => format!("JSON.TOGGLE {key} $..b"),
        11 => format!("JSON.CLEAR {key} $.object.k{n}"),
        12 => format!("JSON.ARRAPPEND {key} $..v {n}"),
        _ => format!("COPY {key} {other} REPLACE"),
    }
}

#[test]
fn concurrent_writes_reach_a_replica_the_log_and_a_dump_alike() {
    let mut primary = redshank(&["--threads", "4", "--appendonly", "yes", "--repl-diskless-sync-delay", "0"]);
    let replica = redshank(&["--threads", "4"]);
    (0..4).for_each(|key| assert_eq!(run(&mut primary.client(), &format!("JSON.SET {key} $ {}", wide(600))), "OK"));
    thread::scope(|scope| {
        for seed in 0..3 {
            let (mut client, mut rng) = (primary.client(), Rng::with_seed(seed));
            scope.spawn(move || (0..250).for_each(|_| drop(run(&mut client, &random_write(&mut rng)))));
        }
        assert_eq!(replica.run(&format!("REPLICAOF 127.0.0.1 {}", primary.port)), "OK");
    });
    replica.wait_for_info("master_link_status", "up");
    let (mut client, mut rng) = (primary.client(), Rng::with_seed(3));
    (0..100).for_each(|_| drop(run(&mut client, &random_write(&mut rng))));
    let wanted = digest(&primary);
    wait_until("the replica has the same data", || digest(&replica) == wanted);
    primary.terminate();
    primary.start();
    assert_eq!(digest(&primary), wanted);
    assert_eq!(primary.run("DEBUG RELOAD"), "OK");
    assert_eq!(digest(&primary), wanted);
}

#[test]
fn a_snapshot_has_a_large_document_as_it_was() {
    let server = redshank(&[]);
    let mut client = server.client();
    assert_eq!(client.call(&["JSON.SET", "d", "$", &wide(30_000)]), "OK");
    let before = digest(&server);
    let lines = ["BGSAVE", "JSON.NUMINCRBY d $.object.k20000.n 1", "JSON.ARRTRIM d array 9 99", "JSON.DEL d object.k7"];
    client.send_raw(&encode(lines.map(|line| line.split(' ').collect::<Vec<_>>())));
    assert_eq!(lines.map(|_| client.read()), ["Background saving started", "[20001]", "91", "1"]);
    server.wait_for_info("rdb_bgsave_in_progress", "0");
    server.wait_for_info("mem_snapshot_retained", "0");
    let mut restored = Program::redshank().prepare(&[]);
    fs::copy(server.path("dump.rdb"), restored.path("dump.rdb")).unwrap();
    restored.start();
    assert_eq!(digest(&restored), before);
    assert_ne!(digest(&server), before);
}

#[test]
fn a_copy_and_a_restored_dump_go_their_own_ways() {
    let server = redshank(&[]);
    let mut client = server.client();
    assert_eq!(client.call(&["JSON.SET", "d", "$", &wide(1000)]), "OK");
    let payload = client.run("DUMP d");
    assert_eq!(client.call(&[b"RESTORE", &b"restored"[..], b"0", payload.bytes()]), "OK");
    check_on(
        &mut client,
        "COPY d copy => 1
        RENAME d renamed => OK
        JSON.NUMINCRBY copy object.k500.n 1 => 501
        JSON.NUMINCRBY restored object.k500.n 0.5 => 500.5
        JSON.MGET renamed copy restored d object.k500.n => [500, 501, 500.5, nil]",
    );
}

#[test]
fn a_lapsed_document_is_gone_before_a_write_and_in_its_replay() {
    let mut server = redshank(&["--appendonly", "yes"]);
    let mut client = server.client();
    check_on(&mut client, "DEBUG SET-ACTIVE-EXPIRE 0 => OK \n JSON.SET d $ [1] => OK \n PEXPIRE d 1 => 1");
    wait_until("the key has lapsed", || client.run("KEYS d") == "[]");
    check_on(&mut client, "JSON.MSET d $ {} d $.a 1 => OK");
    server.terminate();
    server.start();
    check_on(&mut server.client(), r#"JSON.GET d => {"a":1}"#);
    assert_eq!(server.run("TTL d"), "-1");
}
