//! Replaces the log with a snapshot and what has been logged since.
//!
//! At the snapshot's instant the log moves to a new increment. If it was being written, the manifest names that one at
//! once, so the old base stays valid throughout. Otherwise it is named only together with the new base.

use std::{
    fs, io,
    sync::{atomic::Ordering, mpsc},
    time::{Duration, Instant},
};

use redshank_engine::{State, journal::Audience};
use redshank_formats::aof::Part;

use super::{
    Folder, RewriteState,
    writer::{Increment, Writer},
};
use crate::persistence::{Job, Purpose, files::Replacement};

const FIRST_RETRY: Duration = Duration::from_millis(250);
const LONGEST_RETRY: Duration = Duration::from_secs(30);

pub(super) struct Rewrite {
    base: Part,
    outcome: mpsc::Receiver<io::Result<()>>,
    started: Instant,
}

impl Writer {
    pub fn tend_rewrite(&mut self) {
        let outcome = match &self.rewrite {
            Some(rewrite) => rewrite.outcome.try_recv().ok().map(|written| written.and_then(|()| self.install())),
            None if self.is_rewrite_due() => self.begin_rewrite().err().map(Err),
            None => None,
        };
        if let Some(outcome) = outcome {
            self.end_rewrite(outcome);
        }
    }

    fn is_rewrite_due(&self) -> bool {
        let (settings, status) = (self.server.engine.settings(), self.aof.status.lock());
        let (growth, percentage) = (status.size.saturating_sub(status.base_size), settings.auto_aof_rewrite_percentage);
        let has_grown = percentage > 0
            && status.size > settings.auto_aof_rewrite_min_size
            && growth * 100 / status.base_size.max(1) >= percentage;
        let is_needed = settings.appendonly && (has_grown || self.increment.is_none());
        (status.rewrite == RewriteState::Requested || (is_needed && Instant::now() >= self.retry_at))
            && self.server.snapshots.running().is_none()
            && !self.aof.is_suspended.load(Ordering::Acquire)
    }

    /// It may also do nothing, if the moment turns out to be wrong.
    fn begin_rewrite(&mut self) -> io::Result<()> {
        let (server, aof, settings) = (self.server, self.aof, self.server.engine.settings());
        let continues = self.increment.is_some();
        let folder = match &mut self.folder {
            Some(folder) => folder,
            unknown => unknown.insert(Folder::open(&settings).map_err(io::Error::other)?),
        };
        folder.create()?;
        let (base, part) = (folder.next_base(), folder.next_increment());
        let path = if continues { folder.path_of(&part) } else { folder.unlisted_path() };
        let next = (continues || settings.appendonly).then(|| Increment::create(&path, part)).transpose()?;
        let (target, (report, outcome)) = (folder.path_of(&base), mpsc::channel());
        let write_base = move |job: &mut Job| {
            job.preamble.aux.retain(|(name, _)| !name.starts_with("repl-"));
            job.preamble.aux.push(("aof-base", "1".into()));
            job.write_file(Replacement::begin(&target)?)
        };
        let has_begun = server.exclusively(|cx| {
            let is_unchanged =
                continues == cx.engine.state().contains(State::APPENDING) && !aof.is_suspended.load(Ordering::Acquire);
            let then = move |written| {
                let _ = report.send(written);
                aof.wake();
            };
            let has_begun = is_unchanged && server.snapshots.start(cx, Purpose::Rewrite, write_base, then);
            if has_begun {
                aof.status.lock().rewrite = RewriteState::Running;
                self.taken = cx.engine.journal.take_for_file(&mut self.unwritten, true);
                cx.set_logging(Audience::FILE, next.is_some());
            }
            has_begun
        });
        if has_begun != Some(true) {
            let _ = fs::remove_file(path);
            return Ok(());
        }
        tracing::info!("Background append only file rewriting started");
        self.rewrite = Some(Rewrite { base, outcome, started: Instant::now() });
        self.switch_to(next)
    }

    fn switch_to(&mut self, mut next: Option<Increment>) -> io::Result<()> {
        if let (Some(_), Some(next)) = (&self.increment, &mut next) {
            self.write()?;
            self.sync()?;
            self.folder.as_mut().map_or(Ok(()), |folder| folder.add_increment(next.part.clone()))?;
            next.is_listed = true;
        }
        // Whatever is still unwritten comes from before the instant, and so is in the new base.
        self.unwritten.clear();
        self.increment = next;
        self.mark_synced(self.taken);
        Ok(())
    }

    /// The base is on disk, and the manifest is to name it.
    fn install(&mut self) -> io::Result<()> {
        if self.increment.as_ref().is_some_and(|increment| !increment.is_listed) {
            self.write()?;
            self.sync()?;
        }
        let (Some(folder), Some(rewrite)) = (&mut self.folder, &self.rewrite) else { return Ok(()) };
        if let Some(increment) = self.increment.as_ref().filter(|increment| !increment.is_listed) {
            fs::rename(folder.unlisted_path(), folder.path_of(&increment.part))?;
        }
        folder.replace(rewrite.base.clone(), self.increment.as_ref().map(|increment| increment.part.clone()))?;
        let mut status = self.aof.status.lock();
        (status.size, status.base_size) = (folder.size(), folder.size());
        drop(status);
        if let Some(increment) = &mut self.increment {
            increment.is_listed = true;
            self.aof.publish(|progress| progress.is_complete = self.server.engine.state().contains(State::APPENDING));
        }
        Ok(())
    }

    fn end_rewrite(&mut self, outcome: io::Result<()>) {
        let duration = self.rewrite.as_ref().map(|rewrite| rewrite.started.elapsed());
        let mut status = self.aof.status.lock();
        (status.last_rewrite_duration, status.rewrite_error) =
            (duration, outcome.as_ref().err().map(io::Error::to_string));
        let Err(error) = outcome else {
            (status.rewrite, status.rewrites, status.rewrite_failures) = (RewriteState::Idle, status.rewrites + 1, 0);
            self.rewrite = None;
            return tracing::info!("Background AOF rewrite finished successfully");
        };
        self.retry_at = Instant::now() + LONGEST_RETRY.min(FIRST_RETRY * (1 << status.rewrite_failures.min(16)));
        status.rewrite_failures += 1;
        drop(status);
        tracing::warn!("The rewrite of the append-only file failed, and its files are as they were: {error}");
        // With no valid log to fall back on, writes would be acknowledged that no file holds.
        if self.server.engine.settings().appendonly
            && !self.increment.as_ref().is_some_and(|increment| increment.is_listed)
        {
            self.fail(&error);
            self.give_up();
        }
        self.discard_rewrite();
        self.aof.status.lock().rewrite = RewriteState::Idle;
    }

    pub fn discard_rewrite(&mut self) {
        let Some(rewrite) = self.rewrite.take() else { return };
        self.server.snapshots.cancel(Some(Purpose::Rewrite));
        // A base that gets written all the same is named by no manifest, and goes at the next rewrite.
        let _ = rewrite.outcome.recv();
        self.aof.status.lock().rewrite = RewriteState::Idle;
    }
}
