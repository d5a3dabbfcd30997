//! The append-only file. One thread writes it; this is how the rest of the server follows and steers that thread.
//!
//! The node says which log there should be. The thread reports when that has a base, and when it fails or recovers.

mod folder;
mod increment;
mod load;
mod lock;
pub mod outdated;
mod rewrite;
mod writer;

use std::{
    collections::VecDeque,
    io,
    path::PathBuf,
    sync::{
        OnceLock,
        atomic::{AtomicUsize, Ordering},
    },
    time::Duration,
};

pub use folder::Folder;
pub use increment::Resumed;
pub use load::{Sink, load, read_file};
pub use lock::FolderLock;
use parking_lot::Mutex;
use redshank_engine::{Engine, Held, InfoText, State, journal::Position};
use redshank_node::{Generation, Log, Mark, Purpose};
use tokio::sync::watch;

use super::Snapshots;
use crate::node::Node;

#[derive(Clone, Copy, Default, PartialEq)]
enum RewriteState {
    #[default]
    Idle,
    /// A client has asked for it.
    Requested,
    /// It has come due by itself, and waits for its turn.
    Queued,
    Running,
}

#[derive(Clone, Default)]
struct Figures {
    rewrite: RewriteState,
    /// How many rewrites have failed in a row.
    rewrite_failures: u32,
    rewrites: u64,
    last_rewrite_duration: Option<Duration>,
    size: u64,
    /// The size after the last rewrite or load.
    base_size: u64,
    /// The log that has got its base since [`Aof::gap`] was last asked.
    based: Option<Generation>,
}

/// Data that is later than the files. It names the log that was waiting for a base, if one was.
#[derive(Clone, Copy)]
pub(super) struct Gap(Option<Generation>);

/// How far a start would load the log, and how far it would after a loss of power. Either can be of earlier data.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct Kept {
    pub written: Position,
    pub synced: Position,
}

/// The last bytes of a log that has ended, and the point that they reach.
struct Ending {
    tail: Vec<u8>,
    end: Position,
}

pub struct Aof {
    node: &'static Node,
    snapshots: &'static Snapshots,
    /// The writer takes from the journal only under this lock and while this is empty, so no log gets another's bytes.
    /// Each stays until it is on disk.
    endings: Mutex<VecDeque<Ending>>,
    /// How far a log would load after a loss of power.
    durable: watch::Sender<Option<(Generation, Position)>>,
    kept: Mutex<Kept>,
    listener: OnceLock<Box<dyn Fn() + Send + Sync>>,
    figures: Mutex<Figures>,
    /// How many callers want everything synced at once, whatever the policy.
    securing: AtomicUsize,
    /// The `dir` that the node's log is in.
    dir: Mutex<PathBuf>,
}

/// Why the log is not on disk.
#[derive(Debug, thiserror::Error)]
pub enum LogFailure {
    #[error("{0}")]
    Disk(String),
    #[error("a script is busy")]
    Busy,
}

struct Securing<'a>(&'a AtomicUsize);

impl Drop for Securing<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Ordering::AcqRel);
    }
}

impl Aof {
    pub fn new(node: &'static Node, snapshots: &'static Snapshots) -> Self {
        let (endings, figures, durable) = (Mutex::default(), Mutex::default(), watch::Sender::default());
        let dir = Mutex::new(node.runtime.engine.settings().dir.clone());
        let (kept, listener) = <_>::default();
        Self { node, snapshots, endings, durable, kept, listener, figures, securing: 0.into(), dir }
    }

    fn engine(&self) -> &'static Engine {
        self.node.runtime.engine
    }

    /// Starts the thread, as the node starts.
    pub fn start(&'static self, _: &Held, resumed: Option<Resumed>) -> io::Result<()> {
        let writer = writer::Writer::new(self, resumed);
        let thread = std::thread::Builder::new().name("aof".into()).spawn(|| writer.run())?;
        self.engine().watermark.set_writer(thread.thread().clone());
        Ok(())
    }

    /// The log follows `dir`, as that is where a start would look for it.
    pub fn reconfigure(&self, held: &mut Held) {
        let dir = held.engine.settings().dir.clone();
        if std::mem::replace(&mut *self.dir.lock(), dir.clone()) != dir {
            self.node.change(held, |machine, at| machine.move_log(at));
        }
    }

    /// Something, if the files lack some of the data at the instant of a snapshot that is about to begin.
    pub(super) fn gap(&self, _: &Held) -> Option<Gap> {
        // The writer sets it after it has told the node, so this comes before the look at the node.
        self.figures.lock().based = None;
        let log = self.node.status().log().clone();
        (log.id().is_none() || log.needs_base()).then(|| Gap(log.id()))
    }

    /// Waits until the writer has done what it had begun by then, and tells whether the files still lack that data.
    /// If so, they stay as they are for as long as the snapshot runs.
    pub(super) fn outlasts(&self, Gap(log): Gap, is_cancelled: impl Fn() -> bool) -> bool {
        let is_installing = || self.figures.lock().rewrite == RewriteState::Running;
        let is_closing = || !self.endings.lock().is_empty();
        while (is_installing() || is_closing()) && !is_cancelled() {
            std::thread::sleep(Duration::from_millis(1));
        }
        log.is_none() || self.figures.lock().based != log
    }

    /// Has the writer look for work now.
    pub fn wake(&self) {
        self.engine().watermark.wake_writer();
    }

    /// The log takes what has been logged so far, and no more. Its files stay until a new base is whole.
    pub fn end_log(&self, held: &Held) {
        let (mut endings, mut tail) = (self.endings.lock(), Vec::new());
        let end = held.engine.journal.take_for_file(&mut tail, true);
        endings.push_back(Ending { tail, end });
        self.wake();
    }

    /// The point up to which a start after a loss of power would load the present data.
    pub fn durable(&self) -> Option<Position> {
        let durable = *self.durable.borrow();
        durable.filter(|(log, _)| self.node.status().log().id() == Some(*log)).map(|(_, position)| position)
    }

    pub fn kept(&self) -> Kept {
        *self.kept.lock()
    }

    /// It is called on the writer's thread when [`Aof::kept`] has changed.
    pub fn set_listener(&self, listener: impl Fn() + Send + Sync + 'static) {
        self.listener.get_or_init(|| Box::new(listener));
    }

    /// A start would load the log this far, and with `is_synced` also after a loss of power.
    fn advance(&self, reached: Position, is_synced: bool) {
        self.engine().watermark.advance(reached.mark(), if is_synced { reached.mark() } else { Mark(0) });
        let mut kept = self.kept.lock();
        let before = *kept;
        kept.written = if reached.mark() >= kept.written.mark() { reached } else { kept.written };
        kept.synced = if is_synced { reached } else { kept.synced };
        let is_news = *kept != before;
        drop(kept);
        self.listener.get().filter(|_| is_news).into_iter().for_each(|listener| listener());
    }

    /// Changes when [`Aof::durable`] has grown.
    pub fn progress(&self) -> watch::Receiver<Option<(Generation, Position)>> {
        self.durable.subscribe()
    }

    /// Asks for a rewrite, unless one is under way.
    pub(super) fn request_rewrite(&self) -> bool {
        let mut figures = self.figures.lock();
        let is_free = figures.rewrite != RewriteState::Running;
        if is_free {
            figures.rewrite = RewriteState::Requested;
            self.wake();
        }
        is_free
    }

    pub(super) fn is_rewriting(&self) -> bool {
        self.figures.lock().rewrite != RewriteState::Idle
    }

    /// Waits until a start would load all that has been logged so far, or fails with the reason why not.
    pub async fn secure(&self) -> Result<(), LogFailure> {
        let (engine, mut progress, mut changes) = (self.engine(), self.progress(), self.node.watch());
        let end = engine.journal.end().mark();
        self.securing.fetch_add(1, Ordering::AcqRel);
        let _securing = Securing(&self.securing);
        loop {
            let status = changes.borrow_and_update().clone();
            progress.mark_unchanged();
            match status.log() {
                Log::Off if self.endings.lock().is_empty() => return Ok(()),
                Log::Live(_) if self.durable().is_some_and(|durable| durable.mark() >= end) => return Ok(()),
                Log::Failed { cause, .. } => return Err(LogFailure::Disk(cause.clone())),
                Log::AwaitingBase { .. } if engine.state().contains(State::BUSY) => return Err(LogFailure::Busy),
                _ => self.wake(),
            }
            let tick = tokio::time::sleep(self.node.runtime.tick_period());
            tokio::select! { _ = progress.changed() => {}, _ = changes.changed() => {}, () = tick => {} }
        }
    }

    pub(super) fn reset_stats(&self) {
        self.figures.lock().rewrites = 0;
    }

    pub(super) fn info(&self, text: &mut InfoText) {
        // A new base is reported to the node before its rewrite is counted as over, so the figures are read first.
        let figures = self.figures.lock().clone();
        let (status, running) = (self.node.status(), self.snapshots.running());
        let own =
            running.filter(|(purpose, _)| matches!(purpose, Purpose::Base | Purpose::Rewrite)).map(|(_, time)| time);
        let is_due = figures.rewrite != RewriteState::Idle || matches!(status.log(), Log::AwaitingBase { .. });
        let must_wait = (running.is_some() && own.is_none()) || status.require_whole().is_err();
        let is_scheduled = is_due && figures.rewrite != RewriteState::Running && must_wait;
        let (seconds, verdict) = (super::whole_seconds, |has_failed| if has_failed { "err" } else { "ok" });
        let is_enabled = self.engine().settings().appendonly;
        text.flag("aof_enabled", is_enabled);
        text.flag("aof_rewrite_in_progress", is_due && !is_scheduled);
        text.flag("aof_rewrite_scheduled", is_scheduled);
        text.field("aof_last_rewrite_time_sec", seconds(figures.last_rewrite_duration));
        text.field("aof_current_rewrite_time_sec", seconds(own));
        text.field("aof_last_bgrewrite_status", verdict(figures.rewrite_failures > 0));
        text.field("aof_rewrites", figures.rewrites);
        text.field("aof_rewrites_consecutive_failures", figures.rewrite_failures);
        text.field("aof_last_write_status", verdict(status.log().failure().is_some()));
        if is_enabled {
            text.field("aof_current_size", figures.size);
            text.field("aof_base_size", figures.base_size);
            text.flag("aof_pending_rewrite", is_scheduled);
            text.field("aof_buffer_length", self.engine().journal.file_backlog());
        }
    }
}
