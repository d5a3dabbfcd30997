//! Requests for each second of a server's CPU time, with the load on the other core.

use std::io::{Read, Write};
use std::net::{Ipv4Addr, TcpListener, TcpStream};
use std::path::Path;
use std::process::Command;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, ensure};
use rustls::ClientConfig;
use tempfile::TempDir;

use crate::load::{self, Load};
use crate::rows::{CORE, CORE_MEAN, SPEED, Setup, SpeedRow};
use crate::server::{Running, Server, pinned};
use crate::timed::until;
use crate::{Bench, Launch, geometric_mean, machine, median, sorted, verdict};

const SUBSCRIBERS: usize = 50;
/// A turn beside the peers ends after this time, if it has requests left.
const LONGEST_TURN: Duration = Duration::from_millis(900);
/// `Busy` is the share of Redshank's turns for which it had work. Well below 100%, the load was the bottleneck.
const COLUMNS: &str = "Redshank | Valkey | Redis | Floor | Ratio | Range | Busy";

/// What one turn of one server gave.
pub struct Turn {
    /// Requests for each CPU-second.
    pub rate: f64,
    /// The 99.9th percentile of latency, in milliseconds.
    tail: f64,
    /// CPU time over elapsed time.
    busy: f64,
}

pub fn core_table(bench: &Bench) -> Result<usize> {
    let ratios =
        bench.table("Thousand requests per CPU-second", COLUMNS, CORE, |it| it.name, |row| bench.speed(row))?;
    if ratios.len() == CORE.len() {
        let mean = geometric_mean(&ratios);
        println!("| Geometric mean | | | | | {mean:.2} | | | {CORE_MEAN} or more: {} |", verdict(mean >= CORE_MEAN));
    }
    Ok(ratios.len())
}

pub fn other_table(bench: &Bench) -> Result<usize> {
    Ok(bench.table("Other loads, in the same unit", COLUMNS, SPEED, |it| it.name, |row| bench.speed(row))?.len())
}

/// A server with what its row has around it.
pub struct Subject {
    pub server: Server,
    /// The port that the load uses in place of the usual one, and how it speaks there.
    tls: Option<(u16, Arc<ClientConfig>)>,
    replicas: Vec<Server>,
    _subscribers: Option<Running>,
}

impl Subject {
    pub fn with_replicas(server: Server, replicas: Vec<Server>) -> Self {
        Self { server, tls: None, replicas, _subscribers: None }
    }

    /// Their work must not run on into another server's turn.
    pub fn let_replicas_catch_up(&self) -> Result<()> {
        if self.replicas.is_empty() {
            return Ok(());
        }
        let offset = |server: &Server| Ok::<_, anyhow::Error>(server.info("master_repl_offset")?.parse::<u64>()?);
        let end = offset(&self.server)?;
        self.replicas.iter().try_for_each(|it| until("a replica has caught up", || Ok(offset(it)? >= end)).map(drop))
    }
}

pub fn free_port() -> Result<String> {
    Ok(TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?.local_addr()?.port().to_string())
}

pub fn make_certificate(folder: &Path) -> Result<[String; 2]> {
    let [certificate, key] = ["tls.crt", "tls.key"].map(|name| folder.join(name).to_string_lossy().into_owned());
    let mut openssl = Command::new("openssl");
    openssl.args("req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=localhost".split(' '));
    openssl.args(["-addext", "subjectAltName=DNS:localhost", "-addext", "basicConstraints=critical,CA:FALSE"]);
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
        let (spare_port, files, mut secured) = (free_port()?, TempDir::new()?, None);
        let server = match row.setup {
            Setup::Options(options) => launch(self, &self.server_cpu, options)?,
            Setup::Cluster => {
                launch(self, &self.server_cpu, &["--cluster-enabled", "yes", "--cluster-port", &spare_port])?
            }
            Setup::Tls => {
                let [certificate, key] = &make_certificate(files.path())?;
                secured = Some((spare_port.parse()?, load::trusting(certificate)?));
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
        Ok(Subject { server, tls: secured, replicas: Vec::from_iter(replica), _subscribers: subscribers })
    }

    /// A row's keys, and its requests in a turn.
    pub fn size(&self, row: &SpeedRow) -> (usize, usize) {
        let requests = self.options.requests.get() * (row.pipeline + 1) / 17 / row.weight;
        (self.options.keys.get() / row.weight, requests.next_multiple_of(32))
    }

    /// Sends all of these requests.
    pub fn turn(&self, subject: &Subject, row: &SpeedRow, keys: usize, requests: usize) -> Result<Turn> {
        self.turn_within(subject, row, (keys, requests), Duration::MAX)
    }

    fn turn_within(&self, subject: &Subject, row: &SpeedRow, size: (usize, usize), time: Duration) -> Result<Turn> {
        let (server, (keys, requests)) = (&subject.server, size);
        machine::on_cpu(&self.load_cpu, || {
            let (port, tls) = subject.tls.clone().map_or((server.port, None), |(port, tls)| (port, Some(tls)));
            let mut load = Load::connect(port, tls.as_ref(), row.commands, row.pipeline, keys)?;
            let before = server.cpu_seconds()?;
            let outcome = load.run(requests, time)?;
            let spent = server.cpu_seconds()? - before;
            let (tail, busy) = (outcome.tail.as_secs_f64() * 1000.0, spent / outcome.elapsed.as_secs_f64());
            Ok(Turn { rate: outcome.requests as f64 / spent, tail, busy })
        })
    }

    /// Redshank, Valkey, Redis and the floor, as far as the row has them.
    fn subjects(&self, row: &SpeedRow, keys: usize) -> Result<[Option<Subject>; 4]> {
        let mut subjects = [Some(self.prepare(Self::redshank_with, row, keys)?), None, None, None];
        for (subject, launch) in subjects[1..].iter_mut().zip(self.peers()) {
            let has_tls = || Ok::<_, anyhow::Error>(launch(self, &self.server_cpu, &[])?.has_setting("tls-port"));
            if row.setup != Setup::Tls || has_tls()? {
                *subject = Some(self.prepare(launch, row, keys)?);
            }
        }
        if subjects[1..].iter().all(Option::is_none) {
            subjects[2] = Some(self.prepare(Self::redis_with, row, keys)?);
        }
        if let Some(reply) = row.reply {
            subjects[3] = Some(Subject::with_replicas(self.floor(reply)?, Vec::new()));
        }
        Ok(subjects)
    }

    /// Prints a row, and returns its ratio to the faster peer.
    fn speed(&self, row: &SpeedRow) -> Result<f64> {
        let size = self.size(row);
        let subjects = self.subjects(row, size.0)?;
        let mut present: Vec<_> = subjects.iter().enumerate().filter_map(|(at, it)| Some((at, it.as_ref()?))).collect();
        let mut turns = [const { Vec::new() }; 4];
        for _ in 0..self.options.rounds.get() {
            for &(at, subject) in &present {
                turns[at].push(self.turn_within(subject, row, size, LONGEST_TURN)?);
                subject.let_replicas_catch_up()?;
            }
            // A different server goes first in each round.
            present.rotate_left(1);
        }
        let medians = |figure: fn(&Turn) -> f64| {
            turns
                .each_ref()
                .map(|turns| if turns.is_empty() { f64::NAN } else { median(turns.iter().map(figure).collect()) })
        };
        let (rates, tails) = (medians(|turn| turn.rate / 1000.0), medians(|turn| turn.tail));
        let faster = if rates[1].is_nan() || rates[2] > rates[1] { 2 } else { 1 };
        let ratios =
            sorted(turns[0].iter().zip(&turns[faster]).map(|(ours, theirs)| ours.rate / theirs.rate).collect());
        let (ratio, low, high) = (rates[0] / rates[faster], ratios[0], ratios[ratios.len() - 1]);
        let mut target = format!("{} or more: {}", row.target, verdict(ratio >= row.target));
        if row.pipeline == 1 {
            let (ours, theirs) = (tails[0], tails[1].min(tails[2]));
            target += &format!("; p99.9 {ours:.2} ms against {theirs:.2}: {}", verdict(ours <= theirs));
        }
        let rates = rates.map(|rate| if rate.is_nan() { String::new() } else { format!("{rate:.0}") }).join(" | ");
        let busy = 100.0 * medians(|turn| turn.busy)[0];
        println!("| {} | {rates} | {ratio:.2} | {low:.2}-{high:.2} | {busy:.0}% | {target} |", row.name);
        Ok(ratio)
    }
}
