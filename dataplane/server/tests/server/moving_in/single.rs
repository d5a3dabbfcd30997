//! One server as the source, whose commands take no heed of slots.

use redshank_proto::v1::{CutOverMode, FollowRequest};

use super::{Destination, QUICK_SYNC, contents::assert_same, full_syncs, load::fill, request};
use crate::{
    differential::{Generator, Request, compare_all},
    harness::{Client, ForeignModule, Program, Server, Value, wait_until},
};

#[test]
fn commands_that_span_shards_have_the_same_effect() {
    let setup = "RPUSH list 3 1 2 5 4; SADD set 1 2 3 x; SADD other 2 3 4; ZADD zset 1 a 2 b; SET text abc EX 3600; \
        PFADD seen a b c; MSET w_1 9 w_2 3 w_3 5 w_4 1 w_5 7; HSET h_1 f one; HSET h_3 f three; GEOADD places 13 38 a";
    let spanning = "MSET ~a 1 ~b 2 ~c 3; MSETNX ~d 1 ~e 2; DEL ~a ~e; COPY text ~f; RENAME ~f ~g; RENAMENX ~g ~h; \
        COPY list ~i; LMOVE ~i ~j LEFT RIGHT; RPOPLPUSH ~i ~j; BLMOVE ~i ~j LEFT LEFT 0; COPY set ~k; SMOVE ~k ~l x; \
        SUNIONSTORE ~m set other ~l; SDIFFSTORE ~m ~m other; ZUNIONSTORE ~n 2 zset set WEIGHTS 2 3; \
        ZRANGESTORE ~o zset 0 0; BITOP XOR ~p text ~b; PFMERGE ~q seen; SORT list BY w_* GET h_*->f GET # STORE ~r; \
        GEOSEARCHSTORE ~s places FROMLONLAT 13 38 BYRADIUS 9 km; SET ~t 1; SINTERSTORE ~t set missing";
    for program in [Program::valkey(), Program::redis()].into_iter().flatten() {
        let (source, destination) = (program.start(QUICK_SYNC), Destination::sharded(3, 1, &[]));
        let run = |lines: &str| {
            let replies = source.client().pipeline(lines.split("; "));
            assert_eq!(replies.iter().find(|reply| reply.is_error()), None);
        };
        run(setup);
        destination.follow(&source);
        destination.wait_for_link();
        (0..12).for_each(|round| run(&spanning.replace('~', &format!("{round}:"))));
        destination.try_cut_over(CutOverMode::StopWrites).unwrap();
        assert_eq!(full_syncs(&source), 1);
        let nodes = &destination.cluster.nodes;
        assert_same(&[source], nodes);
        (0..3).for_each(|at| assert_eq!(nodes[at].run("DEBUG DIGEST"), nodes[at + 3].run("DEBUG DIGEST")));
    }
}

/// Answers as one server would.
fn ask_all(clients: &mut [Client], request: &Request) -> Value {
    let mut replies: Vec<_> = clients.iter_mut().map(|client| client.call(&request.0)).collect();
    if request.word(0) == "keys" {
        return Value::List(b'*', replies.iter().flat_map(Value::items).cloned().collect());
    }
    replies.retain(|reply| !reply.to_string().starts_with("-MOVED"));
    replies.swap_remove(0)
}

fn write_at_random(client: &mut Client, generator: &mut Generator) {
    for _ in 0..500 {
        let requests: Vec<_> = (0..3).map(|_| generator.request()).filter(|it| it.word(0) != "swapdb").collect();
        let (way, script) = (generator.rng.u8(..3), ["EVAL", "return redis.pcall(unpack(ARGV))", "0"].map(Vec::from));
        (way == 0).then(|| client.run("MULTI"));
        for request in requests {
            client.call(&[if way == 1 { &script[..] } else { &[] }, &request.0].concat());
        }
        (way == 0).then(|| client.run("EXEC"));
    }
}

#[test]
fn random_commands_transactions_and_scripts_give_a_cluster_the_same_data() {
    Program::valkey().into_iter().for_each(|valkey| copy_random_writes(&valkey, Generator::with_chance));
}

#[test]
fn so_do_those_of_redis_8() {
    Program::redis_8().into_iter().for_each(|redis| copy_random_writes(&redis, |it| it.with_chance().with_redis_8()));
}

/// Each round begins with a snapshot of what the last one left. `REDSHANK_ROUNDS` sets their number.
fn copy_random_writes(peer: &Program, widen: fn(Generator) -> Generator) {
    let source = peer.start(&[QUICK_SYNC, &["--hz", "500"]].concat());
    let destination = Destination::sharded(3, 0, &["--cluster-databases", "16"]);
    for seed in 0..std::env::var("REDSHANK_ROUNDS").map_or(6, |rounds| rounds.parse().unwrap()) {
        // It is the measure, as Valkey does not tell its replicas of consumers that have claimed nothing.
        let replica = peer.start(&["--hz", "500", "--replicaof", "127.0.0.1", &source.port.to_string()]);
        replica.wait_for_info("master_link_status", "up");
        destination.follow(&source);
        destination.wait_for_link();
        write_at_random(&mut source.client(), &mut widen(Generator::new(seed.into())));
        let outcome = destination.try_cut_over(CutOverMode::CatchUp);
        assert_eq!((outcome, full_syncs(&source)), (Ok(()), 2 * seed + 2), "seed {seed}: {}", destination.copy().error);
        let end: u64 = source.info("master_repl_offset").parse().unwrap();
        wait_until("the replica has it all", || replica.info("master_repl_offset").parse::<u64>().unwrap() >= end);
        let (mut theirs, mut ours) =
            (replica.client(), Vec::from_iter(destination.cluster.nodes.iter().map(Server::client)));
        if let Err(difference) = compare_all(&mut |request| [ask_all(&mut ours, request), theirs.call(&request.0)]) {
            panic!("seed {seed}: {:?} gives {:?}", difference.request, difference.replies);
        }
        ours[0].pipeline(["CONFIG SET admin-load no", "CONFIG SET admin-load yes"]);
    }
}

#[test]
fn a_key_whose_time_is_extended_survives_the_lag_and_others_lapse() {
    let Some(valkey) = Program::valkey() else { return };
    let (source, destination) = (valkey.start(QUICK_SYNC), Destination::sharded(2, 0, &[]));
    let (mut client, far) = (source.client(), &destination.cluster.nodes[1]);
    destination.follow(&source);
    destination.wait_for_link();
    assert_eq!(client.run("DEBUG SET-ACTIVE-EXPIRE 0"), "OK");
    // The tag is the second shard's, which goes on running while the copier does not.
    client.pipeline(["SET {a}extended 1 PX 3000", "HSETEX {a}hash PX 3000 FIELDS 1 f 1", "SET {a}lapsing 1 PX 3001"]);
    wait_until("the keys have arrived", || far.run("DBSIZE") == "3");
    destination.cluster.nodes[0].freeze();
    let extensions = client.pipeline(["PEXPIRE {a}extended 3600000", "HPEXPIRE {a}hash 3600000 FIELDS 1 f"]);
    wait_until("their old time has passed", || {
        far.run("GET {a}lapsing").is_null() && far.run("GET {a}extended").is_null()
    });
    assert!(far.run("HGET {a}hash f").is_null());
    assert_eq!(far.run("DBSIZE"), "3");
    destination.cluster.nodes[0].signal(nix::sys::signal::Signal::SIGCONT);

    assert_eq!(client.run("SET {a}last 1 PX 1500"), "OK");
    destination.try_cut_over(CutOverMode::StopWrites).unwrap();
    // A machine that is busy enough can be too late to extend them.
    let kept = extensions.iter().filter(|reply| **reply == "1" || **reply == "[1]").count();
    wait_until("it expires keys by itself", || far.run("DBSIZE").int() == kept as i64);
    assert_eq!(far.run("HGET {a}hash f"), source.run("HGET {a}hash f"));
    assert_eq!(far.run("PEXPIRETIME {a}extended"), source.run("PEXPIRETIME {a}extended"));
}

#[test]
fn a_failover_by_sentinels_is_followed_into_a_cluster() {
    let Some(valkey) = Program::valkey() else { return };
    let (old, destination) = (valkey.start(QUICK_SYNC), Destination::sharded(2, 0, &[]));
    let new = valkey.start(&[QUICK_SYNC, &["--replicaof", "127.0.0.1", &old.port.to_string()]].concat());
    new.wait_for_info("master_link_status", "up");
    fill(old.port);
    let mut sentinel = valkey.prepare(&["--sentinel"]);
    std::fs::write(sentinel.path("sentinel.conf"), format!("sentinel monitor old 127.0.0.1 {} 1\n", old.port)).unwrap();
    sentinel.arguments.insert(0, "sentinel.conf".into());
    sentinel.spawn(|_| {});
    wait_until("the sentinel knows the replica", || sentinel.log().contains("+slave"));
    destination.follow_as(FollowRequest { group: "old".into(), ..request("127.0.0.1", sentinel.port) });
    destination.wait_for_link();

    wait_until("it begins a failover", || sentinel.run("SENTINEL FAILOVER old") == "OK");
    wait_until("the copy follows", || destination.copy().source.ends_with(&format!(":{}", new.port)));
    fill(new.port);
    destination.cut_over_when_possible();
    assert!(new.run("SET late 1").is_error());
    assert_same(&[new], &destination.cluster.nodes);
}

#[test]
fn another_database_is_refused_with_the_remedy_and_a_swap_begins_anew() {
    let (source, destination) = (Program::redshank().start(QUICK_SYNC), Destination::sharded(2, 0, &[]));
    source.client().pipeline(["SET first 1", "SELECT 1", "SET second 2"]);
    destination.follow(&source);
    destination.wait_for_error("the source has keys in database 1; raise `cluster-databases` above that");
    assert_eq!(destination.try_cut_over(CutOverMode::Force).unwrap_err(), "it does not have a whole copy");

    let destination = Destination::sharded(2, 0, &["--cluster-databases", "2"]);
    destination.follow(&source);
    destination.wait_for_link();
    assert_eq!(source.run("SWAPDB 0 1"), "OK");
    destination.cut_over_when_possible();
    assert!(destination.cluster.nodes[0].log().contains("the source ran SWAPDB"));
    assert_same(&[source], &destination.cluster.nodes);
}

#[test]
fn a_command_that_redshank_lacks_stops_the_copy() {
    let Some(valkey) = Program::valkey() else { return };
    let source = valkey.start(&[QUICK_SYNC, &["--rename-command", "INCR", "BUMP"]].concat());
    let destination = Destination::sharded(1, 0, &[]);
    destination.follow(&source);
    destination.wait_for_link();
    assert_eq!(source.run("BUMP count"), "1");
    destination.wait_for_error("the source sent the command BUMP, which cannot be copied");
    assert!(destination.try_cut_over(CutOverMode::Force).is_err());
}

#[test]
fn a_modules_key_stops_the_copy_by_name() {
    let Some(redis) = Program::redis_8() else { return };
    let (source, destination) = (ForeignModule::on(&redis), Destination::sharded(1, 0, &[]));
    destination.follow_as(request("127.0.0.1", source.port));
    destination.wait_for_error(ForeignModule::NAMED);
    assert!(destination.try_cut_over(CutOverMode::Force).is_err());
}

#[test]
fn a_redshanks_indexes_and_documents_move_into_a_cluster() {
    let (source, destination) = (Program::redshank().start(QUICK_SYNC), Destination::sharded(2, 0, &[]));
    let write = |name: &str| {
        assert_eq!(source.run(&format!("FT.CREATE {name} ON JSON PREFIX 1 {name} SCHEMA $.n AS n NUMERIC")), "OK");
        source.client().pipeline((0..20).map(|n| format!(r#"JSON.SET {name}{n} $ '{{"n":{n}}}'"#)));
    };
    write("before");
    destination.follow(&source);
    destination.wait_for_link();
    write("during");
    destination.try_cut_over(CutOverMode::StopWrites).unwrap();
    for (node, name) in destination.cluster.nodes.iter().zip(["before", "during"]) {
        assert_eq!(node.run(&format!("FT.SEARCH {name} '@n:[5 inf]' LIMIT 0 0")), "[15]");
    }
}
