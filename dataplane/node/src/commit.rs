//! The commit watermark: how far the log is safe. A byte that could reveal a later write stays in the process.

use crate::Mark;

/// What makes a write safe.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Gate {
    /// Nothing has been promised.
    #[default]
    Open,
    /// The system has it in a file that a start would load.
    Written,
    /// So has the disk.
    Synced,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Commit {
    pub gate: Gate,
    /// The log takes nothing for now.
    pub has_failed: bool,
    pub written: Mark,
    pub synced: Mark,
    /// Under a quorum, a write must also be on a majority.
    pub agreement: Option<Agreement>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Agreement {
    /// A majority has the log this far.
    pub reached: Mark,
    /// Later writes have been waited for too long.
    pub is_stalled: bool,
    /// The writes after the first mark and up to the second went with data that has been replaced.
    pub void: (Mark, Mark),
}

/// What becomes of bytes that reveal a write.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    Send,
    Wait,
    /// The client can be told neither that the write is safe, nor that it did not happen.
    Close,
}

impl Commit {
    pub fn safe(&self) -> Mark {
        self.agreement.map_or(self.local(), |agreement| agreement.reached.min(self.local()))
    }

    /// Whether no majority will ever have this write.
    pub fn is_void(&self, mark: Mark) -> bool {
        self.agreement.is_some_and(|Agreement { void: (after, last), .. }| after < mark && mark <= last)
    }

    /// How far this node's own files are as safe as the gate asks.
    pub fn local(&self) -> Mark {
        match self.gate {
            Gate::Open => Mark(u64::MAX),
            Gate::Written => self.written.max(self.synced),
            Gate::Synced => self.synced,
        }
    }

    /// `is_own` says that the write is the client's own. A failed log hides others' only where syncs are promised.
    pub fn verdict(&self, revealed: Mark, is_own: bool) -> Verdict {
        if let Some(agreement) = self.agreement.filter(|it| revealed > it.reached || self.is_void(revealed)) {
            return if agreement.is_stalled || self.is_void(revealed) { Verdict::Close } else { Verdict::Wait };
        }
        match self.has_failed {
            _ if revealed <= self.local() => Verdict::Send,
            false => Verdict::Wait,
            true if is_own || self.gate == Gate::Synced => Verdict::Close,
            true => Verdict::Send,
        }
    }
}
