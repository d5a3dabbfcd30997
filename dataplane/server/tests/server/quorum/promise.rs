//! What clients may learn, and what survives.

use std::time::{Duration, Instant};

use nix::sys::signal::Signal;

use super::{BRIEF, Shard, increment, insist, is_held, is_refused, wait_until_whole};
use crate::harness::{Program, wait_until};

#[test]
fn nothing_tells_of_a_write_until_a_majority_has_it() {
    let mut shard = Shard::start(3, &["--notify-keyspace-events", "KA"]);
    shard.add(&[]);
    shard[3].wait_for_info("master_link_status", "up");
    assert_eq!(insist(&shard[0], "SET settled 1"), "OK");
    let [mut subscriber, mut popper, mut reader] = [(); 3].map(|()| shard[0].client());
    subscriber.run("SUBSCRIBE __keyspace@0__:queue");
    popper.send("BLPOP queue 0");
    shard[0].wait_for_info("blocked_clients", "1");
    [1, 2].into_iter().for_each(|replica| shard.cut_log(replica));

    let mut writer = shard.hold("RPUSH queue a b");
    reader.send("LRANGE queue 0 -1");
    assert_eq!(shard[0].run("GET settled"), "1");
    assert!([&writer, &subscriber, &popper, &reader].into_iter().all(|client| is_held(&shard[0], client)));
    assert_eq!(shard[3].run("EXISTS queue"), "0");

    shard.follow(1, 0);
    assert_eq!((writer.read().int(), popper.read().to_string()), (2, "[queue, a]".into()));
    assert_eq!(reader.read(), "[b]");
    assert_eq!(subscriber.read(), "[message, __keyspace@0__:queue, rpush]");
    shard.assert_alike(&[0, 1, 3]);
}

#[test]
fn a_member_hides_a_write_that_it_has_and_a_majority_has_not() {
    for has_log in ["no", "yes"] {
        let shard = Shard::start(5, &["--appendonly", has_log]);
        let [mut reader, mut subscriber] = [(); 2].map(|()| shard[1].client());
        assert!(insist(&shard[1], "GET key").is_null());
        subscriber.run("SUBSCRIBE news");
        (2..5).for_each(|replica| shard.cut_log(replica));
        let mut writer =
            shard.hold("EVAL \"redis.call('SET', 'key', 'value') return redis.call('PUBLISH', 'news', 'set')\" 0");
        wait_until("the replica has it", || shard[1].info("db0").starts_with("keys=1"));
        reader.send("GET key");
        assert!(is_held(&shard[1], &reader) && is_held(&shard[1], &subscriber));
        shard.follow(2, 0);
        assert_eq!(
            [&mut writer, &mut reader, &mut subscriber].map(|it| it.read().to_string()),
            ["0", "value", "[message, news, set]"]
        );
    }
}

#[test]
fn a_lapse_is_told_only_once_a_majority_has_it() {
    let shard = Shard::start(3, &[]);
    assert_eq!(shard[0].run("DEBUG SET-ACTIVE-EXPIRE 0"), "OK");
    assert_eq!(insist(&shard[0], "SET lock me PX 1"), "OK");
    let lapsed = Instant::now() + Duration::from_millis(5);
    wait_until("its time has passed", || Instant::now() > lapsed);
    [1, 2].into_iter().for_each(|replica| shard.cut_log(replica));
    let mut reader = shard[0].client();
    reader.send("GET lock");
    shard[0].wait_for_info("expired_keys", "1");
    assert!(is_held(&shard[0], &reader));
    shard.follow(2, 0);
    assert!(reader.read().is_null());
}

#[test]
fn a_replica_that_is_behind_gets_every_acknowledged_write_before_it_leads() {
    for backlog in ["10mb", "16kb"] {
        let mut shard = Shard::start(3, &["--repl-backlog-size", backlog, "--quorum-lease", "500"]);
        shard.cut_log(1);
        assert_eq!(insist(&shard[0], "SETRANGE filler 100000 x").int(), 100_001);
        insist(&shard[0], &format!("SET more {}", "x".repeat(100_000)));
        shard.count(0, 20);
        shard[0].kill();
        shard.promote(1, &[2]);
        assert_eq!(increment(&shard[1]), 21);
        shard.assert_alike(&[1, 2]);
    }
}

#[test]
fn a_primary_that_restarts_empty_gets_its_data_back_and_wipes_nobody() {
    let mut shard = Shard::start(3, BRIEF);
    shard.count(0, 20);
    shard[0].kill();
    shard[0].start();
    assert_eq!(insist(&shard[0], "GET count"), "20");
    wait_until_whole(&shard[0], 3);
    shard.assert_alike(&[0, 1, 2]);
}

#[test]
fn an_asynchronous_or_foreign_primary_wipes_no_member() {
    let (shard, other) = (Shard::start(3, BRIEF), Shard::start(3, BRIEF));
    shard.count(0, 3);
    shard.assert_alike(&[0, 1]);
    let plain = [Some(Program::redshank()), Program::valkey()].into_iter().flatten();
    let plain: Vec<_> = plain.map(|program| program.start(&["--repl-diskless-sync-delay", "0"])).collect();
    for stranger in plain.iter().chain([&other[0]]) {
        shard[1].run(&format!("REPLICAOF 127.0.0.1 {}", stranger.port));
        let refusals =
            ["it answered PSYNC with -NOQUORUM", "it may lack writes"].map(|it| format!(":{}: {it}", stranger.port));
        wait_until("the member refuses", || refusals.iter().any(|refusal| shard[1].log().contains(refusal)));
        assert_eq!(insist(&shard[1], "GET count"), "3");
    }
    assert_eq!(shard[1].run("QUORUM FORGET"), "OK");
    wait_until_whole(&other[0], 4);
    assert!(insist(&shard[1], "GET count").is_null());
}

#[test]
fn with_no_majority_commands_are_refused_unrun_and_a_write_of_unknown_fate_loses_its_connection() {
    let shard = Shard::start(3, &[]);
    shard.count(0, 1);
    [1, 2].into_iter().for_each(|replica| shard.cut_log(replica));
    let mut unsure = shard.hold("INCR count");
    [1, 2].into_iter().for_each(|replica| shard[replica].freeze());
    assert!(unsure.read_unless_closed("INCR").is_none());
    for line in ["INCR count", "GET count", "EVAL return(1) 0", "DBSIZE", "FLUSHALL"] {
        assert!(is_refused(&shard[0].run(line)), "{line}");
    }
    assert_eq!((shard[0].run("PUBLISH hello sentinels").int(), shard[0].info("quorum_state")), (0, "waiting".into()));
    shard[1].signal(Signal::SIGCONT);
    shard.follow(1, 0);
    assert_eq!(insist(&shard[0], "GET count"), "2");
}

#[test]
fn members_that_answer_and_store_nothing_hold_no_reply_past_the_timeout() {
    let shard = Shard::start(3, &[]);
    [1, 2].into_iter().for_each(|replica| shard.cut_log(replica));
    assert_eq!(shard[0].run("CONFIG SET quorum-timeout 200"), "OK");
    assert!(shard.hold("SET key 1").read_unless_closed("SET").is_none());
    assert!(is_refused(&shard[0].run("SET key 2")));
    shard.follow(2, 0);
    assert_eq!(insist(&shard[0], "GET key"), "1");
}

#[test]
fn a_primary_that_wakes_after_its_successor_serves_nothing_old_and_drops_what_it_held() {
    let shard = Shard::start(3, &["--quorum-lease", "1000"]);
    shard.count(0, 1);
    [1, 2].into_iter().for_each(|replica| shard.cut_log(replica));
    let (mut unsure, mut reader, mut idle) = (shard.hold("SET lost 1"), shard[0].client(), shard[0].client());
    assert_eq!((reader.run("GET count").int(), idle.run("GET count").int()), (1, 1));
    shard[0].freeze();
    shard.promote(1, &[2]);
    shard.count(1, 1);
    reader.send("GET count");
    shard[0].signal(Signal::SIGCONT);
    assert!(reader.read_unless_closed("GET").is_none_or(|reply| reply.is_error()));
    assert!(unsure.read_unless_closed("SET").is_none());
    shard.follow(0, 1);
    shard.assert_alike(&[0, 1, 2]);
    assert!(insist(&shard[0], "GET lost").is_null());
    assert!(
        idle.try_run("GET count").is_ok_and(|reply| reply.to_string().starts_with("-READONLY")) || idle.is_closed()
    );
}

#[test]
fn a_transaction_writes_nothing_after_it_has_ended_the_term() {
    for write in ["SET key lost", "EVAL \"return redis.call('SET', 'key', 'lost')\" 0"] {
        let shard = Shard::start(3, &[]);
        let plain = Program::redshank().start(&[]);
        for (server, change) in [(&shard[0], "REPLICAOF 127.0.0.1 1"), (&plain, "CONFIG SET durability quorum")] {
            let mut client = server.client();
            let replies = client.pipeline(["MULTI", change, write, "EXEC"]);
            assert!(replies[3].items()[1].to_string().starts_with("-READONLY"), "{}", replies[3]);
            assert_eq!(server.run("INFO keyspace").to_string().matches("keys=").count(), 0);
        }
    }
}

#[test]
fn a_transaction_that_was_queued_under_a_lease_tells_nothing_after_it() {
    let shard = Shard::start(3, &["--quorum-lease", "1000"]);
    let [mut scripter, mut watcher] = [(); 2].map(|()| shard[0].client());
    wait_until("both have queued", || {
        scripter.run("DISCARD");
        let replies = scripter.pipeline(["MULTI", "EVAL \"return redis.call('GET', 'key')\" 0"]);
        replies[1] == "QUEUED"
    });
    watcher.pipeline(["WATCH key", "MULTI", "PING"]);
    [1, 2].into_iter().for_each(|replica| shard[replica].freeze());
    shard[0].wait_for_info("quorum_state", "waiting");
    for client in [&mut scripter, &mut watcher] {
        assert!(client.run("EXEC").to_string().contains("NOQUORUM"));
    }
}

#[test]
fn a_server_that_leaves_its_quorum_confirms_no_write_that_it_held() {
    for (is_demoted, leave) in
        [(false, "QUORUM FORGET"), (true, "QUORUM FORGET"), (true, "CONFIG SET durability async")]
    {
        let shard = Shard::start(3, &[]);
        [1, 2].into_iter().for_each(|replica| shard.cut_log(replica));
        let mut unsure = shard.hold("SET key 1");
        is_demoted.then(|| shard.cut_log(0));
        assert_eq!(shard[0].run(leave), "OK");
        assert!(unsure.read_unless_closed("SET").is_none(), "{leave}");
    }
}

#[test]
fn a_switchover_waits_for_no_lease() {
    let shard = Shard::start(3, &[]);
    shard.set_lease(600_000);
    shard.count(0, 5);
    assert_eq!(shard[0].run(&format!("FAILOVER TO 127.0.0.1 {}", shard[1].port)), "OK");
    shard[1].wait_for_info("role", "master");
    assert_eq!(shard[1].run("INCR count"), "6");
}

#[test]
fn a_script_cannot_keep_its_writes_from_the_members() {
    let shard = Shard::start(3, &[]);
    insist(&shard[0], "EVAL \"redis.set_repl(redis.REPL_NONE) redis.call('SET', 'key', 1)\" 0");
    shard.assert_alike(&[0, 1, 2]);
    assert_eq!(insist(&shard[2], "GET key"), "1");
}

#[test]
fn other_servers_follow_and_read_the_files() {
    let Some(programs) = [Program::valkey(), Program::redis()].into_iter().collect::<Option<Vec<_>>>() else { return };
    let mut shard = Shard::start(3, &["--appendonly", "yes"]);
    let port = shard[0].port.to_string();
    let outsiders: Vec<_> = programs.iter().map(|it| it.start(&["--replicaof", "127.0.0.1", &port])).collect();
    outsiders.iter().for_each(|it| it.wait_for_info("master_link_status", "up"));
    shard.add(super::OPTIONS);
    wait_until_whole(&shard[0], 4);
    shard.count(0, 3);
    for outsider in &outsiders {
        wait_until("it has the writes", || outsider.run("GET count") == "3");
        assert_eq!(outsider.info("unexpected_error_replies"), "0");
    }
    assert_eq!(shard[0].info("quorum_members"), "4");
    shard[0].terminate();
    for program in programs {
        let mut reader = program.prepare(&["--appendonly", "yes"]);
        crate::harness::copy_folder(&shard[0].path("appendonlydir"), &reader.path("appendonlydir"));
        reader.start();
        assert_eq!(reader.run("GET count"), "3");
    }
}
