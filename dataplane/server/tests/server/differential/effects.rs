//! What the engine logs rebuilds its data on another server, whatever that server's settings.

use std::sync::Arc;

use redshank_config::Config;
use redshank_engine::{Context, Endpoints, Engine, Flow, Session, WaitEnd};
use redshank_resp::{Batch, Limits, Parser, Reply};

use super::{Findings, REQUESTS_IN_ROUND, contents, generator::Generator, request::Request, seeds};
use crate::harness::{Program, Server, Value, encode, redshank};

/// An engine in this process, with its journal on.
struct Primary {
    engine: Engine,
    session: Session,
}

impl Primary {
    fn new() -> Self {
        let config = Config { stream_node_max_entries: 3, ..Config::default() };
        let engine = Engine::new(config, None, 1, Arc::new(()), Vec::new()).unwrap();
        let mut session = engine.connect(0, Endpoints::default()).unwrap();
        let mut cx = Context::new(&engine, &mut session);
        assert!(cx.lock_everything());
        cx.set_logging(true);
        drop(cx);
        Self { engine, session }
    }

    /// A request that blocks times out at once.
    fn call(&mut self, request: &Request) -> Value {
        let (mut input, mut batch, mut out) = (encode([request]), Batch::default(), Reply::default());
        Parser::default().parse(&mut input, Limits { max_bulk: 1 << 20, authenticated: true }, 1, &mut batch).unwrap();
        if let Flow::Blocked(wait) = self.engine.run(&mut self.session, &batch, &input, &mut 0, &mut out) {
            assert!(self.engine.end_wait(&mut self.session, &wait, WaitEnd::Timeout, &mut out));
        }
        Value::read(&mut out.as_bytes()).unwrap()
    }
}

fn replay_on(server: &Server) {
    let (mut client, mut findings) = (server.client(), Findings::default());
    for seed in seeds(5) {
        let (mut primary, mut generator, mut log) = (Primary::new(), Generator::new(seed).with_chance(), Vec::new());
        let reader = primary.engine.journal.reader_at_end();
        let history: Vec<Request> = (0..REQUESTS_IN_ROUND).map(|_| generator.request()).collect();
        history.iter().for_each(|request| drop(primary.call(request)));
        primary.engine.journal.read(&reader, usize::MAX, &mut log);
        client.run("flushall");
        client.send_raw(&log);
        let mut unread = &log[..];
        while let Ok(effect) = Value::read(&mut unread) {
            let reply = client.read();
            assert!(!reply.to_string().contains("-ERR"), "seed {seed}: {effect:?} gives {reply:?}");
        }
        if let Err(difference) = contents::compare_all(&mut |request| [primary.call(request), client.call(&request.0)])
        {
            findings.add(seed, &difference, &history);
        }
    }
    findings.assert_none();
}

#[test]
fn the_log_rebuilds_the_data_on_redshank() {
    replay_on(&redshank(&[]));
}

#[test]
fn the_log_rebuilds_the_data_on_valkey() {
    Program::valkey().inspect(|valkey| replay_on(&valkey.start(&[])));
}
