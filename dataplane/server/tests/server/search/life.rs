//! Indexes through all that can happen to a server's data.

use fastrand::Rng;

use super::{
    expect, info,
    model::{self, DEFINITIONS},
};
use crate::harness::{Server, redshank, wait_until};

fn define(server: &Server) {
    DEFINITIONS.iter().for_each(|line| assert_eq!(server.run(line), "OK"));
}

fn check(rng: &mut Rng, server: &Server, when: &str) {
    let mut scanner = server.client();
    model::check(rng, &mut server.client(), |line| scanner.run(line), when);
}

fn catch_up(replica: &Server, primary: &Server) {
    let marker = fastrand::u64(..).to_string();
    assert_eq!(primary.run(&format!("SET marker {marker}")), "OK");
    wait_until("the replica has caught up", || replica.run("GET marker") == &*marker);
}

fn evict_some(server: &Server) {
    let mut client = server.client();
    let before = client.info("evicted_keys");
    client.run("CONFIG SET maxmemory-policy allkeys-random");
    wait_until("keys are evicted", || {
        let used: u64 = client.info("used_memory").parse().unwrap();
        client.pipeline([
            "HSET doc:0 keep 1".into(),
            format!("CONFIG SET maxmemory {}", used - 8000),
            "SET x 1".into(),
        ]);
        client.run("CONFIG SET maxmemory 0");
        client.info("evicted_keys") != before
    });
}

#[test]
fn every_index_equals_a_scan_after_writes_expiry_eviction_flushes_restarts_and_failovers() {
    for seed in model::seeds() {
        let (mut rng, options) =
            (Rng::with_seed(seed), ["--threads", "4", "--appendonly", "yes", "--repl-diskless-sync-delay", "0"]);
        let (mut primary, mut replica) = (redshank(&options), redshank(&options));
        primary.client().pipeline((0..200).map(|_| model::write(&mut rng)));
        define(&primary);
        replica.run(&format!("REPLICAOF 127.0.0.1 {}", primary.port));
        let mut events =
            ["lapse", "names", "evict", "flush", "swap", "reload", "rewrite", "restart", "failover", "rebuild"];
        rng.shuffle(&mut events);
        for event in events {
            let mut client = primary.client();
            client.run(&format!("DEBUG SET-ACTIVE-EXPIRE {}", u8::from(event != "lapse")));
            client.pipeline((0..150).map(|_| model::write(&mut rng)));
            match event {
                "names" => {
                    _ = client.pipeline((0..40).map(|at| {
                        let (from, to) = (model::key(&mut rng), model::key(&mut rng));
                        [format!("RENAME {from} {to}"), format!("COPY {from} {to} REPLACE"), format!("MOVE {from} 1")]
                            [at % 3]
                            .clone()
                    }))
                }
                "evict" => evict_some(&primary),
                "flush" => {
                    expect(&mut client, &[("FLUSHDB ASYNC", "OK"), ("FT._LIST", "[]")]);
                    define(&primary);
                }
                "swap" => expect(&mut client, &[("SWAPDB 0 1", "OK")]),
                "reload" => wait_until("it reloads", || client.run("DEBUG RELOAD") == "OK"),
                "rewrite" => _ = client.run("BGREWRITEAOF"),
                "restart" => {
                    primary.kill();
                    primary.start();
                }
                "failover" => {
                    catch_up(&replica, &primary);
                    expect(&mut replica.client(), &[("REPLICAOF NO ONE", "OK")]);
                    client.run(&format!("REPLICAOF 127.0.0.1 {}", replica.port));
                    std::mem::swap(&mut primary, &mut replica);
                }
                "rebuild" => expect(
                    &mut client,
                    &[("FT.DROPINDEX h", "OK"), (DEFINITIONS[0], "OK"), ("FT.ALTER j SCHEMA ADD $.x TAG", "OK")],
                ),
                _ => {}
            }
            let mut client = primary.client();
            client.pipeline((0..40).map(|_| model::write(&mut rng)));
            model::let_lapse(&mut client);
            catch_up(&replica, &primary);
            check(&mut rng, &replica, &format!("seed {seed}, the replica after {event}"));
            check(&mut rng, &primary, &format!("seed {seed}, after {event}"));
        }
        wait_until("the copies agree", || primary.run("DEBUG DIGEST FULL") == replica.run("DEBUG DIGEST FULL"));
    }
}

#[test]
fn definitions_are_in_the_dump_and_in_the_log() {
    for options in [["--save", "1000 1"], ["--appendonly", "yes"]] {
        let mut server = redshank(&options);
        let changes = [
            "FT.CREATE i STOPWORDS 1 stop SCHEMA t TEXT",
            "FT.CREATE gone SCHEMA t TAG",
            "FT.ALTER i SCHEMA ADD SORTABLE NUMERIC",
            "FT.ALIASADD other i",
            "FT.SYNUPDATE i g car auto",
            "FT.DROPINDEX gone",
        ];
        expect(&mut server.client(), &changes.map(|line| (line, "OK")));
        expect(&mut server.client(), &[("FT.DICTADD d a b", "2"), ("HSET k t 'the car' SORTABLE 1", "2")]);
        server.terminate();
        server.start();
        let steps = [
            ("FT._LIST", "[i]"),
            ("FT.SEARCH other 'the auto @SORTABLE:[1 1]' NOCONTENT", "[1, k]"),
            ("FT.DICTDUMP d", "[a, b]"),
            ("FT.DROPINDEX other DD", "OK"),
            ("FT.ALIASDEL other", "-Alias does not exist"),
        ];
        expect(&mut server.client(), &steps);
        server.terminate();
        server.start();
        expect(&mut server.client(), &[("FT._LIST", "[]"), ("DBSIZE", "0")]);
    }
}

#[test]
fn dropping_with_documents_deletes_only_what_is_indexed() {
    let server = redshank(&["--threads", "4"]);
    let steps = [
        ("HSET a:old n 1", "1"),
        ("FT.CREATE i PREFIX 1 a: FILTER '@n < 5' SKIPINITIALSCAN SCHEMA n NUMERIC m NUMERIC", "OK"),
        ("HSET a:in n 1", "1"),
        ("HSET a:filtered n 9", "1"),
        ("HSET a:bad n 1 m x", "2"),
        ("HSET b:other n 1", "1"),
        ("SET a:string 1", "OK"),
        ("SELECT 1", "OK"),
        ("HSET a:in n 1", "1"),
        ("FT.CREATE j SCHEMA n NUMERIC", "-ERR Cannot create index on db != 0"),
        ("FT.DROPINDEX i DD", "-ERR The documents of an index are in database 0…"),
        ("FLUSHDB", "OK"),
        ("SELECT 0", "OK"),
        ("FT.DROPINDEX i DD", "OK"),
        ("EXISTS a:in", "0"),
        ("DBSIZE", "5"),
    ];
    expect(&mut server.client(), &steps);
}

#[test]
fn existing_keys_are_indexed_in_the_background_while_there_is_room() {
    let server = redshank(&["--threads", "2"]);
    let mut client = server.client();
    client.pipeline((0..3000).map(|n| format!("HSET k{n} n {n}")));
    expect(
        &mut client,
        &[
            ("MULTI", "OK"),
            ("FT.CREATE i SCHEMA n NUMERIC", "QUEUED"),
            ("CONFIG SET maxmemory 1", "QUEUED"),
            ("EXEC", "[OK, OK]"),
        ],
    );
    assert_eq!(info(&mut client, "i", "indexing"), "1");
    client.run("HELLO 3");
    assert!(client.run("FT.SEARCH i * LIMIT 0 0").to_string().contains("has not yet read all the keys"));
    client.run("CONFIG SET maxmemory 0");
    server.wait_for_info("search_indexes_scanning", "0");
    assert_eq!([info(&mut client, "i", "num_docs"), info(&mut client, "i", "percent_indexed")], ["3000", "1"]);
}

#[test]
fn each_row_matches_while_others_write_and_a_snapshot_runs() {
    let server = redshank(&["--threads", "4"]);
    server.run("FT.CREATE i SCHEMA t TAG n NUMERIC");
    server.client().pipeline((0..400).map(|n| format!("HSET k{n} t {} n {n}", if n < 100 { "fixed,a" } else { "a" })));
    std::thread::scope(|scope| {
        let writer = scope.spawn(|| {
            for round in 0..20 {
                server.run("BGSAVE");
                server.client().pipeline((0..400).map(|n| match n {
                    0..100 => format!("HINCRBY k{n} n 1"),
                    _ => format!("HSET k{n} t {}", ["b", "a"][round % 2]),
                }));
            }
        });
        let mut client = server.client();
        loop {
            let reply = client.run("FT.SEARCH i @t:{a} RETURN 1 t LIMIT 0 1000");
            let tags: Vec<_> = reply.items()[1..].chunks(2).map(|row| row[1].items()[1].to_string()).collect();
            assert!(tags.iter().all(|tag| tag != "b"));
            assert_eq!(
                (tags.iter().filter(|tag| *tag == "fixed,a").count(), tags.len() as i64),
                (100, reply.items()[0].int())
            );
            if writer.is_finished() {
                break;
            }
        }
    });
}

#[test]
fn a_document_is_neither_found_nor_deleted_by_a_filtered_field_that_has_lapsed() {
    let server = redshank(&[]);
    let mut client = server.client();
    let steps = [
        ("DEBUG SET-ACTIVE-EXPIRE 0", "OK"),
        (r#"FT.CREATE i FILTER '@state == "trash"' SCHEMA body TEXT"#, "OK"),
        ("HSET a state trash body precious", "2"),
        ("FT.GET i a", "[state, trash, body, precious]"),
        ("HPEXPIRE a 10 FIELDS 1 state", "[1]"),
    ];
    expect(&mut client, &steps);
    model::let_lapse(&mut client);
    expect(&mut client, &[("FT.SEARCH i *", "[0]"), ("FT.DROPINDEX i DD", "OK"), ("HGET a body", "precious")]);
}
