//! What Redis Stack answered to the commands in `../shared/search`, as the contributors of valkey-search recorded it.

use std::process::Command;

use serde_json::Value as Json;

use crate::harness::{Value, redshank, shared};

/// The strings are bytes as Latin-1.
fn bytes(text: &Json) -> Vec<u8> {
    text.as_str().map_or_else(|| text.to_string().into_bytes(), |text| text.chars().map(|it| it as u8).collect())
}

fn recorded(reply: &Json) -> Value {
    match reply {
        Json::Array(items) => Value::List(b'*', items.iter().map(recorded).collect()),
        Json::Null => Value::Line(b'$', "-1".into()),
        Json::Number(number) => Value::Line(b':', number.to_string()),
        text => Value::Bytes(b'$', bytes(text)),
    }
}

/// Numbers agree to a few digits.
fn agree(ours: &Value, theirs: &Value) -> bool {
    let number = |value: &Value| value.to_string().parse::<f64>().ok();
    match (ours, theirs, number(ours).zip(number(theirs))) {
        (Value::List(_, ours), Value::List(_, theirs), _) => {
            ours.len() == theirs.len() && ours.iter().zip(theirs).all(|it| agree(it.0, it.1))
        }
        (.., Some((ours, theirs))) => {
            ours == theirs
                || (ours.is_nan() && theirs.is_nan())
                || (ours - theirs).abs() <= 1e-5 * ours.abs().min(theirs.abs()).max(1.0)
        }
        _ => ours == theirs,
    }
}

/// The fields of a hash have no fixed order.
fn by_name(part: &Value) -> Value {
    let Value::List(kind, fields) = part else { return part.clone() };
    let mut pairs: Vec<_> = fields.chunks(2).collect();
    pairs.sort();
    Value::List(*kind, pairs.concat())
}

/// Rows come in no fixed order unless the command sorts them, and the count of an aggregation means nothing.
fn matches(command: &[Vec<u8>], ours: &Value, theirs: &Value) -> bool {
    let has = |word: &str| command.iter().any(|it| it.eq_ignore_ascii_case(word.as_bytes()));
    let (Value::List(_, ours), Value::List(_, theirs)) = (ours, theirs) else { return false };
    let width = if has("FT.AGGREGATE") { 1 } else { 2 + usize::from(has("WITHSORTKEYS")) };
    let row = |row: &[Value]| Value::List(b'*', row.iter().map(by_name).collect());
    let rows = |items: &[Value]| Vec::from_iter(items[1..].chunks(width).map(row));
    let mut unmatched = rows(theirs);
    let mut take = |row: &Value| {
        let candidates = if has("SORTBY") { unmatched.len().min(1) } else { unmatched.len() };
        unmatched[..candidates].iter().position(|other| agree(row, other)).map(|at| unmatched.remove(at)).is_some()
    };
    (width == 1 || ours[0] == theirs[0]) && ours.len() == theirs.len() && rows(ours).iter().all(&mut take)
}

#[test]
fn nearly_all_recorded_answers_match() {
    let Some(folder) = shared("search") else { return };
    let text = Command::new("gzip").arg("-dc").arg(folder.join("answers.jsonl.gz")).output().unwrap().stdout;
    let server = redshank(&["--threads", "1"]);
    let (mut client, mut total, mut misses) = (server.client(), 0, Vec::new());
    let words = |command: &Json| Vec::from_iter(command.as_array().unwrap().iter().map(bytes));
    for set in serde_json::Deserializer::from_slice(&text).into_iter::<Json>().map(Result::unwrap) {
        client.run("FLUSHALL");
        set["setup"].as_array().unwrap().iter().for_each(|command| _ = client.call(&words(command)));
        for case in set["cases"].as_array().unwrap() {
            let (command, theirs) = (words(&case["command"]), recorded(&case["reply"]));
            let ours = client.call(&command);
            total += 1;
            if !matches(&command, &ours, &theirs) {
                misses.push(format!(
                    "{} {}\n  ours {ours:?}\n  not  {theirs:?}",
                    set["name"],
                    command.join(&b' ').escape_ascii()
                ));
            }
        }
    }
    eprintln!("{}\n{} of {total} recorded answers match", misses.join("\n"), total - misses.len());
    assert!(total > 0 && misses.len() * 100 <= total * 3);
}
