//! Real processes under random writes and random administration end with one digest, also from their AOFs.
//!
//! A seed makes one deployment and runs some rounds on it. A round upsets the nodes under writes, brings them all back,
//! and compares their data. The seed fixes what is drawn but not the timing, so a failure can take several runs to repeat.
//!
//! `REDSHANK_SEED` sets the first seed. With `REDSHANK_CHAOS_SECONDS`, new seeds are run for that long.

mod agreement;
mod clustered;
mod nodes;
mod replicated;
mod upsets;
mod writers;

use std::{
    env,
    panic::{AssertUnwindSafe, catch_unwind},
    path::Path,
    time::{Duration, Instant, SystemTime},
};

use fastrand::Rng;
use nodes::Nodes;

use crate::harness::Server;

const ROUNDS: usize = 3;
/// A long run goes on after a failure, until this many seeds have failed.
const MAX_FAILURES: usize = 5;

/// The indexes of nodes that must have the same data. The first is their primary.
type Copies = Vec<usize>;

/// What differs between the topologies.
trait Scenario {
    const NAME: &str;

    /// Running servers that all have these options.
    fn start(options: &[&str]) -> Vec<Server>;

    /// Takes one random step that changes roles or slots.
    fn rearrange(nodes: &mut Nodes, rng: &mut Rng);

    /// The further options of a node that starts again.
    fn options_at_restart(nodes: &Nodes, at: usize, rng: &mut Rng) -> String;

    /// Gives the copies if the nodes, which all run, are in order. Otherwise it says what is not, and does no more
    /// about that than an administrator would have to, since a needless full sync would hide a difference.
    fn settle(nodes: &mut Nodes) -> Result<Vec<Copies>, String>;
}

fn run_round<S: Scenario>(nodes: &mut Nodes, round: usize, rng: &mut Rng) {
    nodes.note(format!("round {round} begins"));
    let written = writers::during(&nodes.ports(), rng.fork(), |progress| {
        for _ in 0..rng.usize(4..12) {
            progress.let_write(rng.u64(..4) << rng.u32(..6));
            match rng.u8(..10) {
                ..3 => S::rearrange(nodes, rng),
                3..8 => upsets::send_command(nodes, rng),
                _ => upsets::stop_or_resume::<S>(nodes, rng),
            }
        }
        (0..nodes.count()).for_each(|at| upsets::resume::<S>(nodes, at, rng));
        nodes.await_replies();
    });
    nodes.note(format!("the writers have stopped after {written} batches"));
    agreement::verify::<S>(nodes, round);
}

/// On a failure, tells the story and keeps the nodes' folders.
fn holds_for<S: Scenario>(seed: u64) -> bool {
    let mut rng = Rng::with_seed(seed);
    let options = upsets::first_options(&mut rng);
    let mut nodes = Nodes::new(S::start(&options));
    nodes.note(format!("all start with {options:?}"));
    let rounds = || (0..ROUNDS).for_each(|round| run_round::<S>(&mut nodes, round, &mut rng));
    let Err(panic) = catch_unwind(AssertUnwindSafe(rounds)) else { return true };
    let folder = Path::new(env!("CARGO_TARGET_TMPDIR")).join(format!("chaos-{}-{seed}", S::NAME));
    eprintln!("REDSHANK_SEED={seed} has failed. Its files are in {}.\n{}", folder.display(), nodes.report());
    nodes.note(panic.downcast_ref::<String>().cloned().unwrap_or_default());
    nodes.keep_files(&folder);
    false
}

fn run<S: Scenario>() {
    let number = |name| env::var(name).ok().map(|text| text.parse::<u64>().expect("a number"));
    let length = number("REDSHANK_CHAOS_SECONDS").map(Duration::from_secs);
    let fresh_seed = || SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs() * 1000;
    let first = number("REDSHANK_SEED").unwrap_or_else(|| if length.is_some() { fresh_seed() } else { 1 });
    let (start, mut seed, mut failed) = (Instant::now(), first, Vec::new());
    while seed == first || (start.elapsed() < length.unwrap_or_default() && failed.len() < MAX_FAILURES) {
        if !holds_for::<S>(seed) {
            failed.push(seed);
        }
        seed += 1;
    }
    println!("{}: {} seeds from {first} on, in {:.0?}", S::NAME, seed - first, start.elapsed());
    assert!(failed.is_empty(), "these seeds have failed: {failed:?}");
}

#[test]
fn a_primary_its_replicas_and_their_logs_end_with_one_digest() {
    run::<replicated::Replicated>();
}

#[test]
fn the_copies_of_each_shard_and_their_logs_end_with_one_digest() {
    run::<clustered::Clustered>();
}
