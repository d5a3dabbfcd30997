//! What a snapshot costs: the memory and the stalls of BGSAVE under overwrites, and the time to save, load and sync.

use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::Result;

use crate::report::PAIR;
use crate::server::Server;
use crate::{Bench, Goal, median, print_pair};

const SAMPLE_PERIOD: Duration = Duration::from_millis(50);

/// The cost of snapshots of one set of data.
pub struct SnapshotRow {
    pub name: &'static str,
    /// Run once for each number, and then at full speed during BGSAVE.
    pub command: &'static str,
    /// How many numbers there are, as a multiple of the count of keys.
    pub scale: usize,
    /// The percentage that BGSAVE may add to the memory, where that is not simply Valkey's.
    pub most_added: Option<f64>,
}

pub const SNAPSHOTS: &[SnapshotRow] = &[
    SnapshotRow {
        name: "Snapshots of 256-byte values",
        command: "SET __rand_int__ LONG",
        scale: 4,
        most_added: Some(10.0),
    },
    SnapshotRow { name: "Snapshots of one hash", command: "HSET hash __rand_int__ VALUE", scale: 2, most_added: None },
];

pub const FIGURES: [&str; 5] =
    ["memory added by BGSAVE, %", "longest stall in BGSAVE, ms", "SAVE, s", "load, s", "full sync, s"];

fn seconds(work: impl FnOnce() -> Result<()>) -> Result<f64> {
    let start = Instant::now();
    work().map(|()| start.elapsed().as_secs_f64())
}

/// Gives the [`FIGURES`] of a filled server. `replica` is an empty one of the same kind.
pub fn measure(
    server: &mut Server,
    replica: Server,
    row: &SnapshotRow,
    count: usize,
    load_cpu: &str,
) -> Result<[f64; 5]> {
    let (added, stall) = background_save(server, row, count, load_cpu)?;
    let save = seconds(|| server.ask(&["SAVE"]).map(drop))?;
    server.stop();
    let load = seconds(|| server.resume())?;
    server.ask(&["CONFIG", "SET", "repl-diskless-sync-delay", "0"])?;
    let sync = seconds(|| {
        replica.ask(&["REPLICAOF", "127.0.0.1", &server.port.to_string()])?;
        replica.wait_for_info("master_link_status", "up", Duration::from_millis(10), || Ok(()))
    })?;
    Ok([added, stall, save, load, sync])
}

/// The peak of added memory as a percentage, and the longest that a request waited in milliseconds.
fn background_save(server: &Server, row: &SnapshotRow, count: usize, load_cpu: &str) -> Result<(f64, f64)> {
    let _load = server.start_load(row.command, count, load_cpu)?;
    // The load reaches its full speed, and its buffers their full size.
    sleep(Duration::from_secs(1));
    let before = server.memory_with_children()?;
    let mut peak = before;
    let stall = server.longest_stall(Duration::ZERO, || {
        let sample = || server.memory_with_children().map(|bytes| peak = peak.max(bytes));
        server.ask(&["BGSAVE"])?;
        server.wait_for_info("rdb_bgsave_in_progress", "0", SAMPLE_PERIOD, sample)
    })?;
    Ok((100.0 * (peak - before) / before, stall))
}

pub fn table(bench: &Bench) -> Result<usize> {
    Ok(bench.table("Snapshots", PAIR, SNAPSHOTS, |it| it.name, |row| bench.snapshots(row))?.len())
}

impl Bench {
    /// A replica gets the CPU that the load has otherwise.
    fn snapshots(&self, row: &SnapshotRow) -> Result<()> {
        const TURNS: usize = 3;
        let (count, kinds) = (self.options.keys.get() * row.scale, [Self::redshank, Self::valkey]);
        let mut servers = [self.redshank(&self.server_cpu)?, self.valkey(&self.server_cpu)?];
        servers.iter().try_for_each(|server| server.fill(row.command, count))?;
        let mut figures = [const { Vec::new() }; 2];
        for turn in (0..self.options.rounds.get().min(TURNS)).flat_map(|round| [round % 2, 1 - round % 2]) {
            let replica = kinds[turn](self, &self.load_cpu)?;
            figures[turn].push(measure(&mut servers[turn], replica, row, count, &self.load_cpu)?);
        }
        for (index, name) in FIGURES.iter().enumerate() {
            let [ours, theirs] = figures.each_ref().map(|turns| median(turns.iter().map(|turn| turn[index]).collect()));
            let goal = row.most_added.filter(|_| index == 0).map_or(Goal::NoMoreThanValkey, Goal::AtMost);
            print_pair(&format!("{}, {count} items: {name}", row.name), ours, theirs, goal);
        }
        Ok(())
    }
}
