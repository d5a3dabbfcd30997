//! The `redshank` server: workers, listeners and the disk, around the engine.

mod admin;
mod archive;
mod check;
mod cluster;
mod connection;
mod defrag;
mod host;
mod info;
mod listeners;
mod logging;
mod migration;
mod net;
mod node;
mod persistence;
mod process;
mod quorum;
mod relay;
mod reload;
mod replay;
mod replication;
mod runtime;
mod saving;
mod search;
mod sentinel;
mod server;
mod shutdown;
mod start;
mod transfer;
mod workers;

use std::{env, ffi::OsString, process::ExitCode};

use redshank_config::Question;
use redshank_engine::{REDIS_VERSION, VERSION};
use redshank_store::memory;

#[global_allocator]
static ALLOCATOR: memory::Counting = memory::Counting;

const USAGE: &str = "\
Usage: redshank [FILE.conf | -] [--NAME VALUE...]...
       redshank FILE.conf --sentinel [--NAME VALUE...]...
       redshank check [--fix | --truncate-to-timestamp UNIX-SECONDS] FILE
       redshank replay OPTION...
       redshank --version | --help

Starts a server with the settings of a redis.conf file, or of standard input with `-`.
Options are settings too, and come after the file's.
With --sentinel, or under a name that ends in -sentinel, it starts a sentinel.
`check` verifies and describes a dump or an append-only file. `replay` reads a piece of an archive.

  redshank
  redshank --port 7000 --dir /var/lib/redshank
  redshank /etc/redis/redis.conf --threads 4";

fn main() -> ExitCode {
    let command: Vec<_> = env::args_os().collect();
    let arguments = command.get(1..).unwrap_or_default();
    let outcome = match (redshank_config::question(arguments), arguments.first().and_then(|first| first.to_str())) {
        (_, Some("check")) => check::run(arguments[1..].to_vec()).map(|()| String::new()),
        (_, Some("replay")) => replay::run(arguments[1..].to_vec()).map(|()| String::new()),
        (Some(Question::Version), _) => Ok(format!("Redshank server v={VERSION} redis_version={REDIS_VERSION}")),
        (Some(Question::Help), _) => Ok(USAGE.into()),
        (None, _) => start(&command).map(|()| String::new()),
    };
    match outcome {
        Ok(text) => {
            text.lines().for_each(|line| println!("{line}"));
            ExitCode::SUCCESS
        }
        Err(error) => {
            eprintln!("{error}");
            ExitCode::FAILURE
        }
    }
}

/// Returns only if the server has been handed to a daemon, or cannot start.
fn start(command: &[OsString]) -> Result<(), String> {
    let (name, arguments) = command.split_at(command.len().min(1));
    let shown = [name, &redshank_config::without_secrets(arguments)].concat();
    let hidden = if shown == command { Ok(()) } else { process::show_command(&shown) };
    let is_named_sentinel = name.iter().any(|name| name.as_encoded_bytes().ends_with(b"-sentinel"));
    let arguments = is_named_sentinel.then(|| "--sentinel".into()).into_iter().chain(arguments.iter().cloned());
    let mut loaded = redshank_config::load(arguments).map_err(|error| error.to_string())?;
    if process::daemonize(&loaded.config, command)? {
        return Ok(());
    }
    let dir = &loaded.config.dir;
    env::set_current_dir(dir).map_err(|error| format!("dir: cannot enter {}: {error}", dir.display()))?;
    logging::start(&loaded.config)?;
    tracing::info!("Redshank {VERSION} is starting");
    loaded.notices.iter().for_each(|notice| tracing::info!("{notice}"));
    hidden.unwrap_or_else(|error| tracing::warn!("A secret on the command line stays visible to `ps`: {error}"));
    process::set_oom_score(&loaded.config).unwrap_or_else(|cause| tracing::warn!("oom-score-adj: {cause}"));
    process::suit_memory(&loaded.config);
    loaded.config.maxclients = net::descriptors::make_room_for_clients(&loaded.config);
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
    let error = runtime.map_err(|error| format!("cannot start: {error}"))?.block_on(start::run(loaded)).to_string();
    logging::fatal(&error);
    Err(error)
}
