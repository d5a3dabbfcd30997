//! The keys of all databases: their partitions, the locks on those, expiry, and snapshots.

pub mod access;
pub mod drift;
mod due;
pub mod follower;
pub mod huge;
mod lanes;
mod latch;
pub mod locks;
pub mod partition;
mod partition_set;
pub mod retention;
mod retired;
mod shelf;
mod shelves;
mod sleeper;
pub mod snapshot;
