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
        match self.gate {
            Gate::Open => Mark(u64::MAX),
            Gate::Written => self.written.max(self.synced),
            Gate::Synced => self.synced,
        }
    }

    /// `is_own` says that the write is the client's own. A failed log hides others' only where syncs are promised.
    pub fn verdict(&self, revealed: Mark, is_own: bool) -> Verdict {
        match self.has_failed {
            _ if revealed <= self.safe() => Verdict::Send,
            false => Verdict::Wait,
            true if is_own || self.gate == Gate::Synced => Verdict::Close,
            true => Verdict::Send,
        }
    }
}
