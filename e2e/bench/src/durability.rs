//! The price of `durability quorum`, for a primary with two replicas. They share the other core with the load.

use std::io::{ErrorKind, Read, Write};
use std::net::Ipv4Addr;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use mio::net::TcpStream;
use mio::{Events, Interest, Poll, Token};

use crate::rows::{CORE, SET, SpeedRow};
use crate::server::{CONNECTIONS, Server, encode, pinned};
use crate::speed::Subject;
use crate::timed::POLL_PERIOD;
use crate::{Bench, Launch, median, sorted, verdict};

pub const QUORUM: &[&str] = &["--durability", "quorum"];
const CONFIRMED_TURN: Duration = Duration::from_secs(3);

/// How a client that sends one SET at a time learns that a replica has it.
#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum Confirmation {
    Reply,
    /// `WAIT 1 0`, once the SET has been answered.
    Wait,
    /// The same, in one write with the SET.
    PipelinedWait,
}

enum Other {
    /// Requests for each CPU-second of the primary, beside the same with `async`.
    Async(&'static SpeedRow),
    /// Confirmed writes in a second.
    Valkey(Confirmation),
}

pub struct DurabilityRow {
    pub name: &'static str,
    other: Other,
    target: Option<f64>,
}

pub const DURABILITY: &[DurabilityRow] = &[
    DurabilityRow { name: "GET for each CPU-second, beside async", other: Other::Async(&CORE[0]), target: Some(0.95) },
    DurabilityRow { name: "SET for each CPU-second, beside async", other: Other::Async(&CORE[1]), target: Some(0.8) },
    DurabilityRow {
        name: "SET a second with no pipeline, beside Valkey's SET and then WAIT",
        other: Other::Valkey(Confirmation::Wait),
        target: Some(1.5),
    },
    DurabilityRow {
        name: "The same, with the two sent together",
        other: Other::Valkey(Confirmation::PipelinedWait),
        target: None,
    },
];

/// Waits until a primary has a quorum that can lose a member.
pub fn await_quorum(primary: &Server) -> Result<()> {
    crate::timed::until("the quorum is whole", || Ok(primary.info("quorum_margin").is_ok_and(|it| it == "1"))).map(drop)
}

impl Bench {
    fn shard(&self, launch: Launch, options: &[&str]) -> Result<Subject> {
        let primary = launch(self, &self.server_cpu, &[options, &["--repl-diskless-sync-delay", "0"]].concat())?;
        let (port, mut replicas) = (primary.port.to_string(), Vec::new());
        for _ in 0..2 {
            replicas.push(launch(self, &self.load_cpu, &[options, &["--replicaof", "127.0.0.1", &port]].concat())?);
        }
        replicas.iter().try_for_each(|it| it.wait_for_info("master_link_status", "up", POLL_PERIOD, || Ok(())))?;
        if options == QUORUM {
            await_quorum(&primary)?;
        }
        primary.fill(SET, self.options.keys.get())?;
        Ok(Subject::with_replicas(primary, replicas))
    }

    fn confirmed_rate(&self, subject: &Subject, confirmation: Confirmation) -> Result<f64> {
        let way = clap::ValueEnum::to_possible_value(&confirmation).context("it has no name")?;
        let (port, keys) = (subject.server.port.to_string(), self.options.keys.to_string());
        let mut load = pinned(&self.load_cpu, std::env::current_exe()?);
        let output = load.args(["confirm", "--port", &port, "--keys", &keys, "--by", way.get_name()]).output()?;
        ensure!(output.status.success(), "the load failed: {}", String::from_utf8_lossy(&output.stderr));
        Ok(String::from_utf8_lossy(&output.stdout).trim().parse()?)
    }

    pub fn durability(&self, row: &DurabilityRow) -> Result<()> {
        let launch: Launch = if let Other::Async(_) = row.other { Self::redshank_with } else { Self::valkey_with };
        let subjects = [self.shard(Self::redshank_with, QUORUM)?, self.shard(launch, &[])?];
        let mut rates = [const { Vec::new() }; 2];
        for turn in (0..self.options.rounds.get()).flat_map(|round| [round % 2, 1 - round % 2]) {
            let rate = match row.other {
                Other::Async(load) => self.turn(&subjects[turn], load, self.size(load).0, self.size(load).1)?.rate,
                Other::Valkey(theirs) => self.confirmed_rate(&subjects[turn], [Confirmation::Reply, theirs][turn])?,
            };
            rates[turn].push(rate / 1000.0);
            subjects[turn].let_replicas_catch_up()?;
        }
        let ratios = sorted(rates[0].iter().zip(&rates[1]).map(|(ours, theirs)| ours / theirs).collect());
        let ([ours, theirs], low, high) = (rates.map(median), ratios[0], ratios[ratios.len() - 1]);
        let target = row.target.map(|least| format!("{least} or more: {}", verdict(ours / theirs >= least)));
        let (name, target) = (row.name, target.unwrap_or_default());
        println!("| {name} | {ours:.0} | {theirs:.0} | {:.2} | {low:.2}-{high:.2} | {target} |", ours / theirs);
        Ok(())
    }
}

/// Has each connection write and learn that the write is safe, again and again, and prints how often that was in a second.
pub fn confirm(port: u16, keys: usize, confirmation: Confirmation) -> Result<()> {
    let (mut poll, mut events, wait) = (Poll::new()?, Events::with_capacity(256), encode("WAIT 1 0", 0..1));
    let set = || {
        let set = encode(SET, std::iter::once(fastrand::usize(..keys)));
        if confirmation == Confirmation::PipelinedWait { [set, wait.clone()].concat() } else { set }
    };
    let (mut clients, mut confirmed, mut buffer) = (Vec::new(), 0, [0; 256]);
    for number in 0..CONNECTIONS {
        let mut stream = std::net::TcpStream::connect((Ipv4Addr::LOCALHOST, port))?;
        stream.set_nodelay(true).and(stream.write_all(&set())).and(stream.set_nonblocking(true))?;
        poll.registry().register(clients.push_mut(TcpStream::from_std(stream)), Token(number), Interest::READABLE)?;
    }
    let started = Instant::now();
    while started.elapsed() < CONFIRMED_TURN {
        poll.poll(&mut events, Some(CONFIRMED_TURN))?;
        for event in &events {
            let client = &mut clients[event.token().0];
            let replies = match client.read(&mut buffer) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => continue,
                read => &buffer[..read?],
            };
            ensure!(!replies.is_empty() && !replies.contains(&b'-'), "SET failed: {}", replies.escape_ascii());
            if confirmation == Confirmation::Reply || replies.contains(&b':') {
                confirmed += 1;
                client.write_all(&set())?;
            } else if confirmation == Confirmation::Wait {
                client.write_all(&wait)?;
            }
        }
    }
    println!("{}", f64::from(confirmed) / started.elapsed().as_secs_f64());
    Ok(())
}

pub fn table(bench: &Bench) -> Result<usize> {
    let columns = "Quorum | Other | Ratio | Range";
    Ok(bench.table("Quorum, in thousands", columns, DURABILITY, |it| it.name, |row| bench.durability(row))?.len())
}
