//! Two workers against one. The engine is driven in this process, since sockets and their load would need more cores.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};
use redshank_config::Config;
use redshank_engine::{Context, Engine, Origin, journal::Audience};
use redshank_resp::{Batch, Parser, Reply};

use crate::rows::{GET, LIMIT, SET};
use crate::server::encode;
use crate::{Bench, median, verdict};

/// Many short turns, so that a change in the speed of a shared machine meets all alike.
const TURN: Duration = Duration::from_millis(300);
const TURNS_IN_ROUND: usize = 3;
const PIPELINE: usize = 16;

pub struct ScalingRow {
    pub name: &'static str,
    fill: &'static str,
    command: &'static str,
    is_logged: bool,
    target: f64,
}

pub const SCALING: &[ScalingRow] = &[
    ScalingRow { name: "Two workers: GET", fill: SET, command: GET, is_logged: false, target: 1.7 },
    ScalingRow { name: "Two workers: SET", fill: SET, command: SET, is_logged: false, target: 1.7 },
    ScalingRow { name: "Two workers: SET with the log on", fill: SET, command: SET, is_logged: true, target: 1.7 },
    ScalingRow {
        name: "Two workers: INCR of one hot key",
        fill: SET,
        command: "INCR hot",
        is_logged: false,
        target: 0.8,
    },
    ScalingRow { name: "Two workers: EVAL", fill: LIMIT, command: LIMIT, is_logged: false, target: 0.8 },
];

/// Runs the requests as a connection would, round and round until the deadline or just once, and counts them.
fn drive(engine: &Engine, worker: usize, input: &mut [u8], deadline: Option<Instant>) -> usize {
    let mut session = engine.internal_session(Some(worker), Origin::Client);
    let (mut parser, mut batch, mut replies) = (Parser::default(), Batch::default(), Reply::default());
    let (mut start, mut count) = (0, 0);
    while deadline.map_or(start < input.len(), |deadline| Instant::now() < deadline) {
        start %= input.len();
        parser.parse(&mut input[start..], session.limits(engine), PIPELINE, &mut batch).expect("the requests are ours");
        let mut next = 0;
        while next < batch.len() {
            engine.run(&mut session, &batch, &input[start..], &mut next, &mut replies);
        }
        assert!(!replies.as_bytes().starts_with(b"-"), "{}", replies.as_bytes().escape_ascii());
        replies.truncate(0);
        (start, count) = (start + batch.consumed(), count + batch.len());
    }
    count
}

impl Bench {
    pub fn scaling(&self, row: &ScalingRow) -> Result<()> {
        let keys = self.options.keys.get();
        let start = |workers| -> Result<Engine> {
            let engine =
                Engine::new(Config::default(), None, workers, Arc::new(()), Vec::new()).map_err(|it| anyhow!(it))?;
            drive(&engine, 0, &mut encode(row.fill, 0..keys), None);
            engine.journal.set_retention(&engine.settings());
            let mut session = engine.internal_session(None, Origin::Server);
            let mut cx = Context::new(&engine, &mut session);
            cx.lock_everything();
            cx.set_logging(Audience::REPLICAS, row.is_logged);
            drop(cx);
            Ok(engine)
        };
        let (one, other, two) = (start(1)?, start(1)?, start(2)?);
        // The last pair shares nothing, and so shows what the machine allows.
        let teams: [&[(&Engine, usize)]; 3] = [&[(&one, 0)], &[(&two, 0), (&two, 1)], &[(&one, 0), (&other, 0)]];
        let mut inputs = [(); 2].map(|()| encode(row.command, (0..keys).map(|_| fastrand::usize(..keys))));
        let mut rates = [const { Vec::new() }; 3];
        for turn in
            (0..self.options.rounds.get() * TURNS_IN_ROUND).flat_map(|round| (round..round + 3).map(|it| it % 3))
        {
            let deadline = Some(Instant::now() + TURN);
            let count: usize = std::thread::scope(|scope| {
                let threads: Vec<_> = (teams[turn].iter().zip(&mut inputs))
                    .map(|(&(engine, worker), input)| scope.spawn(move || drive(engine, worker, input, deadline)))
                    .collect();
                threads.into_iter().map(|thread| thread.join().expect("a worker failed")).sum()
            });
            rates[turn].push(count as f64 / TURN.as_secs_f64() / 1000.0);
        }
        let [one, two, apart] = rates.map(median);
        let (ratio, target) = (two / one, row.target);
        let verdict = verdict(ratio >= target);
        println!(
            "| {} | {two:.0} | {one:.0} | {ratio:.2} | {:.2} | {target} or more: {verdict} |",
            row.name,
            apart / one
        );
        Ok(())
    }
}

pub fn table(bench: &Bench) -> Result<usize> {
    let columns = "Two | One | Ratio | Two engines";
    Ok(bench.table("Thousand requests a second", columns, SCALING, |it| it.name, |row| bench.scaling(row))?.len())
}
