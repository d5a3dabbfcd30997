//! A server under measurement: started on one CPU, filled, loaded, and ended when dropped.

use std::fs::{self, File};
use std::net::{Ipv4Addr, TcpListener, TcpStream};
use std::path::Path;
use std::process::{Child, Command};
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use tempfile::TempDir;

use crate::machine;
use crate::rows::{NUMBER, SpeedRow, words};

const CONNECTIONS: &str = "50";
const PATIENCE: Duration = Duration::from_secs(20);
const FILL_BATCH: usize = 200;

pub fn pinned(cpu: &str, program: impl AsRef<Path>) -> Command {
    let mut command = Command::new("taskset");
    command.args(["--cpu-list", cpu]).arg(program.as_ref());
    command
}

pub struct Server {
    child: Child,
    port: u16,
    folder: TempDir,
}

impl Server {
    /// Adds `--port` to the command, runs it in a scratch folder, and waits until it answers.
    pub fn start(mut command: Command) -> Result<Self> {
        let port = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?.local_addr()?.port();
        let folder = TempDir::new()?;
        let log = File::create(folder.path().join("log"))?;
        command.args(["--port", &port.to_string()]).current_dir(&folder).stdout(log.try_clone()?).stderr(log);
        let mut server = Self { child: command.spawn().context("cannot run taskset")?, port, folder };
        let deadline = Instant::now() + PATIENCE;
        while TcpStream::connect((Ipv4Addr::LOCALHOST, port)).is_err() || server.ask(&["PING"]).is_err() {
            if server.child.try_wait()?.is_some() || Instant::now() > deadline {
                bail!("{command:?} did not start:\n{}", fs::read_to_string(server.folder.path().join("log"))?);
            }
            sleep(Duration::from_millis(20));
        }
        Ok(server)
    }

    fn connect(&self) -> Result<redis::Connection> {
        let connection = redis::Client::open(("127.0.0.1", self.port))?.get_connection_with_timeout(PATIENCE)?;
        connection.set_read_timeout(Some(PATIENCE))?;
        Ok(connection)
    }

    fn ask(&self, words: &[&str]) -> Result<String> {
        Ok(redis::Cmd::new().arg(words).query(&mut self.connect()?)?)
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
        machine::resident_bytes(self.child.id())
    }

    /// Sends a row's requests from redis-benchmark on `cpu`, and returns how many were served in a CPU-second.
    pub fn rate(&self, row: &SpeedRow, keys: usize, requests: usize, cpu: &str) -> Result<f64> {
        // It would otherwise wait for ever on a server that has hung.
        let mut load = pinned(cpu, "timeout");
        load.args(["600", "redis-benchmark", "--csv", "-h", "127.0.0.1", "-c", CONNECTIONS]);
        for (flag, value) in [("-p", self.port.into()), ("-P", row.pipeline), ("-r", keys), ("-n", requests)] {
            load.args([flag, &value.to_string()]);
        }
        let before = machine::cpu_seconds(self.child.id())?;
        let output = load.args(words(row.command)).output()?;
        let spent = machine::cpu_seconds(self.child.id())? - before;
        ensure!(output.status.success(), "redis-benchmark failed: {}", String::from_utf8_lossy(&output.stderr));
        ensure!(spent > 0.0, "the run was too short to measure; raise --requests");
        Ok(requests as f64 / spent)
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        // Both fail only if it has already ended.
        let _ = (self.child.kill(), self.child.wait());
    }
}
