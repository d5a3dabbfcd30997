//! The append-only file. One thread writes it; this is how the rest of the server follows and steers that thread.

mod folder;
mod load;
pub mod outdated;
mod rewrite;
mod writer;

use std::{
    sync::{
        OnceLock,
        atomic::{AtomicBool, AtomicU64, Ordering},
    },
    thread::Thread,
    time::Duration,
};

pub use folder::Folder;
pub use load::{Sink, load, read_file};
use parking_lot::Mutex;
use redshank_config::Fsync;
use redshank_engine::{
    Context, Engine, Error, InfoText, Session, State,
    journal::{Audience, Position},
};
use tokio::sync::watch;

use super::Purpose;
use crate::server::Server;

/// How far the log is on disk.
#[derive(Clone, Default, PartialEq)]
pub struct Progress {
    /// What the system has been given, and so survives the process.
    written: u64,
    /// What survives the machine.
    synced: Position,
    /// The manifest names the file that is being written, so a start would load what has been synced.
    is_complete: bool,
    /// Why the log cannot be written now.
    failure: Option<String>,
}

#[derive(Clone, Copy, Default, PartialEq)]
enum RewriteState {
    #[default]
    Idle,
    Requested,
    Running,
}

#[derive(Clone, Default)]
struct Status {
    rewrite: RewriteState,
    /// Why the last rewrite failed, and how many have failed in a row.
    rewrite_error: Option<String>,
    rewrite_failures: u32,
    rewrites: u64,
    last_rewrite_duration: Option<Duration>,
    size: u64,
    /// The size after the last rewrite or load.
    base_size: u64,
}

#[derive(Default)]
pub struct Aof {
    progress: watch::Sender<Progress>,
    /// Two figures of `progress` for the hot path. They are zero while there is a failure.
    written: AtomicU64,
    synced: AtomicU64,
    status: Mutex<Status>,
    writer: OnceLock<Thread>,
    /// The data is being replaced, so no rewrite may begin.
    is_suspended: AtomicBool,
    /// The server is stopping or taking over slots, so everything is synced at once, whatever the policy.
    is_finishing: AtomicBool,
}

/// The write that a reply would acknowledge could not be made durable.
pub struct NotDurable;

impl Aof {
    /// `loaded` says that the data came from the folder, so that writing can go on where that ends.
    pub fn start(&self, server: &'static Server, loaded: bool) -> Result<(), String> {
        let writer = writer::Writer::new(server, loaded)?;
        let thread = std::thread::Builder::new().name("aof".into()).spawn(|| writer.run());
        let thread = thread.map_err(|error| format!("cannot start a thread: {error}"))?;
        self.writer.get_or_init(|| thread.thread().clone());
        Ok(())
    }

    /// Has the writer look for work now.
    pub fn wake(&self) {
        self.writer.get().into_iter().for_each(Thread::unpark);
    }

    pub fn progress(&self) -> watch::Receiver<Progress> {
        self.progress.subscribe()
    }

    /// The point up to which a start after a loss of power would load the log.
    pub fn durable(&self) -> Option<Position> {
        let progress = self.progress.borrow();
        progress.is_complete.then_some(progress.synced)
    }

    fn publish(&self, change: impl FnOnce(&mut Progress)) {
        self.progress.send_if_modified(|progress| {
            let before = progress.clone();
            change(progress);
            let [written, synced] =
                if progress.failure.is_some() { [0, 0] } else { [progress.written, progress.synced.file] };
            self.written.store(written, Ordering::Release);
            self.synced.store(synced, Ordering::Release);
            *progress != before
        });
    }

    /// Whether a session's replies must wait. A write's waits until the system has it. With `always` it waits for the
    /// disk, and so does a read's, which may show another client's write.
    #[inline]
    pub fn holds_replies(&self, engine: &Engine, session: &Session) -> bool {
        if session.settings().appendfsync == Fsync::Always {
            engine.journal.end().file > self.synced.load(Ordering::Acquire)
        } else {
            session.has_written && session.written_to.file > self.written.load(Ordering::Acquire)
        }
    }

    /// Waits out [`Aof::holds_replies`]. When the disk fails, only the writes of `always` go unanswered.
    pub async fn release(&self, engine: &Engine, is_always: bool, has_written: bool) -> Result<(), NotDurable> {
        let end = engine.journal.end().file;
        // The worker's other connections run first, so that one write and one sync serve them all.
        tokio::task::yield_now().await;
        let is_over =
            |it: &Progress| it.failure.is_some() || end <= if is_always { it.synced.file } else { it.written };
        let mut progress = self.progress();
        if !is_over(&progress.borrow()) {
            self.wake();
        }
        let has_failed = progress.wait_for(is_over).await.is_ok_and(|it| it.failure.is_some());
        if has_failed && is_always && has_written { Err(NotDurable) } else { Ok(()) }
    }

    pub fn refusal(&self) -> Option<Error> {
        let progress = self.progress.borrow();
        progress.failure.as_ref().map(|cause| Error::coded(format!("MISCONF Errors writing to the AOF file: {cause}")))
    }

    /// Asks for a rewrite, unless one is under way.
    pub fn request_rewrite(&self) -> bool {
        let mut status = self.status.lock();
        let is_free = status.rewrite != RewriteState::Running;
        if is_free {
            status.rewrite = RewriteState::Requested;
            self.wake();
        }
        is_free
    }

    pub fn is_rewriting(&self) -> bool {
        self.status.lock().rewrite != RewriteState::Idle
    }

    /// Follows `appendonly` after a CONFIG SET.
    pub fn reconfigure(&self, engine: &Engine) {
        if engine.settings().appendonly && !engine.state().contains(State::APPENDING) {
            self.request_rewrite();
        }
        self.wake();
    }

    /// Ends the log, because the data is about to be replaced. The files keep the old data until a new base is whole.
    /// Everything must be held.
    pub fn suspend(&self, cx: &mut Context) {
        self.is_suspended.store(true, Ordering::Release);
        cx.set_logging(Audience::FILE, false);
        self.publish(|progress| progress.is_complete = false);
    }

    pub fn resume(&self, engine: &Engine) {
        self.is_suspended.store(false, Ordering::Release);
        self.reconfigure(engine);
    }

    /// Waits until a start would load all that has been logged so far, or fails with the reason why not.
    pub async fn secure(&self, server: &Server) -> Result<(), String> {
        let (engine, mut progress) = (server.engine, self.progress());
        let (end, failures) = (engine.journal.end().file, self.status.lock().rewrite_failures);
        let outcome = loop {
            // Another caller may have cleared it.
            self.is_finishing.store(true, Ordering::Release);
            let (it, status) = (progress.borrow_and_update().clone(), self.status.lock().clone());
            match (it.failure, status.rewrite_error) {
                _ if !engine.settings().appendonly || self.is_suspended.load(Ordering::Acquire) => break Ok(()),
                (None, _) if it.is_complete && it.synced.file >= end => break Ok(()),
                (Some(cause), _) => break Err(cause),
                (_, Some(cause)) if !it.is_complete && status.rewrite_failures > failures => break Err(cause),
                _ if !it.is_complete && engine.state().contains(State::BUSY) => break Err("a script is busy".into()),
                _ => self.wake(),
            }
            let _ = tokio::time::timeout(server.tick_period(), progress.changed()).await;
        };
        self.is_finishing.store(false, Ordering::Release);
        outcome
    }

    pub fn reset_stats(&self) {
        self.status.lock().rewrites = 0;
    }

    pub fn info(&self, server: &Server, text: &mut InfoText) {
        let (status, running) = (self.status.lock().clone(), server.snapshots.running());
        let own = running.filter(|(purpose, _)| *purpose == Purpose::Rewrite).map(|(_, time)| time);
        let is_scheduled = status.rewrite == RewriteState::Requested && running.is_some() && own.is_none();
        let (seconds, verdict) = (super::whole_seconds, |has_failed| if has_failed { "err" } else { "ok" });
        text.flag("aof_enabled", server.engine.settings().appendonly);
        text.flag("aof_rewrite_in_progress", status.rewrite != RewriteState::Idle && !is_scheduled);
        text.flag("aof_rewrite_scheduled", is_scheduled);
        text.field("aof_last_rewrite_time_sec", seconds(status.last_rewrite_duration));
        text.field("aof_current_rewrite_time_sec", seconds(own));
        text.field("aof_last_bgrewrite_status", verdict(status.rewrite_error.is_some()));
        text.field("aof_rewrites", status.rewrites);
        text.field("aof_rewrites_consecutive_failures", status.rewrite_failures);
        text.field("aof_last_write_status", verdict(self.progress.borrow().failure.is_some()));
        if server.engine.settings().appendonly {
            text.field("aof_current_size", status.size);
            text.field("aof_base_size", status.base_size);
            text.flag("aof_pending_rewrite", is_scheduled);
            text.field("aof_buffer_length", server.engine.journal.file_backlog());
        }
    }
}
