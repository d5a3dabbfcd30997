//! The formats that data is kept and moved in: RDB, DUMP payloads and the AOF. It opens no file and reads no clock.
//!
//! - [`write_snapshot`] writes a store's snapshot as RDB, and [`Reader`] yields the [`Record`]s of one.
//! - [`dump`] and [`restore`] do the same for one value.
//! - [`write_requests`] writes a snapshot as the requests that build its keys.
//!
//! Input is never trusted: a length allocates nothing until its bytes have arrived, and damage is an error.

pub mod aof;
mod array;
mod decimal;
mod error;
mod layout;
mod lzf;
mod module;
mod packed;
mod payload;
mod read;
mod write;

pub use error::{Cause, ReadError};
pub use layout::{Usage, Version};
pub use payload::{RestoreError, dump, dump_for, dump_functions, restore, restore_functions};
pub use read::{
    ReadOptions, Reader, Record,
    foreign::{Foreign, ForeignKeys, ModulePolicy},
};
pub use write::{
    Preamble, Spill, WriteOptions, append_request, fitting_version, write_key_requests, write_preamble, write_requests,
    write_snapshot,
};

/// What a buffer starts with. DUMP and RESTORE make theirs anew, and a small value should not have to grow them.
const FIRST_ROOM: usize = 512;
