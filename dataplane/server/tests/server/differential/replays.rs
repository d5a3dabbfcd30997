//! The log of a round in which keys and fields lapse: a replay gives the same data, and each effect can follow its slot.

use std::collections::BTreeSet;

use redshank_engine::{command::Flags, journal::Audience};
use redshank_resp::OwnedRequest;

use super::{REQUESTS_IN_ROUND, generator::Generator, primary::Primary, request::Request, seeds};
use crate::harness::Value;

struct Round {
    primary: Primary,
    /// Each request, with what it logged.
    history: Vec<(Request, Vec<u8>)>,
}

impl Round {
    fn run(seed: u64) -> Self {
        let (mut primary, mut generator) = (Primary::new(), Generator::new(seed).with_lapses());
        primary.context().set_logging(Audience::REPLICAS, true);
        let (reader, mut history) = (primary.engine.journal.reader_at_end(), Vec::new());
        for _ in 0..REQUESTS_IN_ROUND {
            let request = match generator.rng.u8(..100) {
                0 => restoring(&mut primary, &mut generator),
                _ => generator.request(),
            };
            if generator.rng.u8(..100) == 0 {
                primary.upkeep();
            }
            primary.call(&request);
            let mut log = Vec::new();
            primary.engine.journal.read(&reader, usize::MAX, &mut log);
            history.push((request, log));
        }
        Self { primary, history }
    }
}

/// A request that restores a hash, perhaps with fields that have lapsed, under another key.
fn restoring(primary: &mut Primary, generator: &mut Generator) -> Request {
    let Value::Bytes(_, payload) = primary.call(&Request::of("dump h1")) else { return Request::of("ping") };
    let name = ["restore", "restore-asking"][generator.rng.usize(..2)];
    let (lifetime, options) = [("0", "replace"), ("2", "replace"), ("2", "replace absttl")][generator.rng.usize(..3)];
    Request::of(name).and(["h2", lifetime]).and([payload]).and(options.split(' '))
}

#[test]
fn the_log_rebuilds_the_data_while_keys_and_fields_lapse() {
    let (digest, mut lapses) = (Request::of("debug digest full"), [0; 2]);
    for seed in seeds(7) {
        let (Round { mut primary, history }, mut replica) = (Round::run(seed), Primary::new());
        replica.replay(history.iter().flat_map(|(_, log)| log).copied().collect());
        let ours = primary.call(&digest);
        assert!(!ours.is_error(), "{ours}");
        assert_eq!(replica.call(&digest), ours, "seed {seed}");
        let stats = primary.call(&Request::of("info stats")).to_string();
        for (total, name) in lapses.iter_mut().zip(["expired_keys:", "expired_fields:"]) {
            *total += stats.lines().find_map(|line| line.strip_prefix(name)).unwrap().parse::<u64>().unwrap();
        }
    }
    assert!(lapses.iter().all(|&total| total > 0), "keys and fields that lapsed: {lapses:?}");
}

/// The target of a move takes only writes that name their keys.
#[test]
fn every_effect_on_a_key_is_a_write_that_names_it() {
    /// These frame effects or carry messages, or act on whole databases, which ends a move or is refused in a cluster.
    const KEYLESS: &str = "select multi exec publish spublish flushall flushdb swapdb";
    /// These change no key, or only give up a slot's, or run other commands that are logged in their place.
    const NOT_DRAWN: &str = "function cluster eval evalsha fcall";
    let is_among = |names: &str, name: &str| names.split(' ').any(|other| name.split('|').next() == Some(other));
    let (table, mut logged) = (Primary::new().engine.commands, BTreeSet::new());
    let find = |words: &[Vec<u8>]| {
        let request: OwnedRequest = words.iter().map(Vec::as_slice).collect();
        let (command, mut keys) = (table.find(&request.as_request())?, 0);
        command.visit_keys(&request.as_request(), |_, _| keys += 1);
        Some((command, keys))
    };
    let missing = |logged: &BTreeSet<&str>| -> Vec<&str> {
        let writes = table.all().iter().filter(|command| command.has(Flags::WRITE | Flags::MAY_REPLICATE));
        // No peer has these, so none is drawn. Their own tests replay them and move their slots.
        let names =
            writes.map(|command| command.name).filter(|name| !name.starts_with("json.") && !name.starts_with("ft."));
        names.filter(|name| !logged.contains(name) && !is_among(KEYLESS, name) && !is_among(NOT_DRAWN, name)).collect()
    };
    for seed in 0..1000 {
        for (request, log) in Round::run(seed).history {
            let mut unread = &log[..];
            while let Ok(effect) = Value::read(&mut unread) {
                let words: Vec<_> = effect.items().iter().map(|word| word.bytes().to_vec()).collect();
                let (command, keys) = find(&words).unwrap();
                let can_move = command.has(Flags::WRITE) && keys > 0;
                assert!(can_move || is_among(KEYLESS, command.name), "{request:?} logs {effect:?}");
                // The removal of a lapsed key does not show what the command itself logs.
                if can_move && (command.name != "unlink" || request.word(0) == "unlink") {
                    logged.insert(
                        table
                            .find(&request.0.iter().map(Vec::as_slice).collect::<OwnedRequest>().as_request())
                            .map_or("", |it| it.name),
                    );
                }
            }
        }
        if missing(&logged).is_empty() {
            return;
        }
    }
    panic!("these never logged anything: {:?}", missing(&logged));
}
