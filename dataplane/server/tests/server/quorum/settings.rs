//! Turning the quorum on and off in servers that run.

use std::process::Command;

use super::{BRIEF, OPTIONS, Shard, insist, is_refused, wait_until_whole};
use crate::{
    client_memory::evict_all,
    harness::{Program, wait_until},
};

#[test]
fn it_is_turned_on_and_off_under_load_with_no_error_and_no_full_sync() {
    let mut shard = Shard(Vec::new());
    (0..3).for_each(|_| shard.add(&["--appendonly", "yes", "--quorum-lease", "2000"]));
    (1..3).for_each(|at| shard[at].wait_for_info("master_link_status", "up"));
    let set = |at: usize, value: &str| assert_eq!(shard[at].run(&format!("CONFIG SET durability {value}")), "OK");
    let mut writer = shard[0].client();
    let last = std::thread::scope(|scope| {
        let changes = scope.spawn(|| {
            for _ in 0..2 {
                [1, 2, 0].into_iter().for_each(|at| set(at, "quorum"));
                wait_until_whole(&shard[0], 3);
                set(0, "async");
                (1..3).for_each(|at| shard[at].wait_for_info("quorum_state", "unfounded"));
                [1, 2].into_iter().for_each(|at| set(at, "async"));
            }
        });
        let counts = (1..).take_while(|_| !changes.is_finished());
        counts.inspect(|count| assert_eq!(writer.run("INCR count").int(), *count)).last().unwrap()
    });
    shard.assert_alike(&[0, 1, 2]);
    assert_eq!((shard[2].run("GET count").int(), shard[0].info("sync_full")), (last, "2".into()));
    wait_until("the file has gone", || shard.0.iter().all(|server| !server.path("redshank.quorum").exists()));
}

#[test]
fn replicas_that_are_turned_off_and_at_once_on_again_found_a_quorum() {
    let mut shard = Shard(Vec::new());
    (0..3).for_each(|_| shard.add(&[]));
    for at in 1..3 {
        shard[at].wait_for_info("master_link_status", "up");
        assert_eq!(shard[at].run("CONFIG SET durability quorum"), "OK");
        wait_until("it calls its primary", || shard[at].log().contains("answers QUORUM with"));
        // On one core, where a thread that wakes waits its turn, the quorum's thread does not see the time between the two.
        for program in [["taskset", "--cpu-list"], ["chrt", "--batch"]] {
            let _ = Command::new(program[0])
                .args([program[1], "--all-tasks", "--pid", "0", &shard[at].pid().to_string()])
                .output();
        }
        let requests = ["MULTI", "CONFIG SET durability async", "CONFIG SET durability quorum", "EXEC"];
        assert_eq!(shard[at].client().pipeline(requests)[3], "[OK, OK]");
    }
    assert_eq!(shard[0].run("CONFIG SET durability quorum"), "OK");
    wait_until_whole(&shard[0], 3);
}

#[test]
fn a_replica_that_is_turned_on_later_joins() {
    let mut shard = Shard::start(3, &[]);
    shard.add(&[]);
    shard.count(0, 2);
    shard.assert_alike(&[0, 3]);
    assert_eq!(shard[0].info("quorum_members"), "3");
    assert_eq!(shard[3].run("CONFIG SET durability quorum"), "OK");
    wait_until_whole(&shard[0], 4);
    assert_eq!(insist(&shard[3], "GET count"), "2");
}

#[test]
fn a_primary_never_serves_alone_and_says_what_it_lacks() {
    let mut shard = Shard(Vec::new());
    (0..2).for_each(|_| shard.add(&[OPTIONS, BRIEF].concat()));
    let refusal = shard[0].run("SET key value");
    assert!(is_refused(&refusal) && refusal.to_string().contains("two replicas"));
    assert_eq!(shard[0].info("role"), "master");
    shard.add(OPTIONS);
    assert_eq!(insist(&shard[0], "SET key value"), "OK");
}

#[test]
fn settings_that_would_break_the_promise_are_refused() {
    let server = Program::redshank().start(&[OPTIONS, &["--enable-protected-configs", "yes"]].concat());
    assert!(server.run("CONFIG SET replica-read-only no").to_string().contains("a quorum needs replica-read-only"));
    assert!(server.run("CONFIG SET dir /").to_string().contains("a member of a quorum"));
    assert_eq!(server.run("CONFIG SET durability async"), "OK");
    assert_eq!(server.run("QUORUM MEMBERS"), "-ERR this server has `durability async`");
    assert_eq!(server.run("SET key value"), "OK");
}

#[test]
fn maxmemory_clients_spares_the_links_of_members() {
    let shard = Shard::start(3, &[]);
    let links = |at: usize| {
        let list = shard[at].run("CLIENT LIST").to_string();
        let links = list.lines().filter(|line| line.contains("cmd=quorum|call") || line.contains("cmd=quorum|report"));
        Vec::from_iter(links.filter_map(|line| line.split(' ').next().map(String::from)))
    };
    wait_until("a member has called another", || (0..3).any(|at| !links(at).is_empty()));
    for at in 0..3 {
        let before = links(at);
        evict_all(&shard[at]);
        let after = links(at);
        assert!(before.iter().all(|link| after.contains(link)), "{before:?} {after:?}");
    }
}
