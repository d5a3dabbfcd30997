//! The data in memory. This crate does no I/O and reads no clock, and it holds all of the project's `unsafe` code.
//!
//! - A [`Keyspace`] is [`PARTITIONS`] locked [`Partition`]s, and a [`Key`]'s hash names its partition.
//! - A partition has a table of [`Entry`] for each database. An entry is a key, its expiry and its value.
//! - In a cluster a key's [`Slot`] names its partition instead, and each slot has tables of its own.
//! - A value is a string or one of the types in [`value`]. [`Value`] owns one, and [`ValueRef`] borrows one.
//! - A [`Snapshot`] yields the keyspace as it was at one instant, in [`Piece`]s, while writes go on.
#![allow(unsafe_code)]

#[cfg(not(target_pointer_width = "64"))]
compile_error!("Redshank needs a 64-bit target");

mod block;
mod entry;
mod key;
mod keyspace;
pub mod memory;
mod mover;
mod read_mostly;
mod slot;
mod slot_set;
mod table;
mod time;
pub mod value;
pub mod vectors;

pub use entry::Entry;
pub use key::{Key, PARTITIONS, PartitionId, arrange_by_slot};
pub use keyspace::{
    access::Access,
    drift::Drift,
    follower::{FOLLOWED, Follower},
    huge::{HugeValue, Part, Shape},
    locks::{Keyspace, Loan},
    partition::{Census, DbIndex, Discarded, Found, Moving, Partition, Progress, Swap},
    retention::{Backlog, Charge},
    snapshot::{Piece, Snapshot},
};
pub use mover::Mover;
pub use read_mostly::ReadMostly;
pub use slot::{SLOTS, Slot};
pub use slot_set::SlotSet;
pub use table::Cursor;
pub use time::{Millis, ticks};
pub use value::{Kind, Value, ValueRef};
