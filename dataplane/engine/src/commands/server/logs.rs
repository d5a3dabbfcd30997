//! COMMANDLOG, and SLOWLOG, which is its log of slow commands under an older name.

use crate::{commands::prelude::*, stats::LogKind};

pub fn commands() -> Vec<Command> {
    let declare = |name, arity, handler| command(name, arity, F::ADMIN | F::ANYTIME, handler);
    let (listed, summed) = (
        "request_policy:all_nodes nondeterministic_output",
        "request_policy:all_nodes response_policy:agg_sum nondeterministic_output",
    );
    let everywhere = "request_policy:all_nodes response_policy:all_succeeded";
    vec![
        container("commandlog").about("Reads the logs of slow commands, large requests and large replies."),
        declare("commandlog|get", 4, get)
            .tips(listed)
            .takes("<count:int> (SLOW | LARGE-REQUEST | LARGE-REPLY)")
            .about("Returns the newest entries of a log."),
        help("commandlog|help"),
        declare("commandlog|len", 3, len)
            .tips(summed)
            .takes("(SLOW | LARGE-REQUEST | LARGE-REPLY)")
            .about("Counts the entries of a log."),
        declare("commandlog|reset", 3, reset)
            .tips(everywhere)
            .takes("(SLOW | LARGE-REQUEST | LARGE-REPLY)")
            .about("Empties a log."),
        container("slowlog").about("Reads the log of slow commands."),
        declare("slowlog|get", -2, get).tips(listed).takes("[<count:int>]").about("Returns the newest entries."),
        help("slowlog|help"),
        declare("slowlog|len", 2, len).tips(summed).about("Counts the entries."),
        declare("slowlog|reset", 2, reset).tips(everywhere).about("Empties the log."),
    ]
}

fn kind(cx: &Context, mut args: Args) -> Result<usize> {
    let kind = match args.option().as_deref() {
        Some(_) if cx.name().starts_with("slowlog") => return Err(cx.bad_subcommand()),
        None | Some(b"SLOW") => LogKind::Slow,
        Some(b"LARGE-REQUEST") => LogKind::LargeRequest,
        Some(b"LARGE-REPLY") => LogKind::LargeReply,
        Some(_) => {
            return Err(Error::fixed("ERR type should be one of the following: slow, large-request, large-reply"));
        }
    };
    Ok(kind as usize)
}

fn get(cx: &mut Context, mut args: Args, out: &mut Reply) -> Result {
    let count = if args.is_empty() {
        10
    } else {
        args.int_or(-1..=i64::MAX, "ERR count should be greater than or equal to -1")?
    };
    let entries = &cx.engine.stats.command_log.lock().entries[kind(cx, args)?];
    let count = entries.len().min(usize::try_from(count).unwrap_or(usize::MAX));
    out.array(count);
    for entry in entries.iter().take(count) {
        out.array(6);
        [entry.id as i64, entry.second, entry.amount as i64].into_iter().for_each(|number| out.int(number));
        out.bulks(&entry.arguments);
        out.bulk(&entry.address);
        out.bulk(&entry.client_name);
    }
    Ok(())
}

fn len(cx: &mut Context, args: Args, out: &mut Reply) -> Result {
    out.count(cx.engine.stats.command_log.lock().entries[kind(cx, args)?].len());
    Ok(())
}

fn reset(cx: &mut Context, args: Args, out: &mut Reply) -> Result {
    cx.engine.stats.command_log.lock().entries[kind(cx, args)?].clear();
    out.ok();
    Ok(())
}
