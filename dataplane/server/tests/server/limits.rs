//! Each limit refuses quickly, in a server whose memory is capped, and other clients are not harmed.

use std::io::Write;

use crate::harness::{Program, Server, encode, wait_until};

/// A server that the system kills if it allocates more than about 2 GB, and that must use far less.
struct Capped(Server);

impl Capped {
    fn start(options: &[&str]) -> Self {
        let mut server = Program::redshank().prepare(&[&["--threads", "2"], options].concat());
        server.limit("-d 2000000");
        server.start();
        Self(server)
    }

    #[track_caller]
    fn assert_unharmed(&self, most_megabytes: usize) {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.0.pid())).unwrap_or_default();
        let peak =
            status.lines().find_map(|line| line.strip_prefix("VmHWM:")?.trim_end_matches("kB").trim().parse().ok());
        assert!(peak.unwrap_or(0usize) < most_megabytes * 1024, "the peak was {peak:?} kB");
        assert_eq!(self.0.run("PING"), "PONG");
    }
}

#[test]
fn huge_counts_and_offsets_are_refused() {
    let server = Capped::start(&[]);
    let mut client = server.0.client();
    client.pipeline(["SADD set a", "HSET hash f v", "ZADD zset 1 m", "RPUSH list a", "SET string v"]);
    for request in [
        "SETRANGE string 536870912 x",
        "SETRANGE string 9223372036854775807 x",
        "SETBIT string 4294967296 1",
        "BITFIELD string SET u8 #9223372036854775807 1",
        "SRANDMEMBER set -4000000000000000000",
        "HRANDFIELD hash -4000000000000000000 WITHVALUES",
        "ZRANDMEMBER zset -4000000000000000000 WITHSCORES",
        "ZUNIONSTORE out 9223372036854775807 zset",
        "SINTERCARD 9223372036854775807 set",
        "LMPOP 9223372036854775807 list LEFT",
        "MSETEX 2147483647 k v",
        "EVAL \"return 1\" 9223372036854775807",
        "BF.RESERVE bloom 0.0001 9000000000000000000",
        "EXPIRE string 9223372036854775807",
    ] {
        assert!(client.run(request).is_error(), "{request}");
    }
    for request in
        ["LPOP list 9223372036854775807", "SCAN 0 COUNT 9223372036854775807", "HRANDFIELD hash 9223372036854775807"]
    {
        assert!(!client.run(request).is_error(), "{request}");
    }
    server.assert_unharmed(150);
}

#[test]
fn an_array_costs_nothing_for_the_places_that_are_only_named() {
    const LAST: &str = "18446744073709551614";
    let server = Capped::start(&["--client-output-buffer-limit", "normal 32mb 0 0"]);
    let mut client = server.0.client();
    let mut run = |request: &str| client.run(&request.replace('$', LAST)).to_string();
    for (request, reply) in [
        ("ARMSET a 0 1 4000000000000 2 $ 4", "3"),
        ("AROP a $ 0 SUM", "7"),
        ("ARGREP a - + EXACT 4 LIMIT 9223372036854775807", "[$]"),
        ("ARSCAN a 1 $ LIMIT 9223372036854775807", "[[4000000000000, 2], [$, 4]]"),
        ("ARGETRANGE a 0 $", "-ERR range exceeds maximum of 1000000 items"),
        ("ARGETRANGE none 1000000 0", "-ERR range exceeds maximum of 1000000 items"),
        ("ARSET a $ x y", "-ERR array index overflow"),
        ("ARSET a 18446744073709551615 x", "-ERR invalid array index"),
        ("ARSEEK a $", "1"),
        ("ARINSERT a x y", "-ERR insert index overflow"),
        ("ARINSERT a x", "$"),
        ("COPY a b", "1"),
        ("ARDELRANGE b 1 $", "2"),
        ("ARRING a 9223372036854775807 y", "1"),
        ("ARLASTITEMS a 9223372036854775807", "[x, y]"),
    ] {
        assert_eq!(run(request), reply.replace('$', LAST), "{request}");
    }
    for (predicates, refusal) in [
        (" MATCH x".repeat(251), "too many predicates"),
        (format!(" RE {}", "x".repeat(2049)), "too long"),
        (" RE x{256}".into(), "larger than 255"),
        (" RE (((x{255}){255}){255}){255}".into(), "too much"),
        (" RE (x{255}){100}".repeat(250), "too much"),
        (format!(" RE {}{}", "(".repeat(1000), ")".repeat(1000)), "too much"),
        (format!(" RE x{}", "{1}".repeat(600)), "too much"),
    ] {
        assert!(run(&format!("ARGREP a - +{predicates}")).contains(refusal), "{predicates:.40}");
    }
    assert_eq!(run(&format!("ARGREP a - + RE {}x{}", "(".repeat(90), ")".repeat(90))), "[0]");
    assert_eq!(run(&format!("ARSET long 0 {}", "x".repeat(50_000))), "1");
    assert_eq!(run("ARGREP long - + RE (x+x+)+y RE ^(x|xx)*y"), "[]");

    let ranges = "ARGETRANGE none 1 1000000\r\n".repeat(1000);
    let repeats = format!("ARMGET long{}\r\n", " 0".repeat(20_000));
    // One at a time, as the peak would otherwise depend on whether their buffers grow at the same moment.
    for (requests, closed) in [(format!("MULTI\r\n{ranges}EXEC\r\n"), "1"), (repeats, "2")] {
        let mut client = server.0.client();
        client.send_raw(requests.as_bytes());
        server.0.wait_for_info("client_output_buffer_limit_disconnections", closed);
    }
    // Either reply would take a gigabyte or more.
    server.assert_unharmed(300);
}

#[test]
fn a_stream_costs_nothing_for_the_counts_and_repeats_that_are_only_named() {
    let server =
        Capped::start(&["--client-output-buffer-limit", "normal 32mb 0 0", "--stream-idmp-max-producers", "1"]);
    let (mut client, long) = (server.0.client(), "x".repeat(64 * 1024 + 1));
    let mut run = |request: &str| {
        let request = request.replace('$', &i64::MAX.to_string());
        client.call(&request.split(' ').collect::<Vec<_>>()).to_string()
    };
    for (request, reply) in [
        ("XADD s 1 f v", "1-0"),
        ("XGROUP CREATE s g 0", "OK"),
        ("XDELEX s IDS $ 1", "must match the number of arguments"),
        ("XACKDEL none g IDS $ 1", "must match the number of arguments"),
        ("XNACK s g FAIL IDS 2147483647 1", "doesn't match numids"),
        ("XNACK s g FAIL IDS 1 1 FORCE RETRYCOUNT $", "1"),
        ("XREADGROUP GROUP g c COUNT $ CLAIM $ STREAMS s >", "9223372036854775807"),
        ("XTRIM s MAXLEN ~ $ LIMIT $ ACKED", "0"),
        ("XCFGSET s IDMP-MAXSIZE $", "between 1 and 10000"),
        ("XCFGSET s IDMP-DURATION $", "between 1 and 86400"),
        ("XCFGSET s IDMP-DURATION 86400 IDMP-MAXSIZE 10000", "OK"),
        (&format!("XADD s IDMP p {long} * f v"), "can have 65536 bytes"),
        (&format!("XIDMPRECORD s {long} m 1"), "can have 65536 bytes"),
        ("XADD s IDMPAUTO p * f v", "-0"),
        ("XADD s IDMPAUTO other * f v", "too many producers"),
        (&format!("XADD big 1 f {}", "x".repeat(1 << 20)), "1-0"),
        ("XGROUP CREATE big g 0", "OK"),
    ] {
        let actual = run(request);
        assert!(
            actual.contains(reply) && !(reply.len() < 4 && actual.starts_with('-')),
            "{request:.40} gives {actual}"
        );
    }
    let (keys, each) = (" big".repeat(5000), |id: &str| id.repeat(5000));
    for request in [
        format!("XREAD STREAMS{keys}{}", each(" 0")),
        format!("XREADGROUP GROUP g c CLAIM 0 STREAMS{keys}{}", each(" >")),
        format!("XREADGROUP GROUP g c STREAMS{keys}{}", each(" 0")),
        format!("XCLAIM big g c 0{}", each(" 1")),
    ] {
        assert!(server.0.client().try_run(&request).is_err(), "{request:.40}");
    }
    server.0.wait_for_info("client_output_buffer_limit_disconnections", "4");
    server.assert_unharmed(300);
}

#[test]
fn a_value_may_reach_proto_max_bulk_len_and_no_more() {
    let server = Capped::start(&[]);
    let mut client = server.0.client();
    assert_eq!(client.run("SETRANGE k 536870911 x"), "536870912");
    assert!(client.run("APPEND k x").to_string().contains("proto-max-bulk-len"));
    client.pipeline(["DEL k", "CONFIG SET proto-max-bulk-len 1mb"]);
    client.send_raw(b"*3\r\n$3\r\nSET\r\n$1\r\nk\r\n$1048577\r\n");
    assert_eq!(client.read(), "-ERR Protocol error: invalid bulk length");
    server.assert_unharmed(700);
}

#[test]
fn a_client_over_the_query_buffer_limit_is_closed() {
    let server = Capped::start(&["--client-query-buffer-limit", "2mb"]);
    let piece = encode([["SET", "k", &"v".repeat(100_000)]]);
    for (start, piece) in [
        ("*1\r\n$500000000\r\n", &piece[..]),
        ("*2000000000\r\n", &b"$0\r\n\r\n".repeat(9999)),
        ("MULTI\r\n", &piece),
        ("BLPOP q 0\r\n", &piece),
    ] {
        let mut client = server.0.client();
        client.send_raw(start.as_bytes());
        assert!((0..5000).any(|_| client.0.get_mut().write_all(piece).is_err()), "{start}");
    }
    assert_eq!(server.0.info("client_query_buffer_limit_disconnections"), "4");
    server.assert_unharmed(150);
}

#[test]
fn a_client_that_never_reads_is_closed_at_its_output_limit() {
    let server = Capped::start(&["--client-output-buffer-limit", "normal 8mb 0 0"]);
    server.0.run("SETRANGE big 1000000 x");
    let gets = "GET big\r\n".repeat(4000);
    let mut clients = [gets.clone(), format!("MULTI\r\n{gets}EXEC\r\n"), format!("MGET{}\r\n", " big".repeat(4000))]
        .map(|requests| {
            let mut client = server.0.client();
            let _ = client.0.get_mut().write_all(requests.as_bytes());
            client
        });
    server.0.wait_for_info("client_output_buffer_limit_disconnections", "3");
    assert!(clients.iter_mut().all(|client| client.is_closed()));
    server.assert_unharmed(150);
}

#[test]
fn a_slow_subscriber_or_monitor_cannot_exhaust_memory() {
    let server = Capped::start(&[]);
    let (mut publisher, mut subscriber, mut monitor) = (server.0.client(), server.0.client(), server.0.client());
    subscriber.run("SUBSCRIBE news");
    let message = "m".repeat(1 << 20);
    let delivered = (0..3000).take_while(|_| publisher.call(&["PUBLISH", "news", &message]) == "1").count();
    assert!((30..100).contains(&delivered), "{delivered} messages");
    monitor.run("MONITOR");
    for _ in 0..100 {
        assert_eq!(publisher.call(&["SET", "k", &message]), "OK");
        if publisher.info("connected_clients") == "1" {
            break;
        }
    }
    wait_until("the monitor is closed", || publisher.info("connected_clients") == "1");
    server.assert_unharmed(250);
}

#[test]
fn clients_past_maxclients_are_told_so() {
    let server = Capped::start(&["--maxclients", "2"]);
    let mut admitted = [(); 2].map(|()| server.0.client());
    admitted.iter_mut().for_each(|client| assert_eq!(client.run("PING"), "PONG"));
    assert_eq!(server.0.client().read(), "-ERR max number of clients reached");
    drop(admitted);
    wait_until("there is room again", || server.0.client().try_run("PING").is_ok_and(|reply| reply == "PONG"));
}

#[test]
fn a_stranger_cannot_fill_the_output_buffer_before_auth() {
    let server = Capped::start(&["--requirepass", "sesame"]);
    let (mut stranger, pings) = (server.0.client(), "PING\r\n".repeat(10_000));
    assert!((0..2000).any(|_| stranger.0.get_mut().write_all(pings.as_bytes()).is_err()));
    assert_eq!(server.0.client().pipeline(["AUTH sesame", "PING"])[1], "PONG");
}

#[test]
fn patterns_and_nesting_that_would_explode_are_bounded() {
    let server = Capped::start(&["--lua-memory-limit", "32mb"]);
    let mut client = server.0.client();
    client.call(&["SET", &"a".repeat(3000), "v"]);
    assert_eq!(client.call(&["KEYS", &("a*".repeat(1000) + "b")]), "[]");
    for script in [
        "local function f() return 1 + f() end return f()",
        "return cjson.decode(string.rep('[', 100000))",
        "local t = {} t[1] = t return cjson.encode(t)",
        "return cmsgpack.unpack(string.rep('\\145', 100000))",
        "return string.rep('x', 2^31)",
        "local t = {} while true do t[#t + 1] = {} end",
    ] {
        assert!(client.call(&["EVAL", script, "0"]).is_error(), "{script}");
    }
    server.assert_unharmed(200);
}
