//! How long writes stop when sentinels replace a primary: one that has frozen, and one that hands over.

use std::fs;
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use redis::Connection;
use tempfile::TempDir;

use crate::durability::QUORUM;
use crate::server::Server;
use crate::timed::{POLL_PERIOD, Start, TimedRow, await_any_quorum, freeze, until};

pub const SENTINEL: [TimedRow; 4] = [
    TimedRow {
        name: "Sentinel: writes resume after a primary freezes",
        measure: failover,
        own_options: &[],
        limit: Some(1.4),
    },
    TimedRow {
        name: "Sentinel: longest pause in a switchover",
        measure: switchover,
        own_options: &[],
        limit: Some(0.1),
    },
    TimedRow {
        name: "Sentinel with a quorum: writes resume",
        measure: failover,
        own_options: QUORUM,
        limit: Some(1.5),
    },
    TimedRow {
        name: "Sentinel with a quorum: longest pause in a switchover",
        measure: switchover,
        own_options: QUORUM,
        limit: None,
    },
];

/// A primary, two replicas and three sentinels, with `down-after-milliseconds 1000`.
struct Group {
    servers: Vec<Server>,
    sentinels: Vec<Server>,
    _files: TempDir,
}

impl Group {
    fn form(start: Start) -> Result<Self> {
        let mut servers = vec![start(0, &["--repl-diskless-sync-delay", "0"])?];
        let (port, files, mut sentinels) = (servers[0].port.to_string(), TempDir::new()?, Vec::new());
        for number in 1..3 {
            servers.push(start(number, &["--replicaof", "127.0.0.1", &port])?);
        }
        servers[1..].iter().try_for_each(|it| it.wait_for_info("master_link_status", "up", POLL_PERIOD, || Ok(())))?;
        await_any_quorum(&servers[0])?;
        for number in 0..3 {
            let file = files.path().join(number.to_string());
            fs::write(
                &file,
                format!("sentinel monitor m 127.0.0.1 {port} 2\nsentinel down-after-milliseconds m 1000\n"),
            )?;
            sentinels.push(start(number, &[&file.to_string_lossy(), "--sentinel"])?);
        }
        for sentinel in &sentinels {
            until("the group has formed", || Ok(sentinel.info("master0")?.ends_with("slaves=2,sentinels=3")))?;
        }
        servers[0].ask(&["SET", "count", "0"])?;
        Ok(Self { servers, sentinels, _files: files })
    }

    fn named_by(&self, sentinel: &mut Connection) -> Result<&Server> {
        let (_, port): (String, u16) = redis::cmd("SENTINEL").arg(&["GET-MASTER-ADDR-BY-NAME", "m"]).query(sentinel)?;
        self.servers.iter().find(|server| server.port == port).ok_or(anyhow::anyhow!("no server has port {port}"))
    }
}

fn increment(connection: &mut Connection) -> Option<u64> {
    redis::cmd("INCR").arg("count").query(connection).ok()
}

/// From SIGSTOP to the first write on the server that one of the sentinels names.
fn failover(start: Start, _: usize) -> Result<f64> {
    let group = Group::form(start)?;
    let mut sentinel = group.sentinels[0].connect()?;
    freeze(&group.servers[0])?;
    until("a write is taken", || {
        let primary = group.named_by(&mut sentinel)?;
        Ok(primary.port != group.servers[0].port && increment(&mut primary.connect()?).is_some())
    })
}

/// The longest time between two acknowledged writes of a client that asks a sentinel again after any error.
fn switchover(start: Start, _: usize) -> Result<f64> {
    let group = Group::form(start)?;
    let (mut sentinel, mut primary) = (group.sentinels[0].connect()?, &group.servers[0]);
    sleep(Duration::from_millis(fastrand::u64(1000..2000)));
    let (mut writer, mut count, mut longest) = (primary.connect()?, 0, Duration::ZERO);
    group.sentinels[1].ask(&["SENTINEL", "FAILOVER", "m", "COORDINATED"])?;
    let (started, mut acknowledged_at, mut on_successor) = (Instant::now(), Instant::now(), 0);
    while on_successor < 1000 {
        ensure!(started.elapsed() < Duration::from_secs(30), "the switchover did not end");
        let Some(next) = increment(&mut writer) else {
            sleep(POLL_PERIOD);
            primary = group.named_by(&mut sentinel)?;
            writer = primary.connect()?;
            continue;
        };
        ensure!(next > count, "an acknowledged write was lost: the count went from {count} to {next}");
        (count, longest, acknowledged_at) = (next, longest.max(acknowledged_at.elapsed()), Instant::now());
        on_successor += usize::from(primary.port != group.servers[0].port);
    }
    Ok(longest.as_secs_f64())
}
