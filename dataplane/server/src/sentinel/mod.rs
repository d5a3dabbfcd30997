//! Sentinel mode: drives the state machine with sockets, the clock and the disk.
//!
//! Whoever has an input takes the machine's lock, stores what must be stored, and sets the actions going.
//! Nothing that holds that lock waits for the keyspace.

mod commands;
mod links;
mod reconfigure;
mod report;
mod scripts;
mod storage;

use std::time::{Duration, Instant};

pub use commands::commands;
use parking_lot::Mutex;
pub use reconfigure::{apply, can_apply};
use redshank_config::Config;
use redshank_engine::random_hex;
use redshank_sentinel::{Action, GroupStatus, Identity, Level, Moment, Refusal, Request, Sentinel, SentinelId};
pub use report::info;
use ring::digest::{SHA256, digest};
pub use storage::read_setup;
use tokio::sync::{Notify, oneshot};

use self::{links::Links, scripts::Scripts, storage::Storage};
use crate::{net, server::Server};

const SAVE_RETRY: Duration = Duration::from_secs(1);

type Outcome = Result<(), Refusal>;

pub struct Driver {
    state: Mutex<State>,
    storage: Storage,
    links: Links,
    scripts: Scripts,
    origin: Instant,
    /// Notified when the machine must be woken sooner than the timer is set for.
    reschedule: Notify,
}

struct State {
    machine: Sentinel,
    timer: Moment,
    /// When and why the latest save failed, if it did.
    save_failure: Option<(Instant, String)>,
    /// What those who watch the status were last told.
    announced: Vec<GroupStatus>,
    /// Who waits for the end of a failover, by its group.
    waiting: Vec<(String, oneshot::Sender<Outcome>)>,
}

impl Driver {
    pub fn new(config: &Config, config_file: Option<&std::path::Path>) -> Result<Self, String> {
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
        let (machine, timer) = (Sentinel::new(setup, identity, Moment(0)), Moment(0));
        let state =
            Mutex::new(State { machine, timer, save_failure: None, announced: Vec::new(), waiting: Vec::new() });
        let (links, scripts) = Default::default();
        Ok(Self { state, storage, links, scripts, origin: Instant::now(), reschedule: Notify::new() })
    }

    /// For the handlers of commands that only a sentinel has.
    fn of(server: &'static Server) -> &'static Self {
        server.sentinel.as_ref().expect("a sentinel's commands are installed only in a sentinel")
    }

    /// Fails if the state cannot be stored, as the sentinel could then never vote.
    pub fn start(&'static self, server: &'static Server) -> Result<(), String> {
        self.save(server)?;
        tracing::info!("Sentinel ID is {}", self.look(Sentinel::id));
        server.control.spawn(async move {
            loop {
                let timer = self.origin + Duration::from_millis(self.state.lock().timer.0);
                if tokio::time::timeout_at(timer.into(), self.reschedule.notified()).await.is_err() {
                    self.with_state(server, |state| state.timer = Moment(u64::MAX));
                }
            }
        });
        Ok(())
    }

    /// Reads the machine as its last input left it.
    pub fn look<R>(&self, read: impl FnOnce(&Sentinel) -> R) -> R {
        read(&self.state.lock().machine)
    }

    /// Gives the machine an input. When this returns, what that changed is on disk, unless the disk has failed.
    pub fn with<R>(&'static self, server: &'static Server, input: impl FnOnce(&mut Sentinel) -> R) -> R {
        self.with_state(server, |state| input(&mut state.machine))
    }

    fn with_state<R>(&'static self, server: &'static Server, input: impl FnOnce(&mut State) -> R) -> R {
        let mut state = self.state.lock();
        state.machine.advance(Moment(self.origin.elapsed().as_millis() as u64));
        let outcome = input(&mut state);
        self.store(server, &mut state);
        for action in state.machine.take_actions() {
            self.perform(server, &mut state, action);
        }
        if state.machine.next_wake() < state.timer {
            state.timer = state.machine.next_wake();
            self.reschedule.notify_one();
        }
        if server.phase.receiver_count() > 0 {
            let status: Vec<_> = state.machine.groups().map(|group| group.status()).collect();
            if std::mem::replace(&mut state.announced, status) != state.announced {
                server.announce_status();
            }
        }
        outcome
    }

    fn store(&self, server: &Server, state: &mut State) {
        while state.save_failure.as_ref().is_none_or(|(at, _)| at.elapsed() >= SAVE_RETRY)
            && let Some(setup) = state.machine.unsaved()
        {
            match self.storage.store(server.engine, setup) {
                Ok(()) => {
                    state.save_failure = None;
                    state.machine.saved();
                }
                Err(cause) => {
                    if state.save_failure.replace((Instant::now(), cause.clone())).is_none() {
                        tracing::warn!("This sentinel will not vote until it can save its state: {cause}");
                    }
                }
            }
        }
    }

    /// Stores the state now, whether or not it has changed.
    fn save(&'static self, server: &'static Server) -> Result<(), String> {
        self.with_state(server, |state| {
            state.save_failure = None;
            state.machine.save_again();
        });
        self.last_save()
    }

    fn last_save(&self) -> Result<(), String> {
        self.state.lock().save_failure.clone().map_or(Ok(()), |(_, cause)| Err(cause))
    }

    fn perform(&'static self, server: &'static Server, state: &mut State, action: Action) {
        match action {
            Action::Open { link, kind, address, credentials } => {
                self.links.open(server, link, kind, address, credentials)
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
                server.engine.settings().sentinel_client_addresses.translate(&mut words);
                server.engine.publish_locally(name, &words.join(" "));
            }
            Action::Script { path, arguments } => {
                self.scripts.schedule(server, path, arguments, state.machine.timing())
            }
            Action::Ended { group, outcome } => {
                state.waiting.extract_if(.., |(name, _)| *name == group).for_each(|(_, tell)| _ = tell.send(outcome));
            }
            Action::Crash => {
                tracing::warn!("Crashing, as SENTINEL SIMULATE-FAILURE asked");
                std::process::exit(99);
            }
        }
    }

    /// Begins a failover, and gives the means to learn how it ends.
    pub fn request(
        &'static self,
        server: &'static Server,
        group: &str,
        request: Request,
    ) -> Result<oneshot::Receiver<Outcome>, Refusal> {
        // The end of an earlier failover is told first, so that it is not taken for this one's.
        self.with(server, |_| ());
        self.with_state(server, |state| {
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
