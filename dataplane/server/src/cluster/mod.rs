//! Cluster mode: the bus's state machine, with sockets, a file and a clock.
//!
//! The bus has a thread of its own, so a busy keyspace delays no ping. The engine and replication follow the machine a
//! moment later, in [`Cluster::sync`]. Whoever needs both takes the keyspace first, and the machine second.
//! `nodes.conf` is written on a third thread, with neither held. Packets, the replies to changes, and writes after a new
//! claim wait for it.

mod addresses;
mod commands;
mod file;
mod lease;
mod links;
mod open_slots;
mod roles;
mod service;
mod settings;

use std::{
    collections::HashMap,
    sync::{
        Arc, OnceLock,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    thread,
    time::{Duration, Instant},
};

pub use commands::commands;
use parking_lot::Mutex;
use redshank_cluster::{
    Action, Cluster as Machine, LinkId, Time, codec,
    message::{Kind, Publication},
};
use redshank_config::ConfigSaving;
use redshank_engine::now;
pub use service::{ClusterService, write_slots};
use tokio::{
    runtime::Handle,
    sync::{Notify, watch},
};

use self::{addresses::Lookups, file::NodesFile, lease::Lease, links::Link, open_slots::OpenSlots, roles::Applied};
use crate::{
    logging,
    saving::{Saved, Saver},
    server::Server,
};

/// Outside cluster mode it stays empty, and does nothing.
#[derive(Default)]
pub struct Cluster(OnceLock<Bus>);

pub struct Bus {
    server: &'static Server,
    runtime: Handle,
    /// The instant of the start, on both clocks.
    started: (Instant, Time),
    port: u16,
    state: Mutex<State>,
    file: NodesFile,
    saver: Saver,
    applied: Mutex<Applied>,
    /// Notified when the machine has something for the engine to follow.
    news: Notify,
    /// Changes after the engine has followed it.
    synced: watch::Sender<()>,
    lookups: Lookups,
    counts: Counts,
    last_complaint: Mutex<Option<Instant>>,
}

struct State {
    machine: Machine,
    links: HashMap<LinkId, Link>,
    lease: Lease,
    open_slots: OpenSlots,
}

#[derive(Default)]
struct Counts {
    /// Of all packets, of published messages, and of modules' messages.
    bytes_sent: [AtomicU64; 3],
    bytes_received: [AtomicU64; 3],
    overflows: AtomicU64,
}

fn count_bytes(counts: &[AtomicU64; 3], kind: Kind, bytes: usize) {
    for (count, applies) in counts.iter().zip([true, kind.is_publication(), kind == Kind::Module]) {
        count.fetch_add(if applies { bytes as u64 } else { 0 }, Relaxed);
    }
}

impl Cluster {
    /// Reads `nodes.conf` and joins the bus. That comes before the data is loaded, which can take long.
    pub fn start(&'static self, server: &'static Server) -> Result<(), String> {
        let config = server.engine.settings();
        if !config.cluster_enabled {
            return Ok(());
        }
        if config.replicaof.is_some() {
            return Err("replicaof: it is not allowed in cluster mode; use CLUSTER REPLICATE".into());
        }
        let (port, started) = (settings::bus_port(&config)?, (Instant::now(), Time(now().0 as u64)));
        let (file, machine) = NodesFile::open(&config, settings::read(&config, port), started.1)
            .map_err(|cause| format!("cluster-config-file: {cause}"))?;
        tracing::info!("This is the cluster node {}", machine.myself().id);

        let cannot_start = |error| format!("cannot start a thread: {error}");
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().map_err(cannot_start)?;
        let handle = runtime.handle().clone();
        let run = move || runtime.block_on(std::future::pending::<()>());
        thread::Builder::new().name("bus".into()).spawn(run).map_err(cannot_start)?;
        let bus = self.0.get_or_init(|| Bus {
            server,
            runtime: handle,
            started,
            port,
            state: Mutex::new(State {
                machine,
                links: HashMap::new(),
                lease: Lease::new(now()),
                open_slots: OpenSlots::default(),
            }),
            file,
            saver: Saver::new(server.engine),
            applied: Mutex::default(),
            news: Notify::new(),
            synced: watch::Sender::new(()),
            lookups: Lookups::default(),
            counts: Counts::default(),
            last_complaint: Mutex::default(),
        });
        // The lease may have been waiting for the save.
        bus.saver.start(|| bus.save(), || bus.with(|_| ())).map_err(cannot_start)?;
        bus.listen(&config)?;
        server.runtime.exclusively(|cx| bus.sync(cx));
        bus.runtime.spawn(bus.keep_time());
        server.runtime.control.spawn(bus.follow_news());
        Ok(())
    }

    pub fn bus(&self) -> Option<&Bus> {
        self.0.get()
    }

    pub fn reconfigure(&'static self) {
        if let Some(bus) = self.bus() {
            let settings = settings::read(&bus.server.engine.settings(), bus.port);
            bus.with(|machine| machine.configure(settings));
            bus.news.notify_one();
        }
    }

    /// Passes on a message that a client has published.
    pub fn publish(&'static self, channel: &[u8], message: &[u8], is_for_shard: bool) {
        let Some(bus) = self.bus() else { return };
        if channel.len() + message.len() > codec::MAX_PUBLICATION {
            return tracing::warn!("A message of over 1 GB stays on the node where it was published");
        }
        let publication = Publication { channel: channel.into(), message: message.into(), is_for_shard };
        bus.with(|machine| machine.publish(publication));
    }
}

impl Bus {
    pub fn look<R>(&self, read: impl FnOnce(&Machine) -> R) -> R {
        read(&self.state.lock().machine)
    }

    /// Gives the machine an input, and carries out what follows. It can be called on any thread.
    pub fn with<R>(&'static self, input: impl FnOnce(&mut Machine) -> R) -> R {
        self.with_state(|state| input(&mut state.machine))
    }

    fn with_state<R>(&'static self, input: impl FnOnce(&mut State) -> R) -> R {
        let (mut state, mut deliveries) = (self.state.lock(), Vec::new());
        state.machine.observe(self.started.1 + self.started.0.elapsed().as_millis() as u64, self.local());
        let span = lease::span(self.server.engine.settings().cluster_node_timeout);
        if let Some(millis) = state.lease.notice_stall(now(), span) {
            state.machine.stalled(millis);
        }
        let result = input(&mut state);
        let output = state.machine.take_output();
        if output.must_save {
            self.saver.note_change();
        }
        self.server.engine.lease_writes(state.lease.end(span, &self.saver));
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
            self.server.engine.deliver_from_cluster(channel, message, *is_for_shard);
        }
        result
    }

    /// A node that goes on with what it cannot keep may contradict itself after a restart, so by default it exits.
    fn save(&self) -> Saved {
        self.file.write(self.look(file::content).as_deref()).inspect_err(|cause| {
            if self.server.engine.settings().cluster_config_save_behavior == ConfigSaving::Sync {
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

    /// Waits until what has changed so far is on disk, or with `best-effort` until that has failed.
    pub async fn flush(&self) {
        let _ = self.saver.until_tried(self.saver.latest()).await;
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
            self.server.runtime.when_exclusive(|cx| self.sync_and_pause(cx)).await;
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
