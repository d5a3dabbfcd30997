//! Requests for each second of a server's CPU time, under load from redis-benchmark on the other core.

use std::io::{Read, Write};
use std::net::{Ipv4Addr, TcpListener, TcpStream};
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use tempfile::TempDir;

use crate::rows::{Setup, SpeedRow};
use crate::server::{CONNECTIONS, Running, Server, pinned};
use crate::timed::until;
use crate::{Bench, Launch, median, sorted, verdict};

const SUBSCRIBERS: usize = 50;

/// A server with what its row has around it.
pub struct Subject {
    pub server: Server,
    /// Options of redis-benchmark that replace the usual ones.
    options: Vec<String>,
    replicas: Vec<Server>,
    _subscribers: Option<Running>,
}

impl Subject {
    pub fn with_replicas(server: Server, replicas: Vec<Server>) -> Self {
        Self { server, options: Vec::new(), replicas, _subscribers: None }
    }

    /// Their work must not run on into another server's turn.
    pub fn let_replicas_catch_up(&self) -> Result<()> {
        let offset = |server: &Server| Ok::<_, anyhow::Error>(server.info("master_repl_offset")?.parse::<u64>()?);
        let end = offset(&self.server)?;
        self.replicas.iter().try_for_each(|it| until("a replica has caught up", || Ok(offset(it)? >= end)).map(drop))
    }
}

pub fn free_port() -> Result<String> {
    Ok(TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?.local_addr()?.port().to_string())
}

fn make_certificate(folder: &Path) -> Result<[String; 2]> {
    let [certificate, key] = ["tls.crt", "tls.key"].map(|name| folder.join(name).to_string_lossy().into_owned());
    let mut openssl = Command::new("openssl");
    openssl.args("req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=localhost".split(' '));
    ensure!(openssl.args(["-keyout", &key, "-out", &certificate]).output()?.status.success(), "openssl failed");
    Ok([certificate, key])
}

/// Subscribes many times, and reads until the server goes. It is a process of its own, so that it can be pinned.
pub fn subscribe(port: u16) -> Result<()> {
    std::thread::scope(|scope| {
        for _ in 0..SUBSCRIBERS {
            let mut stream = TcpStream::connect((Ipv4Addr::LOCALHOST, port))?;
            stream.write_all(b"SUBSCRIBE news\r\n")?;
            let mut buffer = vec![0; 256 << 10];
            scope.spawn(move || while stream.read(&mut buffer).is_ok_and(|read| read > 0) {});
        }
        Ok(())
    })
}

impl Bench {
    pub fn prepare(&self, launch: Launch, row: &SpeedRow, keys: usize) -> Result<Subject> {
        let (spare_port, files, mut options) = (free_port()?, TempDir::new()?, Vec::new());
        let server = match row.setup {
            Setup::Options(options) => launch(self, &self.server_cpu, options)?,
            Setup::Cluster => {
                launch(self, &self.server_cpu, &["--cluster-enabled", "yes", "--cluster-port", &spare_port])?
            }
            Setup::Tls => {
                let [certificate, key] = &make_certificate(files.path())?;
                options.extend(["-p", &spare_port, "--tls", "--insecure"].map(String::from));
                let tls = ["--tls-port", &spare_port, "--tls-cert-file", certificate, "--tls-key-file", key];
                launch(self, &self.server_cpu, &[&tls[..], &["--tls-auth-clients", "no"]].concat())?
            }
            Setup::Replica | Setup::Subscribers => {
                launch(self, &self.server_cpu, &["--repl-diskless-sync-delay", "0"])?
            }
        };
        let (port, mut replica, mut subscribers) = (server.port.to_string(), None, None);
        match row.setup {
            Setup::Cluster => {
                server.ask(&["CLUSTER", "ADDSLOTSRANGE", "0", "16383"])?;
                until("the cluster is up", || Ok(server.ask(&["CLUSTER", "INFO"])?.contains("state:ok")))?;
            }
            Setup::Replica => {
                let started = replica.insert(launch(self, &self.load_cpu, &["--replicaof", "127.0.0.1", &port])?);
                started.wait_for_info("master_link_status", "up", Duration::from_millis(10), || Ok(()))?;
            }
            Setup::Subscribers => {
                let mut command = pinned(&self.load_cpu, std::env::current_exe()?);
                subscribers = Some(Running(command.args(["subscribe", "--port", &port]).spawn()?));
                until("all have subscribed", || Ok(server.ask(&["PUBLISH", "news", ""])? == SUBSCRIBERS.to_string()))?;
            }
            Setup::Options(_) | Setup::Tls => {}
        }
        row.fill.iter().try_for_each(|fill| server.fill(fill, if fill.starts_with("XGROUP") { 1 } else { keys }))?;
        Ok(Subject { server, options, replicas: Vec::from_iter(replica), _subscribers: subscribers })
    }

    /// Returns the requests for each CPU-second, and the 99.9th percentile of their latency in milliseconds.
    pub fn turn(&self, subject: &Subject, row: &SpeedRow, keys: usize, requests: usize) -> Result<(f64, f64)> {
        let (server, shares) = (&subject.server, row.commands.len());
        let before = server.cpu_seconds()?;
        let start = |command: &&str| {
            // It would otherwise wait for ever on a server that has hung.
            let mut load = pinned(&self.load_cpu, "timeout");
            let own = ["--precision", "3", "-c", &(CONNECTIONS / shares).to_string()].map(String::from);
            let own = own.into_iter().chain(subject.options.clone()).collect();
            load.args(["600", "redis-benchmark"]).args(server.load_options(
                own,
                command,
                row.pipeline,
                keys,
                requests / shares,
            ));
            load.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn()
        };
        let loads = row.commands.iter().map(start).collect::<Result<Vec<_>, _>>()?;
        let outputs = std::thread::scope(|scope| {
            let waits: Vec<_> = loads.into_iter().map(|load| scope.spawn(|| load.wait_with_output())).collect();
            waits.into_iter().filter_map(|wait| wait.join().ok()).collect::<Result<Vec<_>, _>>()
        })?;
        let spent = server.cpu_seconds()? - before;
        for output in &outputs {
            ensure!(output.status.success(), "redis-benchmark failed: {}", String::from_utf8_lossy(&output.stderr));
        }
        ensure!(spent > 0.0, "the run was too short to measure; raise --requests");
        let percentile = |line: &str| {
            let (share, rest) = line.split_once("% <= ")?;
            (share.parse::<f64>().ok()? >= 99.9).then(|| rest.split(' ').next()?.parse().ok())?
        };
        let tail = String::from_utf8_lossy(&outputs[0].stdout).lines().find_map(percentile);
        Ok((requests as f64 / spent, tail.context("redis-benchmark gave no percentiles")?))
    }

    /// A row's keys, and its requests in a turn.
    pub fn size(&self, row: &SpeedRow) -> (usize, usize) {
        let requests = self.options.requests.get() * (row.pipeline + 1) / 17 / row.weight;
        (self.options.keys.get() / row.weight, requests.next_multiple_of(32))
    }

    /// Prints a row, and returns its ratio.
    pub fn speed(&self, row: &SpeedRow) -> Result<f64> {
        let (keys, requests) = self.size(row);
        let peer: Launch = if row.setup == Setup::Tls { Self::redis_with } else { Self::valkey_with };
        let mut subjects = vec![self.prepare(Self::redshank_with, row, keys)?, self.prepare(peer, row, keys)?];
        if let Some(reply) = row.reply {
            subjects.push(Subject::with_replicas(self.floor(reply)?, Vec::new()));
        }
        let (mut rates, mut tails) = ([const { Vec::new() }; 3], [const { Vec::new() }; 3]);
        for round in 0..self.options.rounds.get() {
            // A different server goes first in each round.
            for turn in (round..round + subjects.len()).map(|turn| turn % subjects.len()) {
                let (rate, tail) = self.turn(&subjects[turn], row, keys, requests)?;
                rates[turn].push(rate / 1000.0);
                tails[turn].push(tail);
            }
        }
        let ratios = sorted(rates[0].iter().zip(&rates[1]).map(|(ours, theirs)| ours / theirs).collect());
        let ([ours, theirs, floor], [our_tail, their_tail, _]) = (rates, tails);
        let floor = if floor.is_empty() { String::new() } else { format!("{:.0}", median(floor)) };
        let (ours, theirs, low, high) = (median(ours), median(theirs), ratios[0], ratios[ratios.len() - 1]);
        let (name, ratio) = (row.name, ours / theirs);
        let mut target = format!("{} or more: {}", row.target, verdict(ratio >= row.target));
        if row.pipeline == 1 {
            let (ours, theirs) = (median(our_tail), median(their_tail));
            target += &format!("; p99.9 {ours:.2} ms against {theirs:.2}: {}", verdict(ours <= theirs));
        }
        println!("| {name} | {ours:.0} | {theirs:.0} | {floor} | {ratio:.2} | {low:.2}-{high:.2} | {target} |");
        Ok(ratio)
    }
}
