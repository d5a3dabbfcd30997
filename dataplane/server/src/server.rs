//! The server as a whole: how it starts, its periodic work, and what it does for the engine.

use std::{
    sync::{Arc, OnceLock},
    time::Duration,
};

use redshank_config::{Config, Loaded};
use redshank_engine::{Args, Context, Engine, Host, InfoText, Result, State};
use redshank_resp::Reply;
use redshank_store::Millis;
use tokio::{runtime::Handle, sync::watch};

use crate::{
    admin::{self, ConfigText},
    cluster::Cluster,
    commands, info,
    listeners::Listeners,
    logging,
    migration::Migration,
    net::{self, Net, tls::Tls},
    persistence::{
        Dumps, Snapshots,
        aof::Aof,
        load::{self, Source},
    },
    process,
    reload::Reloads,
    replication::{Replication, Standing},
    runtime::{Runtime, lasting},
    sentinel,
    shutdown::{self, Shutdown},
    transfer::LiveCopy,
    workers::{self, Workers},
};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Phase {
    Loading,
    Serving,
    Stopping,
}

/// There is one, and it lasts as long as the process.
pub struct Server {
    pub runtime: Runtime,
    pub engine: &'static Engine,
    pub phase: watch::Sender<Phase>,
    pub workers: Workers,
    pub listeners: Listeners,
    pub reloads: Reloads,
    pub net: &'static Net,
    pub live_copy: LiveCopy,
    pub snapshots: Snapshots,
    pub dumps: Dumps,
    pub aof: Aof,
    pub replication: Replication,
    pub cluster: Cluster,
    /// Present in Sentinel mode, in which there is no data.
    pub sentinel: Option<sentinel::Driver>,
    pub config_text: ConfigText,
    pub migration: Migration,
    pub shutdown: Shutdown,
    /// The main thread's runtime, which accepts connections and does the periodic work.
    pub control: Handle,
}

/// Starts the server and runs it. It ends the process itself, so this returns only why it could not start.
pub async fn run(loaded: Loaded) -> String {
    match start(loaded).await {
        Ok(server) => loop {
            tokio::time::sleep(server.tick_period()).await;
            server.tick();
        },
        Err(error) => error,
    }
}

async fn start(Loaded { config, file, text, .. }: Loaded) -> Result<&'static Server, String> {
    let threads = if config.is_sentinel { config.threads.max(1) } else { config.threads };
    let (link, workers, commands) = (Arc::<Link>::default(), Workers::start(threads)?, commands::all(&config));
    let engine = lasting(Engine::new(config.clone(), file.clone(), workers.count(), link.clone(), commands)?);
    let runtime = Runtime { engine, control: lasting(Handle::current()) };
    let net = lasting(Net::new(runtime).map_err(|(setting, cause)| format!("{setting}: {cause}"))?);
    engine.commands.give(&net::commands(), net);
    let server = lasting(Server {
        runtime,
        engine,
        reloads: Reloads::new(&config),
        live_copy: LiveCopy::default(),
        net,
        replication: Replication::new(&config),
        sentinel: config.is_sentinel.then(|| sentinel::Driver::new(runtime, net, file.as_deref())).transpose()?,
        phase: watch::Sender::new(Phase::Loading),
        workers,
        listeners: Listeners::default(),
        snapshots: Snapshots::default(),
        dumps: Dumps::default(),
        aof: Aof::default(),
        cluster: Cluster::default(),
        config_text: ConfigText::new(text),
        migration: Migration::default(),
        shutdown: Shutdown::default(),
        control: Handle::current(),
    });
    server.sentinel.iter().for_each(|driver| engine.commands.give(&sentinel::commands(), driver));
    link.0.get_or_init(|| server);
    let settings = server.engine.settings();
    server.engine.set_state(State::LOADING, !settings.is_sentinel);
    shutdown::handle_signals(server).map_err(|error| format!("cannot handle signals: {error}"))?;
    server.listeners.open(server, &settings).map_err(|(setting, cause)| format!("{setting}: {cause}"))?;
    server.cluster.start(server)?;
    admin::start(server, &settings)?;
    shutdown::write_pid_file(&settings);
    match &server.sentinel {
        Some(driver) => start_sentinel(server, driver)?,
        None => load_data(server).await?,
    }
    server.phase.send_replace(Phase::Serving);
    server.announce_status();
    process::notify_supervisor(&settings, "STATUS=Ready to accept connections\nREADY=1\n");
    tracing::info!(
        "Ready to accept connections on {}, with {} threads",
        server.listeners.summary(),
        server.workers.count()
    );
    Ok(server)
}

fn start_sentinel(server: &'static Server, driver: &'static sentinel::Driver) -> Result<(), String> {
    if server.engine.settings().admin_port != 0 {
        let mut changes = driver.changes();
        server.control.spawn(async move {
            while changes.changed().await.is_ok() {
                server.announce_status();
            }
        });
    }
    driver.start()
}

async fn load_data(server: &'static Server) -> Result<(), String> {
    let loading = tokio::task::spawn_blocking(|| load::load_at_start(server));
    let source = loading.await.map_err(|error| error.to_string())??;
    server.migration.resume(server)?;
    server.aof.start(server, matches!(source, Source::Aof))?;
    server.aof.secure(server).await.map_err(|cause| format!("Cannot create the append-only file: {cause}"))?;
    server.exclusively(|cx| {
        server.engine.set_state(State::LOADING, false);
        server.cluster.start_replication(cx, &source);
        server.review_writes();
    });
    server.workers.start_upkeep(server);
    Ok(())
}

impl Server {
    pub fn of(engine: &Engine) -> &'static Self {
        engine.host::<Link>().server()
    }

    pub fn is_serving(&self) -> bool {
        *self.phase.borrow() == Phase::Serving
    }

    /// Wakes those who watch the status, after a change of role or of the loading state.
    pub fn announce_status(&self) {
        self.phase.send_modify(|_| {});
        if self.engine.settings().is_run_by_sentinels() {
            self.engine.publish_locally(redshank_sentinel::CHANGE_CHANNEL, "");
        }
    }

    /// What it still lacks, once it has loaded, before clients should be sent to it.
    pub fn awaited(&self) -> Option<&'static str> {
        match (&self.sentinel, self.replication.standing()) {
            (Some(driver), _) => (!driver.is_ready()).then_some("it knows no primary yet"),
            (None, Standing::Unassigned) => Some("it has no role yet"),
            (None, Standing::Syncing) => Some("it does not have its primary's data yet"),
            (None, Standing::Ready) => None,
        }
    }

    pub fn tick_period(&self) -> Duration {
        self.runtime.tick_period()
    }

    fn tick(&'static self) {
        self.engine.stats.sample();
        self.close_idle_clients();
        self.reloads.tick(self);
        if self.sentinel.is_none() {
            self.replication.tick(self);
            self.migration.tick(self.engine);
            self.dumps.save_if_due(self);
        }
    }

    fn close_idle_clients(&self) {
        let timeout = self.engine.settings().timeout as i64;
        if timeout > 0 && self.engine.current_pause().is_none() {
            let deadline = Millis(redshank_engine::now().0 - timeout * 1000);
            self.engine.clients.all().iter().filter(|peer| peer.is_idle_since(deadline)).for_each(|peer| peer.kill());
        }
    }

    /// Runs `work` on a thread that is no worker, with the whole keyspace held. It fails while a script is busy.
    pub fn exclusively<R>(&self, work: impl FnOnce(&mut Context) -> R) -> Option<R> {
        self.runtime.exclusively(|held| work(held))
    }

    /// The same, but it waits out a busy script.
    pub async fn when_exclusive<R>(&self, mut work: impl FnMut(&mut Context) -> R) -> R {
        self.runtime.when_exclusive(move |held| work(held)).await
    }

    /// The same, for a thread that may block.
    pub fn blocking_exclusively<R>(&self, mut work: impl FnMut(&mut Context) -> R) -> R {
        self.runtime.blocking_exclusively(|held| work(held))
    }

    /// Refuses or admits writes, by all the reasons that there can be. It is called whenever one of them changes.
    pub fn review_writes(&self) {
        self.engine.refuse_writes(|| {
            let settings = self.engine.settings();
            self.aof.refusal().or_else(|| self.dumps.refusal(&settings)).or_else(|| self.replication.refusal(&settings))
        });
    }
}

/// The engine's way to the server that holds it.
#[derive(Default)]
struct Link(OnceLock<&'static Server>);

impl Link {
    fn server(&self) -> &'static Server {
        self.0.get().expect("it is set before any command runs")
    }
}

impl Host for Link {
    fn reconfigure(&self, cx: &mut Context, new: &Config, names: &[&[u8]]) -> Result<(), (&'static str, String)> {
        let (server, old) = (self.server(), cx.engine.settings());
        if new.maxclients > old.maxclients && process::make_room_for_clients(new.maxclients) < new.maxclients {
            return Err((
                "maxclients",
                "The operating system is not able to handle the specified number of clients".into(),
            ));
        }
        let concerns_tls = names.iter().any(|name| name.to_ascii_lowercase().starts_with(b"tls-"));
        let tls = concerns_tls.then(|| Tls::prepare(new)).transpose()?;
        server.listeners.open(server, new).inspect_err(|_| _ = server.listeners.open(server, &old))?;
        if new.dir != old.dir {
            std::env::set_current_dir(&new.dir).map_err(|error| ("dir", error.to_string()))?;
        }
        tls.into_iter().for_each(|certificates| server.net.tls.install(certificates));
        Ok(())
    }

    fn reconfigured(&self, cx: &mut Context) {
        logging::set_level(cx.engine.settings().loglevel);
        process::suit_memory(&cx.engine.settings());
        if self.server().sentinel.is_some() {
            return;
        }
        self.server().aof.reconfigure(cx.engine);
        self.server().live_copy.reconfigure(cx);
        self.server().replication.reconfigure(cx);
        self.server().cluster.reconfigure();
        self.server().review_writes();
    }

    fn resident_memory(&self) -> Option<usize> {
        process::resident_memory()
    }

    fn info(&self, _: &Engine, section: &str, text: &mut InfoText) {
        info::section(self.server(), section, text);
    }

    fn debug(&self, cx: &mut Context, word: &[u8], args: Args, out: &mut Reply) -> Option<Result> {
        commands::debug(cx, word, args, out)
    }

    fn flushed(&self, _: &Engine) {
        self.server().dumps.catch_up(self.server());
    }

    fn reset_stats(&self) {
        self.server().dumps.reset_stats();
        self.server().aof.reset_stats();
    }

    fn published(&self, channel: &[u8], message: &[u8], shard: bool) {
        self.server().cluster.publish(channel, message, shard);
    }

    fn release_worker(&self) {
        workers::release_current();
    }
}
