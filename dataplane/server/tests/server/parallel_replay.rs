//! A replica and the load of an AOF share a log among threads, and show only what its order allows.

use std::{
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    thread,
};

use nix::sys::signal::Signal;

use crate::harness::{Server, redshank, wait_until};

const OPTIONS: [&str; 4] = ["--enable-debug-command", "yes", "--repl-diskless-sync-delay", "0"];

fn replica_of(primary: &Server, options: &[&str]) -> Server {
    let replica = redshank(&[&OPTIONS[..], &["--replicaof", "127.0.0.1", &primary.port.to_string()], options].concat());
    replica.wait_for_info("master_link_status", "up");
    replica
}

fn catch_up(primary: &Server, replica: &Server) {
    wait_until("the replica", || replica.info("master_repl_offset") == primary.info("master_repl_offset"));
}

fn shared(server: &Server) -> usize {
    server.info("commands_replayed_in_parallel").parse().unwrap()
}

/// Writes whose results depend on their order, and now and then one that must run alone.
fn random_writes(rng: &mut fastrand::Rng) -> Vec<String> {
    let mut requests = Vec::new();
    while requests.len() < 3000 {
        let ([one, other], value) = ([(); 2].map(|()| rng.u16(..400)), rng.u16(..));
        let request = match rng.u16(..1500) {
            0 => "SWAPDB 0 1".into(),
            1 => format!("MOVE s{one} 2"),
            2..20 => format!("SELECT {}", one % 2),
            20..100 => format!("RENAME s{one} s{other}"),
            100..200 => format!("LMOVE l{one} l{other} LEFT RIGHT"),
            200..260 => format!("SUNIONSTORE t{one} t{one} t{other}"),
            260..300 => format!("SPOP t{one}"),
            300..400 => format!("SADD t{one} {value}"),
            400..450 => format!("HSETEX h{one} PX 900000 FIELDS 1 f{other} {value}"),
            450..500 => format!("XADD x{one} MAXLEN 3 * field {value}"),
            500..560 => format!("PEXPIRE s{one} 900000"),
            560..600 => format!("DEL s{one} l{other}"),
            600..900 => format!("RPUSH l{one} {value}"),
            900..1000 => {
                requests.extend(["MULTI".into(), format!("APPEND s{one} {value}"), format!("APPEND s{other} {value}")]);
                "EXEC".into()
            }
            _ => format!("APPEND s{one} {value}"),
        };
        requests.push(request);
    }
    requests
}

#[test]
fn a_replica_its_own_replica_and_their_logs_end_as_the_primary() {
    for (seed, threads) in [(1, "4"), (2, "16")] {
        let options = ["--threads", threads, "--appendonly", "yes"];
        let mut primary = redshank(&[&OPTIONS[..], &options].concat());
        let replica = replica_of(&primary, &options);
        let last = replica_of(&replica, &["--threads", "2"]);
        let (mut rng, mut client) = (fastrand::Rng::with_seed(seed), primary.client());
        for round in 0..6 {
            replica.run(["PING", "BGSAVE", "BGREWRITEAOF"][round % 3]);
            replica.freeze();
            client.pipeline(random_writes(&mut rng));
            replica.signal(Signal::SIGCONT);
        }
        catch_up(&primary, &last);
        let digest = primary.run("DEBUG DIGEST FULL").to_string();
        assert!(shared(&replica) > 3000);
        for copy in [&replica, &last] {
            assert_eq!(
                [copy.run("DEBUG DIGEST FULL").to_string(), copy.info("unexpected_error_replies")],
                [&digest, "0"]
            );
        }
        assert_eq!(
            replica.client().pipeline(["REPLICAOF NO ONE", "DEBUG LOADAOF", "DEBUG DIGEST FULL"]),
            ["OK", "OK", &digest]
        );
        primary.terminate();
        primary.start();
        assert_eq!(primary.run("DEBUG DIGEST FULL"), digest.as_str());
        assert!(shared(&primary) > 3000);
    }
}

/// Round after round, each key in turn gets the round's number. So at any point of the log they fall by one at most.
#[test]
fn readers_and_the_log_of_a_replica_have_only_states_that_the_primary_had() {
    const KEYS: usize = 500;
    let primary = redshank(&OPTIONS);
    let mut replica = replica_of(&primary, &["--threads", "4", "--appendonly", "yes", "--appendfsync", "no"]);
    replica.wait_for_info("aof_rewrite_in_progress", "0");
    let read_all = format!("MGET{}", String::from_iter((0..KEYS).map(|key| format!(" k{key}"))));
    let check = |server: &Server| {
        let values = server.run(&read_all);
        let rounds = Vec::from_iter(values.items().iter().map(|it| if it.is_null() { 0 } else { it.int() }));
        assert!(rounds.is_sorted_by(|one, next| one >= next) && rounds[0] - rounds[KEYS - 1] <= 1, "{rounds:?}");
        rounds[0]
    };
    let is_done = AtomicBool::new(false);
    replica.freeze();
    let writes = (1..=60).flat_map(|round| (0..KEYS).map(move |key| format!("SET k{key} {round}")));
    primary.client().pipeline(writes);
    replica.signal(Signal::SIGCONT);
    thread::scope(|scope| {
        scope.spawn(|| (0..).take_while(|_| !is_done.load(Relaxed)).any(|_| check(&replica) == 60));
        catch_up(&primary, &replica);
        is_done.store(true, Relaxed);
    });
    assert!(shared(&replica) > 10_000);
    replica.terminate();
    let folder = std::fs::read_dir(replica.path("appendonlydir")).unwrap().map(|entry| entry.unwrap().path());
    let increment = folder.filter(|path| path.to_string_lossy().ends_with(".incr.aof")).max().unwrap();
    let log = std::fs::read_to_string(increment).unwrap();
    let logged = Vec::from_iter(log.lines().filter_map(|line| line.strip_prefix('k')?.parse::<usize>().ok()));
    assert_eq!(logged, Vec::from_iter((0..60).flat_map(|_| 0..KEYS)));
}

#[test]
fn a_replica_whose_clients_hear_of_each_write_applies_them_in_order() {
    let primary = redshank(&OPTIONS);
    let replica = replica_of(&primary, &["--threads", "4", "--notify-keyspace-events", "E$"]);
    let mut listener = replica.client();
    listener.run("SUBSCRIBE __keyevent@0__:set");
    replica.freeze();
    primary.client().pipeline((0..2000).map(|key| format!("SET {key} value")));
    replica.signal(Signal::SIGCONT);
    assert!((0..2000).all(|key| listener.read().items()[2].int() == key));
}
