//! HOTKEYS, beside Redis 8.

use crate::harness::{Program, Server, Value, redshank, wait_until};

fn field(server: &Server, name: &str) -> Value {
    let results = server.run("HOTKEYS GET");
    results.items()[0].items().chunks(2).find(|pair| pair[0] == name).unwrap()[1].clone()
}

/// A reply with no times in it, and nothing that follows from them: Redis omits a key that took under a microsecond.
fn shape(reply: &Value) -> String {
    let Value::List(_, results) = reply else { return format!("{reply:?}") };
    let Value::List(kind, fields) = &results[0] else { return format!("{reply:?}") };
    let show = |pair: &[Value]| match &*pair[0].to_string() {
        name if name.ends_with("-us") || name.ends_with("-ms") || name.contains("net-bytes-all") => name.into(),
        name => format!("{name} {:?}", pair[1]),
    };
    format!("{kind} {:?}", fields.chunks(2).map(show).collect::<Vec<_>>())
}

#[test]
fn the_replies_are_those_of_redis() {
    const SESSION: &str = "get; stop; reset; start; start metrics 0; start metrics 2 cpu; start metrics 1 disk; \
        start metrics 2 cpu cpu; start metrics 1 cpu count 65; start metrics 1 cpu count; start metrics 1 cpu x y; \
        start metrics 1 net duration 0; start metrics 1 net sample 0; start metrics 1 net slots 1 1; \
        start metrics 2 cpu net count 2; start metrics 1 cpu; reset; !set a long-value; !get a; !get bb; !get c; \
        !get bb; get; stop; stop; !get a; get; start metrics 1 cpu sample 9 duration 100; get; stop; reset; get";
    let Some(redis) = Program::redis_8() else { return };
    let servers = [redshank(&["--threads", "4"]), redis.start(&[])];
    for protocol in [2, 3] {
        let mut clients = servers.each_ref().map(Server::client);
        clients.iter_mut().for_each(|client| drop(client.run(&format!("HELLO {protocol}"))));
        for step in SESSION.split("; ") {
            let line = step.strip_prefix('!').map_or_else(|| format!("hotkeys {step}"), Into::into);
            let [ours, theirs] = clients.each_mut().map(|client| shape(&client.run(&line)));
            assert_eq!(ours, theirs, "{line}");
        }
    }
}

#[test]
fn the_hottest_key_of_all_workers_is_found_among_many() {
    let server = redshank(&["--threads", "4"]);
    server.run("HOTKEYS START METRICS 1 NET COUNT 1");
    let mut clients = [(); 4].map(|()| server.client());
    for (worker, client) in clients.iter_mut().enumerate() {
        client.pipeline((0..5000).map(|n| if n % 50 == 0 { "GET hot".into() } else { format!("GET {worker}:{n}") }));
    }
    // A request has 22 bytes, and its reply 5.
    assert_eq!(field(&server, "by-net-bytes").to_string(), format!("[hot, {}]", 400 * 27));
}

#[test]
fn a_watch_ends_after_its_duration_and_keeps_its_results() {
    let server = redshank(&[]);
    server.client().pipeline(["HOTKEYS START METRICS 1 NET DURATION 1", "GET early"]);
    wait_until("it ends", || field(&server, "tracking-active") == "0");
    server.run("GET late");
    assert_eq!(field(&server, "by-net-bytes").to_string(), "[early, 29]");
    assert_eq!(field(&server, "collection-duration-ms"), "1000");
}
