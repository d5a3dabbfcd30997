//! Several workers against one. The engine is driven in this process, since sockets and their load would need more cores.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};
use redshank_config::{Config, EvictionPolicy};
use redshank_engine::{Context, Endpoints, Engine, Origin, Replayer, Session, State, journal::Audience};
use redshank_resp::{Batch, Parser, Reply};
use redshank_store::memory;

use crate::rows::{GET, LIMIT, SET};
use crate::server::encode;
use crate::{Bench, median, verdict};

/// Many short turns, so that a change in the speed of a shared machine meets all alike.
const TURN: Duration = Duration::from_millis(150);
const TURNS_IN_ROUND: usize = 4;
const PIPELINE: usize = 16;
/// What a replica that is behind takes from its socket at a time.
const READ_SIZE: usize = 1 << 20;
/// Each engine of a row has all the keys, so no more than this many are run apart.
const MOST_APART: usize = 4;

const OURS: &str = "the requests are ours";
const UNDECLARED: &str = "EVAL return\tredis.call('INCR',ARGV[1]) 0 __rand_int__";

#[derive(Clone, Copy, PartialEq)]
enum Setting {
    Plain,
    Logged,
    /// The memory holds half of the keys that are written.
    Evicting,
    /// One thread hands the engine a primary's stream.
    Replica,
}

struct Row {
    name: &'static str,
    fill: &'static str,
    command: &'static str,
    setting: Setting,
    /// For two workers.
    target: Option<f64>,
}

const fn row(name: &'static str, fill: &'static str, command: &'static str, setting: Setting) -> Row {
    Row { name, fill, command, setting, target: Some(1.7) }
}

const ROWS: &[Row] = &[
    row("Workers: GET", SET, GET, Setting::Plain),
    row("Workers: SET", SET, SET, Setting::Plain),
    row("Workers: SET with the log on", SET, SET, Setting::Logged),
    row("Workers: SET while evicting", SET, SET, Setting::Evicting),
    row("Workers: EVAL on different keys", LIMIT, LIMIT, Setting::Plain),
    row("Workers: a replica's apply", SET, SET, Setting::Replica),
    Row { target: Some(1.5), ..row("Workers: GET of one hot key", "SET hot VALUE", "GET hot", Setting::Plain) },
    Row { target: None, ..row("Workers: INCR of one hot key", SET, "INCR hot", Setting::Plain) },
    Row { target: None, ..row("Workers: EVAL on undeclared keys", UNDECLARED, UNDECLARED, Setting::Plain) },
];

/// A connection's or a link's requests, and how far it has come in them.
struct Source {
    input: Vec<u8>,
    /// Of each request.
    length: usize,
    start: usize,
}

impl Source {
    fn new(command: &str, numbers: impl Iterator<Item = usize>) -> Self {
        Self { input: encode(command, numbers), length: encode(command, 0..1).len(), start: 0 }
    }

    /// Runs the requests round and round until the deadline, or just once, and counts them.
    fn drive(&mut self, engine: &Engine, mut session: Session, deadline: Option<Instant>) -> usize {
        let (mut batch, mut replies, mut replayer) = (Batch::default(), Reply::default(), Replayer::default());
        let (is_link, mut count) = (session.origin == Origin::Replay, 0);
        while deadline.map_or(self.start < self.input.len(), |deadline| Instant::now() < deadline) {
            self.start %= self.input.len();
            let end = self.input.len().min(self.start + READ_SIZE);
            let input = &mut self.input[self.start..end];
            if is_link {
                // All the requests are of one length, so a read can end between two.
                let whole = input.len() / self.length * self.length;
                self.start += replayer.run_input(engine, &mut session, &mut input[..whole], || ()).expect(OURS);
                count += whole / self.length;
                continue;
            }
            Parser::default().parse(input, session.limits(engine), PIPELINE, &mut batch).expect(OURS);
            let mut next = 0;
            while next < batch.len() {
                engine.run(&mut session, &batch, input, &mut next, &mut replies);
            }
            assert!(!replies.as_bytes().starts_with(b"-"), "{}", replies.as_bytes().escape_ascii());
            replies.truncate(0);
            (self.start, count) = (self.start + batch.consumed(), count + batch.len());
        }
        engine.disconnect(&mut session);
        memory::settle();
        count
    }
}

fn start(row: &Row, workers: usize, keys: usize) -> Result<Engine> {
    let engine = Engine::new(Config::default(), None, workers, Arc::new(()), Vec::new()).map_err(|it| anyhow!(it))?;
    let mut fill = Source::new(row.fill, 0..keys);
    fill.drive(&engine, engine.internal_session(Some(0), Origin::Client), None);
    engine.journal.set_retention(&engine.settings());
    let mut session = engine.internal_session(None, Origin::Server);
    let mut cx = Context::new(&engine, &mut session);
    cx.lock_everything();
    cx.set_logging(Audience::REPLICAS, matches!(row.setting, Setting::Logged | Setting::Replica));
    engine.set_state(State::REPLICA, row.setting == Setting::Replica);
    drop(cx);
    Ok(engine)
}

/// Thousands of requests a second, with each of these workers of these engines on a thread.
fn rate(row: &Row, team: &[(&Engine, usize)], sources: &mut [Source]) -> f64 {
    let deadline = Some(Instant::now() + TURN);
    let count: usize = std::thread::scope(|scope| {
        let start = |(&(engine, worker), source): (_, _)| {
            let (engine, source): (&Engine, &mut Source) = (engine, source);
            let session = match row.setting {
                Setting::Replica => engine.connect_primary(Endpoints::default()),
                _ => engine.internal_session(Some(worker), Origin::Client),
            };
            scope.spawn(move || source.drive(engine, session, deadline))
        };
        let threads: Vec<_> = team.iter().zip(sources).map(start).collect();
        threads.into_iter().map(|thread| thread.join().expect("a worker failed")).sum()
    });
    count as f64 / TURN.as_secs_f64() / 1000.0
}

impl Bench {
    fn scaling(&self, row: &Row, workers: usize) -> Result<()> {
        let (keys, apart) = (self.options.keys.get(), if workers <= MOST_APART { workers } else { 1 });
        let (shared, lone) = (start(row, workers, keys)?, (0..apart).map(|_| start(row, 1, keys)));
        let lone = lone.collect::<Result<Vec<_>>>()?;
        let (range, requests) = (keys * if row.setting == Setting::Evicting { 2 } else { 1 }, 2 * keys / workers);
        // With no more keys than the memory holds, the writes would soon stop evicting.
        let numbers = || (0..requests * range / keys).map(|_| fastrand::usize(..range));
        let mut sources = Vec::from_iter((0..workers).map(|_| Source::new(row.command, numbers())));
        if row.setting == Setting::Evicting {
            let mut config = Config::default();
            (config.maxmemory, config.maxmemory_policy) = (memory::used() as u64, EvictionPolicy::AllkeysLru);
            lone.iter().chain([&shared]).for_each(|engine| engine.replace_settings(config.clone()));
        }
        let threads = if row.setting == Setting::Replica { 1 } else { workers };
        // The last shares nothing, and so shows what the machine allows.
        let teams: [Vec<_>; 3] = [
            vec![(&lone[0], 0)],
            (0..threads).map(|worker| (&shared, worker)).collect(),
            lone.iter().map(|engine| (engine, 0)).collect(),
        ];
        let rounds = (0..self.options.rounds.get() * TURNS_IN_ROUND).map(|round| {
            let mut rates = [0.0; 3];
            (round..round + 3).for_each(|turn| rates[turn % 3] = rate(row, &teams[turn % 3], &mut sources));
            rates
        });
        let rounds = Vec::from_iter(rounds);
        let middle = |figure: fn(&[f64; 3]) -> f64| median(rounds.iter().map(figure).collect());
        let (many, one, ratio) = (middle(|it| it[1]), middle(|it| it[0]), middle(|it| it[1] / it[0]));
        let allowed = if apart > 1 { format!("{:.2}", middle(|it| it[2] / it[0])) } else { String::new() };
        let target = row.target.filter(|_| workers == 2).map(|it| format!("{it} or more: {}", verdict(ratio >= it)));
        let target = target.unwrap_or_default();
        println!("| {} | {workers} | {many:.0} | {one:.0} | {ratio:.2} | {allowed} | {target} |", row.name);
        Ok(())
    }
}

/// Each row is measured with 2, 4, 8 and so on workers, and with one for each CPU.
pub fn table(bench: &Bench) -> Result<usize> {
    let cpus = std::thread::available_parallelism()?.get().max(2);
    let counts = Vec::from_iter((1..).map(|power| 1 << power).take_while(|&count| count < cpus).chain([cpus]));
    let measure = |row: &Row| counts.iter().try_for_each(|&workers| bench.scaling(row, workers));
    let columns = "Workers | Together | One | Ratio | As many engines";
    Ok(bench.table("Thousand requests a second", columns, ROWS, |it| it.name, measure)?.len())
}
