//! The log's events, which its writer reports, and what they mean for the commit watermark.

use redshank_config::Fsync;

use super::Node;
use crate::{Action, Gate, Generation, Log, Moment, Remedy};

impl Node {
    /// A start would now load this log.
    pub fn log_has_base(&mut self, id: Generation) {
        self.change_log(id, |_| Some(Log::Live(id)));
    }

    pub fn log_failed(&mut self, id: Generation, cause: &str, remedy: Remedy) {
        self.change_log(id, |log| {
            let remedy = if log.needs_base() { Remedy::NewBase } else { remedy };
            Some(Log::Failed { id, cause: cause.into(), remedy })
        });
    }

    /// A write that had failed has succeeded.
    pub fn log_recovered(&mut self, id: Generation) {
        self.change_log(id, |log| (!log.needs_base()).then_some(Log::Live(id)));
    }

    /// The files belong in another folder, where the log begins anew.
    pub fn move_log(&mut self, _: Moment) {
        if self.log().id().is_some() {
            let log = Log::AwaitingBase { id: self.next_generation(), is_owed: true };
            self.contents_mut().into_iter().for_each(|contents| contents.log = log.clone());
            self.actions.push(Action::EndLog);
        }
    }

    /// What makes a write safe now.
    pub fn gate(&self) -> Gate {
        match self.log() {
            _ if !self.policy.keeps_log => Gate::Open,
            // It has no writes of its own, and the majority answers for its primary's.
            _ if self.policy.has_quorum && !self.is_primary() => Gate::Open,
            _ if self.policy.fsync == Fsync::Always => Gate::Synced,
            Log::AwaitingBase { is_owed: false, .. } => Gate::Open,
            _ => Gate::Written,
        }
    }

    fn change_log(&mut self, id: Generation, change: impl FnOnce(&Log) -> Option<Log>) {
        if let Some(contents) = self.contents_mut().filter(|contents| contents.log.id() == Some(id))
            && let Some(log) = change(&contents.log)
        {
            contents.log = log;
        }
    }

    pub(super) fn follow_log_policy(&mut self) {
        let log = match (self.policy.keeps_log, self.contents().map(|contents| contents.log.id())) {
            (true, Some(None)) => Log::AwaitingBase { id: self.next_generation(), is_owed: false },
            (false, Some(Some(_))) => {
                self.actions.push(Action::EndLog);
                Log::Off
            }
            _ => return,
        };
        if let Some(contents) = self.contents_mut() {
            contents.log = log;
        }
    }
}
