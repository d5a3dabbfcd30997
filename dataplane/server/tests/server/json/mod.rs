//! The `JSON.*` commands, and documents among the other features.

mod commands;
mod copies;
mod limits;

use crate::harness::{Client, Value, redshank};

/// Arguments are parted by spaces, and have no quoting.
fn run(client: &mut Client, line: &str) -> Value {
    client.call(&line.split(' ').collect::<Vec<_>>())
}

/// Each line is a command, ` => ` and its reply.
#[track_caller]
fn check_on(client: &mut Client, script: &str) {
    for line in script.lines().map(str::trim).filter(|line| !line.is_empty()) {
        let (command, reply) = line.split_once(" => ").unwrap();
        assert_eq!(run(client, command), reply, "{command}");
    }
}

#[track_caller]
fn check(script: &str) {
    check_on(&mut redshank(&[]).client(), script);
}

fn list(items: impl IntoIterator<Item = impl ToString>) -> String {
    items.into_iter().map(|item| item.to_string()).collect::<Vec<_>>().join(",")
}

/// An object and an array, each with `len` children.
fn wide(len: usize) -> String {
    let members = list((0..len).map(|nth| format!(r#""k{nth}":{{"n":{nth},"s":"text"}}"#)));
    format!(r#"{{"object":{{{members}}},"array":[{}]}}"#, list(0..len))
}
