//! A sentinel goes on while its disk or an old primary stands still.

use std::{fs, time::Duration};

use super::Group;
use crate::harness::{Fault, Program, wait_until};

#[test]
fn a_paused_old_primary_that_then_stops_keeps_no_replica_from_moving() {
    let ours = Program::redshank();
    // The sentinel goes through the servers in an order that depends on which is promoted.
    for (promoted, other) in [(1, 2), (2, 1)] {
        let group = Group::start(&[&ours; 3], &[&ours], "");
        let (old, sentinel) = (&group.servers[0], &group.sentinels[0]);
        assert_eq!(group.servers[other].run("CONFIG SET replica-priority 0"), "OK");
        // With no hello held back on its link, the old primary answers the sentinel up to the end.
        assert_eq!(sentinel.run("SENTINEL DEBUG publish-period 600000 slave-reconf-timeout 600000"), "OK");
        group.set("down-after-milliseconds 600000");
        assert_eq!(old.run("CLIENT PAUSE 600000 WRITE"), "OK");
        assert_eq!(sentinel.run("SENTINEL FAILOVER m"), "OK");
        wait_until("the sentinel names another", || group.named_by(0) == promoted);
        old.freeze();
        group.servers[other].wait_for_info("master_port", &group.servers[promoted].port.to_string());
    }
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
