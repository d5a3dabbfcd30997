//! The numbers of a node's life, each a type of its own.

use std::fmt;

/// How many bytes of a replication history there have been.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Offset(pub u64);

impl Offset {
    /// The bytes by which it is past another, if it is.
    pub fn past(self, other: Self) -> u64 {
        self.0.saturating_sub(other.0)
    }
}

impl fmt::Display for Offset {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// A place in this process's log. Unlike an offset it never goes back, whatever becomes of the data.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Mark(pub u64);

/// Names one link, load, log or shutdown. The node heeds only the current one of each, so stale work changes nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Generation(pub(crate) u64);

/// An instant at which no write runs. An event that takes one may be sent only with the whole keyspace held.
#[derive(Clone, Copy, Debug)]
pub struct Moment {
    /// The end of the replication stream.
    pub offset: Offset,
    pub unix_millis: u64,
}
