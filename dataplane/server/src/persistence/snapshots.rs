//! Runs snapshots, one at a time and each on a thread of its own, in the order that the schedule gives.

use std::{
    io::{self, Write},
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use redshank_engine::{Held, REDIS_VERSION, Settings, Snapshot, VERSION, now};
use redshank_formats::{Preamble, Spill, Version, WriteOptions};
use redshank_node::{Point, Purpose, Refusal, Schedule, Ticket};
use redshank_store::{SlotSet, memory};
use ring::digest::{self, SHA256};
use tokio::sync::Notify;

use super::files::Replacement;
use crate::node::Node;

pub struct Snapshots {
    pub(super) node: &'static Node,
    state: Mutex<State>,
    /// Notified when another request may have become the next.
    moved: Notify,
}

#[derive(Default)]
struct State {
    schedule: Schedule,
    /// When the running one began, and the means to cancel it.
    running: Option<(Instant, Arc<AtomicBool>)>,
}

/// A place in the queue, which is given up when it is dropped. Its holder must start as soon as it is next.
pub struct Turn {
    snapshots: &'static Snapshots,
    ticket: Ticket,
    pub purpose: Purpose,
}

/// The data at one instant, ready to be written.
pub struct Job {
    pub snapshot: Snapshot,
    pub preamble: Preamble,
    pub settings: Arc<Settings>,
    cancelled: Arc<AtomicBool>,
}

impl Snapshots {
    pub fn new(node: &'static Node) -> Self {
        Self { node, state: Mutex::default(), moved: Notify::new() }
    }

    pub fn ask(&'static self, purpose: Purpose) -> Turn {
        Turn { snapshots: self, ticket: self.state.lock().schedule.ask(purpose), purpose }
    }

    /// What the running snapshot is for, and how long it has run.
    pub fn running(&self) -> Option<(Purpose, Duration)> {
        let state = self.state.lock();
        state.schedule.running().zip(state.running.as_ref().map(|(started, _)| started.elapsed()))
    }

    pub fn waiting(&self) -> usize {
        self.state.lock().schedule.waiting()
    }

    /// Makes the running snapshot's writes fail if its purpose `is_meant`, and tells whether it did.
    pub fn cancel(&self, is_meant: impl FnOnce(Purpose) -> bool) -> bool {
        let state = self.state.lock();
        let running = state.running.as_ref().filter(|_| state.schedule.running().is_some_and(is_meant));
        running.map(|(_, cancelled)| cancelled.store(true, Relaxed)).is_some()
    }

    pub async fn idle(&self) {
        loop {
            let moved = self.moved.notified();
            if self.running().is_none() {
                return;
            }
            moved.await;
        }
    }

    fn finish(&self) {
        let mut state = self.state.lock();
        state.schedule.finish();
        state.running = None;
        drop(state);
        self.move_on();
    }

    fn move_on(&self) {
        self.moved.notify_waiters();
        self.node.runtime.engine.watermark.wake_writer();
    }
}

impl Turn {
    pub fn is_next(&self) -> bool {
        let status = self.snapshots.node.status();
        self.snapshots.state.lock().schedule.is_next(self.ticket, &status)
    }

    /// Waits until it is next. Fails if the data is not whole, or ceases to be.
    pub async fn comes(&self) -> Result<(), Refusal> {
        let mut status = self.snapshots.node.watch();
        loop {
            let moved = self.snapshots.moved.notified();
            status.borrow_and_update().require_whole()?;
            if self.is_next() {
                return Ok(());
            }
            tokio::select! { () = moved => {}, _ = status.changed() => {} }
        }
    }

    /// Marks the instant and has `work` done, if it is next. With `slots`, the snapshot has only those of a cluster.
    /// `then` is given the outcome once another snapshot can begin.
    pub fn start<T: Send + 'static>(
        &self,
        held: &mut Held,
        slots: Option<&SlotSet>,
        work: impl FnOnce(&mut Job) -> T + Send + 'static,
        then: impl FnOnce(T) + Send + 'static,
    ) -> bool {
        let (snapshots, cancelled) = (self.snapshots, Arc::<AtomicBool>::default());
        {
            // Read under the lock, so that a shutdown either keeps this from starting or finds it to cancel.
            let mut state = snapshots.state.lock();
            if !state.schedule.start(self.ticket, &snapshots.node.status()) {
                return false;
            }
            state.running = Some((Instant::now(), cancelled.clone()));
        }
        let begun = match slots {
            Some(slots) => held.begin_snapshot_of(slots),
            None => held.begin_snapshot(),
        };
        let snapshot = begun.expect("the schedule runs one at a time");
        let mut job = Job { snapshot, preamble: preamble(held), settings: held.engine.settings(), cancelled };
        // A backup is no member's log.
        if !matches!(self.purpose, Purpose::Backup | Purpose::Move) {
            job.preamble.aux.extend(held.notes_for_snapshot());
        }
        snapshots.node.runtime.control.spawn_blocking(move || {
            let outcome = work(&mut job);
            drop(job);
            snapshots.finish();
            then(outcome);
            memory::settle();
        });
        true
    }
}

impl Drop for Turn {
    fn drop(&mut self) {
        self.snapshots.state.lock().schedule.withdraw(self.ticket);
        self.snapshots.move_on();
    }
}

pub fn preamble(held: &Held) -> Preamble {
    let aux = [
        ("redis-ver", REDIS_VERSION.to_owned()),
        ("redshank-ver", VERSION.to_owned()),
        ("redis-bits", usize::BITS.to_string()),
        ("ctime", held.now().seconds().to_string()),
        ("used-mem", memory::used().to_string()),
    ];
    let indexes = held.engine.index_definitions().map(|definitions| (redshank_engine::INDEXES_AUX, definitions));
    Preamble {
        aux: aux.map(|(name, value)| (name, value.into_bytes())).into_iter().chain(indexes).collect(),
        functions: held.engine.function_sources(),
    }
}

/// How much of what is set aside during a huge value stays in memory. The rest goes to a file in `dir`.
const SPILL_IN_MEMORY: usize = 64 << 10;

impl Job {
    /// Has the file say where in a history its data is, so that whoever loads it can go on from there.
    pub fn name_point(&mut self, Point { id, offset, db }: &Point) {
        let aux =
            [("repl-stream-db", db.to_string()), ("repl-id", id.to_string()), ("repl-offset", offset.to_string())];
        self.preamble.aux.extend(aux.map(|(name, value)| (name, value.into_bytes())));
    }

    /// Writes the RDB, and returns its size.
    pub fn write(&mut self, sink: impl Write) -> io::Result<u64> {
        self.write_for(sink, false)
    }

    /// The same. Redis cannot read Valkey's version, so `rdb-format auto` gives it its own.
    pub fn write_for(&mut self, sink: impl Write, is_redis: bool) -> io::Result<u64> {
        let (settings, now) = (&self.settings, now());
        let usage = |stamp| settings.saved_usage(stamp, now);
        let spill = || -> Box<dyn Spill> { Box::new(tempfile::spooled_tempfile_in(SPILL_IN_MEMORY, &settings.dir)) };
        let needs_own = is_redis && redshank_formats::fitting_version(&self.snapshot) == Version::VALKEY_9;
        let version = settings.rdb_version().or(needs_own.then_some(Version::REDIS_7_4));
        let options = WriteOptions {
            version,
            spill: &spill,
            compress: settings.rdbcompression,
            checksum: settings.rdbchecksum,
            usage: &usage,
        };
        let sink = Cancellable { sink, cancelled: &self.cancelled };
        redshank_formats::write_snapshot(sink, &mut self.snapshot, &self.preamble, options)
    }

    /// The same, and also returns its SHA-256 in lower-case hex.
    pub fn write_digested(&mut self, sink: impl Write) -> io::Result<(u64, String)> {
        let mut digest = digest::Context::new(&SHA256);
        let size = self.write(Digesting(sink, &mut digest))?;
        Ok((size, digest.finish().as_ref().iter().map(|byte| format!("{byte:02x}")).collect()))
    }

    /// For another format than RDB. Writes to the sink fail once the job is cancelled.
    pub fn snapshot_and_sink(&mut self, sink: impl Write) -> (&mut Snapshot, impl Write) {
        (&mut self.snapshot, Cancellable { sink, cancelled: &self.cancelled })
    }

    pub fn write_file(&mut self, mut file: Replacement) -> io::Result<()> {
        self.write(&mut file)?;
        file.commit()
    }

    pub fn is_cancelled(&self) -> bool {
        self.cancelled.load(Relaxed)
    }
}

struct Cancellable<'a, W> {
    sink: W,
    cancelled: &'a AtomicBool,
}

impl<W: Write> Write for Cancellable<'_, W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.cancelled.load(Relaxed) { Err(io::Error::other("it was cancelled")) } else { self.sink.write(bytes) }
    }

    fn flush(&mut self) -> io::Result<()> {
        self.sink.flush()
    }
}

struct Digesting<'a, W>(W, &'a mut digest::Context);

impl<W: Write> Write for Digesting<'_, W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.write(bytes).inspect(|&written| self.1.update(&bytes[..written]))
    }

    fn flush(&mut self) -> io::Result<()> {
        self.0.flush()
    }
}
