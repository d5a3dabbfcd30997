//! Starting as redis-server does, and refusing to with a reason.

use std::{fs, os::unix::net::UnixDatagram};

use nix::{
    sys::signal::{Signal, kill},
    unistd::Pid,
};

use crate::harness::{Client, PATIENCE, Program, Server, redshank, skip, wait_until};

fn with_file(text: &[u8], options: &[&str]) -> Server {
    let mut server = Program::redshank().prepare(options);
    fs::write(server.path("redis.conf"), text).unwrap();
    server.arguments.insert(0, "redis.conf".into());
    server
}

#[test]
fn debians_stock_file_works() {
    let Some(stock) = fs::read("/etc/redis/redis.conf").ok().or_else(|| skip("Debian's redis.conf is not readable"))
    else {
        return;
    };
    let mut server = with_file(&stock, &["--daemonize", "no", "--dir", ".", "--logfile", "", "--pidfile", "redis.pid"]);
    server.start();
    assert_eq!(server.run("CONFIG GET hll-sparse-max-bytes"), "[hll-sparse-max-bytes, 3000]");
    assert_eq!(fs::read_to_string(server.path("redis.pid")).unwrap().trim(), server.pid().to_string());
}

#[test]
fn a_file_from_windows_with_old_names_is_honoured() {
    let mut server =
        with_file(b"\xef\xbb\xbf# caf\xe9\r\nHASH-MAX-ZIPLIST-ENTRIES \"1\"\r\ninclude more.conf\r\n", &[]);
    fs::write(server.path("more.conf"), "maxmemory 1GB\nslave-read-only yes").unwrap();
    server.start();
    let replies = server.client().pipeline(["HSET h a 1 b 2", "OBJECT ENCODING h", "CONFIG GET maxmemory"]);
    assert_eq!(replies[1..], ["hashtable", "[maxmemory, 1073741824]"]);
}

#[test]
fn a_bad_line_gets_its_file_number_and_cause() {
    let said = with_file(b"hz 10\n\nmaxmemory lots\n", &[]).fail_to_start();
    assert!(said.contains("redis.conf:3: maxmemory: "), "{said}");
    let said = with_file(b"user ann on sesame\n", &[]).fail_to_start();
    assert!(said.contains("redis.conf:1: user: Syntax error") && !said.contains("sesame"), "{said}");
}

#[test]
fn a_port_in_use_is_named() {
    let first = redshank(&[]);
    let said = Program::redshank().prepare(&["--port", &first.port.to_string()]).fail_to_start();
    assert!(said.contains(&format!("127.0.0.1:{}: Address already in use", first.port)), "{said}");
}

#[test]
fn a_daemon_detaches_and_logs_to_its_file() {
    let mut server = with_file(b"daemonize yes\npidfile redis.pid\nlogfile redis.log\n", &[]);
    server.spawn(|_| {});
    assert!(server.wait_for_exit().success());
    wait_until("the daemon is ready", || {
        fs::read_to_string(server.path("redis.log")).is_ok_and(|log| log.contains("Ready"))
    });
    let pid = fs::read_to_string(server.path("redis.pid")).unwrap().trim().parse().unwrap();
    let pong = Client::connect(server.port).run("PING");
    kill(Pid::from_raw(pid), Signal::SIGTERM).unwrap();
    assert_eq!(pong, "PONG");
    wait_until("the daemon has removed its pidfile", || !server.path("redis.pid").exists());
}

#[test]
fn systemd_is_told_when_the_server_is_ready() {
    let mut server = Program::redshank().prepare(&["--supervised", "systemd"]);
    let (path, mut message) = (server.path("notify"), [0; 100]);
    let systemd = UnixDatagram::bind(&path).unwrap();
    systemd.set_read_timeout(Some(PATIENCE)).unwrap();
    server.spawn(|command| _ = command.env("NOTIFY_SOCKET", &path));
    let len = systemd.recv(&mut message).unwrap();
    assert!(message[..len].ends_with(b"READY=1\n"));
}

#[test]
fn a_rewritten_file_brings_back_settings_and_users() {
    let mut server = with_file(b"# mine\nhz 20\n", &[]);
    server.start();
    let changes = ["CONFIG SET hz 50", "ACL SETUSER ann on >sesame ~a:* +get (~b:* +set)", "CONFIG REWRITE"];
    assert_eq!(server.client().pipeline(changes), ["OK"; 3]);
    let users = server.run("ACL LIST");
    server.terminate();
    server.start();
    assert_eq!((server.run("CONFIG GET hz").to_string(), server.run("ACL LIST")), ("[hz, 50]".into(), users));
}

#[test]
fn a_renamed_command_has_only_its_new_name() {
    let mut server = with_file(b"rename-command FLUSHALL \"\"\nrename-command CONFIG tune\n", &[]);
    server.start();
    let replies = server.client().pipeline(["FLUSHALL", "CONFIG GET hz", "TUNE GET hz"]);
    assert!(replies[..2].iter().all(|reply| reply.to_string().starts_with("-ERR unknown command")));
    assert_eq!(replies[2], "[hz, 10]");
}

#[test]
fn a_destructive_command_is_logged_with_its_user_in_each_format() {
    let mut server = with_file(b"log-format json\nlog-timestamp-format iso8601\n", &[]);
    server.start();
    let mut client = server.client();
    let login = [r#"ACL SETUSER 'a"b' on nopass +@all ~*"#, r#"AUTH 'a"b' secret"#];
    client.pipeline(login.into_iter().chain(["SELECT 2", "FLUSHDB WRONG", r#"EVAL "redis.call('FLUSHALL')" 0"#]));
    wait_until("it is logged", || server.log().contains("FLUSHALL"));
    let log = server.log();
    let decode = "local line = cjson.decode(ARGV[1]) return line.role .. ' ' .. line.timestamp .. ' ' .. line.message";
    let lines: Vec<_> = log.lines().map(|line| client.call(&["EVAL", decode, "0", line]).to_string()).collect();
    assert!(lines.iter().all(|line| line.starts_with("primary 2") && line.contains("+00:00 ")), "{lines:?}");
    assert!(lines.last().unwrap().contains(r#"FLUSHALL was run by the user a\"b from 127.0.0.1:"#), "{lines:?}");
    assert!(log.contains("in database 2") && !log.contains("FLUSHDB") && !log.contains("secret"));

    client.pipeline(["CONFIG SET log-format logfmt", "SWAPDB 0 1", "CONFIG SET log-format legacy", "FUNCTION FLUSH"]);
    wait_until("it is logged", || server.log().contains(" * FUNCTION FLUSH was run by"));
    assert!(server.log().contains(r#" level=notice message="SWAPDB was run by"#));
}
