//! An instant gives the data that the server had then.

use std::fs;

use super::{Archive, instant, now, replica_of, timed};
use crate::{
    differential::{Generator, Request},
    harness::{Client, Value, wait_until},
};

/// The digest of the data at an instant, unless a key has lapsed meanwhile.
fn sample(client: &mut Client) -> Option<(i64, Value)> {
    let (before, at) = (client.run("DEBUG DIGEST FULL"), instant());
    (client.run("DEBUG DIGEST FULL") == before).then_some((at, before))
}

/// One that could wait goes in a transaction, where it does not.
fn send(client: &mut Client, request: &Request, is_queued: bool) {
    let is_wrapped = !is_queued && (request.word(0).starts_with('b') || request.word(0).starts_with("xread"));
    is_wrapped.then(|| client.run("MULTI"));
    client.call(&request.0);
    is_wrapped.then(|| client.run("EXEC"));
}

/// `REDSHANK_ROUNDS` sets its length, and `REDSHANK_SEED` its requests and its upsets.
#[test]
fn random_histories_replay_to_their_digests_through_failovers_and_kills_of_the_archiver() {
    let number = |name| std::env::var(name).ok().map(|text| text.parse::<u64>().unwrap());
    let (first_seed, rounds) =
        (number("REDSHANK_SEED").unwrap_or(1), number("REDSHANK_ROUNDS").map_or(12, |it| it / 5));
    let options = ["--hz", "100", "--repl-backlog-size", "256mb"];
    let first = timed(&options);
    let mut pair = [replica_of(&first, &options), first];
    pair.swap(0, 1);
    let Some(mut archive) = Archive::start("Sentinel", pair.iter().map(|it| it.grpc)) else { return };
    let mut samples = Vec::new();
    for seed in first_seed..first_seed + rounds {
        let (mut generator, mut client) = (Generator::new(seed).with_lapses(), pair[0].server.client());
        for _ in 0..generator.rng.usize(20..150) {
            let is_transaction = generator.rng.u8(..4) == 0;
            is_transaction.then(|| client.run("MULTI"));
            (0..generator.rng.usize(1..5)).for_each(|_| send(&mut client, &generator.request(), is_transaction));
            is_transaction.then(|| client.run("EXEC"));
            samples.extend((generator.rng.u8(..60) == 0).then(|| sample(&mut client)).flatten().zip(Some(seed)));
        }
        samples.extend(sample(&mut client).zip(Some(seed)));
        match seed % 4 {
            0 => {
                // A server remembers one failover, so the archiver must have seen the last.
                archive.wait_for(instant());
                assert_eq!(pair[0].server.run("FAILOVER"), "OK");
                pair.swap(0, 1);
                pair[0].server.wait_for_info("role", "master");
                pair[1].server.wait_for_info("master_link_status", "up");
            }
            1 => archive.restart(),
            2 => {
                // With a base always due, the instants lie after several.
                let before = archive.log().matches("took a base").count();
                archive.subject["base_every_hours"] = 0.into();
                archive.restart();
                wait_until("there is another base", || archive.log().matches("took a base").count() > before + 1);
                client.run("SET bases taken");
                archive.wait_for(instant());
                archive.subject["base_every_hours"] = 24.into();
                archive.restart();
            }
            _ => {}
        }
    }
    pair[0].server.run("SET last write");
    archive.wait_for(instant());
    assert_eq!(archive.windows().len(), 1);
    assert!(samples.len() as u64 >= rounds / 2);
    for ((at, digest), seed) in samples {
        assert_eq!(archive.restored(at).run("DEBUG DIGEST FULL"), digest, "seed {seed}, at {at}");
    }
}

#[test]
fn a_flush_is_found_and_undone_and_a_key_whose_time_was_extended_survives() {
    let primary = timed(&[]);
    let mut client = primary.server.client();
    let library = "#!lua name=shop\nredis.register_function('one', function() return 1 end)";
    assert_eq!(client.call(&["FUNCTION", "LOAD", library]), "shop");
    assert_eq!(client.run("FT.CREATE based SCHEMA t TAG"), "OK");
    client.pipeline(["DEBUG SET-ACTIVE-EXPIRE 0", "SELECT 3", "SET order 1", "SET session alive PX 600000"]);
    let Some(archive) = Archive::start("Standalone", [primary.grpc]) else { return };
    assert_eq!(client.run("FT.ALIASADD streamed based"), "OK");
    // The replay meets this expiry when it is long past.
    client.pipeline(["MULTI", "PEXPIRE session 500", "APPEND session !", "PERSIST session", "EXEC"]);
    client.pipeline(["INCR order", "COPY order other", "RENAME order renamed", "SET order 5"]);
    let lapse = now() + 500;
    wait_until("the first expiry has passed", || now() > lapse);
    client.pipeline(["FLUSHALL", "SET order later"]);
    archive.wait_for(instant());

    let [(flushed, 3, name)] = &archive.find(None)[..] else { panic!("{:?}", archive.find(None)) };
    assert_eq!(name, "FLUSHALL");
    let changes: Vec<_> = archive.find(Some("order")).into_iter().map(|(.., name)| name).collect();
    assert_eq!(changes, ["SET", "FLUSHALL", "SET", "RENAME"], "the flush takes none of the key's three places");
    let restored = archive.restored(*flushed);
    let replies = restored.client().pipeline(["SELECT 3", "GET order", "GET renamed", "GET session", "DBSIZE"]);
    assert_eq!(replies[1..].iter().map(Value::to_string).collect::<Vec<_>>(), ["5", "2", "alive!", "4"]);
    assert_eq!(restored.run("FUNCTION LIST").items().len(), 1);
    assert_eq!(restored.run("FT.SEARCH streamed *"), "[0]");
    assert!(archive.get("/metrics").unwrap().contains("redshank_archive_current 1"));
}

#[test]
fn an_instant_outside_the_window_and_any_damage_are_refused() {
    let primary = timed(&[]);
    primary.server.run("SET in base");
    let Some(mut archive) = Archive::start("Standalone", [primary.grpc]) else { return };
    let write = |value: &str| {
        primary.server.run(&format!("SET key {value}"));
        let at = instant();
        archive.wait_for(at);
        at
    };
    let (early, late) = (write("early-value"), write("late-value"));
    let oldest = archive.windows()[0].0;
    archive.kill();
    assert!(archive.restore(oldest - 1).err().unwrap().contains("the oldest instant that can be restored is"));
    assert!(archive.restore(late + 3_600_000).err().unwrap().contains("the newest instant that can be restored is"));
    assert_eq!(archive.restored(oldest).run("DBSIZE").int(), 1);

    let has_late = |file: &std::path::PathBuf| fs::read(file).unwrap().windows(10).any(|part| part == b"late-value");
    let segment = archive.files("log/").into_iter().find(has_late).unwrap();
    let [base, catalog] = ["base/", "catalog"].map(|word| archive.files(word).remove(0));
    for file in [&segment, &base, &catalog] {
        let whole = fs::read(file).unwrap();
        let mut flipped = whole.clone();
        flipped[whole.len() - 12] ^= 1;
        for damaged in [&flipped[..], &whole[..whole.len() - 1], &[]] {
            fs::write(file, damaged).unwrap();
            let refusal = archive.restore(late).err().unwrap();
            assert!(
                refusal.contains("is damaged") && refusal.contains(file.file_name().unwrap().to_str().unwrap()),
                "{refusal}"
            );
        }
        fs::remove_file(file).unwrap();
        assert!(archive.restore(late).is_err());
        if *file == segment {
            assert_eq!(archive.restored(early).run("GET key"), "early-value");
        }
        fs::write(file, whole).unwrap();
    }
    assert_eq!(archive.restored(late).run("GET key"), "late-value");

    // The archiver leaves an archive alone whose catalog it cannot read.
    fs::write(&catalog, "redshank-archive 2 of the future\n").unwrap();
    archive.restart();
    wait_until("it says why", || archive.report()["error"].as_str().is_some_and(|it| it.contains("needs a newer")));
    assert!(base.exists());
}
