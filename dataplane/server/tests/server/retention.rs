//! What a snapshot retains is no reason to evict.

use crate::harness::{Server, encode, redshank};

const MB: usize = 1 << 20;

/// Bytes that do not compress.
fn noise(len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(1).fill(&mut bytes);
    bytes
}

/// A cache that is just full, with `count` keys from `key0` on that each hold `value`.
fn full_cache(count: usize, value: &[u8]) -> Server {
    let server = redshank(&["--maxmemory-policy", "allkeys-lru"]);
    let mut client = server.client();
    assert_eq!(client.call(&[b"SET", &b"key0"[..], value]), "OK");
    assert!(
        client.pipeline((1..count).map(|number| format!("COPY key0 key{number}"))).iter().all(|reply| *reply == "1")
    );
    let used: usize = client.info("used_memory").parse().unwrap();
    assert_eq!(client.run(&format!("CONFIG SET maxmemory {}", used + MB)), "OK");
    server
}

fn wait_for_save(server: &Server) {
    server.wait_for_info("rdb_bgsave_in_progress", "0");
    assert_eq!(server.info("rdb_last_bgsave_status"), "ok");
}

#[test]
fn a_save_does_not_evict_a_cache_of_large_values() {
    let value = noise(4 * MB);
    let server = full_cache(60, &value);
    let mut client = server.client();
    client.send_raw(&encode([&[&b"BGSAVE"[..]][..], &[b"SET", b"more", &value], &[b"PING"]]));
    assert_eq!([client.read(), client.read(), client.read()], ["Background saving started", "OK", "PONG"]);
    wait_for_save(&server);
    let evicted: usize = server.info("evicted_keys").parse().unwrap();
    assert!((1..=4).contains(&evicted), "{evicted} keys were evicted");
    server.wait_for_info("mem_snapshot_retained", "0");
}

#[test]
fn tables_that_are_flushed_during_a_save_leave_room_for_new_keys() {
    let server = full_cache(1000, &noise(100_000));
    let mut client = server.client();
    let refill = (0..50).map(|number| format!("SETRANGE new{number} 100000 x"));
    let replies = client.pipeline(["BGSAVE".to_owned(), "FLUSHDB ASYNC".to_owned()].into_iter().chain(refill));
    assert!(replies.iter().all(|reply| !reply.is_error()), "{replies:?}");
    wait_for_save(&server);
    assert_eq!([server.run("DBSIZE").to_string(), server.info("evicted_keys")], ["50", "0"]);
}

#[test]
fn the_buffers_for_large_members_are_no_reason_to_evict() {
    let member = noise(4 * MB);
    for head in [&[&b"HSET"[..], b"big"][..], &[b"XADD", b"big", b"*"]] {
        let server = full_cache(100, b"small");
        let mut client = server.client();
        assert_eq!(client.run("CONFIG SET maxmemory 0"), "OK");
        for name in [b"a", b"b", b"c"] {
            assert!(!client.call(&[head, &[name, &member]].concat()).is_error());
        }
        let used: usize = client.info("used_memory").parse().unwrap();
        client.pipeline([&format!("CONFIG SET maxmemory {}", used + MB), "BGSAVE"]);
        while client.info("rdb_bgsave_in_progress") == "1" {
            assert_eq!(client.run("SET key0 small"), "OK");
        }
        assert_eq!(server.info("evicted_keys"), "0");
    }
}
