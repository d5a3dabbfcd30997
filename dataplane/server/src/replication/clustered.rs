//! Replication in a cluster, where the bus gives the roles.

use redshank_config::HostPort;
use redshank_engine::{Context, Engine, Error, Result, State};

use super::{Replication, Standing};
use crate::server::Server;

/// What the bus tells other nodes of this one's data.
pub struct Progress {
    pub era: u64,
    pub offset: u64,
    pub is_linked: bool,
}

pub(super) fn refuse_in_cluster(cx: &Context, refusal: &'static str) -> Result {
    if cx.engine.is_clustered() { Err(Error::fixed(refusal)) } else { Ok(()) }
}

impl Replication {
    pub fn progress(&self, engine: &Engine) -> Progress {
        let roles = self.roles.lock();
        let offset = if engine.state().contains(State::STREAMING) { engine.journal.end().stream } else { 0 };
        Progress { era: roles.id.era().0, offset, is_linked: roles.upstream.as_ref().is_some_and(|link| link.is_up()) }
    }

    /// Takes a role, unless it has it. Another node may have the old primary's address. Everything must be held.
    pub fn assume(&self, cx: &mut Context, primary: Option<HostPort>, is_another_node: bool) {
        if is_another_node || primary != cx.engine.settings().replicaof || self.standing() == Standing::Unassigned {
            self.follow(Server::of(cx.engine), cx, primary, None);
        }
    }
}
