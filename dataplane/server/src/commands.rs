//! The commands that need the disk or the process.

use redshank_config::ShutdownFlags;
use redshank_engine::{
    Args, Context, Error, Flow, LateReply, PauseMode, PauseReason, Result, State,
    command::{Category, Command, Flags as F, command, family},
};
use redshank_resp::Reply;
use redshank_store::Millis;

use crate::{
    persistence::{self, Purpose},
    server::Server,
    shutdown::shut_down,
};

const SAVING: Error = Error::fixed("ERR Background save already in progress");

pub fn all() -> Vec<Command> {
    let saving = F::ADMIN | F::NOSCRIPT | F::NO_ASYNC_LOADING | F::EVERYTHING;
    let commands = [
        command("bgsave", -1, saving, bgsave).about("Begins to save the dump, or cancels that."),
        command("lastsave", 1, F::ANYTIME | F::FAST, lastsave)
            .category(Category::ADMIN | Category::DANGEROUS)
            .tips("nondeterministic_output")
            .about("Returns the Unix time of the last save."),
        command("save", 1, saving | F::NO_MULTI, save).about("Saves the dump, and answers when it is on disk."),
        command("shutdown", -1, F::ADMIN | F::NOSCRIPT | F::ANYTIME | F::NO_MULTI | F::ALLOW_BUSY, shutdown)
            .about("Stops the server, by default after a save."),
    ];
    family("server", Category::empty(), commands)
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

fn lastsave(cx: &mut Context, _: Args, out: &mut Reply) -> Result {
    out.int(Server::of(cx.engine).dumps.status().last_save.seconds());
    Ok(())
}

fn shutdown(cx: &mut Context, mut args: Args, _: &mut Reply) -> Result {
    let (server, mut flags) = (Server::of(cx.engine), ShutdownFlags::empty());
    if args.accept("ABORT") {
        return args.end().and(Err(Error::fixed("ERR No shutdown in progress.")));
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

/// Other clients are paused meanwhile, so none sees the data half loaded.
pub fn debug_reload(cx: &mut Context, mut args: Args) -> Result {
    let (server, saves) = (Server::of(cx.engine), !args.accept("NOSAVE"));
    args.end().map_err(|_| Error::fixed("ERR DEBUG RELOAD only supports the NOSAVE option"))?;
    if cx.is_nested() {
        return Err(Error::fixed("ERR DEBUG RELOAD is not allowed inside a transaction"));
    }
    cx.engine.pause(PauseReason::Reload, PauseMode::All, Millis::NEVER);
    reply_after(cx, async move {
        let reload = async {
            if saves {
                server.dumps.save(server).await?;
            }
            server.when_exclusive(|cx| (cx.flush(None, false), cx.engine.flush_functions())).await;
            let loading = tokio::task::spawn_blocking(|| persistence::load_dump_file(server));
            loading.await.map_err(|error| error.to_string())?
        };
        let outcome = reload.await.map_err(Error::new);
        server.engine.unpause(PauseReason::Reload);
        outcome
    });
    Ok(())
}
