//! The resumption of TLS sessions.

use std::{fs, net::TcpStream, sync::Arc};

use rustls::{
    ClientConfig, ClientConnection, HandshakeKind, StreamOwned,
    client::{Resumption, Tls12Resumption},
};

use crate::{
    harness::{PATIENCE, wait_until},
    tls::{Authority, answers},
};

/// A client with a certificate, which remembers its sessions.
fn client(authority: &Authority) -> Arc<ClientConfig> {
    let (certificate, key) = authority.issue();
    Arc::new(authority.client_config(Some((&certificate, &key))))
}

/// Whether its session was resumed, if it was let in.
fn visit(client: &Arc<ClientConfig>, port: u16) -> Option<bool> {
    let socket = TcpStream::connect(("127.0.0.1", port)).unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    socket.set_nodelay(true).unwrap();
    let connection = ClientConnection::new(client.clone(), "cache.test".try_into().unwrap()).unwrap();
    let mut stream = StreamOwned::new(connection, socket);
    answers(&mut stream).then(|| stream.conn.handshake_kind() == Some(HandshakeKind::Resumed))
}

#[test]
fn hundreds_of_clients_all_resume() {
    let authority = Authority::new();
    for protocol in ["TLSv1.3", "TLSv1.2"] {
        let (_server, port) = authority.start(&["--tls-protocols", protocol]);
        let clients = [(); 300].map(|()| client(&authority));
        for is_resumed in [false, true] {
            assert!(clients.iter().all(|client| visit(client, port) == Some(is_resumed)), "{protocol}");
        }
    }
}

#[test]
fn no_session_outlives_a_change_of_the_certificate_or_the_authority() {
    let authority = Authority::new();
    let ((server, port), client) = (authority.start(&["--tls-auto-reload-interval", "1"]), client(&authority));
    assert_eq!([(); 2].map(|()| visit(&client, port)), [Some(false), Some(true)]);
    authority.equip(&server);
    assert_eq!(server.run("CONFIG SET tls-cert-file tls.crt"), "OK");
    assert_eq!(visit(&client, port), Some(false));
    fs::write(server.path("ca.crt"), Authority::new().0.pem()).unwrap();
    wait_until("the client is refused", || visit(&client, port).is_none());
}

#[test]
fn the_settings_bound_the_sessions() {
    let authority = Authority::new();
    let (server, port) = authority.start(&["--tls-session-caching", "no"]);
    let [first, second] = [(); 2].map(|()| {
        let mut client = client(&authority);
        let by_id = Resumption::default().tls12_resumption(Tls12Resumption::SessionIdOnly);
        Arc::make_mut(&mut client).resumption = by_id;
        client
    });
    assert_eq!([(); 2].map(|()| visit(&first, port)), [Some(false); 2]);
    assert_eq!(server.run("CONFIG SET tls-session-caching yes tls-protocols TLSv1.2 tls-session-cache-size 1"), "OK");
    let resumed = [&first, &first, &second, &second, &first].map(|client| visit(client, port).unwrap());
    assert_eq!(resumed, [false, true, false, true, false]);
    assert_eq!(server.run("CONFIG SET tls-session-cache-timeout 1"), "OK");
    visit(&first, port);
    wait_until("the session has ended", || visit(&first, port) == Some(false));
}
