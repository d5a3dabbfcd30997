//! What a server does differently when it is managed: how it starts, what it records, and how it leaves.
//!
//! It starts with no role, so it neither takes writes nor feeds replicas with data that may be old or gone.

use std::{
    fs,
    io::{self, Write},
    path::PathBuf,
    time::Duration,
};

use parking_lot::Mutex;
use redshank_config::Config;
use redshank_engine::{Context, State, journal::Audience};
use redshank_proto::v1 as api;

use super::{HistoryId, Replication, Roles, history::Era};
use crate::{
    persistence::files::Replacement,
    server::{Phase, Server},
};

/// An append-only file names no history, so this file in `dir` keeps the era of its data.
const ERA_FILE: &str = "redshank.era";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Standing {
    /// It has not been told its role since it started.
    Unassigned,
    /// A replica whose data is not yet its primary's.
    Syncing,
    /// A server that is not managed is always so.
    Ready,
}

/// The era of some data, and whether this member was its primary.
type Provenance = (Era, bool);

/// What the era file holds, under a lock that keeps writers of it in order.
#[derive(Default)]
pub struct Recorded(Mutex<Option<Provenance>>);

fn era_file(config: &Config) -> PathBuf {
    config.dir.join(ERA_FILE)
}

fn read_provenance(config: &Config) -> Option<Provenance> {
    let text = fs::read_to_string(era_file(config)).ok()?;
    let (era, role) = text.trim().split_once(' ')?;
    Some((Era(era.parse().ok()?), role == "primary"))
}

fn write_provenance(config: &Config, (era, was_primary): Provenance) -> io::Result<()> {
    let mut file = Replacement::begin(&era_file(config))?;
    writeln!(file, "{} {}", era.0, if was_primary { "primary" } else { "replica" })?;
    file.commit()
}

impl Roles {
    pub(super) fn is_primary(&self) -> bool {
        self.upstream.is_none() && self.standing != Standing::Unassigned
    }

    /// The `member_state` of INFO.
    pub(super) fn member_state(&self, server: &Server) -> &'static str {
        match self.standing {
            Standing::Unassigned => "unassigned",
            Standing::Syncing => "syncing",
            Standing::Ready if *server.phase.borrow() == Phase::Stopping => "leaving",
            Standing::Ready => "ready",
        }
    }

    fn provenance(&self) -> Provenance {
        (self.id.era(), self.led.is_some_and(|era| era == self.id.era()))
    }
}

impl Replication {
    pub fn standing(&self) -> Standing {
        self.roles.lock().standing
    }

    /// Waits for a role with the data that has been loaded. Everything must be held.
    pub(super) fn await_role(&self, cx: &mut Context, is_from_aof: bool) {
        let (mut roles, recorded) = (self.roles.lock(), read_provenance(cx.settings()));
        if let Some((era, _)) = recorded.filter(|_| is_from_aof) {
            roles.restart(HistoryId::of_era(era));
        }
        // Keys with no era are from a server that ran alone.
        let has_run_alone = roles.id.era() == Era(0) && !cx.census().is_empty();
        roles.led =
            recorded.filter(|(_, was_primary)| *was_primary).map(|(era, _)| era).or(has_run_alone.then_some(Era(0)));
        drop(roles);
        cx.engine.set_state(State::REPLICA, true);
        self.review_staleness(cx.engine);
        tracing::info!("Waiting for this member to be given its role");
    }

    /// Gives a primary the history of a new era. It keeps a stream even with no replica, so that its offset counts.
    pub(super) fn begin_era(&self, cx: &mut Context) {
        let mut roles = self.roles.lock();
        let era = roles.id.era().next();
        cx.engine.journal.forget_stream_db();
        if cx.engine.state().contains(State::STREAMING) {
            roles.branch(HistoryId::of_era(era), cx.engine.journal.end().stream);
        } else {
            roles.restart(HistoryId::of_era(era));
            cx.set_logging(Audience::REPLICAS, true);
        }
        (roles.led, roles.standing) = (Some(era), Standing::Ready);
    }

    /// Brings the era file up to date, off this thread. It waits until the append-only file has a full sync's data.
    pub(super) fn record_era(&'static self, server: &'static Server) {
        let current = move || {
            let (is_rewriting, roles) = (server.aof.is_rewriting(), self.roles.lock());
            (roles.standing == Standing::Ready && (roles.is_primary() || !is_rewriting)).then(|| roles.provenance())
        };
        if self.recorded.0.try_lock().is_none_or(|recorded| current().is_none_or(|it| *recorded == Some(it))) {
            return;
        }
        server.control.spawn_blocking(move || {
            let mut recorded = self.recorded.0.lock();
            if let Some(provenance) = current().filter(|it| recorded.replace(*it) != Some(*it))
                && let Err(error) = write_provenance(&server.engine.settings(), provenance)
            {
                tracing::warn!(
                    "Cannot write {ERA_FILE}, so after a restart this copy may pass for an older one: {error}"
                );
            }
        });
    }

    /// Lets the sentinels, who see that it is leaving, move a primary's role to a replica. It waits `patience` at most.
    pub async fn await_successor(&self, server: &Server, patience: Duration) {
        let is_over = |roles: &Roles| {
            roles.failover.is_none()
                && (!roles.is_primary() || !roles.replicas.iter().any(|replica| replica.is_online()))
        };
        if server.net.members.is_watched(server.engine)
            && tokio::time::timeout(patience, self.until(is_over)).await.is_err()
        {
            tracing::warn!("No replica has taken over within shutdown-timeout");
        }
    }

    /// For the admin API.
    pub fn describe(&self, server: &Server) -> api::Replication {
        let (roles, engine) = (self.roles.lock(), server.engine);
        let ((era, was_primary), end) = (roles.provenance(), engine.journal.end().stream);
        let replicas = roles.replicas.iter().filter(|it| !it.peer.is_killed()).map(|replica| {
            let applied = replica.standing.lock().applied;
            api::ReplicaLink {
                host: replica.host(),
                online: replica.is_online(),
                lag_bytes: end.saturating_sub(applied.unwrap_or(0)),
                seconds_since_ack: replica.silence().as_secs(),
            }
        });
        let link = roles.upstream.as_ref();
        api::Replication {
            era: era.0,
            offset: if engine.state().contains(State::STREAMING) { end } else { 0 },
            was_primary,
            primary: link.map(|link| link.primary.host.clone()).unwrap_or_default(),
            linked: link.is_some_and(|link| link.is_up()),
            has_synced: link.is_some() && roles.standing == Standing::Ready,
            replicas: replicas.collect(),
        }
    }
}
