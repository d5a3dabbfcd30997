//! MULTI, EXEC and WATCH. EXEC takes the locks of all the queued commands at once, which makes them atomic.

use redshank_resp::{OwnedRequest, Request, number::parse_int};

use super::prelude::*;
use crate::{State, client::Transaction, context::Caller};

pub fn commands() -> Vec<Command> {
    let anytime = F::NOSCRIPT | F::ANYTIME | F::FAST | F::ALLOW_BUSY;
    let commands = [
        command("discard", 1, anytime | F::NEVER_QUEUED, discard).about("Drops the queued commands."),
        command("exec", 1, F::NOSCRIPT | F::ANYTIME | F::SKIP_COMMANDLOG | F::NEVER_QUEUED | F::EXEC, exec)
            .about("Runs the queued commands as one, unless a watched key has changed."),
        command("multi", 1, anytime | F::NO_MULTI, multi).about("Starts to queue commands."),
        command("unwatch", 1, anytime, unwatch).about("Stops watching all keys."),
        command("watch", -2, anytime | F::NO_MULTI, watch)
            .keys(1, -1, 1, K::RO)
            .takes("<key>...")
            .about("Makes the next EXEC fail if one of these keys changes."),
    ];
    family("transactions", Category::TRANSACTION, commands)
}

fn multi(cx: &mut Context, _: Args, out: &mut Reply) -> Result {
    let db = cx.session.db;
    cx.session.transaction.get_or_insert_with(|| Box::new(Transaction { db, ..Transaction::default() }));
    out.ok();
    Ok(())
}

fn discard(cx: &mut Context, args: Args, out: &mut Reply) -> Result {
    cx.session.transaction.take().ok_or(Error::fixed("ERR DISCARD without MULTI"))?;
    unwatch(cx, args, out)
}

fn watch(cx: &mut Context, args: Args, out: &mut Reply) -> Result {
    args.keys().for_each(|key| cx.watch(key));
    out.ok();
    Ok(())
}

fn unwatch(cx: &mut Context, _: Args, out: &mut Reply) -> Result {
    cx.unwatch_all();
    out.ok();
    Ok(())
}

fn exec(cx: &mut Context, _: Args, out: &mut Reply) -> Result {
    let transaction = cx.session.transaction.take().ok_or(Error::fixed("ERR EXEC without MULTI"))?;
    let watch_is_broken = cx.watch_is_broken();
    cx.note_watched();
    cx.unwatch_all();
    if transaction.aborted {
        return Err(Error::fixed("EXECABORT Transaction discarded because of previous errors."));
    }
    if watch_is_broken {
        out.null_array();
        return Ok(());
    }
    out.array(transaction.queued.len());
    let (engine, caller) = (cx.engine, std::mem::replace(&mut cx.caller, Caller::Transaction));
    let was_primary = !engine.state().contains(State::REPLICA);
    for (id, request) in &transaction.queued {
        let (command, request) = (&engine.commands[*id], request.as_request());
        match cx.check_permission(command, &request) {
            Ok(()) if cx.would_write_outside_quorum(command, &request) => {
                cx.reject(Some(command), &Error::READ_ONLY, out);
            }
            Ok(()) => _ = cx.call(command, request, &[], out),
            Err(error) => {
                let reason = error.as_bytes().strip_prefix(b"NOPERM ").unwrap_or_default();
                let changed = "NOPERM ACLs rules changed between the moment the transaction was accumulated and the \
                    EXEC call. This command is no longer allowed for the following reason: ";
                cx.reject(Some(command), &Error::quoting(changed, reason, ""), out);
            }
        }
        cx.enforce_output_limit(out);
    }
    if was_primary && engine.state().contains(State::REPLICA) && transaction.any_has.intersects(F::WRITE | F::SCRIPT) {
        engine.host.wrote_while_demoted(cx);
    }
    cx.caller = caller;
    Ok(())
}

impl Context<'_> {
    pub(crate) fn queue(&mut self, command: &Command, request: Request, out: &mut Reply) {
        let flags = self.flags_of(command, &request);
        let selected = request.get(1).filter(|_| command.name == "select").and_then(parse_int);
        let selected = selected.and_then(|number| self.database(number).ok());
        if let Some(transaction) = self.session.transaction.as_mut().filter(|transaction| !transaction.aborted) {
            let request: OwnedRequest = request.collect();
            transaction.bytes += request.size();
            transaction.any_has |= flags;
            transaction.any_lacks |= !flags;
            transaction.db = selected.unwrap_or(transaction.db);
            transaction.queued.push((command.id, request));
        }
        out.status("QUEUED");
    }
}
