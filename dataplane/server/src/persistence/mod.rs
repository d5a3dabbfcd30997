//! The data on disk.

pub mod aof;
mod dumps;
pub mod files;
pub mod load;
mod snapshots;

use std::time::Duration;

pub use dumps::Dumps;
pub use snapshots::{Job, Purpose, Snapshots};

/// A duration as INFO shows it, where -1 is none.
fn whole_seconds(time: Option<Duration>) -> i64 {
    time.map_or(-1, |time| time.as_secs() as i64)
}
