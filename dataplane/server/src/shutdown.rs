//! Stopping: on SHUTDOWN or a signal, with a last save when the settings or the request call for one.

use std::{fs, io, path::PathBuf};

use redshank_config::{Config, ShutdownFlags};
use redshank_engine::{PauseMode, PauseReason, State};
use redshank_store::Millis;
use tokio::signal::unix::{SignalKind, signal};

use crate::{
    process,
    server::{Phase, Server},
};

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
    let (engine, settings) = (&server.engine, server.engine.settings());
    let before = server.phase.send_replace(Phase::Stopping);
    // Data that is half loaded must not replace the file that it comes from.
    let saves = !flags.contains(ShutdownFlags::NOSAVE)
        && (flags.contains(ShutdownFlags::SAVE) || !settings.save.is_empty())
        && !engine.state().contains(State::LOADING);
    if saves && before == Phase::Stopping {
        return;
    }
    engine.pause(PauseReason::Shutdown, PauseMode::Writes, Millis::NEVER);
    server.snapshots.cancel(None);
    if saves && server.dumps.save(server).await.is_err() && !flags.contains(ShutdownFlags::FORCE) {
        tracing::warn!("Not shutting down, because the data is not saved. SHUTDOWN NOSAVE exits without it.");
        engine.unpause(PauseReason::Shutdown);
        server.phase.send_replace(before);
        return;
    }
    process::notify_supervisor(&settings, "STOPPING=1\n");
    for path in pid_file(&settings).iter().chain(&settings.unixsocket) {
        let _ = fs::remove_file(path);
    }
    tracing::warn!("Redshank is now ready to exit, bye bye...");
    std::process::exit(0);
}
