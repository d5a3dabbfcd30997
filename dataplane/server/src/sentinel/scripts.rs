//! Runs notification and reconfiguration scripts, with no shell. One that exits with 1, or is killed, is run again.

use std::{
    collections::BTreeMap,
    io,
    os::unix::fs::PermissionsExt,
    path::{Path, PathBuf},
    process::{Command, ExitStatus, Stdio},
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use redshank_engine::Engine;
use redshank_sentinel::Timing;
use tokio::{sync::Semaphore, time::sleep};

use crate::runtime::Runtime;

const MAX_QUEUED: usize = 256;
const MAX_RUNNING: usize = 16;
const MAX_RUNS: u32 = 10;
const POLL: Duration = Duration::from_millis(20);

#[derive(Clone)]
pub struct Job {
    pub path: PathBuf,
    pub arguments: Vec<String>,
    /// Set while it runs.
    pub pid: Option<u32>,
    /// When it started, or when it may.
    pub starts: Instant,
    pub runs: u32,
}

pub struct Scripts {
    /// In the order in which they came. A job that is taken out of here is not run again.
    jobs: Mutex<(u64, BTreeMap<u64, Job>)>,
    turns: Semaphore,
}

impl Default for Scripts {
    fn default() -> Self {
        Self { jobs: Mutex::default(), turns: Semaphore::new(MAX_RUNNING) }
    }
}

pub fn check(path: &Path) -> Result<(), String> {
    let is_runnable = path.metadata().is_ok_and(|it| it.is_file() && it.permissions().mode() & 0o111 != 0);
    is_runnable.then_some(()).ok_or_else(|| format!("The script {} is missing or not executable", path.display()))
}

impl Scripts {
    pub fn jobs(&self) -> Vec<Job> {
        self.jobs.lock().1.values().cloned().collect()
    }

    /// With a full queue, the oldest job that is not running makes room.
    pub fn schedule(&'static self, runtime: Runtime, path: PathBuf, arguments: Vec<String>, timing: Timing) {
        let (count, jobs) = &mut *self.jobs.lock();
        if jobs.len() >= MAX_QUEUED {
            jobs.extract_if(.., |_, job| job.pid.is_none()).next();
        }
        *count += 1;
        jobs.insert(*count, Job { path, arguments, pid: None, starts: Instant::now(), runs: 0 });
        runtime.control.spawn(self.see_through(runtime.engine, *count, timing));
    }

    fn update(&self, id: u64, change: impl FnOnce(&mut Job)) -> Option<Job> {
        self.jobs.lock().1.get_mut(&id).map(|job| {
            change(job);
            job.clone()
        })
    }

    async fn see_through(&self, engine: &Engine, id: u64, timing: Timing) {
        loop {
            let turn = self.turns.acquire().await;
            let Some(job) = self.update(id, |job| job.runs += 1) else { return };
            let outcome = self.run(engine, id, &job, Duration::from_millis(timing.script_max_runtime)).await;
            drop(turn);
            match outcome {
                Ok(status) if status.success() => break,
                Ok(status) if status.code().is_none_or(|code| code == 1) && job.runs < MAX_RUNS => {}
                Ok(status) => break complain(engine, "-script-error", &job, status),
                Err(error) => break complain(engine, "-script-error", &job, error),
            }
            let delay = Duration::from_millis(timing.script_retry_delay << (job.runs - 1));
            self.update(id, |job| (job.pid, job.starts) = (None, Instant::now() + delay));
            sleep(delay).await;
        }
        self.jobs.lock().1.remove(&id);
    }

    async fn run(&self, engine: &Engine, id: u64, job: &Job, limit: Duration) -> io::Result<ExitStatus> {
        // A bare name is a file in `dir`, where it was checked, and not one on the PATH.
        let mut child =
            Command::new(Path::new(".").join(&job.path)).args(&job.arguments).stdin(Stdio::null()).spawn()?;
        let (started, mut is_killed) = (Instant::now(), false);
        self.update(id, |job| (job.pid, job.starts) = (Some(child.id()), started));
        loop {
            if let Some(status) = child.try_wait()? {
                return Ok(status);
            }
            if started.elapsed() > limit && !std::mem::replace(&mut is_killed, true) {
                complain(engine, "-script-timeout", job, child.id());
                child.kill()?;
            }
            sleep(POLL).await;
        }
    }
}

fn complain(engine: &Engine, event: &str, job: &Job, detail: impl std::fmt::Display) {
    let text = format!("{} {detail}", job.path.display());
    tracing::warn!("{event} {text}");
    engine.publish_locally(event, &text);
}
