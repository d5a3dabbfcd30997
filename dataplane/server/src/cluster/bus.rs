//! Drives the bus's state machine.
//!
//! The bus has a thread of its own, so a busy keyspace delays no ping. The engine and replication follow the machine a
//! moment later, in [`Bus::sync`]. Whoever needs both takes the keyspace first, and the machine second. `nodes.conf` is
//! written on a third thread, with neither held. Packets, the replies to changes, and writes after a new claim wait for it.

use std::{
    collections::HashMap,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    thread,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use redshank_cluster::{
    Action, Cluster as Machine, LinkId, Time,
    message::{Kind, Publication},
};
use redshank_config::ConfigSaving;
use redshank_engine::now;
use tokio::{
    runtime::Handle,
    sync::{Notify, watch},
};

use super::{
    Mover, Parts, StartError,
    addresses::Lookups,
    file::{self, NodesFile},
    lease::{self, Lease},
    links::Link,
    open_slots::OpenSlots,
    roles::Applied,
    settings,
};
use crate::{
    logging,
    saving::{Saved, Saver},
};

pub struct Bus {
    pub(super) parts: Parts,
    pub(super) mover: &'static dyn Mover,
    pub(super) thread: Handle,
    /// The instant of the start, on both clocks.
    started: (Instant, Time),
    pub(super) port: u16,
    pub(super) state: Mutex<State>,
    file: NodesFile,
    pub(super) saver: Saver,
    pub(super) applied: Mutex<Applied>,
    /// Notified when the machine has something for the engine to follow.
    pub(super) news: Notify,
    /// Changes after the engine has followed it.
    pub(super) synced: watch::Sender<()>,
    pub(super) lookups: Lookups,
    pub(super) counts: Counts,
    pub(super) last_complaint: Mutex<Option<Instant>>,
}

pub(super) struct State {
    pub(super) machine: Machine,
    pub(super) links: HashMap<LinkId, Link>,
    pub(super) lease: Lease,
    pub(super) open_slots: OpenSlots,
    /// Slots have been claimed in an atomic move since the last save began.
    pub(super) has_new_claim: bool,
}

#[derive(Default)]
pub(super) struct Counts {
    /// Of all packets, of published messages, and of modules' messages.
    pub(super) bytes_sent: [AtomicU64; 3],
    pub(super) bytes_received: [AtomicU64; 3],
    pub(super) overflows: AtomicU64,
}

pub(super) fn count_bytes(counts: &[AtomicU64; 3], kind: Kind, bytes: usize) {
    for (count, applies) in counts.iter().zip([true, kind.is_publication(), kind == Kind::Module]) {
        count.fetch_add(if applies { bytes as u64 } else { 0 }, Relaxed);
    }
}

impl Bus {
    pub(super) fn open(parts: Parts, mover: &'static dyn Mover) -> Result<Self, StartError> {
        let config = parts.engine.settings();
        let port = settings::bus_port(&config)?;
        let started = (Instant::now(), Time(now().0 as u64));
        let (file, machine) = NodesFile::open(&config, settings::read(&config, port), started.1)?;
        tracing::info!("This is the cluster node {}", machine.myself().id);

        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().map_err(StartError::Thread)?;
        let handle = runtime.handle().clone();
        let run = move || runtime.block_on(std::future::pending::<()>());
        thread::Builder::new().name("bus".into()).spawn(run).map_err(StartError::Thread)?;
        let state = State {
            machine,
            links: HashMap::new(),
            lease: Lease::new(now()),
            open_slots: OpenSlots::default(),
            has_new_claim: false,
        };
        Ok(Self {
            parts,
            mover,
            thread: handle,
            started,
            port,
            state: Mutex::new(state),
            file,
            saver: Saver::new(parts.engine),
            applied: Mutex::default(),
            news: Notify::new(),
            synced: watch::Sender::new(()),
            lookups: Lookups::default(),
            counts: Counts::default(),
            last_complaint: Mutex::default(),
        })
    }

    pub(super) fn start(&'static self) -> Result<(), StartError> {
        // The lease may have been waiting for the save.
        self.saver.start(|| self.save(), || self.with(|_| ())).map_err(StartError::Thread)?;
        self.listen(&self.parts.engine.settings())?;
        self.parts.runtime.exclusively(|held| self.sync(held));
        self.thread.spawn(self.keep_time());
        self.parts.runtime.control.spawn(self.follow_news());
        Ok(())
    }

    pub fn look<R>(&self, read: impl FnOnce(&Machine) -> R) -> R {
        read(&self.state.lock().machine)
    }

    /// Gives the machine an input, and carries out what follows. It can be called on any thread.
    pub fn with<R>(&'static self, input: impl FnOnce(&mut Machine) -> R) -> R {
        self.with_state(|state| input(&mut state.machine))
    }

    pub(super) fn with_state<R>(&'static self, input: impl FnOnce(&mut State) -> R) -> R {
        let (mut state, mut deliveries) = (self.state.lock(), Vec::new());
        state.machine.observe(self.started.1 + self.started.0.elapsed().as_millis() as u64, self.local());
        let span = lease::span(self.parts.engine.settings().cluster_node_timeout);
        if let Some(millis) = state.lease.notice_stall(now(), span) {
            state.machine.stalled(millis);
        }
        let result = input(&mut state);
        let output = state.machine.take_output();
        if output.must_save {
            self.saver.note_change();
        }
        self.parts.engine.lease_writes(state.lease.end(span, &self.saver));
        for action in output.actions {
            match action {
                Action::Dial(dial) => _ = state.links.insert(dial.link, self.dial(dial)),
                Action::Send(links, packet) => self.send(&mut state, &links, &packet),
                Action::Close(link) => _ = state.links.remove(&link),
                Action::Deliver(publication) => deliveries.push(publication),
            }
        }
        drop(state);
        if output.has_news {
            self.news.notify_one();
        }
        for Publication { channel, message, is_for_shard } in deliveries.iter().map(Arc::as_ref) {
            self.parts.engine.deliver_from_cluster(channel, message, *is_for_shard);
        }
        result
    }

    /// A node that goes on with what it cannot keep may contradict itself after a restart, so by default it exits.
    /// It always does before it tells of a claim that a restart would forget, as the source then deletes its keys.
    fn save(&self) -> Saved {
        let mut state = self.state.lock();
        let content = file::content(&state.machine);
        let has_new_claim = std::mem::take(&mut state.has_new_claim);
        drop(state);
        self.file.write(content.as_deref()).inspect_err(|cause| {
            if has_new_claim || self.parts.engine.settings().cluster_config_save_behavior == ConfigSaving::Sync {
                let message = format!("Exiting: {cause}");
                logging::fatal(&message);
                eprintln!("{message}");
                std::process::exit(1);
            }
            if !self.saver.is_failing() {
                tracing::warn!("This node does not vote for now: {cause}");
            }
        })
    }

    /// Waits until what has changed so far is on disk, or with `best-effort` until that has failed, and tells which.
    pub async fn flush(&self) -> bool {
        self.saver.until_tried(self.saver.latest()).await.is_ok()
    }

    async fn keep_time(&'static self) {
        let mut has_stalled = false;
        loop {
            let (period, before) = (Duration::from_millis(self.look(Machine::tick_period)), Instant::now());
            tokio::time::sleep(period).await;
            // After a stall of this process, what the others have sent is read before their silence is judged.
            has_stalled = !has_stalled && before.elapsed() > 10 * period;
            // It is read before `with_state` looks for a stall, so that none can fall between the two unnoticed.
            let woken = now();
            self.with_state(|state| {
                state.lease.beat(woken);
                if !has_stalled {
                    state.machine.tick();
                }
            });
        }
    }

    async fn follow_news(&'static self) {
        loop {
            self.news.notified().await;
            self.parts.runtime.when_exclusive(|held| self.sync_and_pause(held)).await;
        }
    }

    /// Waits until `is_done` gives something, and the engine has followed.
    pub async fn until<R>(&'static self, is_done: impl Fn(&Machine) -> Option<R>) -> R {
        let mut synced = self.synced.subscribe();
        loop {
            if let Some(result) = self.look(&is_done) {
                self.news.notify_one();
                synced.mark_unchanged();
                let _ = tokio::time::timeout(Duration::from_secs(1), synced.changed()).await;
                return result;
            }
            // Not all that can be asked about is news to the engine.
            let _ = tokio::time::timeout(Duration::from_millis(20), synced.changed()).await;
        }
    }
}
