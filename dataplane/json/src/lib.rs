//! JSON documents and paths.
//!
//! A small value, with all that is inside it, is *packed* into one run of bytes. A large array or object is a tree of
//! *chunks*, each of which packs a few of its children and *links* to those that are large themselves. Clones share
//! all of that, so a change copies only the chunks on the way to it.

mod document;
mod edit;
mod error;
mod index;
mod limits;
mod node;
mod object;
mod packed;
mod parse;
mod path;
mod precision;
mod rewrite;
mod text;
mod tree;

pub use document::Document;
pub use edit::{Edits, Place};
pub use error::Error;
pub use limits::{MAX_DEPTH, MAX_SIZE, Work};
pub use node::{Elements, Members, Node, Numbers, View};
pub use path::{Last, Match, Path};
pub use precision::Precision;
pub use text::{Printer, Style};
