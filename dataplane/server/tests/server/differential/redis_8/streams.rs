//! Streams' reference policies, released entries and idempotent producers.

use std::fs::File;

use redshank_formats::{Preamble, WriteOptions, write_snapshot};

use super::{
    super::{
        Findings, Generator, REQUESTS_IN_ROUND, Request, compare_all, leeway, primary::Primary, seeds,
        vocabulary::Argument,
    },
    Family, compare_with_redis,
};
use crate::harness::{Program, Server, Value, copy_folder, encode, redshank, wait_until};

/// The last id of an `<ahead>` stream is far in the future, so `*` gives the same id everywhere, and no record lapses.
pub const FAMILY: Family = Family {
    forms: &[
        (3, "xackdel <stream> <group> [<references>] IDS (<id>)#"),
        (3, "xadd <stream> [<references>] (MAXLEN [= | ~] <count> | MINID [= | ~] <id>) <new-id> <member> <member>"),
        (
            6,
            "xadd <ahead> NOMKSTREAM (IDMP <producer> <message> | IDMPAUTO <producer>) [MAXLEN <count> [<references>]] * (<part> <part>)+",
        ),
        (1, "xcfgset <ahead> [IDMP-DURATION <idmp-duration>] [IDMP-MAXSIZE <idmp-size>]"),
        (1, "xcfgset <stream> IDMP-MAXSIZE <idmp-size>"),
        (3, "xdelex <stream> ([<references>] IDS (<id>)# | IDS (<id>)# <references>)"),
        (2, "xidmprecord <ahead> <producer> <message> <ahead-id>"),
        (6, "xnack <stream> <group> (SILENT | FAIL | FATAL) IDS (<id>)# [RETRYCOUNT <index>] [FORCE]"),
        (
            4,
            "xreadgroup GROUP <group> <consumer> [COUNT <count>] [BLOCK <millis-timeout>] CLAIM <claim-idle> [NOACK] STREAMS (<stream>)+ (> | > | > | 0)=",
        ),
        (2, "xtrim <stream> (MAXLEN [= | ~] <count> | MINID [= | ~] <id>) [LIMIT <count>] <references>"),
    ],
    builders: &[
        (1, "set <string> v"),
        (2, "xack <stream> <group> (<id>)+"),
        (16, "xadd <stream> <new-id> <member> <member>"),
        (2, "xadd <ahead> 9999999999999-* f v"),
        (1, "xautoclaim <stream> <group> <consumer> <claim-idle> - [COUNT <count>] [JUSTID]"),
        (1, "xclaim <stream> <group> <consumer> <claim-idle> (<id>)+ [FORCE] [JUSTID]"),
        (1, "xdel <stream> <id>"),
        (3, "xgroup create <stream> <group> ($ | 0) MKSTREAM"),
        (1, "xgroup (delconsumer <stream> <group> <consumer> | destroy <stream> <group>)"),
        (2, "xinfo stream (<stream> | <ahead>) [FULL]"),
        (2, "xpending <stream> <group> [[IDLE <claim-idle>] - + 20 [<consumer>]]"),
        (5, "xreadgroup GROUP <group> <consumer> [COUNT <count>] STREAMS <stream> (> | > | > | 0)"),
    ],
    choices: &[
        ("ahead", "y1 y1 y1 y2"),
        ("ahead-id", "9999999999999 9999999999999-1 9999999999999-2 9999999999999-5 9999999999999-9 1"),
        ("claim-idle", "0 0 0 500000000 500000000 500000000 -1"),
        ("idmp-duration", "100 100 100 300 86400 86401 0"),
        ("idmp-size", "100 100 1 2 3 10000 10001 0"),
        ("message", "m n o p 7 7 _"),
        ("part", "a a a 1 _"),
        ("producer", "ann ann ann bob 12 _"),
        ("references", "KEEPREF DELREF DELREF ACKED ACKED acked"),
    ],
    is_excluded,
    agree,
};

fn is_excluded(request: &Request, arguments: &[Argument]) -> bool {
    let is_ahead = arguments.get(1).is_some_and(|key| key.class == "ahead");
    let mut pairs = arguments.windows(2).zip(1..);
    match &*request.word(0) {
        // The id would come from the clock.
        "xadd" if request.has("*") && arguments.iter().any(|it| matches!(it.class, "ahead" | "producer")) => {
            !is_ahead || request.word(2) != "nomkstream"
        }
        // Redis removes a record that has lapsed only at its next tick.
        "xidmprecord" => !is_ahead,
        "xreadgroup" => pairs.any(|(pair, at)| {
            request.word(at - 1) == "claim" && pair[1].class != "claim-idle" && request.word(at).parse::<u32>().is_ok()
        }),
        // Redis 8 lowers the entries that a group has read to those that were added, and Valkey does not.
        "xgroup" => request.has("entriesread"),
        "xsetid" => request.has("entriesadded"),
        _ => false,
    }
}

fn agree(request: &Request, ours: &Value, theirs: &Value) -> bool {
    let normalise = match &*request.word(0) {
        _ if ours.is_error() => return ours.to_string() == theirs.to_string().replace("Redis command", "command"),
        "xreadgroup" if request.has("claim") => drop_idle_times,
        "xinfo" if [ours, theirs].iter().any(|it| it.to_string().contains("idmp-duration")) => drop_optional_fields,
        _ => return false,
    };
    let [ours, theirs] = [ours, theirs].map(|value| {
        let mut value = value.clone();
        normalise(&mut value);
        value
    });
    leeway::agree_with_valkey(request, &ours, &theirs)
}

fn drop_idle_times(value: &mut Value) {
    match value {
        Value::List(_, items) if matches!(items[..], [_, _, Value::Line(b':', _), Value::Line(b':', _)]) => {
            items.remove(2);
        }
        _ => leeway::items(value).iter_mut().for_each(drop_idle_times),
    }
}

/// We leave Redis 8's fields out while they have nothing to say, and the two statistics are each server's own. Redis
/// gives a lag in more cases, and not always the right one.
fn drop_optional_fields(value: &mut Value) {
    let Value::List(_, items) = value else { return };
    let is_optional = |pair: &[Value]| match &*pair[0].to_string() {
        "iids-added" | "iids-duplicates" | "lag" => true,
        "idmp-duration" | "idmp-maxsize" => pair[1] == "100",
        "pids-tracked" | "iids-tracked" | "nacked-count" => pair[1] == "0",
        _ => false,
    };
    *items = items.chunks(2).filter(|pair| !is_optional(pair)).flatten().cloned().collect();
    items.iter_mut().for_each(drop_optional_fields);
}

#[test]
fn the_replies_events_and_data_are_those_of_redis() {
    compare_with_redis(30, &FAMILY, "--stream-node-max-entries 3");
}

#[test]
fn a_snapshot_has_the_released_entries_and_producers_of_its_instant() {
    let (mut primary, digest) = (Primary::new(), Request::of("debug digest full"));
    let mut call = |line: &str| assert!(!primary.call(&Request::of(line)).is_error(), "{line}");
    ["xgroup create x1 one 0 mkstream", "xadd y1 9999999999999-0 f v"].into_iter().for_each(&mut call);
    for index in 0..1500 {
        let id = format!("0-{}", index + 1);
        call(&format!("xadd x1 {id} f {index:0100}"));
        call(&format!("xnack x1 one fail ids 1 {id} force"));
        call(&format!("xadd y1 idmp {} {index} * f {index:0100}", ["ann", "bob", &id][index % 3]));
    }
    let (before, mut generator) = (primary.call(&digest), Generator::of_family(36, &FAMILY));
    let mut snapshot = primary.context().begin_snapshot().unwrap();
    (0..REQUESTS_IN_ROUND).for_each(|_| drop(primary.call(&generator.request())));
    let mut server = Program::redshank().prepare(&[]);
    let file = File::create(server.path("dump.rdb")).unwrap();
    write_snapshot(file, &mut snapshot, &Preamble::default(), WriteOptions::default()).unwrap();
    server.start();
    assert_eq!(server.client().call(&digest.0), before);
}

const LOGGING: &[&str] = &["--appendonly", "yes", "--repl-diskless-sync-delay", "0"];

fn write(server: &Server, seed: u64) {
    let (mut client, mut generator) = (server.client(), Generator::of_family(seed, &FAMILY));
    let requests: Vec<Request> = (0..REQUESTS_IN_ROUND).map(|_| generator.request()).collect();
    client.send_raw(&encode(&requests));
    requests.iter().for_each(|_| drop(client.read()));
}

fn assert_same(seed: u64, servers: [&Server; 2]) {
    let (mut clients, mut findings) = (servers.map(Server::client), Findings::default());
    let outcome = compare_all(&mut |request| {
        let mut replies = clients.each_mut().map(|client| client.call(&request.0));
        replies.iter_mut().for_each(drop_active_times);
        replies
    });
    outcome.unwrap_or_else(|difference| findings.add(seed, &difference, &[]));
    findings.assert_none();
}

/// A copy learns of a consumer only by what it was given.
fn drop_active_times(value: &mut Value) {
    if let Value::List(_, items) = value {
        items.iter().position(|item| *item == "active-time").inspect(|at| drop(items.drain(*at..at + 2)));
        items.iter_mut().for_each(drop_active_times);
    }
}

fn follow(replica: &Server, primary: &Server) {
    assert_eq!(replica.run(&format!("REPLICAOF 127.0.0.1 {}", primary.port)), "OK");
    replica.wait_for_info("master_link_status", "up");
}

/// The first round's data comes by a full sync. With a `witness`, the replica must have what that other replica has.
fn replicate(test: u64, primary: &Server, replica: &Server, witness: Option<&Server>) {
    write(primary, test);
    [replica].into_iter().chain(witness).for_each(|server| follow(server, primary));
    for seed in seeds(test).step_by(4) {
        write(primary, seed);
        wait_until("the replicas have caught up", || {
            let offset = primary.info("master_repl_offset");
            [replica].into_iter().chain(witness).all(|server| server.info("master_repl_offset") == offset)
        });
        assert_same(seed, [replica, witness.unwrap_or(primary)]);
        primary.run("FLUSHALL");
    }
}

#[test]
fn redis_follows_us() {
    let Some(redis) = Program::redis_8() else { return };
    let (ours, theirs) = (redshank(LOGGING), redis.start(&["--stream-node-max-entries", "1"]));
    replicate(33, &ours, &theirs, None);
    assert_eq!(theirs.info("unexpected_error_replies"), "0");
}

/// Where such a trim stops depends on the nodes.
#[test]
fn a_trim_of_acknowledged_entries_ends_where_that_of_redis_does() {
    let Some(redis) = Program::redis_8() else { return };
    let options = ["--stream-node-max-entries", "3"];
    let [ours, theirs] = [redshank(&options), redis.start(&options)].map(|server| {
        let mut client = server.client();
        client.pipeline((1..=12).map(|id| format!("XADD s {id} f v")));
        client.pipeline(["XGROUP CREATE s g 0", "XREADGROUP GROUP g c STREAMS s >", "XACK s g 2 5 8 11"]);
        client.pipeline((6..12).flat_map(|len| ["COPY s t REPLACE".into(), format!("XTRIM t MAXLEN {len} ACKED")]))
    });
    assert_eq!(ours, theirs);
}

/// Redis leaves some changes out of its stream, such as the count of a repeated delivery.
#[test]
fn we_follow_redis_as_its_own_replica_does() {
    let Some(redis) = Program::redis_8() else { return };
    let ours = redshank(&["--stream-idmp-maxsize", "1"]);
    replicate(34, &redis.start(LOGGING), &ours, Some(&redis.start(&[])));
    assert_eq!(ours.info("unexpected_error_replies"), "0");
}

/// Each folder has a base and later writes. Redis can also write its base as commands.
#[test]
fn each_loads_the_others_append_only_files() {
    let Some(redis) = Program::redis_8() else { return };
    let programs = [Program::redshank(), redis];
    for (seed, (writer, has_rdb_base)) in seeds(35).zip([(0, "yes"), (1, "yes"), (1, "no")]) {
        let mut source = programs[writer].start(&[LOGGING, &["--aof-use-rdb-preamble", has_rdb_base]].concat());
        write(&source, seed);
        assert!(!source.run("BGREWRITEAOF").is_error());
        wait_until("the base is written", || {
            ["aof_rewrite_in_progress", "aof_rewrite_scheduled"].iter().all(|field| source.info(field) == "0")
        });
        write(&source, seed + 100);
        source.terminate();
        let copies = programs.each_ref().map(|program| {
            let mut copy = program.prepare(LOGGING);
            copy_folder(&source.path("appendonlydir"), &copy.path("appendonlydir"));
            copy.start();
            copy
        });
        assert_ne!(copies[0].run("DBSIZE"), "0");
        assert_same(seed, copies.each_ref());
    }
}

#[test]
fn a_message_stays_known_when_its_stream_moves_either_way() {
    let Some(redis) = Program::redis_8() else { return };
    let mut clients = [redshank(&[]), redis.start(&[])].map(|server| (server.client(), server));
    let adds = ["XADD s IDMP p 1 * f v".into(), format!("XADD s IDMPAUTO p * a 1 b {} a 1", "long".repeat(200))];
    for _ in 0..2 {
        let [(from, _), (to, _)] = &mut clients;
        from.run("DEL s");
        let ids = from.pipeline(&adds);
        assert_eq!(from.pipeline(&adds), ids);
        assert_eq!(to.call(&[b"RESTORE", &b"s"[..], b"0", from.run("DUMP s").bytes(), b"REPLACE"]), "OK");
        assert_eq!(to.pipeline(&adds), ids);
        let info = to.run("XINFO STREAM s").to_string();
        assert!(info.contains("pids-tracked, 1, iids-tracked, 2, iids-added, 2, iids-duplicates, 4"), "{info}");
        clients.reverse();
    }
}

#[test]
fn redis_as_a_replica_keeps_records_by_our_window_and_not_by_its_settings() {
    let Some(redis) = Program::redis_8() else { return };
    let (ours, theirs) = (redshank(LOGGING), redis.start(&["--stream-idmp-maxsize", "1"]));
    follow(&theirs, &ours);
    let adds = ["XADD s IDMP p 1 MAXLEN 0 * f v", "XADD s IDMP p 2 * f v"];
    let ids = ours.client().pipeline(adds);
    wait_until("the replica has the entries", || theirs.run("XLEN s") == "1");
    assert_eq!(theirs.run("REPLICAOF NO ONE"), "OK");
    assert_eq!(theirs.client().pipeline(adds), ids);
}
