//! Connections: the forms of request, bad ones, authentication, and the kinds of socket.

use std::{
    io::{Read, Write},
    net::Shutdown,
    os::unix::{fs::PermissionsExt, net::UnixStream},
};

use redis::Commands;

use crate::harness::{Client, Program, free_port, redshank, skip, wait_until};

#[test]
fn a_stock_client_works_in_both_protocols() {
    let server = redshank(&["--requirepass", "sesame"]);
    for protocol in ["resp2", "resp3"] {
        let url = format!("redis://:sesame@127.0.0.1:{}/15?protocol={protocol}", server.port);
        let mut connection = redis::Client::open(url).unwrap().get_connection().unwrap();
        let () = connection.zadd(protocol, "member", 1.5).unwrap();
        assert_eq!(connection.zrange_withscores(protocol, 0, -1), Ok(vec![("member".to_owned(), 1.5)]));
    }
}

#[test]
fn inline_requests_may_be_quoted_and_60_kb_long() {
    let (server, value) = (redshank(&[]), "v".repeat(60_000));
    let mut client = server.client();
    client
        .send_raw(format!("SET long {value}\r\n\r\nset \"a b\" 'c d'\nGET \"a\\x20b\"\r\nSTRLEN long\r\n").as_bytes());
    assert_eq!([(); 4].map(|()| client.read().to_string()), ["OK", "OK", "c d", "60000"]);
}

#[test]
fn a_pipeline_larger_than_the_socket_buffers_can_be_sent_before_any_reading() {
    let server = redshank(&[]);
    let replies = server.client().pipeline((0..20_000).map(|number| format!("ECHO {number:0500}")));
    assert!(replies.iter().enumerate().all(|(number, reply)| reply.int() == number as i64));
}

#[test]
fn replies_reach_a_client_that_has_closed_its_sending_side() {
    let server = redshank(&[]);
    let mut client = server.client();
    client.send_raw(b"SETRANGE big 5000000 x\r\nGET big\r\n");
    client.0.get_ref().shutdown(Shutdown::Write).unwrap();
    assert_eq!(client.read().int() as usize, client.read().bytes().len());
}

#[test]
fn bad_protocol_gets_valkeys_error_and_closes_that_connection_alone() {
    let (ours, valkey) = (redshank(&[]), Program::valkey().map(|valkey| valkey.start(&[])));
    let (mut bystander, endless) = (ours.client(), |start: &str| start.to_owned() + &"1".repeat(66_000));
    for (bad, error) in [
        ("*x\r\n".into(), "invalid multibulk length"),
        ("*3000000000\r\n".into(), "invalid multibulk length"),
        ("*1\r\n$-5\r\n".into(), "invalid bulk length"),
        ("*1\r\n$536870913\r\n".into(), "invalid bulk length"),
        ("*1\r\nPING\r\n".into(), "expected '$', got 'P'"),
        ("*1\r\n$4\r\nPINGxx".into(), "invalid CRLF in request"),
        ("ECHO \"open\r\n".into(), "unbalanced quotes in request"),
        (endless("ECHO "), "too big inline request"),
        (endless("*"), "too big mbulk count string"),
        (endless("*1\r\n$"), "too big bulk count string"),
    ] {
        for server in [&ours].into_iter().chain(&valkey) {
            let mut client = server.client();
            client.send_raw(format!("PING\r\n{bad}").as_bytes());
            assert_eq!(client.read(), "PONG");
            assert_eq!(client.read().to_string(), format!("-ERR Protocol error: {error}"));
            assert!(client.is_closed());
        }
        assert_eq!(bystander.run("PING"), "PONG");
    }
}

#[test]
fn a_declared_length_allocates_nothing() {
    let server = redshank(&[]);
    let mut clients: Vec<_> = (0..20).map(|_| server.client()).collect();
    clients.iter_mut().for_each(|client| client.send_raw(b"*2000000000\r\n$500000000\r\nstart"));
    wait_until("the server has read them", || server.run("CLIENT LIST").to_string().matches("qbuf=30 ").count() == 20);
    assert!(server.info("used_memory").parse::<usize>().unwrap() < 8 << 20);
}

#[test]
fn a_browser_cannot_post_commands() {
    let server = redshank(&[]);
    let mut client = server.client();
    client.send_raw(b"POST / HTTP/1.1\r\nHost: localhost\r\n\r\nSET planted 1\r\n");
    assert!(client.is_closed());
    assert_eq!(server.run("EXISTS planted"), "0");
}

#[test]
fn a_password_is_needed_for_everything_and_is_never_shown() {
    let server = redshank(&["--requirepass", "sesame", "--slowlog-log-slower-than", "0", "--loglevel", "debug"]);
    let mut client = server.client();
    assert_eq!(client.run("GET k"), "-NOAUTH Authentication required.");
    assert!(client.run("HELLO 3").to_string().starts_with("-NOAUTH"));
    assert!(client.run("AUTH guess").to_string().starts_with("-WRONGPASS"));
    let large = format!("SET k {}", "v".repeat(20_000));
    assert_eq!(client.pipeline(["HELLO 3 AUTH default sesame", &large])[1], "OK");
    client.pipeline(["AUTH sesame", "CONFIG SET requirepass sesame", "ACL SETUSER u >sesame"]);
    for shown in [client.run("SLOWLOG GET -1").to_string(), client.run("ACL LOG").to_string(), server.log()] {
        assert!(!shown.contains("sesame") && !shown.contains("guess"), "{shown}");
    }
    let mut stranger = server.client();
    stranger.send_raw(b"*3\r\n$20000\r\n");
    assert_eq!(stranger.read(), "-ERR Protocol error: unauthenticated bulk length");
}

#[test]
fn protected_mode_admits_another_machine_only_when_there_is_a_password() {
    // In a network namespace of its own, the server is reached through an address that is not a loopback one.
    const SCRIPT: &str = r#"ip link set lo up && ip address add 192.0.2.1/32 dev lo || exit 1
        timeout 60 "$0" --save '' "$@" >/dev/null & trap "kill $!" EXIT
        for _ in {1..1200}; do exec 3<>/dev/tcp/192.0.2.1/6379 && break; sleep 0.05; done 2>/dev/null
        (echo ECHO hello >&3) 2>/dev/null; head -c 7 <&3"#;
    let folder = tempfile::TempDir::new().unwrap();
    let isolated = |script: &str, options: &[&str]| {
        let mut command = std::process::Command::new("unshare");
        command.args(["--map-root-user", "--net", "bash", "-c", script]).arg(Program::redshank().0);
        command.args(options).current_dir(&folder).output().ok().filter(|output| output.status.success())
    };
    if isolated("ip link set lo up", &[]).or_else(|| skip("no network namespace can be made here")).is_some() {
        let answers = [&[][..], &["--requirepass", "sesame"], &["--protected-mode", "no"]]
            .map(|it| isolated(SCRIPT, it).unwrap().stdout);
        assert_eq!(answers, [b"-DENIED", b"-NOAUTH", b"$5\r\nhel"]);
    }
}

#[test]
fn hello_has_its_seven_fields() {
    let server = redshank(&[]);
    let mut client = server.client();
    let id = client.run("CLIENT ID").int();
    let modules = server.client().pipeline(["HELLO 3", "MODULE LIST"]).remove(1);
    let expected = format!(
        r#"%[$"server", $"redis", $"version", $"8.8.0", $"proto", :3, $"id", :{id}, $"mode", $"standalone", $"role", $"master", $"modules", {modules:?}]"#
    );
    assert_eq!(format!("{:?}", client.run("HELLO 3")), expected);
    assert_eq!(
        Vec::from_iter(modules.items().iter().map(|it| it.items()[1].to_string())),
        ["ReJSON", "search", "vectorset"]
    );
}

#[test]
fn a_unix_socket_has_its_mode_and_is_removed_at_exit() {
    let mut server = redshank(&["--unixsocket", "redis.sock", "--unixsocketperm", "700"]);
    let path = server.path("redis.sock");
    assert_eq!(path.metadata().unwrap().permissions().mode() & 0o777, 0o700);
    server.kill();
    server.start();
    let (mut socket, mut reply) = (UnixStream::connect(&path).unwrap(), String::new());
    socket.write_all(b"PING\r\nQUIT\r\n").unwrap();
    socket.read_to_string(&mut reply).unwrap();
    assert_eq!(reply, "+PONG\r\n+OK\r\n");
    server.terminate();
    assert!(!path.exists());
}

#[test]
fn the_port_moves_at_run_time_and_stays_if_the_new_one_is_taken() {
    let (server, other, port) = (redshank(&[]), redshank(&[]), free_port());
    let mut client = server.client();
    assert!(client.run(&format!("CONFIG SET port {}", other.port)).to_string().contains("Unable to listen"));
    assert_eq!(server.run("PING"), "PONG");
    assert_eq!(client.run(&format!("CONFIG SET port {port}")), "OK");
    assert_eq!(Client::connect(port).run("PING"), "PONG");
    assert!(Client::try_connect(server.port).is_err());
}

#[test]
fn an_idle_client_is_closed_but_a_blocked_one_is_not() {
    let server = redshank(&[]);
    let (mut blocked, mut idle) = (server.client(), server.client());
    blocked.send("BLPOP queue 0");
    server.wait_for_info("blocked_clients", "1");
    idle.send("CONFIG SET timeout 1");
    assert!(idle.is_closed());
    // A new client too can be closed before it has spoken.
    wait_until("the timeout is off", || server.client().try_run("CONFIG SET timeout 0").is_ok());
    server.run("RPUSH queue job");
    assert_eq!(blocked.read(), "[queue, job]");
}

#[test]
fn a_large_value_is_sent_as_it_was_when_read_however_much_is_unsent() {
    let (server, mut rng) = (redshank(&[]), fastrand::Rng::with_seed(1));
    let value: String = (0..20_000).map(|_| rng.alphanumeric()).collect();
    let (mut client, set) = (server.client(), format!("SET k {value}"));
    let round =
        [&set, "GET k", "MGET k absent k", "SETRANGE k 0 !", "GET k", &set, "CLIENT REPLY SKIP", "GET k", "GETDEL k"];
    // One round fits in the socket, and 200 do not.
    for rounds in [1, 200] {
        (0..rounds).flat_map(|_| round).for_each(|request| client.send(request));
        for _ in 0..rounds {
            let (both, changed) = (format!("[{value}, nil, {value}]"), format!("!{}", &value[1..]));
            for expected in ["OK", &value, &both, "20000", &changed, "OK", &value] {
                assert!(client.read() == expected);
            }
        }
    }
}

#[test]
fn info_keeps_the_bytes_of_an_error_code() {
    let server = redshank(&[]);
    server.client().call(&["EVAL", r"return redis.error_reply('É\255:1 no')", "0"]);
    let (info, line) = (server.run("INFO errorstats"), b"\nerrorstat_\xc3\x89\xff_1:count=1\r");
    assert!(info.bytes().windows(line.len()).any(|window| window == line), "{info:?}");
}
