//! Quorum durability: runs the shard protocol's machine over this server's log, with sockets, a file and a clock.
//!
//! It is given the node, the network and persistence. It may make a candidate the primary and back, have it copy another
//! member, log charters, lease the engine its commands, and advance the watermark's agreement. It keeps `redshank.quorum`.
//! Replication carries the log and the acknowledgements, and asks here before it copies anything.

mod commands;
mod keeping;
mod names;
mod peers;
mod record;
mod report;
mod state;
mod steering;

use std::{
    io,
    sync::{
        Once, OnceLock,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

pub use commands::{ChangeError, commands};
use parking_lot::{Condvar, Mutex};
pub use record::RecordError;
use redshank_engine::{
    Engine, Held, State as Flags,
    journal::{Topic, Watermark},
    random_hex,
};
use redshank_node::{Found, HistoryId, Offset, Point, Verdict};
use redshank_quorum::{Ack, Charter, Position, ShardId, Term, Text};
use tokio::sync::{Notify, watch};

use self::{record::Record, state::State};
use crate::{net::Net, node::Node, persistence::Persistence, runtime::Runtime, saving::Saver};

/// A link waits this long for its own disk before it reads on, and acknowledges later.
const DISK_PATIENCE: Duration = Duration::from_millis(50);

/// A log's shard, and where it ends.
pub type Claim = (Option<ShardId>, Position);

type Onlooker = dyn Fn(&mut Held) + Send + Sync;

pub struct Quorum {
    runtime: Runtime,
    engine: &'static Engine,
    node: &'static Node,
    net: &'static Net,
    disk: &'static Persistence,
    state: Mutex<State>,
    /// Notified when more of the log is stored.
    stored: Condvar,
    /// Changes when there is something new to tell the peers.
    news: watch::Sender<()>,
    /// Notified when the node has a step to take.
    steps: Notify,
    saver: Saver,
    threads: Once,
    /// That of the elector's last choice of this server, if it names one.
    epoch: AtomicU64,
    onlooker: OnceLock<Box<Onlooker>>,
    commit_seconds: prometheus::Histogram,
}

/// The last one in the log.
pub fn charter(engine: &Engine) -> Option<Charter> {
    Charter::from_text(engine.journal.note(Topic::Charter)?.as_bytes())
}

impl Quorum {
    pub fn new(node: &'static Node, net: &'static Net, disk: &'static Persistence) -> Self {
        let (runtime, engine) = (node.runtime, node.runtime.engine);
        Self {
            runtime,
            engine,
            node,
            net,
            disk,
            state: Mutex::new(State::new(&engine.settings())),
            stored: Condvar::new(),
            news: watch::Sender::new(()),
            steps: Notify::new(),
            saver: Saver::new(engine),
            threads: Once::new(),
            epoch: AtomicU64::new(0),
            onlooker: OnceLock::new(),
            commit_seconds: report::commit_histogram(),
        }
    }

    /// It runs when this server has begun a term, before any command does.
    pub fn set_onlooker(&self, onlooker: impl Fn(&mut Held) + Send + Sync + 'static) {
        self.onlooker.get_or_init(|| Box::new(onlooker));
    }

    #[inline]
    pub fn is_on(&self) -> bool {
        self.engine.state().contains(Flags::QUORUM)
    }

    /// Judges what has been loaded by the member's file, before the node starts with it.
    pub fn vet(&self, held: &mut Held, found: &mut Found) -> Result<(), RecordError> {
        let settings = self.engine.settings();
        if !self.is_on() {
            return Record::remove(&settings);
        }
        let record = Record::read(&settings)?;
        let mut charter = charter(self.engine);
        // A dump that was brought here from elsewhere must not make this server call on that shard's members.
        if charter.take_if(|it| Some(it.shard) != record.as_ref().and_then(|record| record.shard)).is_some() {
            tracing::warn!("The data is from a quorum that {} does not name, and counts as in none", record::FILE);
            held.drop_loaded_notes();
        }
        if let Some(charter) = charter.as_ref().filter(|_| found.is_from_log) {
            let noted = self.engine.journal.note(Topic::Offset).and_then(|text| text.parse().ok());
            let id = HistoryId::parse(random_hex(40).as_bytes()).expect("they are hexadecimal digits");
            found.point = Some(Point { id, offset: Offset(noted.unwrap_or(0).max(charter.at.0 + 1)), db: 0 });
        }
        let offset = found.point.as_ref().map(|point| point.offset).unwrap_or_default();
        let loaded = charter.map_or(Claim::default(), |it| (Some(it.shard), Position { term: it.term, offset }));
        self.state.lock().inherit(&settings, record, loaded, found.is_from_log)
    }

    /// Takes up the quorum or leaves it, as the node starts and after the node has followed the settings.
    pub fn reconfigure(&'static self, held: &mut Held) {
        let (is_on, settings) = (self.is_on(), self.engine.settings());
        if self.node.status().is_starting() {
            return;
        }
        let mut state = self.state.lock();
        let was_on = std::mem::replace(&mut state.is_on, is_on);
        state.configure(&settings);
        if was_on == is_on {
            return;
        }
        // An earlier charter in the AOF must not pass for that of what follows.
        if !is_on || charter(self.engine).is_none() {
            held.clear_notes();
        }
        if !is_on {
            tracing::warn!("Writes no longer wait for a majority");
            state.leave(&settings);
            self.engine.tenure.set(0, None);
            self.saver.note_change();
        }
        drop(state);
        self.threads.call_once(|| self.spawn_threads().expect("a process that runs can start two more threads"));
        self.news.send_replace(());
    }

    fn spawn_threads(&'static self) -> io::Result<()> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        std::thread::Builder::new().name("quorum".into()).spawn(move || runtime.block_on(self.attend()))?;
        self.saver.start(|| self.save(), || self.with(|_| ()))?;
        self.runtime.control.spawn(self.steer());
        self.disk.aof.set_listener(|| {
            if self.is_on() {
                self.briefly(&mut self.state.lock(), |_| ());
                self.stored.notify_all();
            }
        });
        Ok(())
    }

    /// The epoch for the next [`Quorum::stand`].
    pub fn set_epoch(&self, epoch: u64) {
        self.epoch.store(epoch, Relaxed);
    }

    /// For [`Action::Stand`](redshank_node::Action::Stand).
    pub fn stand(&self, _: &Held, is_elected: bool) {
        self.with(|state| state.stand(is_elected.then(|| self.epoch.load(Relaxed))));
        self.news.send_replace(());
    }

    /// For [`Action::Yield`](redshank_node::Action::Yield).
    pub fn give_way(&self, held: &Held) {
        held.dismiss_clients();
        self.with(State::give_way);
        self.news.send_replace(());
    }

    /// Makes the data one of no shard, and this server a stranger to the members that it had.
    pub fn forget(&self, held: &mut Held) {
        if self.is_on() && (charter(self.engine).is_some() || self.node.status().is_loading_sync()) {
            tracing::warn!("This server leaves its quorum, and may now be overwritten by any primary");
            self.node.change(held, |machine, at| machine.leave_quorum(at));
            held.clear_notes();
        }
        // The last log of a replica whose load has broken off is in the member alone.
        self.with(|state| state.renew(&self.engine.settings()));
    }

    /// What a member tells the server that it asks for a log.
    pub fn claim(&self) -> Option<Claim> {
        self.is_on().then(|| self.with(|state| (state.member.log().shard(), state.member.log().position())))
    }

    /// Whether this server may take that log in place of its own. The answer holds for as long as everything is held.
    pub fn admits(&self, _: &Held, (shard, position): Claim) -> bool {
        !self.is_on() || self.with(|state| state.member.admits_at(shard, position))
    }

    /// What a link is to acknowledge. With `may_wait` it first gives the disk a moment to catch up.
    pub fn ack(&self, may_wait: bool) -> Option<Ack> {
        let mut state = self.is_on().then(|| self.state.lock())?;
        self.briefly(&mut state, |_| ());
        let (deadline, end) = (Instant::now() + DISK_PATIENCE, state.member.log().end);
        let is_storing = |state: &State| (Offset(1)..end).contains(&state.member.log().stored);
        while may_wait && is_storing(&state) && !self.stored.wait_until(&mut state, deadline).timed_out() {}
        state.voice()?.ack()
    }

    pub fn hear_ack(&self, ack: Ack) {
        let mut state = self.state.lock();
        self.briefly(&mut state, |state| state.voice().map(|member| member.hear_ack(ack)));
        if !state.is_serving() {
            drop(state);
            self.with(|_| ());
        }
    }

    /// Whether the leader has for some time had more than this follower, and none of it has arrived.
    pub fn is_starved(&self) -> bool {
        self.is_on() && self.state.lock().is_starved()
    }

    /// The term that this server leads.
    pub fn term(&self) -> Option<Term> {
        let state = self.is_on().then(|| self.state.lock())?;
        (state.member.has_opened_term() && self.node.status().is_primary()).then(|| state.member.promised())
    }

    /// Waits until a majority has all that has been logged so far, and tells whether it has come to that.
    pub fn commits(&self) -> impl Future<Output = bool> + use<> {
        let (watermark, mark): (&'static Watermark, _) = (&self.engine.watermark, self.engine.journal.last_own_write());
        async move { watermark.verdict(mark, true).await == Verdict::Send }
    }

    /// For a server that is about to exit: records that its files have all that it has acknowledged.
    pub async fn close(&self) {
        if self.is_on() && !self.node.status().is_starting() && self.with(State::close) {
            let _ = self.saver.until_tried(self.saver.note_change()).await;
        }
    }
}
