//! Arrays.

use super::{Family, compare_with_redis};
use crate::{
    differential::{request::Request, vocabulary::Argument},
    harness::{Program, Value, redshank},
};

pub const FAMILY: Family = Family {
    forms: &[
        (4, "arset (a1 | a1 | a2 | <key>) <place> (<element>)+"),
        (1, "arset (a1 | a2) <place> (<int> <int> <int> <int> <int> <int> <int> <int> <int> <int> <int> <value>)+"),
        (2, "armset (a1 | a1 | a2 | <key>) (<place> <element>)+"),
        (2, "arinsert (a1 | a1 | a2 | <key>) (<element>)+"),
        (3, "arring (a1 | a2 | a2 | <key>) <ring> (<element>)+"),
        (2, "arseek (a1 | a1 | a2 | <key>) <place>"),
        (2, "ardel (a1 | a1 | a2 | <key>) (<place>)+"),
        (1, "ardelrange (a1 | a1 | a2 | <key>) <place> <place> [<place> <place>]"),
        (2, "(arcount | arlen | arnext) (a1 | a1 | a2 | <key>)"),
        (1, "arget (a1 | a1 | a2 | <key>) <place>"),
        (1, "armget (a1 | a1 | a2 | <key>) (<place>)+"),
        (1, "argetrange (a1 | a1 | a2 | <key>) <place> <place>"),
        (1, "arscan (a1 | a1 | a2 | <key>) <place> <place> [LIMIT <count>]"),
        (2, "arlastitems (a1 | a1 | a2 | <key>) (<count> | <int>) [REV]"),
        (1, "arinfo (a1 | a1 | a2 | <key>) [FULL]"),
        (3, "arop (a1 | a1 | a2 | <key>) <place> <place> (SUM | MIN | MAX | AND | OR | XOR | USED | MATCH <element>)"),
        (
            3,
            "argrep (a1 | a1 | a2 | <key>) (- | - | + | <place>) (+ | + | - | <place>) \
             (EXACT <element> | MATCH <element> | GLOB <pattern> | RE <regex> | RE <regex>)+ \
             [AND | OR] [LIMIT <count>] [WITHVALUES] [NOCASE]",
        ),
    ],
    builders: &[
        (8, "arinsert (a1 | a2) (<value>)+"),
        (4, "(type | exists | persist) (a1 | a2)"),
        (1, "copy (a1 a2 | a2 a1) REPLACE"),
        (1, "pexpireat (a1 | a2) 4102444800000"),
        (1, "del (a1 | a2 | <key>)"),
        (1, "set <string> <value>"),
    ],
    choices: &[
        (
            "place",
            "0 0 0 0 0 1 1 1 2 2 3 3 4 5 6 7 9 12 20 60 130 300 300 4095 4096 9223372036854775807 9223372036854775808 \
             18446744073709551612 18446744073709551614 18446744073709551614 18446744073709551615 +3 02 -0 -1",
        ),
        ("ring", "1 2 3 3 5 5 5 5 8 8 200 9223372036854775807 0"),
        (
            "element",
            "a b A ab aB abc a.c _ é 0 1 2 7 -3 007 1.0 -0.0 2.5 -1.75 0.1 1e3 1e-7 1e30 inf -inf nan \
             2305843009213693952 9223372036854775807 -9223372036854775808 0.001953125 longer-than-a-word",
        ),
        (
            "regex",
            r"a ^a b$ ^.$ a.c a\.c ^[0-9]+$ [^a-c] ^-?\d\.\d a|1 (ab?){2} ^[[:alpha:]]{2,3}$ \<w A x* ( [a a{2,1} _",
        ),
    ],
    is_excluded: replies_at_length,
    agree: agree_but_for_structure,
};

/// Thousands of empty places show nothing new, and take long to compare.
fn replies_at_length(request: &Request, _: &[Argument]) -> bool {
    let [first, last] = [2, 3].map(|index| request.word(index).parse::<u64>().unwrap_or(0));
    request.word(0) == "argetrange" && (1000..1_000_000).contains(&first.abs_diff(last))
}

/// Each server describes its own structure, under the same names.
fn agree_but_for_structure(request: &Request, ours: &Value, theirs: &Value) -> bool {
    let logical = |reply: &Value| -> Vec<Value> {
        let is_logical = |name: &Value| ["count", "len", "next-insert-index"].iter().any(|wanted| name == wanted);
        reply.items().chunks(2).flat_map(|field| &field[..1 + usize::from(is_logical(&field[0]))]).cloned().collect()
    };
    request.word(0) == "arinfo" && !ours.is_error() && !theirs.is_error() && logical(ours) == logical(theirs)
}

#[test]
fn the_replies_events_and_data_are_those_of_redis() {
    compare_with_redis(20, &FAMILY, "");
}

#[test]
fn the_declarations_are_those_of_redis() {
    let Some(redis) = Program::redis_8() else { return };
    let servers = [redshank(&[]), redis.start(&[])];
    let sorted = |list: &Value| {
        let mut items = list.items().to_vec();
        items.sort();
        items
    };
    let [ours, theirs] = servers.each_ref().map(|server| {
        let describe = |name: &Value| {
            let mut fields = server.run(&format!("COMMAND INFO {name}")).items()[0].items().to_vec();
            fields[6] = Value::List(b'*', sorted(&fields[6]));
            fields
        };
        sorted(&server.run("ACL CAT array")).iter().map(describe).collect::<Vec<_>>()
    });
    assert_eq!((ours.len(), ours), (18, theirs));
}

#[test]
fn random_expressions_match_and_fail_as_in_redis() {
    // No anchor stands alone, as Redis finds no match at all where one is repeated.
    const PIECES: &str = r"a a b B 1 . - ] ^a b$| | * + ? ( ( ) ) (?: {2} {,1} {1,} [ab] [^a] []-] [[:upper:]] [\d]
        [a-c&&] \d \W \. \x31 \Q.\Eb";
    const TEXTS: [&str; 14] = ["", "a", "b", "A", "aa", "ab", "aB1", "bab", "a.b", "a\nb", "-", "]&", "\\", "é)"];
    let Some(redis) = Program::redis_8() else { return };
    let servers = [redshank(&[]), redis.start(&[])];
    let (mut clients, mut rng) = (servers.each_ref().map(|server| server.client()), fastrand::Rng::with_seed(1));
    clients.iter_mut().for_each(|client| _ = client.call(&[&["ARINSERT", "k"][..], &TEXTS].concat()));
    let (pieces, mut differences) = (Vec::from_iter(PIECES.split_whitespace()), Vec::new());
    for _ in 0..2000 {
        let pattern: String = (0..rng.usize(1..6)).map(|_| pieces[rng.usize(..pieces.len())]).collect();
        let request = ["ARGREP", "k", "-", "+", "RE", &pattern, if rng.bool() { "NOCASE" } else { "OR" }];
        let [ours, theirs] = clients.each_mut().map(|client| client.call(&request));
        if ours != theirs {
            differences.push(format!("{pattern} {}: {ours}, but Redis gives {theirs}\n", request[6]));
        }
    }
    assert!(differences.is_empty(), "{}", differences.concat());
}
