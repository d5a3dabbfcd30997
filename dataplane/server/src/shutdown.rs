//! Stopping, on SHUTDOWN or a signal: writes pause, replicas catch up, and the data goes to disk.

use std::{fs, io, path::PathBuf, time::Duration};

use parking_lot::Mutex;
use redshank_config::{Config, ShutdownFlags};
use redshank_engine::{PauseMode, PauseReason, State};
use redshank_store::Millis;
use tokio::{
    signal::unix::{SignalKind, signal},
    sync::oneshot,
};

use crate::{
    process,
    server::{Phase, Server},
};

/// The means to end a shutdown's wait for replicas, while there is one.
#[derive(Default)]
pub struct Shutdown(Mutex<Option<oneshot::Sender<Decision>>>);

#[derive(PartialEq, Eq)]
enum Decision {
    Abort,
    GoOn,
}

impl Shutdown {
    /// Tells whether there was one to abort.
    pub fn abort(&self) -> bool {
        self.decide(Decision::Abort)
    }

    fn decide(&self, decision: Decision) -> bool {
        self.0.lock().take().is_some_and(|waiting| waiting.send(decision).is_ok())
    }
}

pub fn handle_signals(server: &'static Server) -> io::Result<()> {
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    // Having a handler keeps these from ending the process: a closed terminal, and a file over the size limit.
    let ignored = [signal(SignalKind::hangup())?, signal(SignalKind::from_raw(nix::libc::SIGXFSZ))?];
    server.control.spawn(async move {
        let _ignored = ignored;
        loop {
            let (name, flags) = tokio::select! {
                _ = terminate.recv() => ("SIGTERM", server.engine.settings().shutdown_on_sigterm),
                _ = interrupt.recv() => ("SIGINT", server.engine.settings().shutdown_on_sigint),
            };
            if name == "SIGINT" && *server.phase.borrow() == Phase::Stopping {
                tracing::warn!("Received SIGINT again: exiting without finishing the save");
                std::process::exit(1);
            }
            tracing::warn!("Received {name}: shutting down");
            tokio::spawn(shut_down(server, flags));
        }
    });
    Ok(())
}

fn pid_file(config: &Config) -> Option<PathBuf> {
    config.pidfile.clone().or_else(|| config.daemonize.then(|| "/var/run/redis.pid".into()))
}

pub fn write_pid_file(config: &Config) {
    if let Some(path) = pid_file(config)
        && let Err(error) = fs::write(&path, format!("{}\n", std::process::id()))
    {
        tracing::warn!("Cannot write the pidfile {}: {error}", path.display());
    }
}

/// Ends the process, unless its data cannot be saved. Then it goes on serving, as the data would be lost otherwise.
pub async fn shut_down(server: &'static Server, flags: ShutdownFlags) {
    let (engine, settings) = (server.engine, server.engine.settings());
    let before = server.phase.send_replace(Phase::Stopping);
    if before == Phase::Stopping && !flags.contains(ShutdownFlags::NOSAVE) {
        flags.contains(ShutdownFlags::NOW).then(|| server.shutdown.decide(Decision::GoOn));
        let _ = server.phase.subscribe().wait_for(|phase| *phase != Phase::Stopping).await;
        return;
    }
    if settings.is_run_by_sentinels() {
        server.announce_status();
        if before == Phase::Serving && !flags.contains(ShutdownFlags::NOW) {
            server.replication.await_successor(server, Duration::from_secs(settings.shutdown_timeout)).await;
        }
    }
    engine.pause(PauseReason::Shutdown, PauseMode::Writes, Millis::NEVER);
    // Data that is half loaded must not replace the files that it comes from.
    if before != Phase::Loading
        && !settings.is_sentinel
        && let Err(cause) = prepare(server, flags).await
    {
        tracing::warn!("Not shutting down: {cause}");
        if before != Phase::Stopping {
            engine.unpause(PauseReason::Shutdown);
            server.phase.send_replace(before);
            server.announce_status();
        }
        return;
    }
    process::notify_supervisor(&settings, "STOPPING=1\n");
    for path in pid_file(&settings).iter().chain(&settings.unixsocket) {
        let _ = fs::remove_file(path);
    }
    tracing::warn!("Redshank is now ready to exit, bye bye...");
    std::process::exit(0);
}

async fn prepare(server: &'static Server, flags: ShutdownFlags) -> Result<(), String> {
    let (engine, settings) = (server.engine, server.engine.settings());
    let saves =
        !flags.contains(ShutdownFlags::NOSAVE) && (flags.contains(ShutdownFlags::SAVE) || !settings.save.is_empty());
    // This waits out the writes that began before the pause.
    server.exclusively(|_| ());
    if !flags.contains(ShutdownFlags::NOW)
        && wait_for_replicas(server, settings.shutdown_timeout).await == Decision::Abort
    {
        return Err("it was aborted".into());
    }
    server.cluster.leave(flags).await;
    if let Some(driver) = &server.sentinel {
        let _ = tokio::time::timeout(Duration::from_secs(settings.shutdown_timeout), driver.flush()).await;
    }
    let mut outcome = server.aof.secure(server).await;
    if saves && !engine.state().contains(State::LOADING) {
        server.snapshots.cancel(None);
        outcome = outcome.and(server.dumps.save(server).await);
    }
    let outcome = outcome
        .or_else(|cause| flags.intersects(ShutdownFlags::FORCE | ShutdownFlags::NOSAVE).then_some(()).ok_or(cause));
    outcome.map_err(|cause| format!("the data is not on disk: {cause}. SHUTDOWN NOSAVE exits without it."))
}

async fn wait_for_replicas(server: &Server, seconds: u64) -> Decision {
    let (decide, decision) = oneshot::channel();
    *server.shutdown.0.lock() = Some(decide);
    let caught_up =
        tokio::time::timeout(Duration::from_secs(seconds), server.replication.let_replicas_catch_up(server.engine));
    tokio::select! {
        outcome = caught_up => {
            outcome.is_err().then(|| tracing::warn!("A replica is still behind after shutdown-timeout"));
            Decision::GoOn
        }
        decision = decision => decision.unwrap_or(Decision::GoOn),
    }
}
