//! Defragmentation gives memory back, and changes no data.

use crate::harness::{Client, redshank, wait_until};

const KEYS: usize = 60_000;
/// One key in this many stays, which pins every page. It has no factor in common with the count of types.
const SURVIVORS: usize = 11;

fn write(key: usize) -> String {
    let value = format!("{key:0800}");
    match key % 8 {
        0 => format!("SET {key} {value} EX 100000"),
        1 => format!("SET {key} {value}{value}"),
        2 => format!("HSET {key} field {value}"),
        3 => format!("SADD {key} x{value}"),
        4 => format!("ZADD {key} 1 {value}"),
        5 => format!("RPUSH {key} {value}"),
        6 => format!("ARSET {key} {key} {value}"),
        _ => format!("SADD {key} {key} 1 2 3"),
    }
}

fn number(client: &mut Client, field: &str) -> usize {
    client.info(field).parse().unwrap()
}

#[test]
#[cfg_attr(not(target_os = "linux"), ignore = "resident memory is measured only on Linux")]
fn pages_that_a_few_keys_pin_are_given_back() {
    let server = redshank(&["--activedefrag", "no", "--threads", "2", "--enable-debug-command", "yes"]);
    // The second worker owns the pages, and the first moves the keys.
    let (_first, mut client) = (server.client(), server.client());
    client.run("CONFIG SET hash-max-listpack-value 1000 set-max-listpack-value 1000 zset-max-listpack-value 1000");
    client.run("CONFIG SET active-defrag-ignore-bytes 1mb active-defrag-cycle-max 90");
    let keys = Vec::from_iter(0..KEYS);
    for batch in keys.chunks(100) {
        assert!(client.pipeline(batch.iter().copied().map(write)).iter().all(|reply| !reply.is_error()));
    }
    for batch in keys.chunks(100) {
        client.pipeline(batch.iter().filter(|key| *key % SURVIVORS != 0).map(|key| format!("DEL {key}")));
    }
    client.run("MEMORY PURGE");
    let (digest, pinned) = (client.run("DEBUG DIGEST").to_string(), number(&mut client, "used_memory_rss"));
    assert_eq!((digest.len() >= 40, number(&mut client, "active_defrag_hits")), (true, 0));

    client.run("CONFIG SET activedefrag yes");
    wait_until("the memory is back", || number(&mut client, "used_memory_rss") + (25 << 20) < pinned);
    assert!(number(&mut client, "active_defrag_hits") > 0);
    assert_eq!(client.run("DEBUG DIGEST").to_string(), digest);
}
