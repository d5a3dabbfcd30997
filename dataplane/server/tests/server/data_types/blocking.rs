//! Clients that wait for lists, sorted sets and streams.

use std::collections::BTreeSet;

use crate::harness::{Client, Server, redshank};

/// Clients that have sent these commands in this order, and are all waiting.
fn waiting<const N: usize>(server: &Server, commands: [&str; N]) -> [Client; N] {
    std::array::from_fn(|index| {
        let mut client = server.client();
        client.send(commands[index]);
        server.wait_for_info("blocked_clients", &(index + 1).to_string());
        client
    })
}

#[test]
fn lists_serve_their_waiters_in_order_of_arrival() {
    let server = redshank(&["--threads", "4"]);
    let clients = waiting(&server, ["BRPOP other jobs 0", "BLMPOP 0 1 jobs LEFT COUNT 2", "BLPOP jobs 0"]);
    assert_eq!(server.run("RPUSH jobs a b c d e"), "5");
    assert_eq!(clients.map(|mut client| client.read()), ["[jobs, e]", "[jobs, [a, b]]", "[jobs, c]"]);
    assert_eq!(server.run("LRANGE jobs 0 -1"), "[d]");
}

#[test]
fn a_chain_of_moves_runs_to_its_end_within_the_push() {
    let server = redshank(&["--threads", "4"]);
    let clients = waiting(&server, ["BLMOVE c d LEFT LEFT 0", "BRPOPLPUSH b c 0", "BLMOVE a b LEFT RIGHT 0"]);
    assert_eq!(server.client().pipeline(["LPUSH a x", "EXISTS a b c", "LRANGE d 0 -1"]), ["1", "0", "[x]"]);
    assert_eq!(clients.map(|mut client| client.read()), ["x"; 3]);
}

#[test]
fn a_move_to_the_wrong_type_fails_and_leaves_the_element_to_the_next() {
    let server = redshank(&[]);
    let [mut mover, mut popper] = waiting(&server, ["BLMOVE jobs text LEFT LEFT 0", "BLPOP jobs 0"]);
    server.client().pipeline(["SET text t", "LPUSH jobs x"]);
    assert!(mover.read().to_string().starts_with("-WRONGTYPE"));
    assert_eq!(popper.read(), "[jobs, x]");
}

#[test]
fn a_waiter_is_served_only_by_its_own_type() {
    let server = redshank(&[]);
    let clients = waiting(&server, ["BZPOPMAX key 0", "BZMPOP 0 1 key MIN COUNT 5"]);
    server.client().pipeline(["LPUSH key x", "DEL key", "ZADD key 1 a 2 b"]);
    assert_eq!(clients.map(|mut client| client.read()), ["[key, b, 2]", "[key, [[a, 1]]]"]);
}

#[test]
fn an_entry_goes_to_every_reader_and_to_one_consumer_of_a_group() {
    let server = redshank(&[]);
    server.client().pipeline(["XADD streams 1-1 old 1", "XGROUP CREATE streams streams $"]);
    let [mut reader, mut ann, mut bob] = waiting(
        &server,
        [
            "XREAD BLOCK 0 STREAMS other streams $ $",
            "XREADGROUP GROUP streams ann BLOCK 0 STREAMS streams >",
            "XREADGROUP GROUP streams bob BLOCK 0 STREAMS streams >",
        ],
    );
    server.run("XADD streams 2-1 new 2");
    assert_eq!([reader.read(), ann.read()], ["[[streams, [[2-1, [new, 2]]]]]"; 2]);
    assert_eq!(server.run("XPENDING streams streams"), "[1, 2-1, 2-1, [[ann, 1]]]");
    server.run("XGROUP DESTROY streams streams");
    assert!(bob.read().to_string().starts_with("-NOGROUP"));
}

#[test]
fn competing_workers_get_each_job_exactly_once() {
    const JOBS: i64 = 2000;
    let server = redshank(&["--threads", "4"]);
    let work = |mut client: Client| {
        let jobs = std::iter::repeat_with(|| client.run("BLMOVE jobs taken RIGHT LEFT 0"));
        jobs.take_while(|job| *job != "stop").map(|job| job.int()).collect::<Vec<_>>()
    };
    let done: Vec<i64> = std::thread::scope(|scope| {
        let workers = [(); 4].map(|()| server.client()).map(|client| scope.spawn(move || work(client)));
        let mut producer = server.client();
        (0..JOBS).for_each(|job| drop(producer.run(&format!("LPUSH jobs {job}"))));
        producer.run("LPUSH jobs stop stop stop stop");
        workers.into_iter().flat_map(|worker| worker.join().unwrap()).collect()
    });
    assert_eq!((done.len(), BTreeSet::from_iter(done)), (JOBS as usize, (0..JOBS).collect()));
}
