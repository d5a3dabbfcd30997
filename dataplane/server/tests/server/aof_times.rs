//! Times in the append-only file, and `redshank check --truncate-to-timestamp`.

use std::{fs, path::Path, process::Command, time::SystemTime};

use crate::harness::{Program, Server, copy_folder, encode, redshank, wait_until};

const TIMED: &[&str] = &["--appendonly", "yes", "--aof-timestamp-enabled", "yes"];
const MANIFEST: &str = "appendonlydir/appendonly.aof.manifest";

fn now() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs()
}

/// Waits until the server, whose clock may be cached, has left this second. Returns that.
fn end_second(server: &Server) -> u64 {
    let second = now();
    wait_until("the next second", || server.info("server_time_usec").parse::<u64>().unwrap() / 1_000_000 > second);
    second
}

/// Whether it succeeded, and what it said.
fn run(program: &Path, folder: &Path, line: &str) -> (bool, String) {
    let output = Command::new(program).args(line.split(' ')).current_dir(folder).output().unwrap();
    (output.status.success(), String::from_utf8([output.stdout, output.stderr].concat()).unwrap())
}

fn truncate(folder: &Path, second: u64, path: &str) -> (bool, String) {
    run(&Program::redshank().0, folder, &format!("check --truncate-to-timestamp {second} {path}"))
}

/// Lines that begin with `#` are annotations, and the others commands.
fn log(lines: &[&str]) -> Vec<u8> {
    let bytes = |line: &&str| {
        if line.starts_with('#') { format!("{line}\r\n").into() } else { encode([Vec::from_iter(line.split(' '))]) }
    };
    lines.iter().flat_map(bytes).collect()
}

/// A stopped server whose log is the files `0`, `1` and so on, of which the first is the base.
fn with_log(files: &[Vec<u8>]) -> Server {
    let server = Program::redshank().prepare(TIMED);
    fs::create_dir(server.path("appendonlydir")).unwrap();
    let mut manifest = String::new();
    for (index, bytes) in files.iter().enumerate() {
        fs::write(server.path(&format!("appendonlydir/{index}")), bytes).unwrap();
        manifest += &format!("file {index} seq {} type {}\n", index + 1, if index == 0 { 'b' } else { 'i' });
    }
    fs::write(server.path(MANIFEST), manifest).unwrap();
    server
}

fn read(server: &Server, name: &str) -> Vec<u8> {
    fs::read(server.path(&format!("appendonlydir/{name}"))).unwrap()
}

#[test]
fn a_flush_is_undone_whichever_server_wrote_the_log_and_whichever_checker_cuts_it() {
    let programs = Vec::from_iter([Some(Program::redshank()), Program::valkey()].into_iter().flatten());
    for writer in &programs {
        let mut server = writer.start(&[TIMED, &["--save", "3600 1"]].concat());
        server.wait_for_info("aof_rewrite_in_progress", "0");
        server.client().pipeline(["SET a 1", "BGREWRITEAOF"]);
        wait_until("the rewrite has ended", || !server.path("appendonlydir/appendonly.aof.1.incr.aof").exists());
        server.client().pipeline(["MULTI", "INCR a", "SET b 1", "EXEC"]);
        let second = end_second(&server);
        server.client().pipeline(["FLUSHALL", "SET later 1"]);
        server.terminate();

        let mut results = Vec::new();
        // Each checker cuts a copy, which the other server then loads.
        for (index, reader) in programs.iter().rev().enumerate() {
            let mut copy = reader.prepare(TIMED);
            copy_folder(server.dir.path(), copy.dir.path());
            let (is_cut, said) = match index {
                0 => truncate(copy.dir.path(), second, MANIFEST),
                _ => {
                    // Valkey 9.1's checker takes a base in its own format for damage, so there it gets the increment alone.
                    let file =
                        if writer.0 == programs[0].0 { MANIFEST } else { "appendonlydir/appendonly.aof.2.incr.aof" };
                    let checker = programs[index].0.with_file_name("valkey-check-aof");
                    run(&checker, copy.dir.path(), &format!("--truncate-to-timestamp {second} {file}"))
                }
            };
            assert!(is_cut, "{said}");
            results.push(read(&copy, "appendonly.aof.2.incr.aof"));
            copy.start();
            assert_eq!((copy.run("GET a").int(), copy.run("DBSIZE").int()), (2, 2));
        }
        assert!(results.iter().all(|result| *result == results[0]));
    }
}

#[test]
fn the_log_of_a_running_server_is_not_cut() {
    let mut server = redshank(TIMED);
    server.run("SET a 1");
    let second = end_second(&server);
    server.run("SET b 1");
    let assert_refused = |server: &Server| {
        let cut = format!("--truncate-to-timestamp {second} appendonlydir");
        for line in [&cut, &format!("--fix {MANIFEST}"), "--fix appendonlydir/appendonly.aof.1.incr.aof"] {
            let (is_done, said) = run(&Program::redshank().0, server.dir.path(), &format!("check {line}"));
            assert!(!is_done && said.contains("is in use by a server"), "{said}");
        }
    };
    assert_refused(&server);
    server.terminate();
    server.start();
    assert_refused(&server);
    assert_eq!(server.run("DBSIZE"), "2");
    server.kill();
    assert!(truncate(server.dir.path(), second, MANIFEST).0);
}

#[test]
fn each_increment_begins_with_a_time_and_a_write_has_the_time_at_which_it_ran() {
    let server = redshank(TIMED);
    server.wait_for_info("aof_rewrites", "1");
    server.client().pipeline(["SET a 1", "BGREWRITEAOF"]);
    server.wait_for_info("aof_rewrites", "2");
    // The file's writer is woken only once the whole batch has run.
    let replies = server.client().pipeline(["SET b 1", "TIME", "DEBUG SLEEP 1.1", "SET c 1"]);
    let text = String::from_utf8(read(&server, "appendonly.aof.2.incr.aof")).unwrap();
    let times = Vec::from_iter(text.lines().filter_map(|line| line.strip_prefix("#TS:")?.parse::<i64>().ok()));
    assert!(text.starts_with("#TS:") && times.len() == 2, "{text}");
    assert!(times[0] <= replies[1].items()[0].int() && times[0] < times[1], "{text}");
}

#[test]
fn a_cut_takes_a_whole_transaction_and_all_later_files_and_keeps_their_copies() {
    let kept = log(&["#TS:20", "INCR n"]);
    let files = [
        log(&["#TS:10", "INCR n"]),
        [kept.clone(), log(&["MULTI", "INCR n", "#TS:21", "INCR n", "EXEC"]), b"damage".into()].concat(),
        log(&["#TS:30", "INCR n"]),
    ];
    let mut server = with_log(&files);
    let (is_cut, said) = truncate(server.dir.path(), 20, "appendonlydir");
    assert!(is_cut, "{said}");
    assert_eq!(["0", "1", "2"].map(|name| read(&server, name)), [files[0].clone(), kept, Vec::new()]);
    assert_eq!(["1.before-truncation-1", "2.before-truncation-1"].map(|name| read(&server, name)), files[1..]);
    assert!(truncate(server.dir.path(), 20, "appendonlydir").1.contains("unchanged"));
    server.start();
    assert_eq!(server.run("GET n"), "2");
}

#[test]
fn a_time_that_the_log_cannot_give_is_refused_and_nothing_changes() {
    let source = redshank(TIMED);
    source.wait_for_info("aof_rewrites", "1");
    let dump = read(&source, "appendonly.aof.1.base.rdb");
    let later = log(&["#TS:30", "INCR n"]);
    for (files, path, cause) in [
        ([dump, log(&["#TS:10", "INCR n", "#TS:30"])], MANIFEST, "holds nothing of an earlier time"),
        ([log(&["#TS:21", "INCR n"]), later.clone()], MANIFEST, "The log begins at 21"),
        ([log(&["INCR n"]), log(&["INCR n"])], MANIFEST, "no timestamps"),
        ([log(&["#TS:10", "NONSENSE"]), later.clone()], MANIFEST, "is not valid before that time"),
        ([log(&["#TS:10", "MULTI"]), later.clone()], MANIFEST, "inside a command or a transaction"),
        ([log(&["#TS:10", "#TS:2x", "INCR n"]), later.clone()], MANIFEST, "a timestamp is malformed"),
        ([log(&["#TS:10", "#TS:21", "INCR n"]), later.clone()], "appendonlydir/0", "Name its folder"),
        ([log(&["#TS:10"]), later], "--fix appendonlydir", "Usage"),
    ] {
        let server = with_log(&files);
        let (is_cut, said) = truncate(server.dir.path(), 20, path);
        assert!(!is_cut && said.contains(cause), "{said}");
        assert_eq!(["0", "1"].map(|name| read(&server, name)), files);
        assert_eq!(fs::read_dir(server.path("appendonlydir")).unwrap().count(), 3);
    }
}
