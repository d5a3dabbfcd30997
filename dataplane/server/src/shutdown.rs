//! Stopping, on SHUTDOWN or a signal. The node says which stage is next, and this carries it out.

use std::{fs, io, path::PathBuf, time::Duration};

use redshank_config::{Config, ShutdownFlags};
use redshank_engine::{
    Args, Context, Error, PauseMode, PauseReason, Result, State,
    command::{Category, Command, Flags as F, command, family},
};
use redshank_node::{Leaving, Purpose, Stage};
use redshank_resp::Reply;
use redshank_store::Millis;
use tokio::signal::unix::{SignalKind, signal};

use crate::{node::Node, process, server::Server};

/// It is given to the node.
pub fn commands() -> Vec<Command> {
    let flags = F::ADMIN | F::NOSCRIPT | F::ANYTIME | F::NO_MULTI | F::ALLOW_BUSY;
    let shutdown = command("shutdown", -1, flags | F::DESTRUCTIVE, shutdown)
        .takes("[[NOSAVE | SAVE] [NOW] [FORCE] [SAFE] [FAILOVER] | ABORT]")
        .about("Stops the server, by default after a save.");
    family("server", Category::empty(), [shutdown])
}

fn shutdown(cx: &mut Context, mut args: Args, out: &mut Reply) -> Result {
    let (node, mut flags) = (cx.owner::<Node>(), ShutdownFlags::empty());
    if args.accept("ABORT") {
        args.end()?;
        let is_aborted = node.report(|machine| machine.abort_stop());
        return is_aborted.then(|| out.ok()).ok_or(Error::fixed("ERR No shutdown in progress."));
    }
    while let Some(word) = args.option() {
        flags |= ShutdownFlags::from_name(&String::from_utf8_lossy(&word)).ok_or(Error::SYNTAX)?;
    }
    if flags.contains(ShutdownFlags::SAVE | ShutdownFlags::NOSAVE) {
        return Err(Error::SYNTAX);
    }
    if cx.engine.state().contains(State::BUSY) && !flags.contains(ShutdownFlags::NOSAVE) {
        return Err(cx.engine.busy_error());
    }
    tracing::warn!("User requested shutdown...");
    stop(node, flags);
    node.runtime.reply_after(cx, async move {
        let _ = node.watch().wait_for(|status| status.leaving().is_none()).await;
        Err(Error::fixed("ERR Errors trying to SHUTDOWN. Check logs."))
    });
    Ok(())
}

fn stop(node: &Node, flags: ShutdownFlags) {
    let has_data = !node.runtime.engine.settings().is_sentinel;
    node.report(|machine| machine.stop(if has_data { flags } else { ShutdownFlags::NOSAVE | ShutdownFlags::NOW }));
}

pub fn handle_signals(node: &'static Node) -> io::Result<()> {
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    // Having a handler keeps these from ending the process: a closed terminal, and a file over the size limit.
    let ignored = [signal(SignalKind::hangup())?, signal(SignalKind::from_raw(nix::libc::SIGXFSZ))?];
    node.runtime.control.spawn(async move {
        let (_ignored, engine) = (ignored, node.runtime.engine);
        loop {
            let (name, flags) = tokio::select! {
                _ = terminate.recv() => ("SIGTERM", engine.settings().shutdown_on_sigterm),
                _ = interrupt.recv() => ("SIGINT", engine.settings().shutdown_on_sigint),
            };
            if name == "SIGINT" && node.status().leaving().is_some() {
                tracing::warn!("Received SIGINT again: exiting without finishing the save");
                std::process::exit(1);
            }
            tracing::warn!("Received {name}: shutting down");
            stop(node, flags);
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

/// Runs for ever. A stage that the node no longer wants is dropped where it is.
pub async fn attend(server: &'static Server) {
    let mut changes = server.node.watch();
    loop {
        let leaving = changes.borrow_and_update().leaving().cloned();
        let stage = leaving.as_ref().map(|leaving| leaving.id);
        let work = async {
            match &leaving {
                Some(leaving) => {
                    let failure = run_stage(server, leaving).await;
                    server.node.report(|machine| machine.stage_ended(leaving.id, failure));
                }
                None => server.engine.unpause(PauseReason::Shutdown),
            }
            std::future::pending().await
        };
        tokio::select! {
            biased;
            _ = changes.wait_for(|status| status.leaving().map(|leaving| leaving.id) != stage) => {}
            () = work => {}
        }
    }
}

/// Gives the reason why it has not put the data on disk, if it was to.
async fn run_stage(server: &'static Server, &Leaving { stage, flags, .. }: &Leaving) -> Option<String> {
    let Server { runtime, engine, disk, replication, .. } = server;
    let patience = Duration::from_secs(engine.settings().shutdown_timeout);
    if stage > Stage::AwaitingSuccessor {
        engine.pause(PauseReason::Shutdown, PauseMode::Writes, Millis::NEVER);
    }
    if (Stage::Draining..Stage::Saving).contains(&stage) {
        // This waits out the writes that began before the pause.
        runtime.exclusively(|_| ());
    }
    match stage {
        Stage::AwaitingSuccessor => replication.await_successor(patience).await,
        Stage::Draining => {
            if tokio::time::timeout(patience, replication.let_replicas_catch_up(|_| false)).await.is_err() {
                tracing::warn!("A replica is still behind after shutdown-timeout");
            }
        }
        Stage::HandingOver => server.cluster.leave(flags).await,
        Stage::SecuringLog => {
            disk.snapshots.cancel(Purpose::has_reader);
            return disk.aof.secure().await.err().map(|cause| cause.to_string());
        }
        Stage::Saving => {
            disk.snapshots.cancel(|purpose| purpose != Purpose::Base);
            return disk.dumps.save().await.err().map(|cause| cause.to_string());
        }
        Stage::Gone => {
            if let Some(driver) = &server.sentinel {
                let _ = tokio::time::timeout(patience, driver.flush()).await;
            }
            let _ = tokio::time::timeout(patience.max(Duration::from_secs(1)), server.quorum.close()).await;
            exit(&engine.settings())
        }
    }
    None
}

fn exit(config: &Config) -> ! {
    process::notify_supervisor(config, "STOPPING=1\n");
    for path in pid_file(config).iter().chain(&config.unixsocket) {
        let _ = fs::remove_file(path);
    }
    tracing::warn!("Redshank is now ready to exit, bye bye...");
    std::process::exit(0)
}
