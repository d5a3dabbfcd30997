//! Model servers around real members, for tests. They are no part of the crate's interface.
//!
//! A [`Host`] is one server and its disk, and a [`Referee`] knows what clients have been told. The model check moves
//! them step by step. A [`Shard`] runs them on a made-up network, in the roles that some elector gives.

mod history;
mod host;
mod referee;
mod shard;

pub use history::History;
pub use host::{Flaw, Host, LEASE};
pub use referee::{Referee, Violation};
pub use shard::{Order, Setting, Shard, Tally};
