//! `maxmemory` and its policies, expiry in the background, and the freeing of large values.

use crate::harness::{Client, Server, redshank, wait_until};

const KEYS: usize = 4000;

fn used(client: &mut Client) -> usize {
    client.info("used_memory").parse().unwrap()
}

fn set_all(client: &mut Client, prefix: &str, options: impl Fn(usize) -> String) {
    for first in (0..KEYS).step_by(100) {
        client.pipeline((first..first + 100).map(|key| format!("SET {prefix}:{key} {key:0500} {}", options(key))));
    }
}

fn remaining(client: &mut Client, prefix: &str, keys: std::ops::Range<usize>) -> usize {
    client.run(&keys.fold("EXISTS".into(), |line: String, key| format!("{line} {prefix}:{key}"))).int() as usize
}

/// A server that holds `old:*` with no expiry and `brief:*` with one, and has room for few more.
fn full_server(policy: &str) -> (Server, Client) {
    // With decay, the turn of a minute would bring the keys in use down to the count of new ones.
    let server = redshank(&["--maxmemory-policy", policy, "--lfu-decay-time", "0"]);
    let mut client = server.client();
    set_all(&mut client, "old", |_| String::new());
    set_all(&mut client, "brief", |key| format!("EX {}", 1000 + key));
    let limit = used(&mut client) + 100_000;
    client.run(&format!("CONFIG SET maxmemory {limit}"));
    (server, client)
}

#[test]
fn noeviction_refuses_only_what_would_grow() {
    let (_server, mut client) = full_server("noeviction");
    set_all(&mut client, "new", |_| String::new());
    client.run("CONFIG SET maxmemory 1");
    assert!(client.run("SET k v").to_string().starts_with("-OOM"));
    assert_eq!(client.pipeline(["STRLEN old:1", "DEL old:1"]), ["500", "1"]);
    assert!(remaining(&mut client, "new", 0..KEYS) < KEYS / 4 && client.info("evicted_keys") == "0");
}

#[test]
fn every_evicting_policy_keeps_to_the_limit_and_volatile_ones_spare_lasting_keys() {
    for policy in [
        "allkeys-lru",
        "allkeys-lfu",
        "allkeys-random",
        "volatile-lru",
        "volatile-lfu",
        "volatile-random",
        "volatile-ttl",
    ] {
        let (_server, mut client) = full_server(policy);
        let limit: usize = client.info("maxmemory").parse().unwrap();
        set_all(&mut client, "new", |_| "EX 100000".into());
        wait_until("it is within the limit", || used(&mut client) < limit + 100_000);
        assert!(client.info("evicted_keys").parse::<usize>().unwrap() > KEYS * 3 / 4, "{policy}");
        assert_eq!(remaining(&mut client, "old", 0..KEYS) == KEYS, policy.starts_with("volatile"), "{policy}");
        if policy == "volatile-ttl" {
            assert!(
                remaining(&mut client, "new", 0..KEYS) > KEYS * 3 / 4 && remaining(&mut client, "brief", 0..1000) < 100
            );
        }
    }
}

#[test]
fn lru_and_lfu_keep_the_keys_that_are_used() {
    for policy in ["allkeys-lru", "allkeys-lfu"] {
        let (_server, mut client) = full_server(policy);
        if policy == "allkeys-lru" {
            wait_until("the keys have aged", || client.run(&format!("OBJECT IDLETIME brief:{}", KEYS - 1)).int() > 0);
        }
        (0..5).for_each(|_| _ = client.pipeline((0..500).map(|key| format!("STRLEN old:{key}"))));
        set_all(&mut client, "new", |_| String::new());
        assert!(remaining(&mut client, "old", 0..500) > 450, "{policy}");
    }
}

#[test]
fn the_count_of_memory_agrees_with_the_system_and_falls_when_keys_go() {
    let server = redshank(&[]);
    let mut client = server.client();
    let sizes = |client: &mut Client| {
        ["used_memory", "used_memory_rss"].map(|field| client.info(field).parse::<f64>().unwrap())
    };
    let before = sizes(&mut client);
    client.run("DEBUG POPULATE 300000 key 300");
    let full = sizes(&mut client);
    let ratio = (full[1] - before[1]) / (full[0] - before[0]);
    assert!((0.95..1.25).contains(&ratio), "resident memory grew {ratio} times as much as the count");
    client.run("FLUSHALL ASYNC");
    wait_until("it has been freed", || sizes(&mut client)[0] < before[0] + 500_000.0);
}

#[test]
fn a_large_value_is_freed_off_the_workers() {
    let server = redshank(&[]);
    let mut client = server.client();
    client.pipeline(
        (0..1000)
            .map(|member| format!("SADD large m{member}"))
            .chain(["SADD small m", "UNLINK large small"].map(String::from)),
    );
    server.wait_for_info("lazyfreed_objects", "1");
}

#[test]
fn keys_and_fields_that_nobody_reads_expire() {
    let server = redshank(&["--threads", "4"]);
    let mut client = server.client();
    client.pipeline(["SELECT 9", "SET lasting v EX 1000", "HSET hash kept v", "HSETEX hash PX 10 FIELDS 1 gone v"]);
    set_all(&mut client, "brief", |key| format!("PX {}", 1 + key % 200));
    wait_until("they are gone", || client.pipeline(["DBSIZE", "HLEN hash"]) == ["2", "1"]);
    assert_eq!([client.info("expired_keys"), client.info("expired_fields")], [KEYS.to_string(), "1".into()]);
}

#[test]
fn the_lrm_policies_spare_what_was_changed_and_not_what_was_read() {
    for policy in ["allkeys-lrm", "volatile-lrm"] {
        let server = redshank(&["--maxmemory-policy", policy, "--maxmemory-samples", "64"]);
        let mut client = server.client();
        let payload = client.pipeline([format!("SET k {:010000}", 0), "DUMP k".into(), "DEL k".into()]).remove(1);
        let all = |write: &'static str| (0..200).map(move |number| write.replace("{}", &number.to_string()));
        for key in all("read{}").chain(all("changed{}")) {
            assert_eq!(
                client.call(&[b"RESTORE", key.as_bytes(), b"9000000", payload.bytes(), b"IDLETIME", b"5000"]),
                "OK"
            );
        }
        client.pipeline(all("SETRANGE changed{} 0 x").chain(all("STRLEN read{}")).chain(all("SET read{} v NX")));
        assert!(client.run("OBJECT IDLETIME read0").int() >= 5000);
        let limit = client.info("used_memory").parse::<usize>().unwrap() - 700_000;
        client.run(&format!("CONFIG SET maxmemory {limit}"));
        wait_until("keys are evicted", || client.run("DBSIZE").int() < 350);
        assert_eq!(client.run("KEYS changed*").items().len(), 200, "{policy}");
    }
}

#[test]
fn debug_object_shows_the_frequency_under_lfu() {
    let server = redshank(&["--maxmemory-policy", "allkeys-lfu"]);
    server.run("SET key value");
    let text = server.run("DEBUG OBJECT key").to_string();
    assert!(
        text.contains(" lfu_freq:") && text.contains(" lfu_access_time_minutes:") && !text.contains("lru"),
        "{text}"
    );
}

#[test]
fn slow_readers_of_a_large_value_evict_nothing_and_get_it_as_it_was() {
    let server = redshank(&["--maxmemory", "30mb", "--maxmemory-policy", "allkeys-lru"]);
    let (mut client, value) = (server.client(), "0123456789".repeat(10_000));
    client.pipeline(["DEBUG POPULATE 1000".into(), format!("SET large {value}")]);
    let mut readers = [(); 4].map(|()| server.client());
    readers.iter_mut().for_each(|reader| reader.send_raw("GET large\r\nPING\r\n".repeat(300).as_bytes()));
    server.wait_for_info("keyspace_hits", "1200");
    assert_eq!(client.pipeline(["SETRANGE large 0 changed", "DEL large", "DBSIZE"]), ["100000", "1", "1000"]);
    assert!(client.info("mem_clients_normal").parse::<usize>().unwrap() < 5 << 20);
    for reader in &mut readers {
        (0..300).for_each(|_| assert!(reader.read().bytes() == value.as_bytes() && reader.read() == "PONG"));
    }
    assert_eq!(client.info("evicted_keys"), "0");
}

#[test]
fn a_full_server_with_no_volatile_key_evicts_one_as_soon_as_it_has_it() {
    let server = redshank(&["--threads", "4", "--maxmemory-policy", "volatile-lru"]);
    let [mut client, mut other] = [(); 2].map(|()| server.client());
    client.pipeline(["DEBUG POPULATE 100", "CONFIG SET maxmemory 1"]);
    for key in 0..20 {
        assert!(client.run("SET k v").to_string().starts_with("-OOM"));
        assert_eq!(other.run(&format!("EXPIRE key:{key} 1000")), "1");
        assert_eq!(client.run(&format!("EXISTS key:{key}")), "0");
    }
    assert_eq!(client.run("DBSIZE"), "80");
}

#[test]
fn workers_that_evict_at_once_keep_to_the_limit_and_spare_the_keys_in_use() {
    let (server, mut client) = full_server("allkeys-lfu");
    let limit: usize = client.info("maxmemory").parse().unwrap();
    (0..5).for_each(|_| _ = client.pipeline((0..500).map(|key| format!("STRLEN old:{key}"))));
    std::thread::scope(|scope| {
        for (prefix, mut writer) in ["a", "b", "c"].map(|prefix| (prefix, server.client())) {
            scope.spawn(move || set_all(&mut writer, prefix, |_| String::new()));
        }
    });
    wait_until("it is within the limit", || used(&mut client) < limit + 100_000);
    assert!(remaining(&mut client, "old", 0..500) > 450 && client.run("DBSIZE").int() as usize > KEYS);
}
