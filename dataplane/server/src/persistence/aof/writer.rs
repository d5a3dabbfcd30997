//! The thread that appends the journal to the current increment, syncs it, and advances the watermark.
//!
//! A failed write is tried again at the same offset. After a failed sync the system may have dropped the data without a
//! trace, so the file is given up, and the log starts afresh from a snapshot. Writes are refused until either succeeds.

use std::{
    io,
    sync::{atomic::Ordering, mpsc},
    thread,
    time::{Duration, Instant},
};

use redshank_config::Fsync;
use redshank_engine::{Engine, journal::Position};
use redshank_node::{Generation, Mark, Remedy};
use redshank_store::memory;

use super::{Aof, Folder, Resumed, increment::Increment, rewrite::Rewrite};
use crate::persistence::Turn;

const TICK: Duration = Duration::from_millis(100);
const SYNC_PERIOD: Duration = Duration::from_secs(1);
/// A replica's writes cannot be refused, so with this much unwritten the file is given up.
const MAX_UNWRITTEN: usize = 256 << 20;
const KEPT_BUFFER: usize = 1 << 20;

pub(super) struct Writer {
    pub aof: &'static Aof,
    pub engine: &'static Engine,
    /// Known once the log has been used.
    pub folder: Option<Folder>,
    /// The log that the increment belongs to, or that a base is being tried for.
    pub log: Option<Generation>,
    /// Without one, what is logged is dropped, as the next base will hold it.
    pub increment: Option<Increment>,
    /// What has been taken from the journal and not yet written, and the point that it reaches.
    pub unwritten: Vec<u8>,
    pub taken: Position,
    /// How far the increment is on disk.
    synced: Mark,
    /// A sync on another thread, and the point that it covers.
    syncing: Option<(mpsc::Receiver<io::Result<()>>, Position)>,
    last_sync: Instant,
    has_failed: bool,
    pub turn: Option<Turn>,
    pub rewrite: Option<Rewrite>,
    /// No rewrite begins by itself before this, but for a log's first try at a base.
    pub retry_at: Instant,
}

impl Writer {
    pub fn new(aof: &'static Aof, resumed: Option<Resumed>) -> Self {
        let mut writer = Self {
            aof,
            engine: aof.engine(),
            folder: None,
            log: aof.node.status().log().id(),
            increment: None,
            unwritten: Vec::new(),
            taken: Position::default(),
            synced: Mark(0),
            syncing: None,
            last_sync: Instant::now(),
            has_failed: false,
            turn: None,
            rewrite: None,
            retry_at: Instant::now(),
        };
        if let Some(Resumed { folder, increment }) = resumed.filter(|_| writer.log.is_some()) {
            (writer.folder, writer.increment) = (Some(folder), Some(increment));
            writer.mark_synced(writer.taken);
        }
        writer
    }

    pub fn run(mut self) {
        self.measure();
        loop {
            self.collect_sync(false);
            self.take();
            self.append();
            self.tend_rewrite();
            memory::settle();
            let is_idle = self.aof.node.status().log().id().is_none() && !self.aof.is_rewriting();
            if is_idle { thread::park() } else { thread::park_timeout(TICK) }
        }
    }

    /// Closes the logs that have ended, and then takes what has been logged since.
    fn take(&mut self) {
        let aof = self.aof;
        let mut endings = aof.endings.lock();
        while let Some(ending) = endings.front_mut() {
            self.unwritten.append(&mut ending.tail);
            self.taken = ending.end;
            drop(endings);
            self.close();
            endings = aof.endings.lock();
            endings.pop_front();
            aof.durable.send_replace(None);
        }
        self.taken = self.engine.journal.take_for_file(&mut self.unwritten, false);
        drop(endings);
    }

    fn append(&mut self) {
        if self.write().is_err() || self.increment.is_none() {
            return;
        }
        let settings = self.engine.settings();
        let is_skipped = settings.no_appendfsync_on_rewrite && self.aof.snapshots.running().is_some();
        match settings.appendfsync {
            _ if self.synced == self.taken.mark() => self.mark_synced(self.taken),
            policy if policy == Fsync::Always || self.aof.securing.load(Ordering::Acquire) > 0 => _ = self.sync(),
            Fsync::EverySecond if self.last_sync.elapsed() >= SYNC_PERIOD && !is_skipped => self.begin_sync(),
            _ => {}
        }
    }

    /// Writes what has been taken.
    pub fn write(&mut self) -> io::Result<()> {
        if let Some(increment) = &mut self.increment {
            if let Err(error) = increment.append(&self.unwritten) {
                let may_retry = increment.is_listed && self.unwritten.len() <= MAX_UNWRITTEN;
                self.fail(&error, if may_retry { Remedy::WriteAgain } else { Remedy::NewBase });
                return Err(error);
            }
            self.aof.figures.lock().size += self.unwritten.len() as u64;
            if increment.is_listed {
                self.aof.advance(self.taken, false);
                self.recover();
            }
        }
        self.unwritten.clear();
        self.unwritten.shrink_to(KEPT_BUFFER);
        Ok(())
    }

    /// Syncs what has been written, which must be all that has been taken.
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
            aof.node.runtime.control.spawn_blocking(move || {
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
            Err(error) => self.fail(error, Remedy::NewBase),
        }
    }

    /// That makes it safe only if a start would load the file.
    pub fn mark_synced(&mut self, covered: Position) {
        self.synced = covered.mark();
        if self.increment.as_ref().is_some_and(|increment| increment.is_listed) {
            self.aof.advance(covered, true);
            let durable = self.log.map(|log| (log, covered));
            self.aof.durable.send_if_modified(|old| std::mem::replace(old, durable) != durable);
        }
    }

    pub fn measure(&self) {
        let size = self.folder.as_ref().map_or(0, Folder::size);
        let mut figures = self.aof.figures.lock();
        (figures.size, figures.base_size) = (size, size);
    }

    pub fn fail(&mut self, error: &io::Error, remedy: Remedy) {
        let is_new = !std::mem::replace(&mut self.has_failed, true);
        if is_new {
            tracing::warn!("Cannot write the append-only file, so writes are refused until that works again: {error}");
        }
        if let Some(log) = self.log.filter(|_| is_new || remedy == Remedy::NewBase) {
            self.aof.node.report(|machine| machine.log_failed(log, &error.to_string(), remedy));
        }
        if remedy == Remedy::NewBase {
            self.give_up();
        }
    }

    pub fn recover(&mut self) {
        if let (true, Some(log)) = (std::mem::take(&mut self.has_failed), self.log) {
            tracing::warn!("Writes are no longer refused for the append-only file");
            self.aof.node.report(|machine| machine.log_recovered(log));
        }
    }

    /// Stops appending, and leaves the files as they are.
    pub fn give_up(&mut self) {
        self.discard_rewrite();
        (self.increment, self.syncing, self.unwritten) = (None, None, Vec::new());
        self.aof.durable.send_replace(None);
    }

    /// The same for a log that has ended, with all of it on disk if that can be.
    fn close(&mut self) {
        if self.increment.as_ref().is_some_and(|increment| increment.is_listed) {
            let _ = self.write().and_then(|()| self.sync());
        }
        self.give_up();
        (self.log, self.has_failed, self.retry_at) = (None, false, Instant::now());
    }
}
