//! A server under measurement: started on one CPU, filled, loaded, and ended when dropped.

use std::fs::{self, File};
use std::io::{BufRead, BufReader, Write};
use std::net::{Ipv4Addr, TcpListener, TcpStream};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::{self, sleep};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use redshank_resp::encode_request;
use tempfile::TempDir;

use crate::machine;
use crate::rows::{NUMBER, words};

pub const CONNECTIONS: usize = 50;
pub const SETTLING: Duration = Duration::from_secs(3);
const PATIENCE: Duration = Duration::from_secs(120);
const FILL_BATCH: usize = 200;

pub fn pinned(cpu: &str, program: impl AsRef<Path>) -> Command {
    let mut command = Command::new("taskset");
    command.args(["--cpu-list", cpu]).arg(program.as_ref());
    command
}

/// A process that is ended when dropped.
pub struct Running(pub Child);

impl Drop for Running {
    fn drop(&mut self) {
        // Both fail only if it has already ended.
        let _ = (self.0.kill(), self.0.wait());
    }
}

pub struct Server {
    command: Command,
    child: Option<Running>,
    pub port: u16,
    folder: TempDir,
}

impl Server {
    /// Adds `--port` to the command, runs it in a scratch folder, and waits until it answers.
    pub fn start(mut command: Command) -> Result<Self> {
        let port = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?.local_addr()?.port();
        let folder = TempDir::new()?;
        let log = File::create(folder.path().join("log"))?;
        command.args(["--port", &port.to_string()]).current_dir(&folder).stdout(log.try_clone()?).stderr(log);
        let mut server = Self { command, child: None, port, folder };
        server.resume().map(|()| server)
    }

    pub fn stop(&mut self) {
        self.child = None;
    }

    /// Runs it again, and waits until it has loaded its dump.
    pub fn resume(&mut self) -> Result<()> {
        let mut child = Running(self.command.spawn().context("cannot run taskset")?);
        let deadline = Instant::now() + PATIENCE;
        while TcpStream::connect((Ipv4Addr::LOCALHOST, self.port)).is_err() || self.ask(&["PING"]).is_err() {
            if child.0.try_wait()?.is_some() || Instant::now() > deadline {
                bail!("{:?} did not start:\n{}", self.command, fs::read_to_string(self.folder.path().join("log"))?);
            }
            sleep(Duration::from_millis(3));
        }
        self.child = Some(child);
        Ok(())
    }

    /// A file in its folder.
    pub fn file(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    fn pid(&self) -> Result<u32> {
        Ok(self.child.as_ref().context("the server is stopped")?.0.id())
    }

    pub fn connect(&self) -> Result<redis::Connection> {
        let connection = redis::Client::open(("127.0.0.1", self.port))?.get_connection_with_timeout(PATIENCE)?;
        connection.set_read_timeout(Some(PATIENCE))?;
        Ok(connection)
    }

    pub fn ask(&self, words: &[&str]) -> Result<String> {
        Ok(redis::Cmd::new().arg(words).query(&mut self.connect()?)?)
    }

    pub fn has_setting(&self, name: &str) -> bool {
        let ask =
            || Ok::<Vec<String>, anyhow::Error>(redis::cmd("CONFIG").arg("GET").arg(name).query(&mut self.connect()?)?);
        ask().is_ok_and(|found| !found.is_empty())
    }

    /// Calls `meanwhile` once in each period, until a field of INFO has a value.
    pub fn wait_for_info(
        &self,
        name: &str,
        value: &str,
        period: Duration,
        mut meanwhile: impl FnMut() -> Result<()>,
    ) -> Result<()> {
        let deadline = Instant::now() + PATIENCE;
        while self.info(name)? != value {
            ensure!(Instant::now() < deadline, "{name} did not become {value}");
            meanwhile()?;
            sleep(period);
        }
        Ok(())
    }

    /// The value of a field of INFO.
    pub fn info(&self, name: &str) -> Result<String> {
        let info = self.ask(&["INFO"])?;
        let value = info.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':'));
        Ok(value.with_context(|| format!("INFO has no {name}"))?.into())
    }

    /// Runs a command once for each number below `count`.
    pub fn fill(&self, command: &str, count: usize) -> Result<()> {
        self.send(command, 0..count)
    }

    /// Runs a command whose reply is one line, once for each number.
    pub fn send(&self, command: &str, mut numbers: impl Iterator<Item = usize>) -> Result<()> {
        let mut stream = TcpStream::connect((Ipv4Addr::LOCALHOST, self.port))?;
        stream.set_read_timeout(Some(PATIENCE))?;
        let mut replies = BufReader::new(stream.try_clone()?).lines();
        while let batch @ [_, ..] = &numbers.by_ref().take(FILL_BATCH).collect::<Vec<_>>()[..] {
            stream.write_all(&encode(command, batch.iter().copied()))?;
            for _ in batch {
                let reply = replies.next().context("the server closed the connection")??;
                ensure!(!reply.starts_with('-'), "{command} failed: {reply}");
            }
        }
        Ok(())
    }

    /// Runs any requests, in pipelines on one connection.
    pub fn run_all(&self, mut requests: impl Iterator<Item = Vec<String>>) -> Result<()> {
        let mut connection = self.connect()?;
        loop {
            let mut pipeline = redis::pipe();
            requests.by_ref().take(FILL_BATCH).for_each(|words| _ = pipeline.cmd(&words[0]).arg(&words[1..]));
            if pipeline.is_empty() {
                return Ok(());
            }
            pipeline.exec(&mut connection)?;
        }
    }

    /// The longest that a further client waits during `work`, in milliseconds. It sends INCR after INCR, with this pause.
    pub fn longest_stall(&self, pause: Duration, work: impl FnOnce() -> Result<()>) -> Result<f64> {
        let (is_done, mut probe) = (AtomicBool::new(false), self.connect()?);
        thread::scope(|scope| {
            let prober = scope.spawn(|| -> Result<f64> {
                let mut longest = Duration::ZERO;
                while !is_done.load(Relaxed) {
                    let start = Instant::now();
                    redis::cmd("INCR").arg("probe").exec(&mut probe)?;
                    longest = longest.max(start.elapsed());
                    sleep(pause);
                }
                Ok(longest.as_secs_f64() * 1000.0)
            });
            let outcome = work();
            is_done.store(true, Relaxed);
            outcome.and(prober.join().ok().context("the probe failed")?)
        })
    }

    pub fn resident_bytes(&self) -> Result<f64> {
        machine::resident_bytes(self.pid()?)
    }

    /// The same, once it has had time to finish a resize and to return what that freed.
    pub fn settled_bytes(&self) -> Result<f64> {
        sleep(SETTLING);
        self.resident_bytes()
    }

    pub fn cpu_seconds(&self) -> Result<f64> {
        machine::cpu_seconds(self.pid()?)
    }

    pub fn is_running(&self) -> Result<bool> {
        machine::is_running(self.pid()?)
    }

    pub fn memory_with_children(&self) -> Result<f64> {
        machine::memory_with_children(self.pid()?)
    }

    /// Sends a command at full speed from redis-benchmark on `cpu`, until the result is dropped or a bound is reached.
    pub fn start_load(&self, command: &str, keys: usize, cpu: &str) -> Result<Running> {
        let numbers = [("-p", self.port.into()), ("-c", CONNECTIONS), ("-P", 16), ("-r", keys), ("-n", 200_000_000)];
        let mut load = pinned(cpu, "redis-benchmark");
        load.args(["-h", "127.0.0.1"])
            .args(numbers.into_iter().flat_map(|(flag, value)| [flag.into(), value.to_string()]));
        Ok(Running(load.args(words(command)).stdout(Stdio::null()).spawn()?))
    }
}

/// A command once for each number, as it is sent.
pub fn encode(command: &str, numbers: impl Iterator<Item = usize>) -> Vec<u8> {
    let (words, mut bytes): (Vec<_>, _) = (words(command).collect(), Vec::new());
    for number in numbers.map(|number| format!("{number:012}")) {
        encode_request(&mut bytes, words.iter().map(|word| if *word == NUMBER { &number } else { *word }));
    }
    bytes
}
