//! Scripts and functions, beside other clients and beside Valkey.

use crate::harness::{Program, Value, redshank, wait_until};

#[track_caller]
fn assert_has(reply: &Value, wanted: &str) {
    assert!(format!("{reply:?}").contains(wanted), "{reply:?}");
}

#[test]
fn scripts_are_atomic_over_keys_that_they_do_not_declare() {
    let server = redshank(&["--threads", "4"]);
    let transfer = "for i = 1, 8 do redis.call('incrby', 'k' .. i, i % 2 * 2 - 1) end return redis.call('get', 'k1')";
    std::thread::scope(|scope| {
        for _ in 0..4 {
            scope.spawn(|| {
                let mut client = server.client();
                for _ in 0..100 {
                    client.call(&["EVAL", transfer, "0"]);
                    let balances = client.run("MGET k1 k8");
                    assert_eq!([b"-", balances.items()[0].bytes()].concat(), balances.items()[1].bytes());
                }
            });
        }
    });
    assert_eq!(server.run("GET k1"), "400");
}

#[test]
fn a_busy_script_can_be_killed_until_it_writes() {
    for threads in ["1", "3"] {
        let mut server = redshank(&["--threads", threads, "--busy-reply-threshold", "5"]);
        let (mut runner, mut other) = (server.client(), server.client());
        runner.send("EVAL 'while true do pcall(string.find, (\"a\"):rep(99), (\".*\"):rep(99) .. \"b\") end' 0");
        wait_until("the script is busy", || other.run("GET k").is_error());
        assert_has(&server.run("FUNCTION KILL"), "BUSY");
        assert_eq!(other.run("SCRIPT KILL"), "OK");
        assert_has(&runner.read(), "ERR Script killed by user with SCRIPT KILL.");
        assert_has(&other.run("SCRIPT KILL"), "NOTBUSY");

        runner.send("EVAL 'redis.call(\"set\", \"k\", 1) while true do end' 0");
        wait_until("the script is busy", || other.run("GET k").is_error());
        assert_has(&other.run("SCRIPT KILL"), "UNKILLABLE");
        other.send("SHUTDOWN NOSAVE");
        assert!(server.wait_for_exit().success());
    }
}

#[test]
fn functions_survive_a_restart_and_a_failed_replacement() {
    let mut server = redshank(&["--save", "3600 1"]);
    let library = "#!lua name=lib\nredis.register_function('double', function(_, args) return args[1] * 2 end)";
    assert_eq!(server.client().call(&["FUNCTION", "LOAD", library]), "lib");
    assert!(server.client().call(&["FUNCTION", "LOAD", "REPLACE", &format!("{library} fail()")]).is_error());
    server.terminate();
    server.start();
    assert_eq!(server.run("FCALL DOUBLE 0 21").int(), 42);
}

#[test]
fn only_the_least_recently_used_scripts_of_eval_are_dropped() {
    let server = redshank(&[]);
    let mut client = server.client();
    let pinned = client.run("SCRIPT LOAD 'return 0'");
    client.pipeline((2..=520).flat_map(|number| [1, number]).map(|number| format!("EVAL 'return {number}' 0")));
    assert_eq!([client.info("number_of_cached_scripts"), client.info("evicted_scripts")], ["501", "20"]);
    assert_eq!(client.call(&[b"EVALSHA", pinned.bytes(), b"0"]).int(), 0);
    assert_eq!(client.run("EVALSHA e0e1f9fabfc9d4800c877a703b823ac0578ff8db 0").int(), 1);
}

#[test]
fn the_libraries_agree_with_valkeys() {
    let Some(valkey) = Program::valkey() else { return };
    let servers = [redshank(&[]), valkey.start(&[])];
    for subject in ["patterns", "json", "msgpack", "struct", "bit"] {
        let [ours, theirs] = servers
            .each_ref()
            .map(|server| server.client().call(&["EVAL", include_str!("libraries.lua"), "0", subject]));
        assert!(!ours.is_error() && ours.items().len() > 1000, "{ours:?}");
        let differing = ours.items().iter().zip(theirs.items()).filter(|(ours, theirs)| ours != theirs);
        let differing: Vec<_> = differing.map(|(ours, theirs)| format!("{ours:?}\n{theirs:?}\n")).take(10).collect();
        assert!(differing.is_empty(), "{subject}:\n{}", differing.concat());
    }
}

#[test]
fn a_queued_function_that_has_become_a_write_waits_for_a_pause() {
    let server = redshank(&[]);
    let (mut client, mut admin) = (server.client(), server.client());
    let mut load = |body: &str, flags: &str| {
        let function = format!("{{function_name='f', callback=function() return {body} end, flags={{{flags}}}}}");
        let source = format!("#!lua name=library\nredis.register_function{function}");
        assert_eq!(admin.call(&["FUNCTION", "LOAD", "REPLACE", &source]), "library");
    };
    load("0", "'no-writes'");
    assert_eq!(client.pipeline(["MULTI", "FCALL f 0"]), ["OK", "QUEUED"]);
    load("redis.call('INCR', 'n')", "");
    assert_eq!(admin.run("CLIENT PAUSE 600000 WRITE"), "OK");
    client.send("EXEC");
    wait_until("it waits or has run", || admin.info("blocked_clients") == "1" || !admin.run("GET n").is_null());
    assert!(admin.run("GET n").is_null());
    assert_eq!(admin.run("CLIENT UNPAUSE"), "OK");
    assert_eq!(client.read(), "[1]");
}
