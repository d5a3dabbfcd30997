//! The price of an archive, how far behind it is, and how quickly it replays. The store is a folder.

use std::fs;
use std::io::{Read, Write};
use std::net::{Ipv4Addr, TcpStream};
use std::process::{Command, Stdio};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::{self, sleep};
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::rows::{CORE, SET};
use crate::server::{Running, Server, pinned};
use crate::speed::{Subject, free_port};
use crate::timed::{POLL_PERIOD, until};
use crate::{Bench, median, sorted, verdict};

const TOKEN: &str = "the-admin-token";
const GLANCE: Duration = Duration::from_millis(100);
const LEAST_RATE: f64 = 0.95;
const MOST_LAG: f64 = 5.0;

pub struct ArchiveRow {
    pub name: &'static str,
    pub measure: fn(&Bench) -> Result<()>,
}

pub const ARCHIVE: &[ArchiveRow] = &[
    ArchiveRow { name: "Archiving", measure: Bench::archiving },
    ArchiveRow { name: "Replay", measure: Bench::replay },
];

/// The files of an archiver's pod, with the two programs side by side as in its image.
struct Archive {
    root: TempDir,
    admin_port: String,
    report_port: String,
    archiver: Option<Running>,
}

impl Archive {
    fn prepare(bench: &Bench) -> Result<Self> {
        let (root, operator) = (TempDir::new()?, bench.options.operator.as_ref().context("pass --operator")?);
        ["etc/redshank", "files", "dev"].iter().try_for_each(|it| fs::create_dir_all(root.path().join(it)))?;
        fs::write(root.path().join("etc/redshank/admin-token"), TOKEN)?;
        fs::copy(operator, root.path().join("redshank-operator"))?;
        fs::copy(&bench.options.redshank, root.path().join("redshank"))?;
        Ok(Self { root, admin_port: free_port()?, report_port: free_port()?, archiver: None })
    }

    fn start_primary(&mut self, bench: &Bench, cpus: &str, options: &[&str]) -> Result<Server> {
        let token = self.root.path().join("etc/redshank/admin-token").display().to_string();
        let own = ["--admin-port", &self.admin_port, "--admin-token-file", &token, "--repl-timestamp-enabled", "yes"];
        let primary = bench.redshank_with(cpus, &[&own, options].concat())?;
        let subject = json!({"redshank": "bench/bench", "topology": "Standalone", "keep_days": 1, "base_every_hours": 24,
            "members": format!("127.0.0.1:{}", self.admin_port)});
        let mut command = self.job(&bench.load_cpu, json!({"Archive": subject}));
        command.env("REDSHANK_REPORT_ADDRESS", format!("127.0.0.1:{}", self.report_port));
        self.archiver = Some(Running(command.spawn()?));
        until("the archive has a window", || Ok(self.metric("current").is_ok_and(|current| current == 1.0)))?;
        Ok(primary)
    }

    fn job(&self, cpus: &str, work: Value) -> Command {
        let task = json!({"place": {"volume": {"claimName": "files", "path": "archive"}}, "work": work});
        let mut command = pinned(cpus, self.root.path().join("redshank-operator"));
        command.arg("job").env("REDSHANK_TASK", task.to_string()).env("REDSHANK_JOB_ROOT", self.root.path());
        command.stdout(Stdio::null());
        command
    }

    fn metric(&self, name: &str) -> Result<f64> {
        let (mut stream, mut text) =
            (TcpStream::connect((Ipv4Addr::LOCALHOST, self.report_port.parse()?))?, String::new());
        stream
            .write_all(b"GET /metrics HTTP/1.1\r\nHost: bench\r\n\r\n")
            .and_then(|()| stream.read_to_string(&mut text))?;
        let value = text.lines().find_map(|line| line.strip_prefix(&format!("redshank_archive_{name} ")));
        Ok(value.with_context(|| format!("the archiver has no {name}"))?.parse()?)
    }

    /// Waits until the window has the present instant, and gives that in Unix seconds.
    fn catch_up(&self) -> Result<f64> {
        let now = SystemTime::UNIX_EPOCH.elapsed()?.as_secs_f64();
        until("the archive has caught up", || Ok(self.metric("window_end_timestamp_seconds")? >= now))?;
        ensure!(self.metric("gaps_total")? == 0.0, "the archive has a gap");
        Ok(now)
    }

    /// The greatest lag during `work`, which must follow a write.
    fn watch<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<(T, f64)> {
        let is_done = AtomicBool::new(false);
        thread::scope(|scope| {
            let watcher = scope.spawn(|| -> Result<f64> {
                let mut longest = 0.0;
                while !is_done.load(Relaxed) {
                    longest = self.metric("lag_seconds")?.max(longest);
                    sleep(GLANCE);
                }
                Ok(longest)
            });
            let outcome = work();
            is_done.store(true, Relaxed);
            Ok((outcome?, watcher.join().ok().context("the watcher failed")??))
        })
    }
}

impl Bench {
    fn with_replicas(&self, primary: Server, count: usize) -> Result<Subject> {
        let port = primary.port.to_string();
        let start = |_| self.redshank_with(&self.load_cpu, &["--replicaof", "127.0.0.1", &port]);
        let replicas = (0..count).map(start).collect::<Result<Vec<_>>>()?;
        replicas.iter().try_for_each(|it| it.wait_for_info("master_link_status", "up", POLL_PERIOD, || Ok(())))?;
        primary.fill(SET, self.options.keys.get())?;
        Ok(Subject::with_replicas(primary, replicas))
    }

    /// A primary with a replica and an archive, beside one with two replicas.
    fn archiving(&self) -> Result<()> {
        let (mut archive, options, load) = (Archive::prepare(self)?, ["--repl-diskless-sync-delay", "0"], &CORE[1]);
        let subjects = [
            self.with_replicas(archive.start_primary(self, &self.server_cpu, &options)?, 1)?,
            self.with_replicas(self.redshank_with(&self.server_cpu, &options)?, 2)?,
        ];
        let (mut rates, mut lag, (keys, requests)) = ([const { Vec::new() }; 2], 0.0, self.size(load));
        for turn in (0..self.options.rounds.get()).flat_map(|round| [round % 2, 1 - round % 2]) {
            let work = || Ok(self.turn(&subjects[turn], load, keys, requests)?.rate / 1000.0);
            if turn == 0 {
                subjects[0].server.fill(SET, 1)?;
                archive.catch_up()?;
                let (rate, longest) = archive.watch(|| work().and_then(|rate| archive.catch_up().map(|_| rate)))?;
                lag = longest.max(lag);
                rates[0].push(rate);
            } else {
                rates[1].push(work()?);
            }
            subjects[turn].let_replicas_catch_up()?;
        }
        let name = "Thousand SETs for each CPU-second, beside one more replica";
        print_row(name, rates, &format!("{LEAST_RATE} or more"), |ratio| ratio >= LEAST_RATE);
        println!("| Seconds behind, at most | {lag:.2} | | | | under {MOST_LAG}: {} |", verdict(lag < MOST_LAG));
        Ok(())
    }

    /// The whole Job, which also writes and checks a backup, beside a start from the AOF of the same writes. Both may
    /// use both cores.
    fn replay(&self) -> Result<()> {
        let (mut archive, cpus) = (Archive::prepare(self)?, format!("{},{}", self.server_cpu, self.load_cpu));
        let options = ["--appendonly", "yes", "--auto-aof-rewrite-percentage", "0"];
        let (mut server, keys) = (archive.start_primary(self, &cpus, &options)?, self.options.keys.get());
        server.send(SET, (0..keys).chain(std::iter::repeat_with(|| fastrand::usize(..keys)).take(4 * keys)))?;
        sleep(GLANCE);
        let until = jiff::Timestamp::from_millisecond((archive.catch_up()? * 1000.0) as i64)?;
        archive.archiver = None;
        let work = json!({"Replay": {"until": until.to_string(), "into": {"volume": {"claimName": "files", "path": "instant"}}}});
        let mut seconds = [const { Vec::new() }; 2];
        for turn in (0..self.options.rounds.get()).flat_map(|round| [round % 2, 1 - round % 2]) {
            server.stop();
            let started = Instant::now();
            match turn {
                0 => ensure!(archive.job(&cpus, work.clone()).status()?.success(), "the replay failed"),
                _ => server.resume()?,
            }
            seconds[turn].push(started.elapsed().as_secs_f64());
        }
        let totals: Value = serde_json::from_slice(&fs::read(archive.root.path().join("dev/termination-log"))?)?;
        ensure!(totals["keys"] == keys, "the replay gave {totals}");
        let name = format!("Seconds to replay {} SETs, beside loading their AOF", 5 * keys);
        print_row(&name, seconds, "1 or less", |ratio| ratio <= 1.0);
        Ok(())
    }
}

fn print_row(name: &str, figures: [Vec<f64>; 2], target: &str, is_met: impl Fn(f64) -> bool) {
    let ratios = sorted(figures[0].iter().zip(&figures[1]).map(|(ours, other)| ours / other).collect());
    let ([ours, other], low, high) = (figures.map(median), ratios[0], ratios[ratios.len() - 1]);
    let (ratio, verdict) = (ours / other, verdict(is_met(ours / other)));
    println!("| {name} | {ours:.2} | {other:.2} | {ratio:.2} | {low:.2}-{high:.2} | {target}: {verdict} |");
}

pub fn table(bench: &Bench) -> Result<usize> {
    let columns = "Archive | Other | Ratio | Range";
    Ok(bench.table("Archive", columns, ARCHIVE, |it| it.name, |row| (row.measure)(bench))?.len())
}
