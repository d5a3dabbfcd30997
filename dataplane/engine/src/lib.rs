//! Runs commands. This crate has no sockets: the server hands it parsed requests and sends what it writes.
//!
//! - [`command`] declares commands, and `commands/` holds their handlers by family.
//! - [`Engine::run`] takes a batch through `dispatch/`: prefetch, admission, locks, the handler, and what follows it.
//! - A handler reads and changes data only through its [`Context`], which tells everyone who must know.
//! - A write gets a [`Timeless`] context and is logged as it was requested, or a [`Rewriter`] and says what to log.
#![allow(clippy::disallowed_methods, reason = "the list is for handlers alone")]

pub mod acl;
mod args;
mod blocking;
mod client;
pub mod cluster;
pub mod command;
mod commands;
mod context;
mod dispatch;
mod engine;
mod error;
mod events;
mod eviction;
mod expiry;
mod host;
pub mod journal;
mod local_expiry;
mod monitor;
mod pause;
mod per_worker;
mod pubsub;
mod reclaim;
mod scripting;
mod search;
mod settings;
mod shard;
pub mod stats;
mod tenure;
mod totals;
mod tracking;
mod watch;

pub use args::Args;
pub use blocking::{Wait, WaitEnd};
pub use client::{Address, Blocked, ClientClass, ClientId, Endpoints, Origin, Peer, Session};
pub use context::{Chance, Context, Effect, EffectLog, Held, Rewriter, Timeless};
pub use dispatch::{FLUSH_AT, Flow, LateReply, Replayer};
pub use engine::{Engine, Snapshot, State, now, random_hex};
pub use error::{Error, Result};
pub use host::{Host, InfoText};
pub use pause::{PauseMode, PauseReason};
pub use scripting::ScriptMemory;
pub use search::{INDEXES_AUX, Spreader, Unanswered};
pub use settings::Settings;
pub use tenure::{Tenure, steady_millis};

/// The version of Redis that clients are told, which is one whose commands are all here.
pub const REDIS_VERSION: &str = redshank_lua::REDIS_VERSION;
/// The version of Redshank.
pub const VERSION: &str = env!("CARGO_PKG_VERSION");
