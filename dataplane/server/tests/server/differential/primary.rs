//! An engine in this process, whose journal and snapshots a test can control.

use std::{sync::Arc, time::Duration};

use redshank_config::{Config, Exposure};
use redshank_engine::{Context, Endpoints, Engine, Flow, Origin, Session, WaitEnd};
use redshank_resp::{Batch, Limits, Parser, Reply};

use super::request::Request;
use crate::harness::{Value, encode};

pub struct Primary {
    pub engine: Engine,
    session: Session,
}

impl Primary {
    pub fn new() -> Self {
        let config = Config { stream_node_max_entries: 3, enable_debug_command: Exposure::Yes, ..Config::default() };
        let engine = Engine::new(config, None, 1, Arc::new(()), Vec::new()).unwrap();
        Self { session: engine.connect(0, Endpoints::default()).unwrap(), engine }
    }

    /// A context that holds the whole keyspace.
    pub fn context(&mut self) -> Context<'_> {
        let mut cx = Context::new(&self.engine, &mut self.session);
        assert!(cx.lock_everything());
        cx
    }

    /// Removes some of what has lapsed.
    pub fn upkeep(&self) {
        self.engine.upkeep(&mut self.engine.internal_session(Some(0), Origin::Server), Duration::ZERO);
    }

    /// Runs a log as a replica would, and fails the test if any of it fails.
    pub fn replay(&self, mut log: Vec<u8>) {
        let (mut session, mut batch, mut next) =
            (self.engine.internal_session(None, Origin::Replay), Batch::default(), 0);
        Parser::default().parse(&mut log, session.limits(&self.engine), usize::MAX, &mut batch).unwrap();
        while next < batch.len() {
            self.engine.run(&mut session, &batch, &log, &mut next, &mut Reply::default());
        }
        assert_eq!(session.failure.map(|error| error.to_string()), None);
    }

    /// A request that blocks times out at once.
    pub fn call(&mut self, request: &Request) -> Value {
        let (mut input, mut batch, mut out) = (encode([request]), Batch::default(), Reply::default());
        Parser::default()
            .parse(&mut input, Limits { max_bulk: 1 << 20, authenticated: true, inline: false }, 1, &mut batch)
            .unwrap();
        if let Flow::Blocked(wait) = self.engine.run(&mut self.session, &batch, &input, &mut 0, &mut out) {
            assert!(self.engine.end_wait(&mut self.session, &wait, WaitEnd::Timeout, &mut out));
        }
        Value::read(&mut out.as_bytes()).unwrap()
    }
}
