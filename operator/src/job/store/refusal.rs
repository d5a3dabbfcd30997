//! Puts a store's error in words that are fit for a condition, which more people can read than the credentials.
//!
//! A refusal can quote the request, and with it a signature or a session token. A cloud's credentials are not known here,
//! so whatever looks like one goes too.

use std::{error::Error as _, iter::successors};

use object_store::Error;

const MAX_CODE: usize = 64;
const MAX_MESSAGE: usize = 300;
const REMOVED: &str = "(removed)";

#[derive(Clone)]
pub struct Redactor {
    credentials: Vec<String>,
}

impl Redactor {
    pub fn of(credentials: impl Iterator<Item = String>) -> Self {
        let mut credentials = Vec::from_iter(credentials.filter(|it| !it.is_empty()));
        // One may be part of another.
        credentials.sort_by_key(|it| std::cmp::Reverse(it.len()));
        Self { credentials }
    }

    /// It gives `None` if the file is missing, and nothing else is wrong.
    pub fn explain(&self, error: &Error) -> Option<String> {
        let text = error.to_string();
        match element(&text, "Code") {
            Some("NoSuchKey" | "BlobNotFound") => None,
            Some(code) => Some(self.answer(code, element(&text, "Message").unwrap_or_default())),
            None if matches!(error, Error::NotFound { .. }) => None,
            None => Some(self.failure(error, &text)),
        }
    }

    fn answer(&self, code: &str, message: &str) -> String {
        // A code such as XAmzContentSHA256Mismatch would pass for a token.
        let is_word = code.len() <= MAX_CODE && code.chars().all(|letter| letter.is_ascii_alphanumeric());
        let code = if is_word { self.without_credentials(code) } else { self.clean(code) };
        match self.clean(&unescape(message)) {
            message if message.is_empty() => format!("the store answers {code}"),
            message => format!("the store answers {code}: {message}"),
        }
    }

    /// An error with no code: of the network, of a proxy or of a volume.
    fn failure(&self, error: &Error, text: &str) -> String {
        let root = successors(error.source(), |cause| (*cause).source()).last().map(ToString::to_string);
        let whole = root.filter(|root| !text.contains(root)).map_or(text.to_owned(), |root| format!("{text}: {root}"));
        let plain = whole.split('<').next().unwrap_or_default();
        // object_store names the request, and after a dash gives what came of it.
        match plain.split_once(" - ") {
            // A query can hold a shared access signature.
            Some((request, outcome)) => {
                format!("{}: {}", request.split('?').next().unwrap_or_default().trim_end(), self.clean(outcome))
            }
            None if matches!(error, Error::Generic { store: "LocalFileSystem", .. }) => plain.to_owned(),
            None => self.clean(plain),
        }
    }

    fn without_credentials(&self, text: &str) -> String {
        let text = self.credentials.iter().fold(text.to_owned(), |text, credential| text.replace(credential, REMOVED));
        // A shared access signature is part of a URL, and so may be quoted in any encoding.
        let mut parts = text.split("sig=");
        let start = parts.next().unwrap_or_default().to_owned();
        let is_encoded = |letter: char| letter.is_ascii_alphanumeric() || "+/=%".contains(letter);
        parts.fold(start, |kept, part| format!("{kept}sig={REMOVED}{}", part.trim_start_matches(is_encoded)))
    }

    /// One bounded line.
    fn clean(&self, text: &str) -> String {
        let is_separator = |letter: char| !letter.is_ascii_alphanumeric() && !"+/=_%-".contains(letter);
        let mut kept = String::new();
        for piece in self.without_credentials(text).replace(char::is_control, " ").split_inclusive(is_separator) {
            let word = piece.trim_end_matches(is_separator);
            kept.extend([if is_like_a_token(word) { REMOVED } else { word }, &piece[word.len()..]]);
        }
        kept.truncate(kept.floor_char_boundary(MAX_MESSAGE));
        kept.trim().to_owned()
    }
}

/// The names of headers and actions, such as x-amz-checksum-sha256 and AbortMultipartUpload, are not.
fn is_like_a_token(word: &str) -> bool {
    let is_random = |run: &str| {
        let has_digits = run.contains(|letter: char| letter.is_ascii_digit());
        run.len() >= 16 && (has_digits || !run.contains(char::is_lowercase))
    };
    word.len() >= 32 || word.split(|letter: char| !letter.is_ascii_alphanumeric()).any(is_random)
}

fn element<'a>(xml: &'a str, name: &str) -> Option<&'a str> {
    Some(xml.split_once(&format!("<{name}>"))?.1.split_once('<')?.0.trim())
}

fn unescape(xml: &str) -> String {
    let entities = [
        ("&quot;", "\""),
        ("&#34;", "\""),
        ("&apos;", "'"),
        ("&#39;", "'"),
        ("&lt;", "<"),
        ("&gt;", ">"),
        ("&amp;", "&"),
    ];
    entities.into_iter().fold(xml.to_owned(), |text, (entity, letter)| text.replace(entity, letter))
}
