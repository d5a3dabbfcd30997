//! The commands that need the disk or the process.

use redshank_config::{Config, ShutdownFlags};
use redshank_engine::{
    Args, Context, Error, Flow, LateReply, PauseMode, PauseReason, Result, State,
    command::{Category, Command, Flags as F, command, family},
};
use redshank_resp::Reply;
use redshank_store::Millis;

use crate::{
    migration, net,
    persistence::{
        Purpose, aof,
        load::{self, Duplicate},
    },
    replication, sentinel,
    server::Server,
    shutdown::shut_down,
    workers::BUSY_RETRY,
};

const SAVING: Error = Error::fixed("ERR Background save already in progress");

pub fn all(config: &Config) -> Vec<Command> {
    let saving = F::ADMIN | F::NOSCRIPT | F::NO_ASYNC_LOADING | F::EVERYTHING;
    let commands = [
        command("bgrewriteaof", 1, saving, bgrewriteaof).about("Begins to rewrite the append-only file."),
        command("bgsave", -1, saving, bgsave).about("Begins to save the dump, or cancels that."),
        command("lastsave", 1, F::ANYTIME | F::FAST, lastsave)
            .category(Category::ADMIN | Category::DANGEROUS)
            .tips("nondeterministic_output")
            .about("Returns the Unix time of the last save."),
        command("save", 1, saving | F::NO_MULTI, save).about("Saves the dump, and answers when it is on disk."),
        command("shutdown", -1, F::ADMIN | F::NOSCRIPT | F::ANYTIME | F::NO_MULTI | F::ALLOW_BUSY, shutdown)
            .about("Stops the server, by default after a save."),
    ];
    let mut commands = family("server", Category::empty(), commands);
    if config.is_sentinel {
        commands.retain(|command| command.name == "shutdown");
        commands.extend(sentinel::commands());
    } else {
        commands.extend(replication::commands());
        commands.extend(migration::commands());
    }
    commands.extend(net::commands());
    commands.extend(if config.is_sentinel { Vec::new() } else { crate::cluster::commands() });
    commands
}

/// Has the client wait for work that goes on even if it leaves, and then answers OK or the error.
pub fn reply_after(cx: &mut Context, work: impl Future<Output = Result> + Send + 'static) {
    let server = Server::of(cx.engine);
    let outcome = server.control.spawn(work);
    cx.then(Flow::Await(Box::pin(async move {
        let outcome = outcome.await.unwrap_or_else(|error| Err(Error::new(error)));
        outcome.as_ref().err().into_iter().for_each(|error| server.engine.stats.record_error(error.as_bytes()));
        Box::new(move |out: &mut Reply| match outcome {
            Ok(()) => out.ok(),
            Err(error) => out.error(error.as_bytes()),
        }) as LateReply
    })));
}

fn is_saving(server: &Server) -> bool {
    server.snapshots.running().is_some_and(|(purpose, _)| purpose == Purpose::Dump)
}

fn save(cx: &mut Context, _: Args, _: &mut Reply) -> Result {
    let server = Server::of(cx.engine);
    if is_saving(server) {
        return Err(SAVING);
    }
    reply_after(cx, async move { server.dumps.save(server).await.map_err(Error::new) });
    Ok(())
}

fn bgsave(cx: &mut Context, mut args: Args, out: &mut Reply) -> Result {
    let (server, option) = (Server::of(cx.engine), args.option());
    args.end()?;
    out.status(match option.as_deref() {
        Some(b"CANCEL") if server.snapshots.cancel(Some(Purpose::Dump)) => "Background saving cancelled",
        Some(b"CANCEL") if server.dumps.unschedule() => "Scheduled background saving cancelled",
        Some(b"CANCEL") => return Err(Error::fixed("ERR Background saving is currently not in progress or scheduled")),
        Some(option) if option != b"SCHEDULE" => return Err(Error::SYNTAX),
        _ if is_saving(server) => return Err(SAVING),
        // A snapshot in the middle of a transaction would hold half of it.
        _ if !cx.is_nested() && server.dumps.start(cx).is_some() => "Background saving started",
        _ => {
            server.dumps.schedule();
            "Background saving scheduled"
        }
    });
    Ok(())
}

fn bgrewriteaof(cx: &mut Context, _: Args, out: &mut Reply) -> Result {
    let server = Server::of(cx.engine);
    let is_later = cx.is_nested() || server.snapshots.running().is_some();
    if !server.aof.request_rewrite() {
        return Err(Error::fixed("ERR Background append only file rewriting already in progress"));
    }
    out.status(&format!("Background append only file rewriting {}", if is_later { "scheduled" } else { "started" }));
    Ok(())
}

fn lastsave(cx: &mut Context, _: Args, out: &mut Reply) -> Result {
    out.int(Server::of(cx.engine).dumps.status().last_save.seconds());
    Ok(())
}

fn shutdown(cx: &mut Context, mut args: Args, out: &mut Reply) -> Result {
    let (server, mut flags) = (Server::of(cx.engine), ShutdownFlags::empty());
    if args.accept("ABORT") {
        args.end()?;
        return server.shutdown.abort().then(|| out.ok()).ok_or(Error::fixed("ERR No shutdown in progress."));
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
    reply_after(cx, async move {
        shut_down(server, flags).await;
        Err(Error::fixed("ERR Errors trying to SHUTDOWN. Check logs."))
    });
    Ok(())
}

/// The DEBUG subcommands that concern the disk and replication.
pub fn debug(cx: &mut Context, word: &[u8], mut args: Args, out: &mut Reply) -> Option<Result> {
    let server = Server::of(cx.engine);
    Some(match word {
        b"CHANGE-REPL-ID" => {
            server.replication.change_id();
            args.end().map(|()| out.ok())
        }
        b"RELOAD" => {
            let (mut saves, mut clears, mut duplicate) = (true, true, Duplicate::Refuse);
            while let Some(option) = args.option() {
                match &*option {
                    b"NOSAVE" => saves = false,
                    b"NOFLUSH" => clears = false,
                    b"MERGE" => duplicate = Duplicate::Replace,
                    _ => {
                        return Some(Err(Error::fixed(
                            "ERR DEBUG RELOAD only supports the MERGE, NOFLUSH and NOSAVE options.",
                        )));
                    }
                }
            }
            let save = async move { if saves { server.dumps.save(server).await } else { Ok(()) } };
            reload(cx, save, clears, move |server| {
                let loaded = load::load_dump_file(server, duplicate);
                loaded.map(drop).map_err(|cause| format!("Error trying to load the RDB dump: {cause}"))
            })
        }
        b"LOADAOF" => {
            let settle = async move {
                server.aof.secure(server).await?;
                while server.aof.is_rewriting() {
                    tokio::time::sleep(BUSY_RETRY).await;
                }
                Ok(())
            };
            reload(cx, settle, true, |server| aof::load(server).map(drop))
        }
        _ => return None,
    })
}

/// Replaces the data with, or adds to it, what `load` reads after `prepare`. Other clients are paused, so none sees it half done.
fn reload(
    cx: &mut Context,
    prepare: impl Future<Output = Result<(), String>> + Send + 'static,
    clears: bool,
    load: impl FnOnce(&Server) -> Result<(), String> + Send + 'static,
) -> Result {
    let server = Server::of(cx.engine);
    if cx.is_nested() {
        return Err(Error::fixed("ERR The data cannot be reloaded inside a transaction"));
    }
    cx.engine.pause(PauseReason::Reload, PauseMode::All, Millis::NEVER);
    reply_after(cx, async move {
        let reload = async {
            prepare.await?;
            server.when_exclusive(|cx| clears.then(|| load::clear(cx))).await;
            tokio::task::spawn_blocking(move || load(server)).await.map_err(|error| error.to_string())?
        };
        let outcome = reload.await.map_err(Error::new);
        server.engine.unpause(PauseReason::Reload);
        outcome
    });
    Ok(())
}
