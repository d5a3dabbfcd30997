//! Redis 8 takes what this server saves and sends.

use std::fs;

use crate::harness::{Program, Server, redshank, wait_until};

const WRITES: [&str; 8] = [
    "APPEND string text",
    "SET temporary v PXAT 99999999999999",
    "RPUSH list a 1",
    "SADD set a 1",
    "ZINCRBY zset 0.5 a",
    "HINCRBY hash a 1",
    "XADD stream * f v",
    "PFADD count a b",
];
const READS: [&str; 8] = [
    "GET string",
    "PEXPIRETIME temporary",
    "LRANGE list 0 -1",
    "SORT_RO set ALPHA",
    "ZRANGE zset 0 -1 WITHSCORES",
    "HGETALL hash",
    "XRANGE stream - +",
    "PFCOUNT count",
];

fn contents(server: &Server) -> String {
    format!("{:?}", server.client().pipeline(READS))
}

#[test]
fn it_loads_our_dump() {
    let Some(redis) = Program::redis_8() else { return };
    let (ours, mut theirs) = (redshank(&[]), redis.prepare(&[]));
    ours.client().pipeline(WRITES);
    assert_eq!(ours.run("SAVE"), "OK");
    fs::copy(ours.path("dump.rdb"), theirs.path("dump.rdb")).unwrap();
    theirs.start();
    assert_eq!(contents(&theirs), contents(&ours));
}

#[test]
fn it_follows_us_across_a_cut_link() {
    let Some(redis) = Program::redis_8() else { return };
    let ours = redshank(&["--repl-diskless-sync-delay", "0"]);
    ours.client().pipeline(WRITES);
    let theirs = redis.start(&["--replicaof", "127.0.0.1", &ours.port.to_string()]);
    for _ in 0..2 {
        theirs.wait_for_info("master_link_status", "up");
        ours.client().pipeline(WRITES);
        wait_until("it has the same data", || contents(&theirs) == contents(&ours));
        assert_eq!(theirs.run("CLIENT KILL TYPE master"), "1");
    }
    assert_eq!(ours.info("sync_full"), "1");
}
