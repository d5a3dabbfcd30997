//! Scripts and functions run side by side, and stay atomic whatever keys they reach.

use std::{
    collections::BTreeSet,
    sync::mpsc,
    thread,
    time::{Duration, Instant},
};

use crate::{
    harness::{Client, Server, redshank, wait_until},
    threads::at_once,
};

const LIBRARY: &str = "#!lua name=bank
    local function pay(from, to) redis.call('DECR', from) redis.call('INCR', to) end
    redis.register_function('pay', function(keys) pay(keys[1], keys[2]) end)
    redis.register_function('spin', function(keys, args) redis.call('INCR', keys[1]) while args[1] do end end)";
const COUNTER: &str = "#!lua name=counter
    local calls = 0
    redis.register_function('count', function() calls = calls + 1 return calls end)";

fn load(server: &Server, script: &str) -> String {
    server.client().call(&["SCRIPT", "LOAD", script]).to_string()
}

/// Four clients, each on a worker of its own.
fn clients(server: &Server) -> (Client, Vec<Client>) {
    let mut first = server.client();
    wait_until("one client", || first.info("connected_clients") == "1");
    (first, (0..3).map(|_| server.client()).map(|mut it| (it.run("PING"), it).1).collect())
}

#[test]
fn a_script_that_never_ends_holds_up_no_script_on_other_keys() {
    for kind in ["declared", "function", "undeclared"] {
        let server = redshank(&["--threads", "4", "--busy-reply-threshold", "0"]);
        let declared = load(&server, "redis.call('INCR', KEYS[1]) while ARGV[1] do end");
        let undeclared = load(&server, "redis.call('INCR', KEYS[1] .. 'x') while true do end");
        server.client().call(&["FUNCTION", "LOAD", LIBRARY]);
        let (mut stuck, others) = clients(&server);
        stuck.send(&match kind {
            "declared" => format!("EVALSHA {declared} 1 stuck forever"),
            "function" => "FCALL spin 1 stuck forever".into(),
            _ => format!("EVALSHA {undeclared} 1 stuck"),
        });
        let (answered, answers) = mpsc::channel();
        // One may have a key that shares a lock with the stuck one.
        for (index, mut client) in others.into_iter().enumerate() {
            let (answered, declared) = (answered.clone(), declared.clone());
            thread::spawn(move || {
                let requests = [format!("EVALSHA {declared} 1 key{index}"), format!("FCALL spin 1 key{index}")];
                let mut rounds = (0..300).flat_map(|_| &requests);
                answered.send(rounds.all(|request| client.try_run(request).is_ok_and(|reply| reply.is_null())))
            });
        }
        assert_eq!(answers.recv_timeout(Duration::from_secs(60)), Ok(true), "{kind}");
    }
}

#[test]
fn scripts_that_reach_for_each_others_keys_after_writing_are_atomic_and_all_succeed() {
    for threads in ["4", "16"] {
        let server = redshank(&["--threads", threads, "--appendonly", "yes", "--enable-debug-command", "yes"]);
        let declared = load(&server, "redis.call('DECR', KEYS[1]) redis.call('INCR', KEYS[2])");
        let undeclared = load(&server, "redis.call('DECR', KEYS[1]) redis.call('INCR', ARGV[1])");
        let named = load(&server, "redis.call('DECR', KEYS[1]) redis.call(ARGV[1], KEYS[2])");
        let sum = load(&server, "local n = 0 for i = 0, 5 do n = n + (redis.call('GET', 'k' .. i) or 0) end return n");
        let sweep = load(
            &server,
            "local n = 0 for _, k in ipairs(redis.call('KEYS', 'k*')) do n = n + redis.call('GET', k) end return n",
        );
        server.client().call(&["FUNCTION", "LOAD", LIBRARY]);
        at_once(&server, 12, |index, client| {
            let mut rng = fastrand::Rng::with_seed(index as u64);
            for _ in 0..400 {
                let pair = format!("k{} k{}", rng.u8(..6), rng.u8(..6));
                let payment = match rng.u8(..12) {
                    0..3 => format!("EVALSHA {undeclared} 1 {pair}"),
                    3..5 => format!("EVALSHA {declared} 2 {pair}"),
                    5 => format!("EVALSHA {named} 2 {pair} INCR"),
                    6 => format!("FCALL pay 2 {pair}"),
                    7 => {
                        assert_eq!(
                            client.run(&format!("EVALSHA_RO {} 0", [&sum, &sum, &sweep][rng.usize(..3)])).int(),
                            0
                        );
                        continue;
                    }
                    _ => {
                        let all = client.run("MGET k0 k1 k2 k3 k4 k5");
                        assert_eq!(all.items().iter().filter(|it| !it.is_null()).map(|it| it.int()).sum::<i64>(), 0);
                        continue;
                    }
                };
                match rng.u8(..4) {
                    0 => assert_eq!(
                        client.pipeline(["MULTI", "DECR k0", &payment, "INCR k5", "EXEC"])[4].items().len(),
                        3
                    ),
                    _ => assert!(client.run(&payment).is_null()),
                }
            }
        });
        let digest = server.run("DEBUG DIGEST").to_string();
        assert_eq!(server.client().pipeline(["DEBUG LOADAOF", "DEBUG DIGEST"]), ["OK", &digest]);
        assert_eq!(server.info("total_error_replies"), "0");
    }
}

#[test]
fn whoever_hears_of_a_script_finds_all_that_it_has_written() {
    let server = redshank(&["--threads", "4"]);
    let script = load(
        &server,
        "redis.call('PUBLISH', 'news', ARGV[1]) for i = 1, 2e4 do end redis.call('SET', 'last', ARGV[1])",
    );
    let (mut writer, mut others) = clients(&server);
    others[0].run("SUBSCRIBE news");
    for round in 0..100 {
        writer.send(&format!("EVALSHA {script} 0 {round}"));
        assert_eq!(others[0].read().items()[2].int(), round);
        assert_eq!(others[1].run("GET last").int(), round);
        writer.read();
    }
}

#[test]
fn a_script_serves_the_clients_that_wait_for_keys_which_it_did_not_declare() {
    let server = redshank(&["--threads", "4"]);
    let script = load(&server, "redis.call('RPUSH', 'first', 'job')");
    let mut waiting = ["BLMOVE first second LEFT LEFT 0", "BLPOP other second 0"].map(|request| {
        let mut client = server.client();
        client.send(request);
        client
    });
    server.wait_for_info("blocked_clients", "2");
    assert_eq!(server.client().pipeline([&format!("EVALSHA {script} 0"), "EXISTS first second"])[1], "0");
    assert_eq!(waiting.each_mut().map(Client::read), ["job", "[second, job]"]);
}

#[test]
fn a_library_that_keeps_state_has_one_copy_of_it_and_a_replaced_one_is_gone_from_every_worker() {
    let server = redshank(&["--threads", "4"]);
    server.client().call(&["FUNCTION", "LOAD", COUNTER]);
    let counts = at_once(&server, 8, |_, client| Vec::from_iter((0..50).map(|_| client.run("FCALL count 0").int())));
    assert_eq!(counts.concat().into_iter().collect::<BTreeSet<_>>(), (1..=400).collect());

    let mut clients = [(); 8].map(|()| server.client());
    for version in 0..3 {
        let source = format!("#!lua name=plain\nredis.register_function('version', function() return {version} end)");
        server.client().call(&["FUNCTION", "LOAD", "REPLACE", &source]);
        clients.iter_mut().for_each(|client| assert_eq!(client.run("FCALL version 0").int(), version));
    }
    server.run("FUNCTION DELETE plain");
    clients.iter_mut().for_each(|client| assert_eq!(client.run("FCALL version 0"), "-ERR Function not found"));
    assert_eq!(server.run("FCALL count 0").int(), 401);
}

#[test]
fn one_kill_ends_every_busy_script_and_frees_the_clients_that_wait_for_their_keys() {
    let server = redshank(&["--threads", "4", "--busy-reply-threshold", "300"]);
    let endless = load(&server, "redis.call('GET', KEYS[1]) while true do end");
    let reaching = load(&server, "return redis.call('GET', ARGV[1])");
    let (mut first, mut others) = clients(&server);
    first.send(&format!("EVALSHA {endless} 1 a"));
    others[0].send(&format!("EVALSHA {endless} 1 b"));
    others[1].send(&format!("EVALSHA {reaching} 0 a"));
    wait_until("BUSY", || others[2].run("GET a").to_string().starts_with("-BUSY"));
    // Every worker answers, whatever its own client waits for.
    let mut newcomers = [(); 8].map(|()| server.client());
    newcomers.iter_mut().for_each(|client| assert!(client.run("GET c").to_string().starts_with("-BUSY")));
    for client in [&mut first, &mut others[0]] {
        thread::scope(|scope| {
            let reader = scope.spawn(|| client.read().to_string());
            wait_until("the script's end", || (newcomers[0].run("SCRIPT KILL"), reader.is_finished()).1);
            let reply = reader.join().unwrap();
            assert!(reply.contains("killed") || reply.starts_with("-BUSY"), "{reply}");
        });
    }
    others[1].read();
    assert_eq!(server.client().pipeline(["SET a 1", "SET b 1"]), ["OK", "OK"]);
}

#[test]
fn a_command_that_has_waited_for_a_script_goes_by_the_time_after_it() {
    let server = redshank(&["--threads", "4", "--enable-debug-command", "yes"]);
    server.run("DEBUG SET-ACTIVE-EXPIRE 0");
    let slow = load(
        &server,
        "redis.call('SET', KEYS[1], 'v', 'PX', 200) local stop = os.clock() + 0.5 while os.clock() < stop do end",
    );
    let (mut first, mut others) = clients(&server);
    for request in ["GET key", "GETEX key"] {
        thread::scope(|scope| {
            let script = scope.spawn(|| first.run(&format!("EVALSHA {slow} 1 key")).is_null());
            wait_until("the script's end", || {
                assert!(others[0].run(request).is_null(), "{request} has found a key that had lapsed");
                script.is_finished()
            });
            assert!(script.join().unwrap());
        });
    }
}

#[test]
fn every_worker_answers_beside_a_busy_script_when_a_key_lapses_that_a_client_waits_for() {
    let server = redshank(&["--threads", "4", "--busy-reply-threshold", "50"]);
    let endless = load(&server, "while true do end");
    let (mut first, mut others) = clients(&server);
    // Some are in the care of a worker other than the script's.
    let keys = Vec::from_iter((0..12).map(|key| format!("s{key}")));
    first.pipeline(keys.iter().map(|key| format!("XGROUP CREATE {key} g $ MKSTREAM")));
    others[0].send(&format!("XREADGROUP GROUP g c BLOCK 0 STREAMS {}{}", keys.join(" "), " >".repeat(keys.len())));
    wait_until("the wait", || first.info("blocked_clients") == "1");
    first.pipeline(keys.iter().map(|key| format!("PEXPIRE {key} 300")));
    let long_lapsed = Instant::now() + Duration::from_millis(800);
    first.send(&format!("EVALSHA {endless} 0"));
    let mut newcomers = [(); 8].map(|()| server.client());
    wait_until("BUSY from all, after the lapse", || {
        let is_late = Instant::now() > long_lapsed;
        newcomers.iter_mut().all(|client| client.run("GET c").to_string().starts_with("-BUSY")) && is_late
    });
    assert_eq!(newcomers[0].run("SCRIPT KILL"), "OK");
    assert!(first.read().to_string().contains("killed"));
    assert!(others[0].read().to_string().starts_with('-'));
}

#[test]
fn an_option_of_cjson_that_one_function_sets_holds_for_the_next_on_any_worker() {
    let server = redshank(&["--threads", "4"]);
    let library = "#!lua name=json
        redis.register_function('round', function() cjson.encode_number_precision(3) end)
        redis.register_function('show', function() return cjson.encode(3.14159) end)";
    server.client().call(&["FUNCTION", "LOAD", library]);
    let (mut first, mut others) = clients(&server);
    first.run("FCALL round 0");
    others.iter_mut().for_each(|client| assert_eq!(client.run("FCALL show 0"), "3.14"));
}
