//! Runs Redshank, Valkey, Redis and a floor server turn about, and prints medians and ratios as Markdown tables.

mod archive;
mod cluster;
mod crowds;
mod dumps;
mod durability;
mod floor;
mod growth;
mod launch;
mod load;
mod machine;
mod memory;
mod released;
mod report;
mod rows;
mod scaling;
mod search;
mod sentinel;
mod server;
mod sharing;
mod snapshots;
mod speed;
mod sweep;
mod timed;

use std::num::NonZero;
use std::path::PathBuf;

use anyhow::{Result, ensure};
use clap::Parser;

use crate::durability::Confirmation;
use crate::launch::Launch;
use crate::report::{Goal, geometric_mean, median, print_pair, sorted, verdict};

/// Each prints the rows that are wanted of it, and returns how many they were.
const TABLES: &[fn(&Bench) -> Result<usize>] = &[
    // Requests
    speed::core_table,
    speed::other_table,
    sweep::table,
    crowds::table,
    // Data
    memory::table,
    dumps::table,
    growth::table,
    snapshots::table,
    // JSON and search
    search::documents::table,
    search::indexes::table,
    search::vectors::table,
    // Several workers
    scaling::table,
    sharing::table,
    // Several servers
    durability::table,
    archive::table,
    timed::table,
];

/// As in the server, for the rows that drive its engine here.
#[global_allocator]
static ALLOCATOR: redshank_store::memory::Counting = redshank_store::memory::Counting;

#[derive(Parser)]
enum Mode {
    /// Measure Redshank beside Valkey and Redis, or beside its last release
    #[command(args_override_self = true)]
    Compare(Options),
    /// Be the subscribers of a server
    Subscribe {
        #[arg(long)]
        port: u16,
    },
    /// Be clients that each send one SET at a time, and wait until a replica has it
    Confirm {
        #[arg(long)]
        port: u16,
        #[arg(long)]
        keys: usize,
        #[arg(long)]
        by: Confirmation,
    },
    /// Be the two workers whose memory is traced
    Share { row: String },
    /// Be the floor server, which only answers
    Floor {
        #[arg(long)]
        port: u16,
        #[arg(long, allow_hyphen_values = true)]
        reply: String,
    },
}

#[derive(clap::Args)]
struct Options {
    /// A release build of the server
    #[arg(long)]
    redshank: PathBuf,
    /// The valkey-server program
    #[arg(long, required_unless_present = "released")]
    valkey: Option<PathBuf>,
    /// A release build of the released server; with it, the core loads run beside that one, and nothing else runs
    #[arg(long)]
    released: Option<PathBuf>,
    /// An optimized build of the operator, for the rows of the archive
    #[arg(long)]
    operator: Option<PathBuf>,
    /// The redis-server program of Redis 8; without it, ratios are to Valkey alone
    #[arg(long)]
    redis_8: Option<PathBuf>,
    /// A redis-server program with TLS, which stands in for peers that were built without it
    #[arg(long, default_value = "/usr/bin/redis-server")]
    redis: PathBuf,
    /// The library to preload into a Valkey that was built without jemalloc
    #[arg(long)]
    jemalloc: Option<PathBuf>,
    /// Run only the rows and tables whose names contain this; it can be repeated
    #[arg(long, default_value = "")]
    only: Vec<String>,
    /// Print every row of the sweep, and not only those that miss
    #[arg(long)]
    all_rows: bool,
    /// Turns that each server gets at each speed row
    #[arg(long, default_value = "5")]
    rounds: NonZero<usize>,
    /// The most requests in a turn at pipeline 16; a shorter pipeline gets fewer
    #[arg(long, default_value = "1600000")]
    requests: NonZero<usize>,
    /// Distinct keys, or items
    #[arg(long, default_value = "1000000")]
    keys: NonZero<usize>,
}

struct Bench {
    options: Options,
    server_cpu: String,
    load_cpu: String,
}

fn main() -> Result<()> {
    match Mode::parse() {
        Mode::Floor { port, reply } => Ok(floor::serve(port, reply.as_bytes())?),
        Mode::Confirm { port, keys, by } => durability::confirm(port, keys, by),
        Mode::Share { row } => sharing::play(&row),
        Mode::Subscribe { port } => speed::subscribe(port),
        Mode::Compare(options) => {
            let (load_cpu, server_cpu) = machine::two_cpus()?;
            let bench = Bench { options, server_cpu, load_cpu };
            if bench.options.released.is_some() { bench.run_beside_release() } else { bench.run() }
        }
    }
}

impl Bench {
    fn run(&self) -> Result<()> {
        let Options { keys, rounds, only, .. } = &self.options;
        let valkey = self.valkey(&self.server_cpu)?.info("valkey_version")?;
        let redis = self.options.redis_8.as_ref().map(|_| self.redis_8(&self.server_cpu)?.info("redis_version"));
        let redis = redis.transpose()?.map(|version| format!(" and Redis {version}")).unwrap_or_default();
        let processor = machine::processor();
        println!("{processor}; Valkey {valkey}{redis} with jemalloc; {keys} keys; medians of {rounds} turns");
        let rows = TABLES.iter().map(|table| table(self)).sum::<Result<usize>>()?;
        ensure!(rows > 0, "no row or table has a name that contains {only:?}");
        Ok(())
    }
}
