//! The error replies. Their texts are Valkey's, because clients match on them.

use std::{borrow::Cow, fmt};

pub type Result<T = (), E = Error> = std::result::Result<T, E>;

/// An error reply, from its code on.
#[derive(Clone, PartialEq, Eq)]
pub struct Error(Cow<'static, [u8]>);

impl Error {
    pub const SYNTAX: Self = Self::fixed("ERR syntax error");
    pub const WRONG_TYPE: Self = Self::fixed("WRONGTYPE Operation against a key holding the wrong kind of value");
    pub const NOT_AN_INTEGER: Self = Self::fixed("ERR value is not an integer or out of range");
    pub const NOT_A_FLOAT: Self = Self::fixed("ERR value is not a valid float");
    pub const NOT_POSITIVE: Self = Self::fixed("ERR value is out of range, must be positive");
    pub const OUT_OF_RANGE: Self = Self::fixed("ERR value is out of range");
    pub const OVERFLOW: Self = Self::fixed("ERR increment or decrement would overflow");
    pub const NO_SUCH_KEY: Self = Self::fixed("ERR no such key");
    pub const NO_SUCH_DB: Self = Self::fixed("ERR DB index is out of range");
    pub const STRING_TOO_LONG: Self = Self::fixed("ERR string exceeds maximum allowed size (proto-max-bulk-len)");
    pub const OUT_OF_MEMORY: Self = Self::fixed("OOM command not allowed when used memory > 'maxmemory'.");
    pub const READ_ONLY: Self = Self::fixed("READONLY You can't write against a read only replica.");

    /// `text` begins with its code.
    pub const fn fixed(text: &'static str) -> Self {
        Self(Cow::Borrowed(text.as_bytes()))
    }

    /// An error with the code `ERR`.
    pub fn new(message: impl fmt::Display) -> Self {
        Self::coded(format!("ERR {message}"))
    }

    /// `text` begins with its code.
    pub fn coded(text: impl Into<Vec<u8>>) -> Self {
        Self(Cow::Owned(text.into()))
    }

    /// An error that repeats some of the user's bytes. `before` begins with the code.
    pub fn quoting(before: &str, quoted: &[u8], after: &str) -> Self {
        Self::coded([before.as_bytes(), quoted, after.as_bytes()].concat())
    }

    pub fn wrong_arity(command: &str) -> Self {
        Self::new(format_args!("wrong number of arguments for '{command}' command"))
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    /// The text without the code `ERR`. Any other code says something, and stays.
    pub fn message(&self) -> &[u8] {
        self.0.strip_prefix(b"ERR ").unwrap_or(&self.0)
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        String::from_utf8_lossy(&self.0).fmt(f)
    }
}

impl fmt::Debug for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl std::error::Error for Error {}
