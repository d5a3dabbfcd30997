//! Whole data sets out of and into a server, through the admin API.

use std::{
    fs,
    io::{BufReader, Write},
    net::TcpListener,
    sync::{
        Arc,
        atomic::{AtomicU16, Ordering::SeqCst},
    },
    thread,
    time::Duration,
};

use redshank_proto::v1::{self as api, CutOverMode, data_client::DataClient};
use tonic::{Code, Response, Status, transport::Channel};

use crate::{
    harness::{
        Fault, Program, Value,
        admin::{Managed, signed},
        encode, redshank, wait_until,
    },
    node::StallingPrimary,
};

const LOADABLE: &[&str] = &["--admin-load", "yes", "--repl-diskless-sync-delay", "0"];

fn call<T>(server: &Managed, call: impl AsyncFnOnce(DataClient<Channel>) -> Result<T, Status>) -> Result<T, Status> {
    server.call(async |_| call(DataClient::new(server.channel())).await.map(Response::new))
}

fn snapshot(server: &Managed, point: api::SnapshotRequest) -> Result<(Vec<u8>, api::SnapshotSummary), Status> {
    call(server, async |mut data| {
        let (mut stream, mut file) = (data.snapshot(signed(point)).await?.into_inner(), Vec::new());
        loop {
            let message = stream.message().await?.unwrap();
            file.extend(message.data);
            if let Some(summary) = message.summary {
                return Ok((file, summary));
            }
        }
    })
}

fn load(server: &Managed, files: &[&[u8]], ends: bool) -> Result<u64, Status> {
    load_as(server, files, ends, &api::LoadRequest::default())
}

/// Each part with data has the options of `like`.
fn load_as(server: &Managed, files: &[&[u8]], ends: bool, like: &api::LoadRequest) -> Result<u64, Status> {
    let mut parts = Vec::new();
    for file in files {
        parts.extend(file.chunks(1000).map(|part| api::LoadRequest { data: part.into(), ..like.clone() }));
        parts.push(api::LoadRequest { ends_file: true, ..Default::default() });
    }
    parts.extend(ends.then(|| api::LoadRequest { ends_load: true, ..Default::default() }));
    call(server, async |mut data| Ok(data.load(signed(tokio_stream::iter(parts))).await?.into_inner().keys))
}

fn file_of(prefix: &str, keys: usize) -> Vec<u8> {
    let source = Managed::start(&[]);
    source.server.client().pipeline((0..keys).map(|key| format!("SETRANGE {prefix}{key} 500 x")));
    snapshot(&source, api::SnapshotRequest::default()).unwrap().0
}

#[test]
fn a_replicas_snapshot_waits_for_the_primarys_point_and_is_a_plain_dump() {
    let primary = Managed::start(LOADABLE);
    let replica = Managed::start(&["--replicaof", "127.0.0.1", &primary.server.port.to_string()]);
    replica.server.wait_for_info("master_link_status", "up");
    let (api::Replication { era, offset, .. }, mut client) =
        (primary.status_now().replication.unwrap(), primary.server.client());
    // The point lies within a write that is yet to come.
    let writer = std::thread::spawn(move || {
        std::thread::sleep(std::time::Duration::from_millis(300));
        client.run(&(0..1000).fold("MSET".into(), |line: String, key| format!("{line} {key} value")))
    });
    let (file, summary) = snapshot(&replica, api::SnapshotRequest { era, offset: offset + 1000 }).unwrap();
    assert_eq!(writer.join().unwrap(), "OK");
    let digest = ring::digest::digest(&ring::digest::SHA256, &file);
    let sha256: String = digest.as_ref().iter().map(|byte| format!("{byte:02x}")).collect();
    assert_eq!((summary.keys, summary.size, summary.sha256), (1000, file.len() as u64, sha256));
    for program in [Some(Program::redshank()), Program::valkey()].into_iter().flatten() {
        let mut reader = program.prepare(&[]);
        fs::write(reader.path("dump.rdb"), &file).unwrap();
        reader.start();
        assert_eq!(reader.run("DBSIZE").int(), 1000);
    }

    drop(primary);
    replica.server.wait_for_info("master_link_status", "down");
    assert_eq!(snapshot(&replica, api::SnapshotRequest::default()).unwrap_err().code(), Code::FailedPrecondition);
}

#[test]
fn loaded_files_replace_the_data_reach_the_replicas_and_outlast_a_kill() {
    let files = [file_of("a", 300), file_of("b", 200)];
    for persistence in [&["--appendonly", "yes", "--save", ""][..], &["--save", "3600 1"]] {
        let mut target = Managed::start(&[LOADABLE, persistence].concat());
        let replica = redshank(&["--replicaof", "127.0.0.1", &target.server.port.to_string()]);
        replica.wait_for_info("master_link_status", "up");
        assert_eq!(target.server.run("SET earlier attempt"), "OK");
        assert_eq!(load(&target, &[&files[0], &files[1]], true).unwrap(), 500);
        wait_until("the replica has the keys", || replica.run("DBSIZE") == target.server.run("DBSIZE"));
        target.server.kill();
        target.server.start();
        assert_eq!(target.server.run("DBSIZE").int(), 500);
    }
}

#[test]
fn a_key_in_two_files_fails_a_load_that_refuses_duplicates_and_a_library_does_not() {
    let source = Managed::start(&[]);
    source.server.run(r##"FUNCTION LOAD "#!lua name=shop\nredis.register_function('f', function() return 1 end)""##);
    let [a, b] = ["a", "b"].map(|key| {
        source.server.client().pipeline(["FLUSHALL".to_owned(), format!("SET {key} 1")]);
        snapshot(&source, api::SnapshotRequest::default()).unwrap().0
    });
    let target = Managed::start(LOADABLE);
    let load = |files: &[&Vec<u8>]| {
        let part = |file: &&Vec<u8>| api::LoadRequest {
            data: file.to_vec(),
            ends_file: true,
            refuses_duplicates: true,
            ..Default::default()
        };
        let end = api::LoadRequest { ends_load: true, ..Default::default() };
        let parts = tokio_stream::iter(Vec::from_iter(files.iter().map(part).chain([end])));
        call(&target, async |mut data| Ok(data.load(signed(parts)).await?.into_inner().keys))
    };
    assert_eq!((load(&[&a, &b]).unwrap(), target.server.run("FCALL f 0").int()), (2, 1));
    assert!(load(&[&a, &b, &a]).unwrap_err().message().starts_with("file 3 has a key that an earlier file has"));
    assert_eq!(target.server.run("DBSIZE").int(), 0);
}

#[test]
fn a_load_that_fails_leaves_nothing_and_one_that_is_forbidden_touches_nothing() {
    let (target, file) = (Managed::start(LOADABLE), file_of("a", 300));
    let mut flipped = file.clone();
    flipped[file.len() - 12] ^= 1;
    let half = &file[..file.len() / 2];
    for (files, ends) in
        [([&file[..], half], true), ([&file, &flipped], true), ([&file, b""], true), ([&file, &file], false)]
    {
        assert_eq!(load(&target, &files, ends).unwrap_err().code(), Code::DataLoss);
        assert_eq!(target.server.run("DBSIZE").int(), 0);
    }
    assert_eq!(target.server.run("CONFIG SET maxmemory 1"), "OK");
    let large = file_of("a", 20_000);
    assert_eq!(load(&target, &[&large], true).unwrap_err().message(), "the data does not fit in maxmemory");

    target.server.client().pipeline(["CONFIG SET admin-load no maxmemory 0", "SET key kept"]);
    assert_eq!(load(&target, &[&file], true).unwrap_err().code(), Code::FailedPrecondition);
    assert_eq!(target.server.run("GET key"), "kept");
}

#[test]
fn a_full_server_loads_its_own_snapshot_and_its_replica_gets_that() {
    for policy in ["noeviction", "allkeys-lru"] {
        let limited = [LOADABLE, &["--maxmemory", "20mb", "--maxmemory-policy", policy]].concat();
        let primary = Managed::start(&limited);
        let mut client = primary.server.client();
        for batch in 0..30 {
            client.pipeline((0..100).map(|key| format!("SETRANGE {batch}:{key} 10000 x")));
        }
        let (file, summary) = snapshot(&primary, api::SnapshotRequest::default()).unwrap();
        assert!((500..2100).contains(&summary.keys), "{} keys do not fill it", summary.keys);
        assert_eq!(load(&primary, &[&file], true).unwrap(), summary.keys);

        let port = primary.server.port.to_string();
        let replica = redshank(&[&limited[..], &["--replicaof", "127.0.0.1", &port]].concat());
        wait_until("the replica has the keys", || replica.run("DBSIZE") == client.run("DBSIZE"));
        let least = if policy == "noeviction" { summary.keys } else { summary.keys * 3 / 4 };
        assert!(client.run("DBSIZE").int() as u64 >= least);
    }
}

#[test]
fn a_load_that_ignores_maxmemory_keeps_every_key_and_reaches_the_replica() {
    let (file, like) = (file_of("a", 20_000), api::LoadRequest { ignores_maxmemory: true, ..Default::default() });
    let limited = [LOADABLE, &["--maxmemory", "1mb"]].concat();
    let primary = Managed::start(&limited);
    let port = primary.server.port.to_string();
    let replica = Managed::start(&[&limited[..], &["--replicaof", "127.0.0.1", &port]].concat());
    assert_eq!(load(&primary, &[&file], true).unwrap_err().code(), Code::DataLoss);
    assert_eq!(load_as(&primary, &[&file], true, &like).unwrap(), 20_000);
    let held = |server: &Managed| {
        let status = server.status_now();
        (status.keys, status.replication.unwrap().era)
    };
    wait_until("the replica has the load", || held(&replica) == (Some(20_000), held(&primary).1));
}

#[test]
fn the_status_names_the_last_load_that_touched_the_data() {
    let (target, file) = (Managed::start(LOADABLE), file_of("a", 300));
    let after = |token: &str, ends| {
        let like = api::LoadRequest { token: token.into(), ..Default::default() };
        let has_worked = load_as(&target, &[&file], ends, &like).is_ok();
        let last = target.status_now().last_load.unwrap();
        (has_worked, last.token, last.is_whole)
    };
    assert_eq!(target.status_now().last_load, None);
    assert_eq!(after("first", true), (true, "first".into(), true));
    assert_eq!(after("broken", false), (false, "broken".into(), false));
    assert_eq!(after("last", true), (true, "last".into(), true));
    assert_eq!(target.server.run("CONFIG SET admin-load no"), "OK");
    assert_eq!(after("forbidden", true), (false, "last".into(), true));
}

fn follow(target: &Managed, port: u16, password: &str) {
    let endpoints = vec![api::Endpoint { host: "127.0.0.1".into(), port: port.into() }];
    let request =
        api::FollowRequest { revision: password.into(), endpoints, password: password.into(), ..Default::default() };
    call(target, async |mut data| data.follow(signed(request)).await).unwrap();
}

fn cut_over(target: &Managed, mode: CutOverMode) -> Result<(), Status> {
    call(target, async |mut data| data.cut_over(signed(api::CutOverRequest { mode: mode.into() })).await).map(drop)
}

#[test]
fn a_cut_over_under_load_loses_no_write_that_the_source_acknowledged() {
    for program in [Some(Program::redshank()), Program::valkey(), Program::redis()].into_iter().flatten() {
        let (source, target) = (program.start(&["--repl-diskless-sync-delay", "0"]), Managed::start(LOADABLE));
        let mut writer = source.client();
        assert_eq!(writer.run("CONFIG SET requirepass right"), "OK");
        let copy = || target.status_now().live_copy.unwrap();
        follow(&target, source.port, "wrong");
        wait_until("the refusal is reported", || copy().error.contains("WRONGPASS"));
        assert!(cut_over(&target, CutOverMode::Force).unwrap_err().message().contains("does not have a whole copy"));

        follow(&target, source.port, "right");
        writer.run("AUTH right");
        let acknowledged = std::thread::scope(|scope| {
            let writing =
                scope.spawn(move || (0..5_000_000).take_while(|_| !writer.run("INCR count").is_error()).count());
            wait_until("it is in sync", || copy().lag_bytes.is_some());
            assert!(target.server.run("INCR count").is_error());
            cut_over(&target, CutOverMode::StopWrites).unwrap();
            writing.join().unwrap()
        });
        assert_eq!((target.server.run("INCR count").int(), copy().cut_over), (acknowledged as i64 + 1, true));
        assert!(
            !target.server.log().contains("right")
                && !target.server.run("CONFIG GET *auth").to_string().contains("right")
        );
    }
}

#[test]
fn a_copy_ends_when_loading_is_no_longer_allowed() {
    let (source, target) = (redshank(&["--repl-diskless-sync-delay", "0"]), Managed::start(LOADABLE));
    follow(&target, source.port, "");
    target.server.wait_for_info("master_link_status", "up");
    assert_eq!(target.server.client().pipeline(["CONFIG SET admin-load no", "SET key own"])[1], "OK");
    assert_eq!(target.status_now().live_copy, None);
}

#[test]
fn a_live_copy_that_is_ended_in_mid_load_keeps_none_of_it_and_takes_writes() {
    let (copy, source) = (Managed::start(LOADABLE), StallingPrimary::new());
    follow(&copy, source.port, "");
    let (mut link, rest) = source.send_half(&copy.server);
    assert_eq!(cut_over(&copy, CutOverMode::Force).unwrap_err().code(), Code::Unavailable);
    assert_eq!(copy.server.client().pipeline(["CONFIG SET admin-load no", "SET k v"]), ["OK", "OK"]);
    let _ = link.write_all(rest);
    // The old link closes as its thread ends.
    let _ = std::io::copy(&mut link, &mut std::io::sink());
    assert_eq!(copy.server.run("KEYS *"), "[k]");
}

/// Gives the port of a sentinel that answers its first 100 callers with a primary on this port.
fn sentinel_naming(primary: Arc<AtomicU16>) -> u16 {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let port = listener.local_addr().unwrap().port();
    thread::spawn(move || {
        for mut caller in listener.incoming().flatten().take(100).map(BufReader::new) {
            while Value::read(&mut caller).is_ok() {
                let _ = caller.get_mut().write_all(&encode([&["127.0.0.1", &primary.load(SeqCst).to_string()][..]]));
            }
        }
    });
    port
}

#[test]
fn a_live_copy_that_is_pointed_elsewhere_in_mid_load_has_only_the_new_sources_keys() {
    let (copy, first) = (Managed::start(LOADABLE), StallingPrimary::new());
    let second = redshank(&["--repl-diskless-sync-delay", "0"]);
    assert_eq!(second.run("SET k v"), "OK");
    let named = Arc::new(AtomicU16::new(first.port));
    let endpoints = vec![api::Endpoint { host: "127.0.0.1".into(), port: sentinel_naming(named.clone()).into() }];
    let request = api::FollowRequest { revision: "1".into(), endpoints, group: "group".into(), ..Default::default() };
    call(&copy, async |mut data| data.follow(signed(request)).await).unwrap();
    let (mut link, rest) = first.send_half(&copy.server);
    named.store(second.port, SeqCst);
    copy.server.wait_for_info("master_link_status", "up");
    let _ = link.write_all(rest);
    let _ = std::io::copy(&mut link, &mut std::io::sink());
    cut_over(&copy, CutOverMode::CatchUp).unwrap();
    assert_eq!(copy.server.run("KEYS *"), "[k]");
}

#[test]
fn a_cut_over_fails_if_the_sentinels_name_another_primary_while_it_catches_up() {
    let (copy, source) = (Managed::start(LOADABLE), redshank(&["--repl-diskless-sync-delay", "0"]));
    let (listener, port) = (TcpListener::bind("127.0.0.1:0").unwrap(), source.port);
    let endpoints =
        vec![api::Endpoint { host: "127.0.0.1".into(), port: listener.local_addr().unwrap().port().into() }];
    let (mut watched, elsewhere) = (source.client(), redshank(&[]));
    let other_port = elsewhere.port;
    // This sentinel names the other server for as long as the source is fenced.
    thread::spawn(move || {
        for mut caller in listener.incoming().flatten().take(100).map(BufReader::new) {
            while Value::read(&mut caller).is_ok() {
                let Ok(fence) = watched.try_run("CONFIG GET min-replicas-to-write") else { return };
                let named = if fence.items()[1] == "0" { port } else { other_port };
                let _ = caller.get_mut().write_all(&encode([&["127.0.0.1", &named.to_string()][..]]));
            }
        }
    });
    let request = api::FollowRequest { revision: "1".into(), endpoints, group: "group".into(), ..Default::default() };
    call(&copy, async |mut data| data.follow(signed(request)).await).unwrap();
    copy.server.wait_for_info("master_link_status", "up");
    let refusal = cut_over(&copy, CutOverMode::StopWrites).unwrap_err();
    assert!(refusal.message().contains("is no longer the primary"), "{refusal}");
    assert_eq!(source.run("SET k v"), "OK");
}

#[test]
fn a_load_while_the_log_awaits_its_first_base_outlasts_a_kill() {
    let (file, mut target) = (file_of("key", 100), Managed::start(LOADABLE));
    assert_eq!(target.server.run("SET earlier 1"), "OK");
    let Some(fault) = Fault::delay(&target.server, "fsync", Duration::from_millis(400)) else { return };
    assert_eq!(target.server.run("CONFIG SET appendonly yes"), "OK");
    wait_until("the base is being written", || target.server.log().contains("rewriting started"));
    assert_eq!(load(&target, &[&file], true).unwrap(), 100);
    target.server.kill();
    drop(fault);
    target.server.arguments.extend(["--appendonly".into(), "yes".into()]);
    target.server.start();
    assert_eq!(target.server.client().pipeline(["DBSIZE", "EXISTS earlier"]), ["100", "0"]);
}

#[test]
fn a_write_just_after_a_load_is_answered_only_once_the_log_has_a_base() {
    let (file, mut target) = (file_of("key", 100), Managed::start(&[LOADABLE, &["--appendonly", "yes"]].concat()));
    let Some(fault) = Fault::delay(&target.server, "fsync", Duration::from_millis(400)) else { return };
    thread::scope(|scope| {
        scope.spawn(|| load(&target, &[&file], true));
        wait_until("the keys are there", || target.server.run("DBSIZE") == "100");
        assert_eq!(target.server.run("SET k v"), "OK");
        target.server.signal(nix::sys::signal::Signal::SIGKILL);
    });
    target.server.kill();
    drop(fault);
    target.server.start();
    assert_eq!(target.server.run("DBSIZE"), "101");
}

#[test]
fn the_files_of_several_shards_bring_their_indexes_and_replace_those_that_were_there() {
    let source = Managed::start(&[]);
    source.server.run("FT.CREATE i ON JSON SCHEMA $.n AS n NUMERIC");
    let [a, b] = [("a", "b"), ("b", "a")].map(|(key, other)| {
        source.server.client().pipeline([format!("DEL {other}"), format!(r#"JSON.SET {key} $ '{{"n":1}}'"#)]);
        snapshot(&source, api::SnapshotRequest::default()).unwrap().0
    });
    let target = Managed::start(LOADABLE);
    target.server.run("FT.CREATE earlier SCHEMA t TAG");
    assert_eq!(load(&target, &[&a, &b], true).unwrap(), 2);
    assert_eq!(target.server.client().pipeline(["FT._LIST", "FT.SEARCH i '@n:[1 1]' NOCONTENT"]), ["[i]", "[2, a, b]"]);
}
