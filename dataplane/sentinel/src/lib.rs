//! Sentinel, on the protocol that Redis and Valkey speak, as a state machine with no sockets and no clock.
//!
//! A driver gives a [`Sentinel`] the time and what arrives on its links. After each call it stores
//! [`Sentinel::unsaved`] if there is any, carries out the [`Action`]s, and sleeps until [`Sentinel::next_wake`].
//! Every input is acted on at once, so nothing waits for a periodic tick.

mod action;
mod group;
mod hello;
mod instance;
mod link;
mod local;
mod options;
mod report;
mod sentinel;
mod setup;
mod terms;

pub use action::{Action, Credentials, Level, LinkId, LinkKind};
pub use group::{Fields, GroupStatus, MemberStatus, Opinion, Refusal, Request, Roster, View};
pub use local::{Crash, Identity};
pub use options::{GroupOptions, OptionError, Options, Timing};
pub use sentinel::Sentinel;
pub use setup::{GroupSetup, Setup, SetupError};
pub use terms::{Epoch, Moment, SentinelId, Vote};

/// The channel on which sentinels tell each other who they are and which server is the primary.
pub const HELLO_CHANNEL: &str = "__sentinel__:hello";
/// The channel on which a managed member tells its sentinels that its INFO has changed.
pub const CHANGE_CHANNEL: &str = "__sentinel__:changed";
