//! What a snapshot costs: the memory and the stalls of BGSAVE under overwrites, and the time to save, load and sync.

use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::Result;

use crate::rows::SnapshotRow;
use crate::server::Server;

const SAMPLE_PERIOD: Duration = Duration::from_millis(50);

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
