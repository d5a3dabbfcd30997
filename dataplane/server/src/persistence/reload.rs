//! DEBUG RELOAD and DEBUG LOADAOF, which replace the data with what the files hold. Other clients wait meanwhile.

use redshank_engine::{Args, Context, Error, Held, PauseMode, PauseReason, Result, journal::Position, stats::Count};
use redshank_node::{HistoryId, Refusal, Source};
use redshank_store::Millis;

use super::{
    Persistence, SaveError,
    aof::{self, LogFailure},
    load::{Duplicate, Load, LoadError},
};
use crate::runtime::BUSY_RETRY;

/// A write that was under way as the pause began makes the files old, and they are then written again.
const ATTEMPTS: usize = 5;

#[derive(Clone, Copy)]
enum Reload {
    Dump { saves: bool, clears: bool, duplicate: Duplicate },
    Log,
}

#[derive(Debug, thiserror::Error)]
enum ReloadError {
    #[error("The data cannot be reloaded: {0}")]
    Refused(#[from] Refusal),
    #[error(transparent)]
    Save(#[from] SaveError),
    #[error(transparent)]
    Log(#[from] LogFailure),
    #[error("Error trying to load the RDB dump: {0}")]
    DumpUnread(LoadError),
    #[error("The append-only file has been removed. BGREWRITEAOF writes it again.")]
    LogMissing,
    #[error(transparent)]
    LogUnread(LoadError),
}

impl Persistence {
    pub fn debug_reload(&'static self, cx: &mut Context, mut args: Args) -> Result {
        let (mut saves, mut clears, mut duplicate) = (true, true, Duplicate::Refuse);
        while let Some(option) = args.option() {
            match &*option {
                b"NOSAVE" => saves = false,
                b"NOFLUSH" => clears = false,
                b"MERGE" => duplicate = Duplicate::Replace,
                _ => return Err(Error::fixed("ERR DEBUG RELOAD only supports the MERGE, NOFLUSH and NOSAVE options.")),
            }
        }
        self.begin_reload(cx, Reload::Dump { saves, clears, duplicate })
    }

    pub fn debug_load_log(&'static self, cx: &mut Context) -> Result {
        self.begin_reload(cx, Reload::Log)
    }

    fn begin_reload(&'static self, cx: &mut Context, reload: Reload) -> Result {
        if cx.is_nested() {
            return Err(Error::fixed("ERR The data cannot be reloaded inside a transaction"));
        }
        let runtime = self.node.runtime;
        runtime.engine.pause(PauseReason::Reload, PauseMode::All, Millis::NEVER);
        runtime.reply_after(cx, async move {
            let outcome = self.reload(reload).await.map_err(Error::new);
            runtime.engine.unpause(PauseReason::Reload);
            outcome
        });
        Ok(())
    }

    async fn reload(&'static self, reload: Reload) -> Result<(), ReloadError> {
        let load = self.prepare(reload).await?;
        let read = move || match reload {
            Reload::Dump { duplicate, .. } => {
                let loaded = self.dumps.load(&load, duplicate);
                load.end(loaded.map(|_| None)).map_err(ReloadError::DumpUnread)
            }
            Reload::Log => {
                let loaded = aof::load(&load).inspect(|_| self.dumps.mark_saved());
                load.end(loaded.map(|_| None)).map_err(ReloadError::LogUnread)
            }
        };
        tokio::task::spawn_blocking(read).await.expect("a panic ends the process")
    }

    /// Brings the files up to date, and begins the load if they still are.
    async fn prepare(&'static self, reload: Reload) -> Result<Load, ReloadError> {
        let runtime = self.node.runtime;
        for _ in 0..ATTEMPTS {
            let before = runtime.when_exclusive(|held| self.version(held)).await;
            let source = match reload {
                Reload::Dump { saves, clears, .. } => {
                    if saves {
                        self.dumps.save().await?;
                    } else {
                        // Clients may be waiting for writes that are about to be discarded.
                        let _ = self.aof.secure().await;
                    }
                    if saves && clears { Source::Reload } else { Source::Files { clears } }
                }
                Reload::Log => {
                    self.aof.secure().await?;
                    while self.aof.is_rewriting() && self.node.status().require_whole().is_ok() {
                        tokio::time::sleep(BUSY_RETRY).await;
                    }
                    if self.node.status().log().id().is_some() {
                        let is_there = aof::Folder::open(&runtime.engine.settings()).is_ok_and(|it| it.has_log());
                        is_there.then_some(Source::Reload).ok_or(ReloadError::LogMissing)?
                    } else {
                        Source::Files { clears: true }
                    }
                }
            };
            let begin = |held: &mut Held| {
                let is_rewriting = matches!(reload, Reload::Log) && self.aof.is_rewriting();
                (self.version(held) == before && !is_rewriting).then(|| Load::begin(self.node, held, source))
            };
            if let Some(begun) = runtime.when_exclusive(begin).await {
                return Ok(begun?);
            }
        }
        Err(Refusal::Stale.into())
    }

    /// It differs after any change to the data.
    fn version(&self, held: &Held) -> (u64, Position, HistoryId) {
        (held.engine.stats.total(Count::Changes), held.engine.journal.end(), self.node.status().history().id.clone())
    }
}
