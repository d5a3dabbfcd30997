//! The notation of the sweep's rows: requests with `; ` between them, which are sent for one item at a time.
//!
//! | Placeholder | Stands for |
//! |---|---|
//! | `{number}`, `{i}` | the item's number, from 0; the same in six digits |
//! | `{shifted}` | `{i}` plus half the size, so that two collections share half of their members |
//! | `{scattered}` | the item's place in an order that is far from that of the numbers |
//! | `{id}`, `{place}` | its id in a stream; its longitude and latitude |
//! | `{size}`, `{middle}`, `{end}` | the count of items; half of it; ten less |
//! | `{last}` | the last number, in six digits after an `m` |
//! | `{next}` | a number above the size, which is one higher each time |
//! | `{newest}`, `{oldest}` | `{next}` less one; `{next}` less the size |
//! | `DUMP:key` | the server's own dump of that key |

use std::io::Write;

use anyhow::{Context, Result, bail};
use redshank_resp::encode_request;

use crate::rows::words;

/// What the placeholders are worked out from.
#[derive(Clone, Copy)]
pub struct Item {
    pub number: usize,
    pub size: usize,
    pub next: usize,
}

/// Bytes, and then perhaps a figure.
struct Word {
    start: Vec<u8>,
    figure: Option<Figure>,
    end: &'static str,
}

/// How it is worked out, and its least count of digits.
type Figure = (fn(Item) -> usize, usize);

pub struct Script(Vec<Vec<Word>>);

/// The factor is a prime that divides neither size.
fn scattered(item: Item) -> usize {
    item.number * 61_813 % item.size
}

fn figure(name: &str, start: &str) -> Result<Figure> {
    Ok(match name {
        "number" => (|item| item.number, 0),
        "i" => (|item| item.number, 6),
        "shifted" => (|item| item.number + item.size / 2, 6),
        "scattered" => (scattered, 0),
        "id" => (|item| item.number + 1, 0),
        "east" => (|item| item.number * 1_000_000 / item.size, 6),
        "north" => (|item| scattered(item) * 1_000_000 / item.size, 6),
        "size" => (|item| item.size, 0),
        "middle" => (|item| item.size / 2, 0),
        "end" => (|item| item.size - 10, 0),
        "last" => (|item| item.size - 1, if start == "m" { 6 } else { 0 }),
        "next" => (|item| item.next, 0),
        "newest" => (|item| item.next - 1, 0),
        "oldest" => (|item| item.next - item.size, 0),
        _ => bail!("there is no placeholder {name}"),
    })
}

/// Whether the text differs from item to item.
pub fn names_an_item(text: &str) -> bool {
    ["{number}", "{i}", "{shifted}", "{scattered}", "{id}", "{place}"].iter().any(|name| text.contains(name))
}

impl Script {
    pub fn parse(text: &'static str, mut dump: impl FnMut(&str) -> Result<Vec<u8>>) -> Result<Self> {
        let mut word = |word: &'static str| -> Result<Word> {
            if let Some(key) = word.strip_prefix("DUMP:") {
                return Ok(Word { start: dump(key)?, figure: None, end: "" });
            }
            let Some((start, rest)) = word.split_once('{') else {
                return Ok(Word { start: word.into(), figure: None, end: "" });
            };
            let (name, end) = rest.split_once('}').context("a placeholder does not end")?;
            Ok(Word { start: start.into(), figure: Some(figure(name, start)?), end })
        };
        let spread = |word| if word == "{place}" { vec!["10.{east}", "50.{north}"] } else { vec![word] };
        let requests = text.split("; ").map(|request| words(request).flat_map(spread).map(&mut word).collect());
        Ok(Self(requests.collect::<Result<_>>()?))
    }

    pub fn requests(&self) -> usize {
        self.0.len()
    }

    pub fn encode(&self, item: Item, out: &mut Vec<u8>) {
        let spell = |word: &Word| {
            let mut bytes = word.start.clone();
            if let Some((figure, digits)) = word.figure {
                write!(bytes, "{:0digits$}{}", figure(item), word.end).expect("a vector takes any bytes");
            }
            bytes
        };
        self.0.iter().for_each(|request| encode_request(out, request.iter().map(spell)));
    }
}
