//! The commands that only Redis 8 has, compared with it family by family.

mod arrays;
mod options;
mod streams;

use super::{Findings, generator::Generator, pair::Pair, request::Request, run_round, seeds, vocabulary::Argument};
use crate::harness::{Program, Value, redshank};

/// Forms are in the notation of [`super::grammar`], each with how often it is drawn.
pub struct Family {
    pub forms: &'static [(usize, &'static str)],
    /// Older commands that make data to work on. They are sent undamaged, as their errors follow Valkey.
    pub builders: &'static [(usize, &'static str)],
    /// Further classes of the vocabulary, each a choice of words.
    pub choices: &'static [(&'static str, &'static str)],
    /// Whether a request could wait for ever, or two correct servers could answer it differently.
    pub is_excluded: fn(&Request, &[Argument]) -> bool,
    /// Whether two different replies, ours and Redis's, are both right.
    pub agree: fn(&Request, &Value, &Value) -> bool,
}

pub const FAMILIES: [&Family; 3] = [&options::FAMILY, &streams::FAMILY, &arrays::FAMILY];

/// Runs the family in both protocols: RESP2 on one thread, and RESP3 on four with the further `options`.
fn compare_with_redis(test: u64, family: &'static Family, options: &str) {
    let Some(redis) = Program::redis_8() else { return };
    for (protocol, threads, options) in [(2, "1", ""), (3, "4", options)] {
        let options: Vec<&str> =
            "--hz 500 --notify-keyspace-events EAn".split(' ').chain(options.split_whitespace()).collect();
        let servers = [redshank(&[&options[..], &["--threads", threads]].concat()), redis.start(&options)];
        let (mut pair, mut findings) = (Pair::new(&servers, protocol), Findings::default());
        for seed in seeds(test + u64::from(protocol)) {
            if let Err(difference) = run_round(&mut pair, Generator::of_family(seed, family)) {
                findings.add(seed, &difference, &pair.history);
            }
        }
        findings.assert_none();
    }
}
