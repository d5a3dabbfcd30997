//! The protocol by which a shard commits writes on a majority of its members. It has no I/O and no clock.
//!
//! It is the view change of Viewstamped Replication, with members that change one at a time as in Raft. An *elector*,
//! Sentinel or the bus, says who is to lead. No mistake of an elector can lose a committed write:
//!
//! 1. The candidate *fences* a majority: each records its term, and acknowledges no earlier one from then on.
//! 2. It copies the highest log among them, unless that is its own, and appends a [`Charter`] of its term.
//! 3. It serves once that is committed and every earlier lease is over, and for as long as a majority renews its own.
//!
//! A member that loses its state comes back under another id, so it counts only once a leader has synced and admitted it.
//!
//! The log itself is the driver's, which copies it by any means and must do this for a [`Member`]:
//!
//! | When | The driver |
//! |---|---|
//! | before each input, and after a change to the log | calls [`Member::observe`] |
//! | after each input | stores [`Member::unsaved`], and appends [`Member::next_charter`] with no write in between |
//! | several times in a lease, and after a change | sends [`Member::call`] to [`Member::peers`], or [`Member::report`] to its primary |
//! | on a call | gives it to [`Member::hear_call`], and answers with [`Member::report`] |
//! | before it changes the log to another's | asks [`Member::admits`] |
//! | before it runs a command as the primary | checks [`Member::lease`] |
//! | before it reveals a write | checks [`Member::committed`] |

mod log;
mod member;
mod message;
mod roster;
#[cfg(feature = "simulation")]
#[doc(hidden)]
pub mod simulation;
mod text;
mod units;

pub use log::{Charter, Log, Position, ShardId};
pub use member::{Member, Refusal, Saved};
pub use message::{Ack, Call, Grants, Purpose, Report};
pub use roster::{Identity, Roster};
pub use text::{Text, Words};
pub use units::{Epoch, MemberId, Name, Term, Time};
