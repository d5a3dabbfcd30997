//! What an index costs: for a query as the keys grow, and for a write to a key that it does not cover.

use anyhow::{Result, ensure};

use super::await_rest;
use crate::rows::{SET, SMALL_HASH, Setup, SpeedRow};
use crate::server::Server;
use crate::{Bench, median, verdict};

const CREATE: &str = "FT.CREATE index PREFIX 1 item: SCHEMA group TAG number NUMERIC";

/// The smaller server has this many times fewer keys than other tables, and the larger ten times as many as that.
const WEIGHT: usize = 50;
/// How many keys a query matches.
const MATCHES: usize = 20;
const QUERIES: usize = 1000;

/// Turns differ by about this much, so a smaller difference shows nothing.
const NOISE: f64 = 0.05;

/// Gives the query for a group of keys.
type Query = (&'static str, fn(usize) -> String);

const QUERY_ROWS: &[Query] = &[
    ("TAG query", |group| format!("@group:{{g{group}}}")),
    ("NUMERIC query", |group| format!("@number:[{} {}]", group * MATCHES, (group + 1) * MATCHES - 1)),
];

const fn write(name: &'static str, commands: &'static [&'static str]) -> SpeedRow {
    let setup = Setup::Options(&[]);
    SpeedRow { name, setup, fill: commands, commands, pipeline: 16, weight: 4, reply: None, target: 1.0 - NOISE }
}

const WRITE_ROWS: &[SpeedRow] = &[write("SET beside an index", &[SET]), write("HSET beside an index", &[SMALL_HASH])];

pub fn table(bench: &Bench) -> Result<usize> {
    let (title, columns) = ("Index queries, in CPU microseconds", "N keys | 10 N keys | Ratio");
    let queries = bench.table(title, columns, QUERY_ROWS, |row| row.0, |row| bench.query(row))?;
    let (title, columns) = ("Thousand writes outside an index per CPU-second", "With an index | With none | Ratio");
    let writes = bench.table(title, columns, WRITE_ROWS, |row| row.name, |row| bench.write_beside_index(row))?;
    Ok(queries.len() + writes.len())
}

fn add_indexed_keys(server: &Server, count: usize) -> Result<()> {
    server.ask(&Vec::from_iter(CREATE.split(' ')))?;
    let item = |number| format!("HSET item:{number} group g{} number {number}", number / MATCHES);
    server.run_all((0..count).map(|number| item(number).split(' ').map(String::from).collect()))?;
    await_rest(server)
}

impl Bench {
    /// The medians of two measurements that take turns to go first.
    fn turn_about(&self, measure: impl Fn(usize) -> Result<f64>) -> Result<[f64; 2]> {
        let mut figures = [const { Vec::new() }; 2];
        for side in (0..2 * self.options.rounds.get()).flat_map(|round| [round % 2, 1 - round % 2]) {
            figures[side].push(measure(side)?);
        }
        Ok(figures.map(median))
    }

    fn query(&self, &(name, query): &Query) -> Result<()> {
        let groups = self.options.keys.get().div_ceil(WEIGHT * MATCHES);
        let servers = [self.redshank(&self.server_cpu)?, self.redshank(&self.server_cpu)?];
        add_indexed_keys(&servers[0], groups * MATCHES)?;
        add_indexed_keys(&servers[1], 10 * groups * MATCHES)?;
        let ask = |turn| redis::cmd("FT.SEARCH").arg("index").arg(query(turn % groups)).arg("NOCONTENT").take();
        let requests: Vec<_> = (0..QUERIES).map(ask).collect();
        let [few, many] = self.turn_about(|side| {
            let (replies, seconds) = self.one_by_one(&servers[side], &requests)?;
            let total = Some(&redis::Value::Int(MATCHES as i64));
            let is_whole = |reply: &redis::Value| reply.as_sequence().and_then(<[_]>::first) == total;
            ensure!(replies.iter().all(is_whole), "a query did not match {MATCHES} keys");
            Ok(seconds * 1e6 / QUERIES as f64)
        })?;
        let (ratio, most) = (many / few, 1.0 + NOISE);
        println!("| {name} | {few:.1} | {many:.1} | {ratio:.2} | {most} or less: {} |", verdict(ratio <= most));
        Ok(())
    }

    fn write_beside_index(&self, row: &SpeedRow) -> Result<()> {
        let (keys, requests) = self.size(row);
        let subjects = [self.prepare(Self::redshank_with, row, keys)?, self.prepare(Self::redshank_with, row, keys)?];
        add_indexed_keys(&subjects[0].server, 1000)?;
        let [with, without] =
            self.turn_about(|side| Ok(self.turn(&subjects[side], row, keys, requests)?.rate / 1000.0))?;
        let (SpeedRow { name, target, .. }, ratio) = (row, with / without);
        println!(
            "| {name} | {with:.0} | {without:.0} | {ratio:.2} | {target} or more: {} |",
            verdict(ratio >= *target)
        );
        Ok(())
    }
}
