//! Runs Redshank, Valkey and a floor server turn about, and prints medians and ratios as Markdown tables.

mod cluster;
mod floor;
mod machine;
mod rows;
mod sentinel;
mod server;
mod snapshots;
mod timed;

use std::num::NonZero;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Result, ensure};
use clap::Parser;

use crate::cluster::CLUSTER;
use crate::rows::{MEMORY, MemoryRow, SNAPSHOTS, SPEED, SnapshotRow, SpeedRow};
use crate::sentinel::SENTINEL;
use crate::server::{Server, pinned};
use crate::timed::TimedRow;

#[derive(Parser)]
enum Mode {
    /// Measure Redshank beside Valkey
    Compare(Options),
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
    #[arg(long)]
    valkey: PathBuf,
    /// The library to preload into Valkey
    #[arg(long, default_value = "libjemalloc.so.2")]
    jemalloc: PathBuf,
    /// Run only the rows whose names contain this
    #[arg(long, default_value = "")]
    only: String,
    /// Turns that each server gets at each speed row
    #[arg(long, default_value = "5")]
    rounds: NonZero<usize>,
    /// Requests in a turn at pipeline 16; a shorter pipeline gets fewer
    #[arg(long, default_value = "3200000")]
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
        Mode::Compare(options) => {
            let (load_cpu, server_cpu) = machine::two_cpus()?;
            Bench { options, server_cpu, load_cpu }.run()
        }
    }
}

impl Bench {
    fn run(&self) -> Result<()> {
        let Options { keys, rounds, only, .. } = &self.options;
        let is_wanted = |name: &str| name.to_lowercase().contains(&only.to_lowercase());
        let speed: Vec<_> = SPEED.iter().filter(|row| is_wanted(row.name)).collect();
        let memory: Vec<_> = MEMORY.iter().filter(|row| is_wanted(row.name)).collect();
        let snapshots: Vec<_> = SNAPSHOTS.iter().filter(|row| is_wanted(row.name)).collect();
        let timed: Vec<_> = SENTINEL.iter().chain(&CLUSTER).filter(|row| is_wanted(row.name)).collect();
        ensure!(speed.len() + memory.len() + snapshots.len() + timed.len() > 0, "no row's name contains '{only}'");
        let version = self.valkey(&self.server_cpu)?.info("valkey_version")?;
        println!("{}; Valkey {version} with jemalloc; {keys} keys; medians of {rounds} turns", machine::processor());
        if !speed.is_empty() {
            println!("\n| Thousand requests per CPU-second | Redshank | Valkey | Floor | Ratio | Range | Target |");
            println!("|---|--:|--:|--:|--:|--:|---|");
        }
        speed.into_iter().try_for_each(|row| self.speed(row))?;
        if !memory.is_empty() {
            println!("\n| Resident bytes for each item | Redshank | Valkey | Ratio | Target |\n|---|--:|--:|--:|---|");
        }
        memory.into_iter().try_for_each(|row| self.memory(row))?;
        snapshots.into_iter().try_for_each(|row| self.snapshots(row))?;
        if !timed.is_empty() {
            println!("\n| Seconds | Redshank | Slowest turn | Valkey | Ratio | Target |\n|---|--:|--:|--:|--:|---|");
        }
        timed.into_iter().try_for_each(|row| self.timed(row))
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
        let mut command = self.command(&self.options.valkey, cpu, options)?;
        command.env("LD_PRELOAD", &self.options.jemalloc);
        let server = Server::start(command)?;
        let maps = std::fs::read_to_string(format!("/proc/{}/maps", server.info("process_id")?))?;
        ensure!(maps.contains("jemalloc"), "Valkey did not load jemalloc; install libjemalloc2 or pass --jemalloc");
        Ok(server)
    }

    fn floor(&self, reply: &str) -> Result<Server> {
        let mut command = pinned(&self.server_cpu, std::env::current_exe()?);
        command.args(["floor", "--reply", reply]);
        Server::start(command)
    }

    fn speed(&self, row: &SpeedRow) -> Result<()> {
        let keys = self.options.keys.get();
        let requests = (self.options.requests.get() * (row.pipeline + 1) / 17).next_multiple_of(row.pipeline);
        let servers = [self.redshank(&self.server_cpu)?, self.valkey(&self.server_cpu)?, self.floor(row.reply)?];
        if let Some(fill) = row.fill {
            servers[..2].iter().try_for_each(|server| server.fill(fill, keys))?;
        }
        let mut rates = [const { Vec::new() }; 3];
        for round in 0..self.options.rounds.get() {
            // A different server goes first in each round.
            for turn in (round..round + 3).map(|turn| turn % 3) {
                rates[turn].push(servers[turn].rate(row, keys, requests, &self.load_cpu)? / 1000.0);
            }
        }
        let ratios = sorted(rates[0].iter().zip(&rates[1]).map(|(ours, theirs)| ours / theirs).collect());
        let [ours, theirs, floor] = rates.map(median);
        let (ratio, low, high) = (ours / theirs, ratios[0], ratios[ratios.len() - 1]);
        let target = format!("{} or more: {}", row.target, verdict(ratio >= row.target));
        println!(
            "| {} | {ours:.0} | {theirs:.0} | {floor:.0} | {ratio:.2} | {low:.2}-{high:.2} | {target} |",
            row.name
        );
        Ok(())
    }

    fn memory(&self, row: &MemoryRow) -> Result<()> {
        let keys = self.options.keys.get();
        let measure = |server: Server| -> Result<f64> {
            let before = server.resident_bytes()?;
            server.fill(row.fill, keys)?;
            Ok((server.resident_bytes()? - before) / keys as f64)
        };
        let (ours, theirs) = (measure(self.redshank(&self.server_cpu)?)?, measure(self.valkey(&self.server_cpu)?)?);
        let target = format!("below {}: {}", row.target, verdict(ours / theirs < row.target));
        println!("| {} | {ours:.1} | {theirs:.1} | {:.2} | {target} |", row.name, ours / theirs);
        Ok(())
    }

    fn timed(&self, row: &TimedRow) -> Result<()> {
        let (kinds, cpus) = ([Self::redshank_with, Self::valkey_with], [&self.server_cpu, &self.load_cpu]);
        let mut seconds = [const { Vec::new() }; 2];
        for turn in (0..self.options.rounds.get()).flat_map(|round| [round % 2, 1 - round % 2]) {
            let start = |node: usize, options: &[&str]| kinds[turn](self, cpus[node % 2], options);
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
        println!(
            "\n| {}: {count} items, medians of {} turns | Redshank | Valkey | Ratio | Target |",
            row.name,
            figures[0].len()
        );
        println!("|---|--:|--:|--:|---|");
        for (index, name) in snapshots::FIGURES.iter().enumerate() {
            let [ours, theirs] = figures.each_ref().map(|turns| median(turns.iter().map(|turn| turn[index]).collect()));
            println!(
                "| {name} | {ours:.2} | {theirs:.2} | {:.2} | 1 or less: {} |",
                ours / theirs,
                verdict(ours <= theirs)
            );
        }
        Ok(())
    }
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
