//! A request, as the tests build and show it.

use std::fmt;

#[derive(Clone)]
pub struct Request(pub Vec<Vec<u8>>);

impl AsRef<[Vec<u8>]> for Request {
    fn as_ref(&self) -> &[Vec<u8>] {
        &self.0
    }
}

impl Request {
    pub fn of(words: &str) -> Self {
        Self(words.split(' ').map(Vec::from).collect())
    }

    /// With more arguments.
    pub fn and(mut self, arguments: impl IntoIterator<Item: Into<Vec<u8>>>) -> Self {
        self.0.extend(arguments.into_iter().map(Into::into));
        self
    }

    /// An argument in lower case, or nothing.
    pub fn word(&self, index: usize) -> String {
        self.0.get(index).map(|word| String::from_utf8_lossy(word).to_lowercase()).unwrap_or_default()
    }

    pub fn has(&self, word: &str) -> bool {
        self.0[1..].iter().any(|other| other.eq_ignore_ascii_case(word.as_bytes()))
    }
}

fn show(bytes: &[u8], f: &mut fmt::Formatter<'_>) -> fmt::Result {
    match bytes.len() {
        ..150 => write!(f, "\"{}\"", bytes.escape_ascii()),
        len => write!(f, "\"{}\"...({len} bytes)", bytes[..20].escape_ascii()),
    }
}

impl fmt::Debug for Request {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().try_for_each(|argument| show(argument, f).and_then(|()| f.write_str(" ")))
    }
}
