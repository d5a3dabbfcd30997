//! The data on disk, the snapshots that put it there or send it elsewhere, and the loads that replace it.
//!
//! It is given the node. It may read and write the files in `dir`, take snapshots, add keys during a load, report how
//! the log and a load have fared, and advance the watermark. It knows nothing of replicas, sockets or the cluster.

pub mod aof;
mod commands;
mod dumps;
pub mod files;
pub mod load;
pub mod pipe;
mod reload;
mod snapshots;
mod start;

use std::time::Duration;

pub use commands::commands;
use dumps::{Dumps, SaveError};
use redshank_engine::InfoText;
pub use snapshots::{Job, Snapshots, Turn, preamble};

use self::aof::Aof;
use crate::{node::Node, runtime::lasting};

pub struct Persistence {
    node: &'static Node,
    pub snapshots: &'static Snapshots,
    pub dumps: &'static Dumps,
    pub aof: &'static Aof,
}

impl Persistence {
    pub fn new(node: &'static Node) -> Self {
        let snapshots = lasting(Snapshots::new(node));
        let aof = lasting(Aof::new(node, snapshots));
        Self { node, snapshots, dumps: lasting(Dumps::new(node, snapshots, aof)), aof }
    }

    pub fn info(&self, text: &mut InfoText) {
        text.flag("loading", self.node.status().load().is_some() && !self.node.runtime.engine.settings().is_sentinel);
        text.flag("async_loading", false);
        text.field("snapshots_waiting", self.snapshots.waiting());
        self.dumps.info(text);
        self.aof.info(text);
    }

    pub fn reset_stats(&self) {
        self.dumps.reset_stats();
        self.aof.reset_stats();
    }
}

/// A duration as INFO shows it, where -1 is none.
fn whole_seconds(time: Option<Duration>) -> i64 {
    time.map_or(-1, |time| time.as_secs() as i64)
}
