//! `durability quorum` among real processes. The test is the elector, unless it is about one.

mod members;
mod promise;
mod restarts;
mod settings;

use std::{
    ops::{Index, IndexMut},
    time::{Duration, Instant},
};

use crate::harness::{Client, PATIENCE, Program, Server, Value, wait_until};

/// A reply is held for as long as a test needs, and a busy machine ends no lease for long.
pub const OPTIONS: &[&str] = &["--durability", "quorum", "--quorum-timeout", "60000", "--quorum-lease", "2000"];
/// For a test that waits for a lease to end.
const BRIEF: &[&str] = &["--quorum-lease", "300"];

/// Server 0 is the first primary.
struct Shard(Vec<Server>);

impl Index<usize> for Shard {
    type Output = Server;

    fn index(&self, at: usize) -> &Server {
        &self.0[at]
    }
}

impl IndexMut<usize> for Shard {
    fn index_mut(&mut self, at: usize) -> &mut Server {
        &mut self.0[at]
    }
}

pub fn wait_until_whole(primary: &Server, size: usize) {
    wait_until("the quorum is whole", || {
        primary.run("QUORUM MEMBERS").to_string().matches("current").count() == size
            && primary.info("quorum_state") == "serving"
    });
}

/// Repeats a command for as long as it is refused for want of a majority or of data.
pub fn insist(server: &Server, line: &str) -> Value {
    let mut reply = None;
    wait_until("the server answers", || {
        reply = server.client().try_run(line).ok();
        reply.as_ref().is_some_and(|it| !is_put_off(it))
    });
    reply.unwrap()
}

/// Adds one to `count`, and gives the sum. A write that is cut off as a lease ends may have run, so a read tells.
pub fn increment(server: &Server) -> i64 {
    let read = || Some(insist(server, "GET count")).filter(|it| !it.is_null()).map_or(0, |it| it.int());
    let (before, mut sum) = (read(), None);
    wait_until("the server takes the write", || {
        sum = match server.client().try_run("INCR count") {
            Ok(reply) => (!is_put_off(&reply)).then(|| reply.int()),
            Err(_) => Some(read()).filter(|count| *count != before),
        };
        sum.is_some()
    });
    sum.unwrap()
}

fn is_put_off(reply: &Value) -> bool {
    is_refused(reply) || reply.to_string().starts_with("-LOADING")
}

fn is_refused(reply: &Value) -> bool {
    reply.to_string().starts_with("-NOQUORUM")
}

/// Whether no byte comes for far longer than the server has just taken to answer another client.
fn is_held(server: &Server, client: &Client) -> bool {
    let (socket, started) = (client.0.get_ref(), Instant::now());
    assert_eq!(server.run("PING"), "PONG");
    socket.set_read_timeout(Some(started.elapsed() * 3 + Duration::from_millis(100))).unwrap();
    let is_silent = client.0.buffer().is_empty() && socket.peek(&mut [0]).is_err();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    is_silent
}

impl Shard {
    fn start(size: usize, options: &[&str]) -> Self {
        let mut shard = Self(Vec::new());
        (0..size).for_each(|_| shard.add(&[OPTIONS, options].concat()));
        wait_until_whole(&shard[0], size);
        shard
    }

    fn add(&mut self, options: &[&str]) {
        let port = self.0.first().map(|primary| primary.port.to_string());
        let role = port.iter().flat_map(|port| ["--replicaof", "127.0.0.1", port]);
        let usual = ["--threads", "2", "--repl-diskless-sync-delay", "0"];
        self.0.push(
            Program::redshank()
                .start(&usual.into_iter().chain(options.iter().copied()).chain(role).collect::<Vec<_>>()),
        );
    }

    fn name(&self, at: usize) -> String {
        format!("127.0.0.1:{}", self[at].port)
    }

    fn follow(&self, replica: usize, primary: usize) {
        assert!(!self[replica].run(&format!("REPLICAOF 127.0.0.1 {}", self[primary].port)).is_error());
    }

    fn promote(&self, at: usize, followers: &[usize]) {
        assert_eq!(self[at].run("REPLICAOF NO ONE"), "OK");
        followers.iter().for_each(|&follower| self.follow(follower, at));
    }

    /// It goes on answering the primary, and gets none of its log.
    fn cut_log(&self, replica: usize) {
        assert_eq!(self[replica].run("REPLICAOF 127.0.0.1 1"), "OK");
    }

    /// Sends a write to server 0 whose replicas get no log, and waits until it has run.
    fn hold(&self, line: &str) -> Client {
        let (mut client, before) = (self[0].client(), self[0].info("rdb_changes_since_last_save"));
        client.send(line);
        wait_until("the write has run", || self[0].info("rdb_changes_since_last_save") != before);
        client
    }

    fn set_lease(&self, millis: u32) {
        self.0.iter().for_each(|server| assert_eq!(server.run(&format!("CONFIG SET quorum-lease {millis}")), "OK"));
    }

    fn count(&self, at: usize, times: usize) {
        (0..times).for_each(|_| _ = increment(&self[at]));
    }

    fn assert_alike(&self, members: &[usize]) {
        let state = |at: &usize| (self[*at].info("master_repl_offset"), self[*at].run("DEBUG DIGEST"));
        wait_until("the copies are alike", || members.iter().map(state).all(|it| it == state(&members[0])));
    }
}
