//! Real servers read what we write, and we read what they write. `e2e/peers` provides them.

use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};
use std::{env, fs, thread};

use redis::{Connection, cmd};
use redshank_formats::*;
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

fn exchange_with(variable: &str, deadlines: bool) {
    let Some(program) = env::var_os(variable) else {
        return eprintln!("skipped: {variable} is not set; run eval \"$(e2e/peers)\"");
    };
    let (store, contents) = Store::random(7, 400, 20_000, deadlines);
    let folder = TempDir::new().unwrap();
    let file = folder.path().join("dump.rdb");
    let options = WriteOptions { usage: &|_| Some(Usage::IdleSeconds(100)), ..WriteOptions::default() };
    fs::write(&file, store.save(&Preamble::default(), options)).unwrap();

    let args = ["--port", "0", "--unixsocket", "socket", "--logfile", "log", "--sanitize-dump-payload", "yes"];
    let mut peer = Peer(Command::new(program).args(args).current_dir(&folder).stdout(Stdio::null()).spawn().unwrap());
    let connection = &mut connect(&mut peer, &folder);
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
    cmd("SAVE").exec(connection).unwrap();
    assert_same(&load(fs::File::open(file).unwrap()).unwrap(), &contents);
}

#[test]
fn valkey_exchanges_files_and_payloads() {
    exchange_with("VALKEY_SERVER", false);
}

#[test]
fn valkey_exchanges_field_deadlines() {
    exchange_with("VALKEY_SERVER", true);
}

#[test]
fn redis_exchanges_files_and_payloads() {
    exchange_with("REDIS_SERVER", false);
}
