//! Commands about the server itself.

mod catalog;
mod config;
mod debug;
mod digest;
pub mod hot_keys;
mod info;
mod latency;
mod logs;
mod memory;
pub(super) mod modules;

use super::prelude::*;
use crate::VERSION;

pub fn commands() -> Vec<Command> {
    let admin = F::ADMIN | F::NOSCRIPT | F::ANYTIME;
    let commands = [
        command("debug", -2, admin | F::PROTECTED | F::EVERYTHING, debug::debug)
            .takes("<subcommand> [<argument>]...")
            .about("Inspects and upsets the server, for tests."),
        command("info", -1, F::ANYTIME | F::EVERYTHING | F::UNOBTRUSIVE, info::info)
            .category(Category::DANGEROUS)
            .tips("nondeterministic_output request_policy:all_shards response_policy:special")
            .takes("[<section>]...")
            .about("Returns facts and statistics about the server."),
        command("lolwut", -1, F::READONLY | F::FAST, lolwut)
            .takes("[VERSION <version:int>]")
            .about("Returns the server's name and version."),
        container("module").about("Describes what is built in that is a module in Redis."),
        help("module|help"),
        command("module|list", 2, F::ADMIN | F::NOSCRIPT, modules::list).about("Lists JSON, search and vector sets."),
        command("monitor", 1, admin, monitor).about("Streams every command that the server runs."),
        command("time", 1, F::ANYTIME | F::FAST, time)
            .tips("nondeterministic_output")
            .about("Returns the server's time."),
    ];
    let parts = [
        catalog::commands(),
        config::commands(),
        hot_keys::commands(),
        latency::commands(),
        logs::commands(),
        memory::commands(),
    ];
    family("server", Category::empty(), commands.into_iter().chain(parts.into_iter().flatten()))
}

fn time(cx: &mut Context, _: Args, out: &mut Reply) -> Result {
    // Inside a script the time stands still, as it does for expiry.
    let micros = if cx.is_nested() { cx.clock.standing_micros() } else { cx.clock.micros() };
    out.bulks([micros / 1_000_000, micros % 1_000_000].map(|part| part.to_string()));
    Ok(())
}

fn lolwut(_: &mut Context, _: Args, out: &mut Reply) -> Result {
    out.verbatim(format!("Redshank ver. {VERSION}\n").as_bytes());
    Ok(())
}

fn monitor(cx: &mut Context, _: Args, out: &mut Reply) -> Result {
    if !cx.can_block() {
        return Err(Error::fixed("ERR MONITOR isn't allowed for DENY BLOCKING client"));
    }
    cx.engine.monitors.add(cx.engine, &cx.session.peer);
    out.ok();
    Ok(())
}
