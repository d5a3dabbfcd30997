//! WAIT and WAITAOF among many clients, with replicas that the test speaks for.

use std::io::{BufRead, Read};

use crate::harness::{Client, Server, redshank};

/// A client that has synced as a replica does, and acknowledges only what it is told to.
fn mock_replica(server: &Server) -> Client {
    let (mut link, mut line) = (server.client(), String::new());
    link.send("PSYNC ? -1");
    while !line.starts_with('$') {
        line.clear();
        assert!(link.0.read_line(&mut line).unwrap() > 0);
    }
    link.0.read_exact(&mut vec![0; line[1..].trim().parse().unwrap()]).unwrap();
    link
}

#[test]
fn an_acknowledgement_releases_exactly_the_clients_that_it_satisfies() {
    let server = redshank(&["--threads", "4", "--appendonly", "yes", "--repl-diskless-sync-delay", "0"]);
    let [mut one, mut other] = [(); 2].map(|()| mock_replica(&server));
    let requests = ["WAIT 1 0", "WAIT 2 0", "WAITAOF 1 1 0", "WAIT 1 0", "WAIT 3 0"];
    let [mut early, mut both, mut synced, mut late, greedy] = requests.map(|request| {
        let mut client = server.client();
        client.run("INCR n");
        let offset = server.info("master_repl_offset");
        client.send(request);
        (client, offset)
    });
    server.wait_for_info("blocked_clients", "5");
    one.send(&format!("REPLCONF ACK {}", synced.1));
    assert_eq!((early.0.read().int(), server.info("blocked_clients")), (1, "4".into()));
    other.send(&format!("REPLCONF ACK {}", both.1));
    assert_eq!((both.0.read().int(), server.info("blocked_clients")), (2, "3".into()));
    other.send(&format!("REPLCONF ACK {0} FACK {0}", greedy.1));
    assert_eq!([synced.0.read(), late.0.read()], ["[1, 1]", "1"]);
    assert_eq!(server.info("blocked_clients"), "1");
    drop(greedy);
    server.wait_for_info("blocked_clients", "0");
}
