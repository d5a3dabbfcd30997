//! Safe calls over Lua's C API. mlua's own safe layer wraps each call in a protected one and raises errors that are
//! not strings, which is too slow and too visible for `redis.call`.
//!
//! Lua raises an error by a long jump, which must never cross a Rust frame that has something to drop. So:
//!
//! - Our functions return errors, and only the small `extern` functions in `entry` raise them.
//! - While Rust code runs, the allocator refuses nothing, so no API call can fail. That code checks the limit itself.
//! - Tables are only used raw, and Lua code is only called protected. Scripts cannot make finalizers.
#![allow(unsafe_code)]

mod entry;
mod stack;
mod state;

pub use entry::{Done, Native, Outcome, Raise};
pub use stack::{Lua, REGISTRY, Type};
pub use state::State;
