//! What `durability: Quorum` adds to the runbooks of Sentinel and Cluster.
//!
//! The servers keep the promise by themselves, and admit members as they sync. The operator turns the setting on and
//! off in an order that needs no outage, tells a primary who has gone for good, and takes no member down that the
//! majority needs.

mod members;
mod setting;
mod shard;
#[cfg(test)]
mod tests;

pub use members::{dismiss, readmit, recover};
pub use setting::{await_setting, check, course, is_in_use, own_line, prepare};
pub use shard::Shard;
