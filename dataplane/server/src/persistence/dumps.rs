//! Saves to the dump file: on request, at the `save` points, and what follows when one fails.

use std::time::{Duration, Instant};

use parking_lot::Mutex;
use redshank_config::Config;
use redshank_engine::{Context, Engine, Error, InfoText, State, now, stats::Count};
use redshank_store::Millis;
use tokio::sync::oneshot;

use super::{Purpose, aof::outdated, files::Replacement, snapshots::Job};
use crate::{server::Server, workers::BUSY_RETRY};

/// A save point waits this long after a failure.
const RETRY: Duration = Duration::from_secs(5);

const MISCONF: Error = Error::fixed(
    "MISCONF Redis is configured to save RDB snapshots, but it's currently unable to persist to disk. Commands that may \
     modify the data set are disabled, because this instance is configured to report errors during writes if RDB \
     snapshotting fails (stop-writes-on-bgsave-error option). Please check the logs for details about the RDB error.",
);

/// Why a save failed, unless it succeeded.
pub type Saved = Result<(), String>;

#[derive(Clone, Default)]
pub struct DumpStatus {
    /// When the last save succeeded, or else when the server started.
    pub last_save: Millis,
    /// Why the latest save failed, if it did.
    pub error: Option<String>,
    /// The engine's count of changes at the instant that the dump file holds.
    saved_changes: u64,
    last_attempt: Option<Instant>,
    last_duration: Option<Duration>,
    saves: u64,
    /// A save is to begin as soon as one can.
    is_scheduled: bool,
    /// The keys that the last load kept, and those that had expired.
    pub(super) loaded: (u64, u64),
}

pub struct Dumps(pub(super) Mutex<DumpStatus>);

impl Default for Dumps {
    fn default() -> Self {
        Self(Mutex::new(DumpStatus { last_save: now(), ..DumpStatus::default() }))
    }
}

impl DumpStatus {
    pub fn unsaved_changes(&self, engine: &Engine) -> u64 {
        engine.stats.total(Count::Changes).saturating_sub(self.saved_changes)
    }
}

impl Dumps {
    pub fn status(&self) -> DumpStatus {
        self.0.lock().clone()
    }

    /// Begins a save, unless a snapshot is running or the data is half loaded. Everything must be held.
    pub fn start(&self, cx: &mut Context) -> Option<oneshot::Receiver<Saved>> {
        if cx.engine.state().contains(State::LOADING) {
            return None;
        }
        let (server, changes, started) = (Server::of(cx.engine), cx.engine.stats.total(Count::Changes), Instant::now());
        let (report, outcome) = oneshot::channel();
        let work = move |job: &mut Job| {
            job.preamble.aux.extend(outdated::note_for_dump(&job.settings));
            let path = job.settings.dir.join(&job.settings.dbfilename);
            let saved = Replacement::begin(&path).and_then(|file| job.write_file(file));
            let saved = saved.map_err(|error| format!("cannot write {}: {error}", path.display()));
            match &saved {
                Err(_) if job.is_cancelled() => tracing::info!("The save was cancelled"),
                _ => server.dumps.record(server, &saved, changes, started),
            }
            saved
        };
        server.snapshots.start(cx, Purpose::Dump, work, |saved| _ = report.send(saved)).then(|| {
            tracing::info!("Background saving started");
            self.0.lock().is_scheduled = false;
            outcome
        })
    }

    fn record(&self, server: &Server, saved: &Saved, changes: u64, started: Instant) {
        let mut status = self.0.lock();
        (status.last_attempt, status.last_duration) = (Some(Instant::now()), Some(started.elapsed()));
        status.error = saved.clone().err();
        match saved {
            Ok(()) => {
                (status.last_save, status.saved_changes, status.saves) = (now(), changes, status.saves + 1);
                tracing::info!("DB saved on disk in {:.3} seconds", started.elapsed().as_secs_f64());
            }
            Err(cause) => tracing::warn!("The save failed, and the dump is as it was: {cause}"),
        }
        drop(status);
        server.review_writes();
    }

    /// Saves what the data is at this moment or later, after any snapshot that is running.
    pub async fn save(&self, server: &Server) -> Saved {
        loop {
            server.snapshots.idle().await;
            if let Some(outcome) = server.when_exclusive(|cx| self.start(cx)).await {
                return outcome.await.unwrap_or_else(|_| Err("the server is stopping".into()));
            }
            tokio::time::sleep(BUSY_RETRY).await;
        }
    }

    pub fn schedule(&self) {
        self.0.lock().is_scheduled = true;
    }

    /// Tells whether one was scheduled.
    pub fn unschedule(&self) -> bool {
        std::mem::take(&mut self.0.lock().is_scheduled)
    }

    /// Counts the data as it is now as saved, because it has just been loaded.
    pub fn mark_saved(&self, engine: &Engine) {
        self.0.lock().saved_changes = engine.stats.total(Count::Changes);
    }

    pub fn save_if_due(&self, server: &Server) {
        let (status, engine) = (self.status(), server.engine);
        let (changes, seconds) = (status.unsaved_changes(engine), (now().0 - status.last_save.0).max(0) as u64 / 1000);
        let is_at_point =
            engine.settings().save.iter().any(|point| changes >= point.changes && seconds >= point.seconds);
        // While writes are refused no point can be reached, so a failed save is tried again by itself.
        let is_due = status.is_scheduled || is_at_point || self.refusal(&engine.settings()).is_some();
        let may_retry = status.error.is_none() || status.last_attempt.is_none_or(|attempt| attempt.elapsed() > RETRY);
        if is_due && may_retry && server.snapshots.running().is_none() && server.is_serving() {
            server.exclusively(|cx| self.start(cx));
        }
    }

    /// After FLUSHALL or a full sync, a save of the old keys is stopped, and with save points the dump is replaced.
    pub fn catch_up(&self, server: &Server) {
        server.snapshots.cancel(Some(Purpose::Dump));
        if !server.engine.settings().save.is_empty() {
            self.schedule();
        }
    }

    pub fn refusal(&self, config: &Config) -> Option<Error> {
        (config.stop_writes_on_bgsave_error && !config.save.is_empty() && self.0.lock().error.is_some())
            .then_some(MISCONF)
    }

    pub fn reset_stats(&self) {
        self.0.lock().saves = 0;
    }

    pub fn info(&self, server: &Server, text: &mut InfoText) {
        let (status, seconds) = (self.status(), super::whole_seconds);
        let running = server.snapshots.running().filter(|(purpose, _)| *purpose == Purpose::Dump).map(|(_, time)| time);
        text.field("rdb_changes_since_last_save", status.unsaved_changes(server.engine));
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
