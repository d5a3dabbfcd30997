//! A sentinel goes on while its disk or an old primary stands still.

use std::{fs, time::Duration};

use nix::sys::signal::Signal;

use super::Group;
use crate::harness::{Fault, Program, Server, Value, wait_until};

/// A sentinel drops the clients of a server that it moves.
#[track_caller]
fn wait_for_move(server: &Server, primary: &Server) {
    let follows = |role: Value| role.items()[0] == "slave" && role.items()[2].int() == i64::from(primary.port);
    wait_until("it follows the new primary", || server.client().try_run("ROLE").is_ok_and(follows));
}

#[test]
fn a_paused_old_primary_that_then_stops_keeps_no_replica_from_moving() {
    let ours = Program::redshank();
    // The sentinel goes through the servers in an order that depends on which is promoted.
    for (promoted, other) in [(1, 2), (2, 1)] {
        let group = Group::start(&[&ours; 3], &[&ours], "");
        let (old, sentinel) = (&group.servers[0], &group.sentinels[0]);
        group.rule_out(other);
        // With no hello held back on its link, the old primary answers the sentinel up to the end.
        assert_eq!(sentinel.run("SENTINEL DEBUG publish-period 600000 slave-reconf-timeout 600000"), "OK");
        group.set("down-after-milliseconds 600000");
        assert_eq!(old.run("CLIENT PAUSE 600000 WRITE"), "OK");
        assert_eq!(sentinel.run("SENTINEL FAILOVER m"), "OK");
        wait_until("the sentinel names another", || group.named_by(0) == promoted);
        old.freeze();
        wait_for_move(&group.servers[other], &group.servers[promoted]);
    }
}

#[test]
fn an_old_primary_that_is_moved_first_and_cannot_sync_keeps_no_replica_from_moving() {
    let ours = Program::redshank();
    let group = Group::start(&[&ours; 3], &[&ours], "");
    let ([old, promoted, other], sentinel) = (<&[_; 3]>::try_from(&group.servers[..]).unwrap(), &group.sentinels[0]);
    group.rule_out(2);
    assert_eq!(old.run("CONFIG SET primaryauth wrong"), "OK");
    assert_eq!(sentinel.run("SENTINEL DEBUG slave-reconf-timeout 600000"), "OK");
    group.set("down-after-milliseconds 600000");
    other.freeze();
    assert_eq!(sentinel.run("SENTINEL FAILOVER m"), "OK");
    wait_for_move(old, promoted);
    old.freeze();
    other.signal(Signal::SIGCONT);
    wait_for_move(other, promoted);
}

#[test]
fn a_slow_sync_of_the_file_holds_up_only_the_command_that_changed_it() {
    let ours = Program::redshank();
    let group = Group::start(&[&ours], &[&ours], "");
    let sentinel = &group.sentinels[0];
    assert_eq!(sentinel.run("SENTINEL FLUSHCONFIG"), "OK");
    let is_saved = || fs::read_to_string(sentinel.path("sentinel.conf")).unwrap().contains("parallel-syncs m 7");
    let Some(fault) = Fault::delay(sentinel, "fsync", Duration::from_secs(10)) else { return };
    let mut changer = sentinel.client();
    changer.send("SENTINEL SET m parallel-syncs 7");
    wait_until("it shows", || super::field(&sentinel.run("SENTINEL MASTER m"), "parallel-syncs") == "7");
    assert_eq!((group.named_by(0), sentinel.info("sentinel_masters")), (0, "1".into()));
    assert!(!is_saved(), "they waited for the disk");
    drop(fault);
    assert_eq!(changer.read(), "OK");
    assert!(is_saved());
}
