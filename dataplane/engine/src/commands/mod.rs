//! The handlers, by family. Each family's `commands()` declares its own.
#![deny(clippy::disallowed_methods)]

mod acl;
mod arrays;
mod bitmaps;
mod bloom;
mod client;
mod cluster;
mod cluster_scan;
mod connection;
mod deadline;
mod geo;
mod hashes;
mod hyperloglog;
mod indexes;
mod json;
mod keys;
mod lcs;
mod lists;
mod long_double;
mod popping;
mod pubsub;
mod sampling;
mod scan;
mod scripts;
mod search;
mod server;
mod sets;
mod sort;
mod sorted_sets;
mod streams;
mod strings;
mod suggestions;
mod transactions;
mod vector_sets;

use redshank_resp::Reply;
pub(crate) use server::hot_keys::HotKeys;

use crate::{Args, Context, Result, command::Command};

/// What nearly every handler needs.
pub(crate) mod prelude {
    pub use redshank_resp::Reply;
    pub use redshank_store::Key;

    pub use crate::{
        Args, Context, Effect, Error, Result, Rewriter, Timeless,
        command::{Category, Command, Flags as F, KeyUse as K, command, container, family, help, rewritten, verbatim},
        context::{Changed, Expiry},
        events::Event,
    };
}

pub(crate) fn all() -> impl Iterator<Item = Command> {
    let families = [
        strings::commands,
        keys::commands,
        hashes::commands,
        lists::commands,
        sets::commands,
        sorted_sets::commands,
        streams::commands,
        arrays::commands,
        bitmaps::commands,
        hyperloglog::commands,
        geo::commands,
        bloom::commands,
        json::commands,
        vector_sets::commands,
        suggestions::commands,
        search::commands,
        sort::commands,
        lcs::commands,
        transactions::commands,
        pubsub::commands,
        connection::commands,
        client::commands,
        cluster::commands,
        acl::commands,
        scripts::commands,
        server::commands,
    ];
    families.into_iter().flat_map(|commands| commands())
}

/// A sentinel has no data, and so has only these of the engine's commands.
pub(crate) fn suits_sentinel(command: &Command) -> bool {
    let name = command.parent().unwrap_or(command.name);
    matches!(name, "acl" | "auth" | "client" | "command" | "hello" | "info" | "ping" | "quit")
        || matches!(name, "psubscribe" | "punsubscribe" | "subscribe" | "unsubscribe")
}

pub(crate) fn help(cx: &mut Context, _: Args, out: &mut Reply) -> Result {
    let commands = &cx.engine.commands;
    let parent = cx.name().trim_end_matches("|help");
    let subcommands = commands.named(parent.as_bytes()).map_or(&[][..], |parent| &parent.subcommands);
    out.array(1 + 2 * subcommands.len());
    out.status(&format!("{} <subcommand> [<arg> [value] [opt] ...]. Subcommands are:", parent.to_uppercase()));
    for subcommand in subcommands.iter().map(|&id| &commands[id]) {
        out.status(&subcommand.name[parent.len() + 1..].to_uppercase());
        out.status(&format!("    {}", subcommand.summary));
    }
    Ok(())
}
