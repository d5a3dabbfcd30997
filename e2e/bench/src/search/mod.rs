//! JSON documents, indexes and vectors.

pub mod documents;
mod embeddings;
pub mod indexes;
mod searchers;
pub mod vectors;

use std::thread::sleep;
use std::time::Duration;

use anyhow::Result;

use crate::server::Server;
use crate::timed::until;
use crate::{Bench, machine};

/// Waits until a server has no work left in the background.
fn await_rest(server: &Server) -> Result<()> {
    const WHILE: Duration = Duration::from_millis(300);
    let is_resting = || {
        let before = server.cpu_seconds()?;
        sleep(WHILE);
        Ok(server.cpu_seconds()? - before < 0.03 * WHILE.as_secs_f64() && !server.is_running()?)
    };
    until("the server rests", is_resting).map(drop)
}

impl Bench {
    /// Sends requests one at a time. Gives the replies, and the server's CPU-seconds.
    fn one_by_one(&self, server: &Server, requests: &[redis::Cmd]) -> Result<(Vec<redis::Value>, f64)> {
        machine::on_cpu(&self.load_cpu, || {
            let mut connection = server.connect()?;
            let before = server.cpu_seconds()?;
            let replies = requests.iter().map(|request| request.query(&mut connection)).collect::<Result<_, _>>()?;
            Ok((replies, server.cpu_seconds()? - before))
        })
    }
}
