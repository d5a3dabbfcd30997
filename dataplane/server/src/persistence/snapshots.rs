//! Runs the one snapshot that there can be at a time, on a thread of its own, whatever it is for.

use std::{
    io::{self, Write},
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use redshank_config::RdbFormat;
use redshank_engine::{Context, REDIS_VERSION, Settings, Snapshot, VERSION, now};
use redshank_formats::{Preamble, Spill, Version, WriteOptions};
use redshank_store::{SlotSet, memory};
use tokio::sync::watch;

use super::files::Replacement;
use crate::server::Server;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    Dump,
    Rewrite,
    FullSync,
    Move,
    Backup,
}

struct Running {
    purpose: Purpose,
    started: Instant,
    cancelled: Arc<AtomicBool>,
}

#[derive(Default)]
pub struct Snapshots(watch::Sender<Option<Running>>);

/// The data at one instant, ready to be written.
pub struct Job {
    pub snapshot: Snapshot,
    pub preamble: Preamble,
    pub settings: Arc<Settings>,
    cancelled: Arc<AtomicBool>,
}

impl Snapshots {
    /// What the running snapshot is for, and how long it has run.
    pub fn running(&self) -> Option<(Purpose, Duration)> {
        self.0.borrow().as_ref().map(|running| (running.purpose, running.started.elapsed()))
    }

    /// Makes the running snapshot's writes fail, if it has this purpose, or with `None` any. Tells whether it did.
    pub fn cancel(&self, purpose: Option<Purpose>) -> bool {
        let running = self.0.borrow();
        let chosen = running.as_ref().filter(|running| purpose.is_none_or(|purpose| purpose == running.purpose));
        chosen.map(|running| running.cancelled.store(true, Relaxed)).is_some()
    }

    pub async fn idle(&self) {
        let _ = self.0.subscribe().wait_for(Option::is_none).await;
    }

    /// Marks the instant and has `work` done, unless a snapshot is running. Everything must be held.
    /// `then` is given the outcome once another snapshot can begin.
    pub fn start<T: Send + 'static>(
        &'static self,
        cx: &mut Context,
        purpose: Purpose,
        work: impl FnOnce(&mut Job) -> T + Send + 'static,
        then: impl FnOnce(T) + Send + 'static,
    ) -> bool {
        self.start_within(cx, purpose, None, work, then)
    }

    /// The same, for only some of a cluster's slots if `slots` are given.
    pub fn start_within<T: Send + 'static>(
        &'static self,
        cx: &mut Context,
        purpose: Purpose,
        slots: Option<&SlotSet>,
        work: impl FnOnce(&mut Job) -> T + Send + 'static,
        then: impl FnOnce(T) + Send + 'static,
    ) -> bool {
        let begun = match slots {
            _ if self.running().is_some() => None,
            Some(slots) => cx.begin_snapshot_of(slots),
            None => cx.begin_snapshot(),
        };
        let Some(snapshot) = begun else { return false };
        let cancelled = Arc::<AtomicBool>::default();
        self.0.send_replace(Some(Running { purpose, started: Instant::now(), cancelled: cancelled.clone() }));
        let mut job = Job { snapshot, preamble: preamble(cx), settings: cx.engine.settings(), cancelled };
        Server::of(cx.engine).control.spawn_blocking(move || {
            let outcome = work(&mut job);
            drop(job);
            self.0.send_replace(None);
            then(outcome);
            memory::settle();
        });
        true
    }
}

fn preamble(cx: &Context) -> Preamble {
    let aux = [
        ("redis-ver", REDIS_VERSION.to_owned()),
        ("redshank-ver", VERSION.to_owned()),
        ("redis-bits", usize::BITS.to_string()),
        ("ctime", cx.now().seconds().to_string()),
        ("used-mem", memory::used().to_string()),
    ];
    let point = Server::of(cx.engine).replication.point(cx.engine).map(|point| {
        [
            ("repl-stream-db", point.db.0.to_string()),
            ("repl-id", point.id.to_string()),
            ("repl-offset", point.offset.to_string()),
        ]
    });
    let aux = aux.into_iter().chain(point.into_iter().flatten()).map(|(name, value)| (name, value.into_bytes()));
    Preamble { aux: aux.collect(), functions: cx.engine.function_sources() }
}

/// How much of what is set aside during a huge value stays in memory. The rest goes to a file in `dir`.
const SPILL_IN_MEMORY: usize = 4 << 20;

impl Job {
    /// Writes the RDB, and returns its size.
    pub fn write(&mut self, sink: impl Write) -> io::Result<u64> {
        let (settings, now) = (&self.settings, now());
        let usage = |stamp| settings.saved_usage(stamp, now);
        let spill = || -> Box<dyn Spill> { Box::new(tempfile::spooled_tempfile_in(SPILL_IN_MEMORY, &settings.dir)) };
        let version = match settings.rdb_format {
            RdbFormat::Auto => None,
            RdbFormat::Redis6 => Some(Version::REDIS_6),
            RdbFormat::Redis70 => Some(Version::COMMON),
            RdbFormat::Redis74 => Some(Version::REDIS_7_4),
            RdbFormat::Valkey9 => Some(Version::VALKEY_9),
        };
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
