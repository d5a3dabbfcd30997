//! Markdown tables, and the figures and verdicts in them.

use anyhow::Result;

use crate::Bench;

/// The columns that [`print_pair`] fills.
pub const PAIR: &str = "Redshank | Valkey | Ratio";

#[derive(Clone, Copy)]
pub enum Goal {
    NoMoreThanValkey,
    NoLessThanValkey,
    AtMost(f64),
}

impl Bench {
    /// Whether `--only` picks a row or a table of this name.
    pub fn is_wanted(&self, name: &str) -> bool {
        self.options.only.iter().any(|only| name.to_lowercase().contains(&only.to_lowercase()))
    }

    /// Measures the rows that are wanted, each of which prints itself.
    pub fn table<R, T>(
        &self,
        title: &str,
        columns: &str,
        rows: &[R],
        name: fn(&R) -> &str,
        measure: impl Fn(&R) -> Result<T>,
    ) -> Result<Vec<T>> {
        let wanted: Vec<_> = rows.iter().filter(|row| self.is_wanted(title) || self.is_wanted(name(row))).collect();
        if !wanted.is_empty() {
            println!("\n| {title} | {columns} | Target |\n|---|{}---|", "--:|".repeat(columns.split('|').count()));
        }
        wanted.into_iter().map(measure).collect()
    }
}

pub fn print_pair(name: &str, ours: f64, theirs: f64, goal: Goal) {
    let (target, is_met) = match goal {
        Goal::NoMoreThanValkey => ("a ratio of 1 or less".to_owned(), ours <= theirs),
        Goal::NoLessThanValkey => ("a ratio of 1 or more".to_owned(), ours >= theirs),
        Goal::AtMost(most) => (format!("{most} or less"), ours <= most),
    };
    let ratio = if ours == 0.0 && theirs == 0.0 { 1.0 } else { ours / theirs };
    println!("| {name} | {ours:.2} | {theirs:.2} | {ratio:.2} | {target}: {} |", verdict(is_met));
}

pub fn geometric_mean(ratios: &[f64]) -> f64 {
    ratios.iter().product::<f64>().powf(1.0 / ratios.len() as f64)
}

pub fn verdict(met: bool) -> &'static str {
    if met { "met" } else { "MISSED" }
}

pub fn sorted(mut values: Vec<f64>) -> Vec<f64> {
    values.sort_by(f64::total_cmp);
    values
}

pub fn median(values: Vec<f64>) -> f64 {
    let values = sorted(values);
    values[(values.len() - 1) / 2].midpoint(values[values.len() / 2])
}
