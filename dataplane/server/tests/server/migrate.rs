//! MIGRATE, between servers that are in no cluster.

use std::{net::TcpListener, thread};

use crate::harness::{Program, Server, redshank, wait_until};

fn to(target: &Server, rest: &str) -> String {
    format!("MIGRATE 127.0.0.1 {} {rest}", target.port)
}

#[test]
fn keys_of_every_type_go_to_valkey_and_come_back() {
    let Some(valkey) = Program::valkey().map(|valkey| valkey.start(&[])) else { return };
    let server = redshank(&[]);
    let writes = ["SET s 1 EX 9000", "RPUSH l a b", "SADD e a", "ZADD z 1.5 a", "HSET h a 1", "XADD x 1-1 a b"];
    let reads = ["GET s", "LRANGE l 0 -1", "SMEMBERS e", "ZSCORE z a", "HGETALL h", "XRANGE x - +"];
    server.client().pipeline(writes);
    let before = server.client().pipeline(reads);
    assert_eq!(server.run(&to(&valkey, r#""" 0 60000 KEYS s l e z h x absent s"#)), "OK");
    assert_eq!((server.run("DBSIZE").int(), valkey.client().pipeline(reads)), (0, before.clone()));
    assert_eq!(valkey.run(&to(&server, r#""" 0 60000 KEYS s l e z h x"#)), "OK");
    assert_eq!(server.client().pipeline(reads), before);
    assert!((8000..=9000).contains(&server.run("TTL s").int()));
}

#[test]
fn only_the_keys_that_the_target_took_are_deleted_and_logged() {
    let (mut source, target) = (redshank(&["--appendonly", "yes"]), redshank(&["--requirepass", "secret"]));
    let (mut from, mut there) = (source.client(), target.client());
    from.run("MSET a 1 b 2 c 3");
    there.pipeline(["AUTH secret", "SELECT 3", "SET b theirs"]);
    let refused = |reply: crate::harness::Value, code: &str| {
        assert!(reply.to_string().starts_with(&format!("-ERR Target instance replied with error: {code}")), "{reply}");
    };
    refused(from.run(&to(&target, "a 3 60000")), "NOAUTH");
    refused(from.run(&to(&target, "a 99 60000 AUTH secret")), "ERR DB index");
    refused(from.run(&to(&target, r#""" 3 60000 AUTH2 default secret KEYS a b"#)), "BUSYKEY");
    assert_eq!(from.run(&to(&target, "a 3 60000")), "NOKEY");
    assert_eq!(from.run(&to(&target, "c 3 60000 COPY AUTH secret")), "OK");
    assert_eq!(there.run("MGET a b c"), "[1, theirs, 3]");
    assert_eq!(there.pipeline(["SELECT 0", "DBSIZE"])[1], "0");

    // The connection that is kept has been closed meanwhile.
    there.run("CLIENT KILL TYPE normal");
    wait_until("it is closed", || there.info("connected_clients") == "1");
    let moved = from.pipeline(["MULTI", &to(&target, "b 3 60000 REPLACE AUTH secret"), "EXEC"]);
    assert_eq!(moved[2], "[OK]");
    source.kill();
    source.start();
    assert_eq!(source.run("MGET a b c"), "[nil, nil, 3]");
}

#[test]
fn a_target_that_does_not_answer_costs_no_key() {
    let (source, silent) = (redshank(&[]), TcpListener::bind("127.0.0.1:0").unwrap());
    source.run("SET a 1");
    let reply = source.run(&format!("MIGRATE 127.0.0.1 {} a 0 50", silent.local_addr().unwrap().port()));
    assert!(reply.to_string().starts_with("-IOERR"), "{reply}");
    assert_eq!(source.run("GET a"), "1");
}

#[test]
fn no_write_falls_between_a_dump_and_its_deletion() {
    const INCREMENTS: i64 = 3000;
    let (source, target) = (redshank(&[]), redshank(&[]));
    let (mut mover, mut collector, mut writer) = (source.client(), target.client(), source.client());
    let writing = thread::spawn(move || (0..INCREMENTS).for_each(|_| _ = writer.run("INCR n").int()));
    let (mut total, mut is_last) = (0, false);
    while !is_last {
        is_last = writing.is_finished();
        if mover.run(&to(&target, "n 0 60000")) == "OK" {
            total += collector.run("GETDEL n").int();
        }
    }
    assert_eq!(total, INCREMENTS);
}
