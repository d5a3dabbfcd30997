//! Resident bytes for each item, by the shape of the data.

use anyhow::Result;

use crate::report::PAIR;
use crate::rows::{HSET, INCR, SET, SET_EX, SMALL_HASH, ZADD};
use crate::server::Server;
use crate::{Bench, Goal, geometric_mean, print_pair, verdict};

/// Resident bytes for each item.
pub struct MemoryRow {
    pub name: &'static str,
    /// Run once for each number.
    pub fill: &'static str,
}

pub const MEMORY: &[MemoryRow] = &[
    MemoryRow { name: "12-byte key, 32-byte value", fill: SET },
    MemoryRow { name: "The same with a TTL", fill: SET_EX },
    MemoryRow { name: "Counter", fill: INCR },
    MemoryRow { name: "Hash of 5 fields", fill: SMALL_HASH },
    MemoryRow { name: "Field of a huge hash", fill: HSET },
    MemoryRow { name: "Member of a huge sorted set", fill: ZADD },
];
/// The most that their geometric mean is to be. No row is to be above 1.
pub const MEMORY_MEAN: f64 = 0.8;

pub fn table(bench: &Bench) -> Result<usize> {
    let ratios = bench.table("Resident bytes for each item", PAIR, MEMORY, |it| it.name, |row| bench.memory(row))?;
    if ratios.len() == MEMORY.len() {
        let mean = geometric_mean(&ratios);
        println!("| Geometric mean | | | {mean:.2} | {MEMORY_MEAN} or less: {} |", verdict(mean <= MEMORY_MEAN));
    }
    Ok(ratios.len())
}

impl Bench {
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
}
