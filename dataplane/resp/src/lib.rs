//! The wire protocol: requests in, replies out, and the text forms of numbers, quoted words and patterns.

mod answer;
pub mod glob;
pub mod number;
mod parser;
mod reply;
mod request;
pub mod words;

pub use answer::{Answer, MalformedAnswer};
pub use parser::{Batch, Limits, Parser, ProtocolError};
pub use reply::{Deferred, Protocol, Reply};
pub use request::{OwnedRequest, Request, encode_request};
