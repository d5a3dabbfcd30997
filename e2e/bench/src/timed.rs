//! Rows that time an event among several servers.

use std::process::Command;
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};

use crate::cluster::CLUSTER;
use crate::durability::await_quorum;
use crate::sentinel::SENTINEL;
use crate::server::Server;
use crate::{Bench, median, verdict};

const PATIENCE: Duration = Duration::from_secs(120);
pub const POLL_PERIOD: Duration = Duration::from_millis(2);

/// Starts a server with these first arguments. Nodes with an odd number get the other CPU.
pub type Start<'a> = &'a dyn Fn(usize, &[&str]) -> Result<Server>;

/// Seconds, of which fewer are better.
pub struct TimedRow {
    pub name: &'static str,
    /// It is given the count of keys.
    pub measure: fn(Start, usize) -> Result<f64>,
    /// What Redshank's servers get, and Valkey's do not.
    pub own_options: &'static [&'static str],
    /// The seconds to stay within, beside Valkey's.
    pub limit: Option<f64>,
}

/// The seconds until a condition holds.
pub fn until(what: &str, mut holds: impl FnMut() -> Result<bool>) -> Result<f64> {
    let start = Instant::now();
    while !holds()? {
        ensure!(start.elapsed() < PATIENCE, "timed out waiting until {what}");
        sleep(POLL_PERIOD);
    }
    Ok(start.elapsed().as_secs_f64())
}

/// Waits until a primary that has `durability quorum` can lose a member. Any other is ready as it is.
pub fn await_any_quorum(primary: &Server) -> Result<()> {
    if primary.info("quorum_state").is_ok() { await_quorum(primary) } else { Ok(()) }
}

/// Stops a server's threads, at a moment anywhere between two pings.
pub fn freeze(server: &Server) -> Result<()> {
    let pid = server.info("process_id")?;
    sleep(Duration::from_millis(fastrand::u64(1000..2000)));
    ensure!(Command::new("sh").args(["-c", r#"kill -STOP "$0""#, &pid]).status()?.success(), "cannot stop {pid}");
    Ok(())
}

pub fn table(bench: &Bench) -> Result<usize> {
    let rows: Vec<_> = SENTINEL.into_iter().chain(CLUSTER).collect();
    let columns = "Redshank | Slowest turn | Valkey | Ratio";
    Ok(bench.table("Seconds", columns, &rows, |it| it.name, |row| bench.timed(row))?.len())
}

impl Bench {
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
}
