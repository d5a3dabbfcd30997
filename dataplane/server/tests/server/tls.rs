//! TLS for clients and for the link to a primary.

use std::{
    fs,
    io::{self, Read, Write},
    net::TcpStream,
    sync::Arc,
};

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, IsCa, KeyPair};
use rustls::{ClientConfig, ClientConnection, RootCertStore, StreamOwned};

use crate::harness::{PATIENCE, Program, Server, free_port, wait_until};

pub struct Authority(CertifiedIssuer<'static, KeyPair>);

impl Authority {
    pub fn new() -> Self {
        let mut params = CertificateParams::default();
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        // OpenSSL takes a certificate with its issuer's name to be self-signed.
        params.distinguished_name.push(rcgen::DnType::CommonName, "authority");
        Self(CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap())
    }

    fn issue(&self) -> (rcgen::Certificate, KeyPair) {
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
    fn connect(&self, port: u16, issuer: Option<&Self>) -> impl Read + Write + use<> {
        let mut roots = RootCertStore::empty();
        roots.add(self.0.der().clone()).unwrap();
        #[expect(deprecated, reason = "it is the server's provider")]
        let builder = ClientConfig::builder_with_provider(rustls::crypto::ring::default_provider().into());
        let builder = builder.with_safe_default_protocol_versions().unwrap().with_root_certificates(roots);
        let config = match issuer.map(Self::issue) {
            Some((own, key)) => {
                builder.with_client_auth_cert(vec![own.into()], key.serialize_der().try_into().unwrap()).unwrap()
            }
            None => builder.with_no_client_auth(),
        };
        let socket = TcpStream::connect(("127.0.0.1", port)).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        StreamOwned::new(ClientConnection::new(Arc::new(config), "cache.test".try_into().unwrap()).unwrap(), socket)
    }
}

fn ask(stream: &mut (impl Read + Write), request: &str, reply_len: usize) -> io::Result<Vec<u8>> {
    let mut reply = vec![0; reply_len];
    stream.write_all(request.as_bytes())?;
    stream.read_exact(&mut reply).map(|()| reply)
}

fn answers(stream: &mut (impl Read + Write)) -> bool {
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
