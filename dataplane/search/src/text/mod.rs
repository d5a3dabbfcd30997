//! Turns text into terms, in the same way for documents and for queries.

pub mod excerpt;
mod language;
mod pattern;

use std::{borrow::Cow, collections::BTreeSet, ops::Range};

pub use language::Language;
pub use pattern::Pattern;

/// Begins a stem among the terms. No word has this byte, as words are UTF-8.
pub const STEM: u8 = 0xff;
/// A shorter word of a document has no stem.
const SHORTEST_STEMMED: usize = 4;
const STOP_WORDS: &str = "a an and are as at be but by for if in into is it no not of on or such that the their then \
                          there these they this to was will with";

pub fn is_word_byte(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || byte == b'_' || !byte.is_ascii()
}

/// In lower case. What is not UTF-8 stays as it is.
pub fn lower(text: &[u8]) -> Cow<'_, [u8]> {
    if !text.iter().any(|byte| byte.is_ascii_uppercase() || !byte.is_ascii()) {
        return text.into();
    }
    let mut lowered = Vec::with_capacity(text.len());
    for chunk in text.utf8_chunks() {
        lowered.extend(chunk.valid().chars().flat_map(char::to_lowercase).collect::<String>().bytes());
        lowered.extend(chunk.invalid());
    }
    lowered.into()
}

/// The term for a word that has no escapes.
pub fn term(word: &[u8]) -> String {
    String::from_utf8_lossy(&lower(word)).into_owned()
}

pub fn unescaped(text: &[u8]) -> Cow<'_, [u8]> {
    if !text.contains(&b'\\') {
        return text.into();
    }
    let mut bytes = text.iter().copied();
    std::iter::from_fn(|| bytes.next().and_then(|byte| if byte == b'\\' { bytes.next() } else { Some(byte) })).collect()
}

/// Where the word that begins at `start` ends. A backslash makes any byte part of it.
pub fn word_end(text: &[u8], mut start: usize) -> usize {
    loop {
        match text[start..] {
            [b'\\', _, ..] => start += 2,
            [byte, ..] if is_word_byte(byte) => start += 1,
            _ => return start,
        }
    }
}

/// Each word's place and term.
pub fn words(text: &[u8]) -> impl Iterator<Item = (Range<usize>, String)> {
    let mut end = 0;
    std::iter::from_fn(move || {
        let start = (end..text.len()).find(|&at| is_word_byte(text[at]) || matches!(text[at..], [b'\\', _, ..]))?;
        end = word_end(text, start);
        Some((start..end, term(&unescaped(&text[start..end]))))
    })
}

/// The further term under which a document's word is found, if it has one.
pub fn indexed_stem(term: &str, language: Language) -> Option<Vec<u8>> {
    let stem = (term.len() >= SHORTEST_STEMMED).then(|| language.stem(term))?;
    (stem != term).then(|| marked(&stem))
}

pub fn marked(stem: &str) -> Vec<u8> {
    [&[STEM], stem.as_bytes()].concat()
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct StopWords(pub BTreeSet<String>);

impl Default for StopWords {
    fn default() -> Self {
        Self(STOP_WORDS.split(' ').map(String::from).collect())
    }
}

#[test]
fn words_end_at_punctuation_that_is_not_escaped() {
    let terms = |text: &str| words(text.as_bytes()).map(|(_, term)| term).collect::<Vec<_>>().join("/");
    assert_eq!(terms("Foo-bar.baz\tx_1"), "foo/bar/baz/x_1");
    assert_eq!(terms(r"a\-b \@c d\\e f\"), r"a-b/@c/d\e/f");
    assert_eq!(terms("ÉCOLE, Straße"), "école/straße");
}
