//! INFO, DBSIZE, SCAN and RANDOMKEY, which tell of the whole server without holding it.

use std::{
    collections::{BTreeMap, BTreeSet},
    net::TcpListener,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    thread,
};

use crate::harness::{Client, redshank, wait_until};

/// The lines of `INFO keyspace`, without the mean TTL.
fn counts(text: &str) -> Vec<String> {
    let timeless = |line: &str| line.split(',').filter(|it| !it.starts_with("avg_ttl")).collect::<Vec<_>>().join(",");
    text.lines().filter(|line| line.starts_with("db")).map(timeless).collect()
}

fn scan_all(client: &mut Client) -> Vec<String> {
    let (mut cursor, mut keys) = ("0".to_owned(), Vec::new());
    loop {
        let reply = client.run(&format!("SCAN {cursor} COUNT 20"));
        keys.extend(reply.items()[1].items().iter().map(ToString::to_string));
        cursor = reply.items()[0].to_string();
        if cursor == "0" {
            return keys;
        }
    }
}

#[test]
fn info_answers_beside_a_script_that_has_everything_and_shows_none_of_its_keys() {
    let server = redshank(&["--threads", "4", "--busy-reply-threshold", "3600000"]);
    let [mut slow, mut other] = [(); 2].map(|()| server.client());
    assert_eq!([slow.run("SET key value"), other.run("PING")], ["OK", "PONG"]);
    slow.send(r#"EVAL "redis.call('KEYS', '*') redis.call('SET', 'unfinished', 1) while true do end" 0"#);
    wait_until("the script has written", || other.info("cmdstat_set").starts_with("calls=2"));
    let uptime = other.info("uptime_in_seconds");
    wait_until("the upkeep has had turns", || other.info("uptime_in_seconds") != uptime);
    assert!(other.info("db0").starts_with("keys=1,"));
}

#[test]
fn counts_and_scans_go_on_beside_a_command_that_keeps_its_key() {
    let (server, silent) = (redshank(&["--threads", "4"]), TcpListener::bind("127.0.0.1:0").unwrap());
    let [mut slow, mut scanning, mut other] = [(); 3].map(|()| server.client());
    slow.pipeline(["DEBUG SET-ACTIVE-EXPIRE 0", "DEBUG POPULATE 1000"]);
    slow.send(&format!("MIGRATE 127.0.0.1 {} key:1 0 3600000", silent.local_addr().unwrap().port()));
    let link = silent.accept().unwrap();
    scanning.send("SCAN 0 COUNT 2000");
    for _ in 0..100 {
        assert_eq!(other.pipeline(["DBSIZE", "PING"]), ["1000", "PONG"]);
        assert!(other.info("db0").starts_with("keys=1000,"));
    }
    drop((link, silent));
    assert_eq!(scanning.read().items()[1].items().len(), 1000);
}

#[test]
fn no_count_shows_half_of_a_command_and_a_scan_meets_each_lasting_key_once() {
    let (server, is_over) = (redshank(&["--threads", "4"]), AtomicBool::new(false));
    server.client().pipeline(["DEBUG POPULATE 499", "SET here v"]);
    let writes: [&[&str]; 3] = [
        &["MSET a 1 b 1 c 1 d 1 e 1", "DEL a b c d e"],
        &["RENAME here there", "RENAME there here"],
        &["MULTI", "SET f 1", "SADD g 1", "MSET h 1 i 1 j 1", "EXEC", "UNLINK f g h i j"],
    ];
    let observations = thread::scope(|scope| {
        // Two clients undo each other's writes.
        for lines in writes.into_iter().chain([writes[0]]) {
            let (mut client, is_over) = (server.client(), &is_over);
            scope.spawn(move || {
                while !is_over.load(Relaxed) {
                    client.pipeline(lines.repeat(8));
                }
            });
        }
        let mut client = server.client();
        let observations = Vec::from_iter((0..20).map(|_| (client.pipeline(["DBSIZE"; 200]), scan_all(&mut client))));
        is_over.store(true, Relaxed);
        observations
    });
    for (sizes, mut keys) in observations {
        sizes.iter().for_each(|size| assert!([500, 505, 510].contains(&size.int()), "{size}"));
        keys.retain(|key| key.starts_with("key:"));
        assert_eq!((keys.len(), BTreeSet::from_iter(&keys).len()), (499, 499));
    }
}

#[test]
fn the_totals_agree_with_a_count_of_the_partitions_on_a_primary_a_replica_and_after_a_restart() {
    let mut server = redshank(&["--threads", "4", "--appendonly", "yes", "--repl-diskless-sync-delay", "0"]);
    let replica = redshank(&["--threads", "4", "--replicaof", "127.0.0.1", &server.port.to_string()]);
    let (mut clients, mut rng) = ([(); 3].map(|()| server.client()), fastrand::Rng::with_seed(1));
    let agreed = |client: &mut Client| {
        let replies = client.pipeline(["INFO keyspace", "MULTI", "INFO keyspace", "EXEC"]);
        let [totals, counted] = [&replies[0], &replies[3].items()[0]].map(|text| counts(&text.to_string()));
        assert_eq!(totals, counted);
        totals
    };
    for round in 0..150 {
        let mut request = || {
            let [key, other, db] = [40, 40, 4].map(|end| rng.u8(..end));
            match rng.u8(..60) {
                0 => "FLUSHDB ASYNC".into(),
                1 => format!("SWAPDB {db} {}", other % 4),
                2 => "BGSAVE".into(),
                3..8 => format!("SELECT {db}"),
                8..14 => format!("MOVE {key} {db}"),
                14..20 => format!("RENAME {key} {other}"),
                20..26 => format!("EXPIRE {key} {}", i32::from(other) * 1000 - 5000),
                26..30 => format!("PERSIST {key}"),
                30..38 => format!("HSETEX {key} EX 1000 FIELDS 1 {db} v"),
                38..44 => format!("HDEL {key} {db} 0"),
                44..50 => format!("SET {key} v EX 1000"),
                _ => format!("SET {key} v"),
            }
        };
        clients[round % 3].pipeline((0..20).map(|_| request()));
        agreed(&mut clients[0]);
    }
    let last = agreed(&mut clients[0]);
    clients[0].pipeline(["SET lapsing v PX 1", "WAIT 1 0"]);
    wait_until("the key has lapsed", || counts(&replica.run("INFO keyspace").to_string()) == last);
    assert_eq!(agreed(&mut replica.client()), last);
    server.terminate();
    server.start();
    assert_eq!(agreed(&mut server.client()), last);
}

#[test]
fn a_transaction_and_a_script_count_their_own_writes() {
    let server = redshank(&[]);
    let replies = server.client().pipeline(["MULTI", "SET a 1", "DBSIZE", "SCAN 0", "RANDOMKEY", "EXEC"]);
    assert_eq!(replies[5], "[OK, 1, [0, [a]], a]");
    let script = "redis.call('SET', KEYS[1], 1) return {redis.call('DBSIZE'), redis.call('INFO', 'keyspace')}";
    let reply = server.client().call(&["EVAL", script, "1", "b"]);
    assert!(reply.items()[0] == "2" && reply.items()[1].to_string().contains("db0:keys=2,"), "{reply}");
}

#[test]
fn randomkey_reaches_every_key_about_as_often() {
    for size in [3, 300] {
        let server = redshank(&[]);
        server.run(&format!("DEBUG POPULATE {size}"));
        let mut drawn = BTreeMap::<_, usize>::new();
        server
            .client()
            .pipeline(vec!["RANDOMKEY"; size * 50])
            .into_iter()
            .for_each(|it| *drawn.entry(it).or_default() += 1);
        assert!(drawn.len() == size && drawn.values().all(|count| (10..110).contains(count)), "{drawn:?}");
    }
}

#[test]
fn info_follows_what_clients_hold_and_forgets_them_when_they_leave() {
    let server = redshank(&["--threads", "4"]);
    let mut admin = server.client();
    let fields = ["connected_clients", "pubsub_clients", "watching_clients", "client_recent_max_input_buffer"];
    let figures = |admin: &mut Client| fields.map(|field| admin.info(field));
    let least: usize = admin.info("mem_clients_normal").parse().unwrap();
    let [mut subscriber, mut watcher, mut typist] = [(); 3].map(|()| server.client());
    subscriber.run("SUBSCRIBE news");
    watcher.run("WATCH key");
    typist.send_raw(&[b'x'; 5000]);
    wait_until("all are counted", || figures(&mut admin) == ["4", "1", "1", "5000"]);
    assert!(admin.info("mem_clients_normal").parse::<usize>().unwrap() > 4 * least + 5000);
    subscriber.run("UNSUBSCRIBE");
    typist.send_raw(b"\r\n");
    assert!(typist.read().is_error());
    wait_until("two hold nothing", || figures(&mut admin) == ["4", "0", "1", "0"]);
    assert_eq!(admin.run("CLIENT KILL TYPE normal"), "3");
    assert_eq!(figures(&mut admin), ["1", "0", "0", "0"]);
    assert_eq!(admin.info("mem_clients_normal"), least.to_string());
}

#[test]
fn a_scan_that_meets_a_busy_script_is_refused_and_a_full_server_can_still_kill_it() {
    let server = redshank(&["--threads", "4", "--busy-reply-threshold", "200", "--maxmemory-policy", "allkeys-lru"]);
    let [mut slow, mut other] = [(); 2].map(|()| server.client());
    assert_eq!([slow.run("SET key value"), other.run("CONFIG SET maxmemory 30mb")], ["OK", "OK"]);
    slow.send(r#"EVAL "redis.call('GET', KEYS[1]) while true do end" 1 key"#);
    wait_until("it is refused", || other.run("SCAN 0").to_string().starts_with("-BUSY"));
    // The request itself takes the server over its limit, and the only key is the script's.
    assert!(other.call(&["SET", "other", &"x".repeat(32 << 20)]).to_string().starts_with("-BUSY"));
    assert_eq!(other.run("SCRIPT KILL"), "OK");
}

#[test]
fn whoever_hears_of_a_new_key_finds_it_counted() {
    let server = redshank(&["--threads", "4", "--notify-keyspace-events", "KA"]);
    let [mut writer, mut listener] = [(); 2].map(|()| server.client());
    listener.pipeline(["HELLO 3", "SUBSCRIBE __keyspace@0__:first"]);
    writer
        .pipeline(["MULTI".into(), "SET first 1".into()].into_iter().chain((0..5000).map(|n| format!("SET last {n}"))));
    writer.send("EXEC");
    assert_eq!(listener.read().items()[2], "set");
    assert_eq!(listener.run("DBSIZE"), "2");
}
