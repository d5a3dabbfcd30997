//! What a request costs beside many other clients or a slow one, and on a server that is full.

use std::io::{BufRead, BufReader, Write};
use std::net::{Ipv4Addr, TcpStream};
use std::sync::Arc;
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use rustls::client::Resumption;
use rustls::{ClientConfig, ClientConnection, HandshakeKind, StreamOwned};
use tempfile::TempDir;

use crate::report::PAIR;
use crate::rows::{GET, SET};
use crate::server::{Server, encode};
use crate::speed::{free_port, make_certificate};
use crate::timed::until;
use crate::{Bench, Goal, Launch, load, machine, median, print_pair};

const TURNS: usize = 3;
const POLL: Duration = Duration::from_millis(10);
const LESS: Goal = Goal::NoMoreThanValkey;

/// Each turn has a fresh server.
struct Row {
    name: &'static str,
    figures: &'static [(&'static str, Goal)],
    measure: fn(&Bench, Launch) -> Result<Vec<f64>>,
}

const ROWS: &[Row] = &[
    Row { name: "30 slow readers of 100 KB", figures: &[("keys evicted", LESS)], measure: slow_readers },
    Row { name: "Beside 5,000 BCAST clients", figures: &[("SET, µs", LESS)], measure: broadcasts },
    Row { name: "Beside 2,000 clients in WAIT", figures: &[("SET and WAIT, µs", LESS)], measure: waits },
    Row {
        name: "Tracked keys",
        figures: &[("bytes for each", LESS), ("FLUSHALL ASYNC, ms", LESS)],
        measure: tracked_keys,
    },
    Row {
        name: "1,000 TLS clients reconnect",
        figures: &[("resumed, %", Goal::NoLessThanValkey), ("each, µs", LESS)],
        measure: reconnections,
    },
    Row {
        name: "Full with no volatile key",
        figures: &[("GET, µs", LESS), ("refused SET, µs", LESS)],
        measure: nothing_to_evict,
    },
    Row { name: "Beside 9,900 idle clients", figures: &[("INFO, µs", LESS)], measure: idle_clients },
    Row {
        name: "Behind one slow command",
        figures: &[("INFO and DBSIZE wait, ms", LESS), ("a GET behind them and a SCAN waits, ms", LESS)],
        measure: slow_command,
    },
];

pub fn table(bench: &Bench) -> Result<usize> {
    let measure = |row: &Row| {
        let turn = |launch| machine::on_cpu(&bench.load_cpu, || (row.measure)(bench, launch));
        let both = |_| Ok([turn(Bench::redshank_with)?, turn(Bench::valkey_with)?]);
        let turns = (0..TURNS).map(both).collect::<Result<Vec<_>>>()?;
        for (index, (figure, goal)) in row.figures.iter().enumerate() {
            let [ours, theirs] = [0, 1].map(|side| median(turns.iter().map(|turn| turn[side][index]).collect()));
            print_pair(&format!("{}: {figure}", row.name), ours, theirs, *goal);
        }
        Ok(())
    };
    Ok(bench.table("Among crowds", PAIR, ROWS, |it| it.name, measure)?.len())
}

/// A connection that is spoken on in plain lines.
struct Line(BufReader<TcpStream>);

impl Line {
    fn to(server: &Server) -> Result<Self> {
        let stream = TcpStream::connect((Ipv4Addr::LOCALHOST, server.port))?;
        stream.set_nodelay(true)?;
        stream.set_read_timeout(Some(Duration::from_secs(60)))?;
        Ok(Self(BufReader::new(stream)))
    }

    /// One that has sent some requests, and read the replies as far as the line `last`.
    fn after(server: &Server, requests: &str, last: &str) -> Result<Self> {
        let mut line = Self::to(server)?;
        line.exchange(requests, last).map(|()| line)
    }

    fn send(&mut self, requests: impl AsRef<[u8]>) -> Result<()> {
        Ok(self.0.get_mut().write_all(requests.as_ref())?)
    }

    /// Reads up to a line that starts so.
    fn read_to(&mut self, last: &str) -> Result<()> {
        let mut line = String::new();
        while !line.starts_with(last) {
            ensure!(!line.starts_with('-'), "the server said {line}");
            line.clear();
            ensure!(self.0.read_line(&mut line)? > 0, "the server closed the connection");
        }
        Ok(())
    }

    fn exchange(&mut self, requests: impl AsRef<[u8]>, last: &str) -> Result<()> {
        self.send(requests).and_then(|()| self.read_to(last))
    }

    /// Sends a command for each number below `count`, 16 at a time. Each reply ends with a line that starts as `last`.
    fn pipeline(&mut self, command: &str, count: usize, last: &str) -> Result<()> {
        for first in (0..count).step_by(16) {
            let numbers = first..count.min(first + 16);
            self.send(encode(command, numbers.clone()))?;
            numbers.into_iter().try_for_each(|_| self.read_to(last))?;
        }
        Ok(())
    }
}

/// The server's CPU time in `work`, in microseconds for each of `count`.
fn cost(server: &Server, count: usize, work: impl FnOnce() -> Result<()>) -> Result<f64> {
    let before = server.cpu_seconds()?;
    work()?;
    Ok((server.cpu_seconds()? - before) * 1e6 / count as f64)
}

fn millis(work: impl FnOnce() -> Result<()>) -> Result<f64> {
    let start = Instant::now();
    work().map(|()| start.elapsed().as_secs_f64() * 1000.0)
}

fn slow_readers(bench: &Bench, launch: Launch) -> Result<Vec<f64>> {
    let server = launch(bench, &bench.server_cpu, &["--maxmemory", "100mb", "--maxmemory-policy", "allkeys-lru"])?;
    server.fill(SET, 200_000)?;
    server.ask(&["SET", "large", &"x".repeat(100_000)])?;
    let mut readers = (0..30).map(|_| Line::to(&server)).collect::<Result<Vec<_>>>()?;
    readers.iter_mut().try_for_each(|reader| reader.send("GET large\r\n".repeat(500)))?;
    let count = |field| Ok::<f64, anyhow::Error>(server.info(field)?.parse()?);
    until("all have been run", || Ok(count("keyspace_hits")? + count("keyspace_misses")? >= 15_000.0))?;
    Ok(vec![count("evicted_keys")?])
}

fn broadcasts(bench: &Bench, launch: Launch) -> Result<Vec<f64>> {
    const SETS: usize = 200_000;
    let server = launch(bench, &bench.server_cpu, &[])?;
    let track = |_| Line::after(&server, "HELLO 3\r\nCLIENT TRACKING on BCAST PREFIX other:\r\n", "+OK");
    let (_crowd, mut writer) = ((0..5000).map(track).collect::<Result<Vec<_>>>()?, Line::to(&server)?);
    Ok(vec![cost(&server, SETS, || writer.pipeline(SET, SETS, "+OK"))?])
}

/// The crowd waits for a second replica, which there is not.
fn waits(bench: &Bench, launch: Launch) -> Result<Vec<f64>> {
    const WRITES: usize = 3000;
    let server = launch(bench, &bench.server_cpu, &["--repl-diskless-sync-delay", "0"])?;
    let _replica = launch(bench, &bench.load_cpu, &["--replicaof", "127.0.0.1", &server.port.to_string()])?;
    let mut writer = Line::after(&server, "SET key value\r\nWAIT 1 0\r\n", ":1")?;
    let wait = |_| Line::after(&server, "SET key value\r\nWAIT 2 0\r\n", "+OK");
    let _crowd = (0..2000).map(wait).collect::<Result<Vec<_>>>()?;
    server.wait_for_info("blocked_clients", "2000", POLL, || Ok(()))?;
    let write = |_| writer.exchange("SET key value\r\nWAIT 1 0\r\n", ":1");
    Ok(vec![cost(&server, WRITES, || (0..WRITES).try_for_each(write))?])
}

fn tracked_keys(bench: &Bench, launch: Launch) -> Result<Vec<f64>> {
    let (server, keys) =
        (launch(bench, &bench.server_cpu, &["--tracking-table-max-keys", "0"])?, bench.options.keys.get());
    server.fill(SET, keys)?;
    let used = || Ok::<f64, anyhow::Error>(server.info("used_memory")?.parse()?);
    let (mut reader, before) = (Line::after(&server, "HELLO 3\r\nCLIENT TRACKING on\r\n", "+OK")?, used()?);
    reader.pipeline("EXISTS __rand_int__", keys, ":1")?;
    let (bytes, mut flusher) = ((used()? - before) / keys as f64, Line::after(&server, "PING\r\n", "+PONG")?);
    Ok(vec![bytes, millis(|| flusher.exchange("FLUSHALL ASYNC\r\n", "+OK"))?])
}

fn reconnections(bench: &Bench, launch: Launch) -> Result<Vec<f64>> {
    const CLIENTS: usize = 1000;
    let (folder, port) = (TempDir::new()?, free_port()?);
    let [certificate, key] = &make_certificate(folder.path())?;
    let files = ["--tls-cert-file", certificate, "--tls-key-file", key];
    let has_tls = launch(bench, &bench.server_cpu, &[])?.has_setting("tls-port");
    let launch = if has_tls { launch } else { Bench::redis_with };
    let server =
        launch(bench, &bench.server_cpu, &[&files[..], &["--tls-port", &port, "--tls-auth-clients", "no"]].concat())?;
    let trusting = load::trusting(certificate)?;
    let clients = Vec::from_iter((0..CLIENTS).map(|_| {
        let mut own = ClientConfig::clone(&trusting);
        own.resumption = Resumption::default();
        Arc::new(own)
    }));
    let visit = |client: &Arc<ClientConfig>| -> Result<bool> {
        let socket = TcpStream::connect((Ipv4Addr::LOCALHOST, port.parse()?))?;
        socket.set_nodelay(true)?;
        let mut stream = StreamOwned::new(ClientConnection::new(client.clone(), "localhost".try_into()?)?, socket);
        stream.write_all(b"PING\r\n")?;
        stream.read_line(&mut String::new())?;
        stream.conn.send_close_notify();
        stream.flush()?;
        Ok(stream.conn.handshake_kind().context("the handshake has not ended")? == HandshakeKind::Resumed)
    };
    clients.iter().try_for_each(|client| visit(client).map(drop))?;
    let mut resumed = 0;
    let again = |client| visit(client).map(|is_resumed| resumed += usize::from(is_resumed));
    let each = cost(&server, CLIENTS, || clients.iter().try_for_each(again))?;
    Ok(vec![100.0 * resumed as f64 / CLIENTS as f64, each])
}

fn nothing_to_evict(bench: &Bench, launch: Launch) -> Result<Vec<f64>> {
    const KEYS: usize = 200_000;
    let server = launch(bench, &bench.server_cpu, &["--maxmemory-policy", "volatile-lru"])?;
    server.fill(SET, KEYS)?;
    server.ask(&["CONFIG", "SET", "maxmemory", "5mb"])?;
    let mut line = Line::to(&server)?;
    [(GET, "0123"), (SET, "-OOM")]
        .into_iter()
        .map(|(command, last)| cost(&server, KEYS, || line.pipeline(command, KEYS, last)))
        .collect()
}

fn idle_clients(bench: &Bench, launch: Launch) -> Result<Vec<f64>> {
    const CALLS: usize = 5000;
    let server = launch(bench, &bench.server_cpu, &["--maxclients", "11000"])?;
    server.fill(SET, 100_000)?;
    let _crowd = (0..9900).map(|_| Line::after(&server, "PING\r\n", "+PONG")).collect::<Result<Vec<_>>>()?;
    let mut line = Line::to(&server)?;
    Ok(vec![cost(&server, CALLS, || (0..CALLS).try_for_each(|_| line.exchange("INFO\r\n", "db0:")))?])
}

/// The server has both CPUs, and Redshank a worker for each client.
fn slow_command(bench: &Bench, launch: Launch) -> Result<Vec<f64>> {
    const HEAD_START: Duration = Duration::from_millis(10);
    let cpus = format!("{},{}", bench.server_cpu, bench.load_cpu);
    let has_workers = launch(bench, &cpus, &[])?.has_setting("threads");
    let server = launch(bench, &cpus, if has_workers { &["--threads", "8"] } else { &[] })?;
    server.fill(SET, 100_000)?;
    let mut rng = fastrand::Rng::with_seed(1);
    let [one, other] = [(); 2].map(|()| String::from_iter((0..10_000).map(|_| rng.alphanumeric())));
    server.ask(&["MSET", "one", &one, "other", &other])?;
    // Gates are taken in the order of the workers, so one who waited for the last would hold up all the others.
    let [bystander, scanning, counting, slow] = [(); 4].map(|()| Line::after(&server, "PING\r\n", "+PONG"));
    let (mut slow, mut scanning, mut counting, mut bystander) = (slow?, scanning?, counting?, bystander?);
    slow.send("LCS one other IDX MINMATCHLEN 100\r\n")?;
    sleep(HEAD_START);
    scanning.send("SCAN 0\r\n")?;
    std::thread::scope(|scope| {
        let counted = scope.spawn(|| millis(|| counting.exchange("INFO\r\nDBSIZE\r\n", ":100002")));
        sleep(HEAD_START);
        let waited = millis(|| bystander.exchange("GET absent\r\n", "$-1"))?;
        Ok(vec![counted.join().ok().context("the count failed")??, waited])
    })
}
