//! Runs the node's state machine: gives it events, makes the engine match it, and publishes it as the status.
//!
//! It is given the runtime. It alone sets the engine's flags for the role, the data and the log, the watermark's gate,
//! and whether writes are refused. The actions that concern other parts go to the [`Crew`].

mod objections;

use std::sync::{Arc, OnceLock};

pub use objections::Objector;
use parking_lot::Mutex;
use redshank_config::Config;
use redshank_engine::{Error, Held, State, journal::Audience, random_hex};
use redshank_node::{Action, Moment, Node as Machine, Offset, Point, Policy, Standing};
use redshank_store::DbIndex;
use tokio::sync::watch;

use self::objections::Objections;
use crate::{
    logging::{self, LogRole},
    process,
    runtime::Runtime,
};

/// The machine as of its last event. To get it waits for no disk and no command.
pub type Status = Arc<Machine>;

/// The parts that the machine's actions are for.
pub trait Crew: Sync {
    fn perform(&self, held: &mut Held, action: Action);
}

pub struct Node {
    pub runtime: Runtime,
    machine: Mutex<Machine>,
    status: watch::Sender<Status>,
    announcements: watch::Sender<()>,
    objections: Objections,
    crew: OnceLock<&'static dyn Crew>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Phase {
    Loading,
    Serving,
    Stopping,
}

pub fn phase(status: &Machine) -> Phase {
    match (status.leaving(), status.load()) {
        (Some(_), _) => Phase::Stopping,
        (None, Some(_)) => Phase::Loading,
        (None, None) => Phase::Serving,
    }
}

/// A sentinel has no data, so none of these settings applies to it.
fn policy(config: &Config) -> Policy {
    let has_data = !config.is_sentinel;
    Policy {
        is_managed: has_data && config.is_managed(),
        is_clustered: has_data && config.cluster_enabled,
        keeps_log: has_data && config.appendonly,
        fsync: config.appendfsync,
        has_save_points: has_data && !config.save.is_empty(),
        serves_stale_data: config.replica_serve_stale_data,
        has_quorum: config.has_quorum(),
    }
}

/// What sentinels and the operator want to hear of at once.
fn headline(machine: &Machine) -> (Phase, Standing, bool, bool, Option<redshank_node::Generation>) {
    let link = machine.upstream().map(|upstream| upstream.link);
    (phase(machine), machine.standing(), machine.is_chosen(), machine.is_linked(), link)
}

impl Node {
    pub fn new(runtime: Runtime) -> Self {
        let (engine, settings) = (runtime.engine, runtime.engine.settings());
        let seed = u64::from_str_radix(&random_hex(16), 16).expect("they are hexadecimal digits");
        let machine = Machine::new(policy(&settings), seed);
        engine.set_state(State::LOADING, !settings.is_sentinel);
        Self {
            runtime,
            status: watch::Sender::new(Arc::new(machine.clone())),
            machine: Mutex::new(machine),
            announcements: watch::Sender::new(()),
            objections: Objections::new(engine),
            crew: OnceLock::new(),
        }
    }

    pub fn set_crew(&self, crew: &'static dyn Crew) {
        self.crew.get_or_init(|| crew);
    }

    /// Its role and its data can change only while another thread holds the whole keyspace.
    pub fn status(&self) -> Status {
        self.status.borrow().clone()
    }

    pub fn phase(&self) -> Phase {
        phase(&self.status.borrow())
    }

    pub fn watch(&self) -> watch::Receiver<Status> {
        self.status.subscribe()
    }

    /// Changes at each [`Node::announce`].
    pub fn announcements(&self) -> watch::Receiver<()> {
        self.announcements.subscribe()
    }

    /// Tells sentinels and the admin API's watchers to look again.
    pub fn announce(&self) {
        self.announcements.send_replace(());
        if self.runtime.engine.settings().is_run_by_sentinels() {
            self.runtime.engine.publish_locally(redshank_sentinel::CHANGE_CHANNEL, "");
        }
    }

    /// How far the data is in its history. It is 0 if it is in none.
    pub fn offset(&self, status: &Machine) -> Offset {
        if status.is_streamed() { self.runtime.engine.journal.end().offset() } else { Offset(0) }
    }

    /// Where the data is, if a stream is kept.
    pub fn point(&self, held: &Held) -> Option<Point> {
        let (status, journal) = (self.status(), &held.engine.journal);
        let point =
            || Point { id: status.history().id.clone(), offset: journal.end().offset(), db: journal.stream_db().0 };
        status.is_streamed().then(point)
    }

    /// Has writes refused with this error, or with `None` withdraws that.
    pub fn object(&self, objector: Objector, error: Option<Error>) {
        self.objections.raise(objector, error);
    }

    /// Follows the settings, after they have changed.
    pub fn reconfigure(&self, held: &mut Held) {
        let policy = policy(&held.engine.settings());
        self.change(held, |machine, at| machine.configure(policy, at));
    }

    /// Gives the machine an event that may change the role, the data or the log, and carries out what follows.
    pub fn change<R>(&self, held: &mut Held, event: impl FnOnce(&mut Machine, Moment) -> R) -> R {
        let at = Moment { offset: held.engine.journal.end().offset(), unix_millis: redshank_engine::now().0 as u64 };
        let mut machine = self.machine.lock();
        let result = event(&mut machine, at);
        let mut actions = machine.take_actions();
        match_engine(held, &machine);
        let has_contents = machine.has_contents();
        if !has_contents {
            held.forsake_log();
        }
        // Whoever reads the new status must find the stream that goes with it.
        actions.retain(|action| !steer_stream(held, action));
        let is_news = self.publish(&machine);
        drop(machine);
        for action in actions {
            match action {
                Action::ClearData => {
                    held.forget_indexes();
                    held.flush(None, false);
                    held.engine.flush_functions();
                    held.drop_loaded_notes();
                }
                Action::Abort => {
                    tracing::error!("Exiting, as the data could not be read back. The files are as they were.");
                    std::process::exit(1)
                }
                Action::WakeWaiters => held.wake_waiters(),
                Action::DismissWaiters => held.dismiss_after_demotion(),
                Action::VoidWrites => held.void_unsafe_writes(),
                action => self.crew.get().expect("it is set before any event").perform(held, action),
            }
        }
        if has_contents {
            held.adopt_log();
        }
        is_news.then(|| self.announce());
        result
    }

    /// Gives the machine an event that needs no [`Moment`]: one of the link's state, of the log or of a shutdown.
    pub fn report<R>(&self, event: impl FnOnce(&mut Machine) -> R) -> R {
        let mut machine = self.machine.lock();
        let result = event(&mut machine);
        for action in machine.take_actions() {
            match action {
                Action::Stay(cause) => tracing::warn!("Not shutting down: {cause}"),
                // The shutdown's task finds its stage in the status.
                action => debug_assert!(matches!(action, Action::Leave(..))),
            }
        }
        let is_news = self.publish(&machine);
        drop(machine);
        is_news.then(|| self.announce());
        result
    }

    /// Tells whether the change is one to announce.
    fn publish(&self, machine: &Machine) -> bool {
        let (engine, has_failed) = (self.runtime.engine, machine.log().failure().is_some());
        engine.set_state(State::STALE, machine.is_stale());
        // No write is let in while the watermark would close its client.
        if !has_failed {
            engine.watermark.set_gate(machine.gate(), false);
        }
        self.objections.follow(machine);
        engine.watermark.set_gate(machine.gate(), has_failed);
        let before = self.status.send_replace(Arc::new(machine.clone()));
        engine.watermark.wake_writer();
        headline(&before) != headline(machine)
    }
}

/// Sets what may change only with everything held.
fn match_engine(held: &mut Held, machine: &Machine) {
    let engine = held.engine;
    held.set_quorum(machine.policy().has_quorum);
    if machine.is_starting() {
        return;
    }
    let logging = [
        (Audience::FILE, State::APPENDING, machine.log().id().is_some()),
        (Audience::REPLICAS, State::STREAMING, machine.is_streamed()),
    ];
    for (audience, state, is_on) in logging {
        if engine.state().contains(state) != is_on {
            held.set_logging(audience, is_on);
        }
    }
    engine.set_state(State::LOADING, machine.load().is_some());
    engine.set_state(State::REPLICA, !machine.is_primary());
    engine.set_state(State::CHOSEN, machine.policy().has_quorum && machine.is_chosen());
    engine.tenure.wake();
    engine.journal.set_following(!machine.is_primary());
    let (settings, replicaof) = (engine.settings(), machine.upstream().map(|upstream| upstream.primary.clone()));
    if !settings.is_sentinel {
        logging::set_role(if replicaof.is_some() { LogRole::Replica } else { LogRole::Primary });
    }
    if settings.replicaof != replicaof {
        engine.replace_settings(Config { replicaof, ..settings.config.clone() });
        process::set_oom_score(&engine.settings()).unwrap_or_else(|cause| tracing::warn!("oom-score-adj: {cause}"));
    }
}

/// Carries out an action if it concerns the stream, and tells whether it did.
fn steer_stream(held: &Held, action: &Action) -> bool {
    match *action {
        Action::RestartStream(offset, db) => held.engine.journal.restart_stream(offset.0, db.map(DbIndex)),
        Action::ReselectDatabase => held.engine.journal.forget_stream_db(),
        _ => return false,
    }
    true
}
