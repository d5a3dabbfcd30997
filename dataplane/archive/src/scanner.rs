//! Finds the notes of the time in a stream, however it is split, and keeps no other request in memory.
//!
//! A note is `PING "redshank-time MILLIS"`. Its text may go on with `serves=SLOTS`, and then with `open`.
//! Or it goes on with `untimed`, and the writes after it have no notes.

use crate::{Millis, Offset, Slots, StreamFault};

const PREFIX: &str = "redshank-time ";
/// Every other slot, each as a run of its own, takes less.
const LONGEST_NOTE: usize = 128 << 10;

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Note {
    pub end: Offset,
    pub time: Millis,
    pub serves: Option<(Slots, bool)>,
    pub is_last: bool,
}

#[derive(Clone, Copy, Default)]
enum State {
    #[default]
    Kind,
    /// Within the number of a header, or the end of its line.
    Number(usize),
    /// The bytes that are left of an argument, with the end of its line.
    Argument(usize),
}

#[derive(Default)]
pub(crate) struct Scanner {
    pub offset: Offset,
    /// A request other than PING has been seen since this was cleared.
    pub has_seen_write: bool,
    state: State,
    /// Of the request, with the one that is being read.
    arguments_left: usize,
    is_at_name: bool,
    /// The request may still be a note, and its argument is gathered in `text`.
    is_candidate: bool,
    text: Vec<u8>,
}

impl Scanner {
    /// It must be where a request begins.
    pub fn at(offset: Offset) -> Self {
        Self { offset, ..Self::default() }
    }

    /// Reads up to the end of the next note, or else all.
    pub fn next_note(&mut self, bytes: &mut &[u8]) -> Result<Option<Note>, StreamFault> {
        let (all, mut at, mut has_note) = (*bytes, 0, false);
        while at < all.len() && !has_note {
            let (byte, is_in_request) = (all[at], self.arguments_left > 0);
            self.state = match self.state {
                State::Argument(left) => {
                    let taken = left.min(all.len() - at);
                    if self.is_candidate {
                        self.text.extend_from_slice(&all[at..at + taken]);
                    }
                    at += taken;
                    has_note = taken == left && self.end_argument();
                    self.state = if taken == left { State::Kind } else { State::Argument(left - taken) };
                    continue;
                }
                State::Kind if byte == if is_in_request { b'$' } else { b'*' } => State::Number(0),
                State::Number(number) if byte.is_ascii_digit() && number < 1 << 40 => {
                    State::Number(number * 10 + usize::from(byte - b'0'))
                }
                State::Number(_) if byte == b'\r' => self.state,
                State::Number(length) if byte == b'\n' && is_in_request => {
                    self.is_candidate &= length <= LONGEST_NOTE && (!self.is_at_name || length == 4);
                    self.text.clear();
                    State::Argument(length + 2)
                }
                State::Number(count) if byte == b'\n' => {
                    (self.arguments_left, self.is_candidate) = (count, count <= 2);
                    self.is_at_name = true;
                    State::Kind
                }
                _ => return Err(StreamFault::Malformed(self.offset.plus(at))),
            };
            at += 1;
        }
        (self.offset, *bytes) = (self.offset.plus(at), &all[at..]);
        has_note.then(|| self.note().ok_or(StreamFault::Malformed(self.offset))).transpose()
    }

    /// Tells whether it has ended a note.
    fn end_argument(&mut self) -> bool {
        self.arguments_left -= 1;
        let was_name = std::mem::take(&mut self.is_at_name);
        if was_name {
            self.is_candidate &= self.text == b"PING\r\n";
            self.has_seen_write |= !self.is_candidate;
        }
        !was_name && self.is_candidate && self.text.starts_with(PREFIX.as_bytes())
    }

    /// A word of a later version is passed over.
    fn note(&self) -> Option<Note> {
        let mut words = str::from_utf8(&self.text[PREFIX.len()..]).ok()?.split_ascii_whitespace();
        let time = Millis(words.next()?.parse().ok().filter(|time| *time >= 0)?);
        let word = words.next();
        let serves = match word.and_then(|word| word.strip_prefix("serves=")) {
            Some(slots) => Some((Slots::parse(slots)?, words.any(|word| word == "open"))),
            None => None,
        };
        Some(Note { end: self.offset, time, serves, is_last: word == Some("untimed") })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn request(words: &[&str]) -> String {
        let arguments: String = words.iter().map(|word| format!("${}\r\n{word}\r\n", word.len())).collect();
        format!("*{}\r\n{arguments}", words.len())
    }

    #[test]
    fn notes_are_found_however_the_stream_is_split_and_never_inside_a_value() {
        let forged = request(&["PING", "redshank-time 9"]);
        let requests = [
            request(&["PING", "redshank-time 5 serves=0-9,12 open"]),
            request(&["SET", "k", &forged]),
            request(&["INCR", "redshank-time 9"]),
            request(&["PING"]),
            request(&["PING", "redshank-note charter"]),
            request(&["PING", "redshank-time 7 untimed"]),
        ];
        let stream = requests.concat();
        let expected = [
            Note {
                end: Offset(requests[0].len() as u64),
                time: Millis(5),
                serves: Some((Slots(vec![(0, 9), (12, 12)]), true)),
                is_last: false,
            },
            Note { end: Offset(stream.len() as u64), time: Millis(7), serves: None, is_last: true },
        ];
        for size in 1..=stream.len() {
            let (mut scanner, mut notes) = (Scanner::default(), Vec::new());
            for mut chunk in stream.as_bytes().chunks(size) {
                notes.extend(std::iter::from_fn(|| scanner.next_note(&mut chunk).unwrap()));
            }
            assert_eq!(notes, expected, "in chunks of {size}");
        }
    }

    #[test]
    fn what_is_no_request_is_refused() {
        for bad in [
            "$1\r\na\r\n",
            "*1\r\n*1\r\n",
            "*-1\r\n",
            "*99999999999999999999\r\n",
            &request(&["PING", "redshank-time x"]),
        ] {
            assert!(Scanner::default().next_note(&mut bad.as_bytes()).is_err(), "{bad:?}");
        }
    }
}
