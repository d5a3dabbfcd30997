//! Makes the real system calls of a running server fail or stall, through strace.

use std::{
    fs,
    process::{Child, Command, Stdio},
    time::{Duration, Instant},
};

use nix::{
    sys::signal::{Signal, kill},
    unistd::Pid,
};

use super::{Server, skip, wait_until};

const DETACH_PATIENCE: Duration = Duration::from_secs(5);

/// It lasts until it is dropped. A server can have only one at a time.
pub struct Fault(Child);

impl Fault {
    /// The `calls`, such as `fsync,fdatasync`, fail with an error such as `EIO`, or `EIO:when=3+` from a thread's third.
    pub fn inject(server: &Server, calls: &str, error: &str) -> Option<Self> {
        Self::attach(server, calls, &format!("error={error}"))
    }

    /// Each of the `calls` waits this long before it takes effect.
    pub fn delay(server: &Server, calls: &str, delay: Duration) -> Option<Self> {
        Self::attach(server, calls, &format!("delay_enter={}", delay.as_micros()))
    }

    fn attach(server: &Server, calls: &str, effect: &str) -> Option<Self> {
        let (log, mut strace) = (server.path("strace.log"), Command::new("strace"));
        strace.args(["-f", "-o", "/dev/null", "-p", &server.pid().to_string()]);
        strace.args(["-e", &format!("trace={calls}"), "-e", &format!("inject={calls}:{effect}")]);
        let started = strace.stdin(Stdio::null()).stderr(fs::File::create(&log).unwrap()).spawn();
        let mut fault = Self(started.ok().or_else(|| skip("strace is not installed; `make test` installs it"))?);
        let said = || fs::read_to_string(&log).unwrap();
        wait_until("strace has attached", || said().contains("attached") || fault.0.try_wait().unwrap().is_some());
        said().contains("attached").then_some(fault).or_else(|| skip(&format!("strace did not attach: {}", said())))
    }
}

impl Drop for Fault {
    fn drop(&mut self) {
        if self.0.try_wait().unwrap().is_none() {
            kill(Pid::from_raw(self.0.id() as i32), Signal::SIGTERM).unwrap();
            // strace can wait for ever to detach from a server that has been killed. Its death detaches it too.
            let deadline = Instant::now() + DETACH_PATIENCE;
            wait_until("strace has detached", || self.0.try_wait().unwrap().is_some() || Instant::now() > deadline);
            self.0.kill().unwrap();
            self.0.wait().unwrap();
        }
    }
}
