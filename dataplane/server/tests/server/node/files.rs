//! A start finds the latest data, whatever has happened to the log and the dump.

use std::{fs, time::Duration};

use super::{assert_same, follow, server, wait_for_log};
use crate::harness::{Fault, Server, wait_until};

const ALWAYS: &[&str] = &["--appendonly", "yes", "--appendfsync", "always"];

fn crash(server: &mut Server) {
    server.kill();
    server.start();
}

#[test]
fn the_log_follows_dir() {
    for pause in [&[][..], &["CONFIG SET appendonly no"]] {
        let mut server = server(&[ALWAYS, &["--enable-protected-configs", "yes"]].concat());
        let other = server.path("other").display().to_string();
        fs::create_dir(&other).unwrap();
        let moving = [&format!("CONFIG SET dir {other}"), "CONFIG SET appendonly yes", "SET new 1"];
        let replies = server.client().pipeline([&["SET old 1"], pause, &moving].concat());
        assert!(replies.iter().all(|reply| *reply == "OK"), "{replies:?}");
        server.arguments.extend(["--dir".into(), other]);
        crash(&mut server);
        assert_eq!(server.run("MGET old new"), "[1, 1]");
    }
}

#[test]
fn a_new_log_does_not_pass_for_the_one_that_was_set_aside() {
    let mut server = server(ALWAYS);
    server.client().pipeline(["SET k aaaa", "CONFIG SET appendonly no", "DEL k", "SAVE"]);
    crash(&mut server);
    assert_eq!(server.run("SET k bbbb"), "OK");
    crash(&mut server);
    assert_eq!(server.run("GET k"), "bbbb");
}

#[test]
fn a_dump_outdates_a_log_that_cannot_get_a_new_base() {
    let mut server = server(ALWAYS);
    server.client().pipeline(["SET k old", "CONFIG SET appendonly no", "SET k new"]);
    let obstacle = server.path("appendonlydir/temp-appendonly.aof.incr");
    fs::create_dir(&obstacle).unwrap();
    assert_eq!(server.run("CONFIG SET appendonly yes"), "OK");
    server.wait_for_info("aof_last_write_status", "err");
    assert_eq!(server.run("SAVE"), "OK");
    server.kill();
    fs::remove_dir(obstacle).unwrap();
    server.start();
    assert_eq!(server.run("GET k"), "new");
}

#[test]
fn a_kill_while_the_first_log_is_installed_leaves_files_that_load() {
    let mut server = server(&[]);
    server.client().pipeline(["SET k v", "SAVE"]);
    let Some(fault) = Fault::delay(&server, "fsync", Duration::from_millis(300)) else { return };
    let (mut client, increment) = (server.client(), server.path("appendonlydir/appendonly.aof.1.incr.aof"));
    assert_eq!(client.run("CONFIG SET appendonly yes"), "OK");
    wait_until("the increment has its name", || client.run("INCR n").int() > 0 && increment.exists());
    server.kill();
    drop(fault);
    server.arguments.extend(["--appendonly", "yes"].map(String::from));
    server.start();
    assert_eq!(server.run("GET k"), "v");
}

#[test]
fn a_reload_that_fails_writes_nothing_over_the_log() {
    let mut server = server(ALWAYS);
    assert_eq!(server.run("SET k v"), "OK");
    fs::write(server.path("dump.rdb"), "REDIS0010 and no more").unwrap();
    assert!(server.client().try_run("DEBUG RELOAD NOSAVE").is_err());
    assert!(!server.wait_for_exit().success());
    server.start();
    assert_eq!(server.run("GET k"), "v");
}

#[test]
fn a_reload_that_fails_to_add_keys_keeps_those_that_were_there() {
    let mut server = server(ALWAYS);
    let replies = server.client().pipeline(["SET k v", "DEBUG RELOAD NOFLUSH", "APPEND k 2"]);
    assert!(replies[1].is_error() && replies[2] == "2", "{replies:?}");
    crash(&mut server);
    assert_eq!(server.run("GET k"), "v2");
}

#[test]
fn a_log_that_has_been_removed_is_not_loaded_in_place_of_the_data() {
    let server = server(ALWAYS);
    assert_eq!(server.run("SET k v"), "OK");
    fs::remove_dir_all(server.path("appendonlydir")).unwrap();
    assert!(server.run("DEBUG LOADAOF").is_error());
    assert_eq!(server.run("GET k"), "v");
}

#[test]
fn a_busy_script_during_the_first_base_does_not_end_the_start() {
    let mut server = server(&["--busy-reply-threshold", "10"]);
    server.client().pipeline(["DEBUG POPULATE 100000", "SAVE"]);
    server.arguments.extend(["--appendonly", "yes"].map(String::from));
    server.kill();
    server.spawn(|_| ());
    let script = "local began = os.clock() while os.clock() - began < 2 do end return 1";
    let run = || crate::harness::Client::try_connect(server.port)?.try_run(&format!("EVAL \"{script}\" 0"));
    wait_until("the script has run", || run().is_ok_and(|reply| reply == "1"));
    assert_eq!(server.run("WAITAOF 1 0 0"), "[1, 0]");
}

#[test]
fn a_flush_on_the_primary_does_not_call_off_a_replicas_shutdown() {
    let (primary, mut replica) = (server(&[]), server(&["--save", "3600 1"]));
    follow(&replica, primary.port);
    primary.run("DEBUG POPULATE 5000 key 200");
    primary.client().pipeline(["DEBUG CHANGE-REPL-ID", "CLIENT KILL TYPE replica"]);
    assert_same(&primary, &replica);
    wait_until("it has saved", || replica.run("SAVE") == "OK");
    let Some(_fault) = Fault::delay(&replica, "write", Duration::from_millis(100)) else { return };
    replica.signal(nix::sys::signal::Signal::SIGTERM);
    replica.wait_for_info("rdb_bgsave_in_progress", "1");
    assert_eq!(primary.run("FLUSHALL"), "OK");
    assert!(replica.wait_for_exit().success());
}

#[test]
fn a_dump_outdates_a_rewrite_that_was_under_way_with_the_log_off() {
    for stop in [|server: &mut Server| server.terminate(), |server: &mut Server| assert_eq!(server.run("SAVE"), "OK")] {
        let mut server = server(&[ALWAYS, &["--save", "3600 1"]].concat());
        server.client().pipeline(["SET k old", "CONFIG SET appendonly no"]);
        let Some(fault) = Fault::delay(&server, "fsync", Duration::from_millis(200)) else { return };
        server.run("BGREWRITEAOF");
        wait_for_log(&server, "rewriting started", 2);
        assert_eq!(server.run("SET k new"), "OK");
        stop(&mut server);
        server.kill();
        drop(fault);
        server.start();
        assert_eq!(server.run("GET k"), "new");
    }
}

#[test]
fn a_dump_outdates_a_log_whose_last_writes_were_slow() {
    let mut server = server(ALWAYS);
    let Some(fault) = Fault::delay(&server, "pwrite64", Duration::from_millis(700)) else { return };
    let mut writer = server.client();
    writer.send("SET k old");
    wait_until("the write has run", || server.info("db0").starts_with("keys=1"));
    assert_eq!(server.client().pipeline(["CONFIG SET appendonly no", "SET k new", "SAVE"]), ["OK"; 3]);
    drop(fault);
    let increment = server.path("appendonlydir/appendonly.aof.1.incr.aof");
    wait_until("the log has its end", || fs::metadata(&increment).unwrap().len() > 0);
    crash(&mut server);
    assert_eq!(server.run("GET k"), "new");
}

#[test]
fn rewrites_that_failed_with_the_log_off_do_not_delay_its_first_base() {
    let server = server(&[]);
    let obstacle = server.path("appendonlydir");
    fs::write(&obstacle, "").unwrap();
    for failures in 1..=8 {
        server.run("BGREWRITEAOF");
        wait_until("it has failed", || {
            server.info("aof_rewrites_consecutive_failures") == failures.to_string()
                && server.info("aof_rewrite_in_progress") == "0"
        });
    }
    fs::remove_file(obstacle).unwrap();
    // The next try would come after 30 s.
    assert_eq!(server.client().pipeline(["CONFIG SET appendonly yes", "SET k v", "WAITAOF 1 0 20000"])[2], "[1, 0]");
}

#[test]
fn a_client_cannot_cancel_the_save_of_a_shutdown() {
    let mut server = server(&["--save", "3600 1"]);
    server.run("DEBUG POPULATE 5000 key 200");
    let Some(_fault) = Fault::delay(&server, "write", Duration::from_millis(100)) else { return };
    server.signal(nix::sys::signal::Signal::SIGTERM);
    server.wait_for_info("rdb_bgsave_in_progress", "1");
    assert!(server.client().try_run("BGSAVE CANCEL").ok().is_none_or(|reply| reply.is_error()));
    assert!(server.wait_for_exit().success());
}
