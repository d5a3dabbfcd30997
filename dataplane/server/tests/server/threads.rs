//! What clients on different workers see of each other: atomicity, WATCH, blocking, messages and invalidations.

use std::{collections::BTreeSet, thread};

use crate::harness::{Client, Server, redshank, wait_until};

fn server() -> Server {
    redshank(&["--threads", "4"])
}

pub fn at_once<R: Send>(server: &Server, count: usize, work: impl Fn(usize, &mut Client) -> R + Sync) -> Vec<R> {
    thread::scope(|scope| {
        let start = |index| {
            let (mut client, work) = (server.client(), &work);
            scope.spawn(move || work(index, &mut client))
        };
        (0..count).map(start).collect::<Vec<_>>().into_iter().map(|thread| thread.join().unwrap()).collect()
    })
}

fn block(server: &Server, request: &str) -> Client {
    let (mut client, before) = (server.client(), server.info("blocked_clients").parse::<u32>().unwrap());
    client.send(request);
    server.wait_for_info("blocked_clients", &(before + 1).to_string());
    client
}

#[test]
fn no_client_sees_half_of_a_command_a_transaction_or_a_script() {
    let script = "EVAL \"for _, key in ipairs{'a', 'b', 'c'} do redis.call('INCR', key) end\" 0";
    let act = |index, client: &mut Client| {
        for round in 0..300 {
            match index % 6 {
                0 => _ = client.run(&format!("MSET c {round} b {round} a {round}")),
                1 => _ = client.pipeline(["MULTI", "INCR b", "INCR a", "INCR c", "EXEC"]),
                2 => _ = client.run(script),
                3 if round % 50 == 0 => _ = client.run("FLUSHALL"),
                // Enough in a row for the keys to be read with no lock.
                _ => client.pipeline(vec!["MGET a b c"; if round % 10 == 0 { 200 } else { 1 }]).iter().for_each(|it| {
                    assert_eq!(it.items().iter().collect::<BTreeSet<_>>().len(), 1);
                }),
            }
        }
    };
    at_once(&server(), 6, act);
    at_once(&redshank(&["--threads", "16"]), 18, act);
}

#[test]
fn a_sort_has_the_keys_that_it_reaches_with_patterns_and_without() {
    let server = server();
    server.client().pipeline(["RPUSH list 2 1", "MSET w1 0 w2 0"]);
    at_once(&server, 4, |index, client| {
        for round in 0..200 {
            if index == 0 {
                client.pipeline(["MULTI", "RPUSH list 1", "RPOP list", &format!("MSET w1 {round} w2 {round}"), "EXEC"]);
                continue;
            }
            for options in ["BY nosort GET #", "GET constant", "BY w*", "LIMIT 0 9 get w*", "ALPHA"] {
                assert_eq!(client.run(&format!("SORT list {options} STORE by")).int(), 2);
                assert_eq!(client.run(&format!("SORT_RO list {options}")).items().len(), 2);
                let replies = client.pipeline(["MULTI", &format!("SORT list {options} STORE *"), "EXEC"]);
                assert_eq!(replies[2].items()[0].int(), 2);
            }
            assert_eq!(client.run("SORT list GET w*").items().iter().collect::<BTreeSet<_>>().len(), 1);
        }
    });
}

#[test]
fn the_log_has_pipelined_writes_in_the_order_in_which_they_ran() {
    let server = redshank(&["--threads", "4", "--repl-diskless-sync-delay", "0", "--enable-debug-command", "yes"]);
    let replica = redshank(&["--replicaof", "127.0.0.1", &server.port.to_string(), "--enable-debug-command", "yes"]);
    replica.wait_for_info("master_link_status", "up");
    at_once(&server, 4, |index, client| {
        let mut rng = fastrand::Rng::with_seed(index as u64);
        let mut request = || {
            let [one, other] = [(); 2].map(|()| rng.u8(..12));
            match rng.u8(..20) {
                0 => format!("SELECT {}", one % 2),
                1 => format!("APPEND {one}"),
                2 => format!("COPY {one} {other} DB 1 REPLACE"),
                3 => format!("SET lapsing PX{index} PX 1"),
                4 => format!("EVAL \"redis.call('APPEND', {one}, 'e') redis.call('APPEND', {other}, 'f')\" 0"),
                5 => format!("MGET {one} lapsing {other}"),
                6 => format!("LPUSH {one} {index}"),
                _ => format!("APPEND {one} {index}"),
            }
        };
        (0..200).for_each(|_| _ = client.pipeline((0..24).map(|_| request())));
    });
    server.client().pipeline(["SET lapsing last", "SELECT 1", "SET lapsing last", "WAIT 1 0"]);
    assert_eq!(replica.run("DEBUG DIGEST"), server.run("DEBUG DIGEST").to_string().as_str());
}

#[test]
fn every_worker_runs_a_script_that_one_has_loaded_until_it_is_flushed() {
    let server = server();
    let mut clients = [(); 8].map(|()| server.client());
    let request = format!("EVALSHA {} 0", server.run("SCRIPT LOAD \"return 7\""));
    // Enough others to be evicted, from every interpreter.
    for number in 0..1200 {
        for client in &mut clients[..4] {
            assert_eq!(client.run(&format!("EVAL \"return {number}\" 0")).int(), number);
        }
    }
    clients.iter_mut().for_each(|client| assert_eq!(client.run(&request).int(), 7));
    server.run("SCRIPT FLUSH");
    clients.iter_mut().for_each(|client| assert!(client.run(&request).to_string().contains("NOSCRIPT")));
}

#[test]
fn an_idle_interpreter_keeps_no_large_garbage() {
    let server = server();
    at_once(&server, 4, |_, client| client.run("EVAL \"return #string.rep('x', 2^25)\" 0"));
    wait_until("it is collected", || server.info("used_memory_lua").parse::<usize>().unwrap() < 1 << 25);
}

#[test]
fn watch_lets_no_update_be_lost() {
    let server = server();
    server.run("SET n 0");
    at_once(&server, 4, |_, client| {
        let mut add_one = || {
            let next = format!("SET n {}", client.pipeline(["WATCH n", "GET n"])[1].int() + 1);
            !client.pipeline(["MULTI", &next, "EXEC"])[2].is_null()
        };
        assert_eq!((0..100_000).filter(|_| add_one()).take(100).count(), 100);
    });
    assert_eq!([server.run("GET n").to_string(), server.info("total_watched_keys")], ["400", "0"]);
}

#[test]
fn blocked_clients_are_served_in_their_order_and_before_any_later_command() {
    let server = server();
    let mut clients: Vec<_> =
        ["BLPOP q 0", "BLPOP other q 0", "BLMOVE q next LEFT LEFT 0", "BLPOP next 0", "BLPOP q 0"]
            .map(|it| block(&server, it))
            .into();
    assert_eq!(server.client().pipeline(["RPUSH q 1 2 3 4 5", "LRANGE q 0 -1", "EXISTS next"]), ["5", "[5]", "0"]);
    let replies: Vec<_> = clients.iter_mut().map(Client::read).collect();
    assert_eq!(replies, ["[q, 1]", "[q, 2]", "3", "[next, 3]", "[q, 4]"]);
}

#[test]
fn earlier_replies_are_sent_before_a_command_blocks_and_later_commands_wait() {
    let server = server();
    let mut client = server.client();
    client.send_raw(b"INCR n\r\nBLPOP q 0\r\nINCR n\r\n");
    assert_eq!((client.read().int(), server.run("GET n").int()), (1, 1));
    server.run("RPUSH q job");
    assert_eq!([client.read(), client.read()], ["[q, job]", "2"]);
}

#[test]
fn a_client_that_has_left_takes_nothing() {
    let server = server();
    drop(block(&server, "BLPOP q 0"));
    server.wait_for_info("blocked_clients", "0");
    assert_eq!(server.client().pipeline(["RPUSH q job", "LLEN q"]), ["1", "1"]);
}

#[test]
fn each_job_reaches_exactly_one_consumer_though_timeouts_race_with_pushes() {
    let taken = at_once(&server(), 6, |index, client| {
        if index < 2 {
            (0..500).for_each(|job| _ = client.run(&format!("RPUSH q{index} {}", index * 500 + job)));
            client.run("INCR done");
            return Vec::new();
        }
        let mut jobs = Vec::new();
        loop {
            match &client.pipeline(["GET done", "BLPOP q0 q1 0.001"])[..] {
                [done, popped] if popped.is_null() && *done == "2" => return jobs,
                [_, popped] if !popped.is_null() => jobs.push(popped.items()[1].int()),
                _ => {}
            }
        }
    });
    let mut jobs = taken.concat();
    jobs.sort_unstable();
    assert_eq!(jobs, (0..1000).collect::<Vec<_>>());
}

#[test]
fn every_subscriber_gets_each_publishers_messages_in_order() {
    let server = server();
    let mut subscribers = ["SUBSCRIBE news", "PSUBSCRIBE n*"].map(|request| {
        let mut client = server.client();
        client.run(request);
        client
    });
    at_once(&server, 3, |index, client| {
        client.pipeline((0..500).map(|number| format!("PUBLISH news {}", index * 500 + number)))
    });
    for subscriber in &mut subscribers {
        let mut next = [0, 500, 1000];
        for number in (0..1500).map(|_| subscriber.read().items().last().unwrap().int()) {
            assert_eq!(number, next[number as usize / 500]);
            next[number as usize / 500] += 1;
        }
    }
}

#[test]
fn a_cache_that_heeds_invalidations_is_never_left_stale() {
    let server = server();
    server.run("SET n 0");
    at_once(&server, 3, |index, client| {
        if index == 0 {
            return (0..500).for_each(|_| _ = client.run("INCR n"));
        }
        client.pipeline(["HELLO 3", "CLIENT TRACKING on"]);
        // An invalidation that overtook the value which it concerns would be read here as that value.
        while client.run("GET n").int() < 500 {
            assert_eq!(client.read(), "[invalidate, [n]]");
        }
    });
}
