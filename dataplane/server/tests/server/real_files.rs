//! The files of Redis and Valkey work here, ours work there, and what is saved loads as it was.

use std::{fs, process::Command};

use crate::harness::{Client, Program, Server, Value, free_port, redshank, wait_until};

fn with_file(program: &Program, text: &[u8], options: &[&str]) -> Server {
    let mut server = program.prepare(options);
    fs::write(server.path("main.conf"), text).unwrap();
    server.arguments.insert(0, "main.conf".into());
    server
}

fn started_from(program: &Program, text: &[u8]) -> Server {
    let mut server = with_file(program, text, &["--dir", "."]);
    server.start();
    server
}

fn rewritten(server: &Server) -> Vec<u8> {
    assert_eq!(server.run("CONFIG REWRITE"), "OK");
    fs::read(server.path("main.conf")).unwrap()
}

/// One of the files that come with Redis 8, without the lines that name places on the machine.
fn stock(redis: &Program, name: &str) -> Vec<u8> {
    let text = fs::read_to_string(redis.0.parent().unwrap().join("../etc").join(name)).unwrap();
    let is_portable = |line: &&str| !line.starts_with("dir ") && !line.starts_with("pidfile ");
    text.lines().filter(is_portable).collect::<Vec<_>>().join("\n").into()
}

fn peers() -> impl Iterator<Item = Program> {
    [Program::redis_8(), Program::valkey()].into_iter().flatten()
}

#[test]
fn the_stock_file_of_redis_8_works_before_and_after_it_has_rewritten_it() {
    let Some(redis) = Program::redis_8() else { return };
    let text = stock(&redis, "redis.conf");
    assert_eq!(
        started_from(&Program::redshank(), &text).run("CONFIG GET lazyfree-lazy-expire"),
        "[lazyfree-lazy-expire, no]"
    );
    let theirs = started_from(&redis, &text);
    let changes = "CONFIG SET slowlog-entry-max-argc 2 slowlog-entry-max-string-len 3 slowlog-log-slower-than 0 \
        maxmemory-clients 5% repl-diskless-load flushdb lookahead 4";
    assert_eq!(theirs.client().pipeline([changes, "ACL SETUSER ann on >sesame +vadd (~a +get)"]), ["OK"; 2]);
    let ours = started_from(&Program::redshank(), &rewritten(&theirs));
    let replies = ours.client().pipeline(["MSET a 1", "SLOWLOG GET 1", "AUTH ann sesame", "GET a"]);
    assert_eq!(replies[1].items()[0].items()[3], "[MSE... (1 more bytes), ... (2 more arguments)]");
    assert_eq!(replies[3], "1");
}

#[test]
fn the_stock_sentinel_file_of_redis_8_works_and_still_suits_it_afterwards() {
    let Some(redis) = Program::redis_8() else { return };
    let primary = redshank(&[]);
    let text = String::from_utf8(stock(&redis, "redis-sentinel.conf")).unwrap();
    let mut text = text.replace("127.0.0.1 6379", &format!("127.0.0.1 {}", primary.port)).into_bytes();
    for program in [Program::redshank(), redis, Program::redshank()] {
        let mut sentinel = with_file(&program, &text, &["--sentinel", "--dir", "."]);
        sentinel.spawn(|_| {});
        wait_until("it monitors the primary", || {
            assert!(sentinel.is_running());
            let asked = Client::try_connect(sentinel.port).and_then(|mut it| it.try_run("SENTINEL MASTER mymaster"));
            asked.is_ok_and(|reply| reply.to_string().contains(&format!("port, {}", primary.port)))
        });
        assert_eq!(sentinel.run("SENTINEL FLUSHCONFIG"), "OK");
        let saved = fs::read_to_string(sentinel.path("main.conf")).unwrap();
        text = saved.lines().filter(|line| !line.starts_with("dir ")).collect::<Vec<_>>().join("\n").into();
    }
}

fn settings(server: &Server) -> Vec<[String; 2]> {
    server
        .run("CONFIG GET *")
        .items()
        .as_chunks()
        .0
        .iter()
        .map(|pair: &[Value; 2]| pair.each_ref().map(Value::to_string))
        .collect()
}

#[test]
fn every_setting_of_a_peer_is_accepted_at_its_default() {
    for peer in peers() {
        let lines = settings(&peer.start(&[])).into_iter().map(|[name, value]| format!("{name} \"{value}\"\n"));
        assert_eq!(redshank_config::check(lines.collect::<String>().as_bytes()), []);
    }
}

#[test]
fn a_peer_starts_from_what_we_have_rewritten() {
    let changes = [
        ("masterauth", "a \"b\" \\ é"),
        ("masteruser", "ann"),
        ("slowlog-log-slower-than", "5"),
        ("slowlog-max-len", "6"),
        ("tls-protocols", "TLSv1.2 TLSv1.3"),
        ("shutdown-on-sigint", "nosave now"),
        ("latency-tracking-info-percentiles", ""),
        ("oom-score-adj-values", "1 2 3"),
        ("maxmemory-clients", "5%"),
        ("notify-keyspace-events", "AKE"),
        ("client-output-buffer-limit", "normal 0 0 0 slave 4 5 6 pubsub 7 8 9"),
    ];
    let primary = redshank(&[]);
    let text = format!("replicaof 127.0.0.1 {}\nlatency-tracking-info-percentiles 50\n", primary.port);
    let ours = started_from(&Program::redshank(), text.as_bytes());
    assert_eq!(ours.client().pipeline(["REPLICAOF NO ONE", "ACL SETUSER '' on (~a)) %RW~* ~b"]), ["OK"; 2]);
    for (name, value) in &changes {
        assert_eq!(ours.client().call(&["CONFIG", "SET", name, value]), "OK");
    }
    let text = rewritten(&ours);
    for peer in peers() {
        let theirs = started_from(&peer, &text);
        assert_eq!(theirs.info("role"), "master");
        assert_eq!(theirs.run("ACL USERS"), "[, default]");
        for (name, value) in &changes {
            assert_eq!(theirs.run(&format!("CONFIG GET {name}")).items()[1], *value);
        }
    }
}

#[test]
fn a_rule_may_name_any_command_or_category_of_a_peer() {
    let ours = redshank(&[]);
    let mut rules: Vec<_> =
        "+@json -@search +@timeseries +ft.search -json.set +bf.scandump".split(' ').map(String::from).collect();
    for theirs in peers().map(|peer| peer.start(&[])) {
        rules.extend(theirs.run("COMMAND LIST").items().iter().map(|name| format!("-{name}").to_lowercase()));
        rules.extend(theirs.run("ACL CAT").items().iter().map(|name| format!("+@{name}")));
    }
    let mut client = ours.client();
    rules.retain(|rule| {
        let replies = client.pipeline([format!("ACL SETUSER ann reset {rule}"), "ACL GETUSER ann".into()]);
        replies[1].items()[5] != format!("-@all {rule}").as_str()
    });
    assert_eq!(rules, [""; 0]);
    for typo in ["+bf.ad", "+@jsn", "-module|lod", "+json."] {
        assert!(client.run(&format!("ACL SETUSER ann {typo}")).is_error(), "{typo}");
    }
}

/// Makes users with awkward names and rules. Those that the server refuses are left out.
fn add_awkward_users(server: &Server, rng: &mut fastrand::Rng) {
    const PIECES: &[&[u8]] =
        &[b"on", b"*", b"(", b")", b"\"", b"'", b"\\", b"#", b"\xff", b"\xef\xbb\xbf", b"\x01", b"|", b"user"];
    let word = |rng: &mut fastrand::Rng| {
        (0..rng.usize(..3)).flat_map(|_| PIECES[rng.usize(..PIECES.len())]).copied().collect::<Vec<_>>()
    };
    let rule =
        |rng: &mut fastrand::Rng| match rng.choice(["~", "%R~", "%W~", "%RW~", "&", "+select|", ">", ""]).unwrap() {
            "" => rng
                .choice(["on", "off", "nopass", "+@json", "-module|load", "+@read", "-select", "db=1", "reset"])
                .unwrap()
                .into(),
            start => [start.as_bytes(), &word(rng)].concat(),
        };
    let mut client = server.client();
    for _ in 0..400 {
        let given =
            if rng.bool() { rule(rng) } else { format!("({})", redshank_resp::words::quote(&rule(rng))).into() };
        client.call(&[b"ACL".to_vec(), b"SETUSER".to_vec(), word(rng), given]);
    }
}

#[test]
fn saved_users_load_as_they_were() {
    let mut rng = fastrand::Rng::with_seed(1);
    for (text, save) in [("", "CONFIG REWRITE"), ("aclfile users.acl", "ACL SAVE")] {
        let mut server = with_file(&Program::redshank(), text.as_bytes(), &[]);
        fs::write(server.path("users.acl"), b"\xff\xfeu\0s\0e\0r\0 \0a\0\r\0\n\0").unwrap();
        server.start();
        for _ in 0..3 {
            add_awkward_users(&server, &mut rng);
            assert_eq!(server.run(save), "OK");
            let users = server.run("ACL LIST");
            assert!(users.items().len() > 50);
            server.terminate();
            server.start();
            server.run("ACL LIST").items().iter().zip(users.items()).for_each(|(now, before)| assert_eq!(now, before));
            assert_eq!(server.run("ACL USERS").items().len(), users.items().len());
        }
    }
}

#[test]
fn a_user_of_an_included_file_is_not_written_twice() {
    let mut server = with_file(&Program::redshank(), b"dir etc\ninclude users.conf\n", &["--dir", "data"]);
    for name in ["etc", "data"] {
        fs::create_dir(server.path(name)).unwrap();
    }
    fs::write(server.path("etc/users.conf"), "user ann on >sesame +get\n").unwrap();
    server.start();
    assert_eq!(server.client().pipeline(["ACL SETUSER bob on", "CONFIG REWRITE"]), ["OK"; 2]);
    server.terminate();
    server.start();
    assert_eq!(server.run("ACL USERS"), "[ann, bob, default]");
    let refusal = server.client().pipeline(["ACL DELUSER ann", "CONFIG REWRITE"])[1].to_string();
    assert!(refusal.contains("the user 'ann' is no longer as ") && refusal.contains("users.conf:1 says"), "{refusal}");
}

#[test]
fn a_promotion_is_saved_though_an_included_user_cannot_be() {
    let text = format!("include users.conf\nreplicaof 127.0.0.1 {}\n", free_port());
    let mut server = with_file(&Program::redshank(), text.as_bytes(), &[]);
    fs::write(server.path("users.conf"), "user ann on >sesame +get\n").unwrap();
    server.start();
    let replies = server.client().pipeline(["ACL SETUSER ann >other", "REPLICAOF NO ONE", "CONFIG REWRITE"]);
    assert!(replies[2].is_error());
    server.terminate();
    server.start();
    assert_eq!(server.info("role"), "master");
}

#[test]
fn the_servers_own_files_survive_an_editor() {
    let bus = free_port().to_string();
    let mut server = redshank(&["--cluster-enabled", "yes", "--cluster-port", &bus, "--appendonly", "yes"]);
    server.run("CLUSTER ADDSLOTSRANGE 0 16383");
    wait_until("it takes a write", || server.run("SET a 1") == "OK");
    let state = |server: &Server| server.client().pipeline(["CLUSTER MYID", "DBSIZE"]);
    let before = state(&server);
    server.terminate();
    for path in ["nodes.conf", "appendonlydir/appendonly.aof.manifest"].map(|name| server.path(name)) {
        let text = format!("\u{feff}{}", fs::read_to_string(&path).unwrap().replace('\n', "\r"));
        fs::write(path, text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>()).unwrap();
    }
    server.start();
    assert_eq!(state(&server), before);
}

#[test]
fn check_leaves_alone_what_is_no_dump() {
    let server = redshank(&[]);
    server.client().pipeline(["SET a 1", "SAVE"]);
    let dump = fs::read(server.path("dump.rdb")).unwrap();
    let misheaded = |first: u8| [&[first], &dump[1..]].concat();
    for (bytes, cause) in [
        (Vec::new(), "it is empty"),
        (b"\x1f\x8b\x08\0\0\0\0\0\0\x03\x03\0\0\0\0\0\0\0\0\0".into(), "compressed with gzip"),
        ([b"\xef\xbb\xbf", &dump[..]].concat(), "an editor has saved it"),
        (misheaded(b'X'), "its first bytes are damaged"),
        (misheaded(b'*'), "its first bytes are damaged"),
        (misheaded(b'#'), "its first bytes are damaged"),
        (dump[..3].into(), "its first bytes are damaged"),
    ] {
        for arguments in [&["other.rdb"][..], &["--fix", "other.rdb"], &["--fix", "other"]] {
            let path = server.path(arguments[arguments.len() - 1]);
            fs::write(&path, &bytes).unwrap();
            let output =
                Command::new(&server.program.0).arg("check").args(arguments).current_dir(&server.dir).output().unwrap();
            let said = String::from_utf8_lossy(&output.stderr);
            assert!(output.status.code() == Some(1) && said.contains(cause), "{arguments:?}: {said}");
            assert_eq!(fs::read(path).unwrap(), bytes);
        }
    }
}

#[test]
fn overwrites_are_announced_as_redis_8_does() {
    let Some(redis) = Program::redis_8() else { return };
    let requests = "SET a 1,SET a 2,INCR a,APPEND a 1,GETSET a 1,MSET a 1,SETEX a 100 1,SET a 1 KEEPTTL,SETNX a 1,SADD s 1,\
        SUNIONSTORE a s,SUNIONSTORE a s,SET a 1,SET b 1,RENAME b a,COPY s a REPLACE,ZUNIONSTORE a 1 s,SORT s STORE a,SET b 1,\
        BITOP NOT a b,PFADD p 1,PFADD p 2,PFMERGE p p,SINTERSTORE a none,PUBLISH end end";
    let [ours, theirs] = [Program::redshank(), redis].map(|program| {
        let server = program.start(&["--notify-keyspace-events", "AEnoc"]);
        let mut listener = server.client();
        listener.run("PSUBSCRIBE *");
        server.client().pipeline(requests.split(','));
        std::iter::repeat_with(|| listener.read().to_string())
            .take_while(|event| !event.ends_with("end]"))
            .collect::<Vec<_>>()
    });
    assert_eq!(ours, theirs);
}

#[test]
fn a_random_password_that_begins_like_utf_16_keeps_its_bytes() {
    for password in [&b"\xff\xfeab\x91"[..], b"\xfe\xffabcd"] {
        let mut server = with_file(&Program::redshank(), b"requirepass-file password\n", &[]);
        fs::write(server.path("password"), password).unwrap();
        server.start();
        assert_eq!(server.client().call(&[b"AUTH", password]), "OK");
    }
}
