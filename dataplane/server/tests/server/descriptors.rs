//! Connections are refused before the file descriptors run out, so files can always be written.

use std::{fs, io::ErrorKind, net::TcpStream};

use nix::sys::resource::{Resource, getrlimit, setrlimit};

use crate::{
    cluster::Cluster,
    harness::{Client, Program, Server, free_port, wait_until},
    tls::Authority,
};

const OPEN_FILES: usize = 1128;

/// This program holds the other end of each socket.
fn raise_own_limit() {
    let (soft, hard) = getrlimit(Resource::RLIMIT_NOFILE).unwrap();
    setrlimit(Resource::RLIMIT_NOFILE, soft.max(hard.min(10_000)), hard).unwrap();
}

/// More silent connections than the server has descriptors. Returns once it has refused the last, or has run out.
fn flood(server: &Server, port: u16) -> Vec<TcpStream> {
    let sockets: Vec<_> = (0..1200).map(|_| TcpStream::connect(("127.0.0.1", port)).unwrap()).collect();
    let last = &sockets[sockets.len() - 1];
    last.set_nonblocking(true).unwrap();
    wait_until("the server has met them all", || {
        let is_refused = !last.peek(&mut [0]).is_err_and(|error| error.kind() == ErrorKind::WouldBlock);
        is_refused || fs::read_dir(format!("/proc/{}/fd", server.pid())).is_ok_and(|open| open.count() >= OPEN_FILES)
    });
    sockets
}

#[track_caller]
fn assert_writes_its_files(client: &mut Client) {
    for line in ["SAVE", "CLUSTER SAVECONFIG"] {
        assert_eq!(client.try_run(line).expect("the node is still there"), "OK", "{line}");
    }
}

#[test]
fn unfinished_handshakes_on_any_port_leave_room_for_files() {
    raise_own_limit();
    let (mut cluster, tls_port) = (Cluster::new(&["--maxclients", "1000"]), free_port());
    let tls = format!("--tls-port {tls_port} --tls-cert-file tls.crt --tls-key-file tls.key --tls-ca-cert-file ca.crt");
    let node = cluster.prepare(&Program::redshank(), &tls.split(' ').collect::<Vec<_>>());
    Authority::new().equip(node);
    node.limit(&format!("-n {OPEN_FILES}"));
    node.start();
    let (node, mut client) = (&cluster.nodes[0], cluster.nodes[0].client());
    assert_writes_its_files(&mut client);

    let strangers = flood(node, tls_port);
    assert_writes_its_files(&mut client);
    assert_ne!(client.info("rejected_connections"), "0");
    let strangers_on_the_bus = flood(node, cluster.bus_ports[0]);
    assert_writes_its_files(&mut client);

    drop((strangers, strangers_on_the_bus));
    wait_until("there is room again", || node.client().try_run("PING").is_ok_and(|reply| reply == "PONG"));
}

#[test]
fn all_of_maxclients_fit_beside_many_threads_and_a_save() {
    raise_own_limit();
    // The server can raise the first limit, and must lower `maxclients` to fit the second.
    for (limit, fitting) in [("-Sn 600", 1000..=1000), ("-n 1000", 500..=800)] {
        let mut server = Program::redshank().prepare(&["--threads", "48", "--maxclients", "1000"]);
        server.limit(limit);
        server.start();
        let mut clients = vec![server.client()];
        let most = clients[0].info("maxclients").parse().unwrap();
        while clients.len() < most {
            assert_eq!(clients.push_mut(server.client()).run("PING"), "PONG");
            if clients.len() % 2 == 0 && clients.len() > most - 120 {
                assert_eq!(clients[0].run("SAVE"), "OK", "with {} clients", clients.len());
            }
        }
        assert!(fitting.contains(&most), "{most} fit under ulimit {limit}");
        assert_eq!(server.client().read(), "-ERR max number of clients reached");
    }
}

#[test]
fn only_a_few_refused_handshakes_are_kept_waiting() {
    raise_own_limit();
    let (server, tls_port) = Authority::new().start(&["--maxclients", "10"]);
    let mut client = server.client();
    assert_eq!(client.run("PING"), "PONG");
    let strangers: Vec<_> = (0..300).map(|_| TcpStream::connect(("127.0.0.1", tls_port)).unwrap()).collect();
    wait_until("all are counted", || client.info("rejected_connections") == "291");
    let is_waiting = |socket: &&TcpStream| {
        socket.set_nonblocking(true).unwrap();
        socket.peek(&mut [0]).is_err_and(|error| error.kind() == ErrorKind::WouldBlock)
    };
    // The last may not have been closed yet.
    let waiting = strangers.iter().filter(is_waiting).count();
    assert!(waiting < 100, "{waiting} wait");
}
