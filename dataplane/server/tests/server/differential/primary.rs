//! An engine in this process, whose journal and snapshots a test can control.

use std::sync::Arc;

use redshank_config::Config;
use redshank_engine::{Context, Endpoints, Engine, Flow, Session, WaitEnd};
use redshank_resp::{Batch, Limits, Parser, Reply};

use super::request::Request;
use crate::harness::{Value, encode};

pub struct Primary {
    pub engine: Engine,
    session: Session,
}

impl Primary {
    pub fn new() -> Self {
        let config = Config { stream_node_max_entries: 3, ..Config::default() };
        let engine = Engine::new(config, None, 1, Arc::new(()), Vec::new()).unwrap();
        Self { session: engine.connect(0, Endpoints::default()).unwrap(), engine }
    }

    /// A context that holds the whole keyspace.
    pub fn context(&mut self) -> Context<'_> {
        let mut cx = Context::new(&self.engine, &mut self.session);
        assert!(cx.lock_everything());
        cx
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
