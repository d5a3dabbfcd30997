//! The commands that save.

use redshank_engine::{
    Args, Context, Error, Result,
    command::{Category, Command, Flags as F, command, family},
};
use redshank_resp::Reply;

use super::Persistence;

const SAVING: Error = Error::fixed("ERR Background save already in progress");

pub fn commands() -> Vec<Command> {
    let saving = F::ADMIN | F::NOSCRIPT | F::NO_ASYNC_LOADING | F::EVERYTHING;
    let commands = [
        command("bgrewriteaof", 1, saving, bgrewriteaof).about("Begins to rewrite the append-only file."),
        command("bgsave", -1, saving, bgsave)
            .takes("[SCHEDULE | CANCEL]")
            .about("Begins to save the dump, or cancels that."),
        command("lastsave", 1, F::ANYTIME | F::FAST, lastsave)
            .category(Category::ADMIN | Category::DANGEROUS)
            .tips("nondeterministic_output")
            .about("Returns the Unix time of the last save."),
        command("save", 1, saving | F::NO_MULTI, save).about("Saves the dump, and answers when it is on disk."),
    ];
    family("server", Category::empty(), commands)
}

fn save(cx: &mut Context, _: Args, _: &mut Reply) -> Result {
    let Persistence { node, dumps, .. } = cx.owner();
    if dumps.running().is_some() {
        return Err(SAVING);
    }
    node.runtime.reply_after(cx, async move { dumps.save().await.map_err(Error::new) });
    Ok(())
}

fn bgsave(cx: &mut Context, mut args: Args, out: &mut Reply) -> Result {
    let (dumps, option) = (cx.owner::<Persistence>().dumps, args.option());
    args.end()?;
    out.status(match option.as_deref() {
        Some(b"CANCEL") if dumps.cancel() => "Background saving cancelled",
        Some(b"CANCEL") if dumps.unschedule() => "Scheduled background saving cancelled",
        Some(b"CANCEL") => return Err(Error::fixed("ERR Background saving is currently not in progress or scheduled")),
        Some(option) if option != b"SCHEDULE" => return Err(Error::SYNTAX),
        _ if dumps.running().is_some() => return Err(SAVING),
        // A snapshot in the middle of a transaction would hold half of it.
        _ if !cx.is_nested() && dumps.start_now(&mut cx.held()) => "Background saving started",
        _ => {
            dumps.schedule();
            "Background saving scheduled"
        }
    });
    Ok(())
}

fn bgrewriteaof(cx: &mut Context, _: Args, out: &mut Reply) -> Result {
    let Persistence { node, snapshots, aof, .. } = cx.owner();
    let is_later = cx.is_nested() || snapshots.running().is_some() || node.status().require_whole().is_err();
    if !aof.request_rewrite() {
        return Err(Error::fixed("ERR Background append only file rewriting already in progress"));
    }
    out.status(&format!("Background append only file rewriting {}", if is_later { "scheduled" } else { "started" }));
    Ok(())
}

fn lastsave(cx: &mut Context, _: Args, out: &mut Reply) -> Result {
    out.int(cx.owner::<Persistence>().dumps.status().last_save.seconds());
    Ok(())
}
