//! The data on disk.

mod dumps;
pub mod files;
mod load;
mod snapshots;

pub use dumps::Dumps;
pub use load::{load_at_start, load_dump_file};
pub use snapshots::{Purpose, Snapshots};
