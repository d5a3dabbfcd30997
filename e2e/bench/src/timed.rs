//! Rows that time an event among several servers.

use std::process::Command;
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};

use crate::durability::await_quorum;
use crate::server::Server;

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
