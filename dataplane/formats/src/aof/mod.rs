//! The append-only file: a manifest that lists files, each of which holds an RDB, or commands, or the one and then the
//! other.

mod commands;
mod manifest;

pub use commands::{CommandReader, Ending, Item, LogError};
pub use manifest::{Manifest, ManifestError, Part};

/// Whether a file that begins with these bytes begins with an RDB.
pub fn starts_with_rdb(start: &[u8]) -> bool {
    start.starts_with(b"REDIS") || start.starts_with(b"VALKEY")
}
