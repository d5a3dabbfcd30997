//! The processes of a run, and the story of what was done to them.
//!
//! A command that is slow to answer is left running, so that the next step meets it half done.

use std::{
    fs,
    io::{BufRead, Write},
    path::Path,
    time::{Duration, Instant},
};

use fastrand::Rng;
use nix::sys::signal::Signal;
use redshank_resp::words;

use crate::harness::{Client, PATIENCE, Server, Value, copy_folder, encode, wait_until};

/// How long a step waits for its reply.
const GLANCE: Duration = Duration::from_millis(30);
/// A line of a log with one of these fails the run.
const ALARMS: [&str; 2] = ["panicked", "so the data may differ"];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Life {
    Running,
    Frozen,
    Stopped,
}

struct Node {
    server: Server,
    life: Life,
    first_arguments: Vec<String>,
    /// The logs of its earlier processes.
    past_logs: String,
    /// Commands that it has not answered yet, each with its connection.
    unanswered: Vec<(String, Client)>,
}

pub struct Nodes {
    nodes: Vec<Node>,
    start: Instant,
    story: Vec<String>,
}

#[track_caller]
pub fn assert_no_alarm(whose: &str, log: &str) {
    let alarm = log.lines().find(|line| ALARMS.iter().any(|alarm| line.contains(alarm)));
    assert_eq!(alarm, None, "in the log of {whose}");
}

impl Nodes {
    pub fn new(servers: Vec<Server>) -> Self {
        let node = |server: Server| Node {
            first_arguments: server.arguments.clone(),
            server,
            life: Life::Running,
            past_logs: String::new(),
            unanswered: Vec::new(),
        };
        Self { nodes: servers.into_iter().map(node).collect(), start: Instant::now(), story: Vec::new() }
    }

    pub fn count(&self) -> usize {
        self.nodes.len()
    }

    pub fn server(&self, at: usize) -> &Server {
        &self.nodes[at].server
    }

    pub fn port(&self, at: usize) -> u16 {
        self.server(at).port
    }

    pub fn ports(&self) -> Vec<u16> {
        (0..self.count()).map(|at| self.port(at)).collect()
    }

    pub fn at_port(&self, port: &str) -> Option<usize> {
        (0..self.count()).find(|&at| self.port(at).to_string() == port)
    }

    pub fn life(&self, at: usize) -> Life {
        self.nodes[at].life
    }

    pub fn running(&self) -> Vec<usize> {
        (0..self.count()).filter(|&at| self.life(at) == Life::Running).collect()
    }

    pub fn any_running(&self, rng: &mut Rng) -> Option<usize> {
        rng.choice(self.running())
    }

    pub fn note(&mut self, event: String) {
        self.story.push(format!("{:7.3} {event}", self.start.elapsed().as_secs_f64()));
    }

    /// The reply to a question, unless that is an error or the node is too busy.
    pub fn ask(&self, at: usize, line: &str) -> Option<Value> {
        let mut client = Client::try_connect(self.port(at)).ok()?;
        client.0.get_ref().set_read_timeout(Some(GLANCE * 20)).unwrap();
        client.try_run(line).ok().filter(|reply| !reply.is_error())
    }

    /// Sends a command whose reply may be anything, but must come.
    pub fn tell(&mut self, at: usize, line: &str) {
        self.assert_well(at);
        let mut client = Client::connect(self.port(at));
        // CLIENT KILL can close this connection at any moment.
        let _ = client.0.get_mut().write_all(&encode([words::split(line.as_bytes()).unwrap()]));
        client.0.get_ref().set_read_timeout(Some(GLANCE)).unwrap();
        let is_answered = client.0.fill_buf().is_ok();
        client.0.get_ref().set_read_timeout(Some(PATIENCE)).unwrap();
        let what = format!("{}: {line}", self.port(at));
        if is_answered {
            self.note_reply(&what, client);
        } else {
            self.note(format!("{what} ..."));
            self.nodes[at].unanswered.push((what, client));
        }
    }

    fn note_reply(&mut self, what: &str, mut client: Client) {
        let reply = client.read_unless_closed(what).map_or("the connection is closed".into(), |it| it.to_string());
        self.note(format!("{what} -> {reply}"));
    }

    pub fn await_replies(&mut self) {
        let unanswered: Vec<_> = self.nodes.iter_mut().flat_map(|node| node.unanswered.drain(..)).collect();
        unanswered.into_iter().for_each(|(what, client)| self.note_reply(&format!("... {what}"), client));
    }

    /// It must not have been stopped.
    #[track_caller]
    pub fn assert_well(&mut self, at: usize) {
        let server = &mut self.nodes[at].server;
        assert_no_alarm(&server.port.to_string(), &server.log());
        assert!(server.is_running(), "{} has exited by itself", server.port);
    }

    fn enter(&mut self, at: usize, life: Life, cause: &str) {
        self.nodes[at].life = life;
        self.note(format!("{}: {cause}", self.port(at)));
    }

    pub fn freeze(&mut self, at: usize) {
        self.assert_well(at);
        self.enter(at, Life::Frozen, "SIGSTOP");
        self.server(at).freeze();
    }

    pub fn thaw(&mut self, at: usize) {
        self.enter(at, Life::Running, "SIGCONT");
        self.server(at).signal(Signal::SIGCONT);
    }

    pub fn kill(&mut self, at: usize) {
        self.assert_well(at);
        self.enter(at, Life::Stopped, "SIGKILL");
        self.nodes[at].server.kill();
    }

    pub fn terminate(&mut self, at: usize) {
        self.assert_well(at);
        self.enter(at, Life::Stopped, "SIGTERM");
        self.nodes[at].server.terminate();
    }

    /// Returns once it listens, when it may still be loading.
    pub fn restart(&mut self, at: usize, options: &str) {
        self.enter(at, Life::Running, &format!("starts with {options}"));
        let Node { server, first_arguments, past_logs, .. } = &mut self.nodes[at];
        assert_no_alarm(&server.port.to_string(), &server.log());
        *past_logs += &server.log();
        server.arguments =
            first_arguments.iter().cloned().chain(options.split_whitespace().map(String::from)).collect();
        server.spawn(|_| {});
        wait_until("it listens", || {
            assert!(server.is_running(), "{} does not start", server.port);
            Client::try_connect(server.port).is_ok()
        });
    }

    /// The story, and the last words of each node.
    pub fn report(&self) -> String {
        let mut lines = self.story.clone();
        for Node { server, .. } in &self.nodes {
            let log = server.log();
            lines.push(format!("--- {}", server.port));
            lines.extend(log.lines().skip(log.lines().count().saturating_sub(12)).map(String::from));
        }
        lines.join("\n")
    }

    /// Ends the processes.
    pub fn keep_files(mut self, folder: &Path) {
        self.nodes.iter_mut().for_each(|node| node.server.kill());
        let _ = fs::remove_dir_all(folder);
        for Node { server, past_logs, .. } in &self.nodes {
            fs::write(server.path("output.log"), past_logs.clone() + &server.log()).unwrap();
            copy_folder(server.dir.path(), &folder.join(server.port.to_string()));
        }
        fs::write(folder.join("story"), self.story.join("\n") + "\n").unwrap();
    }
}
