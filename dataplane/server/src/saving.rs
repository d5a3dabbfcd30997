//! Keeps a small file of state up to date from a thread of its own, so that nobody holds a lock while the disk works.
//!
//! The state's owner notes each change, and gets a version. What must not happen before that change is on disk waits for
//! the version. Changes that come during one save share the next, and a save that fails is tried again.

use std::{
    io,
    path::{Path, PathBuf},
    sync::Arc,
    thread,
    time::Duration,
};

use parking_lot::{Condvar, Mutex};
use redshank_engine::{Context, Engine, Flow, LateReply, Origin};
use redshank_resp::Reply;
use tokio::sync::Notify;

const RETRY: Duration = Duration::from_secs(1);

/// Counts the changes. The default is that of the start, which is on disk.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Version(u64);

#[derive(Clone, Debug, thiserror::Error)]
#[error("cannot write {}: {cause}", path.display())]
pub struct SaveError {
    path: PathBuf,
    cause: Arc<io::Error>,
}

impl SaveError {
    pub fn new(path: &Path, cause: io::Error) -> Self {
        Self { path: path.into(), cause: Arc::new(cause) }
    }
}

pub type Saved = Result<(), SaveError>;

#[derive(Default)]
struct Progress {
    noted: Version,
    tried: Version,
    saved: Version,
    /// Of the latest save.
    failure: Option<SaveError>,
}

impl Progress {
    fn outcome(&self, version: Version) -> Option<Saved> {
        let failure = self.failure.as_ref().filter(|_| self.saved < version);
        (self.tried >= version).then(|| failure.cloned().map_or(Ok(()), Err))
    }
}

pub struct Saver {
    engine: &'static Engine,
    progress: Mutex<Progress>,
    for_threads: Condvar,
    for_tasks: Notify,
}

impl Saver {
    pub fn new(engine: &'static Engine) -> Self {
        Self { engine, progress: Mutex::default(), for_threads: Condvar::new(), for_tasks: Notify::new() }
    }

    /// Starts the thread. `save` writes the state as it is then, and `after` runs once those who waited can know.
    pub fn start(
        &'static self,
        mut save: impl FnMut() -> Saved + Send + 'static,
        mut after: impl FnMut() + Send + 'static,
    ) -> io::Result<()> {
        let run = move || {
            loop {
                let version = self.next_due();
                self.finish(version, save());
                after();
            }
        };
        thread::Builder::new().name("saver".into()).spawn(run).map(drop)
    }

    fn next_due(&self) -> Version {
        let mut progress = self.progress.lock();
        let is_idle = |progress: &mut Progress| progress.tried == progress.noted;
        if progress.failure.is_some() {
            self.for_threads.wait_while_for(&mut progress, is_idle, RETRY);
        } else {
            self.for_threads.wait_while(&mut progress, is_idle);
        }
        progress.noted
    }

    fn finish(&self, version: Version, outcome: Saved) {
        let mut progress = self.progress.lock();
        progress.tried = version;
        if outcome.is_ok() {
            progress.saved = version;
        }
        progress.failure = outcome.err();
        drop(progress);
        self.for_threads.notify_all();
        self.for_tasks.notify_waiters();
    }

    /// It comes after the change has been made.
    pub fn note_change(&self) -> Version {
        let mut progress = self.progress.lock();
        progress.noted.0 += 1;
        self.for_threads.notify_all();
        progress.noted
    }

    pub fn latest(&self) -> Version {
        self.progress.lock().noted
    }

    pub fn is_failing(&self) -> bool {
        self.progress.lock().failure.is_some()
    }

    /// Nothing, until a save that has this version has ended.
    pub fn outcome(&self, version: Version) -> Option<Saved> {
        self.progress.lock().outcome(version)
    }

    pub async fn until_tried(&self, version: Version) -> Saved {
        loop {
            let finished = self.for_tasks.notified();
            if let Some(outcome) = self.outcome(version) {
                return outcome;
            }
            finished.await;
        }
    }

    /// The caller must not hold the lock under which the state is read.
    pub fn block_until_tried(&self, version: Version) -> Saved {
        let mut progress = self.progress.lock();
        loop {
            if let Some(outcome) = progress.outcome(version) {
                return outcome;
            }
            self.for_threads.wait(&mut progress);
        }
    }

    /// Answers a command once the changes so far have been tried. Only its own client waits, except in a transaction or
    /// a script, which keeps its locks meanwhile. A primary's stream reads no reply, and does not wait.
    pub fn answer(
        &'static self,
        cx: &mut Context,
        out: &mut Reply,
        reply: impl FnOnce(Saved, &mut Reply) -> redshank_engine::Result + Send + 'static,
    ) -> redshank_engine::Result {
        let version = self.latest();
        match self.outcome(version) {
            Some(outcome) => reply(outcome, out),
            None if cx.session.origin != Origin::Client => reply(Ok(()), out),
            None if !cx.can_block() => reply(self.block_until_tried(version), out),
            None => {
                cx.then(Flow::Await(Box::pin(async move {
                    let outcome = self.until_tried(version).await;
                    Box::new(move |out: &mut Reply| {
                        if let Err(error) = reply(outcome, out) {
                            self.engine.stats.record_error(error.as_bytes());
                            out.error(error.as_bytes());
                        }
                    }) as LateReply
                })));
                Ok(())
            }
        }
    }
}
