//! A node's life, with no I/O and no clock.
//!
//! - [`Node`] owns the role, the data and the log. Commands, links, signals and the disk tell it what has happened, and
//!   it answers with [`Action`]s. A copy of it is the status that everything else reads.
//! - [`Commit`] says how far the log is safe, and so which bytes may leave the process.
//! - [`Schedule`] says whose snapshot is next.

mod action;
mod commit;
mod history;
mod machine;
mod schedule;
mod state;
mod units;

pub use action::{Action, Refusal};
pub use commit::{Agreement, Commit, Gate, Verdict};
pub use history::{Era, History, HistoryId, Point, Provenance};
pub use machine::{Demotion, Found, Node, Standing};
pub use schedule::{Purpose, Schedule, Ticket};
pub use state::{Contents, Data, Leaving, LinkState, Log, Policy, Remedy, Role, Source, Stage, Upstream};
pub use units::{Generation, Mark, Moment, Offset};
