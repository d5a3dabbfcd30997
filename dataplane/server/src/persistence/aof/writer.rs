//! The thread that appends the journal to the current increment, and syncs it.
//!
//! A failed write is tried again at the same offset. After a failed sync the system may have dropped the data without a
//! trace, so the file is given up, and the log starts afresh from a snapshot. Writes are refused until either succeeds.

use std::{
    fs::{File, OpenOptions},
    io,
    os::unix::fs::FileExt,
    path::Path,
    sync::{Arc, atomic::Ordering, mpsc},
    thread,
    time::{Duration, Instant},
};

use redshank_config::Fsync;
use redshank_engine::{
    State,
    journal::{Audience, Position},
};
use redshank_formats::aof::Part;
use redshank_store::memory;

use super::{Aof, Folder, rewrite::Rewrite};
use crate::server::Server;

const TICK: Duration = Duration::from_millis(100);
const SYNC_PERIOD: Duration = Duration::from_secs(1);
/// A replica's writes cannot be refused, so with this much unwritten the file is given up.
const MAX_UNWRITTEN: usize = 256 << 20;
const KEPT_BUFFER: usize = 1 << 20;

/// The file that is being appended to.
pub(super) struct Increment {
    file: Arc<File>,
    pub part: Part,
    pub size: u64,
    /// The manifest names it. Until then it has a temporary name.
    pub is_listed: bool,
}

impl Increment {
    pub fn create(path: &Path, part: Part) -> io::Result<Self> {
        // A file of this name can be a leftover that an earlier manifest never came to name.
        let file = OpenOptions::new().write(true).create(true).truncate(true).open(path)?;
        Ok(Self { file: Arc::new(file), part, size: 0, is_listed: false })
    }
}

pub(super) struct Writer {
    pub server: &'static Server,
    pub aof: &'static Aof,
    /// Known once the log has been used.
    pub folder: Option<Folder>,
    pub increment: Option<Increment>,
    /// What has been taken from the journal and not yet written, and the point that it reaches.
    pub unwritten: Vec<u8>,
    pub taken: Position,
    /// A sync on another thread, and the point that it covers.
    syncing: Option<(mpsc::Receiver<io::Result<()>>, Position)>,
    last_sync: Instant,
    last_timestamp: i64,
    pub rewrite: Option<Rewrite>,
    /// No rewrite begins by itself before this.
    pub retry_at: Instant,
}

impl Writer {
    pub fn new(server: &'static Server, loaded: bool) -> Result<Self, String> {
        let mut writer = Self {
            server,
            aof: &server.aof,
            folder: None,
            increment: None,
            unwritten: Vec::new(),
            taken: Position::default(),
            syncing: None,
            last_sync: Instant::now(),
            last_timestamp: 0,
            rewrite: None,
            retry_at: Instant::now(),
        };
        if loaded {
            let mut folder = Folder::open(&server.engine.settings())?;
            let failed = |error| format!("Cannot open the append-only file: {error}");
            writer.increment = Some(last_increment(&mut folder).map_err(failed)?);
            let mut status = writer.aof.status.lock();
            (status.size, status.base_size) = (folder.size(), folder.size());
            writer.folder = Some(folder);
            server.exclusively(|cx| cx.set_logging(Audience::FILE, true));
            writer.aof.publish(|progress| progress.is_complete = true);
        }
        Ok(writer)
    }

    pub fn run(mut self) {
        loop {
            let engine = self.server.engine;
            self.collect_sync(false);
            self.append();
            if self.increment.is_some() && !(engine.settings().appendonly && engine.state().contains(State::APPENDING))
            {
                self.close();
            }
            if !engine.settings().appendonly && self.increment.is_none() {
                self.release_all();
            }
            self.tend_rewrite();
            memory::settle();
            let is_idle = self.increment.is_none() && !engine.settings().appendonly && !self.aof.is_rewriting();
            if is_idle { thread::park() } else { thread::park_timeout(TICK) }
        }
    }

    fn append(&mut self) {
        if self.increment.is_none() {
            return;
        }
        let (settings, start) = (self.server.engine.settings(), self.unwritten.len());
        self.taken = self.server.engine.journal.take_for_file(&mut self.unwritten, false);
        let second = redshank_engine::now().seconds();
        if settings.aof_timestamp_enabled
            && self.unwritten.len() > start
            && std::mem::replace(&mut self.last_timestamp, second) != second
        {
            self.unwritten.splice(start..start, format!("#TS:{second}\r\n").into_bytes());
        }
        if self.write().is_err() {
            return;
        }
        let is_skipped = settings.no_appendfsync_on_rewrite && self.server.snapshots.running().is_some();
        match settings.appendfsync {
            _ if self.aof.progress.borrow().synced.file == self.taken.file => self.mark_synced(self.taken),
            policy if policy == Fsync::Always || self.aof.is_finishing.load(Ordering::Acquire) => _ = self.sync(),
            Fsync::EverySecond if self.last_sync.elapsed() >= SYNC_PERIOD && !is_skipped => self.begin_sync(),
            _ => {}
        }
    }

    /// Writes what has been taken.
    pub fn write(&mut self) -> io::Result<()> {
        let Some(increment) = &mut self.increment else { return Ok(()) };
        if let Err(error) = increment.file.write_all_at(&self.unwritten, increment.size) {
            self.fail(&error);
            if self.unwritten.len() > MAX_UNWRITTEN {
                self.give_up();
            }
            return Err(error);
        }
        let (len, is_listed) = (self.unwritten.len() as u64, increment.is_listed);
        increment.size += len;
        self.aof.status.lock().size += len;
        self.unwritten.clear();
        self.unwritten.shrink_to(KEPT_BUFFER);
        self.aof.publish(|progress| progress.written = self.taken.file);
        if is_listed {
            self.recover();
        }
        Ok(())
    }

    pub fn sync(&mut self) -> io::Result<()> {
        self.collect_sync(true);
        let outcome = self.increment.as_ref().ok_or(io::Error::other("an earlier sync failed"))?.file.sync_data();
        self.last_sync = Instant::now();
        self.end_sync(&outcome, self.taken);
        outcome
    }

    /// Syncs on another thread, so that a slow disk does not hold up the writes that clients wait for.
    fn begin_sync(&mut self) {
        if let (Some(increment), None) = (&self.increment, &self.syncing) {
            let (file, aof, (report, outcome)) = (increment.file.clone(), self.aof, mpsc::channel());
            self.server.control.spawn_blocking(move || {
                let _ = report.send(file.sync_data());
                aof.wake();
            });
            (self.syncing, self.last_sync) = (Some((outcome, self.taken)), Instant::now());
        }
    }

    fn collect_sync(&mut self, wait: bool) {
        let Some((outcome, covered)) = &self.syncing else { return };
        if let (Some(outcome), covered) = (if wait { outcome.recv().ok() } else { outcome.try_recv().ok() }, *covered) {
            self.syncing = None;
            self.end_sync(&outcome, covered);
        }
    }

    fn end_sync(&mut self, outcome: &io::Result<()>, covered: Position) {
        match outcome {
            Ok(()) => self.mark_synced(covered),
            Err(error) => {
                self.fail(error);
                self.give_up();
            }
        }
    }

    pub fn mark_synced(&self, covered: Position) {
        self.aof
            .publish(|progress| (progress.written, progress.synced) = (progress.written.max(covered.file), covered));
    }

    pub fn fail(&self, error: &dyn std::fmt::Display) {
        if self.aof.refusal().is_none() {
            tracing::warn!("Cannot write the append-only file, so writes are refused until that works again: {error}");
            self.aof.publish(|progress| progress.failure = Some(error.to_string()));
            self.server.review_writes();
        }
    }

    pub fn recover(&self) {
        if self.aof.refusal().is_some() {
            tracing::warn!("Writes are no longer refused for the append-only file");
            self.aof.publish(|progress| progress.failure = None);
            self.server.review_writes();
        }
    }

    /// Stops appending, and leaves the files as they are.
    pub fn give_up(&mut self) {
        while self.server.exclusively(|cx| cx.set_logging(Audience::FILE, false)).is_none() {
            thread::sleep(TICK);
        }
        self.discard_rewrite();
        self.taken = self.server.engine.journal.take_for_file(&mut self.unwritten, true);
        (self.increment, self.syncing, self.unwritten) = (None, None, Vec::new());
        self.aof.publish(|progress| progress.is_complete = false);
    }

    /// Stops appending, with all that has been logged on disk.
    fn close(&mut self) {
        if self.server.exclusively(|cx| cx.set_logging(Audience::FILE, false)).is_some() {
            self.taken = self.server.engine.journal.take_for_file(&mut self.unwritten, true);
            let _ = self.write().and_then(|()| self.sync());
            self.give_up();
        }
    }

    /// With the log turned off, no reply waits for it and no write is refused for it.
    fn release_all(&self) {
        self.mark_synced(Position { stream: 0, ..self.taken });
        self.recover();
    }
}

/// Opens the increment in which a loaded log goes on.
fn last_increment(folder: &mut Folder) -> io::Result<Increment> {
    let Some(part) = folder.manifest.increments.last().cloned() else {
        let part = folder.next_increment();
        let increment = Increment::create(&folder.path_of(&part), part.clone())?;
        folder.add_increment(part)?;
        return Ok(Increment { is_listed: true, ..increment });
    };
    let file = OpenOptions::new().write(true).open(folder.path_of(&part))?;
    // A server that was killed may have left some of it unsynced, and clients are about to see that data.
    file.sync_data()?;
    Ok(Increment { size: file.metadata()?.len(), file: Arc::new(file), part, is_listed: true })
}
