//! A replica's link to its primary: a thread that connects, catches up, and then applies the stream, again and again.
//! Once the node has given it up, nothing that it does has any effect.

use std::{
    convert::Infallible,
    io::{self, BufReader},
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use redshank_config::HostPort;
use redshank_engine::{Held, Peer, Replayer, Session, Settings, State};
use redshank_node::{Generation, HistoryId, LinkState, Offset, Refusal};
use redshank_quorum::{Ack, Text};
use redshank_resp::ProtocolError;
use redshank_store::memory;
use tokio::sync::oneshot;

use super::{
    Replication, membership,
    receive::Offer,
    wire::{self, Wire, call},
};
use crate::{
    net::{self, DialError},
    persistence::load::LoadError,
    runtime::BUSY_RETRY,
};

const FIRST_RETRY: Duration = Duration::from_millis(20);
const LONGEST_RETRY: Duration = Duration::from_secs(1);
/// A member's primary refuses it until it has caught up, and may need it from then on.
const LONGEST_MEMBER_RETRY: Duration = Duration::from_millis(80);
/// A full sync is costly for the primary, so after one that cannot be loaded the pauses are far longer.
const FIRST_UNREADABLE_RETRY: Duration = Duration::from_secs(5);
const LONGEST_UNREADABLE_RETRY: Duration = Duration::from_secs(300);
const READ_SIZE: usize = 1 << 20;
/// The stream is not read while the AOF or a snapshot is this far behind.
const MAX_BACKLOG: usize = 16 << 20;
/// The version of Valkey whose RDB this replica reads. A Valkey primary asks, and any other does not mind.
const READS_RDB_OF: &str = "9.0.0";

/// Told when the primary has agreed to be one. It is dropped if the first attempt fails.
pub type Handover = oneshot::Sender<()>;

/// Left in the session by `REPLCONF GETACK`.
pub struct AckRequested;

/// Why an attempt has ended.
#[derive(Debug, thiserror::Error)]
pub enum LinkError {
    #[error("{0}{advice}", advice = if matches!(.0, DialError::LoginRefused { .. }) { "; check primaryauth and primaryuser" } else { "" })]
    Dial(#[from] DialError),
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error(transparent)]
    Refused(#[from] Refusal),
    #[error(transparent)]
    Load(#[from] LoadError),
    #[error("this server no longer follows it")]
    Stopped,
    #[error("this server closed the link")]
    Killed,
    #[error("it closed the connection")]
    Closed,
    #[error("it has been silent for repl-timeout")]
    Silent,
    #[error("it answered PSYNC with {0}")]
    SyncRefused(String),
    #[error("it may lack writes that this member has acknowledged")]
    Inferior,
    #[error("the leader has more, and none of it has come")]
    Starved,
    #[error("it began the full sync with {0}")]
    BadStart(String),
    #[error("the full sync did not end where it should")]
    BadEnd,
    #[error("it sent bad protocol: {0}")]
    Protocol(#[from] ProtocolError),
}

#[derive(Clone, Copy)]
pub struct Traffic {
    pub last_heard: Instant,
    /// Since the link's state last changed.
    pub bytes_read: u64,
    /// Unless it has never been up.
    pub down_since: Option<Instant>,
}

pub struct Link {
    pub replication: &'static Replication,
    pub generation: Generation,
    pub primary: HostPort,
    traffic: Mutex<Traffic>,
    last_error: Mutex<Option<String>>,
    is_stopped: AtomicBool,
    /// The client as which the stream runs.
    peer: Mutex<Option<Arc<Peer>>>,
}

impl Link {
    pub fn start(
        replication: &'static Replication,
        generation: Generation,
        primary: HostPort,
        handover: Option<Handover>,
    ) -> Arc<Self> {
        let link = Arc::new(Self {
            replication,
            generation,
            primary,
            traffic: Mutex::new(Traffic { last_heard: Instant::now(), bytes_read: 0, down_since: None }),
            last_error: Mutex::default(),
            is_stopped: false.into(),
            peer: Mutex::default(),
        });
        let running = link.clone();
        replication.runtime.control.spawn_blocking(move || running.run(handover));
        link
    }

    pub fn stop(&self, _: &Held) {
        self.is_stopped.store(true, Ordering::Release);
        self.peer.lock().iter().for_each(|peer| peer.retire());
    }

    pub fn is_stopped(&self) -> bool {
        self.is_stopped.load(Ordering::Acquire)
    }

    pub fn traffic(&self) -> Traffic {
        *self.traffic.lock()
    }

    pub fn last_error(&self) -> Option<String> {
        self.last_error.lock().clone()
    }

    pub fn hear(&self, bytes: usize) {
        let mut traffic = self.traffic.lock();
        (traffic.last_heard, traffic.bytes_read) = (Instant::now(), traffic.bytes_read + bytes as u64);
    }

    fn report(&self, state: LinkState) {
        self.traffic.lock().bytes_read = 0;
        self.replication.node.report(|machine| machine.link_changed(self.generation, state));
    }

    /// Runs `work` with everything held, unless the link has been stopped.
    pub fn exclusively<R>(&self, mut work: impl FnMut(&mut Held) -> R) -> Result<R, LinkError> {
        let outcome = self.replication.runtime.blocking_exclusively(|held| (!self.is_stopped()).then(|| work(held)));
        outcome.ok_or(LinkError::Stopped)
    }

    fn run(self: Arc<Self>, mut handover: Option<Handover>) {
        let (mut pause, mut long_pause) = (FIRST_RETRY, FIRST_UNREADABLE_RETRY);
        while !self.is_stopped() {
            let (started, settings) = (Instant::now(), self.replication.engine.settings());
            let Err(error) = self.attempt(handover.take());
            if self.replication.node.status().is_linked() {
                self.traffic.lock().down_since = Some(Instant::now());
                long_pause = FIRST_UNREADABLE_RETRY;
                if started.elapsed() > LONGEST_RETRY {
                    (pause, *self.last_error.lock()) = (FIRST_RETRY, None);
                }
            }
            self.report(LinkState::Down);
            let cause = error.to_string();
            let is_new = self.last_error.lock().replace(cause.clone()).as_ref() != Some(&cause);
            if is_new && !self.is_stopped() {
                tracing::warn!("No link to the primary {}: {cause}", self.primary);
            }
            memory::settle();
            if matches!(&error, LinkError::Load(error) if error.is_lasting()) {
                tracing::warn!(
                    "The primary's data cannot be loaded. The next attempt is in {} s, or when a setting changes",
                    long_pause.as_secs()
                );
                self.rest(long_pause, &settings);
                long_pause = (long_pause * 2).min(LONGEST_UNREADABLE_RETRY);
            }
            std::thread::sleep(pause);
            let is_pressing =
                self.replication.quorum.is_on() && matches!(error, LinkError::SyncRefused(_) | LinkError::Dial(_));
            pause = (pause * 2).min(if is_pressing { LONGEST_MEMBER_RETRY } else { LONGEST_RETRY });
        }
    }

    /// It ends early when the link is stopped, or the settings are no longer these.
    fn rest(&self, duration: Duration, settings: &Arc<Settings>) {
        let end = Instant::now() + duration;
        while Instant::now() < end && !self.is_stopped() && Arc::ptr_eq(settings, &self.replication.engine.settings()) {
            std::thread::sleep(LONGEST_MEMBER_RETRY);
        }
    }

    fn attempt(&self, handover: Option<Handover>) -> Result<Infallible, LinkError> {
        let Replication { engine, net, .. } = self.replication;
        self.report(LinkState::Connecting);
        let outside = self.replication.upstream.lock().outside.clone();
        let mut wire = Wire::connect(self, outside.unwrap_or_else(|| net.own_access()))?;
        self.greet(&mut wire)?;
        self.catch_up(&mut wire, handover)?;
        let mut session = self.exclusively(|_| {
            let session = engine.connect_primary(wire.get_ref().endpoints.clone());
            *self.peer.lock() = Some(session.peer.clone());
            session
        })?;
        let outcome = self.apply_stream(&mut session, wire);
        engine.disconnect(&mut session);
        outcome
    }

    fn greet(&self, wire: &mut BufReader<Wire>) -> io::Result<()> {
        let (settings, map) = (self.replication.engine.settings(), self.replication.engine.slot_map());
        let own_port =
            if settings.tls_replication && settings.tls_port != 0 { settings.tls_port } else { settings.port };
        let port =
            if settings.replica_announce_port == 0 { own_port } else { settings.replica_announce_port }.to_string();
        let name = net::own_name(&settings).unwrap_or_default();
        let host = if settings.replica_announce_ip.is_empty() { &name } else { &settings.replica_announce_ip };
        let claim = self.replication.quorum.claim().map(|claim| claim.to_text()).unwrap_or_default();
        let facts: [&[&str]; 6] = [
            &["REPLCONF", "listening-port", &port],
            &["REPLCONF", "ip-address", host],
            &["REPLCONF", "capa", "eof", "capa", "psync2"],
            &["REPLCONF", "version", READS_RDB_OF],
            &["REPLCONF", "set-cluster-node-id", map.my_id()],
            &["REPLCONF", "quorum", &claim],
        ];
        let facts: Vec<_> = facts.into_iter().filter(|fact| !fact[2].is_empty()).collect();
        facts.iter().try_for_each(|fact| wire.get_mut().send(fact))?;
        // An older primary refuses some of these, and any reason for refusing all of them shows at PSYNC.
        facts.iter().try_for_each(|_| wire::line(wire).map(drop))
    }

    fn catch_up(&self, wire: &mut BufReader<Wire>, handover: Option<Handover>) -> Result<(), LinkError> {
        let node = self.replication.node;
        // Taking everything waits out the command that made this server a replica, and all writes before it.
        let point = self.exclusively(|held| node.point(held))?;
        let (id, next) =
            point.as_ref().map_or(("?".into(), "-1".into()), |it| (it.id.to_string(), (it.offset.0 + 1).to_string()));
        let request = ["PSYNC", &id, &next, "FAILOVER"];
        let reply = call(wire, &request[..if handover.is_some() { 4 } else { 3 }])?;
        let words: Vec<&str> = reply.split(' ').collect();
        let id = words.get(1).and_then(|id| HistoryId::parse(id.as_bytes()));
        let offset = words.get(2).and_then(|offset| offset.parse().ok()).map(Offset);
        if matches!(words[0], "+CONTINUE" | "+FULLRESYNC") {
            handover.map(|handover| handover.send(()));
        }
        match (words[0], id, offset) {
            ("+CONTINUE", id, _) if point.is_some() => {
                let offer = membership::read_offer(
                    words.get(2..).unwrap_or_default(),
                    self.replication.engine.journal.end().offset(),
                );
                self.exclusively(|held| {
                    self.replication.quorum.admits(held, offer).then_some(()).ok_or(LinkError::Inferior)?;
                    Ok::<_, LinkError>(
                        node.change(held, |machine, at| machine.resume(self.generation, id.clone(), at))?,
                    )
                })??;
                tracing::info!("Successful partial resynchronization with the primary {}", self.primary);
                Ok(())
            }
            ("+FULLRESYNC", Some(id), Some(offset)) => {
                let offer = membership::read_offer(&words[3..], offset);
                self.exclusively(|held| self.replication.quorum.admits(held, offer))?
                    .then_some(())
                    .ok_or(LinkError::Inferior)?;
                self.report(LinkState::Syncing);
                self.receive_full_sync(wire, Offer { id, offset, log: offer })
            }
            _ => Err(LinkError::SyncRefused(reply)),
        }
    }

    fn apply_stream(&self, session: &mut Session, wire: BufReader<Wire>) -> Result<Infallible, LinkError> {
        let (engine, aof, mut input) = (self.replication.engine, self.replication.disk.aof, wire.buffer().to_vec());
        let (mut wire, mut chunk) = (wire.into_inner(), vec![0; READ_SIZE]);
        let (quorum, mut replayer) = (self.replication.quorum, Replayer::default());
        let (mut acknowledged, mut has_drained) = (quorum.ack(false), true);
        let mut acknowledged_sync = self.acknowledge(&mut wire, acknowledged)?;
        loop {
            let ran = replayer.run_input(engine, session, &mut input, || {
                wire.keep_alive();
                std::thread::sleep(BUSY_RETRY);
            });
            if session.peer.is_retired() {
                return Err(if self.is_stopped() { LinkError::Stopped } else { LoadError::SelectsOutOfRange.into() });
            }
            if session.peer.is_killed() {
                return Err(LinkError::Killed);
            }
            let has_run = input.drain(..ran?).len() > 0;
            input.shrink_to((input.len() * 4).max(2 * READ_SIZE));
            let is_logged_member = has_run && engine.state().contains(State::QUORUM | State::APPENDING);
            if (std::mem::take(&mut session.has_written) && engine.state().contains(State::APPENDING))
                || is_logged_member
            {
                aof.wake();
            }
            let has_synced_more = !has_run && self.synced() != acknowledged_sync;
            let ack = quorum.ack(has_drained && has_run);
            let has_stored_more = std::mem::replace(&mut acknowledged, ack) != ack;
            if session.extension.take().is_some() || wire.has_been_quiet() || has_synced_more || has_stored_more {
                acknowledged_sync = self.acknowledge(&mut wire, ack)?;
            }
            while engine.backlog.bytes().max(engine.journal.file_backlog()) > MAX_BACKLOG && !session.peer.is_killed() {
                wire.keep_alive();
                std::thread::sleep(Duration::from_millis(1));
            }
            let read = wire.glance(&mut chunk)?;
            input.extend_from_slice(&chunk[..read]);
            has_drained = read < chunk.len();
            // After a partition, TCP can take many seconds to try again. A new connection takes none.
            if read == 0 && self.traffic().last_heard.elapsed() > LONGEST_RETRY && quorum.is_starved() {
                return Err(LinkError::Starved);
            }
        }
    }

    fn synced(&self) -> Option<Offset> {
        self.replication.disk.aof.durable().map(|durable| durable.offset())
    }

    /// Returns the offset that it reported as on disk.
    fn acknowledge(&self, wire: &mut Wire, ack: Option<Ack>) -> io::Result<Option<Offset>> {
        let (applied, synced) = (self.replication.engine.journal.end().offset(), self.synced());
        let offsets = [applied.to_string(), synced.map_or("-1".into(), |synced| synced.min(applied).to_string())];
        let text = ack.map(|ack| ack.to_text()).unwrap_or_default();
        let request = ["REPLCONF", "ACK", &offsets[0], "FACK", &offsets[1], "QUORUM", &text];
        wire.send(&request[..if ack.is_some() { 7 } else { 5 }]).map(|()| synced)
    }
}
