//! Sentinel mode: drives the state machine with sockets, the clock and the disk.
//!
//! It is given the runtime and the network. It touches its own file, the scripts that it runs, and the engine's settings
//! and channels, and never the keyspace. Whoever has an input takes the machine's lock and sets the actions going. The
//! file is written on another thread, so only votes and the replies to changes wait for the disk.

mod commands;
mod links;
mod reconfigure;
mod report;
mod scripts;
mod storage;

use std::{
    path::Path,
    time::{Duration, Instant},
};

pub use commands::commands;
use parking_lot::Mutex;
pub use reconfigure::{apply, can_apply};
use redshank_engine::random_hex;
use redshank_sentinel::{Action, GroupStatus, Identity, Level, Moment, Refusal, Request, Sentinel, SentinelId};
pub use report::info;
use ring::digest::{SHA256, digest};
pub use storage::read_setup;
use tokio::sync::{Notify, oneshot, watch};

use self::{links::Links, scripts::Scripts, storage::Storage};
use crate::{
    net::{self, Net},
    runtime::Runtime,
    saving::{Saved, Saver},
};

type Outcome = Result<(), Refusal>;

pub struct Driver {
    runtime: Runtime,
    net: &'static Net,
    state: Mutex<State>,
    /// Locked while the file is written. Whoever needs both takes the state first.
    storage: Mutex<Storage>,
    saver: Saver,
    links: Links,
    scripts: Scripts,
    origin: Instant,
    /// Notified when the machine must be woken sooner than the timer is set for.
    reschedule: Notify,
    status: watch::Sender<Vec<GroupStatus>>,
}

struct State {
    machine: Sentinel,
    timer: Moment,
    /// The saver knows of a change, and has not read the state since.
    is_save_due: bool,
    /// Who waits for the end of a failover, by its group.
    waiting: Vec<(String, oneshot::Sender<Outcome>)>,
}

impl Driver {
    pub fn new(runtime: Runtime, net: &'static Net, config_file: Option<&Path>) -> Result<Self, String> {
        let config = &runtime.engine.settings().config;
        let storage = Storage::new(config, config_file)?;
        let (setup, member_name) = (storage.load(config)?, net::own_name(config));
        setup.groups.iter().flat_map(|group| group.options.scripts()).try_for_each(|path| scripts::check(path))?;
        // A member that loses its state is still the same voter to the others.
        let id = member_name.as_ref().map_or_else(|| random_hex(40), |name| hex_digest(name.as_bytes()));
        let identity = Identity {
            id: SentinelId::parse(&id.as_bytes()[..40]).ok_or("cannot make an id")?,
            port: if config.tls_replication && config.tls_port != 0 { config.tls_port } else { config.port },
            member_name,
            seed: u64::from_str_radix(&random_hex(16), 16).unwrap_or_default(),
        };
        let machine = Sentinel::new(setup, identity, Moment(0));
        Ok(Self {
            runtime,
            net,
            state: Mutex::new(State { machine, timer: Moment(0), is_save_due: false, waiting: Vec::new() }),
            storage: Mutex::new(storage),
            saver: Saver::new(runtime.engine),
            links: Links::default(),
            scripts: Scripts::default(),
            origin: Instant::now(),
            reschedule: Notify::new(),
            status: watch::Sender::default(),
        })
    }

    /// Fails if the state cannot be stored, as the sentinel could then never vote.
    pub fn start(&'static self) -> Result<(), String> {
        self.save().map_err(|error| error.to_string())?;
        self.saver
            .start(|| self.save_and_complain(), || ())
            .map_err(|error| format!("cannot start a thread: {error}"))?;
        tracing::info!("Sentinel ID is {}", self.look(Sentinel::id));
        self.runtime.control.spawn(async move {
            loop {
                let timer = self.origin + Duration::from_millis(self.state.lock().timer.0);
                if tokio::time::timeout_at(timer.into(), self.reschedule.notified()).await.is_err() {
                    self.with_state(|state| state.timer = Moment(u64::MAX));
                }
            }
        });
        Ok(())
    }

    /// Changes with the status of any group. That is worked out only while somebody watches.
    pub fn changes(&self) -> watch::Receiver<Vec<GroupStatus>> {
        self.status.subscribe()
    }

    /// Waits until what has changed so far is on disk, or the disk has failed.
    pub async fn flush(&self) {
        let _ = self.saver.until_tried(self.saver.latest()).await;
    }

    /// Reads the machine as its last input left it.
    pub fn look<R>(&self, read: impl FnOnce(&Sentinel) -> R) -> R {
        read(&self.state.lock().machine)
    }

    /// Gives the machine an input. What that changes is on disk a moment later.
    pub fn with<R>(&'static self, input: impl FnOnce(&mut Sentinel) -> R) -> R {
        self.with_state(|state| input(&mut state.machine))
    }

    fn with_state<R>(&'static self, input: impl FnOnce(&mut State) -> R) -> R {
        let mut state = self.state.lock();
        state.machine.advance(Moment(self.origin.elapsed().as_millis() as u64));
        let outcome = input(&mut state);
        if state.machine.is_unsaved() && !state.is_save_due {
            state.is_save_due = true;
            self.saver.note_change();
        }
        for action in state.machine.take_actions() {
            self.perform(&mut state, action);
        }
        if state.machine.next_wake() < state.timer {
            state.timer = state.machine.next_wake();
            self.reschedule.notify_one();
        }
        if self.status.receiver_count() > 0 {
            let new: Vec<_> = state.machine.groups().map(|group| group.status()).collect();
            self.status.send_if_modified(|status| std::mem::replace(status, new) != *status);
        }
        outcome
    }

    fn save(&'static self) -> Saved {
        let mut state = self.state.lock();
        state.is_save_due = false;
        let setup = state.machine.begin_save();
        drop(state);
        self.storage.lock().store(self.runtime.engine, setup)?;
        self.with(Sentinel::finish_save);
        Ok(())
    }

    fn save_and_complain(&'static self) -> Saved {
        self.save().inspect_err(|cause| {
            if !self.saver.is_failing() {
                tracing::warn!("This sentinel will not vote until it can save its state: {cause}");
            }
        })
    }

    fn perform(&'static self, state: &mut State, action: Action) {
        let engine = self.runtime.engine;
        match action {
            Action::Open { link, kind, address, credentials } => {
                self.links.open(self, link, kind, address, credentials)
            }
            Action::Close(link) => self.links.close(link),
            Action::Send { link, words } => self.links.send(link, &words),
            Action::Event { level, name, text } => {
                match level {
                    Level::Verbose => tracing::debug!("{name} {text}"),
                    Level::Notice => tracing::info!("{name} {text}"),
                    Level::Warning => tracing::warn!("{name} {text}"),
                }
                let mut words = Vec::from_iter(text.split(' ').map(String::from));
                engine.settings().sentinel_client_addresses.translate(&mut words);
                engine.publish_locally(name, &words.join(" "));
            }
            Action::Script { path, arguments } => {
                self.scripts.schedule(self.runtime, path, arguments, state.machine.timing())
            }
            Action::Ended { group, outcome } => {
                state.waiting.extract_if(.., |(name, _)| *name == group).for_each(|(_, tell)| _ = tell.send(outcome));
            }
            Action::Crash => {
                tracing::warn!("Crashing, as SENTINEL SIMULATE-FAILURE asked");
                // The state stays locked, so the failover goes no further, and no older save can follow this one.
                let storage = self.storage.lock();
                let _ = storage.store(engine, state.machine.begin_save());
                std::process::exit(99);
            }
        }
    }

    /// Begins a failover, and gives the means to learn how it ends.
    pub fn request(&'static self, group: &str, request: Request) -> Result<oneshot::Receiver<Outcome>, Refusal> {
        // The end of an earlier failover is told first, so that it is not taken for this one's.
        self.with(|_| ());
        self.with_state(|state| {
            state.machine.request(group, request)?;
            let (tell, outcome) = oneshot::channel();
            state.waiting.push((group.into(), tell));
            Ok(outcome)
        })
    }

    /// It can name the primary of every group.
    pub fn is_ready(&self) -> bool {
        self.look(|machine| machine.groups().all(|group| group.primary_address().is_some()))
    }
}

/// The SHA-256 of some bytes, in lower case.
pub fn hex_digest(bytes: &[u8]) -> String {
    digest(&SHA256, bytes).as_ref().iter().map(|byte| format!("{byte:02x}")).collect()
}
