//! The Lua 5.1 sandbox. It knows nothing of keys or clients: a script reaches those through a [`Server`].
//!
//! - [`Vm`] compiles and runs scripts, and turns what they return into a reply.
//! - `sandbox.lua` decides what a script can see, and `libraries/` holds the functions that are ours.
//! - A [`Survey`] tells, before a script runs, which commands it can call and on what.
//! - `ffi/` wraps the C API in safe calls, and has all of this crate's `unsafe` code.
//!
//! Nothing that a script does can run unchecked for long: the interpreter and every loop of ours call
//! [`Server::poll`], and memory has a limit.

mod convert;
mod ffi;
mod libraries;
mod server;
mod survey;
mod vm;

pub use libraries::registration::{Registered, ScriptFlags, is_valid_name};
pub use server::{REDIS_VERSION, Server, sha1_hex};
pub use survey::{Call, CommandName, Survey};
pub use vm::{Failure, Handle, Style, Vm};
