//! A node's role, data and log, where features meet: loads that are cut short, the watermark, and slow readers.

mod durability;
mod files;
mod loads;
mod slow_readers;

use std::{
    fs,
    io::{BufReader, Write},
    net::{TcpListener, TcpStream},
};

use crate::harness::{Server, Value, redshank, wait_until};

fn server(options: &[&str]) -> Server {
    redshank(&[&["--threads", "4", "--repl-diskless-sync-delay", "0", "--rdbcompression", "no"], options].concat())
}

fn follow(replica: &Server, port: u16) {
    assert_eq!(replica.run(&format!("REPLICAOF 127.0.0.1 {port}")), "OK");
}

#[track_caller]
fn assert_same(primary: &Server, replica: &Server) {
    let point = |server: &Server| [server.info("master_replid"), server.info("master_repl_offset")];
    wait_until("the replica has caught up", || {
        replica.info("master_link_status") == "up" && point(primary) == point(replica)
    });
    assert_eq!(primary.run("DBSIZE"), replica.run("DBSIZE"));
    assert_eq!(primary.run("DEBUG DIGEST"), replica.run("DEBUG DIGEST"));
}

fn wait_for_log(server: &Server, text: &str, times: usize) {
    wait_until(&format!("the log says `{text}`"), || server.log().matches(text).count() >= times);
}

/// A primary whose full sync stops half-way.
pub struct StallingPrimary {
    listener: TcpListener,
    dump: Vec<u8>,
    pub port: u16,
}

impl StallingPrimary {
    pub fn new() -> Self {
        let (source, listener) = (server(&[]), TcpListener::bind("127.0.0.1:0").unwrap());
        source.client().pipeline(["DEBUG POPULATE 20000", "SAVE"]);
        Self { port: listener.local_addr().unwrap().port(), listener, dump: fs::read(source.path("dump.rdb")).unwrap() }
    }

    /// Waits for the replica, and returns once it is loading. The rest of the dump is for the caller to send, or not.
    pub fn send_half(&self, replica: &Server) -> (TcpStream, &[u8]) {
        let (half, rest) = self.dump.split_at(self.dump.len() / 2);
        let mut link = loop {
            let mut link = BufReader::new(self.listener.accept().unwrap().0);
            let mut request = Value::read(&mut link).unwrap();
            while request.items()[0] == "REPLCONF" {
                link.get_mut().write_all(b"+OK\r\n").unwrap();
                request = Value::read(&mut link).unwrap();
            }
            if request.items()[0] == "HELLO" {
                link.get_mut().write_all(b"-ERR unknown command\r\n").unwrap();
                assert_eq!(Value::read(&mut link).unwrap().items()[0], "INFO");
                link.get_mut().write_all(b"-ERR unknown command\r\n").unwrap();
            }
            if request.items()[0] == "PSYNC" {
                break link.into_inner();
            }
        };
        write!(link, "+FULLRESYNC {} 5000\r\n${}\r\n", "a".repeat(40), self.dump.len()).unwrap();
        link.write_all(half).unwrap();
        wait_until("it has loaded some keys", || replica.info("loading") == "1" && !replica.info("db0").is_empty());
        (link, rest)
    }
}
