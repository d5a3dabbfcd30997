//! Chains of Redshank, Valkey and Redis end up with the same data, under random writes and cut links.

use std::{collections::BTreeSet, time::Instant};

use super::{Findings, contents, generator::Generator, leeway, request::Request, seeds};
use crate::harness::{Client, PATIENCE, Program, Server, Value, encode, redshank, wait_until};

const WRITERS: u64 = 3;
const BATCHES: usize = 100;
const OPTIONS: &[&str] = &["--repl-diskless-sync-delay", "0", "--repl-backlog-size", "64mb", "--hz", "200"];

/// Each server follows the one before it.
struct Chain {
    servers: [Server; 3],
    /// The commands that all of them have.
    commands: BTreeSet<String>,
    is_led_by_peer: bool,
}

fn ours() -> Server {
    redshank(&[OPTIONS, &["--threads", "4"]].concat())
}

impl Chain {
    fn new(servers: [Server; 3]) -> Self {
        let names = |server: &Server| server.run("command list").items().iter().map(Value::to_string).collect();
        let commands = servers.iter().map(names).reduce(|all: BTreeSet<_>, some| &all & &some).unwrap();
        Self { servers, commands, is_led_by_peer: false }
    }

    /// Whether Redis 7.0 takes part.
    fn is_old(&self) -> bool {
        !self.commands.contains("hpexpire")
    }

    /// Sends batches as they are, in transactions and from scripts. `halfway` is called between two of them.
    fn write(&self, seed: u64, mut halfway: impl FnMut()) {
        let (mut client, mut generator) = (self.servers[0].client(), Generator::new(seed).with_chance());
        if self.commands.contains("delex") {
            generator = generator.with_redis_8();
        }
        for index in 0..BATCHES {
            if index == BATCHES / 2 {
                halfway();
            }
            let mut batch: Vec<Request> = (0..5).map(|_| generator.request()).collect();
            batch.extend((index % 4 == 0).then(|| generator.expiring_request()));
            batch.retain(|request| self.commands.contains(&request.word(0)));
            // Redis 7.0 waits for ever with a timeout that later servers refuse.
            batch.retain(|request| !(self.is_old() && request.has("block") && request.has(&i64::MAX.to_string())));
            batch.retain(|request| !(self.is_led_by_peer && stores_ties(request)));
            batch.retain(|request| !(self.commands.contains("delex") && misleads_redis_8(request, seed)));
            let script =
                |request: Request| Request::of("eval").and(["return redis.pcall(unpack(ARGV))", "0"]).and(request.0);
            let batch = match index % 3 {
                0 => batch,
                1 => [vec![Request::of("multi")], batch, vec![Request::of("exec")]].concat(),
                _ => batch.into_iter().map(script).collect(),
            };
            client.send_raw(&encode(&batch));
            batch.iter().for_each(|_| drop(client.read()));
        }
    }

    fn write_from_several_threads(&self, seed: u64, halfway: impl FnMut()) {
        // Once a stream has an id from the clock, no small id can be added to it.
        self.servers[0].run("del x1 x2");
        std::thread::scope(|scope| {
            (1..WRITERS).for_each(|writer| drop(scope.spawn(move || self.write(seed + writer, || {}))));
            self.write(seed, halfway);
        });
    }

    fn link(&self) {
        for link in self.servers.windows(2) {
            link[1].run(&format!("replicaof 127.0.0.1 {}", link[0].port));
            link[1].wait_for_info("master_link_status", "up");
        }
    }

    fn catch_up(&self) {
        let mut clients = self.servers.each_ref().map(Server::client);
        wait_until("all have the same offset", || {
            let points =
                clients.each_mut().map(|client| [client.info("master_replid"), client.info("master_repl_offset")]);
            points.iter().all(|point| *point == points[0])
                && clients[1..].iter_mut().all(|it| it.info("master_link_status") == "up")
        });
    }

    fn ask(&self, client: &mut Client, request: &Request) -> Value {
        let mut reply =
            if self.commands.contains(&request.word(0)) { client.call(&request.0) } else { Value::List(b'*', vec![]) };
        match &*request.word(0) {
            "zrange" => leeway::items(&mut reply).iter_mut().skip(1).step_by(2).for_each(leeway::shorten_score),
            // Redis 7.0 has no active times, and counts the entries that a group has read in another way.
            "xinfo" if self.is_old() => drop_fields(&mut reply, &["active-time", "entries-read", "lag"]),
            // A replica learns of a consumer only by what it was given.
            "xinfo" => drop_fields(&mut reply, &["active-time"]),
            _ => {}
        }
        reply
    }

    /// Compares one server with others. Each of its replies must agree with that of one of them.
    fn compare(&self, subject: usize, references: &[usize]) -> Result<(), Box<contents::Difference>> {
        let (mut clients, start) = (self.servers.each_ref().map(Server::client), Instant::now());
        loop {
            self.catch_up();
            let offset = clients[0].info("master_repl_offset");
            let outcome = contents::compare_all(&mut |request| {
                let replies = clients.each_mut().map(|client| self.ask(client, request));
                let agreeing =
                    references.iter().find(|other| leeway::agree(request, &replies[subject], &replies[**other]));
                [subject, *agreeing.unwrap_or(&references[0])].map(|index| replies[index].clone())
            });
            // A difference counts only once nothing is left to expire.
            let is_settled = offset == clients[0].info("master_repl_offset") && start.elapsed() > PATIENCE / 20;
            if outcome.is_ok() || is_settled {
                return outcome;
            }
        }
    }

    /// Each of `comparisons` is a server and those that it must agree with.
    fn exercise(&self, test: u64, comparisons: &[(usize, &[usize])]) {
        let (mut findings, mut cuts, mut full_syncs) = (Findings::default(), [0; 2], None);
        for (round, seed) in seeds(test).step_by(10).enumerate() {
            self.write_from_several_threads(seed, || match round.checked_sub(1) {
                None => self.link(),
                Some(cut) => {
                    let (link, is_from_below) = (cut % 2, cut % 3 == 1);
                    let kill = format!("client kill type {}", if is_from_below { "master" } else { "replica" });
                    assert_eq!(self.servers[link + usize::from(is_from_below)].run(&kill), "1");
                    cuts[link] += 1;
                }
            });
            // A peer starts its first sync again if a FLUSHALL comes in the middle of it.
            full_syncs.get_or_insert_with(|| [0, 1].map(|index| self.servers[index].info("sync_full")));
            if let Some(difference) = comparisons.iter().find_map(|(one, others)| self.compare(*one, others).err()) {
                findings.add(seed, &difference, &[]);
                self.servers[0].run("flushall");
            }
        }
        findings.assert_none();
        for ((server, cuts), full_syncs) in self.servers.iter().zip(cuts).zip(full_syncs.unwrap()) {
            assert_eq!(server.info("sync_full"), full_syncs, "a cut link must cost no full sync");
            assert!(server.info("sync_partial_ok").parse::<usize>().unwrap() >= cuts);
        }
    }
}

/// Valkey and Redis log such a SORT as it is, and leave the order of equal texts to their tables and their way of
/// sorting. So even their own replicas can store another list.
fn stores_ties(request: &Request) -> bool {
    let is_by_pattern = |index| request.word(index) == "by" && request.word(index + 1).contains('*');
    request.word(0) == "sort"
        && request.has("alpha")
        && request.has("store")
        && (2..request.0.len() - 1).any(is_by_pattern)
}

/// As a replica it refuses a field's expiry past the year 4199, and does not make a field last that has lapsed by its own
/// clock. So a round either makes fields lapse or makes them last.
fn misleads_redis_8(request: &Request, seed: u64) -> bool {
    let name = request.word(0);
    let numbers = || (2..request.0.len()).filter_map(|index| request.word(index).parse::<u64>().ok());
    let sets_expiry =
        name.starts_with("hexpire") || name.starts_with("hpexpire") || name == "hsetex" || name == "hgetex";
    let is_far = sets_expiry && numbers().any(|number| number >= 1 << 46);
    let lapses = name == "hpexpire" && request.word(2).len() <= 2;
    let lasts = name == "hpersist" || (name == "hgetex" && request.has("persist"));
    is_far || if (seed / 10).is_multiple_of(2) { lapses } else { lasts }
}

fn drop_fields(value: &mut Value, names: &[&str]) {
    if let Value::List(_, items) = value {
        while let Some(index) = items.iter().position(|item| names.iter().any(|name| item == name)) {
            items.drain(index..index + 2);
        }
        items.iter_mut().for_each(|item| drop_fields(item, names));
    }
}

/// Valkey and Redis leave a few changes out of their streams, such as the count of a repeated delivery. There we must
/// have what their own replica has.
fn between_peers(test: u64, peer: Option<Program>) {
    let Some(peer) = peer else { return };
    let chain = Chain { is_led_by_peer: true, ..Chain::new([peer.start(OPTIONS), ours(), peer.start(OPTIONS)]) };
    chain.exercise(test, &[(1, &[0, 2]), (2, &[1, 0])]);
}

fn around_a_peer(test: u64, peer: Option<Program>) {
    let Some(peer) = peer else { return };
    Chain::new([ours(), peer.start(OPTIONS), ours()]).exercise(test, &[(1, &[0]), (2, &[0])]);
}

#[test]
fn redshank_alone() {
    let chain = Chain::new([ours(), ours(), ours()]);
    chain.exercise(7, &[(1, &[0]), (2, &[0])]);
    wait_until("the digests are equal", || {
        chain.servers[0].run("debug digest") == chain.servers[2].run("debug digest")
    });
}

#[test]
fn between_valkeys() {
    between_peers(8, Program::valkey());
}

#[test]
fn between_redises() {
    between_peers(9, Program::redis());
}

#[test]
fn a_last_id_that_redis_sets_below_a_deleted_one_is_followed() {
    let Some(redis) = Program::redis() else { return };
    let chain = Chain::new([redis.start(OPTIONS), ours(), ours()]);
    chain.link();
    chain.catch_up();
    for line in ["xadd x 5 a b", "xdel x 5", "xsetid x 3 maxdeletedid 2", "xadd x 4 a b"] {
        assert!(!chain.servers[0].run(line).is_error(), "{line}");
    }
    chain.catch_up();
    for server in &chain.servers {
        assert_eq!(server.run("xlen x"), "1");
    }
    assert!(chain.compare(1, &[0]).is_ok() && chain.compare(2, &[0]).is_ok());
}

#[test]
fn around_valkey() {
    around_a_peer(10, Program::valkey());
}

#[test]
fn around_redis() {
    around_a_peer(11, Program::redis());
}

#[test]
fn between_redis_8s() {
    between_peers(12, Program::redis_8());
}

#[test]
fn around_redis_8() {
    around_a_peer(13, Program::redis_8());
}
