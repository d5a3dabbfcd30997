//! All the keys of some servers, in a form that does not depend on encodings.

use std::collections::BTreeMap;

use crate::harness::{Server, Value};

/// The value and the instant of expiry of each key in database 0.
pub fn contents<'a>(servers: impl IntoIterator<Item = &'a Server>) -> BTreeMap<String, String> {
    let mut all = BTreeMap::new();
    for mut client in servers.into_iter().map(Server::client) {
        client.run("READONLY");
        let keys: Vec<String> = client.run("KEYS *").items().iter().map(Value::to_string).collect();
        let kinds = client.pipeline(keys.iter().map(|key| format!("TYPE {key}")));
        let expiries = client.pipeline(keys.iter().map(|key| format!("PEXPIRETIME {key}")));
        let values = client.pipeline(keys.iter().zip(&kinds).map(|(key, kind)| match &*kind.to_string() {
            "list" => format!("LRANGE {key} 0 -1"),
            "set" => format!("SMEMBERS {key}"),
            "hash" => format!("HGETALL {key}"),
            "zset" => format!("ZRANGE {key} 0 -1 WITHSCORES"),
            "array" => format!("ARSCAN {key} 0 18446744073709551614"),
            "stream" => format!("XRANGE {key} - +"),
            _ => format!("GET {key}"),
        }));
        for (((key, kind), expiry), value) in keys.into_iter().zip(kinds).zip(expiries).zip(values) {
            assert!(!value.is_error(), "{key}: {value}");
            let value = match &*kind.to_string() {
                "set" => sorted(&value, 1),
                "hash" => sorted(&value, 2),
                _ => format!("{value:?}"),
            };
            assert_eq!(all.insert(key, format!("{kind} until {expiry}: {value}")), None, "a key is on two shards");
        }
    }
    all
}

fn sorted(value: &Value, width: usize) -> String {
    let mut items: Vec<_> = value.items().chunks(width).collect();
    items.sort();
    format!("{items:?}")
}

pub fn primaries(servers: &[Server]) -> impl Iterator<Item = &Server> {
    servers.iter().filter(|server| server.info("role") == "master")
}

/// Compares the primaries among them.
#[track_caller]
pub fn assert_same(source: &[Server], destination: &[Server]) {
    let (expected, found) = (contents(primaries(source)), contents(primaries(destination)));
    assert!(!expected.is_empty());
    for key in expected.keys().chain(found.keys()) {
        assert!(
            found.get(key) == expected.get(key),
            "{key}: {:.300?} became {:.300?}",
            expected.get(key),
            found.get(key)
        );
    }
}
