//! An archive keeps each shard's replication stream and some snapshots, so that the data of any instant can be rebuilt.
//! This crate has its format and its rules. It opens no file and reads no clock.
//!
//! - The [`Catalog`] says what the archive holds. A file that it does not name is no part of the archive.
//! - A [`Recorder`] is given the streams, and gives the [`Segment`]s and the catalog to store.
//! - [`Catalog::plan`] tells what to replay for an instant, and [`Catalog::windows`] which instants it can.

mod catalog;
mod line;
mod plan;
mod recorder;
mod scanner;
mod segment;
mod units;

pub use catalog::{Catalog, Damage};
pub use line::{Base, Line, Span};
pub use plan::{Part, Unrestorable, Window};
pub use recorder::{Batch, BegunBase, Opening, Point, Recorder, Replicated, Shard, StreamFault};
pub use segment::Segment;
pub use units::{Millis, Offset, Slots};
