//! The append-only file: what a start makes of it, rewrites, and `redshank check`.

use std::{
    fs::{self, OpenOptions},
    io::Write,
    process::Command,
};

use crate::harness::{Program, Server, encode, redshank, wait_until};

const ON: &[&str] = &["--appendonly", "yes"];
const INCREMENT: &str = "appendonlydir/appendonly.aof.1.incr.aof";

fn restart(server: &mut Server) {
    server.kill();
    server.start();
}

fn append(server: &Server, name: &str, bytes: &[u8]) {
    OpenOptions::new().append(true).open(server.path(name)).unwrap().write_all(bytes).unwrap();
}

fn files(server: &Server) -> Vec<String> {
    let entries = fs::read_dir(server.path("appendonlydir")).unwrap();
    let mut names: Vec<_> = entries.map(|entry| entry.unwrap().file_name().into_string().unwrap()).collect();
    names.sort();
    names
}

/// Whether it succeeded, and what it said.
fn check(server: &Server, arguments: &[&str]) -> (bool, String) {
    let output =
        Command::new(&server.program.0).arg("check").args(arguments).current_dir(&server.dir).output().unwrap();
    (output.status.success(), String::from_utf8([output.stdout, output.stderr].concat()).unwrap())
}

#[test]
fn an_acknowledged_write_survives_a_kill_under_every_policy() {
    for policy in ["always", "everysec", "no"] {
        let mut server = redshank(&["--appendonly", "yes", "--appendfsync", policy, "--aof-timestamp-enabled", "yes"]);
        server.client().pipeline([
            "SET a 1 EX 1000",
            "SELECT 3",
            "MULTI",
            "SADD s x y z",
            "SPOP s",
            "EXEC",
            "PUBLISH c m",
        ]);
        let digest = server.run("DEBUG DIGEST");
        restart(&mut server);
        assert_eq!(server.run("DEBUG DIGEST"), digest, "{policy}");
    }
}

#[test]
fn a_rewrite_replaces_the_files_and_keeps_the_writes_around_it() {
    let mut server = redshank(ON);
    server.wait_for_info("aof_rewrites", "1");
    let mut client = server.client();
    client.pipeline(["DEBUG POPULATE 20000", "SELECT 2", "INCR n", "BGREWRITEAOF"]);
    wait_until("it has ended", || client.run("INCR n").int() > 0 && client.info("aof_rewrites") == "2");
    client.run("INCR n");
    assert_eq!(files(&server), ["appendonly.aof.2.base.rdb", "appendonly.aof.2.incr.aof", "appendonly.aof.manifest"]);
    let digest = server.run("DEBUG DIGEST");
    restart(&mut server);
    assert_eq!(server.run("DEBUG DIGEST"), digest);
}

#[test]
fn a_log_that_has_grown_is_rewritten_by_itself() {
    let server = redshank(&["--appendonly", "yes", "--auto-aof-rewrite-min-size", "10kb"]);
    server.wait_for_info("aof_rewrites", "1");
    // In a transaction, so that the rewrite cannot begin before the last of them.
    server.client().pipeline(["MULTI"].into_iter().chain(["INCR n"; 1000]).chain(["EXEC"]));
    server.wait_for_info("aof_rewrites", "2");
    assert!(server.info("aof_current_size").parse::<u32>().unwrap() < 10 * 1024);
}

#[test]
fn it_can_be_turned_on_and_off_while_running() {
    let mut server = redshank(&[]);
    let replies =
        server.client().pipeline(["SET before 1", "CONFIG SET appendonly yes", "SET after 1", "WAITAOF 1 0 0"]);
    assert_eq!(replies[3], "[1, 0]");
    server.run("CONFIG SET appendonly no");
    wait_until("writes are no longer logged", || {
        let size = fs::metadata(server.path(INCREMENT)).unwrap().len();
        server.run("INCR probe");
        fs::metadata(server.path(INCREMENT)).unwrap().len() == size
    });
    server.run("SET unlogged 1");
    server.arguments.extend(ON.iter().map(|word| word.to_string()));
    restart(&mut server);
    assert_eq!(server.run("MGET before after unlogged"), "[1, 1, nil]");
}

#[test]
fn with_no_log_yet_the_dump_is_loaded() {
    let mut server = redshank(&[]);
    server.client().pipeline(["SET restored 1", "SAVE"]);
    server.arguments.extend(ON.iter().map(|word| word.to_string()));
    restart(&mut server);
    fs::remove_file(server.path("dump.rdb")).unwrap();
    restart(&mut server);
    assert_eq!(server.run("GET restored"), "1");
}

#[test]
fn a_log_that_was_turned_off_does_not_bring_back_old_data() {
    let mut server = redshank(&["--appendonly", "yes", "--save", "3600 1"]);
    for (round, setting) in ["no", "yes", "yes"].into_iter().enumerate() {
        assert_eq!(server.run("INCR n").int(), round as i64 + 1);
        if round < 2 {
            server.terminate()
        } else {
            server.kill()
        }
        server.arguments.extend(["--appendonly".into(), setting.into()]);
        server.start();
    }
    assert_eq!(server.run("GET n"), "3");
    let is_kept = |entry: &fs::DirEntry| entry.file_name().to_string_lossy().starts_with("appendonlydir.outdated-");
    assert_eq!(fs::read_dir(&server.dir).unwrap().flatten().filter(is_kept).count(), 1);
}

#[test]
fn an_old_single_file_with_a_preamble_is_taken_in() {
    let mut server = redshank(&[]);
    server.client().pipeline(["SET n 1", "SAVE"]);
    fs::rename(server.path("dump.rdb"), server.path("appendonly.aof")).unwrap();
    append(&server, "appendonly.aof", &encode([["INCR", "n"]]));
    server.arguments.extend(ON.iter().map(|word| word.to_string()));
    restart(&mut server);
    assert_eq!(server.run("INCR n"), "3");
    restart(&mut server);
    assert_eq!(server.run("GET n"), "3");
    assert_eq!(files(&server), ["appendonly.aof", "appendonly.aof.1.incr.aof", "appendonly.aof.manifest"]);
}

#[test]
fn a_torn_tail_is_cut_at_the_last_whole_command_or_transaction() {
    let mut server = redshank(ON);
    server.run("SET n 1");
    let whole = fs::read(server.path(INCREMENT)).unwrap();
    let tail = encode([&["MULTI"][..], &["INCR", "n"], &["EXEC"]]);
    for torn in
        [&tail[..1], &tail[..20], &tail[..36], &tail[..tail.len() - 1], &[0; 500], &[&tail[..30], &[0; 500]].concat()]
    {
        server.kill();
        append(&server, INCREMENT, torn);
        server.start();
        assert!(server.log().contains(&format!("It is cut at offset {}", whole.len())));
        assert_eq!((server.run("GET n").int(), &fs::read(server.path(INCREMENT)).unwrap()), (1, &whole));
    }
    server.kill();
    append(&server, INCREMENT, &tail[..20]);
    server.arguments.extend(["--aof-load-truncated".into(), "no".into()]);
    assert!(server.fail_to_start().contains("ends inside a command"));
}

#[test]
fn damage_stops_the_start_and_changes_nothing_until_it_is_fixed() {
    let mut server = redshank(ON);
    server.run("SET n 1");
    server.kill();
    let (whole, later) = (fs::read(server.path(INCREMENT)).unwrap(), encode([["INCR", "n"]]));
    for damage in [
        "garbage\r\n",
        "*1\r\n$4\r\nNOPE\r\n",
        "*2\r\n$4\r\nINCR\r\n$9999\r\nn\r\n",
        "\0\0\0\0",
        "*1\r\n$4\r\nEXEC\r\n",
    ] {
        let damaged = [&whole, damage.as_bytes(), &later].concat();
        fs::write(server.path(INCREMENT), &damaged).unwrap();
        let said = server.fail_to_start();
        assert!(said.contains(&format!("1.incr.aof: at offset {}: ", whole.len())), "{said}");
        assert!(!check(&server, &["appendonlydir"]).0);
        assert_eq!(fs::read(server.path(INCREMENT)).unwrap(), damaged);
    }
    let damaged = fs::read(server.path(INCREMENT)).unwrap();
    assert!(check(&server, &["--fix", "appendonlydir/appendonly.aof.manifest"]).0);
    assert_eq!(fs::read(server.path(&format!("{INCREMENT}.before-fix-1"))).unwrap(), damaged);
    server.start();
    assert_eq!(server.run("GET n"), "1");
}

#[test]
fn a_log_that_cannot_be_loaded_whole_stops_the_start() {
    let mut server = redshank(&["--appendonly", "yes", "--databases", "32"]);
    server.client().pipeline(["SELECT 20", "SET k v"]);
    server.kill();
    server.arguments.extend(["--databases".into(), "16".into()]);
    assert!(server.fail_to_start().contains("raise `databases`"));
    fs::remove_file(server.path("appendonlydir/appendonly.aof.manifest")).unwrap();
    assert!(server.fail_to_start().contains("appendonly.aof.manifest is missing"));
}

#[test]
fn check_describes_a_dump_and_salvages_one_that_is_cut_short() {
    let mut server = redshank(&[]);
    server.client().pipeline(["DEBUG POPULATE 1000", "EXPIRE key:1 1000", "SAVE"]);
    let (is_valid, said) = check(&server, &["dump.rdb"]);
    assert!(is_valid && said.contains("database 0: 1000 string keys, 1 with an expiry"), "{said}");
    OpenOptions::new().write(true).open(server.path("dump.rdb")).unwrap().set_len(9000).unwrap();
    assert!(!check(&server, &["dump.rdb"]).0 && check(&server, &["dump.rdb", "--fix"]).0);
    restart(&mut server);
    assert!((400..500).contains(&server.run("DBSIZE").int()));
}

#[test]
fn folders_open_in_both_directions() {
    for other in [Program::valkey(), Program::redis()].into_iter().flatten() {
        let mut server = other.start(ON);
        for (round, program) in [Program::redshank(), other.clone(), Program::redshank()].into_iter().enumerate() {
            let mut client = server.client();
            client.pipeline(["RPUSH list a", "XADD stream * f v", "SET temporary v EX 1000", "BGREWRITEAOF"]);
            wait_until("the rewrite has ended", || client.info("aof_rewrite_in_progress") == "0");
            client.pipeline(["SELECT 1", "MULTI", "INCR n", "ZINCRBY z 0.5 m", "EXEC"]);
            server.terminate();
            server.program = program;
            server.start();
            let replies = server.client().pipeline(["LLEN list", "XLEN stream", "SELECT 1", "GET n"]);
            assert_eq!([0, 1, 3].map(|index| replies[index].int()), [round as i64 + 1; 3]);
        }
    }
}

#[test]
fn a_base_that_has_lost_its_bytes_stops_the_start() {
    let mut server = redshank(ON);
    server.run("SET key value");
    server.terminate();
    let base = files(&server).into_iter().find(|name| name.ends_with(".base.rdb")).unwrap();
    fs::write(server.path("appendonlydir").join(&base), "").unwrap();
    let log = server.fail_to_start();
    assert!(log.contains(&base) && log.contains("ends too early"), "{log}");
}
