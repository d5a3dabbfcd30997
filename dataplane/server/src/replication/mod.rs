//! Replication, on the protocol that Redis and Valkey speak. A replica that names a point which the backlog still
//! covers gets only the rest.
//!
//! It is given the node, the network, persistence and the quorum. It may ask the node for another role, load a full sync, take
//! snapshots for replicas, read and add to the stream, and pause writes for FAILOVER. The node decides what follows.

mod commands;
mod era;
mod failover;
mod feed;
mod full_sync;
mod info;
mod link;
mod membership;
mod receive;
mod replica;
mod waiters;
mod waits;
mod wire;

use std::{
    sync::{Arc, OnceLock},
    time::{Duration, Instant},
};

pub use commands::commands;
pub use feed::serve;
use parking_lot::Mutex;
use redshank_config::{Config, HostPort};
use redshank_engine::{Engine, Error, Held, State, journal::Reader};
use redshank_node::{Demotion, Era, Found, Generation, Offset, Refusal, Standing};
pub use replica::Replica;
use tokio::sync::Notify;

use self::{failover::Failover, full_sync::Applicant, link::Link, waiters::Waiters};
use crate::{
    net::{Access, Net},
    node::{Node, Objector},
    persistence::{Persistence, Turn},
    quorum::Quorum,
    runtime::Runtime,
};

/// A replica acknowledges once a second.
const ANSWERING: Duration = Duration::from_secs(3);

pub struct Replication {
    runtime: Runtime,
    engine: &'static Engine,
    node: &'static Node,
    net: &'static Net,
    disk: &'static Persistence,
    pub quorum: &'static Quorum,
    upstream: Mutex<Upstream>,
    downstream: Mutex<Downstream>,
    /// Notified when a replica acknowledges more, comes or goes, and when a failover ends.
    acknowledged: Notify,
    waiters: Waiters,
    onlooker: OnceLock<&'static dyn Onlooker>,
}

/// A part above this one that has state of its own to bring along with a full sync.
pub trait Onlooker: Sync {
    /// On a primary, just after the snapshot's instant. What it adds to the stream is the first that replicas apply.
    fn full_sync_began(&self, held: &mut Held);
    /// On a replica, once the data is in place and before any of the stream is applied.
    fn full_sync_loaded(&self, held: &mut Held);
}

#[derive(Default)]
struct Upstream {
    link: Option<Arc<Link>>,
    /// For the next link, which is to ask its primary to become one.
    handover: Option<link::Handover>,
    /// What to show to a primary outside the deployment, in place of what the settings say.
    outside: Option<Access>,
}

struct Downstream {
    replicas: Vec<Arc<Replica>>,
    /// Those of the replicas that wait for a snapshot to begin, and their place in the queue once it is time.
    applicants: Vec<Applicant>,
    turn: Option<Turn>,
    failover: Option<Failover>,
    last_ping: Instant,
    last_had_replicas: Instant,
    /// The stream's end just after the replicas were last asked to acknowledge it.
    acks_asked_at: Offset,
}

/// What the bus tells other nodes of this one's data.
pub struct Progress {
    pub era: Era,
    pub offset: Offset,
    pub is_linked: bool,
}

impl Downstream {
    fn good_replicas(&self, config: &Config) -> usize {
        let is_good =
            |replica: &&Arc<Replica>| replica.is_online() && replica.silence().as_secs() <= config.min_replicas_max_lag;
        self.replicas.iter().filter(is_good).count()
    }
}

impl Replication {
    pub fn new(node: &'static Node, net: &'static Net, disk: &'static Persistence, quorum: &'static Quorum) -> Self {
        let downstream = Downstream {
            replicas: Vec::new(),
            applicants: Vec::new(),
            turn: None,
            failover: None,
            last_ping: Instant::now(),
            last_had_replicas: Instant::now(),
            acks_asked_at: Offset(0),
        };
        Self {
            runtime: node.runtime,
            engine: node.runtime.engine,
            node,
            net,
            disk,
            quorum,
            upstream: Mutex::default(),
            downstream: Mutex::new(downstream),
            acknowledged: Notify::new(),
            waiters: Waiters::default(),
            onlooker: OnceLock::new(),
        }
    }

    pub fn set_onlooker(&self, onlooker: &'static dyn Onlooker) {
        self.onlooker.get_or_init(|| onlooker);
    }

    /// Starts the node with the data that it has loaded, as a replica of `primary` if there is one.
    pub fn start(&'static self, held: &mut Held, found: Found, primary: Option<HostPort>) {
        let (recorded, has_keys) = (era::read(held.settings()), !held.census().is_empty());
        self.reconfigure();
        let found = Found { recorded, has_keys, primary, ..found };
        self.node.change(held, |machine, at| machine.start(found, at)).expect("a node starts once");
        if self.node.status().standing() == Standing::Unassigned {
            tracing::info!("Waiting for this member to be given its role");
        }
        self.runtime.control.spawn(era::keep_recorded(self.node));
    }

    /// Becomes a replica of `primary` through a new link, or with `None` a primary.
    pub fn follow(&self, held: &mut Held, primary: Option<HostPort>) -> Result<(), Refusal> {
        self.node.change(held, |machine, at| match primary {
            Some(primary) => machine.follow(primary, Demotion::Ordered, at),
            None => machine.promote(at),
        })
    }

    /// Whether it has this role already.
    pub fn has_role(&self, primary: Option<&HostPort>) -> bool {
        let status = self.node.status();
        status.standing() != Standing::Unassigned && status.upstream().map(|upstream| &upstream.primary) == primary
    }

    /// Takes a role that the bus gives, unless it has it. Another node may have the old primary's address.
    pub fn assume(&self, held: &mut Held, primary: Option<HostPort>, is_another_node: bool) -> Result<(), Refusal> {
        if is_another_node || !self.has_role(primary.as_ref()) { self.follow(held, primary) } else { Ok(()) }
    }

    /// Has later links log in like this, or with `None` by the settings again.
    pub fn set_outside_access(&self, access: Option<Access>) {
        self.upstream.lock().outside = access;
    }

    /// Why the present link last failed, if it has.
    pub fn link_error(&self) -> Option<String> {
        self.upstream.lock().link.as_ref()?.last_error()
    }

    pub fn progress(&self) -> Progress {
        let status = self.node.status();
        Progress { era: status.history().id.era(), offset: self.node.offset(&status), is_linked: status.is_linked() }
    }

    /// How far all the replicas that answer have the stream. There is none if none answers.
    pub fn replicated(&self) -> Option<Offset> {
        let replicas = &self.downstream.lock().replicas;
        let answering = replicas.iter().filter(|replica| replica.is_online() && replica.silence() < ANSWERING);
        answering.filter_map(|replica| replica.place.lock().applied).min()
    }

    /// A reader of a primary's effects from now on, which begin by selecting their database.
    pub fn follow_own_stream(&self, held: &mut Held) -> Result<Reader, Refusal> {
        self.node.status().is_primary().then_some(()).ok_or(Refusal::NotPrimary)?;
        self.node.change(held, |machine, at| machine.keep_stream(at))?;
        self.engine.journal.forget_stream_db();
        Ok(self.engine.journal.reader_at_end())
    }

    /// For [`Action::Connect`](redshank_node::Action::Connect).
    pub fn connect(&'static self, _: &Held, generation: Generation, primary: HostPort) {
        let mut upstream = self.upstream.lock();
        upstream.link = Some(Link::start(self, generation, primary, upstream.handover.take()));
    }

    /// For [`Action::Disconnect`](redshank_node::Action::Disconnect).
    pub fn disconnect(&self, held: &Held) {
        self.upstream.lock().link.take().into_iter().for_each(|link| link.stop(held));
        self.downstream.lock().last_had_replicas = Instant::now();
    }

    /// For [`Action::DropReplicas`](redshank_node::Action::DropReplicas).
    pub fn drop_replicas(&self, _: &Held) {
        let mut downstream = self.downstream.lock();
        downstream.replicas.drain(..).for_each(|replica| replica.peer.kill());
        downstream.applicants.clear();
        (downstream.turn, downstream.acks_asked_at) = (None, Offset(0));
        drop(downstream);
        self.review_replicas();
    }

    pub fn reconfigure(&self) {
        self.engine.journal.set_retention(&self.engine.settings());
        self.review_replicas();
    }

    /// Follows a change among the replicas.
    fn review_replicas(&self) {
        let (downstream, config) = (self.downstream.lock(), self.engine.settings());
        let is_short =
            config.min_replicas_max_lag > 0 && downstream.good_replicas(&config) < config.min_replicas_to_write;
        let objection = is_short.then_some(Error::fixed("NOREPLICAS Not enough good replicas to write."));
        self.node.object(Objector::Replicas, objection);
        self.waiters.wake(&downstream.replicas);
        self.acknowledged.notify_waiters();
    }

    pub fn tick(&'static self) {
        let (engine, settings, status, now) = (self.engine, self.engine.settings(), self.node.status(), Instant::now());
        let mut downstream = self.downstream.lock();
        downstream.replicas.iter().for_each(|replica| replica.check_health(engine, &settings));
        if downstream.replicas.is_empty() {
            downstream.last_ping = now;
        } else {
            downstream.last_had_replicas = now;
        }
        // A pause is there to let the offsets meet.
        let may_ping = status.is_primary() && !engine.state().contains(State::PAUSED);
        if may_ping && now - downstream.last_ping >= Duration::from_secs(settings.repl_ping_replica_period) {
            downstream.last_ping = now;
            engine.journal.tell_replicas(&["PING"]);
        }
        if may_ping && settings.repl_timestamp_enabled && status.is_streamed() {
            engine.journal.tell_time();
        }
        let is_unused = (1..(now - downstream.last_had_replicas).as_secs()).contains(&settings.repl_backlog_ttl);
        let is_sync_due = self.is_full_sync_due(&mut downstream);
        drop(downstream);
        if is_unused && status.is_primary() && status.is_streamed() && !settings.is_managed() && !settings.has_quorum()
        {
            self.runtime.exclusively(|held| self.free_backlog(held));
        }
        if is_sync_due {
            self.runtime.exclusively(|held| self.start_full_sync(held));
        }
        if settings.min_replicas_to_write > 0 {
            self.review_replicas();
        }
    }

    fn free_backlog(&self, held: &mut Held) {
        let is_unread = self.downstream.lock().replicas.is_empty() && !self.engine.journal.has_readers();
        if is_unread && self.node.status().is_primary() {
            self.node.change(held, |machine, at| machine.drop_stream(at));
            tracing::info!("Freed the replication backlog, as no replica has come for repl-backlog-ttl");
        }
    }
}
