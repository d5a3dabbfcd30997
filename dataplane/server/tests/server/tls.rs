//! TLS for clients and for the link to a primary.

use std::{
    fs,
    io::{self, Read, Write},
    net::TcpStream,
    sync::Arc,
};

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, IsCa, KeyPair};
use rustls::{ClientConfig, ClientConnection, RootCertStore, StreamOwned};

use crate::{
    cluster::Cluster,
    harness::{PATIENCE, Program, Server, free_port, wait_until},
};

pub struct Authority(pub CertifiedIssuer<'static, KeyPair>);

impl Authority {
    pub fn new() -> Self {
        let mut params = CertificateParams::default();
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        // OpenSSL takes a certificate with its issuer's name to be self-signed.
        params.distinguished_name.push(rcgen::DnType::CommonName, "authority");
        Self(CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap())
    }

    pub fn issue(&self) -> (rcgen::Certificate, KeyPair) {
        let key = KeyPair::generate().unwrap();
        (CertificateParams::new(["cache.test".into()]).unwrap().signed_by(&key, &self.0).unwrap(), key)
    }

    pub fn equip(&self, server: &Server) {
        let (certificate, key) = self.issue();
        for (name, text) in [("tls.crt", certificate.pem()), ("tls.key", key.serialize_pem()), ("ca.crt", self.0.pem())]
        {
            fs::write(server.path(name), text).unwrap();
        }
    }

    /// A server, and its TLS port.
    pub fn start(&self, options: &[&str]) -> (Server, u16) {
        let port = free_port();
        let files = ["--tls-cert-file", "tls.crt", "--tls-key-file", "tls.key", "--tls-ca-cert-file", "ca.crt"];
        let mut server =
            Program::redshank().prepare(&[&files[..], &["--tls-port", &port.to_string()], options].concat());
        self.equip(&server);
        server.start();
        (server, port)
    }

    /// Connects, trusting this authority, with a certificate from `issuer` if one is given.
    pub fn connect(&self, port: u16, issuer: Option<&Self>) -> impl Read + Write + use<> {
        self.connect_as(port, issuer.map(Self::issue).as_ref().map(|(certificate, key)| (certificate, key)))
    }

    pub fn connect_as(
        &self,
        port: u16,
        identity: Option<(&rcgen::Certificate, &KeyPair)>,
    ) -> impl Read + Write + use<> {
        let (config, socket) = (self.client_config(identity), TcpStream::connect(("127.0.0.1", port)).unwrap());
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        StreamOwned::new(ClientConnection::new(Arc::new(config), "cache.test".try_into().unwrap()).unwrap(), socket)
    }

    pub fn client_config(&self, identity: Option<(&rcgen::Certificate, &KeyPair)>) -> ClientConfig {
        let mut roots = RootCertStore::empty();
        roots.add(self.0.der().clone()).unwrap();
        #[expect(deprecated, reason = "it is the server's provider")]
        let builder = ClientConfig::builder_with_provider(rustls::crypto::ring::default_provider().into());
        let builder = builder.with_safe_default_protocol_versions().unwrap().with_root_certificates(roots);
        match identity {
            Some((own, key)) => {
                builder.with_client_auth_cert(vec![own.der().clone()], key.serialize_der().try_into().unwrap()).unwrap()
            }
            None => builder.with_no_client_auth(),
        }
    }
}

fn ask(stream: &mut (impl Read + Write), request: &str, reply_len: usize) -> io::Result<Vec<u8>> {
    let mut reply = vec![0; reply_len];
    stream.write_all(request.as_bytes())?;
    stream.read_exact(&mut reply).map(|()| reply)
}

pub fn answers(stream: &mut (impl Read + Write)) -> bool {
    ask(stream, "PING\r\n", 7).is_ok_and(|reply| reply == b"+PONG\r\n")
}

#[test]
fn a_client_needs_a_certificate_from_the_authority_unless_that_is_turned_off() {
    let (authority, stranger) = (Authority::new(), Authority::new());
    let (server, port) = authority.start(&[]);
    for (setting, admitted) in [("yes", [true, false, false]), ("optional", [true, true, false]), ("no", [true; 3])] {
        assert_eq!(server.run(&format!("CONFIG SET tls-auth-clients {setting}")), "OK");
        let issuers = [Some(&authority), None, Some(&stranger)];
        assert_eq!(issuers.map(|issuer| answers(&mut authority.connect(port, issuer))), admitted, "{setting}");
    }
}

#[test]
fn a_reply_larger_than_the_socket_buffers_arrives_whole() {
    let authority = Authority::new();
    let (server, port) = authority.start(&[]);
    server.run("SETRANGE big 9999999 x");
    let reply = ask(&mut authority.connect(port, Some(&authority)), "GET big\r\n", 10_000_013).unwrap();
    assert!(reply.starts_with(b"$10000000\r\n") && reply.ends_with(b"x\r\n"));
}

#[test]
fn certificates_are_renewed_with_no_restart_and_bad_ones_change_nothing() {
    let (old, new) = (Authority::new(), Authority::new());
    let (server, port) = old.start(&[]);
    let mut open = old.connect(port, Some(&old));
    assert!(answers(&mut open));
    fs::write(server.path("tls.key"), "not a key").unwrap();
    assert!(server.run("CONFIG SET tls-key-file tls.key").to_string().contains("tls.key is not a readable PEM key"));
    assert!(answers(&mut old.connect(port, Some(&old))));
    new.equip(&server);
    assert_eq!(server.run("CONFIG SET tls-cert-file tls.crt"), "OK");
    assert!(
        answers(&mut open)
            && answers(&mut new.connect(port, Some(&new)))
            && !answers(&mut old.connect(port, Some(&old)))
    );
}

#[test]
fn a_replica_follows_only_a_primary_that_the_authority_vouches_for() {
    let (authority, stranger) = (Authority::new(), Authority::new());
    let (primary, port) = authority.start(&["--repl-diskless-sync-delay", "0"]);
    let (_impostor, wrong_port) = stranger.start(&["--tls-auth-clients", "no"]);
    let (replica, _) =
        authority.start(&["--tls-replication", "yes", "--replicaof", "127.0.0.1", &wrong_port.to_string()]);
    wait_until("it has refused the impostor", || replica.log().contains("invalid peer certificate"));
    primary.run("DEBUG POPULATE 20000");
    replica.run(&format!("REPLICAOF 127.0.0.1 {port}"));
    replica.wait_for_info("master_link_status", "up");
    assert_eq!(primary.client().pipeline(["SET k v", "WAIT 1 0"])[1], "1");
    assert_eq!(replica.run("DBSIZE"), "20001");
}

#[test]
fn changed_files_are_taken_up_unasked_and_broken_ones_are_not() {
    let (old, new) = (Authority::new(), Authority::new());
    let (server, port) = old.start(&["--tls-auto-reload-interval", "1", "--tls-auth-clients", "no"]);
    fs::write(server.path("tls.key"), "half a file").unwrap();
    wait_until("the fault is logged", || server.log().contains("the TLS files is not in effect: tls-key-file"));
    let mut lasting = old.connect(port, None);
    assert!(answers(&mut lasting));
    new.equip(&server);
    wait_until("the new certificate is served", || answers(&mut new.connect(port, None)));
    assert!(answers(&mut lasting));
}

#[test]
fn members_show_each_other_their_own_certificate_and_clients_the_public_one() {
    let (public, private) = (Authority::new(), Authority::new());
    let equip = |(server, port): (Server, u16)| {
        let (certificate, key) = private.issue();
        let files = [("m.crt", certificate.pem()), ("m.key", key.serialize_pem()), ("ca.crt", private.0.pem())];
        files.into_iter().for_each(|(name, text)| fs::write(server.path(name), text).unwrap());
        assert_eq!(
            server.run("CONFIG SET tls-member-cert-file m.crt tls-member-key-file m.key tls-replication yes"),
            "OK"
        );
        (server, port)
    };
    let [(_primary, port), (replica, _)] = [(); 2].map(|()| equip(public.start(&["--repl-diskless-sync-delay", "0"])));
    replica.run(&format!("REPLICAOF 127.0.0.1 {port}"));
    replica.wait_for_info("master_link_status", "up");
    assert!(answers(&mut public.connect(port, Some(&private))) && !answers(&mut private.connect(port, Some(&private))));
}

#[test]
fn a_cluster_turns_tls_on_and_off_on_one_port_while_it_serves() {
    let (authority, cluster) = (Authority::new(), Cluster::form(1, 1, &[]));
    let port = cluster.nodes[0].port;
    let mut secure = Vec::new();
    let set = |secure: &mut Vec<_>, settings: &str| {
        for (node, connection) in cluster.nodes.iter().zip(secure) {
            let request = format!("CONFIG SET {}\r\n", settings.replace("PORT", &node.port.to_string()));
            assert_eq!(ask(connection, &request, 5).unwrap(), b"+OK\r\n");
        }
    };
    // The message crosses the bus, and the write the replica's link.
    let works = |secure: &mut Vec<_>, word: &str| {
        let mut listener = authority.connect(cluster.nodes[1].port, Some(&authority));
        ask(&mut listener, &format!("SUBSCRIBE {word}\r\n"), 1).unwrap();
        wait_until("the replica confirms", || {
            ask(&mut secure[0], "SET k v\r\nWAIT 1 1000\r\n", 9).unwrap() == b"+OK\r\n:1\r\n"
        });
        let mut heard = Vec::new();
        wait_until("the message arrives", || {
            let (mut bytes, request) = ([0; 512], format!("PUBLISH {word} hello\r\n"));
            ask(&mut secure[0], &request, 4).unwrap();
            listener.write_all(b"PING\r\n").unwrap();
            let read = listener.read(&mut bytes).unwrap();
            heard.extend_from_slice(&bytes[..read]);
            String::from_utf8_lossy(&heard).contains("hello")
        });
    };
    let mut plain = cluster.nodes[0].client();
    for node in &cluster.nodes {
        authority.equip(node);
        let accept = format!(
            "CONFIG SET tls-port {} tls-cert-file tls.crt tls-key-file tls.key tls-ca-cert-file ca.crt",
            node.port
        );
        assert!(node.run(&accept).to_string().contains("needs tls-optional"));
        assert_eq!(node.run(&format!("{accept} tls-optional yes")), "OK");
        secure.push(authority.connect(node.port, Some(&authority)));
    }
    works(&mut secure, "accepting");
    set(&mut secure, "tls-replication yes tls-cluster yes");
    assert_eq!(plain.run("GET k"), "v");
    set(&mut secure, "port 0 tls-optional no");
    assert!(plain.is_closed());
    assert!(crate::harness::Client::connect(port).try_run("PING").is_err());
    works(&mut secure, "only");

    set(&mut secure, "port PORT tls-optional yes");
    set(&mut secure, "tls-replication no tls-cluster no");
    works(&mut secure, "leaving");
    set(&mut secure, "tls-port 0 tls-optional no");
    cluster.settle();
    assert_eq!(cluster.nodes[0].info("sync_full"), "1");
}
