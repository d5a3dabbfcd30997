//! The cluster bus, as Redis and Valkey speak it. It opens no socket and reads no clock.
//!
//! A [`Cluster`] is one node's state machine. Its driver gives it the time, the packets that arrive and the state of
//! replication, and then carries out its [`Output`]. The same inputs and seed give the same outputs.

pub mod codec;
mod machine;
pub mod message;
mod node;
mod nodes_file;
mod settings;
mod slots;
mod units;

pub use machine::{
    Action, Cluster, Dial, Ends, FailoverMode, LinkId, LinkInfo, Output, Refusal, SlotChange, Summary, Traffic,
};
pub use node::{Address, Labels, Liveness, Node, Role, Viewpoint};
pub use nodes_file::DamagedFile;
pub use settings::{Local, Membership, Settings};
pub use slots::{SLOTS, Slot, SlotSet};
pub use units::{Epoch, NodeId, Time};
