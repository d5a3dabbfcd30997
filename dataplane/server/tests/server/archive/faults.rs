//! The archive through lost primaries and stores that fail.

use std::{fs, time::Instant};

use nix::sys::{
    signal::Signal,
    wait::{WaitPidFlag, waitpid},
};

use super::{Archive, TIMED, instant, replica_of, timed};
use crate::harness::{PATIENCE, admin::Managed, free_port, wait_until};

#[test]
fn writes_that_a_failover_discards_are_never_restored_and_leave_the_store() {
    let mut old = timed(&[]);
    let new = replica_of(&old, &[]);
    let Some(archive) = Archive::start("Sentinel", [old.grpc, new.grpc]) else { return };
    assert_eq!(old.server.client().pipeline(["SET kept 1", "WAIT 1 0"])[1].int(), 1);
    assert_eq!(new.server.run(&format!("REPLICAOF 127.0.0.1 {}", free_port())), "OK");
    old.server.run("SET doomed-key 1");
    let while_cut_off = instant();
    wait_until("the archive has the write", || archive.holds("doomed-key"));
    assert!(archive.windows()[0].1 < while_cut_off);

    old.server.kill();
    new.server.client().pipeline(["REPLICAOF NO ONE", "SET after 1"]);
    let after = instant();
    archive.wait_for(after);
    assert_eq!(archive.windows().len(), 1);
    let keys = |at| archive.restored(at).client().pipeline(["EXISTS kept", "EXISTS doomed-key", "EXISTS after"]);
    assert_eq!(keys(while_cut_off).iter().map(|it| it.int()).collect::<Vec<_>>(), [1, 0, 0]);
    assert_eq!(keys(after).iter().map(|it| it.int()).collect::<Vec<_>>(), [1, 0, 1]);
    wait_until("the write has left the store", || !archive.holds("doomed-key"));
    assert_eq!(archive.restored(after).run("DBSIZE").int(), 2);
}

#[test]
fn what_a_crash_loses_since_the_last_dump_can_still_be_restored() {
    let mut only = timed(&[]);
    let Some(archive) = Archive::start("Standalone", [only.grpc]) else { return };
    only.server.client().pipeline(["SET saved 1", "SAVE", "SET unsaved 1"]);
    let before = instant();
    archive.wait_for(before);
    only.server.kill();
    only.server.start();
    wait_until("a new base has closed the gap", || archive.windows().len() == 2);
    assert_eq!(archive.restored(before).run("DBSIZE").int(), 2);
    assert_eq!(archive.restored(archive.windows()[1].0).run("KEYS *").items().len(), 1);
}

#[test]
fn a_store_that_is_down_stalls_no_client_and_its_gap_is_closed_by_a_new_base() {
    let only = timed(&["--client-output-buffer-limit", "replica 4mb 0 0", "--repl-backlog-size", "4mb"]);
    let Some(archive) = Archive::start("Standalone", [only.grpc]) else { return };
    let (mut client, away) = (only.server.client(), archive.root.path().join("away"));
    client.run("SET before 1");
    let before = instant();
    archive.wait_for(before);

    // It is stopped meanwhile, as it would make the folder again.
    let archiver = nix::unistd::Pid::from_raw(archive.archiver.as_ref().unwrap().id() as i32);
    let freeze = || {
        nix::sys::signal::kill(archiver, Signal::SIGSTOP).unwrap();
        waitpid(archiver, Some(WaitPidFlag::WUNTRACED)).unwrap();
    };
    freeze();
    fs::rename(archive.folder(), &away).and_then(|()| fs::write(archive.folder(), "in the way")).unwrap();
    nix::sys::signal::kill(archiver, Signal::SIGCONT).unwrap();
    client.run("SET during 1");
    let short_outage = instant();
    wait_until("it reports the store", || archive.report()["error"].as_str().is_some_and(|it| it.contains("cannot")));
    let value = vec![b'x'; 1 << 20];
    for _ in 0..120 {
        assert_eq!(client.call(&[&b"SET"[..], b"large", &value]), "OK");
    }
    let in_gap = instant();
    assert!(only.server.info("used_memory").parse::<u64>().unwrap() < 64 << 20);

    freeze();
    fs::remove_file(archive.folder()).and_then(|()| fs::rename(&away, archive.folder())).unwrap();
    nix::sys::signal::kill(archiver, Signal::SIGCONT).unwrap();
    client.run("SET after 1");
    wait_until("a new base has closed the gap", || archive.windows().last().is_some_and(|it| it.0 > in_gap));
    wait_until("all is well", || archive.report()["error"].is_null());
    assert_eq!(archive.restored(short_outage).run("DBSIZE").int(), 2);
    assert!(archive.restore(in_gap).err().unwrap().contains("The nearest instants that can be restored are"));
    assert_eq!(archive.restored(archive.windows().last().unwrap().1).run("DBSIZE").int(), 4);
    assert!(!archive.get("/metrics").unwrap().contains("redshank_archive_gaps_total 0"));
}

#[test]
fn a_server_that_is_being_restored_is_not_followed() {
    let only = timed(&[]);
    let Some(archive) = Archive::start("Standalone", [only.grpc]) else { return };
    only.server.run("CONFIG SET admin-load yes");
    wait_until("it says so", || archive.report()["error"].as_str().is_some_and(|it| it.contains("being restored")));
    only.server.client().pipeline(["CONFIG SET admin-load no", "SET again 1"]);
    let at = instant();
    archive.wait_for(at);
    assert_eq!(archive.restored(at).run("GET again"), "1");
}

#[test]
fn writes_with_no_time_make_a_gap() {
    let only = timed(&[]);
    let Some(archive) = Archive::start("Standalone", [only.grpc]) else { return };
    only.server.client().pipeline(["SET key 1", "CONFIG SET repl-timestamp-enabled no", "SET key 2"]);
    let untimed = instant();
    only.server.client().pipeline(["FLUSHALL", "CONFIG SET repl-timestamp-enabled yes"]);
    wait_until("a new base has closed the gap", || archive.windows().len() == 2);
    assert!(archive.restore(untimed).err().unwrap().contains("outside the archive's window"));
}

#[test]
fn a_server_that_goes_silent_is_given_up_for_its_successor_with_more_databases() {
    let (old, mut new) = (timed(&[]), Managed::prepare(&[&TIMED[..], &["--databases", "32"]].concat()));
    let Some(archive) = Archive::start("Standalone", [old.grpc, new.grpc]) else { return };
    new.server.arguments.extend(["--replicaof".into(), "127.0.0.1".into(), old.server.port.to_string()]);
    new.server.start();
    new.server.wait_for_info("master_link_status", "up");
    archive.wait_for(instant());
    old.server.freeze();
    new.server.client().pipeline(["REPLICAOF NO ONE", "SELECT 20", "SET key 1"]);
    let at = instant();
    archive.wait_for(at);
    assert_eq!(archive.restored(at).client().pipeline(["SELECT 20", "GET key"])[1], "1");
}

#[test]
fn an_archiver_stops_for_a_later_one_however_briefly_that_lives() {
    let only = timed(&[]);
    let Some(mut archive) = Archive::start("Standalone", [only.grpc]) else { return };
    let (mut first, writer) = (archive.archiver.take().unwrap(), archive.folder().join("writer"));
    let before = fs::read(&writer).unwrap();
    archive.port = free_port();
    archive.restart();
    wait_until("the second has begun", || fs::read(&writer).unwrap() != before);
    archive.kill();
    let deadline = Instant::now() + PATIENCE;
    while first.try_wait().unwrap().is_none() && Instant::now() < deadline {
        only.server.run("INCR count");
    }
    let _ = (first.kill(), first.wait());
    assert!(archive.log().contains("another archiver has taken over"));
    archive.restart();
    let (count, at) = (only.server.run("INCR count"), instant());
    archive.wait_for(at);
    assert_eq!((archive.windows().len(), archive.restored(at).run("GET count").to_string()), (1, count.to_string()));
}
