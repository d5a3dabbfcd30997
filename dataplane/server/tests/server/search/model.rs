//! Random writes and random queries, whose answers are worked out from a scan of the data.

use std::collections::BTreeMap;

use fastrand::Rng;

use crate::harness::{Client, Value, wait_until};

const WORDS: [&str; 6] = ["ant", "bee", "cat", "cow", "dog", "elk"];
const TAGS: [&str; 4] = ["red", "green", "grey", "blue"];
const KEYS: usize = 120;

pub const DEFINITIONS: [&str; 2] = [
    "FT.CREATE h PREFIX 1 doc: SCHEMA w TEXT t TAG INDEXMISSING n NUMERIC g GEO v VECTOR HNSW 6 TYPE UINT8 DIM 2 DISTANCE_METRIC L2",
    "FT.CREATE j ON JSON PREFIX 1 doc: SCHEMA $.w AS w TEXT $.t[*] AS t TAG INDEXMISSING $.n AS n NUMERIC $.g AS g GEO \
     $.v AS v VECTOR FLAT 6 TYPE UINT8 DIM 2 DISTANCE_METRIC L2",
];

#[derive(Debug)]
struct Doc {
    words: Vec<String>,
    tags: Vec<String>,
    number: Option<i64>,
    /// Points are on the equator, a degree apart.
    longitude: Option<i64>,
    vector: Option<Vec<u8>>,
}

pub fn key(rng: &mut Rng) -> String {
    format!("{}:{}", if rng.u8(..10) > 0 { "doc" } else { "other" }, rng.usize(..KEYS))
}

fn some(rng: &mut Rng, all: &[&str], between: &str) -> String {
    Vec::from_iter((0..rng.usize(1..4)).map(|_| all[rng.usize(..all.len())])).join(between)
}

/// A write to one key. Some fail, as the key has another type.
pub fn write(rng: &mut Rng) -> String {
    let (key, words, tags) = (key(rng), some(rng, &WORDS, " "), some(rng, &TAGS, ","));
    let (n, g, v) = (rng.i64(-20..20), rng.i64(..).rem_euclid(9), [rng.u8(b'a'..=b'z'), rng.u8(b'a'..=b'z')]);
    let (blob, list) = (v.escape_ascii(), tags.replace(',', "\",\""));
    match rng.u8(..24) {
        0..5 => format!("HSET {key} keep 1 w '{words}' t {tags} n {n} g {g},0 v {blob}"),
        5..10 => format!(r#"JSON.SET {key} $ '{{"w":"{words}","t":["{list}"],"n":{n},"g":"{g},0","v":{v:?}}}'"#),
        10 => format!("HSET {key} keep 1 n {n}"),
        11 => format!("HSET {key} keep 1 n none"),
        12 => format!("HDEL {key} {}", some(rng, &["w", "t", "n", "g", "v"], " ")),
        13 => format!("HSET {key} keep 1 v {blob} t {tags}"),
        14 => format!("JSON.DEL {key} $.{}", rng.choice(["w", "t", "n", "v", "t[0]"]).unwrap()),
        15 => format!("JSON.NUMINCRBY {key} $.n {n}"),
        16 => format!(r#"JSON.ARRAPPEND {key} $.t '"blue"'"#),
        17 => format!(r#"JSON.MERGE {key} $ '{{"w":"{words}","g":null}}'"#),
        18 => format!("DEL {key}"),
        19 => format!("SET {key} text"),
        20 => format!("PEXPIRE {key} {}", rng.u8(1..20)),
        21 => format!("HPEXPIRE {key} {} FIELDS 3 t w v", rng.u8(1..20)),
        22 => format!("EXPIRE {key} 1000000"),
        _ => format!("EVAL \"redis.pcall('HSET', KEYS[1], 'keep', 1, 'w', '{words}')\" 1 {key}"),
    }
}

/// Waits until all that was to lapse soon has.
pub fn let_lapse(client: &mut Client) {
    let mut now = || {
        let time = client.run("TIME");
        time.items()[0].int() * 1000 + time.items()[1].int() / 1000
    };
    let due = now() + 21;
    wait_until("the short times have passed", || now() > due);
}

/// The documents of each index, by their keys. `ask` runs a command on a key.
fn scan(ask: &mut impl FnMut(&str) -> Value) -> [BTreeMap<String, Doc>; 2] {
    let mut indexes = [BTreeMap::new(), BTreeMap::new()];
    for key in (0..KEYS).map(|number| format!("doc:{number}")) {
        let (index, [w, t, n, g], vector) = match &*ask(&format!("TYPE {key}")).to_string() {
            "hash" => {
                let fields = ask(&format!("HMGET {key} w t n g v"));
                let text = |at: usize| Some(&fields.items()[at]).filter(|it| !it.is_null()).map(Value::to_string);
                (0, [0, 1, 2, 3].map(text), text(4).map(String::into_bytes))
            }
            "ReJSON-RL" => {
                let json: serde_json::Value = serde_json::from_slice(ask(&format!("JSON.GET {key}")).bytes()).unwrap();
                let tags = json["t"]
                    .as_array()
                    .map(|tags| Vec::from_iter(tags.iter().map(|it| it.as_str().unwrap())).join(","));
                let [w, g] = ["w", "g"].map(|name| json[name].as_str().map(String::from));
                let fields = [w, tags.filter(|it| !it.is_empty()), json["n"].as_i64().map(|it| it.to_string()), g];
                (1, fields, serde_json::from_value(json["v"].clone()).ok())
            }
            _ => continue,
        };
        let Ok(number) = n.map(|n| n.parse()).transpose() else { continue };
        let split = |text: Option<String>, at| text.iter().flat_map(|it| it.split(at)).map(String::from).collect();
        let longitude = g.map(|g| g[..1].parse().unwrap());
        indexes[index].insert(key, Doc { words: split(w, ' '), tags: split(t, ','), number, longitude, vector });
    }
    indexes
}

type Test = Box<dyn Fn(&Doc) -> bool>;

fn distance(doc: &Doc, from: &[u8]) -> Option<i64> {
    Some(doc.vector.as_ref()?.iter().zip(from).map(|(&one, &other)| (i64::from(one) - i64::from(other)).pow(2)).sum())
}

/// The vector that queries are given as `$v`.
const PROBE: &[u8] = b"mm";

fn clause(rng: &mut Rng, depth: u8) -> (String, Test) {
    let (word, other, tag) = (rng.choice(WORDS).unwrap(), rng.choice(WORDS).unwrap(), rng.choice(TAGS).unwrap());
    let (least, most, place) = (rng.i64(-25..10), rng.i64(-5..25), rng.i64(0..9));
    match rng.u8(..if depth == 0 { 10 } else { 18 }) {
        0 => (word.into(), Box::new(move |doc| doc.words.iter().any(|it| it == word))),
        1 => ("@w:c*".into(), Box::new(|doc| doc.words.iter().any(|it| it.starts_with('c')))),
        2 => (format!("\"{word} {other}\""), Box::new(move |doc| doc.words.windows(2).any(|it| it == [word, other]))),
        3 => (format!("@t:{{{tag}}}"), Box::new(move |doc| doc.tags.iter().any(|it| it == tag))),
        4 => ("@t:{gr* | blue}".into(), Box::new(|doc| doc.tags.iter().any(|it| it != "red"))),
        5 => (format!("@n:[({least} {most}]"), Box::new(move |doc| doc.number.is_some_and(|n| least < n && n <= most))),
        6 => (
            format!("@g:[{place} 0 250 km]"),
            Box::new(move |doc| doc.longitude.is_some_and(|it| it.abs_diff(place) <= 2)),
        ),
        7 => ("ismissing(@t)".into(), Box::new(|doc| doc.tags.is_empty())),
        8 => (
            "@v:[VECTOR_RANGE 60 $v]=>{$EPSILON: 100}".into(),
            Box::new(|doc| distance(doc, PROBE).is_some_and(|it| it <= 60)),
        ),
        9 => ("*".into(), Box::new(|_| true)),
        kind => {
            let [(one, first), (other, second)] = [(); 2].map(|()| clause(rng, depth - 1));
            match kind {
                10..14 => (format!("(({one}) ({other}))"), Box::new(move |doc| first(doc) && second(doc))),
                14..16 => (format!("(({one}) | ({other}))"), Box::new(move |doc| first(doc) || second(doc))),
                _ => (format!("-({one})"), Box::new(move |doc| !first(doc))),
            }
        }
    }
}

/// Nothing may change meanwhile. The queries come first, as a scan removes what has lapsed.
pub fn check(rng: &mut Rng, client: &mut Client, mut ask: impl FnMut(&str) -> Value, when: &str) {
    let mut asked = Vec::new();
    for round in 0..12 {
        let (index, (query, test)) =
            (round % 2, if round < 2 { ("*".into(), Box::new(|_: &Doc| true) as Test) } else { clause(rng, 2) });
        let (name, rest) = (["h", "j"][index], "PARAMS 2 v mm DIALECT 2");
        let lines = [
            format!("FT.SEARCH {name} '{query}' NOCONTENT LIMIT 0 1000 {rest}"),
            format!("FT.SEARCH {name} '{query}' NOCONTENT SORTBY n DESC LIMIT 2 5 {rest}"),
            format!("FT.SEARCH {name} '({query})=>[KNN 4 @v $v EF_RUNTIME 500 AS d]' RETURN 1 d {rest}"),
            format!("FT.AGGREGATE {name} '{query}' LOAD 1 __key {rest}"),
        ];
        asked.push((index, test, client.pipeline(&lines), lines));
    }
    let indexes = scan(&mut ask);
    for (index, test, replies, lines) in asked {
        let mut docs: Vec<_> = indexes[index].iter().filter(|(_, doc)| test(doc)).collect();
        let texts = |at: usize, text: fn(&Value) -> String| Vec::from_iter(replies[at].items()[1..].iter().map(text));
        let keys = |docs: &[(&String, &Doc)]| Vec::from_iter(docs.iter().map(|it| it.0.clone()));
        assert!(!replies.iter().any(Value::is_error), "{when}: {lines:?} gave {replies:?}");
        for (at, mut found) in [(0, texts(0, Value::to_string)), (3, texts(3, |row| row.items()[1].to_string()))] {
            found.sort();
            assert_eq!(found, keys(&docs), "{when}: {}", lines[at]);
        }
        let mut distances: Vec<_> = docs.iter().filter_map(|it| distance(it.1, PROBE)).collect();
        distances.sort_unstable();
        distances.truncate(4);
        assert_eq!(
            Vec::from_iter(replies[2].items()[1..].chunks(2).map(|it| it[1].items()[1].int())),
            distances,
            "{when}: {}",
            lines[2]
        );
        assert_eq!(replies[1].items()[0].int(), docs.len() as i64, "{when}: {}", lines[1]);
        docs.sort_by_key(|it| std::cmp::Reverse(it.1.number));
        assert_eq!(
            texts(1, Value::to_string),
            keys(&docs[docs.len().min(2)..docs.len().min(7)]),
            "{when}: {}",
            lines[1]
        );
    }
}

/// More of them with `REDSHANK_ROUNDS`.
pub fn seeds() -> std::ops::Range<u64> {
    0..std::env::var("REDSHANK_ROUNDS")
        .ok()
        .and_then(|rounds| rounds.parse().ok())
        .map_or(1, |rounds: u64| rounds / 100 + 1)
}
