//! The server's state for the admin thread, which must never be held up by the keyspace.

use std::{collections::BTreeMap, time::Duration};

use redshank_engine::State;
use redshank_store::memory;
use tokio::sync::Semaphore;

use crate::{node::Phase, server::Server};

/// The sections of INFO that need no part of the keyspace, and those that do.
const FREE: &[&[u8]] =
    &[b"server", b"clients", b"persistence", b"stats", b"replication", b"cpu", b"cluster", b"sentinel"];
const GATED: &[&[u8]] = &[b"memory", b"keyspace"];

const PATIENCE: Duration = Duration::from_secs(1);

/// However many ask while a script runs, one thread waits for the keyspace.
static WAITER: Semaphore = Semaphore::const_new(1);

/// Why clients should not be sent to it, if there is a reason.
pub fn unready(server: &Server) -> Option<&'static str> {
    match server.node.phase() {
        Phase::Loading => Some("loading"),
        Phase::Stopping => Some("stopping"),
        Phase::Serving => server.awaited(),
    }
}

/// The fields of INFO. What could not be measured is absent.
pub struct Reading {
    fields: BTreeMap<String, String>,
    has_keyspace: bool,
}

impl Reading {
    pub async fn take(server: &'static Server) -> Self {
        let gated = tokio::time::timeout(PATIENCE, read_gated(server)).await.ok().flatten();
        let gated = gated.filter(|_| server.sentinel.is_none());
        let has_keyspace = gated.is_some();
        let memory = || format!("used_memory:{}\nmaxmemory:{}", memory::used(), server.engine.settings().maxmemory);
        let text = server.engine.info_text(FREE) + &gated.unwrap_or_else(memory);
        let fields = text.lines().filter_map(|line| line.split_once(':'));
        Self { fields: fields.map(|(name, value)| (name.into(), value.into())).collect(), has_keyspace }
    }

    pub fn text(&self, field: &str) -> Option<&str> {
        self.fields.get(field).map(String::as_str)
    }

    pub fn number(&self, field: &str) -> Option<f64> {
        match self.text(field)? {
            "ok" | "up" => Some(1.0),
            "err" | "down" | "fail" => Some(0.0),
            digits => digits.parse().ok(),
        }
    }

    /// One count, such as `keys`, of each database that has keys.
    pub fn by_database(&self, count: &str) -> Option<BTreeMap<usize, u64>> {
        let entry = |(name, counts): (&String, &String)| {
            let db = name.strip_prefix("db")?.parse().ok()?;
            Some((db, part(counts, count)?.parse().ok()?))
        };
        self.has_keyspace.then(|| self.fields.iter().filter_map(entry).collect())
    }
}

/// One value of a field such as `keys=1,expires=0`.
pub fn part<'a>(field: &'a str, name: &str) -> Option<&'a str> {
    field.split(',').find_map(|pair| pair.strip_prefix(name)?.strip_prefix('='))
}

async fn read_gated(server: &'static Server) -> Option<String> {
    let is_busy = || server.engine.state().contains(State::BUSY);
    let turn = WAITER.acquire().await.ok().filter(|_| !is_busy())?;
    let read = move || {
        let _turn = turn;
        // With a busy script, INFO shows no databases, which would pass for an empty server.
        Some(server.engine.info_text(GATED)).filter(|_| !is_busy())
    };
    tokio::task::spawn_blocking(read).await.ok()?
}
