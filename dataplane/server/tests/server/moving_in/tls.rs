//! Sources that are reached over TLS, as a user who has only the rights that the manual lists.

use std::fs;

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use redshank_proto::v1::{CutOverMode, FollowRequest};

use super::{Destination, QUICK_SYNC, contents::assert_same, load::fill, request};
use crate::{
    cluster::Cluster,
    harness::{Program, Server, free_port},
};

const RIGHTS: &str = "+psync +replconf +info +cluster|nodes +cluster|myid +config|get +config|set";

fn authority() -> CertifiedIssuer<'static, KeyPair> {
    let mut params = CertificateParams::default();
    params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    params.distinguished_name.push(DnType::CommonName, "authority");
    CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap()
}

/// Gives its TLS port. Its certificate bears only the name `localhost`.
fn start(server: &mut Server, authority: &CertifiedIssuer<KeyPair>) -> u16 {
    let (key, port) = (KeyPair::generate().unwrap(), free_port());
    let certificate = CertificateParams::new(["localhost".into()]).unwrap().signed_by(&key, authority).unwrap();
    fs::write(server.path("tls.crt"), certificate.pem()).unwrap();
    fs::write(server.path("tls.key"), key.serialize_pem()).unwrap();
    let options = format!("--tls-port {port} --tls-cert-file tls.crt --tls-key-file tls.key --tls-auth-clients no");
    server.arguments.extend(options.split(' ').map(String::from));
    server.start();
    assert_eq!(server.run(&format!("ACL SETUSER mover on >the-password {RIGHTS}")), "OK");
    port
}

fn moves_in(source: &[Server], port: u16, authorities: &str, destination: &Destination) {
    let follow = |host, authorities: &str, password: &str| {
        let (user, password, authorities) = ("mover".into(), password.into(), authorities.into());
        destination.follow_as(FollowRequest { user, password, authorities, ..request(host, port) });
    };
    fill(source[0].port);
    follow("localhost", &authority().pem(), "the-password");
    destination.wait_for_error("invalid peer certificate");
    follow("127.0.0.1", authorities, "the-password");
    destination.wait_for_error("not valid for name");
    follow("localhost", authorities, "wrong");
    destination.wait_for_error("WRONGPASS");

    follow("localhost", authorities, "the-password");
    destination.wait_for_link();
    fill(source[0].port);
    destination.try_cut_over(CutOverMode::StopWrites).unwrap();
    assert_same(source, &destination.cluster.nodes);
    assert!(!destination.cluster.nodes[0].log().contains("the-password"));
}

#[test]
fn a_valkey_cluster_moves_in_over_tls() {
    let Some(valkey) = Program::valkey() else { return };
    let (authority, mut source) = (authority(), Cluster::new(&["--cluster-ping-interval", "200"]));
    let ports: Vec<u16> = (0..3).map(|_| start(source.prepare(&valkey, &[]), &authority)).collect();
    source.join(3);
    moves_in(&source.nodes, ports[0], &authority.pem(), &Destination::sharded(2, 0, &[]));
}

#[test]
fn one_valkey_moves_in_over_tls() {
    let Some(valkey) = Program::valkey() else { return };
    let (authority, mut source) = (authority(), valkey.prepare(QUICK_SYNC));
    let port = start(&mut source, &authority);
    moves_in(&[source], port, &authority.pem(), &Destination::lone(&[]));
}
