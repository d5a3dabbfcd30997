//! Why a text, a path or a change is refused.

use crate::limits::{MAX_MATCHES, MAX_SIZE};

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    /// The text is not JSON.
    #[error("{0}")]
    Syntax(String),
    #[error("Error occurred on position {position}, \"{before} ---->>>> {after}\", expected {expected}")]
    Path { position: usize, before: String, after: String, expected: &'static str },
    #[error("the path is longer or more deeply nested than is allowed")]
    PathTooComplex,
    #[error("the regular expression is too large")]
    PatternTooLarge,
    #[error("recursion limit exceeded")]
    TooDeep,
    #[error("the document would be larger than {} MB", MAX_SIZE >> 20)]
    TooLarge,
    #[error("the reply would be too large; ask for less of the document")]
    TextTooLong,
    #[error("the path takes too many steps; use a narrower one")]
    TooMuchWork,
    #[error("the path matches more than {MAX_MATCHES} values; use a narrower one")]
    TooManyMatches,
    #[error("value out of range for {0}")]
    OutOfRange(&'static str),
}
