//! Streams: lags, claims that wait, records that lapse, and the limits.

use std::fs;

use crate::harness::{Client, Server, Value, redshank, wait_until};

fn field(map: &Value, name: &str) -> Option<Value> {
    map.items().chunks(2).find(|pair| pair[0] == name).map(|pair| pair[1].clone())
}

fn stream_info(server: &Server, key: &str, name: &str) -> String {
    field(&server.run(&format!("XINFO STREAM {key}")), name).map_or("absent".into(), |value| value.to_string())
}

fn lag(client: &mut Client) -> Value {
    field(&client.run("XINFO GROUPS s").items()[0], "lag").unwrap()
}

fn saved_version(server: &Server) -> String {
    assert_eq!(server.run("SAVE"), "OK");
    String::from_utf8_lossy(&fs::read(server.path("dump.rdb")).unwrap()[..9]).into()
}

fn replica_of(primary: &Server, options: &[&str]) -> Server {
    primary.run("CONFIG SET repl-diskless-sync-delay 0");
    let replica = redshank(&[options, &["--replicaof", "127.0.0.1", &primary.port.to_string()]].concat());
    replica.wait_for_info("master_link_status", "up");
    replica
}

#[test]
fn entries_that_were_trimmed_unread_are_no_lag() {
    let server = redshank(&[]);
    let mut client = server.client();
    client.pipeline((1..=5).map(|id| format!("XADD s {id} f v")));
    client.pipeline(["XGROUP CREATE s g 0", "XREADGROUP GROUP g c COUNT 1 STREAMS s >", "XTRIM s MAXLEN 1"]);
    assert_eq!(lag(&mut client), "1");
}

#[test]
fn a_lag_is_what_is_left_to_read() {
    let server = redshank(&["--stream-node-max-entries", "3"]);
    let (mut client, mut rng, mut known) = (server.client(), fastrand::Rng::with_seed(1), 0);
    for _ in 0..100 {
        client.pipeline(["DEL s", "XGROUP CREATE s g 0 MKSTREAM"]);
        let mut history = Vec::new();
        for step in 1..40 {
            let (id, count) = (rng.u32(..=step), rng.u32(..8));
            history.push(match rng.u8(..24) {
                0 => format!("XDEL s {id}"),
                1 => format!("XTRIM s MAXLEN {count}"),
                2 => format!("XTRIM s MINID {id} DELREF"),
                3 => format!("XTRIM s MAXLEN {count} ACKED"),
                4 => format!("XGROUP SETID s g {id}"),
                5 => format!("XGROUP SETID s g {id} ENTRIESREAD {count}"),
                6 => format!("XSETID s {step} ENTRIESADDED {}", step + count),
                7 => format!("XCLAIM s g c 0 {id} LASTID {id}"),
                8 => format!("XACK s g {id} {count}"),
                9..13 => format!("XREADGROUP GROUP g c COUNT {} STREAMS s >", count / 3 + 1),
                _ => format!("XADD s {step} f v"),
            });
            let read = [history.last().unwrap(), "COPY s copy REPLACE", "XREADGROUP GROUP g c STREAMS copy >"];
            let (reply, lag) = (client.pipeline(read).remove(2), lag(&mut client));
            if !lag.is_null() {
                let left = if reply.is_null() { 0 } else { reply.items()[0].items()[1].items().len() };
                assert_eq!(lag.int(), left as i64, "after {history:?}");
                known += 1;
            }
        }
    }
    assert!(known > 2000, "{known} lags were given");
}

#[test]
fn a_waiting_reader_claims_an_entry_that_is_released_or_becomes_idle() {
    let server = redshank(&["--threads", "4"]);
    let (mut worker, mut waiter) = (server.client(), server.client());
    worker.pipeline(["XGROUP CREATE other g 0 MKSTREAM", "XGROUP CREATE s g 0 MKSTREAM", "XADD s 1 f v"]);
    worker.run("XREADGROUP GROUP g first STREAMS s >");
    let claimed = |reply: Value| reply.items()[0].items()[1].items()[0].items().to_vec();
    for (change, count) in [("XNACK s g FAIL IDS 1 1", "1"), ("XCLAIM s g first 0 1 IDLE 999999900", "3")] {
        waiter.send("XREADGROUP GROUP g second BLOCK 0 CLAIM 1000000000 STREAMS other s > >");
        server.wait_for_info("blocked_clients", "1");
        assert!(!worker.run(change).is_error());
        let entry = claimed(waiter.read());
        assert_eq!([entry[0].to_string(), entry[3].to_string()], ["1-0", count]);
        assert!(entry[2].int() >= 1_000_000_000);
    }
    assert!(claimed(waiter.run("XREADGROUP GROUP g third BLOCK 0 CLAIM 150 STREAMS s >"))[2].int() >= 150);
    assert_eq!(worker.run("XPENDING s g"), "[1, 1-0, 1-0, [[third, 1]]]");
}

#[test]
fn a_message_is_new_again_once_its_record_has_lapsed() {
    let primary = redshank(&["--stream-idmp-duration", "1"]);
    let replica = replica_of(&primary, &[]);
    let add = || primary.run("XADD s IDMP p m * f v").to_string();
    let (first, mut second) = (add(), String::new());
    wait_until("the record has lapsed", || {
        second = add();
        second != first
    });
    let millis = |id: &str| id.split('-').next().unwrap().parse::<u64>().unwrap();
    assert!(millis(&second) >= millis(&first) + 1000);
    wait_until("the replica has both entries", || replica.run("XLEN s") == "2");
    assert_eq!(stream_info(&replica, "s", "idmp-duration"), "1");
}

#[test]
fn lapsed_records_leave_an_idle_stream_and_its_replica() {
    let primary = redshank(&[]);
    let (replica, mut client) = (replica_of(&primary, &[]), primary.client());
    let now = client.run("TIME").items()[0].int();
    let entry = client.run(&format!("XADD s {} f v", (now - 99) * 1000));
    client.pipeline((0..1000).map(|producer| format!("XIDMPRECORD s {producer} m {entry}")));
    assert_eq!(client.run("WAIT 1 0"), "1");
    for server in [&primary, &replica] {
        wait_until("the records are freed", || server.run("MEMORY USAGE s").int() < 2000);
        assert_eq!([stream_info(server, "s", "iids-added"), stream_info(server, "s", "iids-tracked")], ["1000", "0"]);
        wait_until("the last has been swept too", || saved_version(server) == "REDIS0010");
    }
}

#[test]
fn a_new_stream_takes_the_settings_of_the_primary() {
    let primary = redshank(&[]);
    let replica = replica_of(&primary, &["--stream-idmp-maxsize", "7"]);
    let writes = ["XADD old 1 f v", "CONFIG SET stream-idmp-maxsize 2", "XADD old 2 f v", "XADD added 1 f v"];
    primary.client().pipeline(writes.into_iter().chain(["XGROUP CREATE made g 0 MKSTREAM", "WAIT 1 0"]));
    for server in [&primary, &replica] {
        assert_eq!(["old", "added", "made"].map(|key| stream_info(server, key, "idmp-maxsize")), ["absent", "2", "2"]);
    }
}

#[test]
fn only_the_new_state_takes_a_newer_file_and_it_survives_a_copy_and_a_restart() {
    let mut server = redshank(&["--enable-debug-command", "yes"]);
    server.client().pipeline([
        "XADD s 1 f v",
        "XADD s 2 f v",
        "XGROUP CREATE s g 0",
        "XREADGROUP GROUP g c STREAMS s >",
    ]);
    let digest = |server: &Server| server.run("DEBUG DIGEST FULL").to_string();
    for (change, undo) in [
        ("XNACK s g FAIL IDS 2 2 1", "XACK s g 1 2"),
        ("XNACK s g FAIL IDS 1 1 FORCE", "XGROUP DESTROY s g"),
        ("XCFGSET s IDMP-MAXSIZE 5", "XCFGSET s IDMP-MAXSIZE 100"),
        ("XADD s IDMPAUTO p * f v", "DEL s"),
    ] {
        let before = digest(&server);
        assert_eq!(saved_version(&server), "REDIS0010");
        server.client().pipeline([change, "COPY s copy", "RENAME copy s"]);
        let after = digest(&server);
        assert_ne!(after, before);
        assert_eq!(saved_version(&server), "REDIS0014", "after {change}");
        server.kill();
        server.start();
        assert_eq!(digest(&server), after);
        assert!(!server.run(undo).is_error());
    }
}

#[test]
fn counts_and_ids_past_their_limits_are_refused() {
    let server = redshank(&[]);
    let (mut client, most, long) = (server.client(), i64::MAX, "x".repeat(64 * 1024));
    client.pipeline(["XADD s 1 f v", "XGROUP CREATE s g 0"]);
    for (request, error) in [
        (format!("XDELEX s IDS {most} 1"), "must match the number of arguments"),
        (format!("XACKDEL missing g IDS {most} 1"), "must match the number of arguments"),
        (format!("XNACK s g FAIL IDS {} 1", i32::MAX), "doesn't match numids"),
        (format!("XCFGSET s IDMP-MAXSIZE {most}"), "between 1 and 10000"),
        (format!("XCFGSET s IDMP-DURATION {most}"), "between 1 and 86400"),
        (format!("XADD s IDMP p {long}x * f v"), "can have 65536 bytes"),
        (format!("XADD s IDMPAUTO {long}x * f v"), "can have 65536 bytes"),
        (format!("XIDMPRECORD s {long}x m 1"), "can have 65536 bytes"),
    ] {
        let reply = client.call(&request.split(' ').collect::<Vec<_>>()).to_string();
        assert!(reply.starts_with("-ERR") && reply.contains(error), "{request:.40} gives {reply}");
    }
    assert!(!client.call(&["XADD", "s", "IDMP", &long, &long, "*", "f", "v"]).is_error());
    assert!(client.run("MEMORY USAGE s").int() > 2 * long.len() as i64);
    let read = client.run(&format!("XREADGROUP GROUP g c COUNT {most} CLAIM {most} STREAMS s >"));
    assert_eq!(read.items()[0].items()[1].items().len(), 2);
}

#[test]
fn a_stream_with_too_many_producers_takes_only_those_that_it_knows() {
    let server = redshank(&["--stream-idmp-duration", "86400", "--stream-idmp-max-producers", "2"]);
    let add = |producer: &str| server.run(&format!("XADD s IDMP {producer} * f v"));
    assert!(!add("a 1").is_error() && !add("b 1").is_error());
    assert!(add("c 1").to_string().contains("stream-idmp-max-producers"));
    assert!(!add("a 2").is_error());
    assert_eq!(server.run("XLEN s"), "3");
}

#[test]
fn a_wait_after_a_duplicate_covers_the_original() {
    let primary = redshank(&["--appendonly", "yes"]);
    let replica = replica_of(&primary, &["--appendonly", "yes"]);
    primary.client().pipeline(["SET k v", "WAIT 1 0"]);
    replica.freeze();
    let (id, mut client) = (primary.run("XADD s IDMP p m * f v"), primary.client());
    assert_eq!(client.run("XADD s IDMP p m * f v"), id);
    assert_eq!(client.run("WAIT 1 1"), "0");
    replica.signal(nix::sys::signal::Signal::SIGCONT);
    assert_eq!(client.run("WAITAOF 1 1 0"), "[1, 1]");
    replica.run("REPLICAOF NO ONE");
    assert_eq!(replica.run("XADD s IDMP p m * f v"), id);
}

#[test]
fn a_waiting_reader_claims_only_while_writes_are_taken() {
    let server = redshank(&["--hz", "100", "--import-mode", "yes"]);
    let (mut client, mut waiter) = (server.client(), server.client());
    client.pipeline(["XGROUP CREATE other g 0 MKSTREAM", "XGROUP CREATE s g 0 MKSTREAM", "XADD s 1 f v"]);
    client.run("XREADGROUP GROUP g first STREAMS s >");
    waiter.send("XREADGROUP GROUP g second BLOCK 0 CLAIM 1000000 STREAMS other s > >");
    server.wait_for_info("blocked_clients", "1");
    client.pipeline(["MULTI", "XCLAIM s g first 0 1 IDLE 999700", "CONFIG SET min-replicas-to-write 1", "EXEC"]);
    wait_until("the entry has been idle for some ticks", || {
        let pending = client.run("XPENDING s g - + 1").items()[0].items().to_vec();
        assert_eq!(pending[1], "first");
        pending[2].int() > 1_000_300
    });
    client.run("CONFIG SET min-replicas-to-write 0");
    assert_eq!(waiter.read().items()[0].items()[0], "s");
}

#[test]
fn a_restored_delivery_that_no_request_could_name_is_claimed_alike_on_a_replica() {
    let options = ["--enable-debug-command", "yes"];
    let primary = redshank(&[&options[..], &["--rdbcompression", "no"]].concat());
    let (replica, mut client) = (replica_of(&primary, &options), primary.client());
    let claim = format!("XCLAIM s g c 0 1 FORCE RETRYCOUNT {}", i64::MAX);
    client.pipeline(["XADD s 1 f v", "XGROUP CREATE s g 0", claim.as_str()]);
    let mut payload = client.run("DUMP s").bytes().to_vec();
    let count = payload.windows(8).position(|bytes| bytes == i64::MAX.to_be_bytes()).unwrap();
    payload[count] = 0xff;
    for server in [&primary, &replica] {
        assert_eq!(server.run("DEBUG SET-SKIP-CHECKSUM-VALIDATION 1"), "OK");
    }
    assert_eq!(client.call(&[&b"RESTORE"[..], b"s", b"0", &payload, b"REPLACE"]), "OK");
    client.pipeline(["XCLAIM s g other 0 1 JUSTID", "WAIT 1 0"]);
    assert_eq!(replica.run("XPENDING s g"), "[1, 1-0, 1-0, [[other, 1]]]");
    assert_eq!(replica.run("DEBUG DIGEST FULL"), primary.run("DEBUG DIGEST FULL"));
}
