//! One server in the sweep: its data, and the CPU time that a row takes it.

use std::io::{Read, Write};
use std::net::{Ipv4Addr, TcpStream};
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use redis::Value;

use super::rows::Family;
use super::script::{Item, Script, names_an_item};
use crate::load::Replies;
use crate::server::Server;

const PATIENCE: Duration = Duration::from_secs(120);
const FILL_BATCH: usize = 1000;
/// A server is at rest once it uses under a tenth of such a pause.
const GLANCE: Duration = Duration::from_micros(500);

pub struct Subject {
    server: Server,
    stream: TcpStream,
    control: redis::Connection,
    buffer: Vec<u8>,
    /// The same seed gives each server the same items.
    rng: fastrand::Rng,
    size: usize,
    next: usize,
}

/// A row as one server gets it.
pub struct Work {
    script: Script,
    advances: bool,
}

impl Subject {
    pub fn new(server: Server) -> Result<Self> {
        let stream = TcpStream::connect((Ipv4Addr::LOCALHOST, server.port))?;
        stream.set_nodelay(true).and(stream.set_read_timeout(Some(PATIENCE)))?;
        let (control, rng) = (server.connect()?, fastrand::Rng::with_seed(1));
        Ok(Self { server, stream, control, buffer: vec![0; 256 << 10], rng, size: 0, next: 0 })
    }

    fn ask(&mut self, request: &str) -> Result<Value> {
        Ok(redis::Cmd::new().arg(request.split(' ').collect::<Vec<_>>()).query(&mut self.control)?)
    }

    /// Whether it has every command of these requests.
    fn knows(&mut self, text: &str) -> Result<bool> {
        let names: Vec<_> = text.split("; ").filter_map(|request| request.split(' ').next()).collect();
        let found = self.ask(&format!("COMMAND INFO {}", names.join(" ")))?;
        Ok(found.as_sequence().is_some_and(|found| !found.contains(&Value::Nil)))
    }

    /// Nothing if the server lacks one of the commands.
    pub fn prepare(&mut self, text: &'static str) -> Result<Option<Work>> {
        if !self.knows(text)? {
            return Ok(None);
        }
        let script = Script::parse(text, |key| Ok(redis::cmd("DUMP").arg(key).query(&mut self.control)?))?;
        Ok(Some(Work { script, advances: text.contains("{next}") }))
    }

    /// Replaces the data by that of a family.
    pub fn fill(&mut self, family: &Family, size: usize) -> Result<()> {
        self.ask("FLUSHALL SYNC")?;
        (self.size, self.next) = (size, size + 1);
        for text in family.fill {
            let Some(work) = self.prepare(text)? else { continue };
            let numbers: Vec<_> = (0..if names_an_item(text) { size } else { 1 }).collect();
            numbers.chunks(FILL_BATCH).try_for_each(|numbers| self.send(&work, numbers)).context(*text)?;
        }
        self.seconds_at_rest().map(drop)
    }

    /// Removes what a row has stored, and gives the answers that no row may change.
    pub fn sizes(&mut self, family: &Family) -> Result<Vec<Value>> {
        self.ask("DEL out")?;
        family.sizes.iter().map(|it| if self.knows(it)? { self.ask(it) } else { Ok(Value::Nil) }).collect()
    }

    /// Sends a row for each of these items in one pipeline, and waits for the replies.
    fn send(&mut self, work: &Work, numbers: &[usize]) -> Result<()> {
        let (mut requests, mut replies) = (Vec::new(), Replies::default());
        for &number in numbers {
            work.script.encode(Item { number, size: self.size, next: self.next }, &mut requests);
            self.next += usize::from(work.advances);
        }
        replies.expect(numbers.len() * work.script.requests());
        self.stream.write_all(&requests)?;
        while !replies.are_complete() {
            let read = self.stream.read(&mut self.buffer)?;
            ensure!(read > 0, "the server closed the connection");
            replies.take(&self.buffer[..read])?;
        }
        Ok(())
    }

    /// Its CPU time, once it has also done what it left to other threads, such as the freeing of a large value.
    fn seconds_at_rest(&self) -> Result<f64> {
        let (mut before, start) = (self.server.cpu_seconds()?, Instant::now());
        loop {
            sleep(GLANCE);
            let after = self.server.cpu_seconds()?;
            if after - before < GLANCE.as_secs_f64() / 10.0 && !self.server.is_running()? {
                return Ok(after);
            }
            ensure!(start.elapsed() < PATIENCE, "the server does not come to rest");
            before = after;
        }
    }

    /// The CPU seconds for each item, over as many pipelines of `depth` items as begin within the time.
    pub fn turn(&mut self, work: &Work, depth: usize, time: Duration) -> Result<f64> {
        let (before, start, mut items) = (self.seconds_at_rest()?, Instant::now(), 0);
        while items == 0 || start.elapsed() < time {
            let numbers: Vec<_> = (0..depth).map(|_| self.rng.usize(..self.size)).collect();
            self.send(work, &numbers)?;
            items += depth;
        }
        Ok((self.seconds_at_rest()? - before) / items as f64)
    }
}
