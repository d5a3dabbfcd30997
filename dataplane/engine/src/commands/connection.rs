//! The commands that open, probe and reset a connection.

use redshank_resp::{Protocol, Request};
use redshank_store::DbIndex;

use super::{client::checked_name, keys, prelude::*};
use crate::{Flow, REDIS_VERSION, State, acl::Denial, client::ReplyMode};

pub fn commands() -> Vec<Command> {
    let opening = F::NOSCRIPT | F::ANYTIME | F::FAST | F::NO_AUTH | F::ALLOW_BUSY;
    let closing = opening | F::NEVER_QUEUED | F::SUBSCRIBED;
    let commands = [
        command("auth", -2, opening, auth)
            .secrets(|_, index| index > 0)
            .takes("[<username>] <password>")
            .about("Authenticates the connection."),
        command("echo", 2, F::ANYTIME | F::FAST, echo).takes("<message>").about("Returns its argument."),
        command("hello", -1, opening, hello)
            .secrets(is_credential)
            .takes("[<protover:int> [AUTH (<username> <password>)] [SETNAME <clientname>]]")
            .about("Chooses the protocol and describes the server."),
        command("ping", -1, F::FAST | F::SUBSCRIBED, ping)
            .tips("request_policy:all_shards response_policy:all_succeeded")
            .takes("[<message>]")
            .about("Returns PONG, or its argument."),
        command("quit", -1, closing, quit).about("Closes the connection."),
        command("reset", 1, closing, reset).about("Makes the connection like a new one."),
        command("select", 2, F::ANYTIME | F::FAST | F::ALLOW_BUSY, select)
            .databases(|request| request.clone().skip(1).collect())
            .takes("<index:int>")
            .about("Chooses the database."),
    ];
    family("connection", Category::CONNECTION, commands)
}

fn is_credential(request: &Request, index: usize) -> bool {
    (index.saturating_sub(2)..index)
        .filter_map(|before| request.get(before))
        .any(|word| word.eq_ignore_ascii_case(b"AUTH"))
}

fn ping(cx: &mut Context, mut args: Args, out: &mut Reply) -> Result {
    let message = args.next();
    args.end().map_err(|_| cx.wrong_arity())?;
    message.into_iter().for_each(|message| cx.replay_note(message));
    match message {
        _ if !cx.session.subscriptions.is_empty() && !out.is_resp3() => {
            out.bulks([b"pong", message.unwrap_or_default()])
        }
        Some(message) => out.bulk(message),
        None => out.raw(b"+PONG\r\n"),
    }
    Ok(())
}

fn echo(_: &mut Context, mut args: Args, out: &mut Reply) -> Result {
    out.bulk(args.bytes()?);
    Ok(())
}

fn select(cx: &mut Context, mut args: Args, out: &mut Reply) -> Result {
    cx.session.db = keys::database(&cx.timeless(), &mut args)?;
    out.ok();
    Ok(())
}

fn quit(cx: &mut Context, _: Args, out: &mut Reply) -> Result {
    cx.then(Flow::Close);
    out.ok();
    Ok(())
}

fn auth(cx: &mut Context, mut args: Args, out: &mut Reply) -> Result {
    let user = if args.len() == 2 { args.next() } else { None };
    let password = args.bytes()?;
    args.end()?;
    if user.is_none() && cx.engine.acl.default_account().user().has_no_password() {
        return Err(Error::fixed(
            "ERR AUTH <password> called without any password configured for the default user. Are you sure your \
             configuration is correct?",
        ));
    }
    log_in(cx, user.unwrap_or(b"default"), password)?;
    out.ok();
    Ok(())
}

fn log_in(cx: &mut Context, user: &[u8], password: &[u8]) -> Result {
    let Some(account) = cx.engine.acl.account(user).filter(|account| account.user().accepts(password)) else {
        cx.frame.command.into_iter().for_each(|command| cx.log_denial(Denial::Auth, user, command));
        return Err(Error::fixed("WRONGPASS invalid username-password pair or user is disabled."));
    };
    cx.session.log_in(account, true);
    Ok(())
}

fn hello(cx: &mut Context, mut args: Args, out: &mut Reply) -> Result {
    let not_a_number = "ERR Protocol version is not an integer or out of range";
    let protocol = match (!args.is_empty()).then(|| args.int_or(i64::MIN..=i64::MAX, not_a_number)).transpose()? {
        None => out.protocol(),
        Some(2) => Protocol::Resp2,
        Some(3) => Protocol::Resp3,
        Some(_) => return Err(Error::fixed("NOPROTO unsupported protocol version")),
    };
    let (mut credentials, mut name) = (None, None);
    while let Some(word) = args.option() {
        match (&*word, args.len()) {
            (b"AUTH", 2..) => credentials = Some((args.bytes()?, args.bytes()?)),
            (b"SETNAME", 1..) => name = Some(checked_name(args.bytes()?, "Client names")?),
            _ => return Err(Error::quoting("ERR Syntax error in HELLO option '", word.raw, "'")),
        }
    }
    credentials.map_or(Ok(()), |(user, password)| log_in(cx, user, password))?;
    if cx.session.needs_auth() {
        return Err(Error::fixed(
            "NOAUTH HELLO must be called with the client already authenticated, otherwise the HELLO <proto> AUTH \
             <user> <pass> option can be used to authenticate the client and select the RESP protocol version at the \
             same time",
        ));
    }
    if let Some(name) = name {
        cx.session.peer.profile.lock().name = name;
    }
    cx.session.peer.set_protocol(protocol);
    out.set_protocol(protocol);
    describe_server(cx, out);
    Ok(())
}

fn describe_server(cx: &Context, out: &mut Reply) {
    let zone = &cx.settings().availability_zone;
    out.map(7 + usize::from(!zone.is_empty()) - usize::from(cx.settings().is_sentinel));
    out.named("server").bulk("redis");
    out.named("version").bulk(REDIS_VERSION);
    let version = if out.is_resp3() { 3 } else { 2 };
    out.named("proto").int(version);
    out.named("id").int(cx.session.peer.id.0 as i64);
    out.named("mode").bulk(cx.settings().mode().name());
    if !cx.settings().is_sentinel {
        out.named("role").bulk(if cx.engine.state() & (State::REPLICA | State::CHOSEN) == State::REPLICA {
            "replica"
        } else {
            "master"
        });
    }
    super::server::modules::write(cx, out.named("modules"));
    if !zone.is_empty() {
        out.named("availability_zone").bulk(zone);
    }
}

fn reset(cx: &mut Context, _: Args, out: &mut Reply) -> Result {
    cx.unsubscribe_all();
    cx.stop_tracking();
    cx.unwatch_all();
    cx.engine.monitors.remove(cx.engine, &cx.session.peer);
    let (account, session) = (cx.engine.acl.default_account(), &mut *cx.session);
    (session.transaction, session.db) = (None, DbIndex::default());
    (session.reply_mode, session.no_touch, session.reads_from_replica) = (ReplyMode::On, false, false);
    session.is_import_source = false;
    session.log_in(account.clone(), account.user().is_open());
    session.peer.collect_mail(out);
    session.peer.set_protocol(Protocol::Resp2);
    let mut profile = session.peer.profile.lock();
    (profile.name, profile.no_evict) = (None, false);
    out.set_protocol(Protocol::Resp2);
    out.status("RESET");
    Ok(())
}
