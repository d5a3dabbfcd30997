//! Starts servers in folders of their own and talks to them.
//!
//! Valkey and Redis are found through the variables that `e2e/peers` prints. Without them their tests skip, or
//! fail if `CI` is `true`.
#![allow(dead_code)]

pub mod admin;
mod client;
mod faults;
mod foreign_module;

use std::{
    env, fs,
    path::{Path, PathBuf},
    process::{Child, Command, ExitStatus, Stdio},
    sync::atomic::{AtomicU32, Ordering},
    time::{Duration, Instant},
};

pub use client::{Client, Value, encode};
pub use faults::Fault;
pub use foreign_module::ForeignModule;
use nix::{
    sys::{
        signal::{Signal, kill},
        wait::{WaitPidFlag, waitpid},
    },
    unistd::Pid,
};
use tempfile::TempDir;

pub const PATIENCE: Duration = Duration::from_secs(60);

/// Polls until the condition holds, and fails the test if it does not in time.
#[track_caller]
pub fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    let (start, mut pause) = (Instant::now(), Duration::from_millis(1));
    while !condition() {
        assert!(start.elapsed() < PATIENCE, "timed out waiting until {what}");
        std::thread::sleep(pause);
        pause = (pause * 2).min(Duration::from_millis(50));
    }
}

/// A port below the range that the system gives to outgoing connections, which no other test of this run gets.
pub fn free_port() -> u16 {
    static NEXT: AtomicU32 = AtomicU32::new(0);
    let next = || 10_000 + ((std::process::id() % 40 * 500 + NEXT.fetch_add(1, Ordering::Relaxed)) % 20_000) as u16;
    // The probe does not listen, so a child process that has yet to close its copy keeps nobody from the port.
    let is_free = |&port: &u16| {
        let probe = tokio::net::TcpSocket::new_v4().unwrap();
        probe.set_reuseaddr(true).and_then(|()| probe.bind(([127, 0, 0, 1], port).into())).is_ok()
    };
    std::iter::repeat_with(next).find(is_free).unwrap()
}

/// The copies can be written even if the originals cannot.
pub fn copy_folder(from: &Path, to: &Path) {
    fs::create_dir_all(to).unwrap();
    for entry in fs::read_dir(from).unwrap().map(Result::unwrap) {
        if entry.path().is_dir() {
            copy_folder(&entry.path(), &to.join(entry.file_name()));
        } else {
            fs::write(to.join(entry.file_name()), fs::read(entry.path()).unwrap()).unwrap();
        }
    }
}

/// A folder of `../shared`. That is no part of the repository, so its tests skip without it even in CI.
pub fn shared(name: &str) -> Option<PathBuf> {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../../shared").join(name);
    folder.is_dir().then_some(folder).or_else(|| notice(&format!("../shared/{name} is absent")))
}

/// For a test that lacks a peer or a tool. CI must have them all, so there it fails.
pub fn skip<T>(reason: &str) -> Option<T> {
    assert!(env::var_os("CI").is_none_or(|value| value != "true"), "{reason}");
    notice(reason)
}

/// Prints past the test runner's capture, so that it is seen.
fn notice<T>(reason: &str) -> Option<T> {
    use std::io::Write;
    let _ = writeln!(std::io::stderr(), "skipped {}: {reason}", std::thread::current().name().unwrap_or_default());
    None
}

#[derive(Clone, Debug)]
pub struct Program(pub PathBuf);

impl Program {
    /// The server of this build, or the one that `REDSHANK_SERVER_UNDER_TEST` names.
    pub fn redshank() -> Self {
        let other = env::var_os("REDSHANK_SERVER_UNDER_TEST").map(|path| std::path::absolute(path).unwrap());
        Self(other.unwrap_or_else(|| env!("CARGO_BIN_EXE_redshank").into()))
    }

    /// The last release. Its tests run only when asked for, so they never skip.
    pub fn released() -> Self {
        Self(env::var_os("REDSHANK_RELEASED").expect("REDSHANK_RELEASED is not set; `make upgrade` sets it").into())
    }

    pub fn valkey() -> Option<Self> {
        Self::named_by("VALKEY_SERVER")
    }

    /// Redis 7.0.
    pub fn redis() -> Option<Self> {
        Self::named_by("REDIS_SERVER")
    }

    pub fn redis_8() -> Option<Self> {
        Self::named_by("REDIS_8_SERVER")
    }

    fn named_by(variable: &str) -> Option<Self> {
        let reason = format!("{variable} is not set; install micromamba, and run eval \"$(e2e/peers)\"");
        env::var_os(variable).map(|path| Self(path.into())).or_else(|| skip(&reason))
    }

    /// A server that has its folder, and is not running yet. It has no save points unless `options` give some.
    pub fn prepare(&self, options: &[&str]) -> Server {
        let (dir, port) = (TempDir::new().unwrap(), free_port());
        let usual = ["--port", &port.to_string(), "--bind", "127.0.0.1", "--save", "", "--enable-debug-command", "yes"];
        let arguments = usual.iter().chain(options).map(|word| word.to_string()).collect();
        Server { program: self.clone(), arguments, dir, port, child: None }
    }

    pub fn start(&self, options: &[&str]) -> Server {
        let mut server = self.prepare(options);
        server.start();
        server
    }
}

/// A running Redshank. It has two threads unless `options` say otherwise.
pub fn redshank(options: &[&str]) -> Server {
    Program::redshank().start(&[&["--threads", "2"], options].concat())
}

/// It is killed when dropped.
pub struct Server {
    pub program: Program,
    pub arguments: Vec<String>,
    pub dir: TempDir,
    pub port: u16,
    child: Option<Child>,
}

impl Server {
    pub fn path(&self, name: &str) -> PathBuf {
        self.dir.path().join(name)
    }

    /// What it has written to standard output and standard error since it last started.
    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.path("output.log")).unwrap_or_default()).into_owned()
    }

    pub fn pid(&self) -> u32 {
        self.child.as_ref().unwrap().id()
    }

    /// Has it run under the shell's `ulimit`, with these options.
    pub fn limit(&mut self, options: &str) {
        let program = std::mem::replace(&mut self.program, Program("sh".into())).0.display().to_string();
        self.arguments.splice(..0, ["-c".into(), format!(r#"ulimit {options} && exec "$0" "$@""#), program]);
    }

    /// Starts it with no waiting. `adjust` may change how it is run.
    pub fn spawn(&mut self, adjust: impl FnOnce(&mut Command)) {
        let (log, mut command) = (fs::File::create(self.path("output.log")).unwrap(), Command::new(&self.program.0));
        command
            .args(&self.arguments)
            .current_dir(&self.dir)
            .stdin(Stdio::null())
            .stdout(log.try_clone().unwrap())
            .stderr(log);
        adjust(&mut command);
        self.child = Some(command.spawn().unwrap());
    }

    pub fn wait_until_ready(&mut self) {
        wait_until("the server is ready", || {
            assert!(self.is_running(), "the server exited");
            self.log().contains("Ready to accept connections")
        });
    }

    pub fn start(&mut self) {
        self.spawn(|_| {});
        self.wait_until_ready();
    }

    /// Starts it, expects it to refuse, and returns what it said.
    pub fn fail_to_start(&mut self) -> String {
        self.spawn(|_| {});
        assert_eq!(self.wait_for_exit().code(), Some(1));
        self.log()
    }

    pub fn is_running(&mut self) -> bool {
        self.child.as_mut().is_some_and(|child| child.try_wait().unwrap().is_none())
    }

    pub fn signal(&self, signal: Signal) {
        kill(Pid::from_raw(self.pid() as i32), signal).unwrap();
    }

    /// Stops all its threads, until SIGCONT.
    pub fn freeze(&self) {
        self.signal(Signal::SIGSTOP);
        waitpid(Pid::from_raw(self.pid() as i32), Some(WaitPidFlag::WUNTRACED)).unwrap();
    }

    pub fn wait_for_exit(&mut self) -> ExitStatus {
        wait_until("the server exits", || !self.is_running());
        self.child.take().unwrap().wait().unwrap()
    }

    pub fn terminate(&mut self) {
        self.signal(Signal::SIGTERM);
        assert!(self.wait_for_exit().success());
    }

    pub fn kill(&mut self) {
        if let Some(mut child) = self.child.take() {
            let _ = child.kill();
            let _ = child.wait();
        }
    }

    pub fn client(&self) -> Client {
        Client::connect(self.port)
    }

    /// Runs one command on a new connection.
    pub fn run(&self, line: &str) -> Value {
        self.client().run(line)
    }

    pub fn info(&self, field: &str) -> String {
        self.client().info(field)
    }

    #[track_caller]
    pub fn wait_for_info(&self, field: &str, value: &str) {
        let mut client = self.client();
        wait_until(&format!("{field} is {value}"), || client.info(field) == value);
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.kill();
        if std::thread::panicking() {
            let log = self.log();
            let lines: Vec<_> = log.lines().collect();
            eprintln!(
                "--- {} on {}\n{}",
                self.program.0.display(),
                self.port,
                lines[lines.len().saturating_sub(25)..].join("\n")
            );
        }
    }
}
