//! A server under measurement: started on one CPU, filled, loaded, and ended when dropped.

use std::fs::{self, File};
use std::net::{Ipv4Addr, TcpListener, TcpStream};
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use tempfile::TempDir;

use crate::machine;
use crate::rows::{NUMBER, SpeedRow, words};

const CONNECTIONS: &str = "50";
const PATIENCE: Duration = Duration::from_secs(120);
const FILL_BATCH: usize = 200;

pub fn pinned(cpu: &str, program: impl AsRef<Path>) -> Command {
    let mut command = Command::new("taskset");
    command.args(["--cpu-list", cpu]).arg(program.as_ref());
    command
}

/// A process that is ended when dropped.
pub struct Running(Child);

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
            sleep(Duration::from_millis(20));
        }
        self.child = Some(child);
        Ok(())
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
        let mut connection = self.connect()?;
        for start in (0..count).step_by(FILL_BATCH) {
            let mut batch = redis::pipe();
            for number in start..count.min(start + FILL_BATCH) {
                let number = format!("{number:012}");
                let args: Vec<_> = words(command).map(|word| word.replace(NUMBER, &number)).collect();
                batch.add_command(redis::Cmd::new()).arg(args).ignore();
            }
            batch.exec(&mut connection).with_context(|| format!("{command} failed"))?;
        }
        Ok(())
    }

    pub fn resident_bytes(&self) -> Result<f64> {
        machine::resident_bytes(self.pid()?)
    }

    pub fn memory_with_children(&self) -> Result<f64> {
        machine::memory_with_children(self.pid()?)
    }

    fn load_options(&self, command: &str, pipeline: usize, keys: usize, requests: usize) -> Vec<String> {
        let numbers = [("-p", self.port.into()), ("-P", pipeline), ("-r", keys), ("-n", requests)];
        let numbers = numbers.into_iter().flat_map(|(flag, value)| [flag.into(), value.to_string()]);
        let fixed = ["--csv", "-h", "127.0.0.1", "-c", CONNECTIONS].map(String::from);
        fixed.into_iter().chain(numbers).chain(words(command).map(String::from)).collect()
    }

    /// Sends a command at full speed from redis-benchmark on `cpu`, until the result is dropped or a bound is reached.
    pub fn start_load(&self, command: &str, keys: usize, cpu: &str) -> Result<Running> {
        let mut load = pinned(cpu, "redis-benchmark");
        Ok(Running(load.args(self.load_options(command, 16, keys, 200_000_000)).stdout(Stdio::null()).spawn()?))
    }

    /// Sends a row's requests from redis-benchmark on `cpu`, and returns how many were served in a CPU-second.
    pub fn rate(&self, row: &SpeedRow, keys: usize, requests: usize, cpu: &str) -> Result<f64> {
        // It would otherwise wait for ever on a server that has hung.
        let mut load = pinned(cpu, "timeout");
        load.args(["600", "redis-benchmark"]).args(self.load_options(row.command, row.pipeline, keys, requests));
        let before = machine::cpu_seconds(self.pid()?)?;
        let output = load.output()?;
        let spent = machine::cpu_seconds(self.pid()?)? - before;
        ensure!(output.status.success(), "redis-benchmark failed: {}", String::from_utf8_lossy(&output.stderr));
        ensure!(spent > 0.0, "the run was too short to measure; raise --requests");
        Ok(requests as f64 / spent)
    }
}
