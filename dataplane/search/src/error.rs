//! Why a request has no answer.

use std::fmt::Display;

pub type Result<T = (), E = Error> = std::result::Result<T, E>;

/// Each is shown as the whole error reply. Those without a code have none in Redis, and clients match on them.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error("ERR {0}")]
    Refused(String),
    #[error("Index already exists")]
    IndexExists,
    #[error("Unknown index name")]
    UnknownIndex,
    #[error("ERR Timeout limit was reached")]
    TimedOut,
    /// The index or a slot has changed hands beneath the query, which can be run again.
    #[error("TRYAGAIN The index or its slots changed during the query")]
    Changed,
    /// The server's own reason, from its code on.
    #[error("{0}")]
    Unavailable(String),
}

impl Error {
    pub fn new(message: impl Display) -> Self {
        Self::Refused(message.to_string())
    }

    pub(crate) fn unsupported(what: impl Display) -> Self {
        Self::new(format_args!("{what} is not supported"))
    }
}

impl From<redshank_aggregate::Error> for Error {
    fn from(error: redshank_aggregate::Error) -> Self {
        Self::new(error)
    }
}

impl From<redshank_json::Error> for Error {
    fn from(error: redshank_json::Error) -> Self {
        Self::new(error)
    }
}

/// The start of a user's text, fit for a message.
pub(crate) fn shown(text: &[u8]) -> String {
    String::from_utf8_lossy(&text[..text.len().min(64)]).replace(char::is_control, " ")
}
