//! Which members are the same after a restart, and which must sync before they count.

use std::fs;

use super::{BRIEF, OPTIONS, Shard, increment, insist, is_held, is_refused, wait_until_whole};
use crate::harness::{Fault, Program, Server, wait_until};

const ALWAYS: &[&str] = &["--appendonly", "yes", "--appendfsync", "always", "--quorum-lease", "300"];
const EVERY_SECOND: &[&str] = &["--appendonly", "yes", "--quorum-lease", "300"];
const DUMPS: &[&str] = &["--save", "3600 1000000", "--quorum-lease", "300"];

/// Makes its file one from an earlier run of the system.
fn reboot(server: &Server) {
    let (path, boot) = (server.path("redshank.quorum"), fs::read_to_string("/proc/sys/kernel/random/boot_id").unwrap());
    fs::write(&path, fs::read_to_string(&path).unwrap().replace(boot.trim(), "earlier")).unwrap();
}

fn wait_for_pledge(server: &Server, keeping: &str) {
    let has_it = |text: String| text.split_whitespace().nth(3) == Some(keeping);
    wait_until(&format!("the file says {keeping}"), || {
        fs::read_to_string(server.path("redshank.quorum")).is_ok_and(has_it)
    });
}

impl Shard {
    fn restart_all(&mut self, stop: fn(&mut Server), meanwhile: fn(&Server)) {
        self.0.iter_mut().for_each(stop);
        self.0.iter().for_each(meanwhile);
        self.0.iter_mut().for_each(Server::start);
    }
}

#[test]
fn a_shard_comes_back_by_itself_if_its_files_are_sure_to_be_whole() {
    type Case = (&'static [&'static str], fn(&mut Server), fn(&Server));
    let cases: [Case; 4] = [
        (ALWAYS, Server::kill, reboot),
        (EVERY_SECOND, Server::kill, |_| ()),
        (EVERY_SECOND, Server::terminate, reboot),
        (DUMPS, Server::terminate, reboot),
    ];
    for (options, stop, meanwhile) in cases {
        let mut shard = Shard::start(3, options);
        for round in 1..=2 {
            shard.count(0, 10);
            shard.restart_all(stop, meanwhile);
            assert_eq!(insist(&shard[0], "GET count").int(), round * 10, "{options:?}");
            wait_until_whole(&shard[0], 3);
        }
    }
}

#[test]
fn a_member_that_is_called_while_it_loads_is_still_the_member_that_it_was() {
    let mut shard = Shard::start(3, ALWAYS);
    // The end of a lease would close the writer's connection.
    shard.set_lease(3000);
    shard[0].client().pipeline((0..50_000).map(|key| format!("SET {key} value")));
    shard.set_lease(300);
    shard.assert_alike(&[0, 1]);
    shard[2].kill();
    shard[1].kill();
    shard[1].start();
    assert_eq!(increment(&shard[0]), 1);
}

#[test]
fn a_shard_whose_files_may_lack_writes_waits_to_be_forced() {
    for options in [EVERY_SECOND, DUMPS] {
        let mut shard = Shard::start(3, options);
        shard.count(0, 10);
        shard.assert_alike(&[0, 1, 2]);
        assert_eq!(shard[2].run("SAVE"), "OK");
        shard.restart_all(Server::kill, reboot);
        shard[0].wait_for_info("quorum_state", "lost");
        wait_until("clients are told the remedy", || shard[0].run("GET count").to_string().contains("QUORUM FORCE"));
        assert!(shard[1].run("QUORUM FORCE").to_string().contains("no primary"));
        assert_eq!(shard[0].run("QUORUM FORCE"), "OK Writes that were acknowledged may be lost");
        assert_eq!(insist(&shard[0], "GET count"), "10");
        wait_until_whole(&shard[0], 3);
    }
}

#[test]
fn two_members_that_have_lost_their_data_do_not_outvote_the_one_that_is_away() {
    let mut shard = Shard::start(3, BRIEF);
    shard.count(0, 5);
    shard[2].freeze();
    for at in [0, 1] {
        shard[at].kill();
    }
    shard.0[..2].iter_mut().for_each(Server::start);
    assert!(is_refused(&shard[0].run("SET count 0")));
    assert_eq!(shard[0].info("quorum_state"), "unfounded");
}

#[test]
fn a_member_whose_log_has_been_taken_away_does_not_vote() {
    let mut shard = Shard::start(3, ALWAYS);
    shard.cut_log(2);
    shard.count(0, 5);
    shard.0[..2].iter_mut().for_each(Server::kill);
    fs::remove_dir_all(shard[1].path("appendonlydir")).unwrap();
    shard[1].start();
    shard.promote(2, &[1]);
    shard[1].wait_for_info("master_link_status", "up");
    assert!(is_refused(&shard[2].run("GET count")));
    shard[0].start();
    shard.follow(0, 2);
    assert_eq!(insist(&shard[2], "GET count"), "5");
}

#[test]
fn a_member_keeps_its_place_through_a_rewrite_and_a_reload() {
    let mut shard = Shard::start(3, ALWAYS);
    shard.count(0, 5);
    for server in &shard.0 {
        server.wait_for_info("aof_rewrite_in_progress", "0");
        let rewrites = server.info("aof_rewrites");
        assert!(!server.run("BGREWRITEAOF").is_error());
        wait_until("the rewrite has ended", || server.info("aof_rewrites") != rewrites);
        assert_eq!(server.run("DEBUG RELOAD"), "OK");
    }
    assert!(shard[0].run("DEBUG RELOAD NOSAVE").to_string().contains("only through the log"));
    shard.0.iter_mut().for_each(Server::kill);
    shard.0[1..].iter_mut().for_each(Server::start);
    shard.promote(1, &[2]);
    assert_eq!(increment(&shard[1]), 6);
}

#[test]
fn the_file_follows_the_persistence_that_is_set_while_it_runs() {
    let mut shard = Shard::start(3, BRIEF);
    for (setting, keeping) in [("appendonly yes", "written"), ("appendfsync always", "synced"), ("appendonly no", "-")]
    {
        for at in 0..3 {
            assert_eq!(shard[at].run(&format!("CONFIG SET {setting}")), "OK");
            shard.count(0, 1);
            wait_for_pledge(&shard[at], keeping);
        }
    }
    shard.0.iter_mut().for_each(|server| server.arguments.extend(["--appendonly".into(), "yes".into()]));
    shard.restart_all(Server::kill, |_| ());
    shard[0].wait_for_info("quorum_state", "lost");
}

#[test]
fn a_member_whose_disk_is_full_acknowledges_nothing() {
    let shard = Shard::start(3, &ALWAYS[..4]);
    shard.cut_log(2);
    let Some(fault) = Fault::inject(&shard[1], "pwrite64", "ENOSPC") else { return };
    let mut writer = shard.hold("SET key value");
    shard[1].wait_for_info("aof_last_write_status", "err");
    assert!(is_held(&shard[0], &writer));
    drop(fault);
    assert_eq!(writer.read(), "OK");
}

#[test]
fn a_members_dump_that_is_loaded_elsewhere_is_in_no_quorum() {
    let shard = Shard::start(3, &[]);
    shard.count(0, 2);
    assert_eq!(shard[0].run("SAVE"), "OK");
    let mut elsewhere = Program::redshank().prepare(&[OPTIONS, BRIEF].concat());
    fs::copy(shard[0].path("dump.rdb"), elsewhere.path("dump.rdb")).unwrap();
    elsewhere.start();
    assert_eq!(elsewhere.info("quorum_state"), "unfounded");
    let mut copy = Shard(vec![elsewhere]);
    (0..2).for_each(|_| copy.add(&[OPTIONS, BRIEF].concat()));
    assert_eq!(insist(&copy[0], "GET count"), "2");
    assert_ne!(copy[0].info("quorum_shard"), shard[0].info("quorum_shard"));
}

#[test]
fn a_damaged_file_stops_the_start() {
    let mut server = Program::redshank().prepare(OPTIONS);
    fs::write(server.path("redshank.quorum"), "redshank-quorum 1\n1.0.a synced").unwrap();
    assert!(server.fail_to_start().contains("redshank.quorum. Without it this server starts as a new member"));
}
