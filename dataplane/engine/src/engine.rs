//! The state that all workers share.

use std::{
    any::Any,
    path::PathBuf,
    sync::{
        Arc,
        atomic::{AtomicU32, AtomicU64, Ordering},
    },
    time::{Instant, SystemTime},
};

use bitflags::bitflags;
use parking_lot::Mutex;
use redshank_config::{Config, Mode};
use redshank_store::{Backlog, Keyspace, Millis, SlotSet};

use crate::{
    Error, Host, Settings, Tenure,
    acl::Acl,
    client::Clients,
    cluster::Cluster,
    command::{Command, CommandTable},
    commands,
    eviction::Candidates,
    journal::{Journal, Watermark},
    monitor::Monitors,
    pause::Pauses,
    per_worker::PerWorker,
    pubsub::PubSub,
    reclaim::Reclaimer,
    scripting::Scripting,
    search::Search,
    shard::Shard,
    stats::{Stats, hot::Watches},
    totals::Totals,
    tracking::Tracking,
};

pub type Snapshot = redshank_store::Snapshot<Shard>;

bitflags! {
    /// Conditions that a command must heed. They share a word so that the usual case, none, costs one load.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct State: u32 {
        const LOADING = 1;
        /// A script has run past `busy-reply-threshold`.
        const BUSY = 1 << 1;
        const PAUSED = 1 << 2;
        /// Writes are refused, for the reason given to [`Engine::refuse_writes`].
        const WRITES_REFUSED = 1 << 3;
        /// A primary decides what expires and what is evicted.
        const REPLICA = 1 << 4;
        /// A replica that has no link to its primary, and is set not to answer then.
        const STALE = 1 << 5;
        const MONITORED = 1 << 6;
        /// Some client tracks keys by prefix.
        const BROADCASTING = 1 << 7;
        const NO_ACTIVE_EXPIRY = 1 << 8;
        /// Effects go to the append-only file, and to the replication stream.
        /// These two and `REPLICA` change only while the whole keyspace is held.
        const APPENDING = 1 << 9;
        const STREAMING = 1 << 10;
        /// A write is revealed only once a majority of the shard has it.
        const QUORUM = 1 << 11;
        /// Under a quorum: clients are told that this is the primary, so their commands need a lease.
        /// These two change only while the whole keyspace is held.
        const CHOSEN = 1 << 12;
        /// The stream says when each write was made.
        const TIMED = 1 << 13;
        /// Clients can neither read nor write data.
        const LOCKED_OUT = 1 << 14;
        /// Commands are routed by slot. It never changes.
        const CLUSTER = 1 << 16;
        /// Some slot is being handed over.
        const HOLDING = 1 << 17;
        /// A primary that takes a live copy, whose source decides what expires and what is evicted.
        const COPYING = 1 << 18;
        /// Somebody is looking for hot keys.
        const WATCHING_KEYS = 1 << 15;
        /// Set by DEBUG, so that tests can reach the parser of payloads.
        const NO_PAYLOAD_CHECKSUMS = 1 << 20;
    }
}

impl State {
    /// What follows from the settings alone.
    fn of(config: &Config) -> Self {
        let mut state = Self::empty();
        state.set(Self::CLUSTER, config.cluster_enabled);
        state.set(Self::TIMED, config.repl_timestamp_enabled);
        state.set(Self::LOCKED_OUT, config.admin_lockout);
        state
    }
}

pub struct Engine {
    pub(crate) keyspace: Arc<Keyspace<Shard>>,
    state: AtomicU32,
    /// Counts changes to the settings and the users, so that a session can tell when its copies are old.
    epoch: AtomicU64,
    settings: Mutex<Arc<Settings>>,
    write_refusal: Mutex<Option<Error>>,
    pub commands: CommandTable,
    pub clients: Clients,
    pub acl: Acl,
    pub stats: Stats,
    pub journal: Journal,
    pub watermark: Watermark,
    pub tenure: Tenure,
    /// The originals that writers have set aside for a snapshot.
    pub backlog: Arc<Backlog>,
    pub(crate) cluster: Option<Cluster>,
    pub(crate) scripting: Scripting,
    pub(crate) search: Search,
    pub(crate) pubsub: PubSub,
    pub(crate) tracking: Tracking,
    pub(crate) monitors: Monitors,
    pub(crate) watches: Watches,
    pub(crate) hot_keys: Mutex<Option<commands::HotKeys>>,
    pub(crate) pauses: Pauses,
    pub(crate) reclaimer: Reclaimer,
    pub(crate) candidates: PerWorker<Mutex<Candidates>>,
    pub(crate) totals: Totals,
    pub(crate) host: Arc<dyn Host>,
    pub workers: usize,
    pub config_file: Option<PathBuf>,
    pub run_id: String,
    pub started: Instant,
    /// What was allocated before there was any data.
    pub(crate) startup_memory: usize,
}

impl Engine {
    /// `host_commands` are those that the host handles. An error names a setting that cannot be honoured.
    pub fn new(
        config: Config,
        config_file: Option<PathBuf>,
        workers: usize,
        host: Arc<dyn Host>,
        host_commands: Vec<Command>,
    ) -> Result<Self, String> {
        let own =
            commands::all().filter(|command| config.mode() != Mode::Sentinel || commands::suits_sentinel(command));
        let commands = CommandTable::new(own.collect(), host_commands, &config.rename_command)?;
        // This decides how keys are arranged, so it comes before the keyspace.
        let cluster = config.cluster_enabled.then(Cluster::new);
        let journal = Journal::default();
        cluster.iter().for_each(|_| journal.set_served_slots(&SlotSet::default(), false));
        let (keyspace, own_host) = (Arc::new(Keyspace::new(workers)), host.clone());
        keyspace.when_stuck(move || own_host.release_worker());
        Ok(Self {
            keyspace,
            state: AtomicU32::new(State::of(&config).bits()),
            cluster,
            epoch: AtomicU64::new(0),
            write_refusal: Mutex::default(),
            clients: Clients::default(),
            acl: Acl::new(&config, &commands)?,
            stats: Stats::new(workers, commands.all().len()),
            journal,
            watermark: Watermark::default(),
            tenure: Tenure::default(),
            backlog: Arc::default(),
            scripting: Scripting::new(workers),
            search: Search::default(),
            pubsub: PubSub::default(),
            tracking: Tracking::new(workers),
            watches: Watches::default(),
            hot_keys: Mutex::default(),
            monitors: Monitors::default(),
            pauses: Pauses::default(),
            reclaimer: Reclaimer::start().map_err(|error| format!("cannot start a thread: {error}"))?,
            candidates: PerWorker::new(workers, Mutex::default),
            totals: Totals::new(workers),
            settings: Mutex::new(Arc::new(Settings::new(config))),
            commands,
            host,
            workers,
            config_file,
            run_id: random_hex(40),
            started: Instant::now(),
            startup_memory: redshank_store::memory::used(),
        })
    }

    #[inline]
    pub fn state(&self) -> State {
        State::from_bits_retain(self.state.load(Ordering::Acquire))
    }

    pub fn set_state(&self, state: State, on: bool) {
        match on {
            true => self.state.fetch_or(state.bits(), Ordering::AcqRel),
            false => self.state.fetch_and(!state.bits(), Ordering::AcqRel),
        };
    }

    pub fn settings(&self) -> Arc<Settings> {
        self.settings.lock().clone()
    }

    pub fn replace_settings(&self, config: Config) {
        for state in [State::TIMED, State::LOCKED_OUT] {
            self.set_state(state, State::of(&config).contains(state));
        }
        *self.settings.lock() = Arc::new(Settings::new(config));
        self.advance_epoch();
    }

    #[inline]
    pub(crate) fn epoch(&self) -> u64 {
        self.epoch.load(Ordering::Acquire)
    }

    pub(crate) fn advance_epoch(&self) {
        self.epoch.fetch_add(1, Ordering::AcqRel);
    }

    /// Makes every write fail with the error that `reason` gives, or with `None` lets writes in again.
    /// Calls do not overlap, so the last one to look at the reasons is the one that counts.
    pub fn refuse_writes(&self, reason: impl FnOnce() -> Option<Error>) {
        let mut refusal = self.write_refusal.lock();
        *refusal = reason();
        self.set_state(State::WRITES_REFUSED, refusal.is_some());
    }

    pub(crate) fn write_refusal(&self) -> Option<Error> {
        self.write_refusal.lock().clone()
    }

    /// The host, for the handlers of its own commands.
    pub fn host<H: Host>(&self) -> Arc<H> {
        let host: Arc<dyn Any + Send + Sync> = self.host.clone();
        host.downcast().expect("a host's commands are installed only with that host")
    }
}

/// The time of day.
#[inline]
pub fn now() -> Millis {
    Millis(SystemTime::UNIX_EPOCH.elapsed().map_or(0, |elapsed| elapsed.as_millis() as i64))
}

/// Digits from the system's random source, fit for ids and passwords.
pub fn random_hex(digits: usize) -> String {
    let mut bytes = vec![0; digits];
    getrandom::fill(&mut bytes).expect("the system has a random source");
    bytes.into_iter().map(|byte| char::from(b"0123456789abcdef"[usize::from(byte % 16)])).collect()
}
