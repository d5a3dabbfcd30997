//! What the system sees of the server: its command line, its log, its score, its socket and its connections.

use std::{
    fs,
    net::TcpListener,
    os::unix::{fs::MetadataExt, net::UnixDatagram},
    process::Command,
};

use crate::harness::{PATIENCE, Program, Server, free_port, redshank, skip, wait_until};

fn proc_file(server: &Server, name: &str) -> String {
    fs::read_to_string(format!("/proc/{}/{name}", server.pid())).unwrap()
}

#[test]
fn secrets_leave_the_command_line() {
    let server =
        redshank(&["--requirepass", "sesame", "--masterauth=sesame", "--user", "ann", "on", ">sesame", "--hz", "7"]);
    let shown = proc_file(&server, "cmdline").replace('\0', " ");
    assert!(shown.trim_end().ends_with(" --requirepass * --masterauth=* --user * * * --hz 7"), "{shown}");
    assert_eq!(server.client().pipeline(["AUTH sesame", "AUTH ann sesame"]), ["OK"; 2]);
}

#[test]
fn help_comes_before_any_option() {
    let output = Command::new(Program::redshank().0).args(["--port", "1", "--help"]).output().unwrap();
    assert!(output.status.success() && output.stdout.starts_with(b"Usage: "));
}

#[test]
fn syslog_gets_each_line_even_after_its_daemon_restarts() {
    // The server gets a /dev of its own, so that the machine's log is never reached.
    let isolate = ["--user", "--map-root-user", "--mount", "sh", "-c"];
    let probe = Command::new("unshare").args(isolate).arg("mount -t tmpfs none /dev").output();
    if !probe.is_ok_and(|output| output.status.success()) {
        return skip("`unshare` cannot make a mount namespace").unwrap_or_default();
    }
    let options = ["--syslog-enabled", "yes", "--syslog-ident", "cache", "--syslog-facility", "local3"];
    let mut server = Program::redshank().prepare(&options);
    let program = std::mem::replace(&mut server.program, Program("unshare".into())).0.display().to_string();
    let script = r#"mount -t tmpfs none /dev && ln -s "$PWD/syslog" /dev/log && exec "$0" "$@""#;
    server.arguments.splice(..0, isolate.into_iter().chain([script, &program]).map(String::from));
    let path = server.path("syslog");
    let listen = || {
        let _ = fs::remove_file(&path);
        let daemon = UnixDatagram::bind(&path).unwrap();
        daemon.set_read_timeout(Some(PATIENCE)).map(|()| daemon).unwrap()
    };
    let receive = |daemon: UnixDatagram| {
        let mut line = [0; 1000];
        daemon.recv(&mut line).map(|length| String::from_utf8_lossy(&line[..length]).into_owned()).unwrap()
    };
    let daemon = listen();
    server.start();
    assert!(receive(daemon).starts_with(&format!("<157>cache[{}]: Redshank ", server.pid())));
    let daemon = listen();
    // It reads none of these until all have run.
    assert_eq!(server.client().pipeline(["FLUSHALL"; 2000]), ["OK"; 2000]);
    assert!(receive(daemon).starts_with("<157>cache["));
}

#[test]
fn the_oom_score_follows_the_role() {
    let base: i64 = fs::read_to_string("/proc/self/oom_score_adj").unwrap().trim().parse().unwrap();
    let (primary, server) = (redshank(&[]), redshank(&["--oom-score-adj", "yes", "--oom-score-adj-values", "1 2 3"]));
    for (request, score) in [
        ("PING", base + 1),
        (&format!("REPLICAOF 127.0.0.1 {}", primary.port), base + 2),
        ("CONFIG SET oom-score-adj absolute oom-score-adj-values '2000 1000 0'", 1000),
        ("CONFIG SET oom-score-adj relative oom-score-adj-values '5 6 7'", base + 6),
        ("REPLICAOF NO ONE", base + 5),
        ("CONFIG SET oom-score-adj no", base),
    ] {
        assert!(!server.run(request).is_error(), "{request}");
        assert_eq!(proc_file(&server, "oom_score_adj").trim(), score.min(1000).to_string(), "{request}");
    }
}

#[test]
fn the_unix_socket_gets_its_group() {
    let is_root = nix::unistd::geteuid().is_root();
    let id = if is_root { 1.into() } else { nix::unistd::getegid() };
    let name = nix::unistd::Group::from_gid(id).unwrap().map_or(id.to_string(), |group| group.name);
    let server = redshank(&["--unixsocket", "socket", "--unixsocketgroup", &name]);
    assert_eq!(fs::metadata(server.path("socket")).unwrap().gid(), id.as_raw());
    let said = Program::redshank().prepare(&["--unixsocket", "socket", "--unixsocketgroup", "no-such"]).fail_to_start();
    assert!(said.contains("unixsocketgroup: this machine has no such group"), "{said}");
}

#[test]
fn every_outgoing_connection_comes_from_the_source_address() {
    let bus = free_port().to_string();
    let cases = [
        (&[][..], "REPLICAOF 127.0.0.1 $PORT"),
        (&[], "MIGRATE 127.0.0.1 $PORT key 0 100"),
        (&["--cluster-enabled", "yes", "--cluster-port", &bus], "CLUSTER MEET 127.0.0.1 $PORT $PORT"),
        (&["--sentinel", "--sentinel-state-file", "state"], "SENTINEL MONITOR group 127.0.0.1 $PORT 1"),
    ];
    for (options, request) in cases {
        let server = redshank(&[&["--bind-source-addr", "127.0.0.7"], options].concat());
        let peer = TcpListener::bind("127.0.0.1:0").unwrap();
        peer.set_nonblocking(true).unwrap();
        server
            .client()
            .pipeline(["SET key 1", &request.replace("$PORT", &peer.local_addr().unwrap().port().to_string())]);
        wait_until(request, || peer.accept().map(|(_, from)| assert_eq!(from.ip().to_string(), "127.0.0.7")).is_ok());
    }
}
