//! Replaces the log with a snapshot and what has been logged since.
//!
//! At the snapshot's instant the log moves to a new increment. If it was being written, the manifest names that one at
//! once, so the old base stays valid throughout. Otherwise it is named only together with the new base.

use std::{
    fs, io,
    sync::mpsc,
    time::{Duration, Instant},
};

use redshank_formats::aof::Part;
use redshank_node::{Log, Purpose, Remedy};

use super::{RewriteState, increment::Increment, outdated, writer::Writer};
use crate::persistence::{Job, Turn, files::Replacement};

const FIRST_RETRY: Duration = Duration::from_millis(250);
const LONGEST_RETRY: Duration = Duration::from_secs(30);

pub(super) struct Rewrite {
    base: Part,
    outcome: mpsc::Receiver<Base>,
    started: Instant,
}

enum Base {
    Written,
    Failed(io::Error),
    /// The data has been replaced, or the server is stopping.
    Cancelled,
}

impl Writer {
    pub fn tend_rewrite(&mut self) {
        let outcome = match self.rewrite.as_ref().map(|rewrite| rewrite.outcome.try_recv()) {
            Some(Ok(Base::Written)) => self.install(),
            Some(Ok(Base::Failed(error))) => Err(error),
            Some(Ok(Base::Cancelled)) if self.is_unlisted() => return self.give_up(),
            Some(Ok(Base::Cancelled)) => return self.discard_rewrite(),
            Some(Err(_)) => return,
            None => match self.take_turn().map(|turn| self.begin_rewrite(turn)) {
                Some(Err(error)) => Err(error),
                Some(Ok(())) | None => return,
            },
        };
        self.end_rewrite(outcome);
    }

    /// What a rewrite would be for, if one is due.
    fn rewrite_due(&self) -> Option<Purpose> {
        let (settings, status, figures) =
            (self.engine.settings(), self.aof.node.status(), self.aof.figures.lock().clone());
        let (growth, percentage) =
            (figures.size.saturating_sub(figures.base_size), settings.auto_aof_rewrite_percentage);
        let has_grown = percentage > 0
            && figures.size > settings.auto_aof_rewrite_min_size
            && growth * 100 / figures.base_size.max(1) >= percentage;
        let needs_base = status.log().needs_base();
        let is_needed = needs_base || (has_grown && self.increment.is_some() && status.leaving().is_none());
        let may_try = Instant::now() >= self.retry_at || matches!(status.log(), Log::AwaitingBase { .. });
        let is_due = figures.rewrite == RewriteState::Requested || (is_needed && may_try);
        is_due.then_some(if needs_base { Purpose::Base } else { Purpose::Rewrite })
    }

    /// Keeps a place in the queue while a rewrite is due, and gives it once it is the next.
    fn take_turn(&mut self) -> Option<Turn> {
        let purpose = self.rewrite_due();
        self.turn.take_if(|turn| Some(turn.purpose) != purpose);
        let mut figures = self.aof.figures.lock();
        if figures.rewrite != RewriteState::Requested {
            figures.rewrite = if purpose.is_some() { RewriteState::Queued } else { RewriteState::Idle };
        }
        drop(figures);
        let purpose = purpose?;
        self.turn.get_or_insert_with(|| self.aof.snapshots.ask(purpose));
        self.turn.take_if(|turn| turn.is_next())
    }

    /// It keeps the turn for later if the moment turns out to be wrong.
    fn begin_rewrite(&mut self, turn: Turn) -> io::Result<()> {
        let (aof, log, continues) = (self.aof, self.aof.node.status().log().id(), self.increment.is_some());
        if continues && log != self.log {
            self.turn = Some(turn);
            return Ok(());
        }
        self.log = log;
        let folder = match &mut self.folder {
            Some(folder) if continues => folder,
            other => other.insert(outdated::open_folder(&self.engine.settings())?),
        };
        folder.create()?;
        let (base, part) = (folder.next_base(), folder.next_increment());
        let path = if continues { folder.path_of(&part) } else { folder.unlisted_path() };
        let next = log.map(|_| Increment::create(&path, part)).transpose()?;
        let (target, (report, outcome)) = (folder.path_of(&base), mpsc::channel());
        let write_base = move |job: &mut Job| {
            job.preamble.aux.push(("aof-base", "1".into()));
            match Replacement::begin(&target).and_then(|file| job.write_file(file)) {
                Ok(()) => Base::Written,
                Err(_) if job.is_cancelled() => Base::Cancelled,
                Err(error) => Base::Failed(error),
            }
        };
        let then = move |base| {
            let _ = report.send(base);
            aof.wake();
        };
        let has_begun = aof.node.runtime.exclusively(|held| {
            let is_unchanged = aof.node.status().log().id() == log && aof.endings.lock().is_empty();
            let has_begun = is_unchanged && turn.start(held, None, write_base, then);
            if has_begun {
                aof.figures.lock().rewrite = RewriteState::Running;
                self.taken = held.engine.journal.take_for_file(&mut self.unwritten, true);
            }
            has_begun
        });
        if has_begun != Some(true) {
            let _ = fs::remove_file(path);
            self.turn = Some(turn);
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

    fn is_unlisted(&self) -> bool {
        self.increment.as_ref().is_some_and(|increment| !increment.is_listed)
    }

    /// The base is on disk, and the manifest is to name it.
    fn install(&mut self) -> io::Result<()> {
        let is_first = self.is_unlisted();
        if is_first {
            self.write()?;
            self.sync()?;
        }
        let (Some(folder), Some(rewrite)) = (&mut self.folder, &self.rewrite) else { return Ok(()) };
        let part = self.increment.as_ref().map(|increment| increment.part.clone());
        if let Some(part) = part.as_ref().filter(|_| is_first) {
            // A start refuses an increment that has no manifest.
            if !folder.has_log() {
                folder.replace(rewrite.base.clone(), None)?;
            }
            fs::rename(folder.unlisted_path(), folder.path_of(part))?;
        }
        folder.replace(rewrite.base.clone(), part)?;
        self.measure();
        if let (Some(increment), Some(log), true) = (&mut self.increment, self.log, is_first) {
            increment.is_listed = true;
            self.mark_synced(self.taken);
            self.aof.node.report(|machine| machine.log_has_base(log));
            self.aof.figures.lock().based = Some(log);
            self.recover();
        }
        Ok(())
    }

    fn end_rewrite(&mut self, outcome: io::Result<()>) {
        let mut figures = self.aof.figures.lock();
        figures.last_rewrite_duration = self.rewrite.as_ref().map(|rewrite| rewrite.started.elapsed());
        let Err(error) = outcome else {
            (figures.rewrite, figures.rewrite_failures) = (RewriteState::Idle, 0);
            figures.rewrites += 1;
            drop(figures);
            self.rewrite = None;
            return tracing::info!("Background AOF rewrite finished successfully");
        };
        self.retry_at = Instant::now() + LONGEST_RETRY.min(FIRST_RETRY * (1 << figures.rewrite_failures.min(16)));
        figures.rewrite_failures += 1;
        drop(figures);
        tracing::warn!("The rewrite of the append-only file failed, and its files are as they were: {error}");
        if self.log.is_some() && !self.increment.as_ref().is_some_and(|increment| increment.is_listed) {
            self.fail(&error, Remedy::NewBase);
        }
        self.discard_rewrite();
        self.aof.figures.lock().rewrite = RewriteState::Idle;
    }

    pub fn discard_rewrite(&mut self) {
        let Some(rewrite) = self.rewrite.take() else { return };
        self.aof.snapshots.cancel(|purpose| matches!(purpose, Purpose::Base | Purpose::Rewrite));
        // A base that gets written all the same is named by no manifest, and goes at the next rewrite.
        let _ = rewrite.outcome.recv();
        self.aof.figures.lock().rewrite = RewriteState::Idle;
    }
}
