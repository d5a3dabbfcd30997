//! The dump file: saves on request and at the `save` points, what follows when one fails, and loading it.

use std::{
    fs::File,
    io::{self, ErrorKind},
    path::PathBuf,
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use redshank_config::Config;
use redshank_engine::{Engine, Error, Held, InfoText, now, stats::Count};
use redshank_node::{Point, Purpose, Refusal, Stage};
use redshank_store::Millis;
use tokio::sync::oneshot;

use super::{
    Job, Snapshots, Turn,
    aof::{Aof, outdated},
    files::Replacement,
    load::{Duplicate, Expired, Load, LoadError, open},
};
use crate::node::{Node, Objector, Phase};

/// A save point waits this long after a failure.
const RETRY: Duration = Duration::from_secs(5);

const MISCONF: Error = Error::fixed(
    "MISCONF Redis is configured to save RDB snapshots, but it's currently unable to persist to disk. Commands that may \
     modify the data set are disabled, because this instance is configured to report errors during writes if RDB \
     snapshotting fails (stop-writes-on-bgsave-error option). Please check the logs for details about the RDB error.",
);

#[derive(Clone, Debug, thiserror::Error)]
pub enum SaveError {
    #[error(transparent)]
    Refused(#[from] Refusal),
    #[error("cannot write {path}: {1}", path = .0.display())]
    Unwritten(PathBuf, Arc<io::Error>),
}

type Saved = Result<(), SaveError>;

#[derive(Clone, Default)]
pub struct DumpStatus {
    /// When the last save succeeded, or else when the server started.
    pub last_save: Millis,
    /// Why the latest save failed, if it did.
    pub error: Option<SaveError>,
    /// The engine's count of changes at the instant that the dump file holds.
    saved_changes: u64,
    last_attempt: Option<Instant>,
    last_duration: Option<Duration>,
    saves: u64,
    /// A save is to begin as soon as one can.
    is_scheduled: bool,
    /// The keys that the last load kept, and those that had expired.
    loaded: (u64, u64),
    /// The data is later than any log in `dir`, even if no command has changed it.
    outdates_log: bool,
}

pub struct Dumps {
    node: &'static Node,
    snapshots: &'static Snapshots,
    aof: &'static Aof,
    status: Mutex<DumpStatus>,
    /// That of a save that is due, and that no caller waits for.
    turn: Mutex<Option<Turn>>,
}

impl DumpStatus {
    pub fn unsaved_changes(&self, engine: &Engine) -> u64 {
        engine.stats.total(Count::Changes).saturating_sub(self.saved_changes)
    }

    fn objection(&self, config: &Config) -> Option<Error> {
        (config.stop_writes_on_bgsave_error && !config.save.is_empty() && self.error.is_some()).then_some(MISCONF)
    }

    fn is_due(&self, engine: &Engine) -> bool {
        let (settings, changes) = (engine.settings(), self.unsaved_changes(engine));
        let seconds = (now().0 - self.last_save.0).max(0) as u64 / 1000;
        let is_at_point = settings.save.iter().any(|point| changes >= point.changes && seconds >= point.seconds);
        let may_retry = self.error.is_none() || self.last_attempt.is_none_or(|attempt| attempt.elapsed() > RETRY);
        // While writes are refused no point can be reached, so a failed save is tried again by itself.
        (self.is_scheduled || is_at_point || self.objection(&settings).is_some()) && may_retry
    }
}

impl Dumps {
    pub fn new(node: &'static Node, snapshots: &'static Snapshots, aof: &'static Aof) -> Self {
        let status = Mutex::new(DumpStatus { last_save: now(), ..DumpStatus::default() });
        Self { node, snapshots, aof, status, turn: Mutex::default() }
    }

    fn engine(&self) -> &'static Engine {
        self.node.runtime.engine
    }

    pub fn status(&self) -> DumpStatus {
        self.status.lock().clone()
    }

    /// For how long a save has been running, if one is.
    pub fn running(&self) -> Option<Duration> {
        self.snapshots.running().filter(|(purpose, _)| *purpose == Purpose::Dump).map(|(_, time)| time)
    }

    /// The last save of a shutdown goes on, as its failure would call that off.
    pub fn cancel(&self) -> bool {
        let is_last = || self.node.status().leaving().is_some_and(|leaving| leaving.stage >= Stage::Saving);
        self.snapshots.cancel(|purpose| purpose == Purpose::Dump && !is_last())
    }

    /// Begins a save if one can begin now, and tells whether it has.
    pub fn start_now(&'static self, held: &mut Held) -> bool {
        let turn = self.turn.lock().take().unwrap_or_else(|| self.snapshots.ask(Purpose::Dump));
        self.start(held, &turn).is_some()
    }

    fn start(&'static self, held: &mut Held, turn: &Turn) -> Option<oneshot::Receiver<Saved>> {
        let (changes, point, started) =
            (self.engine().stats.total(Count::Changes), self.node.point(held), Instant::now());
        // A save that cannot begin must not disturb the gap of the one that runs.
        let gap =
            turn.is_next().then(|| self.aof.gap(held))?.filter(|_| changes > 0 || self.status.lock().outdates_log);
        let work = move |job: &mut Job| {
            let outdates_log = gap.is_some_and(|gap| self.aof.outlasts(gap, || job.is_cancelled()));
            point.iter().for_each(|point| job.name_point(point));
            job.preamble.aux.extend(outdates_log.then(|| outdated::note_for_dump(&job.settings)).flatten());
            let path = job.settings.dir.join(&job.settings.dbfilename);
            let saved = Replacement::begin(&path).and_then(|file| job.write_file(file));
            let saved = saved.map_err(|error| SaveError::Unwritten(path, error.into()));
            match &saved {
                Err(_) if job.is_cancelled() => tracing::info!("The save was cancelled"),
                _ => self.record(&saved, changes, started),
            }
            saved
        };
        let (report, outcome) = oneshot::channel();
        turn.start(held, None, work, |saved| _ = report.send(saved)).then(|| {
            tracing::info!("Background saving started");
            self.status.lock().is_scheduled = false;
            outcome
        })
    }

    fn record(&self, saved: &Saved, changes: u64, started: Instant) {
        match saved {
            Ok(()) => tracing::info!("DB saved on disk in {:.3} seconds", started.elapsed().as_secs_f64()),
            Err(cause) => tracing::warn!("The save failed, and the dump is as it was: {cause}"),
        }
        let mut status = self.status.lock();
        (status.last_attempt, status.last_duration) = (Some(Instant::now()), Some(started.elapsed()));
        status.error = saved.clone().err();
        if saved.is_ok() {
            (status.last_save, status.saved_changes, status.saves) = (now(), changes, status.saves + 1);
        }
        self.node.object(Objector::Dumps, status.objection(&self.engine().settings()));
    }

    /// Saves what the data is at this moment or later.
    pub async fn save(&'static self) -> Saved {
        let turn = self.snapshots.ask(Purpose::Dump);
        loop {
            turn.comes().await?;
            if let Some(outcome) = self.node.runtime.when_exclusive(|held| self.start(held, &turn)).await {
                return outcome.await.unwrap_or(Err(Refusal::Leaving.into()));
            }
        }
    }

    pub fn schedule(&self) {
        self.status.lock().is_scheduled = true;
    }

    /// Tells whether one was scheduled.
    pub fn unschedule(&self) -> bool {
        std::mem::take(&mut self.status.lock().is_scheduled)
    }

    pub fn save_if_due(&'static self) {
        let is_due =
            self.node.phase() == Phase::Serving && self.running().is_none() && self.status().is_due(self.engine());
        let turn = self.turn.lock().take().filter(|_| is_due);
        if is_due {
            let turn = turn.unwrap_or_else(|| self.snapshots.ask(Purpose::Dump));
            let has_begun =
                turn.is_next() && self.node.runtime.exclusively(|held| self.start(held, &turn)).flatten().is_some();
            *self.turn.lock() = (!has_begun).then_some(turn);
        }
    }

    /// After FLUSHALL or a full sync, a save of the old keys is stopped, and with save points the dump is replaced.
    pub fn catch_up(&self) {
        self.cancel();
        self.outdate_log();
        if !self.engine().settings().save.is_empty() {
            self.schedule();
        }
    }

    pub fn outdate_log(&self) {
        self.status.lock().outdates_log = true;
    }

    pub fn reconfigure(&self) {
        let status = self.status.lock();
        self.node.object(Objector::Dumps, status.objection(&self.engine().settings()));
    }

    /// Adds the dump's keys to a load, and gives the point that it names. A missing file is an empty one.
    pub(super) fn load(&self, load: &Load, duplicate: Duplicate) -> Result<Option<Point>, LoadError> {
        let (settings, started) = (self.engine().settings(), Instant::now());
        let path = settings.dir.join(&settings.dbfilename);
        let expired = if settings.replicaof.is_some() || settings.is_managed() { Expired::Keep } else { Expired::Drop };
        let read = |file: io::Result<File>| load.add(&mut open(file?, &settings)?, expired, duplicate);
        let loaded = match File::open(&path) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
            opened => read(opened).map_err(|cause| LoadError::InFile(path, cause.into()))?,
        };
        tracing::info!("DB loaded from disk: {} keys in {:.3} seconds", loaded.keys, started.elapsed().as_secs_f64());
        self.status.lock().loaded = (loaded.keys, loaded.expired);
        self.mark_saved();
        Ok(loaded.point())
    }

    /// Counts the data as it is now as saved, because it has just been loaded.
    pub(super) fn mark_saved(&self) {
        self.status.lock().saved_changes = self.engine().stats.total(Count::Changes);
    }

    pub(super) fn reset_stats(&self) {
        self.status.lock().saves = 0;
    }

    pub(super) fn info(&self, text: &mut InfoText) {
        let (status, running, seconds) = (self.status(), self.running(), super::whole_seconds);
        text.field("rdb_changes_since_last_save", status.unsaved_changes(self.engine()));
        text.flag("rdb_bgsave_in_progress", running.is_some());
        text.field("rdb_last_save_time", status.last_save.seconds());
        text.field("rdb_last_bgsave_status", if status.error.is_none() { "ok" } else { "err" });
        text.field("rdb_last_bgsave_time_sec", seconds(status.last_duration));
        text.field("rdb_current_bgsave_time_sec", seconds(running));
        text.field("rdb_saves", status.saves);
        text.field("rdb_last_load_keys_expired", status.loaded.1);
        text.field("rdb_last_load_keys_loaded", status.loaded.0);
    }
}
