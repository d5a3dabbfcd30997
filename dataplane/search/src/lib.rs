//! Indexes on hashes and JSON documents, and the queries that use them. This crate has no lock on the data and no clock.
//!
//! - The [`Catalog`] holds the definitions, which are data. An [`Index`] is rebuilt from its [`Definition`] and the keys.
//! - Each partition has a *segment* of every index, in its [`Segments`], which the store keeps in step under the partition's
//!   lock. Only a vector graph is shared by all partitions.
//! - A [`Task`] is a parsed request. It reads one partition at a time from a [`Data`], and gives [`Findings`], which the
//!   shards of a cluster can merge.

mod catalog;
mod definition;
mod document;
mod error;
mod findings;
#[cfg(test)]
mod fuzz;
mod index;
mod query;
mod request;
mod run;
mod task;
mod text;
mod words;

pub use catalog::{Catalog, Changes};
pub use definition::Definition;
pub use document::Document;
pub use error::{Error, Result};
pub use findings::Findings;
pub use index::{Figures, Index, Segments};
pub use request::Limits;
pub use run::{Data, Lanes};
pub use task::{Extent, Outcome, Task, Verb, Window};
