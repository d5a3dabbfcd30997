//! The server's state for the admin thread, which must never be held up by the keyspace.

use std::collections::BTreeMap;

use redshank_store::memory;

use crate::{node::Phase, server::Server};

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
    pub fn take(server: &Server) -> Self {
        let (mut text, has_keyspace) = (server.engine.info_text(&[]), server.sentinel.is_none());
        if !has_keyspace {
            text += &format!("used_memory:{}\nmaxmemory:{}", memory::used(), server.engine.settings().maxmemory);
        }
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
