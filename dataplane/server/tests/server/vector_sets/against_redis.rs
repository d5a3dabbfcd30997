//! Random requests, sound and unsound, get the replies of Redis 8.8.

use fastrand::Rng;
use redshank_resp::words;

use super::values;
use crate::harness::{Client, Program, Value, redshank};

fn pick<'a>(rng: &mut Rng, choices: &'a str) -> &'a str {
    rng.choice(choices.split(" ; ").collect::<Vec<_>>()).unwrap()
}

fn expression(rng: &mut Rng, depth: usize) -> String {
    let operators = "+ ; - ; * ; / ; % ; ** ; == ; != ; < ; <= ; > ; >= ; in ; and ; or ; && ; ||";
    // Redis needs a space between `null` and a bracket.
    let operands = ".n ; .n ; .s ; .flag ; .list ; .none ; .digits ; .rare ; 0 ; 1 ; 2 ; -1.5 ; 1e1 ; 'red' ; 'e' ; '' ; '2' ; \
        null  ; [1, 2, 'red'] ; []";
    match rng.u8(..8) {
        _ if depth == 0 => pick(rng, operands).into(),
        0 => format!("({})", expression(rng, depth - 1)),
        1 => format!("{}({})", pick(rng, "! ; not "), expression(rng, depth - 1)),
        2 => expression(rng, 0),
        _ => format!("{} {} {}", expression(rng, depth - 1), pick(rng, operators), expression(rng, depth - 1)),
    }
}

fn attributes(rng: &mut Rng) -> String {
    let (n, s, flag) = (rng.i8(-2..4), pick(rng, "red ; green ; e"), rng.bool());
    let rare = pick(rng, r#""other": 1 ; "rare": {"a": 1} ; "rare": "a\nb" ; "rare": 2.5"#);
    format!(
        r#"'{{"n": {n}, "s": "{s}", "flag": {flag}, "list": [{n}, "{s}", null], "none": null, "digits": "2", {rare}}}'"#
    )
}

fn request(rng: &mut Rng) -> Vec<Vec<u8>> {
    let kinds = [("q8", "", "Q8"), ("f", "", "NOQUANT"), ("b", "", "BIN M 5"), ("r", "REDUCE 3", "")];
    let (mut key, before, after) = rng.choice(kinds).unwrap();
    if rng.u8(..12) == 0 {
        key = pick(rng, "q8 ; f ; b ; r ; text ; missing");
    }
    let name = pick(rng, "a ; b ; c ; dd ; e ; 7 ; \"\" ; \"\\xff\"");
    let vector = match rng.u8(..12) {
        0 => "VALUES 5 0 0 0 0 0".into(),
        1 => "FP32 abc@def@ghi?jkl@mno>".into(),
        2 => {
            let dimensions = rng.usize(2..5);
            values(rng, dimensions)
        }
        _ => values(rng, 5),
    };
    let line = match rng.u8(..24) {
        0..=2 => format!("VADD {key} {before} {vector} {name} {after} {}", pick(rng, "CAS ; EF 50 ; cas ef 300")),
        3..=6 => format!("VADD {key} {before} {vector} {name} {after} SETATTR {}", attributes(rng)),
        7 => format!("VREM {key} {name}"),
        8 => format!("VSETATTR {key} {name} {}", if rng.bool() { "''".into() } else { attributes(rng) }),
        9 => format!("{} {key}", pick(rng, "VCARD ; VDIM ; VINFO ; TYPE")),
        10 => format!("{} {key} {name}", pick(rng, "VGETATTR ; VISMEMBER")),
        11 | 12 => format!("VEMB {key} {name} {}", pick(rng, " ; RAW")),
        13 | 14 => {
            let bounds = "- ; - ; + ; + ; [b ; (b ; [d ; (e ; [ ; b";
            format!("VRANGE {key} {} {} {}", pick(rng, bounds), pick(rng, bounds), pick(rng, " ; 0 ; 2 ; -1"))
        }
        15 => pick(rng, "VRANDMEMBER absent ; VRANDMEMBER text 2 ; VRANDMEMBER f 0 ; VLINKS f none WITHSCORES").into(),
        16 if rng.u8(..8) == 0 => format!("DEL {}", pick(rng, "q8 ; f ; b ; r ; missing")),
        16..=19 => format!("VSIM {key} {vector} FILTER \"{}\" {}", expression(rng, 3), pick(rng, " ; FILTER-EF 500")),
        _ => {
            let query = if rng.bool() { vector } else { format!("ELE {name}") };
            let [one, other] = [(); 2]
                .map(|()| pick(rng, "WITHSCORES ; WITHSCORES ; WITHATTRIBS ; EPSILON 0.37 ; EF 99 ; TRUTH ; NOTHREAD"));
            format!("VSIM {key} {query} {one} {other}")
        }
    };
    let mut request = words::split(line.as_bytes()).unwrap();
    // Errors in a filter quote it from other places, and a draw would depend on chance.
    let is_fragile = ["FILTER", "VRANDMEMBER"].iter().any(|word| line.contains(word));
    if !is_fragile && rng.u8(..6) == 0 {
        let at = rng.usize(1..request.len());
        match rng.u8(..3) {
            0 => request.truncate(at),
            1 => request.push(pick(rng, "x ; COUNT ; EF ; M ; FILTER").into()),
            _ => request[at] = pick(rng, "x ; 0 ; -1 ; 4097000").into(),
        }
    }
    request
}

fn agree(ours: &Value, theirs: &Value) -> bool {
    let number = |value: &Value| value.to_string().parse::<f64>().ok();
    match (ours, theirs) {
        (Value::List(a, ours), Value::List(b, theirs)) => {
            a == b && ours.len() == theirs.len() && ours.iter().zip(theirs).all(|(ours, theirs)| agree(ours, theirs))
        }
        // Redis writes the names of these commands in capitals.
        (Value::Line(b'-', ours), Value::Line(b'-', theirs)) => ours.eq_ignore_ascii_case(theirs),
        (Value::Line(b',', _), Value::Line(b',', _)) | (Value::Bytes(..), Value::Bytes(..)) if ours != theirs => {
            number(ours).zip(number(theirs)).is_some_and(|(a, b)| (a - b).abs() <= 1e-6 * a.abs().max(1.0))
        }
        _ => ours == theirs,
    }
}

/// Leaves out what is each server's own: the order of ties, and facts of the graph.
fn comparable(request: &[Vec<u8>], reply: Value) -> Value {
    let Value::List(marker, mut items) = reply else { return reply };
    let has = |word: &str| request.iter().any(|argument| argument == word.as_bytes());
    if has("VINFO") {
        let is_shared =
            |pair: &&[Value]| !["max-level", "vset-uid", "hnsw-max-node-uid"].iter().any(|name| pair[0] == *name);
        items = items.chunks(2).filter(is_shared).flatten().cloned().collect();
    } else if has("VSIM") {
        let width =
            if marker == b'%' { 2 } else { 1 + usize::from(has("WITHSCORES")) + usize::from(has("WITHATTRIBS")) };
        let mut rows: Vec<_> = items.chunks(width).collect();
        if has("WITHSCORES") && !has("WITHATTRIBS") {
            assert!(rows.iter().rev().map(|row| row[1].to_string().parse::<f64>().unwrap()).is_sorted(), "{rows:?}");
        }
        rows.sort();
        items = rows.concat();
    }
    Value::List(marker, items)
}

#[test]
fn replies_are_those_of_redis() {
    let Some(redis) = Program::redis_8() else { return };
    let servers = [redshank(&[]), redis.start(&[])];
    for protocol in [2, 3] {
        let mut clients: [Client; 2] = servers.each_ref().map(|server| server.client());
        clients
            .iter_mut()
            .for_each(|client| _ = client.pipeline([&format!("HELLO {protocol}"), "FLUSHALL", "SET text t"]));
        let mut rng = Rng::with_seed(protocol);
        for request in (0..4000).map(|_| request(&mut rng)) {
            let [ours, theirs] = clients.each_mut().map(|client| comparable(&request, client.call(&request)));
            let shown = request.join(&b' ');
            assert!(agree(&ours, &theirs), "{}\n  ours: {ours:?}\ntheirs: {theirs:?}", shown.escape_ascii());
        }
    }
}
