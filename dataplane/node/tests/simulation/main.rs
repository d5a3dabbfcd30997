//! Real nodes and schedules inside model servers, whose threads take their steps in any order. A seed replays a run.
//!
//! `REDSHANK_SEEDS` sets how many seeds run, and `REDSHANK_SEED` runs one and prints its events.

mod exit;
mod links;
mod loads;
mod log;
mod members;
mod referee;
mod server;
mod snapshots;
mod world;

use std::{collections::BTreeMap, env};

use referee::{Fault, Sight, Violation};

fn number(variable: &str) -> Option<u64> {
    env::var(variable).ok().map(|text| text.parse().expect("a number"))
}

#[test]
fn copies_agree_promises_hold_and_shutdowns_end() {
    if let Some(seed) = number("REDSHANK_SEED") {
        return assert_eq!(world::run(seed, None, true).violation(), None);
    }
    let mut seen = BTreeMap::<Sight, u64>::new();
    for seed in 0..number("REDSHANK_SEEDS").unwrap_or(500) {
        let referee = world::run(seed, None, false);
        assert_eq!(referee.violation(), None, "with REDSHANK_SEED={seed}");
        referee.sights().into_iter().for_each(|(sight, count)| *seen.entry(sight).or_default() += count);
    }
    println!("{seen:#?}");
    let unseen: Vec<_> = Sight::ALL.iter().filter(|sight| !seen.contains_key(sight)).collect();
    assert!(unseen.is_empty(), "no run came to {unseen:?}");
}

fn assert_caught(fault: Fault, as_: Violation) {
    let caught = (0..2000).find(|seed| world::run(*seed, Some(fault), false).violation() == Some(as_));
    println!("{fault:?} is caught at seed {}", caught.expect("no seed catches it"));
}

#[test]
fn it_catches_a_loader_that_outlives_its_link() {
    assert_caught(Fault::StaleLoaderGoesOn, Violation::CopiesDiffer);
}

#[test]
fn it_catches_a_killed_link_that_applies_a_write_and_does_not_count_it() {
    assert_caught(Fault::KilledLinkSkipsOffset, Violation::CopiesDiffer);
}

#[test]
fn it_catches_a_save_during_a_load() {
    assert_caught(Fault::SaveIgnoresLoad, Violation::HalfLoadedDataRead);
}

#[test]
fn it_catches_a_reply_before_the_log_has_a_base() {
    assert_caught(Fault::ReplyBeforeBase, Violation::PromiseBroken);
}

#[test]
fn it_catches_a_reader_that_holds_up_a_shutdown() {
    assert_caught(Fault::ReaderSetsPace, Violation::ShutdownHangs);
}
