//! Runs Redshank, Valkey and a floor server turn about, and prints medians and ratios as Markdown tables.

mod archive;
mod cluster;
mod durability;
mod floor;
mod growth;
mod machine;
mod released;
mod rows;
mod scaling;
mod sentinel;
mod server;
mod snapshots;
mod speed;
mod timed;

use std::num::NonZero;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};
use clap::Parser;

use crate::archive::ARCHIVE;
use crate::cluster::CLUSTER;
use crate::durability::{Confirmation, DURABILITY};
use crate::growth::{GROWTH, Goal, GrowthRow};
use crate::rows::{CORE, CORE_MEAN, MEMORY, MEMORY_MEAN, MemoryRow, SNAPSHOTS, SPEED, SnapshotRow};
use crate::scaling::SCALING;
use crate::sentinel::SENTINEL;
use crate::server::{Server, pinned};
use crate::timed::TimedRow;

/// As in the server, for the rows that drive its engine here.
#[global_allocator]
static ALLOCATOR: redshank_store::memory::Counting = redshank_store::memory::Counting;

/// Starts a server of one kind, on a CPU and with options.
type Launch = fn(&Bench, &str, &[&str]) -> Result<Server>;

#[derive(Parser)]
enum Mode {
    /// Measure Redshank beside Valkey, or beside its last release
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
    /// The redis-server program, for the row with TLS
    #[arg(long, default_value = "/usr/bin/redis-server")]
    redis: PathBuf,
    /// The library to preload into a Valkey that was built without jemalloc
    #[arg(long)]
    jemalloc: Option<PathBuf>,
    /// Run only the rows and tables whose names contain this; it can be repeated
    #[arg(long, default_value = "")]
    only: Vec<String>,
    /// Turns that each server gets at each speed row
    #[arg(long, default_value = "5")]
    rounds: NonZero<usize>,
    /// Requests in a turn at pipeline 16; a shorter pipeline gets fewer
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
        let version = self.valkey(&self.server_cpu)?.info("valkey_version")?;
        println!("{}; Valkey {version} with jemalloc; {keys} keys; medians of {rounds} turns", machine::processor());
        const RATES: &str = "Redshank | Valkey | Floor | Ratio | Range";
        let core = self.table("Thousand requests per CPU-second", RATES, CORE, |it| it.name, |row| self.speed(row))?;
        if core.len() == CORE.len() {
            let mean = geometric_mean(&core);
            println!("| Geometric mean | | | | {mean:.2} | | {CORE_MEAN} or more: {} |", verdict(mean >= CORE_MEAN));
        }
        const PAIR: &str = "Redshank | Valkey | Ratio";
        let others = self.table("Other loads, in the same unit", RATES, SPEED, |it| it.name, |row| self.speed(row))?;
        let memory = self.table("Resident bytes for each item", PAIR, MEMORY, |it| it.name, |row| self.memory(row))?;
        if memory.len() == MEMORY.len() {
            let mean = geometric_mean(&memory);
            println!("| Geometric mean | | | {mean:.2} | {MEMORY_MEAN} or less: {} |", verdict(mean <= MEMORY_MEAN));
        }
        let timed: Vec<_> = SENTINEL.into_iter().chain(CLUSTER).collect();
        let counts = [
            core.len() + others.len() + memory.len(),
            self.table(
                "Thousand requests a second",
                "Two | One | Ratio | Two engines",
                SCALING,
                |it| it.name,
                |row| self.scaling(row),
            )?
            .len(),
            self.table("Over time, in one turn", PAIR, GROWTH, |it| it.name, |row| self.growth(row))?.len(),
            self.table(
                "Quorum, in thousands",
                "Quorum | Other | Ratio | Range",
                DURABILITY,
                |it| it.name,
                |row| self.durability(row),
            )?
            .len(),
            self.table("Archive", "Archive | Other | Ratio | Range", ARCHIVE, |it| it.name, |row| (row.measure)(self))?
                .len(),
            self.table("Snapshots", PAIR, SNAPSHOTS, |it| it.name, |row| self.snapshots(row))?.len(),
            self.table(
                "Seconds",
                "Redshank | Slowest turn | Valkey | Ratio",
                &timed,
                |it| it.name,
                |row| self.timed(row),
            )?
            .len(),
        ];
        ensure!(counts != [0; 7], "no row or table has a name that contains {only:?}");
        Ok(())
    }

    /// Measures the rows that are wanted, each of which prints itself.
    fn table<R, T>(
        &self,
        title: &str,
        columns: &str,
        rows: &[R],
        name: fn(&R) -> &str,
        measure: impl Fn(&R) -> Result<T>,
    ) -> Result<Vec<T>> {
        let is_wanted =
            |name: &str| self.options.only.iter().any(|only| name.to_lowercase().contains(&only.to_lowercase()));
        let wanted: Vec<_> = rows.iter().filter(|row| is_wanted(title) || is_wanted(name(row))).collect();
        if !wanted.is_empty() {
            println!("\n| {title} | {columns} | Target |\n|---|{}---|", "--:|".repeat(columns.split('|').count()));
        }
        wanted.into_iter().map(measure).collect()
    }

    fn command(&self, program: &Path, cpu: &str, options: &[&str]) -> Result<Command> {
        let mut command = pinned(cpu, std::path::absolute(program)?);
        command.args(options).args(["--bind", "127.0.0.1", "--save", ""]);
        Ok(command)
    }

    fn redshank(&self, cpu: &str) -> Result<Server> {
        self.redshank_with(cpu, &[])
    }

    fn redshank_with(&self, cpu: &str, options: &[&str]) -> Result<Server> {
        Server::start(self.command(&self.options.redshank, cpu, options)?)
    }

    fn valkey(&self, cpu: &str) -> Result<Server> {
        self.valkey_with(cpu, &[])
    }

    fn valkey_with(&self, cpu: &str, options: &[&str]) -> Result<Server> {
        let mut command = self.command(self.options.valkey.as_ref().context("pass --valkey")?, cpu, options)?;
        command.envs(self.options.jemalloc.iter().map(|library| ("LD_PRELOAD", library)));
        let server = Server::start(command)?;
        let maps = std::fs::read_to_string(format!("/proc/{}/maps", server.info("process_id")?))?;
        let has_jemalloc = options.contains(&"--sentinel")
            || server.info("mem_allocator")?.starts_with("jemalloc")
            || maps.contains("jemalloc");
        ensure!(has_jemalloc, "this Valkey runs without jemalloc; pass --jemalloc with a library to preload");
        Ok(server)
    }

    fn redis_with(&self, cpu: &str, options: &[&str]) -> Result<Server> {
        Server::start(self.command(&self.options.redis, cpu, options)?)
    }

    fn floor(&self, reply: &str) -> Result<Server> {
        let mut command = pinned(&self.server_cpu, std::env::current_exe()?);
        command.args(["floor", "--reply", reply]);
        Server::start(command)
    }

    fn memory(&self, row: &MemoryRow) -> Result<f64> {
        let keys = self.options.keys.get();
        let measure = |server: Server| -> Result<f64> {
            let before = server.resident_bytes()?;
            server.fill(row.fill, keys)?;
            Ok((server.settled_bytes()? - before) / keys as f64)
        };
        let (ours, theirs) = (measure(self.redshank(&self.server_cpu)?)?, measure(self.valkey(&self.server_cpu)?)?);
        print_pair(row.name, ours, theirs, Goal::NoMoreThanValkey);
        Ok(ours / theirs)
    }

    fn growth(&self, row: &GrowthRow) -> Result<()> {
        let measure =
            |launch: Launch| (row.measure)(&launch(self, &self.server_cpu, row.options)?, self.options.keys.get());
        let pairs = measure(Self::redshank_with)?.into_iter().zip(measure(Self::valkey_with)?);
        for ((figure, goal), (ours, theirs)) in row.figures.iter().zip(pairs) {
            print_pair(&format!("{}: {figure}", row.name), ours, theirs, *goal);
        }
        Ok(())
    }

    fn timed(&self, row: &TimedRow) -> Result<()> {
        let (kinds, cpus) = ([Self::redshank_with, Self::valkey_with], [&self.server_cpu, &self.load_cpu]);
        let mut seconds = [const { Vec::new() }; 2];
        for turn in (0..self.options.rounds.get()).flat_map(|round| [round % 2, 1 - round % 2]) {
            let own = if turn == 0 { row.own_options } else { &[] };
            let start = |node: usize, options: &[&str]| kinds[turn](self, cpus[node % 2], &[options, own].concat());
            seconds[turn].push((row.measure)(&start, self.options.keys.get())?);
        }
        let slowest = seconds[0].iter().copied().fold(0.0, f64::max);
        let [ours, theirs] = seconds.map(median);
        let limit = row.limit.unwrap_or(theirs).min(theirs);
        let target = format!("{limit:.3} s or less: {}", verdict(ours <= limit));
        println!("| {} | {ours:.3} | {slowest:.3} | {theirs:.3} | {:.2} | {target} |", row.name, ours / theirs);
        Ok(())
    }

    /// A replica gets the CPU that the load has otherwise.
    fn snapshots(&self, row: &SnapshotRow) -> Result<()> {
        const TURNS: usize = 3;
        let (count, kinds) = (self.options.keys.get() * row.scale, [Self::redshank, Self::valkey]);
        let mut servers = [self.redshank(&self.server_cpu)?, self.valkey(&self.server_cpu)?];
        servers.iter().try_for_each(|server| server.fill(row.command, count))?;
        let mut figures = [const { Vec::new() }; 2];
        for turn in (0..self.options.rounds.get().min(TURNS)).flat_map(|round| [round % 2, 1 - round % 2]) {
            let replica = kinds[turn](self, &self.load_cpu)?;
            figures[turn].push(snapshots::measure(&mut servers[turn], replica, row, count, &self.load_cpu)?);
        }
        for (index, name) in snapshots::FIGURES.iter().enumerate() {
            let [ours, theirs] = figures.each_ref().map(|turns| median(turns.iter().map(|turn| turn[index]).collect()));
            let goal = row.most_added.filter(|_| index == 0).map_or(Goal::NoMoreThanValkey, Goal::AtMost);
            print_pair(&format!("{}, {count} items: {name}", row.name), ours, theirs, goal);
        }
        Ok(())
    }
}

fn print_pair(name: &str, ours: f64, theirs: f64, goal: Goal) {
    let (target, is_met) = match goal {
        Goal::NoMoreThanValkey => ("a ratio of 1 or less".to_owned(), ours <= theirs),
        Goal::NoLessThanValkey => ("a ratio of 1 or more".to_owned(), ours >= theirs),
        Goal::AtMost(most) => (format!("{most} or less"), ours <= most),
    };
    println!("| {name} | {ours:.2} | {theirs:.2} | {:.2} | {target}: {} |", ours / theirs, verdict(is_met));
}

fn geometric_mean(ratios: &[f64]) -> f64 {
    ratios.iter().product::<f64>().powf(1.0 / ratios.len() as f64)
}

fn verdict(met: bool) -> &'static str {
    if met { "met" } else { "MISSED" }
}

fn sorted(mut values: Vec<f64>) -> Vec<f64> {
    values.sort_by(f64::total_cmp);
    values
}

fn median(values: Vec<f64>) -> f64 {
    let values = sorted(values);
    values[(values.len() - 1) / 2].midpoint(values[values.len() / 2])
}
