//! What a primary knows of one replica.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use redshank_config::Config;
use redshank_engine::{Address, Engine, Peer, journal::Reader};
use redshank_node::Offset;

use crate::quorum::Claim;

/// What a client has said of itself with REPLCONF.
#[derive(Clone, Default)]
pub struct Greeting {
    pub port: u16,
    pub host: Option<String>,
    /// Its id in the cluster.
    pub node_id: Option<String>,
    /// It can read an RDB whose length is not given first.
    pub reads_to_mark: bool,
    /// It understands that the history's id can change in a partial sync.
    pub follows_id_changes: bool,
    /// It wants the RDB and no stream, as a backup tool does.
    pub wants_only_rdb: bool,
    /// It wants no keys in that RDB, and perhaps not even the functions.
    pub filter: Option<Filter>,
    /// It has named a version of Valkey, which Redis never does.
    pub reads_valkey: bool,
    /// It came with SYNC, and so sends no acknowledgements.
    pub is_silent: bool,
    /// It has `durability quorum`, and this log.
    pub claim: Option<Claim>,
}

impl Greeting {
    pub fn is_redis_replica(&self) -> bool {
        !self.reads_valkey && !self.wants_only_rdb && !self.is_silent
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Filter {
    Functions,
    Nothing,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stage {
    AwaitingSnapshot,
    ReceivingSnapshot,
    Online,
}

#[derive(Clone)]
pub struct Place {
    pub stage: Stage,
    /// Its place in the stream, once it has one.
    pub reader: Option<Reader>,
    /// The offset that it has applied, and the one that its AOF has on disk.
    pub applied: Option<Offset>,
    pub synced: Option<Offset>,
    pub last_heard: Instant,
}

pub struct Replica {
    pub peer: Arc<Peer>,
    pub greeting: Greeting,
    pub place: Mutex<Place>,
}

impl Replica {
    pub fn new(peer: Arc<Peer>, greeting: Greeting) -> Self {
        let place = Place {
            stage: Stage::AwaitingSnapshot,
            reader: None,
            applied: None,
            synced: None,
            last_heard: Instant::now(),
        };
        Self { peer, greeting, place: Mutex::new(place) }
    }

    pub fn host(&self) -> String {
        match (&self.greeting.host, &self.peer.endpoints.remote) {
            (Some(announced), _) => announced.clone(),
            (None, Address::Tcp(address)) => address.ip().to_string(),
            (None, other) => other.to_string(),
        }
    }

    pub fn name(&self) -> String {
        format!("{}:{}", self.host(), self.greeting.port)
    }

    pub fn is_online(&self) -> bool {
        self.place.lock().stage == Stage::Online && !self.peer.is_killed()
    }

    pub fn set_stage(&self, stage: Stage) {
        let mut place = self.place.lock();
        (place.stage, place.last_heard) = (stage, Instant::now());
    }

    pub fn silence(&self) -> Duration {
        self.place.lock().last_heard.elapsed()
    }

    pub fn has_applied(&self, offset: Offset) -> bool {
        self.is_online() && self.place.lock().applied >= Some(offset)
    }

    /// Closes it if it has been silent for too long, or holds back too much of the stream.
    pub fn check_health(&self, engine: &Engine, config: &Config) {
        let end = engine.journal.end().stream;
        let behind = self.place.lock().reader.as_ref().map_or(0, |reader| reader.behind(end));
        // What the backlog covers would be kept anyway.
        self.peer.report_unsent(
            engine,
            &config.client_output_buffer_limit,
            if behind > config.repl_backlog_size { behind } else { 0 },
        );
        if self.is_online() && !self.greeting.is_silent && self.silence().as_secs() > config.repl_timeout {
            tracing::warn!("Disconnecting replica {}: it has been silent for repl-timeout", self.name());
            self.peer.kill();
        }
    }
}
