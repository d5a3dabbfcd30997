//! A start finds the latest data, whatever has happened to the log and the dump.

use std::{fs, time::Duration};

use super::{assert_same, follow, server};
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
    assert!(server.client().try_run("DEBUG RELOAD NOFLUSH").is_err());
    assert!(!server.wait_for_exit().success());
    server.start();
    assert_eq!(server.run("GET k"), "v");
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
    let script = "local began = redis.call('TIME')[1] while redis.call('TIME')[1] - began < 2 do end return 1";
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
