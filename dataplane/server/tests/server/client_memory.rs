//! `maxmemory-clients`, and the soft limit of a client that nothing more is sent to.

use crate::harness::{Client, Server, redshank, wait_until};

/// A client that has sent this many megabytes of a request, which the server holds.
fn holding(server: &Server, first: &str, megabytes: usize) -> Client {
    let mut client = server.client();
    let id = client.pipeline([first, "CLIENT ID"])[1].int();
    client.send_raw(
        format!("*2\r\n$4\r\nECHO\r\n${}\r\n{}", (megabytes << 20) + 1, "x".repeat(megabytes << 20)).as_bytes(),
    );
    wait_until("the server has read it", || {
        let line = server.run(&format!("CLIENT LIST ID {id}")).to_string();
        line.split(' ').find_map(|field| field.strip_prefix("qbuf=")?.parse().ok()) >= Some(megabytes << 20)
    });
    client
}

fn finishes(client: &mut Client) -> bool {
    client.send_raw(b"x\r\n");
    client.read().bytes().ends_with(b"x")
}

#[test]
fn the_largest_clients_are_evicted_until_the_rest_fit() {
    let server = redshank(&["--maxmemory-clients", "7%"]);
    let [mut small, mut large, mut spared] =
        [("PING", 1), ("PING", 3), ("CLIENT NO-EVICT on", 5)].map(|(first, size)| holding(&server, first, size));
    assert_eq!(server.run("CONFIG SET maxmemory 100mb"), "OK");
    assert!(large.is_closed());
    assert!(finishes(&mut small) && finishes(&mut spared));
    assert_eq!(server.info("evicted_clients"), "1");
}

/// Has a server evict every client that it may, and then lifts the limit.
pub fn evict_all(server: &Server) {
    let (_spared, mut admin, mut victim) = (holding(server, "CLIENT NO-EVICT on", 1), server.client(), server.client());
    assert_eq!(victim.run("PING"), "PONG");
    assert_eq!(admin.pipeline(["CLIENT NO-EVICT on", "CONFIG SET maxmemory-clients 200kb"]), ["OK"; 2]);
    assert!(victim.is_closed());
    assert_eq!(admin.run("CONFIG SET maxmemory-clients 0"), "OK");
}

#[test]
fn a_managed_sentinel_and_a_replica_that_is_greeting_are_spared() {
    let server = redshank(&[]);
    let links = ["MEMBER AT watcher", "REPLCONF listening-port 1"].map(|greeting| {
        let mut link = server.client();
        assert_eq!(link.run(greeting), "OK");
        link
    });
    evict_all(&server);
    links.into_iter().for_each(|mut link| assert_eq!(link.run("PING"), "PONG"));
}

#[test]
fn a_client_that_does_not_read_is_evicted_before_its_replies_pile_up() {
    let server = redshank(&["--maxmemory-clients", "8mb", "--hz", "1"]);
    server.run("SETRANGE big 999999 x");
    let mut greedy = server.client();
    greedy.send_raw("GET big\r\n".repeat(500).as_bytes());
    server.wait_for_info("evicted_clients", "1");
    assert!(greedy.is_closed());
    assert!(server.info("keyspace_hits").parse::<u32>().unwrap() < 50);
}

#[test]
fn names_count_while_a_client_holds_them() {
    let server = redshank(&["--maxmemory-clients", "4mb"]);
    for (take, release) in
        [("WATCH", "UNWATCH"), ("SUBSCRIBE", "UNSUBSCRIBE"), ("CLIENT TRACKING on BCAST PREFIX", "CLIENT TRACKING off")]
    {
        let (mut client, name) = (server.client(), "x".repeat(500_000));
        for _ in 0..10 {
            assert!(!client.run(&format!("{take} {name}")).is_error() && !client.run(release).is_error());
        }
        let _ = (0..10).try_for_each(|index| client.try_run(&format!("{take} {index}{name}")).map(drop));
        assert!(client.is_closed(), "{take}");
    }
    assert_eq!(server.info("evicted_clients"), "3");
}

#[test]
fn a_stuck_subscriber_is_closed_once_its_time_is_up() {
    for is_limited_later in [false, true] {
        let (server, limit) = (redshank(&[]), "CONFIG SET client-output-buffer-limit 'pubsub 0 1mb 1'");
        server.run(if is_limited_later { "CONFIG SET client-output-buffer-limit 'pubsub 0 0 0'" } else { limit });
        let mut subscriber = server.client();
        subscriber.run("SUBSCRIBE news");
        assert_eq!(server.client().call(&["PUBLISH", "news", &"x".repeat(30 << 20)]), "1");
        if is_limited_later {
            server.run(limit);
        }
        server.wait_for_info("client_output_buffer_limit_disconnections", "1");
        assert!(subscriber.is_closed());
    }
}
