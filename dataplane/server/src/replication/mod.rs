//! Replication, on the protocol that Redis and Valkey speak.
//!
//! A server's data is a point in a *history*: an id, and an offset in that history's stream. A replica that names a
//! point which the backlog still covers gets only the rest. Roles change with the whole keyspace held.

mod clustered;
mod commands;
mod failover;
mod feed;
mod full_sync;
mod history;
mod info;
mod link;
mod managed;
pub mod pipe;
mod receive;
mod replica;
mod waits;
mod wire;

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

pub use commands::commands;
pub use feed::serve;
pub use history::HistoryId;
pub use managed::Standing;
use parking_lot::Mutex;
use redshank_config::{Config, HostPort};
use redshank_engine::{
    Context, Engine, Error, State, WaitEnd,
    journal::{Audience, Reader},
};
use redshank_store::DbIndex;
use tokio::sync::Notify;

use self::{failover::Failover, full_sync::Applicant, history::Era, link::Link, managed::Recorded, replica::Replica};
use crate::{
    logging::{self, LogRole},
    persistence::load::Source,
    server::Server,
};

/// Where in a history a snapshot was taken.
#[derive(Clone, Debug)]
pub struct Point {
    pub id: HistoryId,
    pub offset: u64,
    /// The database that the stream has selected there.
    pub db: DbIndex,
}

struct Roles {
    id: HistoryId,
    /// The history that this one grew out of, and the last offset that they share.
    ancestor: Option<(HistoryId, u64)>,
    upstream: Option<Arc<Link>>,
    standing: Standing,
    /// The last era in which this member was the primary.
    led: Option<Era>,
    replicas: Vec<Arc<Replica>>,
    /// Those of the replicas that wait for a snapshot to begin.
    applicants: Vec<Applicant>,
    failover: Option<Failover>,
    last_ping: Instant,
    last_had_replicas: Instant,
    /// The stream's end just after the replicas were last asked to acknowledge it.
    acks_asked_at: u64,
}

pub struct Replication {
    roles: Mutex<Roles>,
    /// Notified when a replica acknowledges more, comes or goes, and when a failover ends.
    acknowledged: Notify,
    recorded: Recorded,
}

impl Replication {
    pub fn new(config: &Config) -> Self {
        let roles = Roles {
            id: HistoryId::random(),
            ancestor: None,
            upstream: None,
            standing: if config.is_managed() && !config.is_sentinel { Standing::Unassigned } else { Standing::Ready },
            led: None,
            replicas: Vec::new(),
            applicants: Vec::new(),
            failover: None,
            last_ping: Instant::now(),
            last_had_replicas: Instant::now(),
            acks_asked_at: 0,
        };
        Self { roles: Mutex::new(roles), acknowledged: Notify::new(), recorded: Recorded::default() }
    }
}

impl Roles {
    /// Goes on under a new id. The replicas are dropped so that they learn it, which costs them a partial sync.
    fn branch(&mut self, id: HistoryId, offset: u64) {
        self.ancestor = Some((std::mem::replace(&mut self.id, id), offset));
        self.drop_replicas();
    }

    /// Takes up a history that has nothing to do with the present one.
    fn restart(&mut self, id: HistoryId) {
        (self.id, self.ancestor) = (id, None);
        self.drop_replicas();
    }

    fn drop_replicas(&mut self) {
        self.replicas.drain(..).for_each(|replica| replica.peer.kill());
        self.applicants.clear();
    }

    /// Whether a replica at this point has only ever seen what this server has.
    fn shares(&self, id: &HistoryId, offset: u64) -> bool {
        *id == self.id || self.ancestor.as_ref().is_some_and(|(ancestor, last)| ancestor == id && offset <= *last)
    }

    fn good_replicas(&self, config: &Config) -> usize {
        let is_good =
            |replica: &&Arc<Replica>| replica.is_online() && replica.silence().as_secs() <= config.min_replicas_max_lag;
        self.replicas.iter().filter(is_good).count()
    }
}

impl Replication {
    /// Takes up the role that the settings give, from the point that the loaded dump names.
    pub fn start(&self, cx: &mut Context, source: &Source) {
        let (server, primary) = (Server::of(cx.engine), cx.engine.settings().replicaof.clone());
        cx.engine.journal.set_retention(cx.settings());
        let is_unassigned = self.standing() == Standing::Unassigned;
        if let Source::Dump(Some(point)) = source {
            let offset = point.offset;
            self.adopt(cx, point.clone());
            if primary.is_none() && !is_unassigned {
                // It may have served writes after that point before it stopped, so it must not reuse their offsets.
                self.roles.lock().branch(HistoryId::random(), offset);
                cx.engine.journal.forget_stream_db();
            }
        }
        if is_unassigned {
            self.await_role(cx, matches!(source, Source::Aof));
        }
        if primary.is_some() {
            self.follow(server, cx, primary, None);
        }
    }

    /// Where the data is, if a stream is kept. Everything must be held.
    pub fn point(&self, engine: &Engine) -> Option<Point> {
        let (id, offset, db) = (self.roles.lock().id.clone(), engine.journal.end().stream, engine.journal.stream_db());
        engine.state().contains(State::STREAMING).then_some(Point { id, offset, db })
    }

    /// Declares the data to be at a point, and keeps the stream from there on.
    fn adopt(&self, cx: &mut Context, point: Point) {
        self.roles.lock().restart(point.id);
        cx.engine.journal.restart_stream(point.offset, Some(point.db));
        cx.set_logging(Audience::REPLICAS, true);
    }

    /// Declares the data to be in no history that anyone knows.
    pub fn forget_history(&self, cx: &mut Context) {
        self.roles.lock().restart(HistoryId::random());
        cx.set_logging(Audience::REPLICAS, false);
        cx.engine.journal.restart_stream(cx.engine.journal.end().stream, None);
    }

    /// Follows a server at the admin API's wish, or with `None` stops. Everything must be held.
    pub fn redirect(&self, cx: &mut Context, primary: Option<HostPort>) {
        self.follow(Server::of(cx.engine), cx, primary, None);
    }

    /// Whether a replica has had its present primary's data at some time.
    pub fn has_ever_linked(&self) -> bool {
        self.roles.lock().upstream.as_ref().is_some_and(|link| link.is_up() || link.status().down_since.is_some())
    }

    /// Gives a primary whose data has been replaced a history to go on with. Everything must be held.
    pub fn begin_anew(&self, cx: &mut Context) {
        if cx.settings().is_managed() && self.roles.lock().is_primary() {
            self.begin_era(cx);
        }
    }

    /// Keeps the stream from now on, if that is not being done. Everything must be held.
    fn keep_stream(&self, cx: &mut Context) {
        if !cx.engine.state().contains(State::STREAMING) {
            // Writes have not been counted, so the old id would name data that no longer exists.
            self.roles.lock().restart(HistoryId::random());
            cx.set_logging(Audience::REPLICAS, true);
        }
    }

    /// A reader of a primary's effects from now on, which begin by selecting their database. Everything must be held.
    pub fn follow_own_stream(&self, cx: &mut Context) -> Reader {
        self.keep_stream(cx);
        cx.engine.journal.forget_stream_db();
        cx.engine.journal.reader_at_end()
    }

    pub fn change_id(&self) {
        let mut roles = self.roles.lock();
        (roles.id, roles.ancestor) = (HistoryId::random(), None);
    }

    /// Becomes a replica of `primary`, or with `None` a primary. With `handover`, the link asks its primary to become
    /// one, and reports whether it did. Everything must be held.
    fn follow(
        &self,
        server: &'static Server,
        cx: &mut Context,
        primary: Option<HostPort>,
        handover: Option<link::Handover>,
    ) {
        let (engine, was_replica) = (cx.engine, cx.engine.state().contains(State::REPLICA));
        let (is_managed, is_handover) = (engine.settings().is_managed(), handover.is_some());
        let mut roles = self.roles.lock();
        // A primary that hands over has all that its successor has. Any other may have writes that are now void.
        if is_managed && roles.upstream.is_none() && !is_handover {
            roles.standing = Standing::Syncing;
        }
        roles.upstream.take().into_iter().for_each(|link| link.stop());
        engine.set_state(State::REPLICA, primary.is_some());
        logging::set_role(if primary.is_some() { LogRole::Replica } else { LogRole::Primary });
        match &primary {
            Some(primary) => roles.upstream = Some(Link::start(server, primary.clone(), handover)),
            None if was_replica && !is_managed => {
                // This takes the journal's lock, so the old link has added its last byte before the offset is read.
                engine.journal.forget_stream_db();
                roles.branch(HistoryId::random(), engine.journal.end().stream);
                roles.last_had_replicas = Instant::now();
            }
            None => {}
        }
        drop(roles);
        if is_managed && primary.is_none() {
            self.begin_era(cx);
            server.replication.record_era(server);
        } else if is_managed && !was_replica && !is_handover && !engine.is_clustered() {
            server.net.members.drop_clients(cx);
        }
        if primary.is_none() {
            // A full sync that failed has left it suspended.
            server.aof.resume(engine);
        } else if !was_replica {
            engine.clients.all().iter().for_each(|peer| _ = peer.unblock(WaitEnd::Demoted));
        }
        engine.replace_settings(Config { replicaof: primary, ..engine.settings().config.clone() });
        server.review_writes();
        self.review_staleness(engine);
        self.acknowledged.notify_waiters();
        server.announce_status();
    }

    pub fn reconfigure(&self, cx: &mut Context) {
        let (engine, mut roles) = (cx.engine, self.roles.lock());
        let is_managed = engine.settings().is_managed();
        if !is_managed && roles.standing == Standing::Syncing {
            roles.standing = Standing::Ready;
        }
        // A primary that joins a deployment while it runs keeps its role.
        let has_joined = is_managed && roles.is_primary() && roles.led.is_none();
        drop(roles);
        if has_joined && !engine.state().contains(State::LOADING) {
            self.begin_era(cx);
        }
        engine.journal.set_retention(&engine.settings());
        self.review_staleness(engine);
    }

    fn review_staleness(&self, engine: &Engine) {
        let roles = self.roles.lock();
        let is_unlinked = roles.upstream.as_ref().is_some_and(|link| !link.is_up());
        let is_stale =
            roles.standing != Standing::Ready || (is_unlinked && !engine.settings().replica_serve_stale_data);
        engine.set_state(State::STALE, is_stale);
    }

    pub fn refusal(&self, config: &Config) -> Option<Error> {
        let roles = self.roles.lock();
        if !roles.is_primary() {
            return (config.replica_read_only || roles.upstream.is_none()).then_some(Error::READ_ONLY);
        }
        let lacks_replicas =
            config.min_replicas_max_lag > 0 && roles.good_replicas(config) < config.min_replicas_to_write;
        lacks_replicas.then_some(Error::fixed("NOREPLICAS Not enough good replicas to write."))
    }

    pub fn tick(&self, server: &'static Server) {
        let (engine, settings) = (server.engine, server.engine.settings());
        let mut roles = self.roles.lock();
        roles.replicas.iter().for_each(|replica| replica.check_health(engine, &settings));
        let (is_primary, now) = (roles.is_primary(), Instant::now());
        if roles.replicas.is_empty() {
            roles.last_ping = now;
        } else {
            roles.last_had_replicas = now;
        }
        // A pause is there to let the offsets meet.
        let may_ping = is_primary && !engine.state().contains(State::PAUSED);
        if may_ping && now - roles.last_ping >= Duration::from_secs(settings.repl_ping_replica_period) {
            roles.last_ping = now;
            engine.journal.tell_replicas(&["PING"]);
        }
        let is_unused =
            is_primary && (1..(now - roles.last_had_replicas).as_secs()).contains(&settings.repl_backlog_ttl);
        let has_applicants = !roles.applicants.is_empty();
        drop(roles);
        if settings.is_managed() {
            server.replication.record_era(server);
        } else if is_unused && engine.state().contains(State::STREAMING) {
            server.exclusively(|cx| self.free_backlog(cx));
        }
        if has_applicants && server.snapshots.running().is_none() {
            server.exclusively(|cx| self.start_full_sync(cx));
        }
        if settings.min_replicas_to_write > 0 {
            server.review_writes();
        }
    }

    fn free_backlog(&self, cx: &mut Context) {
        let roles = self.roles.lock();
        if roles.replicas.is_empty() && roles.upstream.is_none() && !cx.engine.journal.has_readers() {
            drop(roles);
            self.forget_history(cx);
            tracing::info!("Freed the replication backlog, as no replica has come for repl-backlog-ttl");
        }
    }
}
