//! A replica's link to its primary: a thread that connects, catches up, and then applies the stream, again and again.

use std::{
    io::{self, BufReader},
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use redshank_config::HostPort;
use redshank_engine::{Flow, Peer, Session};
use redshank_resp::{Batch, Parser, Reply};
use redshank_store::memory;
use tokio::sync::oneshot;

use super::{
    HistoryId, Standing, receive,
    wire::{self, Wire, call},
};
use crate::{net, server::Server, workers::BUSY_RETRY};

const FIRST_RETRY: Duration = Duration::from_millis(20);
const LONGEST_RETRY: Duration = Duration::from_secs(1);
const READ_SIZE: usize = 64 * 1024;
/// The stream is not read while the AOF or a snapshot is this far behind.
const MAX_BACKLOG: usize = 16 << 20;
/// The version of Valkey whose RDB this replica reads. A Valkey primary asks, and any other does not mind.
const READS_RDB_OF: &str = "9.0.0";

/// Told when the primary has agreed to be one. It is dropped if the first attempt fails.
pub type Handover = oneshot::Sender<()>;

/// Left in the session by `REPLCONF GETACK`.
pub struct AckRequested;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LinkState {
    Down,
    Connecting,
    Syncing,
    Up,
}

#[derive(Clone, Copy)]
pub struct LinkStatus {
    pub state: LinkState,
    pub last_heard: Instant,
    /// Since the state last changed.
    pub bytes_read: u64,
    /// Unless it has never been up.
    pub down_since: Option<Instant>,
}

pub struct Link {
    pub primary: HostPort,
    status: Mutex<LinkStatus>,
    is_stopped: AtomicBool,
    /// The client as which the stream runs.
    peer: Mutex<Option<Arc<Peer>>>,
}

impl Link {
    pub fn start(server: &'static Server, primary: HostPort, handover: Option<Handover>) -> Arc<Self> {
        let status = LinkStatus { state: LinkState::Down, last_heard: Instant::now(), bytes_read: 0, down_since: None };
        let link =
            Arc::new(Self { primary, status: Mutex::new(status), is_stopped: false.into(), peer: Mutex::default() });
        let running = link.clone();
        server.control.spawn_blocking(move || running.run(server, handover));
        link
    }

    /// With everything held, this ensures that the link changes nothing more.
    pub fn stop(&self) {
        self.is_stopped.store(true, Ordering::Release);
        self.peer.lock().iter().for_each(|peer| peer.kill());
    }

    pub fn is_stopped(&self) -> bool {
        self.is_stopped.load(Ordering::Acquire)
    }

    pub fn status(&self) -> LinkStatus {
        *self.status.lock()
    }

    pub fn is_up(&self) -> bool {
        self.status().state == LinkState::Up
    }

    pub fn hear(&self, bytes: usize) {
        let mut status = self.status.lock();
        (status.last_heard, status.bytes_read) = (Instant::now(), status.bytes_read + bytes as u64);
    }

    fn set_state(&self, server: &Server, state: LinkState) {
        let mut status = self.status.lock();
        let was_up = status.state == LinkState::Up;
        if was_up {
            status.down_since = Some(Instant::now());
        }
        (status.state, status.bytes_read) = (state, 0);
        drop(status);
        let mut roles = server.replication.roles.lock();
        if state == LinkState::Up && !self.is_stopped() {
            roles.standing = Standing::Ready;
        }
        drop(roles);
        server.replication.review_staleness(server.engine);
        if was_up != (state == LinkState::Up) {
            server.announce_status();
        }
    }

    fn run(self: Arc<Self>, server: &'static Server, mut handover: Option<Handover>) {
        let (mut pause, mut last_cause) = (FIRST_RETRY, String::new());
        while !self.is_stopped() {
            let started = Instant::now();
            let Err(error) = self.attempt(server, handover.take());
            if self.is_up() && started.elapsed() > LONGEST_RETRY {
                (pause, last_cause) = (FIRST_RETRY, String::new());
            }
            self.set_state(server, LinkState::Down);
            if !self.is_stopped() && std::mem::replace(&mut last_cause, error.to_string()) != last_cause {
                tracing::warn!("No link to the primary {}: {error}", self.primary);
                server.live_copy.note_error(error.to_string());
            }
            memory::settle();
            std::thread::sleep(pause);
            pause = LONGEST_RETRY.min(pause * 2);
        }
    }

    fn attempt(
        self: &Arc<Self>,
        server: &'static Server,
        handover: Option<Handover>,
    ) -> io::Result<std::convert::Infallible> {
        self.set_state(server, LinkState::Connecting);
        let access = server.live_copy.source().map_or_else(|| server.net.own_access(), |source| source.access.clone());
        let mut wire = Wire::connect(server, self, access)?;
        greet(server, &mut wire)?;
        self.catch_up(server, &mut wire, handover)?;
        let mut session = server.engine.connect_primary(wire.get_ref().endpoints.clone());
        *self.peer.lock() = Some(session.peer.clone());
        if self.is_stopped() {
            session.peer.kill();
        }
        self.set_state(server, LinkState::Up);
        let outcome = apply_stream(server, &mut session, wire);
        server.engine.disconnect(&mut session);
        outcome
    }

    fn catch_up(
        &self,
        server: &'static Server,
        wire: &mut BufReader<Wire>,
        handover: Option<Handover>,
    ) -> io::Result<()> {
        let (replication, engine) = (&server.replication, server.engine);
        // Taking everything waits out the command that made this server a replica, and all writes before it.
        let point = self.exclusively(server, |_| replication.point(engine))?;
        let (id, next) = point.map_or(("?".into(), "-1".into()), |point| (point.id.0, (point.offset + 1).to_string()));
        let request = ["PSYNC", &id, &next, "FAILOVER"];
        let reply = call(wire, &request[..if handover.is_some() { 4 } else { 3 }])?;
        let words: Vec<&str> = reply.split(' ').collect();
        let (new_id, offset) =
            (words.get(1).and_then(|id| HistoryId::parse(id.as_bytes())), words.get(2).and_then(|it| it.parse().ok()));
        if matches!(words[0], "+CONTINUE" | "+FULLRESYNC") {
            handover.map(|handover| handover.send(()));
        }
        match (words[0], new_id, offset) {
            ("+CONTINUE", new_id, _) if id != "?" => self.exclusively(server, |_| {
                tracing::info!("Successful partial resynchronization with the primary {}", self.primary);
                if let Some(new_id) = new_id.clone().filter(|new_id| new_id.0 != id) {
                    replication.roles.lock().branch(new_id, engine.journal.end().stream);
                }
            }),
            ("+FULLRESYNC", Some(id), Some(offset)) => {
                self.set_state(server, LinkState::Syncing);
                receive::full_sync(server, self, wire, id, offset)
            }
            _ => Err(io::Error::other(format!("it answered PSYNC with {reply}"))),
        }
    }

    /// Runs `work` with everything held, unless the link has been stopped.
    pub fn exclusively<R>(
        &self,
        server: &Server,
        mut work: impl FnMut(&mut redshank_engine::Context) -> R,
    ) -> io::Result<R> {
        let outcome = server.blocking_exclusively(|cx| (!self.is_stopped()).then(|| work(cx)));
        outcome.ok_or_else(|| io::Error::other("this server no longer follows it"))
    }
}

fn greet(server: &Server, wire: &mut BufReader<Wire>) -> io::Result<()> {
    let settings = server.engine.settings();
    let own_port = if settings.tls_replication && settings.tls_port != 0 { settings.tls_port } else { settings.port };
    let port = if settings.replica_announce_port == 0 { own_port } else { settings.replica_announce_port }.to_string();
    let name = net::own_name(&settings).unwrap_or_default();
    let host = if settings.replica_announce_ip.is_empty() { &name } else { &settings.replica_announce_ip };
    let map = server.engine.slot_map();
    let facts: [&[&str]; 5] = [
        &["REPLCONF", "listening-port", &port],
        &["REPLCONF", "ip-address", host],
        &["REPLCONF", "capa", "eof", "capa", "psync2"],
        &["REPLCONF", "version", READS_RDB_OF],
        &["REPLCONF", "set-cluster-node-id", map.my_id()],
    ];
    let facts: Vec<_> = facts.into_iter().filter(|fact| !fact[2].is_empty()).collect();
    facts.iter().try_for_each(|fact| wire.get_mut().send(fact))?;
    // An older primary refuses some of these, and any reason for refusing all of them shows at PSYNC.
    facts.iter().try_for_each(|_| wire::line(wire).map(drop))
}

fn apply_stream(server: &Server, session: &mut Session, wire: BufReader<Wire>) -> io::Result<std::convert::Infallible> {
    let (engine, mut input) = (server.engine, wire.buffer().to_vec());
    let (mut wire, mut chunk) = (wire.into_inner(), vec![0; READ_SIZE]);
    let (mut parser, mut batch, mut replies) = (Parser::default(), Batch::default(), Reply::default());
    let mut acknowledged_sync = None;
    acknowledge(server, &mut wire)?;
    loop {
        let parsed = parser.parse(&mut input, session.limits(engine), usize::MAX, &mut batch);
        let mut next = 0;
        while next < batch.len() && !session.peer.is_killed() {
            if let Flow::Paused = engine.run(session, &batch, &input, &mut next, &mut replies) {
                std::thread::sleep(BUSY_RETRY);
            }
            replies.truncate(0);
        }
        if session.peer.is_killed() {
            return Err(io::Error::other("this server closed the link"));
        }
        parsed.map_err(|error| io::Error::other(format!("it sent bad protocol: {error}")))?;
        input.drain(..batch.consumed());
        input.shrink_to(input.len().max(READ_SIZE) * 4);
        if std::mem::take(&mut session.has_written) {
            server.aof.wake();
        }
        let synced = server.aof.durable().map(|synced| synced.stream);
        if session.extension.take().is_some() || wire.has_been_quiet() || (next == 0 && synced != acknowledged_sync) {
            acknowledged_sync = acknowledge(server, &mut wire)?;
        }
        while engine.backlog.bytes().max(engine.journal.file_backlog()) > MAX_BACKLOG && !session.peer.is_killed() {
            wire.keep_alive();
            std::thread::sleep(Duration::from_millis(1));
        }
        let read = wire.glance(&mut chunk)?;
        input.extend_from_slice(&chunk[..read]);
    }
}

/// Returns the offset that it reported as on disk.
fn acknowledge(server: &Server, wire: &mut Wire) -> io::Result<Option<u64>> {
    let (applied, synced) = (server.engine.journal.end().stream, server.aof.durable().map(|synced| synced.stream));
    let offsets = [applied.to_string(), synced.map_or("-1".into(), |synced| synced.min(applied).to_string())];
    wire.send(&["REPLCONF", "ACK", &offsets[0], "FACK", &offsets[1]]).map(|()| synced)
}
