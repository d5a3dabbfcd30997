//! Passwords, users and renamed commands. None of them shows its secret in debug output.

use std::fmt;

use crate::Origin;
use crate::syntax::{Parsed, Syntax};

/// A password. The empty one means none.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct Secret(Vec<u8>);

impl Secret {
    pub fn new(bytes: impl Into<Vec<u8>>) -> Self {
        Self(bytes.into())
    }

    pub fn expose(&self) -> &[u8] {
        &self.0
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(if self.is_empty() { "(none)" } else { "(redacted)" })
    }
}

pub struct Password;

impl Syntax for Password {
    type Value = Secret;

    fn parse(&self, text: &[u8]) -> Parsed<Secret> {
        Ok(Secret::new(text))
    }

    fn show(&self, value: &Secret) -> Vec<u8> {
        value.expose().into()
    }

    fn describe(&self) -> String {
        "text".into()
    }
}

/// A `user` or `sentinel` line, unchecked. Two lines are equal when their words are.
#[derive(Clone)]
pub struct UserLine {
    /// From the second word on. Never empty.
    pub words: Vec<Vec<u8>>,
    pub origin: Origin,
}

impl PartialEq for UserLine {
    fn eq(&self, other: &Self) -> bool {
        self.words == other.words
    }
}

impl fmt::Debug for UserLine {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("UserLine").field("origin", &self.origin).finish_non_exhaustive()
    }
}

/// A `rename-command` line. Whether the command exists is unchecked.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RenamedCommand {
    /// In lower case.
    pub from: Vec<u8>,
    /// In lower case. Empty to remove the command.
    pub to: Secret,
}
