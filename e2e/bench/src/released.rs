//! The core loads beside the released server, to show whether a change has cost speed.
//!
//! The difference sought is smaller than the machine's drift, so a ratio is taken between neighbouring turns, and a
//! row gives the median of those.

use anyhow::{Context, Result, ensure};

use crate::rows::{CORE, SpeedRow};
use crate::server::Server;
use crate::{Bench, geometric_mean, machine, median, sorted, verdict};

const LEAST_RATIO: f64 = 0.97;
/// A process keeps the luck of where its memory lies, so both are replaced after this many rounds.
const ROUNDS_FOR_A_PROCESS: usize = 3;

impl Bench {
    pub fn run_beside_release(&self) -> Result<()> {
        let (keys, rounds) = (self.options.keys, self.options.rounds);
        println!("{}; {keys} keys; medians of {rounds} pairs of turns", machine::processor());
        let (title, columns) = ("Thousand requests per CPU-second", "This build | Released | Ratio | Middle half");
        let ratios = self.table(title, columns, CORE, |row| row.name, |row| self.beside_release(row))?;
        ensure!(!ratios.is_empty(), "no core load has a name that contains {:?}", self.options.only);
        let mean = geometric_mean(&ratios);
        println!("| Geometric mean | | | {mean:.3} | | {LEAST_RATIO} or more: {} |", verdict(mean >= LEAST_RATIO));
        Ok(())
    }

    fn released_with(&self, cpu: &str, options: &[&str]) -> Result<Server> {
        Server::start(self.command(self.options.released.as_ref().context("pass --released")?, cpu, options)?)
    }

    /// Prints a row, and returns its ratio.
    fn beside_release(&self, row: &SpeedRow) -> Result<f64> {
        let (keys, requests) = self.size(row);
        let rounds: Vec<_> = (0..self.options.rounds.get()).collect();
        let mut rates = [const { Vec::new() }; 2];
        for rounds in rounds.chunks(ROUNDS_FOR_A_PROCESS) {
            let pair = [self.prepare(Self::redshank_with, row, keys)?, self.prepare(Self::released_with, row, keys)?];
            for turn in rounds.iter().flat_map(|round| [round % 2, 1 - round % 2]) {
                let rate = self.turn(&pair[turn], row, keys, requests)?.rate;
                rates[turn].push(rate / 1000.0);
            }
        }
        let ratios = sorted(rates[0].iter().zip(&rates[1]).map(|(present, released)| present / released).collect());
        let quarter = ratios.len() / 4;
        let (low, high) = (ratios[quarter], ratios[ratios.len() - 1 - quarter]);
        let [present, released] = rates.map(median);
        let ratio = median(ratios);
        let target = format!("{LEAST_RATIO} or more: {}", verdict(ratio >= LEAST_RATIO));
        println!("| {} | {present:.0} | {released:.0} | {ratio:.3} | {low:.2}-{high:.2} | {target} |", row.name);
        Ok(ratio)
    }
}
