//! Builds the parts, loads the data, and then does the periodic work.

use std::{io, sync::Arc};

use redshank_config::Loaded;
use redshank_engine::Engine;
use redshank_node::Found;
use redshank_store::Millis;
use tokio::runtime::Handle;

use crate::{
    admin,
    cluster::{self, Cluster},
    defrag,
    host::Link,
    listeners::Listeners,
    migration::{self, Migration},
    net::Net,
    node::Node,
    persistence::{Persistence, aof::LogFailure, load::LoadError},
    process,
    quorum::{self, Quorum},
    relay::Relay,
    reload::Reloads,
    replication::Replication,
    runtime::{BUSY_RETRY, Runtime, lasting},
    sentinel,
    server::{self, Server},
    shutdown,
    transfer::Transfer,
    workers::Workers,
};

#[derive(Debug, thiserror::Error)]
pub enum StartError {
    /// It names the setting.
    #[error("{0}")]
    Settings(String),
    #[error("cannot handle signals: {0}")]
    Signals(io::Error),
    #[error("cannot start a thread: {0}")]
    Thread(io::Error),
    #[error(transparent)]
    Cluster(#[from] cluster::StartError),
    #[error(transparent)]
    Handover(#[from] migration::RecordError),
    #[error(transparent)]
    Member(#[from] quorum::RecordError),
    #[error(transparent)]
    Load(#[from] LoadError),
    #[error("Cannot create the append-only file: {0}")]
    Log(#[from] LogFailure),
}

impl From<String> for StartError {
    fn from(text: String) -> Self {
        Self::Settings(text)
    }
}

impl From<(&'static str, String)> for StartError {
    fn from((setting, cause): (&'static str, String)) -> Self {
        Self::Settings(format!("{setting}: {cause}"))
    }
}

/// Starts the server and runs it. It ends the process itself, so this returns only why it could not start.
pub async fn run(loaded: Loaded) -> StartError {
    match start(loaded).await {
        Ok(server) => loop {
            tokio::time::sleep(server.runtime.tick_period()).await;
            tick(server);
        },
        Err(error) => error,
    }
}

fn build(Loaded { config, file, .. }: Loaded) -> Result<&'static Server, StartError> {
    let workers = lasting(Workers::start(if config.is_sentinel { config.threads.max(1) } else { config.threads })?);
    let (link, mut commands) = (Arc::<Link>::default(), server::commands(&config));
    commands.extend(shutdown::commands());
    let digests = Reloads::read_digests(&config);
    let engine = lasting(Engine::new(config.clone(), file.clone(), workers.count(), link.clone(), commands)?);
    let runtime = Runtime { engine, control: lasting(Handle::current()) };
    let (net, node) = (lasting(Net::new(runtime)?), lasting(Node::new(runtime)));
    let disk = lasting(Persistence::new(node));
    let quorum = lasting(Quorum::new(node, net, disk));
    let replication = lasting(Replication::new(node, net, disk, quorum));
    let cluster = lasting(Cluster::new(node, net, disk, replication));
    let migration = lasting(Migration::new(runtime, net, disk, replication, cluster));
    let server = lasting(Server {
        runtime,
        engine,
        workers,
        net,
        node,
        disk,
        quorum,
        replication,
        cluster,
        relay: Relay::start(runtime, Arc::new(|channel, payload, shard| cluster.publish(channel, payload, shard))),
        search: crate::search::Search::new(engine, net),
        migration,
        transfer: lasting(Transfer::new(node, net, disk, replication, cluster, migration)),
        sentinel: config.is_sentinel.then(|| sentinel::Driver::new(runtime, net, file.as_deref())).transpose()?,
        listeners: Listeners::new(runtime, net, workers),
        reloads: Reloads::new(node, net, digests),
    });
    server.give_commands();
    engine.commands.give(&shutdown::commands(), node);
    node.set_crew(server);
    if config.cluster_enabled {
        quorum.set_onlooker(move |held| {
            cluster.begin_term(held);
            migration.begin_term(held);
        });
    }
    link.join(server);
    Ok(server)
}

async fn start(mut loaded: Loaded) -> Result<&'static Server, StartError> {
    let text = std::mem::take(&mut loaded.text);
    let server = build(loaded)?;
    let (Server { runtime, node, .. }, settings) = (server, server.engine.settings());
    runtime.control.spawn(shutdown::attend(server));
    shutdown::handle_signals(node).map_err(StartError::Signals)?;
    server.listeners.open(&settings)?;
    server.cluster.start(server.migration)?;
    (!settings.is_sentinel).then(|| server.search.start()).transpose().map_err(StartError::Thread)?;
    admin::start(server, text)?;
    shutdown::write_pid_file(&settings);
    match &server.sentinel {
        Some(driver) => start_sentinel(node, driver)?,
        None => load_data(server).await?,
    }
    process::notify_supervisor(&settings, "STATUS=Ready to accept connections\nREADY=1\n");
    let (addresses, threads) = (server.listeners.summary(), server.workers.count());
    tracing::info!("Ready to accept connections on {addresses}, with {threads} threads");
    Ok(server)
}

fn start_sentinel(node: &'static Node, driver: &'static sentinel::Driver) -> Result<(), StartError> {
    if node.runtime.engine.settings().admin_port != 0 {
        let mut changes = driver.changes();
        node.runtime.control.spawn(async move {
            while changes.changed().await.is_ok() {
                node.announce();
            }
        });
    }
    driver.start()?;
    let started = node.runtime.blocking_exclusively(|held| node.change(held, |it, at| it.start(Found::default(), at)));
    Ok(started.map_err(LoadError::from)?)
}

async fn load_data(server: &'static Server) -> Result<(), StartError> {
    let Server { runtime, disk, .. } = server;
    let loading = tokio::task::spawn_blocking(|| disk.load_at_start());
    let (mut found, mut resumed) = loading.await.expect("a panic ends the process")?;
    runtime.when_exclusive(|held| server.quorum.vet(held, &mut found)).await?;
    server.migration.resume()?;
    let begin = |held: &mut redshank_engine::Held| {
        server.cluster.start_replication(held, found.clone());
        disk.aof.start(held, resumed.take()).map(|()| server.quorum.reconfigure(held))
    };
    runtime.when_exclusive(begin).await.map_err(StartError::Thread)?;
    server.workers.start_upkeep(*runtime);
    server.workers.spawn_on_first(defrag::run(*runtime, disk.snapshots, server.workers));
    loop {
        match disk.aof.secure().await {
            Err(LogFailure::Busy) => tokio::time::sleep(BUSY_RETRY).await,
            outcome => return Ok(outcome?),
        }
    }
}

fn tick(server: &'static Server) {
    server.engine.stats.sample();
    close_idle_clients(server.engine);
    server.engine.enforce_client_limits();
    server.reloads.tick();
    if server.sentinel.is_none() {
        server.replication.tick();
        server.migration.tick();
        server.disk.dumps.save_if_due();
    }
}

fn close_idle_clients(engine: &Engine) {
    let timeout = engine.settings().timeout as i64;
    if timeout > 0 && engine.current_pause().is_none() {
        let deadline = Millis(redshank_engine::now().0 - timeout * 1000);
        engine.clients.all().iter().filter(|peer| peer.is_idle_since(deadline)).for_each(|peer| peer.kill());
    }
}
