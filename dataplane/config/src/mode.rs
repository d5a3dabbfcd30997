//! What kind of process the settings make.

use crate::{Config, Durability};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    Standalone,
    Sentinel,
    Cluster,
}

impl Mode {
    /// As INFO and HELLO give it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Standalone => "standalone",
            Self::Sentinel => "sentinel",
            Self::Cluster => "cluster",
        }
    }
}

impl Config {
    pub fn mode(&self) -> Mode {
        match (self.is_sentinel, self.cluster_enabled) {
            (true, _) => Mode::Sentinel,
            (false, true) => Mode::Cluster,
            (false, false) => Mode::Standalone,
        }
    }

    /// It belongs to a deployment, and checks that its peers do.
    pub fn is_managed(&self) -> bool {
        !self.deployment_id.is_empty()
    }

    /// It has data, and reveals a write only once a majority of its shard has it.
    pub fn has_quorum(&self) -> bool {
        self.durability == Durability::Quorum && !self.is_sentinel
    }

    /// A managed server that gets its role from sentinels.
    pub fn is_run_by_sentinels(&self) -> bool {
        self.is_managed() && self.mode() == Mode::Standalone
    }
}
