//! Sends the same seeded requests to Redshank and Valkey or Redis 8, and compares replies, keyspace events and data.
//!
//! `REDSHANK_ROUNDS` sets how many rounds each test runs, and `REDSHANK_SEED` the first seed. A round starts from empty
//! servers, so its seed alone repeats it.

mod catalog;
mod contents;
mod effects;
mod exclusions;
mod generator;
mod grammar;
mod interop;
mod leeway;
mod pair;
mod primary;
mod redis_8;
mod replays;
mod request;
mod retained;
mod snapshots;
mod vocabulary;

use std::{collections::BTreeMap, ops::Range};

use contents::Difference;
pub use contents::compare_all;
pub use generator::Generator;
use pair::{Pair, Way};
pub use request::Request;

use crate::harness::{Program, redshank};

const REQUESTS_IN_ROUND: usize = 600;

/// Values leave their compact encodings after a few elements.
const SMALL_THRESHOLDS: &str = "--hash-max-listpack-entries 3 --set-max-intset-entries 4 --set-max-listpack-entries 3 \
    --zset-max-listpack-entries 3 --list-max-listpack-size 2 --stream-node-max-entries 3 --hll-sparse-max-bytes 80";

/// Each test has seeds of its own.
fn seeds(test: u64) -> Range<u64> {
    let number = |name| std::env::var(name).ok().map(|text| text.parse::<u64>().expect("a number"));
    let first = number("REDSHANK_SEED").unwrap_or(test * 1_000_000);
    first..first + number("REDSHANK_ROUNDS").unwrap_or(40)
}

/// The first difference for each command.
#[derive(Default)]
struct Findings(BTreeMap<String, String>);

impl Findings {
    fn add(&mut self, seed: u64, difference: &Difference, history: &[Request]) {
        let Difference { request, replies } = difference;
        let [ours, theirs] = replies.each_ref().map(|reply| format!("{reply:?}"));
        let is_key = |word: &&Vec<u8>| matches!(word[..], [b'a'..=b'z', b'1'..=b'3']);
        let keys: Vec<_> = request.0.iter().filter(is_key).collect();
        let related =
            history.iter().rev().filter(|earlier| keys.is_empty() || keys.iter().any(|key| earlier.0.contains(key)));
        let before: String = related.take(6).map(|earlier| format!("\n    after {earlier:?}")).collect();
        let text = format!("seed {seed}: {request:?}\n    ours:   {ours}\n    theirs: {theirs}{before}\n");
        self.0.entry(request.word(0)).or_insert(text);
    }

    fn assert_none(self) {
        assert!(self.0.is_empty(), "\n{}", self.0.into_values().collect::<String>());
    }
}

fn run_round(pair: &mut Pair, mut generator: Generator) -> Result<(), Box<Difference>> {
    pair.empty();
    while pair.history.len() < REQUESTS_IN_ROUND {
        let way = [Way::Alone, Way::Pipelined, Way::InTransaction, Way::FromScript][generator.rng.usize(..4)];
        pair.run(way, (0..generator.rng.usize(1..7)).map(|_| generator.request()).collect())?;
    }
    pair.compare_contents()
}

fn compare_with_valkey(test: u64, protocol: u8, threads: &str, options: &str) {
    let Some(valkey) = Program::valkey() else { return };
    // Valkey notices timeouts only on a tick.
    let options: Vec<&str> =
        "--hz 500 --notify-keyspace-events EAn".split(' ').chain(options.split_whitespace()).collect();
    let servers = [redshank(&[&options[..], &["--threads", threads]].concat()), valkey.start(&options)];
    let (mut pair, mut findings) = (Pair::new(&servers, protocol), Findings::default());
    for seed in seeds(test) {
        if let Err(difference) = run_round(&mut pair, Generator::new(seed))
            && !pair.is_moot(&difference)
        {
            findings.add(seed, &difference, &pair.history);
        }
    }
    findings.assert_none();
}

#[test]
fn resp2_on_one_thread() {
    compare_with_valkey(1, 2, "1", "");
}

#[test]
fn resp3_on_four_threads() {
    compare_with_valkey(2, 3, "4", "");
}

#[test]
fn resp2_on_four_threads_with_large_encodings() {
    compare_with_valkey(3, 2, "4", SMALL_THRESHOLDS);
}

#[test]
fn resp3_on_one_thread_with_large_encodings() {
    compare_with_valkey(4, 3, "1", SMALL_THRESHOLDS);
}

#[test]
fn every_command_is_drawn_or_left_out_for_a_reason() {
    let mut drawn = std::collections::BTreeSet::new();
    for seed in 0..20 {
        let mut generator = Generator::new(seed).with_redis_8();
        for request in (0..3000).map(|_| generator.request()) {
            drawn.extend([request.word(0), format!("{}|{}", request.word(0), request.word(1))]);
        }
    }
    let left_out: Vec<&str> = catalog::LEFT_OUT.iter().flat_map(|(names, _reason)| names.split_whitespace()).collect();
    let is_left_out = |name: &str| left_out.contains(&name) || left_out.contains(&name.split('|').next().unwrap());
    let names = redshank(&[]).run("command list");
    let names = names.items().iter().map(ToString::to_string);
    assert_eq!(names.filter(|name| !drawn.contains(name) && !is_left_out(name)).collect::<Vec<_>>(), [""; 0]);
}
