//! The same requests go to a cluster of ours and to one of Valkey's, and must get the same replies.

use std::thread;

use super::{Shards, fill};
use crate::harness::{Program, wait_until};

/// Each line is a connection and a request. Connections 0 to 2 go to those nodes, and 3 to 5 go to them again.
/// `b` is in slot 3300 and `f` in 3168, which are node 0's, and `a` is in 15495, which is node 1's.
/// `send` leaves the reply to a later `read`, and `until` repeats a request until its reply has a word.
const SCRIPT: &str = r##"
0 CLUSTER KEYSLOT "x{b}y"
0 MSET b 1 {b}2 2
0 GET a
0 MGET b f
0 MGET b a
0 CLUSTER COUNTKEYSINSLOT 3300
0 CLUSTER COUNTKEYSINSLOT 16384
0 CLUSTER GETKEYSINSLOT 3300 0
0 CLUSTER GETKEYSINSLOT 3300 -1
0 CLUSTER SLOT-STATS SLOTSRANGE 3299 3300
0 CLUSTER SLOT-STATS SLOTSRANGE 8191 8192
0 CLUSTER SLOT-STATS SLOTSRANGE 2 1
0 CLUSTER SLOT-STATS ORDERBY key-count LIMIT 2
0 CLUSTER SLOT-STATS ORDERBY key-count LIMIT 2 ASC
0 CLUSTER SLOT-STATS ORDERBY cpu-usec
0 SELECT 4
0 SWAPDB 0 1
0 COPY b {b}3 DB 1
0 MOVE {b}2 1
0 SELECT 1
0 CLUSTER COUNTKEYSINSLOT 3300
0 MOVE {b}2 0
0 SELECT 0
0 SORT {b}l BY x*
0 SORT {b}l BY {b}* GET # GET {b}x*->y
0 SORT {b}l BY nosort GET *{b}
0 SORT {b}l STORE f
0 MULTI
0 GET b
0 GET f
0 EXEC
0 MULTI
0 GET a
0 EXEC
0 WATCH a
0 EVAL "return redis.call('get', 'f')" 1 b
0 EVAL "return 1" 1 a
0 EVAL "return 1" 2 b f
0 EVAL "return redis.pcall('get', 'a')" 0
0 EVAL "return redis.pcall('mget', 'b', 'f')" 0
0 EVAL "#!lua\nreturn redis.pcall('get', 'f')" 1 b
0 EVAL "#!lua flags=no-cluster\nreturn 1" 0
0 SPUBLISH a x
0 SSUBSCRIBE b f
0 WAIT 1 0

2 GET b
2 READONLY
2 GET b
2 EVAL_RO "return redis.call('get', 'b')" 1 b
2 EVAL "return redis.call('get', 'b')" 1 b
2 SET b 2
2 GET a
2 MULTI
2 GET b
2 EXEC
2 SPUBLISH b x
2 FLUSHALL
2 READWRITE
2 GET b

0 CONFIG SET maxmemory 1
0 SET a 1
0 SET b 1
0 CONFIG SET maxmemory 0

3 MULTI
3 GET b
1 CLUSTER SETSLOT 3300 IMPORTING ID0
0 CLUSTER SETSLOT 3300 MIGRATING ID1
0 MGET b {b}2
0 GET {b}none
0 SET {b}none 1
0 MGET b {b}none
0 MOVE b 1
0 COPY b {b}2 DB 1
0 COPY b {b}2 DB 0
0 SPUBLISH b x
0 MIGRATE 127.0.0.1 PORT1 {b}none 0 60000
0 MIGRATE 127.0.0.1 PORT1 b 0 60000
3 EXEC
0 GET b
0 EVAL "return 1" 1 b
0 EVAL "return redis.pcall('get', 'b')" 1 {b}2
1 GET b
1 ASKING
1 GET b
1 GET b
1 ASKING
1 MGET b {b}2
1 ASKING
1 MGET {b}2 {b}2
1 ASKING
1 NOSUCHCOMMAND
1 GET b
1 ASKING
1 MULTI
1 GET b
1 INCR b
1 EXEC
1 GET b
1 ASKING
1 EVAL "return redis.call('get', 'b')" 1 b
0 MIGRATE 127.0.0.1 PORT1 "" 0 60000 KEYS {b}2
0 SELECT 1
0 MIGRATE 127.0.0.1 PORT1 {b}3 1 60000
0 SELECT 0
1 CLUSTER SETSLOT 3300 NODE ID1
0 until MOVED GET b
1 MGET b {b}2

3 send BLPOP f 0
0 until blocked_clients:1 INFO clients
5 SSUBSCRIBE f
5 SSUBSCRIBE {bar}
1 CLUSTER SETSLOT 3168 IMPORTING ID0
1 CLUSTER SETSLOT 3168 NODE ID1
3 read
5 read
2 PUBSUB SHARDCHANNELS
5 SUNSUBSCRIBE
5 PING

1 CLUSTER FLUSHSLOT 3300
1 DBSIZE
1 CLUSTER DELSLOTS 15495
1 until cluster_state:fail CLUSTER INFO
1 GET a
1 GET b
1 SPUBLISH b x
1 DBSIZE
1 CONFIG SET cluster-allow-reads-when-down yes cluster-allow-pubsubshard-when-down no
1 until nil GET b
1 SET b 1
1 SPUBLISH b x
"##;

fn transcript(program: &Program) -> Vec<String> {
    let shards = Shards::form(program, &["0 8191", "8192 16383", "of 0"], &[]);
    let mut clients: Vec<_> = shards.nodes.iter().cycle().take(6).map(|node| node.client()).collect();
    let names = (0..3).flat_map(|index| {
        [
            (format!("ID{index}"), shards.ids[index].clone()),
            (format!("PORT{index}"), shards.nodes[index].port.to_string()),
        ]
    });
    let names: Vec<_> = names.collect();
    let mut run = |line: &str| {
        let request = names.iter().fold(line[2..].to_owned(), |text, (name, value)| text.replace(name, value));
        let client = &mut clients[line[..1].parse::<usize>().unwrap()];
        let reply = match request.split_once(' ').unwrap_or((&request, "")) {
            ("send", rest) => {
                client.send(rest);
                String::new()
            }
            ("read", _) => client.read().to_string(),
            ("until", rest) => {
                let (word, rest) = rest.split_once(' ').unwrap();
                wait_until(line, || client.run(rest).to_string().contains(word));
                String::new()
            }
            _ => client.run(&request).to_string(),
        };
        let reply =
            names.iter().fold(reply, |text, (name, value)| text.replace(&format!(":{value}"), &format!(":{name}")));
        format!("{line} => {reply}")
    };
    SCRIPT.lines().filter(|line| !line.is_empty()).map(&mut run).collect()
}

#[test]
fn requests_are_routed_as_in_valkey() {
    let Some(valkey) = Program::valkey() else { return };
    let theirs = thread::spawn(move || transcript(&valkey));
    let (ours, theirs) = (transcript(&Program::redshank()), theirs.join().unwrap());
    let differences: Vec<_> = ours.iter().zip(&theirs).filter(|(ours, theirs)| ours != theirs).collect();
    assert!(differences.is_empty(), "{differences:#?}");
}

#[test]
fn a_script_with_a_shebang_is_bound_to_its_first_slot_unless_its_flag_says_otherwise() {
    let shards = Shards::ours(&["0 16383"], &[]);
    let run = |flags: &str, second: &str| {
        let script = format!("#!lua flags={flags}\nredis.call('incr', 'b') return redis.call('incr', '{second}')");
        shards.nodes[0].client().call(&["EVAL", &script, "0"])
    };
    assert_eq!([run("", "{b}2"), run("allow-cross-slot-keys", "f")], ["1"; 2]);
    assert!(run("", "f").to_string().contains("non local key"));
}

#[test]
fn a_crowded_slot_is_measured_scanned_and_evicted_in_proportion() {
    let shards = Shards::ours(&["0 16383"], &["--cluster-slot-stats-enabled", "yes"]);
    let (node, mut client) = (&shards.nodes[0], shards.nodes[0].client());
    fill(node, "{b}", 20_000);
    fill(node, "spread", 1000);
    let weights = client.run("CLUSTER SLOT-MEMORY 3300 3301");
    let [crowded, other] = [0, 1].map(|row| weights.items()[row].items()[1].int());
    assert!((2_200_000..4_000_000).contains(&crowded) && other < 2000, "{weights}");
    let busiest = client.run("CLUSTER SLOT-STATS ORDERBY network-bytes-in LIMIT 1").to_string();
    assert!(
        busiest.starts_with("[[3300, [key-count, 2000") && busiest.contains("network-bytes-out, 1000"),
        "{busiest}"
    );

    let (mut cursor, mut listed) = (None, 0);
    while cursor != Some(0) {
        let step = client.run(&format!("SCAN {} COUNT 300", cursor.unwrap_or(0)));
        (cursor, listed) = (Some(step.items()[0].int()), listed + step.items()[1].items().len());
    }
    assert_eq!(listed, 21_000);

    let limit = client.info("used_memory").parse::<i64>().unwrap() - crowded / 4;
    client.run(&format!("CONFIG SET maxmemory-policy allkeys-random maxmemory {limit}"));
    wait_until("keys are evicted", || client.run("DBSIZE").int() < 18_000);
    let spared = client.run("KEYS spread*").items().len();
    assert!(spared > 500, "only {spared} of the keys in other slots are left");
}
