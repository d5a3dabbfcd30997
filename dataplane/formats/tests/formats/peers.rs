//! Real servers read what we write, and we read what they write. `e2e/peers` provides them.

use std::io::{self, Write};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};
use std::{env, fs, thread};

use redis::{Connection, cmd};
use redshank_formats::*;
use redshank_store::{DbIndex, Entry, value::Stream};
use tempfile::TempDir;

use crate::model::*;

struct Peer(Child);

impl Drop for Peer {
    fn drop(&mut self) {
        let _ = (self.0.kill(), self.0.wait());
    }
}

fn connect(peer: &mut Peer, folder: &TempDir) -> Connection {
    let client = redis::Client::open(format!("unix://{}/socket", folder.path().display())).unwrap();
    let deadline = Instant::now() + Duration::from_secs(60);
    loop {
        if let Ok(mut connection) = client.get_connection()
            && cmd("DBSIZE").exec(&mut connection).is_ok()
        {
            return connection;
        }
        let is_starting = peer.0.try_wait().unwrap().is_none() && Instant::now() < deadline;
        assert!(is_starting, "{}", fs::read_to_string(folder.path().join("log")).unwrap());
        thread::sleep(Duration::from_millis(10));
    }
}

/// Starts a peer on a dump.
fn start(variable: &str, dump: &[u8]) -> Option<(Peer, TempDir, Connection)> {
    let Some(program) = env::var_os(variable) else {
        let reason = format!("{variable} is not set; install micromamba, and run eval \"$(e2e/peers)\"");
        assert!(env::var_os("CI").is_none_or(|value| value != "true"), "{reason}");
        // Past the test runner's capture, so that it is seen.
        let _ = writeln!(io::stderr(), "skipped {}: {reason}", thread::current().name().unwrap_or_default());
        return None;
    };
    let folder = TempDir::new().unwrap();
    fs::write(folder.path().join("dump.rdb"), dump).unwrap();
    let args = ["--port", "0", "--unixsocket", "socket", "--logfile", "log", "--sanitize-dump-payload", "yes"];
    let mut peer = Peer(Command::new(program).args(args).current_dir(&folder).stdout(Stdio::null()).spawn().unwrap());
    let connection = connect(&mut peer, &folder);
    Some((peer, folder, connection))
}

fn saved_by(connection: &mut Connection, folder: &TempDir) -> Contents {
    cmd("SAVE").exec(connection).unwrap();
    load(fs::File::open(folder.path().join("dump.rdb")).unwrap()).unwrap()
}

fn exchange_with(variable: &str, deadlines: bool, version: Option<Version>) {
    exchange(&Store::random(7, 400, 20_000, deadlines).0, variable, version);
}

fn exchange(store: &Store, variable: &str, version: Option<Version>) {
    let options = WriteOptions { version, usage: &|_| Some(Usage::IdleSeconds(100)), ..WriteOptions::default() };
    let file = store.save(&Preamble::default(), options);
    let Some((_peer, folder, connection)) = &mut start(variable, &file) else { return };
    let contents = load(&file[..]).unwrap();
    for ((db, key), (wanted, expiry)) in &contents {
        cmd("SELECT").arg(db).exec(connection).unwrap();
        let theirs: Bytes = cmd("DUMP").arg(key).query(connection).unwrap();
        let value = restore(&theirs, ReadOptions::default()).unwrap();
        assert_eq!(&Plain::of(value.as_ref()), wanted);
        let their_expiry: i64 = cmd("PEXPIRETIME").arg(key).query(connection).unwrap();
        assert_eq!(their_expiry, expiry.map_or(-1, |expiry| expiry.0));
        let ours = dump(value.as_ref(), true).unwrap();
        cmd("RESTORE")
            .arg(key)
            .arg(their_expiry.max(0))
            .arg(ours)
            .arg(&["ABSTTL", "REPLACE"])
            .exec(connection)
            .unwrap();
    }
    assert_same(&saved_by(connection, folder), &contents);
}

#[test]
fn redis_reads_version_9() {
    exchange_with("REDIS_SERVER", false, Some(Version::REDIS_6));
}

#[test]
fn valkey_reads_back_every_real_file() {
    for path in crate::corpus::files() {
        let store = Store::new();
        for record in Reader::new(fs::File::open(&path).unwrap(), ReadOptions::default()).unwrap() {
            if let Record::Key { db, entry, .. } = record.unwrap() {
                // Many of these keys have expired by now.
                store.insert(db, Entry::new(entry.key(), entry.clone().into_value(), None));
            }
        }
        let file = store.save(&Preamble::default(), WriteOptions::default());
        let Some((_peer, folder, connection)) = &mut start("VALKEY_SERVER", &file) else { return };
        println!("{}", path.display());
        assert_same(&saved_by(connection, folder), &load(&file[..]).unwrap());
    }
}

#[test]
fn valkey_exchanges_files_and_payloads() {
    exchange_with("VALKEY_SERVER", false, None);
}

#[test]
fn valkey_exchanges_field_deadlines() {
    exchange_with("VALKEY_SERVER", true, None);
}

#[test]
fn redis_exchanges_files_and_payloads() {
    exchange_with("REDIS_SERVER", false, None);
}

#[test]
fn every_peer_exchanges_compact_records() {
    let (store, _) = crate::compact::repetitive_store();
    exchange(&store, "REDIS_SERVER", Some(Version::COMMON));
    for (variable, own) in [("VALKEY_SERVER", Version::VALKEY_9), ("REDIS_8_SERVER", Version::REDIS_8_8)] {
        [Version::COMMON, own].into_iter().for_each(|version| exchange(&store, variable, Some(version)));
    }
}

#[test]
fn each_peer_reads_a_stream_in_its_own_version_at_a_length_that_they_write_differently() {
    let (store, mut stream, long) = (Store::new(), Stream::default(), [b'x'; 16_378]);
    assert!(stream.entries.push(1u128.into(), [(&b"name"[..], &long[..])].into_iter(), &<_>::default()));
    store.insert(DbIndex(0), Entry::new(b"stream", stream.into(), None));
    let peers = ["REDIS_SERVER", "VALKEY_SERVER", "REDIS_8_SERVER"];
    for (variable, version) in peers.into_iter().zip([Version::COMMON, Version::VALKEY_9, Version::REDIS_8_8]) {
        let file = store.save(&Preamble::default(), WriteOptions { version: Some(version), ..WriteOptions::default() });
        let Some((_peer, folder, connection)) = &mut start(variable, &file) else { return };
        assert_same(&saved_by(connection, folder), &load(&file[..]).unwrap());
    }
}
