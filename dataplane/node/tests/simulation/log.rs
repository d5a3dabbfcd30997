//! The log's writer, and the replies that wait for its watermark.

use std::collections::VecDeque;

use redshank_config::Fsync;
use redshank_node::{Commit, Generation, Mark, Policy, Purpose, Remedy, Verdict};

use crate::{
    referee::{Fault, Keys, Sight, Violation},
    server::Server,
};

/// What the manifest names.
#[derive(Clone)]
pub struct LogFiles {
    base: Keys,
    writes: Vec<u64>,
    synced: usize,
}

impl LogFiles {
    pub fn keys(&self, has_lost_power: bool) -> Keys {
        [&self.base, &self.writes[..if has_lost_power { self.synced } else { self.writes.len() }]].concat()
    }

    pub fn sync(&mut self) {
        self.synced = self.writes.len();
    }

    pub fn lose_power(&mut self) {
        self.writes.truncate(self.synced);
    }
}

#[derive(PartialEq)]
enum Increment {
    Listed,
    /// It waits for a base.
    Unlisted(Vec<u64>),
}

struct Rewrite {
    base: Keys,
    /// How many of the listed writes the base has.
    covers: usize,
    outcome: Option<Outcome>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Outcome {
    Written,
    Failed,
    Cancelled,
}

#[derive(Default)]
pub struct Writer {
    pub commit: Commit,
    /// Clients have been promised the log, which is not so between CONFIG SET and its first base.
    pub is_promised: bool,
    /// Each reply that waits, with the data that it tells of.
    replies: Vec<(Mark, Keys)>,
    last_own_write: Mark,
    journal: Vec<u64>,
    end: Mark,
    endings: VecDeque<(Vec<u64>, Mark)>,
    log: Option<Generation>,
    increment: Option<Increment>,
    unwritten: Vec<u64>,
    taken: Mark,
    has_failed: bool,
    rewrite: Option<Rewrite>,
}

impl Writer {
    pub fn start(&mut self, log: Option<Generation>, is_from_log: bool) {
        (self.log, self.is_promised) = (log, log.is_some());
        self.increment = (is_from_log && log.is_some()).then_some(Increment::Listed);
    }

    pub fn journal(&mut self, write: u64) {
        self.journal.push(write);
        self.end.0 += 1;
    }

    pub fn end_log(&mut self) {
        self.endings.push_back((std::mem::take(&mut self.journal), self.end));
    }

    pub fn end_snapshot(&mut self, outcome: Outcome) {
        self.rewrite.iter_mut().for_each(|rewrite| rewrite.outcome = Some(outcome));
    }

    /// Whether all that has been logged is on disk.
    pub fn is_secure(&self) -> bool {
        self.endings.is_empty() && (self.log.is_none() || self.commit.synced == self.end)
    }

    pub fn may_rewrite(&self, log: Option<Generation>) -> bool {
        self.rewrite.is_none() && self.endings.is_empty() && (self.increment.is_none() || self.log == log)
    }

    /// Whether replicas may be sent all the data.
    pub fn is_cleared(&self) -> bool {
        self.commit.verdict(self.last_own_write, false) == Verdict::Send
    }
}

impl Server {
    pub fn configure(&mut self, policy: Policy) {
        self.writer.is_promised &= policy.keeps_log;
        self.exit.excuse();
        self.change(|node, at| node.configure(policy, at));
    }

    pub fn hold_reply(&mut self) {
        let mark = if self.node.log().id().is_some() { self.writer.end } else { Mark(0) };
        self.writer.last_own_write = mark;
        self.writer.replies.push((mark, self.keys.clone()));
    }

    pub fn void_writes(&mut self) {
        self.writer.replies.drain(..).for_each(|_| self.referee.see(Sight::VoidedWrite));
        self.writer.last_own_write = Mark(0);
    }

    pub fn release_replies(&mut self) {
        for (mark, keys) in std::mem::take(&mut self.writer.replies) {
            match self.writer.commit.verdict(mark, true) {
                Verdict::Send => self.check_promise(&keys),
                Verdict::Wait => self.writer.replies.push((mark, keys)),
                Verdict::Close => self.referee.see(Sight::VoidedWrite),
            }
        }
    }

    fn check_promise(&self, keys: &[u64]) {
        let (policy, files) = (self.node.policy(), self.disk.log.as_ref());
        let is_synced = policy.keeps_log && policy.fsync == Fsync::Always;
        if is_synced || self.writer.is_promised {
            self.referee.see(if is_synced { Sight::SyncedReply } else { Sight::WrittenReply });
            let is_kept = files.is_some_and(|files| files.keys(is_synced).starts_with(keys));
            self.referee.require(is_kept, Violation::PromiseBroken);
        }
    }

    pub fn step_writer(&mut self) {
        if self.disk.is_stalled || self.node.is_starting() {
            return;
        }
        match self.rng.u8(..4) {
            0 => self.tend_rewrite(),
            1 => _ = self.write_log() && self.sync_log(),
            _ => {
                self.take_journal();
                self.write_log();
            }
        }
    }

    fn take_journal(&mut self) {
        while let Some((tail, end)) = self.writer.endings.pop_front() {
            self.writer.unwritten.extend(tail);
            self.writer.taken = end;
            if self.writer.increment == Some(Increment::Listed) {
                _ = self.write_log() && self.sync_log();
            }
            self.give_up_log();
            (self.writer.log, self.writer.has_failed) = (None, false);
        }
        self.writer.unwritten.append(&mut self.writer.journal);
        self.writer.taken = self.writer.end;
    }

    fn counts_as_safe(&self) -> bool {
        self.writer.increment == Some(Increment::Listed) || self.referee.fault == Some(Fault::ReplyBeforeBase)
    }

    fn write_log(&mut self) -> bool {
        let Writer { increment, unwritten, .. } = &mut self.writer;
        match increment {
            None => unwritten.clear(),
            Some(increment) if self.disk.is_failing => {
                let remedy = if *increment == Increment::Listed { Remedy::WriteAgain } else { Remedy::NewBase };
                self.fail_log(remedy);
            }
            Some(increment) => {
                match increment {
                    Increment::Listed => self.disk.log.as_mut().expect("it is listed").writes.append(unwritten),
                    Increment::Unlisted(writes) => writes.append(unwritten),
                }
                if self.counts_as_safe() {
                    self.writer.commit.written = self.writer.taken;
                    self.recover_log();
                }
                return true;
            }
        }
        false
    }

    /// A sync that fails loses what it was to cover.
    fn sync_log(&mut self) -> bool {
        self.release_replies();
        let files = self.disk.log.as_mut().filter(|_| self.writer.increment == Some(Increment::Listed));
        if self.network.has_faults() && self.rng.u8(..60) == 0 {
            files.into_iter().for_each(LogFiles::lose_power);
            self.fail_log(Remedy::NewBase);
            return false;
        }
        files.into_iter().for_each(LogFiles::sync);
        if self.counts_as_safe() {
            self.writer.commit.synced = self.writer.taken;
        }
        true
    }

    fn fail_log(&mut self, remedy: Remedy) {
        self.referee.see(Sight::FailedLog);
        self.writer.has_failed = true;
        if let Some(log) = self.writer.log {
            self.change(|node, _| node.log_failed(log, "the disk is full", remedy));
        }
        if remedy == Remedy::NewBase {
            self.give_up_log();
        }
    }

    fn recover_log(&mut self) {
        if let (true, Some(log)) = (std::mem::take(&mut self.writer.has_failed), self.writer.log) {
            self.change(|node, _| node.log_recovered(log));
        }
    }

    fn give_up_log(&mut self) {
        if self.writer.rewrite.take().is_some() {
            self.snapshots.cancel(|purpose| matches!(purpose, Purpose::Base | Purpose::Rewrite));
        }
        (self.writer.increment, self.writer.unwritten) = (None, Vec::new());
    }

    /// The instant of the snapshot for a base.
    pub fn begin_rewrite(&mut self) {
        self.take_journal();
        self.writer.log = self.node.log().id();
        self.writer.rewrite = Some(Rewrite { base: self.keys.clone(), covers: 0, outcome: None });
        if self.writer.increment.is_none() {
            (self.writer.increment, self.writer.unwritten) = (Some(Increment::Unlisted(Vec::new())), Vec::new());
        } else if self.write_log() && self.sync_log() {
            let covers = self.disk.log.as_ref().map_or(0, |files| files.writes.len());
            self.writer.rewrite.iter_mut().for_each(|rewrite| rewrite.covers = covers);
        } else {
            self.writer.rewrite = None;
        }
    }

    fn tend_rewrite(&mut self) {
        let Some(Rewrite { base, covers, outcome }) = self.writer.rewrite.take_if(|it| it.outcome.is_some()) else {
            return;
        };
        match (outcome, self.writer.increment == Some(Increment::Listed)) {
            (Some(Outcome::Written), true) => {
                let files = self.disk.log.as_mut().expect("it is listed");
                let before = files.keys(false);
                *files = LogFiles { base, writes: files.writes.split_off(covers), synced: files.synced - covers };
                self.referee.require(files.keys(false) == before, Violation::DataLost);
                self.referee.see(Sight::Rewrite);
            }
            (Some(Outcome::Written), false) => _ = self.write_log() && self.sync_log() && self.install(base),
            (Some(Outcome::Failed), false) => self.fail_log(Remedy::NewBase),
            (_, false) => self.give_up_log(),
            (_, true) => {}
        }
    }

    fn install(&mut self, base: Keys) -> bool {
        let (Some(Increment::Unlisted(writes)), Some(log)) =
            (self.writer.increment.replace(Increment::Listed), self.writer.log)
        else {
            unreachable!("a first base has an increment and a log");
        };
        self.disk.log = Some(LogFiles { base, synced: writes.len(), writes });
        (self.writer.commit.written, self.writer.commit.synced) = (self.writer.taken, self.writer.taken);
        self.writer.is_promised |= self.node.log().id() == Some(log);
        self.change(|node, _| node.log_has_base(log));
        self.recover_log();
        true
    }
}
