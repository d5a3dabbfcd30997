//! Every way in which two replies to the same request may differ, with its reason.

use super::{redis_8::FAMILIES, request::Request};
use crate::harness::Value;

/// How far apart two servers' clocks may be when they run the same request, on a busy machine.
const CLOCK_SECONDS: i64 = 120;

pub fn agree(request: &Request, ours: &Value, theirs: &Value) -> bool {
    agree_with_valkey(request, ours, theirs) || FAMILIES.iter().any(|family| (family.agree)(request, ours, theirs))
}

pub fn agree_with_valkey(request: &Request, ours: &Value, theirs: &Value) -> bool {
    if ours == theirs || ours.is_error() || theirs.is_error() {
        // Valkey drops the line breaks at the end of a quoted argument, which we turn into spaces.
        // Redis names itself where Valkey does not.
        let text = |error: &Value| error.to_string().trim_end().replace("calling Redis command", "calling command");
        let is_same_error = || text(ours) == text(theirs);
        return ours == theirs || (ours.is_error() && theirs.is_error() && is_same_error());
    }
    let after = |normalise: &dyn Fn(&mut Value)| {
        let [ours, theirs] = [ours, theirs].map(|value| {
            let mut value = value.clone();
            normalise(&mut value);
            value
        });
        ours == theirs
    };
    match &*request.word(0) {
        // Tables have no order.
        "keys" | "hkeys" | "hvals" | "smembers" | "sinter" | "sunion" | "sdiff" | "spop" => after(&|it| sort(it, 1)),
        "hgetall" => after(&|it| sort(it, 2)),
        "scan" | "sscan" | "hscan" | "zscan" => {
            let has_values =
                matches!(&*request.word(0), "hscan" | "zscan") && !request.has("novalues") && !request.has("noscores");
            // Cursors are each server's own, so only a scan that ends in one step can be compared.
            [ours, theirs].iter().any(|it| it.items()[0] != "0")
                || after(&|it| {
                    let elements = &mut items(it)[1];
                    if has_values && request.word(0) == "zscan" {
                        items(elements).iter_mut().skip(1).step_by(2).for_each(shorten_score);
                    }
                    sort(elements, 1 + usize::from(has_values));
                })
        }
        // Only the number and the types of random elements are certain.
        "randomkey" | "hrandfield" | "srandmember" | "zrandmember" => after(&blank),
        // A time counts from when each server ran the request.
        "ttl" | "expiretime" | "httl" | "hexpiretime" => are_near(ours, theirs, CLOCK_SECONDS),
        "pttl" | "pexpiretime" | "hpttl" | "hpexpiretime" => are_near(ours, theirs, CLOCK_SECONDS * 1000),
        "xpending" => after(&|it| items(it).iter_mut().flat_map(|row| items(row).get_mut(2)).for_each(blank)),
        "xinfo" => after(&blank_stream_internals),
        name if name.starts_with("geo") => after(&respell_long_fractions),
        name if name.starts_with('z') || name.starts_with("bz") => {
            after(&|it| [unsign_zeros, respell_long_fractions].iter().for_each(|each| each(it)))
        }
        _ => false,
    }
}

pub fn items(value: &mut Value) -> &mut [Value] {
    if let Value::List(_, items) = value { items } else { &mut [] }
}

fn sort(value: &mut Value, width: usize) {
    let mut rows: Vec<Vec<Value>> = items(value).chunks(width).map(Vec::from).collect();
    rows.sort();
    items(value).clone_from_slice(&rows.concat());
}

/// A map that has been a Lua table has lost its order.
pub fn sort_maps(value: &mut Value) {
    items(value).iter_mut().for_each(sort_maps);
    if let Value::List(b'%', _) = value {
        sort(value, 2);
    }
}

fn blank(value: &mut Value) {
    match value {
        Value::Line(_, text) => text.clear(),
        Value::Bytes(_, bytes) => bytes.clear(),
        Value::List(_, items) => items.iter_mut().for_each(blank),
    }
}

/// Valkey scans a large sorted set with 17 digits, and a small one with as few as it needs.
pub fn shorten_score(score: &mut Value) {
    *score = Value::Line(b',', (score.to_string().parse::<f64>().unwrap() + 0.0).to_string());
}

/// A score keeps the sign of its zero only in the large encoding, which each server picks in its own way.
fn unsign_zeros(value: &mut Value) {
    match value {
        Value::Line(_, text) if text == "-0" => _ = text.remove(0),
        Value::Bytes(_, bytes) if bytes == b"-0" => _ = bytes.remove(0),
        _ => items(value).iter_mut().for_each(unsign_zeros),
    }
}

/// Two texts can name one double, as those that end in .2 and .3 both do for 900719925474099.25.
fn respell_long_fractions(value: &mut Value) {
    match value {
        Value::List(_, items) => items.iter_mut().for_each(respell_long_fractions),
        _ => {
            let text = value.to_string();
            (text.len() > 16 && text.contains('.') && text.parse::<f64>().is_ok()).then(|| shorten_score(value));
        }
    }
}

/// Negative numbers are codes, and must be equal.
fn are_near(ours: &Value, theirs: &Value, margin: i64) -> bool {
    let number = |value: &Value| value.to_string().parse::<i64>().ok().filter(|it| *it >= 0);
    match (ours, theirs) {
        (Value::List(_, a), Value::List(_, b)) => {
            a.len() == b.len() && a.iter().zip(b).all(|(a, b)| are_near(a, b, margin))
        }
        _ => ours == theirs || number(ours).zip(number(theirs)).is_some_and(|(a, b)| (a - b).abs() <= margin),
    }
}

/// Times, the size of a radix tree that we do not have, and the size of a lag, in which Valkey counts entries that were
/// trimmed unread. `data_types::streams` checks ours against what is left to read.
fn blank_stream_internals(value: &mut Value) {
    let fields = items(value);
    for index in 0..fields.len() {
        let name = if index % 2 == 1 { fields[index - 1].to_string() } else { String::new() };
        match (&name[..], &mut fields[index]) {
            ("lag", value) => blank(value),
            (_, value) if *value == "-1" => {}
            ("radix-tree-keys" | "radix-tree-nodes" | "seen-time" | "active-time" | "idle" | "inactive", value) => {
                blank(value)
            }
            ("pending", rows) => {
                items(rows).iter_mut().flat_map(|row| items(row).iter_mut().nth_back(1)).for_each(blank)
            }
            (_, value) => blank_stream_internals(value),
        }
    }
}
