//! CLIENT: a connection's own settings, and control over the others.

mod filter;
mod tracking;

use redshank_store::Millis;

use self::filter::Filter;
use super::prelude::*;
use crate::{ClientId, PauseMode, PauseReason, Peer, WaitEnd, client::ReplyMode};

pub fn commands() -> Vec<Command> {
    let plain = F::NOSCRIPT | F::ANYTIME;
    let (own, admin) = (plain | F::ALLOW_BUSY, plain | F::ADMIN);
    let everywhere = "request_policy:all_nodes response_policy:all_succeeded";
    let commands = [
        container("client").about("Describes and controls connections."),
        command("client|caching", 3, own, tracking::caching)
            .takes("(YES | NO)")
            .about("Says whether the next command's keys are tracked."),
        command("client|capa", -3, own, capa).takes("<capability>...").about("Declares what the client can handle."),
        command("client|getname", 2, own, getname).about("Returns the connection's name."),
        command("client|getredir", 2, own, tracking::getredir).about("Returns the client that gets the invalidations."),
        help("client|help"),
        command("client|id", 2, own, id).about("Returns the connection's id."),
        command("client|info", 2, plain, info).tips("nondeterministic_output").about("Describes the connection."),
        command("client|kill", -3, admin, kill)
            .takes("(<address> | (<filter> <value>)...)")
            .about("Closes the connections that match filters."),
        command("client|list", -2, admin, list)
            .tips("nondeterministic_output")
            .takes("[<filter> <value>]...")
            .about("Describes the connections that match filters."),
        command("client|import-source", 3, own, import_source)
            .takes("(ON | OFF)")
            .about("Lets the connection see expired keys while import-mode is on."),
        command("client|no-evict", 3, admin | F::ALLOW_BUSY, no_evict)
            .takes("(ON | OFF)")
            .about("Marks the connection as one not to evict."),
        command("client|no-touch", 3, own, no_touch)
            .takes("(ON | OFF)")
            .about("Says whether the connection's reads count as uses of keys."),
        command("client|pause", -3, admin | F::EVERYTHING, pause)
            .takes("<timeout:int> [WRITE | ALL]")
            .about("Makes all commands, or all writes, wait."),
        command("client|reply", 3, own | F::NO_MULTI, reply)
            .takes("(ON | OFF | SKIP)")
            .about("Turns the replies off or on, or skips the next."),
        command("client|setinfo", 4, own, setinfo)
            .tips(everywhere)
            .takes("(LIB-NAME <libname> | LIB-VER <libver>)")
            .about("Records the client's library and its version."),
        command("client|setname", 3, own, setname)
            .tips(everywhere)
            .takes("<connection-name>")
            .about("Names the connection."),
        command("client|tracking", -3, plain, tracking::tracking)
            .takes("(ON | OFF) [REDIRECT <client-id:int>] [PREFIX <prefix>]... [BCAST] [OPTIN] [OPTOUT] [NOLOOP]")
            .about("Turns client-side caching on or off."),
        command("client|trackinginfo", 2, plain, tracking::trackinginfo).about("Describes the connection's tracking."),
        command("client|unblock", -3, admin, unblock)
            .takes("<client-id:int> [TIMEOUT | ERROR]")
            .about("Ends the wait of a blocked client."),
        command("client|unpause", 2, admin, unpause).about("Ends a pause."),
    ];
    family("connection", Category::CONNECTION, commands)
}

/// A name is shown among fields with spaces between, so it must be one printable word. An empty one is none.
pub fn checked_name(name: &[u8], what: &str) -> Result<Option<String>> {
    if !name.iter().all(u8::is_ascii_graphic) {
        return Err(Error::new(format_args!("{what} cannot contain spaces, newlines or special characters.")));
    }
    Ok((!name.is_empty()).then(|| String::from_utf8_lossy(name).into_owned()))
}

fn on_or_off(args: &mut Args) -> Result<bool> {
    match &*args.word()? {
        b"ON" => Ok(true),
        b"OFF" => Ok(false),
        _ => Err(Error::SYNTAX),
    }
}

fn id(cx: &mut Context, _: Args, out: &mut Reply) -> Result {
    out.int(cx.session.peer.id.0 as i64);
    Ok(())
}

fn getname(cx: &mut Context, _: Args, out: &mut Reply) -> Result {
    out.bulk_or_null(cx.session.peer.profile.lock().name.as_ref());
    Ok(())
}

fn setname(cx: &mut Context, mut args: Args, out: &mut Reply) -> Result {
    cx.session.peer.profile.lock().name = checked_name(args.bytes()?, "Client names")?;
    out.ok();
    Ok(())
}

fn setinfo(cx: &mut Context, mut args: Args, out: &mut Reply) -> Result {
    let (word, mut profile) = (args.word()?, cx.session.peer.profile.lock());
    let field = match &*word {
        b"LIB-NAME" => &mut profile.library_name,
        b"LIB-VER" => &mut profile.library_version,
        _ => return Err(Error::quoting("ERR Unrecognized option '", word.raw, "'")),
    };
    *field = checked_name(args.bytes()?, &String::from_utf8_lossy(word.raw))?;
    out.ok();
    Ok(())
}

fn capa(cx: &mut Context, mut args: Args, out: &mut Reply) -> Result {
    cx.session.can_redirect |= args.any(|word| word.eq_ignore_ascii_case(b"redirect"));
    out.ok();
    Ok(())
}

fn no_evict(cx: &mut Context, mut args: Args, out: &mut Reply) -> Result {
    cx.session.peer.profile.lock().no_evict = on_or_off(&mut args)?;
    out.ok();
    Ok(())
}

fn import_source(cx: &mut Context, mut args: Args, out: &mut Reply) -> Result {
    let is_on = on_or_off(&mut args)?;
    if is_on && !cx.settings().import_mode {
        return Err(Error::fixed("ERR Server is not in import mode"));
    }
    cx.session.is_import_source = is_on;
    out.ok();
    Ok(())
}

fn no_touch(cx: &mut Context, mut args: Args, out: &mut Reply) -> Result {
    cx.session.no_touch = on_or_off(&mut args)?;
    out.ok();
    Ok(())
}

fn reply(cx: &mut Context, mut args: Args, out: &mut Reply) -> Result {
    cx.session.reply_mode = match (&*args.word()?, cx.session.reply_mode) {
        (b"ON", _) => ReplyMode::On,
        (b"OFF", _) | (b"SKIP", ReplyMode::Off) => ReplyMode::Off,
        (b"SKIP", _) => ReplyMode::SkipNext,
        _ => return Err(Error::SYNTAX),
    };
    if cx.session.reply_mode == ReplyMode::On {
        out.ok();
    }
    Ok(())
}

fn info(cx: &mut Context, _: Args, out: &mut Reply) -> Result {
    out.verbatim((cx.describe_self() + "\n").as_bytes());
    Ok(())
}

fn list(cx: &mut Context, args: Args, out: &mut Reply) -> Result {
    let peers = Filter::read(cx, args, false)?.select(cx);
    out.verbatim(peers.iter().map(|peer| peer.describe(cx.engine, cx.now()) + "\n").collect::<String>().as_bytes());
    Ok(())
}

fn kill(cx: &mut Context, mut args: Args, out: &mut Reply) -> Result {
    let is_old_form = args.len() == 1;
    let filter = if is_old_form { Filter::by_address(args.bytes()?) } else { Filter::read(cx, args, true)? };
    let peers = filter.select(cx);
    peers.iter().for_each(|peer| cx.close_client(peer));
    match (is_old_form, peers.len()) {
        (true, 0) => return Err(Error::fixed("ERR No such client")),
        (true, _) => out.ok(),
        (false, count) => out.count(count),
    }
    Ok(())
}

impl Context<'_> {
    /// Closes a client. The one that gave the command gets its reply first.
    pub(crate) fn close_client(&mut self, peer: &Peer) {
        self.engine.clients.remove(peer.id);
        if peer.id == self.session.peer.id { self.then(crate::Flow::Close) } else { peer.kill() }
    }
}

fn pause(cx: &mut Context, mut args: Args, out: &mut Reply) -> Result {
    if args.len() > 2 {
        return Err(cx.bad_subcommand());
    }
    let mut timeout = args.front(1)?;
    let mode = match args.option().as_deref() {
        None | Some(b"ALL") => PauseMode::All,
        Some(b"WRITE") => PauseMode::Writes,
        Some(_) => return Err(Error::fixed("ERR CLIENT PAUSE mode must be WRITE or ALL")),
    };
    let length = timeout.timeout_in_millis(cx)?.unwrap_or_default();
    cx.engine.pause(PauseReason::Client, mode, Millis(cx.now().0 + length.as_millis() as i64));
    out.ok();
    Ok(())
}

fn unpause(cx: &mut Context, _: Args, out: &mut Reply) -> Result {
    cx.engine.unpause(PauseReason::Client);
    out.ok();
    Ok(())
}

fn unblock(cx: &mut Context, mut args: Args, out: &mut Reply) -> Result {
    if args.len() > 2 {
        return Err(cx.bad_subcommand());
    }
    let mut id = args.front(1)?;
    let end = match args.option().as_deref() {
        None | Some(b"TIMEOUT") => WaitEnd::Timeout,
        Some(b"ERROR") => WaitEnd::Unblocked,
        Some(_) => return Err(Error::fixed("ERR CLIENT UNBLOCK reason should be TIMEOUT or ERROR")),
    };
    out.flag(cx.engine.clients.get(ClientId(id.int()? as u64)).is_some_and(|peer| peer.unblock(end)));
    Ok(())
}
