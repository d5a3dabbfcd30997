//! The notation in which a declaration gives its arguments, and the tree that COMMAND DOCS makes of it.
//!
//! - `<name>` is a string, and `<name:kind>` a `key`, `int`, `float`, `time` or `pattern`. `<key>` is a key.
//! - Any other word is a token, and `""` the empty one. A token belongs to a value or a `(group)` right after it.
//! - `[parts]` are optional, `|` parts alternatives, and `...` repeats what it follows.

use std::iter::Peekable;

#[derive(Debug, Default, PartialEq)]
pub struct Argument {
    pub name: String,
    /// As COMMAND DOCS names it.
    pub kind: &'static str,
    pub token: Option<&'static str>,
    pub is_optional: bool,
    pub repeats: bool,
    pub repeats_token: bool,
    /// Those of a block, or the alternatives of a `oneof`.
    pub parts: Vec<Argument>,
}

pub fn parse(text: &'static str) -> Vec<Argument> {
    let mut rest = text;
    let words = std::iter::from_fn(move || {
        rest = rest.trim_start();
        let len = match rest.as_bytes() {
            [] => return None,
            [b'.', ..] => 3,
            [b'<', ..] => rest.find('>')? + 1,
            _ => rest.find([' ', '[', ']', '(', ')']).unwrap_or(rest.len()).max(1),
        };
        let word;
        (word, rest) = rest.split_at_checked(len)?;
        Some(word)
    });
    sequence(&mut words.peekable())
}

fn sequence(words: &mut Peekable<impl Iterator<Item = &'static str>>) -> Vec<Argument> {
    std::iter::from_fn(|| argument(words)).collect()
}

fn argument(words: &mut Peekable<impl Iterator<Item = &'static str>>) -> Option<Argument> {
    let word = words.next_if(|word| !matches!(*word, "]" | ")" | "|"))?;
    let mut argument = match word {
        "[" => Argument { is_optional: true, ..group(words) },
        "(" => group(words),
        _ if word.starts_with('<') => value(&word[1..word.len() - 1]),
        _ => {
            let token = Some(word.trim_matches('"'));
            let has_operand = words.peek().is_some_and(|next| next.starts_with(['<', '(']));
            return Some(match has_operand.then(|| argument(words)).flatten() {
                Some(operand) if operand.token.is_none() => Argument { token, ..operand },
                Some(operand) => Argument { token, ..joined("block", vec![operand]) },
                None => Argument { name: word.to_lowercase(), kind: "pure-token", token, ..Argument::default() },
            });
        }
    };
    if words.next_if_eq(&"...").is_some() {
        (argument.repeats, argument.repeats_token) = (true, argument.token.is_some());
    }
    Some(argument)
}

fn value(text: &str) -> Argument {
    let (name, kind) = text.split_once(':').unwrap_or((text, text));
    let kind = match kind {
        "key" => "key",
        _ if kind == text => "string",
        "int" => "integer",
        "float" => "double",
        "time" => "unix-time",
        "pattern" => "pattern",
        _ => "string",
    };
    Argument { name: name.into(), kind, ..Argument::default() }
}

/// Reads up to the closing bracket.
fn group(words: &mut Peekable<impl Iterator<Item = &'static str>>) -> Argument {
    let only = |kind, mut parts: Vec<Argument>| if parts.len() == 1 { parts.remove(0) } else { joined(kind, parts) };
    let mut alternatives = vec![only("block", sequence(words))];
    while words.next() == Some("|") {
        alternatives.push(only("block", sequence(words)));
    }
    only("oneof", alternatives)
}

fn joined(kind: &'static str, parts: Vec<Argument>) -> Argument {
    let name = Vec::from_iter(parts.iter().map(|part| &*part.name)).join("-");
    Argument { name, kind, parts, ..Argument::default() }
}

#[test]
fn a_token_repeats_only_if_it_is_inside_what_repeats() {
    let [get, keys] = &parse("[GET <pattern:pattern>]... KEYS <key>...")[..] else { panic!() };
    assert_eq!(
        (get.token, get.kind, get.is_optional, get.repeats, get.repeats_token),
        (Some("GET"), "pattern", true, true, true)
    );
    assert_eq!(
        (keys.token, keys.kind, keys.is_optional, keys.repeats, keys.repeats_token),
        (Some("KEYS"), "key", false, true, false)
    );
}
