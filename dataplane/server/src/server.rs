//! The server's parts, and who is given which. Only what stands above them all holds this: the start, the shutdown,
//! the engine's host and the admin API.

use redshank_config::Config;
use redshank_engine::{Engine, Held, command::Command};
use redshank_node::{Action, Standing};

use crate::{
    cluster::{self, Cluster},
    listeners::Listeners,
    migration::{self, Migration},
    net::{self, Net},
    node::{Crew, Node},
    persistence::{self, Persistence},
    quorum::{self, Quorum},
    relay::Relay,
    reload::Reloads,
    replication::{self, Replication},
    runtime::Runtime,
    search::Search,
    sentinel,
    transfer::Transfer,
    workers::Workers,
};

/// There is one, and it lasts as long as the process.
pub struct Server {
    pub runtime: Runtime,
    pub engine: &'static Engine,
    pub workers: &'static Workers,
    pub net: &'static Net,
    pub node: &'static Node,
    pub disk: &'static Persistence,
    pub quorum: &'static Quorum,
    pub replication: &'static Replication,
    pub cluster: &'static Cluster,
    pub relay: Relay,
    pub search: Search,
    pub migration: &'static Migration,
    pub transfer: &'static Transfer,
    /// Present in Sentinel mode, in which there is no data.
    pub sentinel: Option<sentinel::Driver>,
    pub listeners: Listeners,
    pub reloads: Reloads,
}

/// The commands of the parts.
pub fn commands(config: &Config) -> Vec<Command> {
    let families = match config.is_sentinel {
        true => vec![sentinel::commands()],
        false => vec![
            persistence::commands(),
            quorum::commands(),
            replication::commands(),
            migration::commands(),
            cluster::commands(),
        ],
    };
    families.into_iter().flatten().chain(net::commands()).collect()
}

impl Server {
    /// Gives each of those commands to its part. A sentinel's ROLE is not replication's.
    pub fn give_commands(&'static self) {
        let table = &self.engine.commands;
        table.give(&net::commands(), self.net);
        if let Some(driver) = &self.sentinel {
            return table.give(&sentinel::commands(), driver);
        }
        table.give(&persistence::commands(), self.disk);
        table.give(&quorum::commands(), self.quorum);
        table.give(&replication::commands(), self.replication);
        table.give(&migration::commands(), self.migration);
        table.give(&cluster::commands(), self.cluster);
    }

    /// What it still lacks, once it has loaded, before clients should be sent to it.
    pub fn awaited(&self) -> Option<&'static str> {
        match (&self.sentinel, self.node.status().standing()) {
            (Some(driver), _) => (!driver.is_ready()).then_some("it knows no primary yet"),
            (None, Standing::Unassigned) => Some("it has no role yet"),
            (None, Standing::Syncing) => Some("it does not have its primary's data yet"),
            (None, Standing::Ready) => self.quorum.awaits_admission().then_some("it is not a member of the quorum yet"),
        }
    }
}

impl Crew for Server {
    fn perform(&self, held: &mut Held, action: Action) {
        match action {
            Action::EndLog => {
                self.disk.aof.end_log(held);
                self.disk.dumps.outdate_log();
            }
            Action::CancelSnapshots => _ = self.disk.snapshots.cancel(|_| true),
            Action::RefreshDump => self.disk.dumps.catch_up(),
            Action::Connect(link, primary) => {
                self.transfer.intake.end(held);
                self.replication.connect(held, link, primary);
            }
            Action::Disconnect => self.replication.disconnect(held),
            Action::DropReplicas => self.replication.drop_replicas(held),
            Action::DropClients => self.net.members.drop_clients(held),
            Action::Stand { is_elected } => self.quorum.stand(held, is_elected),
            Action::Yield => self.quorum.give_way(held),
            action => unreachable!("the node sees to {action:?} itself"),
        }
    }
}
